"""The score ψ = ρ′ and its slope ψ′ at each residual, from which all formulas follow.

At a kink ψ′ is a point mass, whose mean is the errors' density there. It is estimated by averaging
ψ′ over a kernel, as in Powell, Estimation of monotonic regression models under quantile
restrictions (in Nonparametric and Semiparametric Methods in Econometrics and Statistics, 1991).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.inference.curves import has_unbounded_curvature, is_sharp, row_curves
from robustcvx.inference.density import bandwidth, order_statistics, robust_deviation
from robustcvx.inference.sample import Sample
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Part, Piece

# Four boxes, stacked to the shape of Epanechnikov's kernel: (half-width, share of the mass).
_BOXES = ((0.47, 0.04), (0.78, 0.18), (1.09, 0.42), (1.33, 0.36))
# Hall and Sheather's full window flattens a peaked density, and the intervals then cover 97–98%.
_NARROWING = 0.7
#: In ordinary residuals: how near to a kink a solver's tolerance may leave a row that is on it.
ON_KINK = 1e-6


class Kernel(NamedTuple):
    """How ψ′ is smoothed: over this width, and then drawn by a share towards its mean."""

    width: float
    mean: float
    shrinkage: float
    #: Whether the rows on a kink are ties in the data, and not just those that determine the fit.
    has_ties: bool


@dataclass(frozen=True, eq=False)
class Scores:
    """Rows that share a loss. Their residuals t and the curve are in the same unit."""

    rows: Indices | slice
    curve: Curve
    t: Array
    weights: Array
    #: Their share of the unknowns.
    rank: float
    #: A residual closer than this to a kink is on it.
    closeness: float
    #: Where these rows are one block of many, the kernel that a sample of all has set.
    given_kernel: Kernel | None = None

    def mean(self, values: Array | Mask) -> float:
        return float(self.weights @ values) / self.count

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def is_smoothed(self) -> bool:
        """Whether ψ′ is unbounded, so that its values at the residuals say nothing of its mean."""
        return has_unbounded_curvature(self.curve)

    @cached_property
    def on_kink(self) -> Mask:
        near = np.zeros(len(self.t), dtype=bool)
        for kink in self.curve.kinks:
            near |= _within(self.t, kink.knot, self.closeness)
        return near

    @cached_property
    def has_ties(self) -> bool:
        """Whether far more rows lie on a kink than the fit has to pass through."""
        return bool(self.weights[self.on_kink].sum() > 4 * self.rank + 0.01 * self.count)

    @cached_property
    def slopes(self) -> Array:
        """ψ; on a kink, the mean of both slopes."""
        slopes = np.array(self.curve.slope(self.t), dtype=float)
        slopes[self.on_kink] = np.mean(self._either_side, axis=0)
        return slopes

    @cached_property
    def squares(self) -> Array:
        """ψ², or for a quantile its known mean."""
        if self.curve.quantile is not None:
            return np.broadcast_to(-self.curve.low * self.curve.high, self.t.shape)
        squares = self.slopes**2
        squares[self.on_kink] = np.mean(np.square(self._either_side), axis=0)
        return squares

    @property
    def _either_side(self) -> tuple[Array, Array]:
        t, shift = self.t[self.on_kink], 2 * self.closeness
        return self.curve.slope(t - shift, -1), self.curve.slope(t + shift, 1)

    @cached_property
    def curvatures(self) -> Array:
        """ψ′, averaged over the kernel where it is unbounded."""
        if (kernel := self.kernel) is None:
            return self.curve.curvature(self.t)
        values = self._smoothed(kernel.width)
        if not kernel.has_ties:
            values[self.on_kink] = kernel.mean
        values *= 1 - kernel.shrinkage
        values += kernel.shrinkage * kernel.mean
        return values

    @cached_property
    def kernel(self) -> Kernel | None:
        """None where ψ′ needs no smoothing."""
        if self.given_kernel is not None or not self.is_smoothed:
            return self.given_kernel
        # The rows that the fit draws onto a kink would pass for a peak in the density.
        free = ~self.on_kink | self.has_ties
        if not free.any():
            raise InputError("the fit passes through every row, which leaves no noise to measure")
        weights, width = self.weights[free], self._width(free)
        values = self._smoothed(width)[free]
        total = float(weights @ values)
        # The kernel holds few rows, and the inverse of so noisy an H would be too large. So the
        # mean counts as if a row for each unknown had shown it.
        inside = total**2 / float(weights @ values**2) if total else 0.0
        shrinkage = self.rank and self.rank / (self.rank + inside)
        return Kernel(width, total / float(weights.sum()), shrinkage, self.has_ties)

    def _width(self, free: Mask) -> float:
        tau = self.curve.quantile or 0.5
        h = min(bandwidth(tau, self.count), 0.95 * min(tau, 1 - tau))
        deviation = robust_deviation(self.t[free], self.weights[free], self.closeness)
        # A quarter of the rows, wild on one side, would carry a quartile away with them.
        sizes = np.abs(self.t)
        apart = sizes > self.closeness
        if self.mean(apart & (3 * sizes < deviation)) >= self.mean(apart) / 3 > 0:
            weights = self.weights[apart]
            middle = np.array([max(weights.sum() - 1, 0.0) / 2])
            deviation = min(deviation, 3 * order_statistics(sizes[apart], weights, middle)[0])
        return max(_NARROWING * deviation * (ndtri(tau + h) - ndtri(tau - h)) / 2, self.closeness)

    def _smoothed(self, width: float) -> Array:
        values = np.zeros(len(self.t))
        for part in self.curve.parts:
            if not is_sharp(part):
                values += part.curvature(self.t)
            elif isinstance(part, Piece):
                near = np.flatnonzero(_within(self.t, part.knot, 1.01 * _BOXES[-1][0] * width))
                values[near] += _averaged_curvature(part, self.t[near], width)
            else:
                values += _averaged_curvature(part, self.t, width)
        return values


def _within(t: Array, centre: float, reach: float) -> Mask:
    return (t >= centre - reach) & (t <= centre + reach)


def _averaged_curvature(part: Part, t: Array, width: float) -> Array:
    """The mean of ψ′ over a box is the rise of ψ across it."""
    total = np.zeros(len(t))
    for reach, share in _BOXES:
        rise = part.slope(t + reach * width) - part.slope(t - reach * width)
        total += share * rise / (2 * reach * width)
    return total


def score_groups(sample: Sample) -> tuple[list[Scores], float]:
    """The groups of rows that share a loss, and the unit of their residuals."""
    curves, t, design = row_curves(sample), sample.t, sample.design
    is_steep = any(curve.exponent > 2 or not curve.is_robust for _, curve in curves)
    unit = (float(np.abs(t).max()) or 1.0) if is_steep else sample.level
    log_size = max(curve.log_size(unit) for _, curve in curves)
    closeness = (ON_KINK * sample.level + sample.noise) / unit
    groups = []
    for rows, curve in curves:
        weights = sample.weights[rows]
        rank = design.rank * float(weights.sum()) / design.count
        scaled = curve.scaled(unit, -log_size)
        groups.append(Scores(rows, scaled, t[rows] / unit, weights, rank, closeness))
    return groups, unit
