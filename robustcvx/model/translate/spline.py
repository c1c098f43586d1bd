"""Piecewise quadratic functions of one variable: one for all rows, or one for each row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import INF
from robustcvx.model.translate.alignment import SAME, SAME_PLACE, cleaned_sum, squeezed

# A constant coefficient tells where a segment lies, so it is held to the closeness of places.
_ALIKE = np.array([SAME_PLACE, SAME, SAME])


def polynomial(coefficients: Array, s: Any) -> Array:
    """c₀ + c₁ s + c₂ s², with the coefficients along the last axis."""
    return coefficients[..., 0] + s * (coefficients[..., 1] + s * coefficients[..., 2])


@dataclass(frozen=True, eq=False)
class Spline:
    """On segment j of row i, the polynomial `coefficients[i, j]`.

    `breaks[i]` rises, and is padded with infinity where a row has fewer than the others.
    """

    breaks: Array
    coefficients: Array

    @classmethod
    def line(cls, slope: Any, intercept: Any = 0.0) -> Spline:
        cells = np.column_stack(np.broadcast_arrays(intercept, slope, 0.0))
        return cls(np.zeros((len(cells), 0)), cells[:, None, :])

    @classmethod
    def of(cls, breaks: list[float], *segments: tuple[float, float, float]) -> Spline:
        return cls(np.array([breaks], dtype=float), np.array([segments], dtype=float))

    @property
    def is_uniform(self) -> bool:
        return len(self.breaks) == 1

    @property
    def is_linear(self) -> bool:
        """Whether every segment is straight."""
        return not self.coefficients[..., 2].any()

    @property
    def edges(self) -> tuple[Array, Array]:
        """Where each segment starts and ends."""
        return _edges(self.breaks)

    def at(self, s: Array) -> Array:
        """The coefficients in force at the points s, which have a row for each of the spline's."""
        segment = np.zeros(np.broadcast_shapes(s.shape, (len(self.breaks), 1)), np.intp)
        for column in self.breaks.T:
            segment += s >= column[:, None]
        return self.coefficients[np.arange(len(self.breaks))[:, None], segment]

    def value(self, s: Array) -> Array:
        return polynomial(self.at(s[:, None])[:, 0], s)

    def take(self, index: Indices) -> Spline:
        if self.is_uniform:
            return self
        return Spline(self.breaks[index], self.coefficients[index])._squeezed()

    def times(self, factors: Array) -> Spline:
        coefficients = self.coefficients * factors[:, None, None]
        breaks = np.broadcast_to(self.breaks, (len(coefficients), self.breaks.shape[1]))
        return Spline(breaks, coefficients)

    def after(self, slope: Array, intercept: Array) -> Spline:
        """f(slope · s + intercept)."""
        if (slope == 1).all() and not intercept.any():
            return self
        return self.of_spline(Spline.line(slope, intercept))

    def __add__(self, other: Spline) -> Spline:
        if not other.breaks.size:
            coefficients = cleaned_sum(self.coefficients, other.coefficients, _ALIKE)
            breaks = np.broadcast_to(self.breaks, (len(coefficients), self.breaks.shape[1]))
            return Spline(breaks, coefficients)._squeezed()
        return _built(
            [self.breaks, other.breaks], lambda s: cleaned_sum(self.at(s), other.at(s), _ALIKE)
        )

    def maximum(self, other: Spline) -> Spline:
        lead = self + other.times(-np.ones(1))

        def larger(s: Array) -> Array:
            return np.where(polynomial(lead.at(s), s)[..., None] > 0, self.at(s), other.at(s))

        return _built([self.breaks, other.breaks, lead.crossings(np.zeros(1))], larger)

    def of_spline(self, inner: Spline) -> Spline:
        """f(inner(s)). Raises OverflowError where the degree would pass two."""

        def composed(s: Array) -> Array:
            within = inner.at(s)
            a, b, c = np.moveaxis(within, -1, 0)
            p, q, r = np.moveaxis(self.at(polynomial(within, s)), -1, 0)
            if (r * c).any():
                raise OverflowError
            slope = cleaned_sum(q, 2 * r * a)
            return np.stack(
                [cleaned_sum(p, a * (q + r * a), SAME_PLACE), slope * b, slope * c + r * b**2], -1
            )

        return _built([inner.breaks, *map(inner.crossings, self.breaks.T)], composed)

    def crossings(self, level: Array) -> Array:
        """The s at which f meets a level, and infinity in the unused places."""
        start, end = self.edges
        roots = _roots(self.coefficients, level[:, None])
        return np.hstack([np.where((start < s) & (s < end), s, INF) for s in roots])

    def sublevel(self) -> tuple[Array, Array]:
        """The interval on which a convex f is at most zero. Its ends cross if there is none."""
        start, end = self.edges
        constant, slope, bend = np.moveaxis(self.coefficients, -1, 0)
        one, other = _roots(self.coefficients, np.zeros((1, 1)))
        flat = np.where(constant <= 0, INF, np.nan)
        low = np.where(bend > 0, np.minimum(one, other), np.where(slope < 0, one, -INF))
        high = np.where(slope > 0, one, np.where(slope < 0, INF, flat))
        high = np.where(bend > 0, np.maximum(one, other), high)
        low, high = np.maximum(low, start), np.minimum(high, end)
        # A set of one point may come out empty by rounding.
        found = (low <= high + 2 * SAME_PLACE * np.abs(high)) & (start < INF)
        low, high = np.where(found, np.minimum(low, high), INF), np.where(found, high, -INF)
        return low.min(axis=1), high.max(axis=1)

    def _squeezed(self) -> Spline:
        breaks, coefficients = (
            squeezed(self.breaks, SAME_PLACE),
            squeezed(self.coefficients, _ALIKE),
        )
        return Spline(breaks, coefficients) if len(breaks) == len(coefficients) == 1 else self


def _roots(coefficients: Array, level: Array) -> tuple[Array, Array]:
    """Each polynomial's roots, or NaN. A line's root comes first."""
    c, b, a = np.moveaxis(coefficients, -1, 0)
    c = cleaned_sum(c, -level, SAME_PLACE)
    half = -(b + np.copysign(np.sqrt(cleaned_sum(b * b, -4 * a * c)), b)) / 2
    return np.where((half == 0) & (a != 0), 0.0, c / half), np.where(a != 0, half / a, np.nan)


def _edges(breaks: Array) -> tuple[Array, Array]:
    far = np.full((len(breaks), 1), INF)
    return np.hstack([-far, breaks]), np.hstack([breaks, far])


def _inside(breaks: Array) -> Array:
    """A point within each segment. Padding repeats the last real segment's."""
    start, end = _edges(breaks)
    points = np.where(end < INF, (start + end) / 2, start + 1 + np.abs(start))
    points[:, 0] = np.where(end[:, 0] < INF, end[:, 0] - 1 - np.abs(end[:, 0]), 0.0)
    return np.maximum.accumulate(np.where(start < INF, points, -INF), axis=1)


def _compacted(breaks: Array, needed: Any) -> Array:
    breaks = np.sort(np.where(needed, breaks, INF), axis=1)
    return breaks[:, (breaks < INF).any(axis=0)]


def _built(cuts: list[Array], formula: Callable[[Array], Array]) -> Spline:
    """The spline with `formula`'s coefficients between the cuts, and no needless break."""
    count = max(map(len, cuts))
    breaks = np.hstack([np.broadcast_to(cut, (count, cut.shape[1])) for cut in cuts])
    breaks = _compacted(breaks, True)
    breaks = _compacted(breaks, ~(np.diff(_edges(breaks)[0]) < 2 * SAME_PLACE * np.abs(breaks)))
    coefficients = formula(_inside(breaks))
    fine = Spline(np.broadcast_to(breaks, (len(coefficients), breaks.shape[1])), coefficients)
    changes = cleaned_sum(coefficients[:, 1:], -coefficients[:, :-1], _ALIKE).any(axis=2)
    breaks = _compacted(fine.breaks, changes)
    return Spline(breaks, fine.at(_inside(breaks)))._squeezed()


ABS = Spline.of([0.0], (0, -1, 0), (0, 1, 0))
POSITIVE = Spline.of([0.0], (0, 0, 0), (0, 1, 0))
SQUARED = Spline.of([], (0, 0, 1))


def huber(threshold: float) -> Spline:
    """cvxpy's Huber function, which is twice the usual one."""
    if threshold in (0, INF):
        return SQUARED if threshold else Spline.line(0.0)
    drop, slope = -(threshold**2), 2 * threshold
    return Spline.of([-threshold, threshold], (drop, -slope, 0), (0, 0, 1), (drop, slope, 0))
