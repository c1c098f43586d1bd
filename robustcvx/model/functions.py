"""Losses that a user gives as NumPy functions. What they claim is checked on a grid of t."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.curve import Curve
from robustcvx.model.observations import Observations
from robustcvx.model.parts import INF, Smooth, central_difference
from robustcvx.model.quadrature import Antiderivative
from robustcvx.model.redescending import Redescending
from robustcvx.model.scaled import ScaledLoss
from robustcvx.model.snapshot import name_of

Function = Callable[[Array], Array]

# The sizes of t that are checked: 5% apart where a loss has its constants, and coarsely beyond.
_GRID = np.r_[np.geomspace(1e-12, 1e12, 1153), np.geomspace(1e13, 1e60, 48)]
# A function's values may differ from the truth by this share, as rounding.
_ROUNDING = 1e-10
# A derivative that is off by more than this share is wrong.
_MISMATCH = 1e-6


def _called(function: Any, name: str, t: Array) -> Array:
    """A user's function at t, or an error that says what it did."""
    if not callable(function):
        raise InputError(f"{name} must be a function of a NumPy array, not {function!r}")
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(t), dtype=float)
    except Exception as error:
        raise InputError(
            f"{name} must work on a NumPy array, but raised {type(error).__name__}: {error}"
        ) from error
    if values.shape != t.shape:
        raise InputError(f"{name} must give one number for each entry, not shape {values.shape}")
    return values


def _fingerprint(*functions: Function | None) -> bytes:
    """A few values, which change if a variable that a function reads has changed."""
    t = np.outer([-1, 1], np.geomspace(1e-3, 1e5, 17)).ravel()
    return b"".join(_called(f, "the loss", t).tobytes() for f in functions if f is not None)


class _Rechecked:
    """A loss that checks its functions anew when they change. A fit's loss refuses instead."""

    def _check(self) -> None:
        raise NotImplementedError

    def _values(self) -> bytes:
        raise NotImplementedError

    def _keep_current(self) -> None:
        state = vars(self)
        if (values := self._values()) != state.get("_known"):
            if state.get("_is_held"):
                raise InputError(
                    f"the functions of {self!r} give other values than when it was fitted; "
                    "bind their constants, as in lambda t, c=c: ..."
                )
            self._check()
            state["_known"] = values

    def _changed(self, **fields: Any) -> Self:
        self._keep_current()
        twin = copy.copy(self)
        vars(twin).update(fields)
        return twin

    def snapshot(self, data: Observations) -> Self:
        return self._changed(_is_held=True)

    def at_scale(self, scale: float) -> Self:
        return self._changed(scale=scale) if getattr(self, "has_free_scale") else self  # noqa: B009


class _Side:
    """One side of a convex function, as g(u) = ρ(sign · u) − ρ(0) for u ≥ 0.

    Below `near` the user's formula has lost its digits, and g is the integral of the slope. Beyond
    `far` the slope has reached its `limit`, and g goes on straight, where a formula may overflow.
    """

    def __init__(self, value: Function, slope: Function, sign: float) -> None:
        self.sign, self._value, self._slope = sign, value, slope
        self.constant = float(_called(value, "value", np.zeros(1))[0])
        values = _called(value, "value", sign * _GRID) - self.constant
        slopes = sign * _called(slope, "slope", sign * _GRID)
        count = int(np.argmin(np.r_[np.isfinite(values + slopes), False]))
        grid, values, slopes = _GRID[:count], values[:count], slopes[:count]
        self.limit, self.far = INF, INF
        if count > 2 and abs(slopes[-1] - slopes[-2]) <= 1e-15 * abs(slopes[-1]):
            is_rising = np.abs(slopes - slopes[-1]) > 1e-15 * abs(slopes[-1])
            self.limit = float(slopes[-1])
            self.far = float(grid[np.flatnonzero(np.r_[True, is_rising])[-1]])
        elif count < len(_GRID) and not (count and max(values[-1], slopes[-1]) > 1e100):
            raise InputError(f"the loss must be finite for all t, but is not at {self._at(count)}")
        self._require_convexity(slopes)
        self.integral = Antiderivative(self.slope, grid[grid <= max(self.far, grid[0])])
        self.near = self._compare(grid[grid <= self.far], values[grid <= self.far])

    def _at(self, place: int) -> str:
        return f"t = {self.sign * _GRID[place]:.3g}"

    def _require_convexity(self, slopes: Array) -> None:
        # A formula that cancels is exact only to the rounding in its slope at about 1.
        allowed = _ROUNDING * np.abs(slopes[1:]) + 1e-14 * abs(
            slopes[_GRID[: len(slopes)] <= 1][-1]
        )
        if (falls := np.flatnonzero(np.diff(slopes) < -allowed)).size:
            raise InputError(
                f"the loss is not convex: its slope turns back at {self._at(falls[0])}. "
                "For a loss that gives up on outliers, use RedescendingLoss"
            )
        # Halve each cell towards its larger rise. Only a jump survives that.
        low, high, rises = _GRID[: len(slopes) - 1], _GRID[1 : len(slopes)], np.diff(slopes)
        for _ in range(40):
            middle = (low + high) / 2
            is_left = 2 * self.slope(middle) > self.slope(low) + self.slope(high)
            low, high = np.where(is_left, low, middle), np.where(is_left, middle, high)
        jumps = self.slope(high) - self.slope(low)
        if (kinks := np.flatnonzero((jumps > 1e-3 * rises) & (jumps > 1e3 * allowed))).size:
            raise _kink_error(self.sign * low[kinks[0]])

    def _compare(self, grid: Array, values: Array) -> float:
        """The u up to which `values` are rounding. Beyond, they must be the slope's integral."""
        exact = self.integral(grid)
        errors, sizes = np.abs(values - exact), np.maximum.accumulate(np.abs(exact))
        # Rounding is a smaller share of each larger value, down to nothing; a mistake is not.
        rough = np.flatnonzero(errors > _ROUNDING * sizes)
        last = rough[-1] + 1 if len(rough) else 0
        allowed = _MISMATCH * sizes + 1e-8 * sizes[min(last, len(grid) - 1)]
        is_rough_to_the_end = last == len(grid) and errors[-1] > _MISMATCH * sizes[-1]
        if is_rough_to_the_end or (errors > allowed).any():
            wrong = np.flatnonzero(errors > _MISMATCH * sizes)
            place = wrong[np.abs(np.log(grid[wrong])).argmin()]
            raise InputError(
                f"slope is not the derivative of value: at {self._at(place)} the value is "
                f"{values[place] + self.constant:.6g}, but the slope adds up to "
                f"{exact[place] + self.constant:.6g}"
            )
        return float(grid[min(last, len(grid) - 1)]) if last else 0.0

    def slope(self, u: Array) -> Array:
        return self.sign * _called(self._slope, "slope", self.sign * np.minimum(u, self.far))


def _kink_error(t: float) -> InputError:
    return InputError(
        f"the slope jumps at t = {t:.6g}, but a SmoothLoss has no kink. Add the kink as a loss of "
        "its own, as in SmoothLoss(...) + L1(), or give a Loss a curve"
    )


class _Checked:
    """A user's convex function less its value at 0, safe to evaluate at any t."""

    def __init__(self, value: Function, slope: Function, curvature: Function | None) -> None:
        self._value, self._slope, self._curvature = value, slope, curvature
        self.left, self.right = _Side(value, slope, -1.0), _Side(value, slope, 1.0)
        inner, outer = np.diff(self.slope(np.array([[-1e-300, 1e-300], [-1.0, 1.0]])))[:, 0]
        if inner > _MISMATCH * outer:
            raise _kink_error(0.0)
        if inner < -_ROUNDING * abs(outer) or outer < 0:
            raise InputError("the loss is not convex: its slope turns back at t = 0")
        if curvature is not None:
            t = np.outer([-1, 1], np.geomspace(1e-2, 1e2, 41)).ravel()
            given, found = self.curvature(t), central_difference(self.slope, t)
            # A probe may land on a corner, but not two in a row.
            is_off = ~(np.abs(given - found) <= 1e-3 * np.abs(found) + 1e-6 * outer)
            if (wrong := np.flatnonzero(is_off[1:] & is_off[:-1])).size:
                raise InputError(
                    f"curvature is not the derivative of slope at t = {t[wrong[0]]:.3g}"
                )

    def _within(self, t: Array) -> Array:
        return np.clip(t, -self.left.far, self.right.far)

    def value(self, t: Array) -> Array:
        shape, t = np.shape(t), np.ravel(t)
        within = self._within(t)
        values = _called(self._value, "value", within) - self.right.constant
        for side in (self.left, self.right):
            u = side.sign * t
            if (near := np.flatnonzero((u >= 0) & (u < min(side.near, side.far)))).size:
                values[near] = side.integral(u[near])
            if side.far < INF:
                values += side.limit * np.maximum(u - side.far, 0.0)
        return np.where(np.isnan(values), INF, values).reshape(shape)

    def slope(self, t: Array) -> Array:
        return _called(self._slope, "slope", np.asarray(self._within(t)))

    def curvature(self, t: Array) -> Array:
        if self._curvature is None:
            return np.maximum(central_difference(self.slope, t), 0.0)
        within = np.asarray(self._within(t))
        return _called(self._curvature, "curvature", within) * (within == t)


@dataclass(frozen=True, repr=False)
class SmoothLoss(_Rechecked, ScaledLoss):
    """A convex loss ρ with a continuous slope, from NumPy functions. It need not be DCP.

    It has the native solver, tall data, Dask, standard errors and the certificate. The functions
    are checked against each other, and for convexity, at 2,400 values of t; between those, the
    certificate takes your word. cvxpy cannot state the loss, so the references refuse it.

    Parameters
    ----------
    function, slope : callable
        ρ and ρ′, entry by entry on an array of t = r/sigma.
    curvature : callable, optional
        ρ″. By default, a central difference of the slope.
    scale : float or "estimate", optional
        With a scale s the loss is s² ρ(t/s). See `Huber` for the estimate.

    Examples
    --------
    Fair's loss, ρ(t) = |t| − log(1 + |t|):

    >>> import numpy as np
    >>> import robustcvx as rc
    >>> fair = rc.SmoothLoss(lambda t: abs(t) - np.log1p(abs(t)), lambda t: t / (1 + abs(t)))
    >>> fit = rc.fit([1, 1, 1], [-1, 1, 1e9], fair)
    >>> fit.x.round(4), fit.status
    (array([1.4142]), 'optimal')
    """

    function: Function
    slope: Function
    curvature: Function | None = None
    _: KW_ONLY
    scale: float | str | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            self._check_scale()
        self._keep_current()

    def _values(self) -> bytes:
        return _fingerprint(self.function, self.slope, self.curvature)

    def _check(self) -> None:
        vars(self)["_checked"] = _Checked(self.function, self.slope, self.curvature)

    def __repr__(self) -> str:
        scale = "" if self.scale is None else f", scale={self.scale!r}"
        return f"SmoothLoss({name_of(self.function)}{scale})"

    @property
    def has_free_scale(self) -> bool:
        return self.asks_for_scale

    def curve(self) -> Curve:
        self._keep_current()
        own, scale = vars(self)["_checked"], self.given_scale or 1.0
        part = Smooth(own.value, own.slope, own.curvature, None, (-own.left.limit, own.right.limit))
        return Curve.of(part, constant=own.right.constant).scaled(1 / scale, 2 * math.log(scale))


@dataclass(frozen=True, repr=False)
class RedescendingLoss(_Rechecked, Redescending):
    """A redescending loss from its weight w(u) = ρ′(u)/u, where u = |t|/scale.

    So ρ(t) = scale² ∫ w(v) v dv from 0 to u. See `Tukey` for `scale` and the way it is fitted.

    Parameters
    ----------
    function : callable
        w, entry by entry on an array of u ≥ 0. It must not rise with u, and is divided by w(0).
    scale : float or "estimate", optional
        As for `Huber`.

    Examples
    --------
    Welsch's loss:

    >>> import numpy as np
    >>> import robustcvx as rc
    >>> welsch = rc.RedescendingLoss(lambda u: np.exp(-((u / 2.985) ** 2)))
    >>> fit = rc.fit([1, 1, 1, 1], [1, 2, 3, 90], welsch)
    >>> fit.x.round(6), fit.status
    (array([2.]), 'stationary')
    """

    function: Function = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._check_scale()
        self._keep_current()

    def _values(self) -> bytes:
        return _fingerprint(lambda t: _called(self.function, "the weight", np.abs(t)))

    def _check(self) -> None:
        weights = _called(self.function, "the weight", _GRID)
        if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
            found = f"{weights[bad[0]]:g} at u = {_GRID[bad[0]]:.3g}"
            raise InputError(f"the weight must be finite and zero or more, but is {found}")
        if not 0 < weights[0] < 1.01 * weights[_GRID.searchsorted(1e-9)]:
            raise InputError("the weight must tend to a finite value above zero at u = 0")
        if (rises := np.flatnonzero(np.diff(weights) > _ROUNDING * weights[0])).size:
            raise InputError(f"the weight must not rise with u, but does at {_GRID[rises[0]]:.3g}")
        vars(self)["_top"] = float(weights[0])
        vars(self)["_integral"] = Antiderivative(self._influence, _GRID[::8])

    def __repr__(self) -> str:
        return f"RedescendingLoss({name_of(self.function)}, scale={self.scale!r})"

    def _normalised(self, u: Array) -> Array:
        # Many a weight is 0/0 at zero itself.
        within = np.asarray(np.clip(u, _GRID[0], _GRID[-1]))
        return _called(self.function, "the weight", within) / vars(self)["_top"]

    def _influence(self, u: Array) -> Array:
        return u * self._normalised(u)

    def _weight(self, u: Array) -> Array:
        self._keep_current()
        return self._normalised(u)

    def _rho(self, u: Array) -> Array:
        self._keep_current()
        return np.asarray(vars(self)["_integral"](u))
