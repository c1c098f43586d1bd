"""Importing the optional packages."""

from __future__ import annotations

import importlib
from typing import Any

from robustcvx.errors import InputError


def require(module: str, purpose: str, extra: str = "tables") -> Any:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}; in robustcvx's folder, run: pip install '.[{extra}]'"
        ) from None
