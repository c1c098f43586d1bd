"""The main job for a stack of small problems: standardise, solve and certify them all at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.curve import Curve
from robustcvx.model.losses import L1, L2, Huber, Loss, Minimax, Power, Quantile
from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.solvers.duality import DUAL_FEASIBILITY, row_gaps
from robustcvx.solvers.stacked.algebra import dots, left_times, medians, times
from robustcvx.solvers.stacked.smooth import UNIT_HUBER, minimise_smooth, minimise_with_scale
from robustcvx.solvers.stacked.vertices import minimise_kink, minimise_largest
from robustcvx.standardise.sizes import NORMAL_MEDIAN, ROUNDING

STACKED_LOSSES = (L1, Quantile, L2, Huber, Power, Minimax)
# Each round starts from the last answer, and gains its accuracy again.
_MOST_ROUNDS = 4
# Columns nearer to dependence than this are left to the ordinary solve, which can name them.
_LEAST_PIVOT = 1e-9


@dataclass(frozen=True)
class Criterion:
    """A loss as the stack sees it: one curve for all problems, once each is in its own unit.

    Huber's unit is its threshold h: `cutoff` if that is fixed, else `factor` · median|t|.
    """

    curve: Curve
    is_minimax: bool = False
    cutoff: float | None = None
    factor: float | None = None

    @classmethod
    def of(cls, loss: Loss, has_sigma: bool) -> Criterion:
        if not isinstance(loss, Huber) or loss.threshold == np.inf:
            return cls(loss.curve(), isinstance(loss, Minimax))
        if loss.has_free_scale and not has_sigma:
            return cls(Curve.of(UNIT_HUBER), factor=loss.threshold / NORMAL_MEDIAN)
        return cls(Curve.of(UNIT_HUBER), cutoff=loss.cutoff)

    @property
    def is_steep(self) -> bool:
        """Whether the largest residual sets the size of the objective."""
        return self.is_minimax or self.curve.exponent > 2

    @property
    def method(self) -> str:
        return "stacked " + ("simplex" if self.curve.is_linear else "newton")


class _Point(NamedTuple):
    """Residuals, the rounding in them, and each problem's typical size of them as a column."""

    t: Array
    noise: Array
    level: Array


@dataclass(frozen=True, eq=False)
class Stack:
    """Problems as rows over their sigma, with weights of mean one. Rows of no weight are zero.

    G = A @ transform has orthogonal columns under the weights.
    """

    A: Array
    y: Array
    weights: Array
    G: Array
    transform: Array

    def select(self, chosen: Mask) -> Stack:
        if chosen.all():
            return self
        return Stack(*(v[chosen] for v in (self.A, self.y, self.weights, self.G, self.transform)))

    @cached_property
    def telling(self) -> Mask:
        """Rows of negligible weight have no say in what is typical."""
        return self.weights > 1e-6

    @cached_property
    def spread(self) -> Array:
        """The typical distance of y from a middle entry, ties aside; infinite if y is constant."""
        distances = np.abs(self.y - self.centre[:, None])
        among = self.telling & (distances > 0)
        low, middle = _middle(distances, among, 10), _middle(distances, among)
        # Beside many ties, fill values such as 1e20 can outnumber the true values.
        return np.where(middle < 1e10 * low, middle, low)

    @cached_property
    def centre(self) -> Array:
        return _middle(self.y, self.telling)

    @property
    def tamed(self) -> Array:
        """y with its gross outliers brought in, so that least squares gives a usable start."""
        reach = 1e3 * self.spread
        return self.y.clip((self.centre - reach)[:, None], (self.centre + reach)[:, None])

    @cached_property
    def magnitude(self) -> Array:
        """A typical |y|, whose rounding also covers the rows where y is zero."""
        return _middle(np.abs(self.y), self.telling)

    def at(self, x: Array, criterion: Criterion) -> _Point:
        sizes = np.abs(self.y) + times(np.abs(self.A), np.abs(x))
        t, noise = self.y - times(self.A, x), ROUNDING * (sizes + self.magnitude[:, None])
        return _Point(t, noise, self._level(t, noise, criterion)[:, None])

    def _level(self, t: Array, noise: Array, criterion: Criterion) -> Array:
        """The size of an ordinary residual, which no gross outlier can inflate."""
        sizes = np.abs(t)
        if criterion.is_steep:
            return np.maximum(sizes, noise).max(axis=1) + 1e-300
        typical = np.minimum(_middle(sizes, self.telling & (sizes > noise)), self.spread)
        return np.maximum(np.where(typical < np.inf, typical, 0.0), noise.min(axis=1)) + 1e-300


def _middle(values: Array, among: Mask, parts: int = 2) -> Array:
    """The lower median, or 1/parts quantile, of each problem's chosen entries; infinite of none."""
    places = np.maximum(np.count_nonzero(among, axis=1) - 1, 0) // parts
    return np.sort(np.where(among, values, np.inf), axis=1)[np.arange(len(values)), places]


def solve_stack(
    A: Array, y: Array, weights: Array, criterion: Criterion, tol: float
) -> tuple[Array, Array, Indices]:
    """x, the certified gap and the steps of each problem. The gap is above tol where that failed.

    A and y are over their sigma. A and `weights` may have one entry that all problems share.
    """
    count, size = len(y), A.shape[2]
    x, gaps, steps = np.zeros((count, size)), np.full(count, np.inf), np.zeros(count, dtype=np.intp)
    stack, is_regular = _standardise(A, y, np.sign(weights) if criterion.is_minimax else weights)
    if criterion.curve.is_robust and not criterion.is_minimax:
        # Where most of y is zero, only the ordinary solve can tell rounding from gross outliers.
        is_regular = is_regular & (stack.magnitude > 0)
    live, stack = np.flatnonzero(is_regular), stack.select(is_regular)
    if not len(live):
        return x, gaps, steps
    target = stack.tamed if criterion.curve.is_robust and not criterion.is_minimax else stack.y
    for _ in range(2):
        t = target - times(stack.A, x[live])
        x[live] += times(stack.transform, left_times(stack.weights * t, stack.G)) / y.shape[1]
    point = stack.at(x[live], criterion)
    for _ in range(_MOST_ROUNDS):
        dx, z, taken = _solve(stack, point, criterion)
        x[live] += times(stack.transform, dx)
        before, point = point, stack.at(x[live], criterion)
        gaps[live], steps[live] = _gaps(stack, point, z, criterion), steps[live] + taken
        # An answer from far away has lost digits, even where it is certified.
        again = ~(gaps[live] <= tol) | (point.level < 1e-4 * before.level)[:, 0]
        again &= np.isfinite(x[live]).all(axis=1)
        live, stack, point = live[again], stack.select(again), _Point(*(v[again] for v in point))
        if not len(live):
            break
    return x, gaps, steps


def _standardise(A: Array, y: Array, weights: Array) -> tuple[Stack, Mask]:
    """The stack, and which of its problems have clearly independent columns."""
    rows, size = A.shape[1:]
    weights = weights / weights.mean(axis=1, keepdims=True)
    if not weights.all():
        A, y = A * (weights > 0)[:, :, None], y * (weights > 0)
    upper = np.linalg.qr(A * np.sqrt(weights / rows)[:, :, None], mode="r")
    peaks = np.abs(upper).max(axis=1)
    is_regular = (np.abs(np.einsum("kii->ki", upper)) > _LEAST_PIVOT * peaks).all(axis=1)
    transform = np.linalg.inv(np.where(is_regular[:, None, None], upper, np.eye(size)))
    is_regular &= np.abs(transform * peaks[:, :, None]).max(axis=(1, 2)) < 1 / _LEAST_PIVOT
    A, weights, G, transform, is_regular = (
        np.broadcast_to(v, (len(y), *v.shape[1:]))
        for v in (A, weights, A @ transform, transform, is_regular)
    )
    return Stack(A, y, weights, G, transform), is_regular


def _solve(stack: Stack, point: _Point, criterion: Criterion) -> tuple[Array, Array, Indices]:
    """The step from a point in the unknowns of G, a dual point, and the count of steps."""
    t, unit = point.t, point.level
    G, weights, part = stack.G, stack.weights, criterion.curve.parts[0]
    assert isinstance(part, Piece | PowerPiece)
    if criterion.cutoff is not None:
        unit = np.full(unit.shape, criterion.cutoff)
    if criterion.is_minimax:
        dx, z, steps = minimise_largest(G, t / unit)
    elif isinstance(part, Piece) and part.is_kink:
        dx, z, steps = minimise_kink(G, t / unit, weights, part)
    elif criterion.factor is not None:
        dx, z, steps = minimise_with_scale(G, t / unit, weights, criterion.factor)
    else:
        dx, z, steps = minimise_smooth(G, t / unit, weights, part)
    return dx * unit, z, steps


def _gaps(stack: Stack, point: _Point, z: Array, criterion: Criterion) -> Array:
    """Each problem's relative duality gap as `Certificate` defines it, from the data, x and z.

    z is only a hint: it is brought into its range, and counts only if Gᵀz = 0 up to rounding.
    """
    (t, noise, level), weights, curve = point, stack.weights, criterion.curve
    unit = level
    if criterion.factor is not None:
        unit = criterion.factor * medians(np.abs(t), weights)[:, None]
    elif criterion.cutoff is not None:
        unit = np.full(level.shape, criterion.cutoff)
    t, noise, level = t / unit, noise / unit, level / unit
    if criterion.is_minimax:
        z = z / np.abs(z).sum(axis=1, keepdims=True)
        slack = (np.abs(t) - noise).max(axis=1, keepdims=True) - np.sign(z) * t - noise
        gaps = dots(np.abs(z), np.maximum(slack, 0.0))
    else:
        if curve.is_robust:
            # Any slack in z is multiplied by t, so a far outlier takes its exact slope.
            z = np.where(np.abs(t) > 1e3 * np.maximum(level, 1), weights * curve.slope(t), z)
            z = z.clip(weights * curve.low, weights * curve.high)
        else:
            # These losses are homogeneous, so z holds in any unit once it has the right size.
            z = z * (dots(weights * curve.slope(t), t) / dots(z, t))[:, None]
        slopes = np.divide(z, weights, out=np.zeros(z.shape), where=weights > 0)
        each = row_gaps(curve, t.ravel(), slopes.ravel(), noise.ravel()).reshape(t.shape)
        counted = t if criterion.is_steep else t.clip(-10 * level, 10 * level)
        gaps = dots(weights, each) / dots(weights, curve.value(counted))
    lengths = np.sqrt(t.shape[1] * dots(z, z / np.where(weights > 0, weights, 1.0)))
    is_dual_feasible = np.abs(left_times(z, stack.G)).max(axis=1) <= DUAL_FEASIBILITY * lengths
    gaps = np.where(is_dual_feasible & (gaps >= 0), gaps, np.inf)
    if criterion.factor is not None:
        # A scale that is zero, or lost in rounding, is left to the ordinary solve.
        return np.where(_middle(noise, stack.telling) < 1e-3, gaps, np.inf)
    return np.where((np.abs(t) <= noise).all(axis=1), 0.0, gaps)
