"""Standard errors by formula: H⁻¹ J H⁻¹, with H from the curvatures and J from the slopes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.fitting.inference import validity
from robustcvx.fitting.inference.curves import BOOTSTRAP
from robustcvx.fitting.inference.density import difference_densities, kernel_densities
from robustcvx.fitting.inference.frame import Frame
from robustcvx.fitting.inference.groups import correlated_blocks, few_clusters, renumbered
from robustcvx.fitting.inference.result import FormulaInference, Inference
from robustcvx.fitting.inference.sample import Sample
from robustcvx.fitting.inference.scores import Group, score_groups
from robustcvx.fitting.inference.spread import DENSE_UNKNOWNS, Singular, Spread, spread_of
from robustcvx.linalg.matrices import product, scale_rows
from robustcvx.model.losses import Huber

_MOST_OWN_SHARE = 0.99


def by_formula(sample: Sample, kind: str | None, clusters: Indices | None) -> Inference:
    """Inference of any kind but the bootstrap. With no kind, the one that suits the fit."""
    validity.check_formulas_hold(sample)
    if sample.is_correlated and isinstance(sample.loss, Huber):
        return _correlated_huber(sample, kind, clusters)
    formulas = _Formulas(sample)
    if kind is not None:
        return formulas.infer(kind, clusters)
    kind = formulas.default_kind()
    try:
        return formulas.infer(kind, None)
    except Singular:
        if kind == "classical":
            raise
        return formulas.infer("classical", None)


class _Formulas:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.frame = sample, sample.frame
        self.groups, self.unit = score_groups(sample)
        self.tau = self.groups[0].tau if len(self.groups) == 1 else None
        self.is_steep = any(group.curve.exponent > 2 for group in self.groups)

    def default_kind(self) -> str:
        frame = self.frame
        is_square = all(group.is_square for group in self.groups)
        if self.sample.problem.has_known_precision and (
            is_square or _has_few_spare_rows(frame.count, frame.rank)
        ):
            return "a-priori"
        # Quantiles are fitted where the spread varies, which the classical formula rules out.
        has_local_rows = frame.count >= 20 * frame.rank and frame.rank <= DENSE_UNKNOWNS
        return "sandwich" if self.tau is not None and has_local_rows else "classical"

    def infer(self, kind: str, clusters: Indices | None) -> Inference:
        sample, frame = self.sample, self.frame
        notes, freedom = validity.general_doubts(sample), frame.spare
        if kind == "a-priori":
            _check_known_precision(sample)
            is_robust = all(group.curve.is_robust for group in self.groups)
            notes += validity.precision_doubts(sample.t, sample.weights, freedom, robust=is_robust)
            spread, factor = self._pooled([_normal_moments(g, self.unit) for g in self.groups])
            return self._result(kind, math.inf, notes, spread, factor)
        validity.check_spare_rows(sample)
        for group in self.groups:
            notes += validity.loss_doubts(group)
        if kind == "classical":
            spread, factor = self._pooled([self._sample_moments(group) for group in self.groups])
        elif kind in ("nid", "ker"):
            spread, factor = self._quantreg(kind, notes)
        elif clusters is None:
            notes += validity.leverage_doubts(frame, sample.rows)
            squares = self._joined("squares") * self._growth**2
            spread, factor = self._sandwich(self._joined("curvatures"), squares), 1.0
        else:
            slopes = self._joined("slopes") * (self._growth if self.is_steep else 1.0)
            scores = scale_rows(frame.G, frame.weights * slopes)
            scores, factor = _cluster_sums(scores, clusters[sample.rows], frame)
            freedom = scores.shape[0] - 1
            notes += few_clusters(scores.shape[0])
            spread = spread_of(frame.G, frame.weights * self._joined("curvatures"), scores)
        return self._result(kind, freedom, notes, spread, factor)

    def _result(
        self, kind: str, freedom: float, notes: list[str], spread: Spread, factor: float
    ) -> Inference:
        x = self.sample.fit.x
        return FormulaInference(kind, x, freedom, notes, self.frame, spread, factor * self.unit)

    @cached_property
    def _growth(self) -> Array | float:
        """1/(1 − hᵢ): how much larger each ψ would be, had its row been left out of the fit."""
        if any(group.has_kink for group in self.groups):
            return 1.0
        G, weights, curvatures = self.frame.G, self.frame.weights, self._joined("curvatures")
        own = curvatures * spread_of(G, weights * curvatures).variances(G)
        return 1 / (1 - np.clip(own * np.minimum(weights, 1.0), 0.0, _MOST_OWN_SHARE))

    def _sample_moments(self, group: Group) -> tuple[float, float]:
        """The mean ψ′ and ψ², corrected for the number of unknowns."""
        curvature, square = group.mean(group.curvatures), group.mean(group.squares)
        if group.tau is not None or not curvature > 0:
            return curvature, square
        if self.is_steep and not group.has_kink:
            # A steep loss pulls in its largest residuals, by more than Huber's correction allows.
            growth = np.broadcast_to(self._growth, len(self.frame.weights))[group.rows]
            return curvature, group.mean(group.squares * growth**2)
        unevenness = 0.0 if group.is_rough else group.mean((group.curvatures / curvature - 1) ** 2)
        correction = 1 + group.rank / group.count * unevenness
        return curvature, square * correction**2 * group.count / (group.count - group.rank)

    def _joined(self, name: str) -> Array:
        return self._by_row([getattr(group, name) for group in self.groups])

    def _by_row(self, values: list[Any]) -> Array:
        joined = np.zeros(len(self.frame.weights))
        for group, value in zip(self.groups, values, strict=True):
            joined[group.rows] = value
        return joined

    def _sandwich(self, curvatures: Array, squares: Array) -> Spread:
        G, weights = self.frame.G, self.frame.weights
        return spread_of(G, weights * curvatures, scale_rows(G, np.sqrt(weights * squares)))

    def _pooled(self, moments: list[tuple[float, float]]) -> tuple[Spread, float]:
        """The covariance where all rows of a group share the mean ψ′ and the mean ψ²."""
        curvatures, squares = (list(column) for column in zip(*moments, strict=True))
        if len(moments) > 1:
            return self._sandwich(self._by_row(curvatures), self._by_row(squares)), 1.0
        if squares[0] and not curvatures[0] > 0:
            raise InputError(f"no residual lies where the loss curves upwards; {BOOTSTRAP}")
        return self.frame.plain, squares[0] and math.sqrt(squares[0]) / curvatures[0]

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


def _has_few_spare_rows(count: float, rank: int) -> bool:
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


def _cluster_sums(scores: Matrix, codes: Indices, frame: Frame) -> tuple[Matrix, float]:
    """Each cluster's total score, and the usual correction for their number."""
    codes, count = renumbered(codes)
    members = sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return members @ scores, math.sqrt(count / (count - 1) * (frame.count - 1) / frame.spare)


def _correlated_huber(sample: Sample, kind: str | None, clusters: Indices | None) -> Inference:
    """Fuchs' estimate moves as least squares on the rows whose outlier variable is zero."""
    fit, problem, frame = sample.fit, sample.problem.with_loss(sample.loss), sample.frame
    fit = fit if sample.loss is sample.problem.loss else replace(fit, problem=problem)
    if kind in ("nid", "ker"):
        raise InputError(f"kind={kind!r} is for L1 and Quantile fits; use kind='sandwich'")
    kind = kind or ("a-priori" if _has_few_spare_rows(frame.count, frame.rank) else "classical")
    weights, cleaned = problem.row_weights.copy(), fit.residuals.copy()
    weights[fit.outliers] = 0
    cleaned[fit.outliers] -= fit.outlier_sizes
    inner = Sample(replace(fit, problem=replace(problem, weights=weights, constraints=())))
    G, e = product(inner.standardise(problem.A), frame.transform), sample.standardise(cleaned)
    notes, freedom = validity.general_doubts(sample), float(inner.weights.sum()) - frame.rank
    scores, factor = None, 1.0
    if kind == "a-priori":
        notes += validity.precision_doubts(e, sample.weights, frame.spare, robust=True)
        freedom = math.inf
    elif kind == "classical":
        if freedom < 1:
            raise InputError("the unflagged rows leave no degree of freedom; use kind='a-priori'")
        factor = math.sqrt(sample.weights @ e**2 / freedom)
    else:
        validity.check_spare_rows(sample)
        codes = (correlated_blocks(problem) if clusters is None else clusters)[sample.rows]
        if clusters is None and not np.ptp(codes):
            raise InputError("cov links all rows, so no sandwich exists; use kind='classical'")
        scores, factor = _cluster_sums(scale_rows(frame.G, frame.weights * e), codes, frame)
        freedom = scores.shape[0] - 1
        notes += few_clusters(scores.shape[0])
    try:
        spread = spread_of(G, inner.weights, scores)
    except Singular:
        raise InputError(
            f"some coefficients rest on flagged rows alone, so no formula holds; {BOOTSTRAP}"
        ) from None
    return FormulaInference(kind, fit.x, freedom, notes, frame, spread, factor)
