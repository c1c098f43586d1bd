"""The three kinds of convex function of one variable from which every loss is built."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError

INF = math.inf
# The step of a central difference, as a share of t: about the cube root of the rounding.
_DIFFERENCE = 1e-6


def safe_exp(logarithm: float) -> float:
    """exp, held within the range in which products of a few such numbers stay finite."""
    return math.exp(min(max(logarithm, -340.0), 340.0))


def central_difference(f: Callable[[Array], Array], t: Array, least: float = 1e-8) -> Array:
    """f′(t), over a step that grows with |t| beyond `least`."""
    step = _DIFFERENCE * np.maximum(np.abs(t), least)
    return (f(t + step) - f(t - step)) / (2 * step)


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -INF


@dataclass(frozen=True)
class Piece:
    """The largest z (t − knot) − softness z²/2 over low ≤ z ≤ high.

    So the slope is (t − knot)/softness, clipped to [low, high]. |t| is ``Piece(-1, 1)``, Huber's
    function ``Piece(-h, h, softness=1)``, t²/2 ``Piece(-inf, inf, softness=1)`` and the line
    c t ``Piece(c, c)``. With no softness, low and high must be finite.

    Parameters
    ----------
    low, high : float
        The slope far below the knot, and far above it.
    knot : float
        Where the kink, or the parabola's vertex, lies.
    softness : float
        One divided by the parabola's curvature; 0 makes a kink.

    Examples
    --------
    >>> import numpy as np
    >>> import robustcvx as rc
    >>> rc.Piece(-1, 1, softness=1).value(np.array([0.5, 3]))
    array([0.125, 2.5  ])
    """

    low: float
    high: float
    knot: float = 0.0
    softness: float = 0.0

    def __post_init__(self) -> None:
        if any(getattr(value, "ndim", 0) for value in vars(self).values()):
            raise InputError("a Piece takes numbers; for constants that differ by row, use Custom")
        has_range = self.low <= self.high and self.low < INF and self.high > -INF
        if not (has_range and 0 <= self.softness < INF and abs(self.knot) <= INF):
            raise InputError(f"{self} is not convex: it needs low ≤ high and softness ≥ 0")
        if not self.softness and INF in (-self.low, self.high):
            raise InputError(f"{self} has an infinite slope; give it a softness, or use MaxShift")

    @property
    def is_kink(self) -> bool:
        """Whether the slope jumps at the knot."""
        return self.softness == 0 and self.low < self.high

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The t at which the formula changes."""
        ends = (end for end in (self.low, self.high) if math.isfinite(end))
        return tuple(self.knot + self.softness * end for end in ends)

    def value(self, t: Array) -> Array:
        shifted = t - self.knot
        if self.softness:
            slope = self.slope(t)
            return slope * (shifted - 0.5 * self.softness * slope)
        if self.low and self.high:
            # Several times faster than choosing each row's slope.
            return np.maximum(self.low * shifted, self.high * shifted)
        return self.slope(t) * shifted

    def slope(self, t: Array, side: int = 1) -> Array:
        """The derivative from the right (`side` 1) or from the left (−1)."""
        if self.softness:
            free = (t - self.knot if self.knot else t) / self.softness
            return np.clip(free, self.low, self.high)
        return np.where(t >= self.knot if side > 0 else t > self.knot, self.high, self.low)

    def curvature(self, t: Array) -> Array:
        if not self.softness:
            return np.zeros(np.shape(t))
        free = (t - self.knot if self.knot else t) / self.softness
        return ((free >= self.low) & (free <= self.high)) / self.softness

    def log_size(self, unit: float) -> float:
        """The logarithm of the change over one `unit` from the knot."""
        linear = _log(max(abs(self.low), abs(self.high))) + math.log(unit)
        if not self.softness:
            return linear
        return min(linear, 2 * math.log(unit) - math.log(self.softness))

    def scaled(self, stretch: float, log_weight: float) -> Piece:
        """The function exp(log_weight) f(stretch t), for stretch > 0."""
        log_gain = log_weight + math.log(stretch)
        gain = math.exp(min(max(log_gain, -700.0), 700.0))
        softness = self.softness and safe_exp(math.log(self.softness / stretch) - log_gain)
        return Piece(self.low * gain, self.high * gain, self.knot / stretch, softness)

    def expression(self, t: Any) -> Any:
        import cvxpy as cp

        shifted = t - self.knot if self.knot else t
        if self.low == self.high:
            return self.low * shifted - self.softness * self.low**2 / 2
        if self.low == -INF and self.high == INF:
            return cp.square(shifted) / (2 * self.softness)
        if self.low == -INF or self.high == INF:
            end, sign = (self.high, -1) if self.low == -INF else (self.low, 1)
            beyond = cp.square(cp.pos(sign * (shifted - self.softness * end)))
            return Piece(end, end, 0, self.softness).expression(shifted) + beyond / (
                2 * self.softness
            )
        middle, half = (self.high + self.low) / 2, (self.high - self.low) / 2
        if self.softness:
            centred = shifted - self.softness * middle
            even = cp.huber(centred, self.softness * half) / (2 * self.softness)
        else:
            even = half * cp.abs(shifted)
        return (
            even + Piece(middle, middle, 0, self.softness).expression(shifted) if middle else even
        )


@dataclass(frozen=True)
class PowerPiece:
    """left (knot − t)^p below the knot and right (t − knot)^p above it, for an exponent p > 1.

    Parameters
    ----------
    exponent : float
        p.
    left, right : float
        The factors below and above the knot.
    knot : float
        Where the function is 0.

    Examples
    --------
    >>> import numpy as np
    >>> import robustcvx as rc
    >>> rc.PowerPiece(3, left=0).value(np.array([-2.0, 2.0]))
    array([0., 8.])
    """

    exponent: float
    left: float = 1.0
    right: float = 1.0
    knot: float = 0.0

    def __post_init__(self) -> None:
        if not (1 < self.exponent < INF and self.left >= 0 and self.right >= 0):
            raise InputError(f"{self} needs an exponent above 1, and factors of zero or more")

    @property
    def low(self) -> float:
        return -INF if self.left else 0.0

    @property
    def high(self) -> float:
        return INF if self.right else 0.0

    def _power(self, t: Array, exponent: float) -> Array:
        shifted = t - self.knot
        with np.errstate(over="ignore", divide="ignore"):
            powers = np.abs(shifted) ** exponent
            if self.left == self.right:
                return self.right * powers
            factor = np.where(shifted > 0, self.right, self.left)
            return factor * np.where(factor > 0, powers, 0.0)

    def value(self, t: Array) -> Array:
        return self._power(t, self.exponent)

    def slope(self, t: Array, side: int = 1) -> Array:
        return np.copysign(self.exponent * self._power(t, self.exponent - 1), t - self.knot)

    def curvature(self, t: Array) -> Array:
        return self.exponent * (self.exponent - 1) * self._power(t, self.exponent - 2)

    def log_size(self, unit: float) -> float:
        return _log(max(self.left, self.right)) + self.exponent * math.log(unit)

    def scaled(self, stretch: float, log_weight: float) -> PowerPiece:
        log_gain = log_weight + self.exponent * math.log(stretch)
        left, right = (c and safe_exp(math.log(c) + log_gain) for c in (self.left, self.right))
        return PowerPiece(self.exponent, left, right, self.knot / stretch)

    def expression(self, t: Any) -> Any:
        import cvxpy as cp

        shifted = t - self.knot if self.knot else t
        if self.left == self.right:
            return self.right * cp.power(cp.abs(shifted), self.exponent)
        sides = ((self.left, cp.neg(shifted)), (self.right, cp.pos(shifted)))
        return sum(factor * cp.power(side, self.exponent) for factor, side in sides if factor)


@dataclass(frozen=True)
class Smooth:
    """weight · f(stretch · t), for a convex f on the whole line with a continuous slope.

    `function`, `derivative` and `second_derivative` work on arrays, and `statement`, if there is
    one, on cvxpy vectors. `slopes` holds the limits of f′ at −∞ and +∞. A redescending loss is the
    one f that is not convex; it is never stated, and is fitted through its majorants.
    """

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    second_derivative: Callable[[Array], Array]
    statement: Callable[[Any], Any] | None
    slopes: tuple[float, float] = (-INF, INF)
    weight: float = 1.0
    stretch: float = 1.0
    is_convex: bool = True

    @property
    def low(self) -> float:
        return self.slopes[0] * self.weight * self.stretch

    @property
    def high(self) -> float:
        return self.slopes[1] * self.weight * self.stretch

    def _apply(self, function: Callable[[Array], Array], t: Array, order: int) -> Array:
        with np.errstate(over="ignore"):
            return self.weight * np.float64(self.stretch) ** order * function(self.stretch * t)

    def value(self, t: Array) -> Array:
        return self._apply(self.function, t, 0)

    def slope(self, t: Array, side: int = 1) -> Array:
        return self._apply(self.derivative, t, 1)

    def curvature(self, t: Array) -> Array:
        return self._apply(self.second_derivative, t, 2)

    def log_size(self, unit: float) -> float:
        return min(_log(self._typical_slope(unit)), 700.0) + math.log(unit)

    def _typical_slope(self, unit: float) -> float:
        """A fit keeps off a side that rises exponentially, whose size would hide any gap."""
        slopes = np.abs(self.slope(unit * np.outer(0.5 ** np.arange(64), [-1.0, 1.0])))
        if ends := [abs(end) for end in (self.low, self.high) if 0 < abs(end) < INF]:
            return min(float(slopes[0].max()), *ends)
        if self.low and self.high and slopes[0].all():
            return float(slopes[0].min())
        # With one side flat, the other counts as far out as it rises like a power.
        is_tame = np.isfinite(slopes[:-1]) & (slopes[:-1] / 64 <= slopes[1:])
        tame = (slopes[own.argmax(), side] for side, own in enumerate(is_tame.T) if own.any())
        return float(max(tame, default=0.0))

    def scaled(self, stretch: float, log_weight: float) -> Smooth:
        weight = self.weight * safe_exp(log_weight)
        return replace(self, weight=weight, stretch=self.stretch * stretch)

    def expression(self, t: Any) -> Any:
        if self.statement is None:
            raise InputError("a loss that is given as NumPy functions cannot be stated in cvxpy")
        return self.weight * self.statement(self.stretch * t)


Part: TypeAlias = Piece | PowerPiece | Smooth
