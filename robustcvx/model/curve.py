"""A convex function of one variable, as a sum of parts, and its duality gap."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.parts import INF, Part, Piece, PowerPiece, Smooth, safe_exp

# A dual value this close, relatively, to a slope is that slope: the rest is rounding.
_DUAL_ROUNDING = 1e-14


@dataclass(frozen=True)
class Curve:
    """φ(t) = constant + the sum of the parts. There is at least one part.

    Parameters
    ----------
    parts : tuple
        Each is a `Piece` or a `PowerPiece`.
    constant : float
        Added to every value.

    Examples
    --------
    A quantile loss that is rounded off near zero, and a dead zone:

    >>> import numpy as np
    >>> import robustcvx as rc
    >>> rc.Curve.of(rc.Piece(-0.2, 0.8, softness=0.1)).slope(np.array([-1, 0.01, 1]))
    array([-0.2,  0.1,  0.8])
    >>> rc.Curve.of(rc.Piece(-1, 0, knot=-1), rc.Piece(0, 1, knot=1)).value(np.array([0.5, 3]))
    array([0., 2.])
    """

    parts: tuple[Part, ...]
    constant: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.parts, tuple):
            raise InputError("Curve takes a tuple of parts; write Curve.of(part, ...)")

    @classmethod
    def of(cls, *parts: Part, constant: float = 0.0) -> Curve:
        """The sum of these parts and a constant."""
        return cls(parts, constant)

    def __add__(self, other: Curve) -> Curve:
        return Curve(self.parts + other.parts, self.constant + other.constant)

    @cached_property
    def low(self) -> float:
        """The slope at −∞."""
        return sum(part.low for part in self.parts)

    @cached_property
    def high(self) -> float:
        """The slope at +∞."""
        return sum(part.high for part in self.parts)

    @property
    def is_robust(self) -> bool:
        """Whether the slope is bounded, so that no single row can pull without limit."""
        return self.low > -INF and self.high < INF

    @cached_property
    def is_convex(self) -> bool:
        """Only a convex curve can be solved for or certified."""
        return all(not isinstance(part, Smooth) or part.is_convex for part in self.parts)

    @property
    def is_stated(self) -> bool:
        """Whether cvxpy can state it."""
        return not any(isinstance(part, Smooth) and not part.statement for part in self.parts)

    @cached_property
    def by_convexity(self) -> tuple[Curve | None, Curve | None]:
        """The convex parts and the others, each as a curve if there are any."""
        if self.is_convex:
            return self, None
        others = tuple(p for p in self.parts if isinstance(p, Smooth) and not p.is_convex)
        convex = tuple(p for p in self.parts if not any(p is other for other in others))
        return Curve(convex) if convex else None, Curve(others)

    @cached_property
    def kinks(self) -> tuple[Piece, ...]:
        """The parts whose slope jumps."""
        return tuple(part for part in self.parts if isinstance(part, Piece) and part.is_kink)

    @cached_property
    def quantile(self) -> float | None:
        """τ, if φ is a multiple of max(τ t, (τ − 1) t). For |t| it is ½."""
        is_check = self.is_linear and not any(kink.knot for kink in self.kinks)
        return self.high / (self.high - self.low) if is_check and self.low < 0 < self.high else None

    @cached_property
    def huber_threshold(self) -> float | None:
        """h, if φ is a multiple of Huber's function, which turns linear at ±h."""
        if self.kinks or not (self.is_piecewise and self.is_robust):
            return None
        h, slopes = float(np.abs(self.breakpoints).max()), self.slope(self.breakpoints)
        line = self.breakpoints * (self.high / h) if h else slopes + 1
        is_even = abs(self.low + self.high) + abs(self.breakpoints[0] / (h or 1) + 1) * self.high
        return h if is_even + np.abs(slopes - line).max() <= 1e-12 * self.high else None

    @cached_property
    def is_piecewise(self) -> bool:
        """Whether φ is piecewise linear-quadratic."""
        return all(isinstance(part, Piece) for part in self.parts)

    @property
    def is_square(self) -> bool:
        """Whether φ is one parabola."""
        return all(isinstance(p, Piece) and (p.low, p.high) == (-INF, INF) for p in self.parts)

    @property
    def is_linear(self) -> bool:
        """Whether φ is piecewise linear."""
        return all(isinstance(part, Piece) and not part.softness for part in self.parts)

    @property
    def exponent(self) -> float:
        """The highest power among the parts, and 2 if there is none."""
        powers = (part.exponent for part in self.parts if isinstance(part, PowerPiece))
        return max(powers, default=2.0)

    @cached_property
    def flat_range(self) -> tuple[float, float]:
        """The interval on which a piecewise φ is least. Its ends cross if there is none."""
        if not self.is_piecewise:
            return INF, -INF
        start, end = (float(self._reach(np.zeros(1), side)[0]) for side in (1, -1))
        return (start, end) if start < end else (INF, -INF)

    def on_lengths(self) -> Curve:
        """The same curve for t ≥ 0, with a line for each piece that is straight there."""
        parts: list[Part] = []
        for part in self.parts:
            if isinstance(part, Piece) and part.high < INF and part.breakpoints[-1] <= 0:
                part = replace(part, low=part.high)
            parts.append(part)
        return Curve(tuple(parts), self.constant)

    def value(self, t: Array) -> Array:
        """φ(t), entry by entry."""
        total = _total(part.value(t) for part in self.parts)
        return total + self.constant if self.constant else total

    def slope(self, t: Array, side: int = 1) -> Array:
        """The derivative from the right (`side` 1) or from the left (−1)."""
        return _total(part.slope(t, side) for part in self.parts)

    def curvature(self, t: Array) -> Array:
        """φ″(t), entry by entry. A kink adds nothing."""
        return _total(part.curvature(t) for part in self.parts)

    def magnitude(self, t: Array) -> Array:
        """How large φ(t) is, without its constant and without parts that cancel."""
        return _total(np.abs(part.value(t)) for part in self.parts)

    def expression(self, t: Any) -> Any:
        """φ of each entry of the cvxpy vector t."""
        total = _total(part.expression(t) for part in self.parts)
        return total + self.constant if self.constant else total

    def log_size(self, unit: float) -> float:
        """The logarithm of the change in φ over one `unit`."""
        size = max(part.log_size(unit) for part in self.parts)
        return size if size > -INF else 0.0

    def scaled(self, stretch: float, log_weight: float) -> Curve:
        """The curve exp(log_weight) φ(stretch t), for stretch > 0."""
        parts = tuple(part.scaled(stretch, log_weight) for part in self.parts)
        return Curve(parts, self.constant and self.constant * safe_exp(log_weight))

    def merged(self) -> Curve:
        """The same curve with one piece for each kink and each parabola, since pieces cost time."""
        parts: dict[object, Part] = {}
        for index, part in enumerate(self.parts):
            if not isinstance(part, Piece) or (
                part.softness and (part.low, part.high) != (-INF, INF)
            ):
                parts[index] = part
                continue
            key = part.knot, bool(part.softness)
            twin = parts.get(key)
            if isinstance(twin, Piece):
                softness = part.softness and 1 / (1 / part.softness + 1 / twin.softness)
                part = Piece(part.low + twin.low, part.high + twin.high, part.knot, softness)
            parts[key] = part
        return Curve(tuple(parts.values()), self.constant)

    def bracket(self, t: Array, z: Array) -> tuple[Array, Array]:
        """Enclose the point nearest to t at which z is a slope of φ.

        Returns the bracket's end on t's side and its other end. They are one array where the
        point is known in closed form, and infinite where φ never has that slope.
        """
        margin = _DUAL_ROUNDING * np.abs(z)
        if self.is_piecewise or (len(self.parts) == 1 and isinstance(self.parts[0], PowerPiece)):
            first, last = self._reach(z - margin, 1), self._reach(z + margin, -1)
            point = np.minimum(np.maximum(t, first), last)
            return point, point
        return self._bisect(t, z - margin, z + margin)

    def _reach(self, z: Array, side: int) -> Array:
        """The first t with slope ≥ z (`side` 1), or the last with slope ≤ z (−1)."""
        part = self.parts[0]
        if isinstance(part, PowerPiece):
            factor = part.exponent * np.where(z > 0, part.right, part.left)
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                distance = (np.abs(z) / factor) ** (1 / (part.exponent - 1))
            point = part.knot + np.copysign(np.where(z == 0, 0.0, distance), z)
        elif isinstance(part, Piece) and len(self.parts) == 1:
            point = part.knot + part.softness * z
        else:
            point = self._interpolate(z, side)
        if side > 0:
            return np.where(z <= self.low, -INF, np.where(z > self.high, INF, point))
        return np.where(z >= self.high, INF, np.where(z < self.low, -INF, point))

    @cached_property
    def breakpoints(self) -> Array:
        """The sorted t at which a piecewise part changes its formula."""
        pieces = (part for part in self.parts if isinstance(part, Piece))
        return np.unique([0.0, *(end for piece in pieces for end in piece.breakpoints)])

    def _interpolate(self, z: Array, side: int) -> Array:
        """Invert the slope, which is a monotone polyline through the breakpoints."""
        reach = 1 + np.abs(self.breakpoints).max()
        nodes = np.r_[self.breakpoints[0] - reach, self.breakpoints, self.breakpoints[-1] + reach]
        places = np.repeat(nodes, 2)[1:-1]
        slopes = np.column_stack([self.slope(nodes, -1), self.slope(nodes, 1)]).ravel()[1:-1]
        slopes = np.maximum.accumulate(slopes)
        rises = np.diff(slopes)
        runs = np.divide(np.diff(places), rises, out=np.zeros(len(rises)), where=rises > 0)
        segment = np.searchsorted(slopes[1:-1], z, side="left" if side > 0 else "right")
        # Measure from the inner end of each segment: the outer ones are far away.
        anchor = np.maximum(segment, 1)
        return places[anchor] + (z - slopes[anchor]) * runs[segment]

    def _bisect(self, t: Array, least: Array, most: Array) -> tuple[Array, Array]:
        near, far = t.copy(), t.copy()
        for side, target in ((1, least), (-1, most)):
            rows = np.flatnonzero(side * (target - self.slope(t, side)) > 0)
            start, goal = t[rows], target[rows]
            # The distance may be of any size, so halve the range of its logarithm.
            short, long = np.full(len(rows), -45.0), np.full(len(rows), 75.0)
            for _ in range(14):
                middle = (short + long) / 2
                passed = side * (self.slope(start + side * np.exp(middle), side) - goal) >= 0
                short, long = np.where(passed, short, middle), np.where(passed, middle, long)
            near[rows] = start + side * np.exp(short)
            far[rows] = start + side * np.where(long < 75.0, np.exp(long), math.inf)
        return near, far


def _total(terms: Iterable[Any]) -> Any:
    return reduce(add, terms)
