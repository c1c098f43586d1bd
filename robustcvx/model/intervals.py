"""Lower and upper limits as the user gives them: checked, and stated in cvxpy."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_vector, require


def as_side(values: Any, name: str, missing: float, each: str) -> Array:
    """One side of an interval. None, whole or as an entry, means no limit."""
    if isinstance(values, list | tuple):
        values = [missing if value is None else value for value in values]
    side = as_vector(
        missing if values is None else values, name, each=each, scalar=True, infinite=True
    )
    require(side != -missing, side, name, "a limit that a number can meet", each)
    return side


def as_interval(owner: str, lower: Any, upper: Any, each: str) -> tuple[Array, Array]:
    low = as_side(lower, f"{owner}: lower", -np.inf, each)
    high = as_side(upper, f"{owner}: upper", np.inf, each)
    if low.ndim and high.ndim and low.shape != high.shape:
        raise InputError(f"{owner}: lower has {len(low)} entries, but upper has {len(high)}")
    crossed = np.atleast_1d(low > high)
    if crossed.any():
        place = f" in {each} {int(crossed.argmax())}" if low.ndim or high.ndim else ""
        raise InputError(f"{owner}: lower is above upper{place}")
    return low, high


def for_each(side: Array, name: str, count: int, each: str) -> Array:
    if side.ndim and len(side) != count:
        raise InputError(f"{name} has {len(side)} entries, but there are {count} {each}s")
    return np.broadcast_to(side, (count,))


def limited_entries(lower: Any, upper: Any) -> list[Any]:
    """The entries that are fixed, the others with a lower limit, and those with an upper one."""
    is_free = lower != upper
    masks = ~is_free, is_free & (lower > -np.inf), is_free & (upper < np.inf)
    return [np.flatnonzero(mask) for mask in masks]


def between(values: Any, lower: Any, upper: Any) -> list[Any]:
    """lower ≤ values ≤ upper for a cvxpy vector, without the infinite sides."""
    fixed, low, high = limited_entries(lower, upper)
    return [
        *([values[fixed] == lower[fixed]] if len(fixed) else []),
        *([values[low] >= lower[low]] if len(low) else []),
        *([values[high] <= upper[high]] if len(high) else []),
    ]
