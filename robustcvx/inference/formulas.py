"""Standard errors by formula: H⁻¹ J H⁻¹, with H from the curvatures and J from the slopes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.inference import validity
from robustcvx.inference.curves import BOOTSTRAP
from robustcvx.inference.density import difference_densities, kernel_densities
from robustcvx.inference.groups import cluster_meat
from robustcvx.inference.heteroscedasticity import disagreement, has_unequal_spread
from robustcvx.inference.result import FormulaInference, Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import Group, score_groups
from robustcvx.inference.spread import DENSE_UNKNOWNS, Singular, Spread, spread_of
from robustcvx.inference.weighting import SAMPLING
from robustcvx.linalg.matrices import scale_rows

_MOST_OWN_SHARE = 0.99
# Rows for each unknown of a quantile fit, set by the coverage in `benchmarks.coverage`: below the
# first no local density can be estimated, and from the last the kernel's needs no second opinion.
_FEWEST_LOCAL_ROWS, _FEW_ROWS, _MANY_ROWS = 6, 20, 200


class Formulas:
    """The formulas for one fit, whose rows are in memory."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.frame = sample, sample.frame
        self.groups, self.unit = score_groups(sample)
        self.tau = self.groups[0].tau if len(self.groups) == 1 else None
        self.is_steep = any(group.curve.exponent > 2 for group in self.groups)

    def infer(self, kind: str | None, ways: Sequence[Indices] = ()) -> Inference:
        """With no kind, the one that suits the fit."""
        inference = self._default() if kind is None else self._infer(kind, ways)
        if inference.kind in ("classical", "a-priori") and self._has_unequal_spread:
            inference.notes += self._spread_doubts(inference)
        return inference

    def _default(self) -> FormulaInference:
        frame = self.frame
        if self.sample.weighting == SAMPLING:
            return self._infer("sandwich")
        is_square = all(group.is_square for group in self.groups)
        if self.sample.problem.has_known_precision and (
            is_square or has_few_spare_rows(frame.count, frame.rank)
        ):
            return self._infer("a-priori")
        # Quantiles are fitted where the spread varies, which the classical formula rules out.
        has_local_rows = frame.count >= _FEWEST_LOCAL_ROWS * frame.rank
        if self.tau is not None and has_local_rows and frame.rank <= DENSE_UNKNOWNS:
            with suppress(Singular):
                return self._quantile_default()
        return self._infer("classical")

    def _quantile_default(self) -> FormulaInference:
        """The sandwich, or on few rows "nid" if that is wider.

        A kernel that holds few rows cannot follow the density from row to row, so the sandwich is
        too narrow where the spread varies. "nid" follows it, but is too narrow where it does not.
        """
        sandwich, rows = self._infer("sandwich"), self.frame.count / max(self.frame.rank, 1)
        if rows >= _FEW_ROWS and (rows >= _MANY_ROWS or not self._has_unequal_spread):
            return sandwich
        try:
            nid = self._infer("nid")
        except InputError:
            return sandwich
        # Rows at which the two fits cross are left out, which only widens it.
        nid.notes = sandwich.notes
        return nid if nid._mean_variance_ratio(sandwich) > 1 else sandwich

    @cached_property
    def _has_unequal_spread(self) -> bool:
        return len(self.groups) == 1 and has_unequal_spread(self.sample, ~self.groups[0].on_kink)

    def _spread_doubts(self, inference: FormulaInference) -> tuple[str, ...]:
        """The doubt about errors that take the spread as equal, if that makes much difference."""
        try:
            kind = "sandwich" if self.tau is None else self._quantile_default().kind
            robust = self._infer(kind).standard_errors
            # Against the classical errors, since a sigma that is too small has its own note.
            assumed = inference if inference.kind == "classical" else self._infer("classical")
        except InputError:
            return ()
        if not (fault := disagreement(assumed.standard_errors, robust)):
            return ()
        return (
            f"The spread of the residuals varies with the predictors, and the {inference.kind} "
            f"standard errors take it as equal, so they are {fault}. Use kind={kind!r}.",
        )

    def _infer(self, kind: str, ways: Sequence[Indices] = ()) -> FormulaInference:
        sample, frame = self.sample, self.frame
        notes, freedom = self._doubts(kind), frame.spare
        if kind == "a-priori":
            _check_known_precision(sample)
            spread, factor = self._pooled([_normal_moments(g, self.unit) for g in self.groups])
            return self._result(kind, math.inf, notes, spread, factor)
        validity.check_spare_rows(sample)
        for group in self.groups:
            notes += validity.loss_doubts(group)
        if self.is_steep:
            freedom = min(freedom, max(self._carrying_rows(pooled=kind == "classical"), 1.0))
        if kind == "classical":
            spread, factor = self._pooled([self._sample_moments(group) for group in self.groups])
        elif kind in ("nid", "ker"):
            spread, factor = self._quantreg(kind, notes)
        elif not ways:
            spread, factor = self._row_sandwich(), 1.0
        else:
            slopes = self._joined("slopes") * (self._growth if self.is_steep else 1.0)
            meat = cluster_meat(frame, frame.weights * slopes, [way[sample.rows] for way in ways])
            freedom = min(meat.clusters - 1, freedom if self.is_steep else math.inf)
            notes, curvatures = notes + meat.notes, frame.weights * self._joined("curvatures")
            spread, factor = spread_of(frame.G, curvatures, meat.scores, by_cluster=True), 1.0
        return self._result(kind, freedom, notes, spread, factor)

    def _doubts(self, kind: str) -> list[str]:
        sample, frame = self.sample, self.frame
        doubts = validity.general_doubts(sample)
        if kind == "a-priori":
            is_robust = all(group.curve.is_robust for group in self.groups)
            squares = validity.misfit(sample.t, sample.weights, robust=is_robust)
            doubts += validity.precision_doubts(squares, frame.spare, robust=is_robust)
        if kind == "sandwich":
            doubts += validity.leverage_doubts(sample)
        return doubts

    def _carrying_rows(self, *, pooled: bool) -> float:
        """Degrees of freedom under a steep loss, whose sums rest on its few largest residuals.

        They are the rows that carry H, or for a sandwich Satterthwaite's figure for J.
        """
        weights = self.frame.weights
        if pooled:
            return effective_count(self._joined("curvatures"), weights)
        return 2 * effective_count(self._joined("squares") * self._growth**2, weights)

    def _plain(self) -> Spread:
        return self.frame.plain

    def _row_sandwich(self) -> Spread:
        return self._sandwich(self._joined("curvatures"), self._joined("squares") * self._growth**2)

    def _result(
        self, kind: str, freedom: float, notes: list[str], spread: Spread, factor: float
    ) -> FormulaInference:
        x = self.sample.fit.x
        return FormulaInference(kind, x, freedom, notes, self.frame, spread, factor * self.unit)

    @cached_property
    def _growth(self) -> Array | float:
        if any(group.has_kink for group in self.groups):
            return 1.0
        G, weights, curvatures = self.frame.G, self.frame.weights, self._joined("curvatures")
        return growth(spread_of(G, weights * curvatures), G, self.sample.own_weights, curvatures)

    def _sample_moments(self, group: Group) -> tuple[float, float]:
        """The mean ψ′ and ψ², corrected for the number of unknowns."""
        curvature, square = group.mean(group.curvatures), group.mean(group.squares)
        if group.tau is not None or not curvature > 0:
            return curvature, square
        if self.is_steep and not group.has_kink:
            # A steep loss pulls in its largest residuals, by more than Huber's correction allows.
            grown = np.broadcast_to(self._growth, len(self.frame.weights))[group.rows]
            return curvature, group.mean(group.squares * grown**2)
        unevenness = group.mean((group.curvatures / curvature - 1) ** 2)
        return curvature, square * hubers_correction(group, unevenness)

    def _joined(self, name: str) -> Array:
        return self._by_row([getattr(group, name) for group in self.groups])

    def _by_row(self, values: list[Any]) -> Array:
        joined = np.zeros(len(self.frame.weights))
        for group, value in zip(self.groups, values, strict=True):
            joined[group.rows] = value
        return joined

    def _sandwich(self, curvatures: Array, squares: Array) -> Spread:
        G, weights = self.frame.G, self.frame.weights
        if self.sample.weighting == SAMPLING:
            squares = weights * squares
        return spread_of(G, weights * curvatures, scale_rows(G, np.sqrt(weights * squares)))

    def _pooled(self, moments: list[tuple[float, float]]) -> tuple[Spread, float]:
        """The covariance where all rows of a group share the mean ψ′ and the mean ψ²."""
        curvatures, squares = (list(column) for column in zip(*moments, strict=True))
        if len(moments) > 1:
            return self._sandwich(self._by_row(curvatures), self._by_row(squares)), 1.0
        if squares[0] and not curvatures[0] > 0:
            raise InputError(f"no residual lies where the loss curves upwards; {BOOTSTRAP}")
        return self._plain(), squares[0] and math.sqrt(squares[0]) / curvatures[0]

    def _quantreg(self, kind: str, notes: list[str]) -> tuple[Spread, float]:
        group, tau = self.groups[0], self.tau
        if tau is None:
            raise InputError(f"kind={kind!r} is for L1 and Quantile fits; use kind='sandwich'")
        if kind == "ker":
            densities = kernel_densities(group.t, group.weights, tau, group.closeness)
        else:
            densities = difference_densities(self.sample, tau, self.unit)
            if (crossed := group.mean(densities == 0)) > 0.05:
                notes.append(
                    f"The fits on either side of the quantile meet or cross at {crossed:.0%} of "
                    "the rows, which 'nid' leaves out. Compare with kind='sandwich'."
                )
        return self._sandwich(densities, np.ones(len(densities))), math.sqrt(tau * (1 - tau))


def growth(bread: Spread, G: Matrix, weights: Array, curvatures: Array) -> Array:
    """1/(1 − hᵢ): how much larger each ψ would be, had its row been left out of the fit."""
    own = curvatures * bread.variances(G) * weights
    return 1 / (1 - np.clip(own, 0.0, _MOST_OWN_SHARE))


def effective_count(values: Array, weights: Array) -> float:
    """Kish's (Σ v)²/Σ v²: as many equal terms would give as steady a sum."""
    shares = values / (values.max() or 1.0)
    return float(weights @ shares) ** 2 / float(weights @ shares**2) if shares.any() else math.inf


def hubers_correction(group: Group, unevenness: float) -> float:
    """K² m/(m − n), where K = 1 + (n/m) var(ψ′)/mean(ψ′)². A smoothed ψ′ has no variance."""
    correction = 1.0 if group.is_rough else 1 + group.rank / group.count * unevenness
    return correction**2 * group.count / (group.count - group.rank)


def has_few_spare_rows(count: float, rank: int) -> bool:
    """Whether the residuals are too few to be trusted over a given sigma."""
    return count - rank < max(20, 2 * rank)


def _check_known_precision(sample: Sample) -> None:
    if not sample.problem.has_known_precision:
        raise InputError("kind='a-priori' needs sigma or cov; use kind='classical'")


def _normal_moments(group: Group, unit: float) -> tuple[float, float]:
    """The mean ψ′ and ψ² for standard normal errors, about the point where the mean ψ is 0."""
    if group.is_square:
        curvature = float(group.curve.curvature(np.zeros(1))[0])
        return curvature, (curvature / unit) ** 2
    from scipy.optimize import brentq

    z = (np.arange(-60_000, 60_000) + 0.5) / 5_000
    mass = np.exp(-z * z / 2)
    mass /= mass.sum()
    slopes = group.curve.slope(z / unit)
    if abs(mass @ slopes) > 1e-9 * (mass @ np.abs(slopes)):
        centre = brentq(lambda shift: mass @ group.curve.slope((z - shift) / unit), -12, 12)
        slopes = group.curve.slope((z - centre) / unit)
    # For normal errors the mean of ψ′ is that of z ψ, which holds across kinks too.
    return unit * float(mass @ (z * slopes)), float(mass @ slopes**2)
