"""Checks of the options that several entry points share."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from robustcvx.errors import InputError

PAPERS_THRESHOLD = 1.5


def threshold_of(loss: Any) -> float:
    """Where the loss turns linear, in standard deviations."""
    if loss == "huber":
        return PAPERS_THRESHOLD
    if loss == "l2":
        return math.inf
    raise InputError(f"loss must be 'huber', 'l2', Huber(...) or L2(), not {loss!r}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
