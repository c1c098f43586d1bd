"""Find the compiled modules."""

from __future__ import annotations

import importlib
import os
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from robustcvx.kernels.sources import matches


def available() -> bool:
    """Whether all kernels are built from today's sources. ROBUSTCVX_KERNELS=0 turns them off."""
    return _are_built() and os.environ.get("ROBUSTCVX_KERNELS") != "0"


def is_missing() -> bool:
    """Whether the kernels are not built, and the user has not turned them off either."""
    return not _are_built() and os.environ.get("ROBUSTCVX_KERNELS") != "0"


@cache
def compiled(name: str) -> Any:
    """The module built from `name`.pyx. Ask `available` first."""
    return importlib.import_module(f"robustcvx.kernels.{name}")


@cache
def _are_built() -> bool:
    sources = sorted(Path(__file__).parent.glob("*.pyx"))
    try:
        return bool(sources) and all(
            matches(source.with_suffix(EXTENSION_SUFFIXES[0]), source) and compiled(source.stem)
            for source in sources
        )
    except ImportError:
        return False
