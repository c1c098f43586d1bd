"""Functions of one variable that are smooth between breaks, but not quadratic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import INF, PowerPiece, Smooth
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.alignment import SAME, SAME_PLACE, cleaned_sum
from robustcvx.model.translate.spline import Spline

#: Maps s to the value, the slope and the curvature there.
Jet: TypeAlias = Callable[[Array], tuple[Any, Any, Any]]
GRID = np.geomspace(1e-15, 1e15, 901)
# Where a curvature is this near to a line, Simpson's rule integrates it to rounding.
_STRAIGHT = 1e-8


def _one(values: Array) -> float:
    if len(values) > 1:
        raise Untranslatable("constants that differ by row, nested with a smooth atom")
    return float(values[0])


@dataclass(frozen=True, eq=False)
class OneSidedPower:
    """A power of the distance beyond a knot, which the interior point has a barrier for."""

    part: PowerPiece

    def value(self, s: Array) -> Array:
        return self.part.value(s)

    def take(self, index: Indices) -> OneSidedPower:
        return self

    def times(self, factors: Array) -> OneSidedPower:
        part, factor = self.part, _one(factors)
        return OneSidedPower(replace(part, left=part.left * factor, right=part.right * factor))

    def after(self, slope: Array, intercept: Array) -> OneSidedPower:
        part, stretch = self.part, _one(slope)
        gain = abs(stretch) ** part.exponent
        left, right = (part.left, part.right) if stretch > 0 else (part.right, part.left)
        knot = float(cleaned_sum(part.knot, -_one(intercept), SAME_PLACE) / stretch)
        return OneSidedPower(PowerPiece(part.exponent, gain * left, gain * right, knot))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`jets[j]` holds between break j − 1 and break j. All rows share it."""

    breaks: Array
    jets: tuple[Jet, ...]

    @classmethod
    def of(cls, function: Spline | OneSidedPower | Piecewise) -> Piecewise:
        if isinstance(function, Piecewise):
            return function
        if isinstance(function, OneSidedPower):
            p = function.part
            sides = ((-1.0, p.left), (1.0, p.right))
            distances = ((_quadratic(-sign * p.knot, sign, 0.0), c) for sign, c in sides)
            jets = (_scaled(c, _chained(power(p.exponent), jet)) for jet, c in distances)
            return cls(np.array([p.knot]), tuple(jets))
        _one(np.zeros(len(function.breaks)))
        return cls(function.breaks[0], tuple(_quadratic(*c) for c in function.coefficients[0]))

    def derivative(self, order: int, s: Array) -> Array:
        segment, result = np.searchsorted(self.breaks, s, side="right"), np.empty(np.shape(s))
        with np.errstate(all="ignore"):
            for index, jet in enumerate(self.jets):
                inside = segment == index if len(self.breaks) else ...
                result[inside] = jet(np.asarray(s)[inside])[order]
        return result

    def value(self, s: Array) -> Array:
        return self.derivative(0, s)

    def take(self, index: Indices) -> Piecewise:
        return self

    def times(self, factors: Array) -> Piecewise:
        return Piecewise(self.breaks, tuple(_scaled(_one(factors), jet) for jet in self.jets))

    def after(self, slope: Array, intercept: Array) -> Piecewise:
        """f(slope · s + intercept)."""
        stretch, shift = _one(slope), _one(intercept)
        if (stretch, shift) == (1, 0):
            return self
        jets = tuple(_chained(jet, _quadratic(shift, stretch, 0.0)) for jet in self.jets)
        order = 1 if stretch > 0 else -1
        return Piecewise(
            (cleaned_sum(self.breaks, -shift, SAME_PLACE) / stretch)[::order], jets[::order]
        )

    def through(self, outer: Jet) -> Piecewise:
        """outer(f(s)), for a smooth outer."""
        return Piecewise(self.breaks, tuple(_chained(outer, jet) for jet in self.jets))

    def _jet(self, start: float, end: float) -> Jet:
        inside = (start + end) / 2 if start > -INF else start
        return self.jets[np.searchsorted(self.breaks, inside, side="right")]

    def __add__(self, other: Piecewise) -> Piecewise:
        breaks = _distinct(self.breaks, other.breaks)
        return Piecewise(
            breaks, tuple(_sum(self._jet(*span), other._jet(*span)) for span in _spans(breaks))
        )

    def choose(self, level: Piecewise, above: Piecewise, below: Piecewise) -> Piecewise:
        """`above` where f exceeds `level`, and `below` elsewhere."""
        known = _distinct(self.breaks, level.breaks, above.breaks, below.breaks)
        gaps = [(_gap(self._jet(*span), level._jet(*span)), span) for span in _spans(known)]
        breaks = _distinct(known, *(_crossings(gap, *span) for gap, span in gaps))
        jets = []
        for span in _spans(breaks):
            signs = np.sign(_gap(self._jet(*span), level._jet(*span))(0, _samples(*span)))
            jets.append((above if signs.sum() > 0 else below)._jet(*span))
        needed = [first is not second for first, second in pairwise(jets)]
        return Piecewise(breaks[needed], (jets[0], *np.array(jets[1:], object)[needed]))

    def sublevel(self) -> tuple[Array, Array]:
        """The interval on which a convex f is at most zero. Its ends cross if there is none."""
        zero, one = (Piecewise.of(Spline.line(0.0, level)) for level in (0.0, 1.0))
        test = self.choose(zero, one, zero)
        spans = zip(_spans(test.breaks), test.jets, strict=True)
        span = next((span for span, jet in spans if jet is zero.jets[0]), (INF, -INF))
        return np.array(span[:1]), np.array(span[1:])

    def kinks(self) -> Spline:
        """The piecewise linear function, flat at zero, that has the same jumps in slope."""
        total = Spline.line(0.0)
        for knot, jets in zip(self.breaks.tolist(), pairwise(self.jets), strict=True):
            before, after = (float(np.sum(jet(np.array([knot]))[1])) for jet in jets)
            jump = after - before
            if jump > 1e-11 * (abs(before) + abs(after)):
                share = (np.sign(knot) - 1) / 2
                sides = ((-c * knot, c, 0.0) for c in (share * jump, (share + 1) * jump))
                total += Spline.of([knot], *sides)
        return total

    def smooth(self) -> Smooth:
        """The part for a convex f that has no kinks."""
        near, far = (self.derivative(1, np.array([-size, size])) for size in (1e60, 1e120))
        low, high = np.where(np.abs(far - near) <= SAME * np.abs(near) + 1e-40, far, np.nan)
        slopes = -INF if not low > -INF else float(low), INF if not high < INF else float(high)
        exact = self._exact_at_bottom()
        return Smooth(
            exact.value,
            partial(_within, exact, 1, slopes),
            partial(_within, self, 2, (0.0, INF)),
            _never_stated,
            slopes,
        )

    def _exact_at_bottom(self) -> Piecewise:
        """f, keeping its digits around a minimum at zero, where terms cancel: eˢ − s − 1."""
        value, slope, bend = (float(self.derivative(k, np.zeros(1))[0]) for k in range(3))
        points = np.outer(GRID, [-1.0, -0.5, 0.5, 1.0])
        with np.errstate(all="ignore"):
            changes = self.derivative(2, points) / bend - 1
            bows = np.abs(changes[:, [0, 3]] - 2 * changes[:, [1, 2]]).max(axis=1)
        is_near = (bows < _STRAIGHT) & (np.abs(changes).max(axis=1) < _STRAIGHT**0.5)
        reach = float(np.r_[0.0, GRID][np.argmin(np.r_[is_near, False])])
        if not abs(slope) < bend * reach:
            return self
        # What is left of a constant that was taken off is only rounding.
        value *= abs(value) > 100 * _STRAIGHT * bend * reach**2
        return _Bottomed(self.breaks, self.jets, reach, (value, slope, bend))


@dataclass(frozen=True, eq=False)
class _Bottomed(Piecewise):
    """Within `reach` of zero, f and f′ come from f″ by Simpson's rule, in which nothing cancels."""

    reach: float
    at_zero: tuple[float, float, float]

    def derivative(self, order: int, s: Array) -> Array:
        result = super().derivative(order, s)
        if order < 2 and (is_near := np.abs(s) < self.reach).any():
            (value, slope, bend), s = self.at_zero, np.asarray(s)[is_near]
            middle, end = super().derivative(2, np.array([s / 2, s]))
            if order:
                result[is_near] = slope + s * (bend + 4 * middle + end) / 6
            else:
                result[is_near] = value + s * (slope + s * (bend + 2 * middle) / 6)
        return result


def _within(function: Piecewise, order: int, ends: tuple[float, float], s: Array) -> Array:
    return np.clip(function.derivative(order, s), *ends)


def _never_stated(t: Any) -> Any:
    raise Untranslatable("the references solve the expression, not its translation")


def power(exponent: float) -> Jet:
    """s^exponent, for s ≥ 0."""

    def jet(s: Array) -> tuple[Any, Any, Any]:
        s = np.maximum(s, 0.0)
        bend = exponent * (exponent - 1) * np.maximum(s, 1e-30) ** (exponent - 2)
        return s**exponent, exponent * s ** (exponent - 1), bend

    return jet


def exponential(s: Array) -> tuple[Any, Any, Any]:
    value = np.exp(s)
    return value, value, value


def logistic(s: Array) -> tuple[Any, Any, Any]:
    slope = expit(s)
    return np.logaddexp(0.0, s), slope, slope * expit(-s)


def _quadratic(c: float, b: float, a: float) -> Jet:
    if a:
        return lambda s: (c + s * (b + a * s), b + 2 * a * s, 2 * a)
    return lambda s: (c + b * s, b, 0.0)


def _scaled(factor: float, jet: Jet) -> Jet:
    if factor in (0, 1):
        return jet if factor else _quadratic(0.0, 0.0, 0.0)
    return _chained(_quadratic(0.0, factor, 0.0), jet)


def _sum(first: Jet, second: Jet) -> Jet:
    def jet(s: Array) -> tuple[Any, Any, Any]:
        (a, b, c), (p, q, r) = first(s), second(s)
        return a + p, b + q, c + r

    return jet


def _product(first: Any, second: Any) -> Any:
    """A product in which a plain zero beats an overflow."""
    is_zero = any(isinstance(factor, float) and not factor for factor in (first, second))
    return 0.0 if is_zero else first * second


def _chained(outer: Jet, inner: Jet) -> Jet:
    def jet(s: Array) -> tuple[Any, Any, Any]:
        value, slope, bend = inner(s)
        result, rise, turn = outer(value)
        return result, _product(rise, slope), _product(turn, slope**2) + _product(rise, bend)

    return jet


def _spans(breaks: Array) -> list[tuple[float, float]]:
    return list(pairwise([-INF, *breaks.tolist(), INF]))


def _distinct(*lists: Any) -> Array:
    points = np.unique(np.concatenate(lists))
    return points[np.diff(points, prepend=-INF) > 4 * SAME_PLACE * np.abs(points)]


def _samples(start: float, end: float) -> Array:
    points = np.unique(np.r_[-GRID, 0.0, GRID, start + GRID, end - GRID])
    return points[(points > start) & (points < end)]


def _gap(first: Jet, second: Jet) -> Callable[[int, Array], Array]:
    def gap(order: int, s: Array) -> Array:
        one, other = first(s)[order] + 0 * s, second(s)[order]
        # Unlike an exact difference, this one is zero where two formulas agree.
        apart = np.where(np.abs(one - other) < 1e-15 * np.abs(one), 0.0, one - other)
        return np.nan_to_num(apart, posinf=1e300, neginf=-1e300)

    return gap


def _crossings(gap: Callable[[int, Array], Array], start: float, end: float) -> Array:
    """Where a gap changes sign. Its extremes come first, since they part roots that lie close."""
    points, roots = _samples(start, end), np.zeros(0)
    for order in (1, 0):
        points = np.union1d(points, roots)
        signs = np.sign(gap(order, points))
        told, signs = points[signs != 0], signs[signs != 0]
        at = partial(lambda order, s: gap(order, np.array([s]))[0], order)
        roots = np.array(
            [
                brentq(at, told[index], told[index + 1], xtol=1e-30, maxiter=500, disp=False)
                for index in np.flatnonzero(np.diff(signs))
            ]
        )
    return np.where(np.abs(roots) < 1e-15, 0.0, roots)
