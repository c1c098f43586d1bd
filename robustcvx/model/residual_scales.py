"""Robust scales of a whole vector of residuals, as criteria to minimise.

Each criterion is concave in the squares tᵢ², and doubles when they all do. Its tangent plane in
the squares, Σ weightsᵢ factorsᵢ tᵢ²/2, therefore lies above it and has no constant. So a weighted
least squares step never raises it, with or without constraints and penalties.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NoReturn, Self

import numpy as np
import scipy
from scipy.special import gammainc, ndtri

from robustcvx.arrays import Array
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L2
from robustcvx.model.redescending import Reweighted, Tukey
from robustcvx.model.term import Untranslatable

# Larger residuals are cut to this, so that their squares stay finite.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class ResidualScale(Loss):
    """A criterion on rows with these `weights`, of which `share` is the part that decides it."""

    weights: Array
    share: float
    #: The size under which residuals are rounding.
    floor: float = field(default=0.0, kw_only=True)

    @property
    def is_convex(self) -> bool:
        return False

    @property
    def target(self) -> float:
        """`share` of the total weight."""
        return self.share * float(self.weights.sum())

    def on(self, weights: Array) -> Self:
        """The same criterion on other rows."""
        return replace(self, weights=weights)

    def scale(self, t: Array) -> float:
        """The standard deviation that the criterion stands for, if errors are normal."""
        raise NotImplementedError

    def factors(self, t: Array) -> Array:
        """The derivative of the criterion by each tᵢ²/2, over the row's weight."""
        raise NotImplementedError

    def robustness(self, t: Array, scale: float) -> Array:
        """The factors as weights from 0 to 1, given the `scale` of t."""
        return self.factors(t)

    def total(self, t: Array) -> float:
        """The criterion."""
        return float(self.weights @ (self.factors(t) * _sizes(t) ** 2)) / 2

    def row_curves(self, count: int) -> NoReturn:
        raise Untranslatable("a scale of the residuals is no sum of a function of each")

    def start(self) -> Loss:
        return L2()

    def majorant(self, t: Array) -> Loss:
        factors = self.factors(t)
        return Reweighted(factors, t, factors * _sizes(t) ** 2 / 2)


@dataclass(frozen=True, eq=False)
class MScale(ResidualScale):
    """Σ weights · s²/2, where s solves Σ weightsᵢ χ(tᵢ/s) = `target`.

    χ is the bisquare function with the constant `threshold`, and rises from 0 to 1. A scale under
    `floor` is raised to it.
    """

    threshold: float

    @property
    def bisquare_threshold(self) -> float:
        return self.threshold

    def scale(self, t: Array) -> float:
        sizes, target = _sizes(t) / self.threshold, self.target

        def excess(log_scale: float) -> float:
            inside = 1 - np.minimum(sizes * math.exp(-log_scale), 1.0) ** 2
            return float(self.weights @ (1 - inside * inside * inside)) - target

        low = math.log(max(self.floor, 1 / _LARGEST))
        if excess(low) <= 1e-12 * target:
            return self.floor
        # χ(u) ≤ 3 (u/c)², which bounds the root from above. It mostly lies near the median size.
        high = math.log(2 * float(sizes.max()) / math.sqrt(self.share))
        guess = math.log(max(float(np.median(sizes[:: len(sizes) // 500 + 1])), 1 / _LARGEST))
        for trial in (guess, guess + 2):
            if low < trial < high:
                low, high = (trial, high) if excess(trial) > 1e-12 * target else (low, trial)
        root = scipy.optimize.brentq(
            lambda v: excess(v) - 1e-12 * target, low, high, xtol=1e-14, maxiter=500
        )
        return math.exp(root)

    def robustness(self, t: Array, scale: float) -> Array:
        return Tukey(self.threshold).weight(_sizes(t) / max(scale, 1 / _LARGEST))

    def factors(self, t: Array) -> Array:
        # Differentiating the equation for s gives ∂s²/∂tᵢ² = s² wᵢ Wᵢ / Σ w W t², with W the
        # bisquare weight of t/s.
        scale = self.scale(t)
        robustness = self.robustness(t, scale)
        u = np.minimum(_sizes(t) / max(scale, 1 / _LARGEST), self.threshold)
        spread = float(self.weights @ (robustness * u**2))
        if scale <= self.floor or not spread:
            return robustness
        return robustness * (float(self.weights.sum()) / spread)


@dataclass(frozen=True, eq=False)
class TrimmedSquares(ResidualScale):
    """Σ weightsᵢ tᵢ²/2 over the smallest residuals, up to a total weight of `target`."""

    def factors(self, t: Array) -> Array:
        order = np.argsort(np.abs(t), kind="stable")
        weights, factors = self.weights[order], np.zeros(len(t))
        room = self.target - (np.cumsum(weights) - weights)
        kept = np.divide(room, weights, out=np.zeros(len(t)), where=weights > 0)
        # The target has been rounded, which must not let a sliver of the next row in.
        factors[order] = np.where(room > 1e-12 * self.target, np.minimum(kept, 1.0), 0.0)
        return factors

    def scale(self, t: Array) -> float:
        # For normal u, E[u²; |u| ≤ q] is the χ² distribution function with 3 degrees at q².
        edge = ndtri((1 + self.share) / 2)
        return math.sqrt(2 * self.total(t) / self.weights.sum() / gammainc(1.5, edge**2 / 2))


def _sizes(t: Array) -> Array:
    return np.minimum(np.abs(t), _LARGEST)
