"""The slope ψ and curvature ψ′ of the loss at each residual, from which all formulas follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.inference.curves import has_unbounded_curvature, is_sharp, row_curves
from robustcvx.inference.density import bandwidth, robust_deviation
from robustcvx.inference.sample import Sample
from robustcvx.model.curve import Curve
from robustcvx.standardise.sizes import weighted_median

# Four boxes, stacked to the shape of Epanechnikov's kernel: (half-width, share of the mass).
_BOXES = ((0.47, 0.04), (0.78, 0.18), (1.09, 0.42), (1.33, 0.36))
# Hall and Sheather's full window flattens a peaked density, and the intervals then cover 97–98%.
_NARROWING = 0.7


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that share a loss. Their residuals t and the curve are in the same unit."""

    rows: Indices | slice
    curve: Curve
    t: Array
    weights: Array
    #: Their share of the unknowns.
    rank: float
    #: A residual closer than this to a kink is on it.
    closeness: float
    #: Where these rows are one block of many, a sample of all that sets the window.
    model: Group | None = None

    def mean(self, values: Array | Mask) -> float:
        return float(self.weights @ values) / self.count

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def is_rough(self) -> bool:
        """Whether ψ′ is unbounded, so that its values at the residuals say nothing of its mean."""
        return has_unbounded_curvature(self.curve)

    @property
    def has_kink(self) -> bool:
        return bool(self.curve.kinks)

    @property
    def is_square(self) -> bool:
        return self.curve.is_square

    @property
    def tau(self) -> float | None:
        """The quantile that the loss estimates, if it is a quantile's."""
        return self.curve.quantile

    @cached_property
    def on_kink(self) -> Mask:
        near = [np.abs(self.t - kink.knot) <= self.closeness for kink in self.curve.kinks]
        return np.any(near, axis=0) if near else np.zeros(len(self.t), dtype=bool)

    @property
    def is_tied(self) -> bool:
        """Whether far more rows lie on a kink than the fit has to pass through."""
        return bool(self.weights @ self.on_kink > 4 * self.rank + 0.01 * self.count)

    @cached_property
    def slopes(self) -> Array:
        """ψ; on a kink, the mean of both slopes."""
        if not self.on_kink.any():
            return self.curve.slope(self.t)
        left, right = self._either_side()
        return (left + right) / 2

    @cached_property
    def squares(self) -> Array:
        """ψ², or for a quantile its known mean."""
        if self.tau is not None:
            return np.full(len(self.t), -self.curve.low * self.curve.high)
        if not self.on_kink.any():
            return self.slopes**2
        left, right = self._either_side()
        return (left**2 + right**2) / 2

    def _either_side(self) -> tuple[Array, Array]:
        shift = 2 * self.closeness * self.on_kink
        return self.curve.slope(self.t - shift, -1), self.curve.slope(self.t + shift, 1)

    @cached_property
    def curvatures(self) -> Array:
        """ψ′, averaged over a window where it is unbounded."""
        if not self.is_rough:
            return self.curve.curvature(self.t)
        model = self.model or self
        values = self._smoothed(model._width)
        if not model.is_tied and self.on_kink.any():
            values[self.on_kink] = model._prior[0]
        mean, share = model._prior
        return values + share * (mean - values)

    @cached_property
    def _free(self) -> Mask:
        """Not the rows that the fit draws onto a kink: they would pass for a peak in density."""
        free = ~self.on_kink | self.is_tied
        if not free.any():
            raise InputError("the fit passes through every row, which leaves no noise to measure")
        return free

    @cached_property
    def _width(self) -> float:
        tau, free = self.tau or 0.5, self._free
        h = min(bandwidth(tau, self.count), 0.95 * min(tau, 1 - tau))
        deviation = robust_deviation(self.t[free], self.weights[free], self.closeness)
        # A quarter of the rows, wild on one side, would carry a quartile away with them.
        apart = np.abs(self.t) > self.closeness
        if apart.any():
            typical = weighted_median(np.abs(self.t[apart]), self.weights[apart])
            deviation = min(deviation, 3 * typical)
        return max(_NARROWING * deviation * (ndtri(tau + h) - ndtri(tau - h)) / 2, self.closeness)

    @cached_property
    def _prior(self) -> tuple[float, float]:
        """The mean ψ′, and its share in each row's: as if a row for each unknown had shown it.

        The window holds few rows, and the inverse of so noisy an H would be too large.
        """
        values, weights = self._smoothed(self._width)[self._free], self.weights[self._free]
        total = float(weights @ values)
        inside = total**2 / float(weights @ values**2) if total else 0.0
        return total / float(weights.sum()), self.rank and self.rank / (self.rank + inside)

    def _smoothed(self, width: float) -> Array:
        values = np.zeros(len(self.t))
        for part in self.curve.parts:
            if is_sharp(part):
                values += _windowed(part.slope, self.t, width)
            else:
                values += part.curvature(self.t)
        return values


def _windowed(slope: Callable[[Array], Array], t: Array, width: float) -> Array:
    total = np.zeros(len(t))
    for reach, share in _BOXES:
        total += share * (slope(t + reach * width) - slope(t - reach * width)) / (2 * reach * width)
    return total


def score_groups(sample: Sample) -> tuple[list[Group], float]:
    """The groups of rows that share a loss, and the unit of their residuals."""
    curves, t, frame = row_curves(sample), sample.t, sample.frame
    is_steep = any(curve.exponent > 2 or not curve.is_robust for _, curve in curves)
    unit = (float(np.abs(t).max()) or 1.0) if is_steep else sample.level
    log_size = max(curve.log_size(unit) for _, curve in curves)
    closeness = (1e-6 * sample.level + sample.noise) / unit
    groups = []
    for rows, curve in curves:
        weights = sample.weights[rows]
        rank = frame.rank * float(weights.sum()) / frame.count
        scaled = curve.scaled(unit, -log_size)
        groups.append(Group(rows, scaled, t[rows] / unit, weights, rank, closeness))
    return groups, unit
