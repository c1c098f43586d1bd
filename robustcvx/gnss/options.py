"""Checks of the options that several entry points share."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from robustcvx.errors import InputError
from robustcvx.model.curve import Curve
from robustcvx.model.loss import as_loss
from robustcvx.model.losses import L2, Huber

_NAMED = {"huber": Huber(1.5), "l2": L2()}


def loss_of(loss: Any) -> Any:
    """The loss that a name stands for; "huber" has the paper's threshold."""
    if not isinstance(loss, str):
        return loss
    if loss not in _NAMED:
        raise InputError(f"a loss's name must be 'huber' or 'l2', not {loss!r}")
    return _NAMED[loss]


def _curve_of(loss: Any) -> Curve | None:
    return as_loss(loss_of(loss)).sole_curve(2)


def is_robust(loss: Any) -> bool:
    """Whether the loss is any but least squares, which takes every measurement as it is stated."""
    curve = _curve_of(loss)
    return curve is None or not curve.is_square


def threshold_of(loss: Any) -> float:
    """Where the loss turns linear, in standard deviations."""
    curve = _curve_of(loss)
    if curve is not None and (curve.is_square or curve.huber_threshold):
        return curve.huber_threshold or math.inf
    raise InputError(
        f"the recursion takes Huber(...) or L2(), not {loss!r}; to_problem takes any loss"
    )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")


def check_finite(name: str, value: object) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")


def check_elevation_mask(degrees: object) -> None:
    if not isinstance(degrees, Real) or not 0 <= float(degrees) < 90:
        raise InputError(f"the elevation mask must be from 0 to 90 degrees, not {degrees}")
