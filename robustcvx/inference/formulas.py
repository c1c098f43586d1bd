"""Standard errors by formula.

The estimate solves Σ ψ(tᵢ) aᵢ = 0. Expanding that about the true x gives the error H⁻¹ Σ ψᵢ aᵢ with
H = Σ ψ′ᵢ aᵢ aᵢᵀ, and so the covariance H⁻¹ J H⁻¹ with J = Σ ψᵢ² aᵢ aᵢᵀ. The kinds differ in what
they put for ψ′ and ψ²: their means over the rows (classical), their means for normal errors
(a-priori), or each row's own (sandwich). See Huber and Ronchetti, Robust Statistics, 2nd edition
(Wiley, 2009), section 7.6.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.inference import sums, validity
from robustcvx.inference.clusters import cluster_meat
from robustcvx.inference.covariance import (
    DENSE_UNKNOWNS,
    ParameterCovariance,
    Singular,
    covariance_of,
)
from robustcvx.inference.curves import BOOTSTRAP
from robustcvx.inference.density import difference_densities, kernel_densities
from robustcvx.inference.heteroscedasticity import disagreement, has_unequal_spread
from robustcvx.inference.result import FormulaInference
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import Scores, score_groups
from robustcvx.inference.weighting import SAMPLING

# Rows for each unknown of a quantile fit, set by the coverage in simulations: below the first no
# local density can be estimated, and from the last the kernel's needs no second opinion.
_FEWEST_LOCAL_ROWS, _FEW_ROWS, _MANY_ROWS = 6, 20, 200
# Fewer residuals than this estimate the noise to no better than about 16%.
_FEWEST_SPARE_ROWS = 20
# The share of the rows at which the fits of "nid" may cross without a note.
_MOST_CROSSED = 0.05


class InMemory:
    """The sample as the source of all rows."""

    def __init__(self, sample: Sample) -> None:
        groups, unit = score_groups(sample)
        self.sample = sample
        self.block = sums.Block(sample.design, groups, unit, sample.weighting == SAMPLING)

    def total(self, summand: sums.Summand) -> Any:
        return summand(self.block)

    def doubts(self, kind: str) -> list[str]:
        doubts = validity.general_doubts(self.sample)
        return doubts + (validity.leverage_doubts(self.sample) if kind == "sandwich" else [])


class Formulas:
    """The formulas for one fit. With a `source` of all its rows, `sample` holds only some."""

    def __init__(self, sample: Sample, source: sums.RowSource | None = None) -> None:
        self.sample, self.design, self._own = sample, sample.design, InMemory(sample)
        self.source: sums.RowSource = source or self._own
        self.groups, self.unit = self._own.block.groups, self._own.block.unit
        self.tau = self.groups[0].curve.quantile if len(self.groups) == 1 else None
        self.is_steep = any(group.curve.exponent > 2 for group in self.groups)

    def infer(self, kind: str | None, ways: Sequence[Indices] = ()) -> FormulaInference:
        """With no kind, the one that suits the fit."""
        inference = self._default() if kind is None else self._infer(kind, ways)
        if inference.kind in ("classical", "a-priori") and self._has_unequal_spread:
            inference.notes += self._spread_doubts(inference)
        return inference

    def _default(self) -> FormulaInference:
        design = self.design
        if self.sample.weighting == SAMPLING:
            return self._infer("sandwich")
        is_square = all(group.curve.is_square for group in self.groups)
        if self.sample.problem.has_known_precision and (
            is_square or has_few_spare_rows(design.count, design.rank)
        ):
            return self._infer("a-priori")
        # Quantiles are fitted where the spread varies, which the classical formula rules out.
        has_local_rows = design.count >= _FEWEST_LOCAL_ROWS * design.rank
        if self.tau is not None and has_local_rows and design.rank <= DENSE_UNKNOWNS:
            with suppress(Singular):
                return self._quantile_default()
        return self._infer("classical")

    def _quantile_default(self) -> FormulaInference:
        """The sandwich, or on few rows "nid" if that is wider.

        A kernel that holds few rows cannot follow the density from row to row, so the sandwich is
        too narrow where the spread varies. "nid" follows it, but is too narrow where it does not.
        """
        sandwich, rows = self._infer("sandwich"), self.design.count / max(self.design.rank, 1)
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
            robust = self._infer("sandwich") if self.tau is None else self._quantile_default()
            # Against the classical errors, since a sigma that is too small has its own note.
            assumed = inference if inference.kind == "classical" else self._infer("classical")
            fault = disagreement(assumed.standard_errors, robust.standard_errors)
            remedy = robust.kind
        except Singular:
            # All rows that bear on some coefficient are far off the fit: the gravest case.
            fault, remedy = "too small", "bootstrap"
        except InputError:
            return ()
        if not fault:
            return ()
        return (
            f"The spread of the residuals varies with the predictors, and the {inference.kind} "
            f"standard errors take it as equal, so they are {fault}. Use kind={remedy!r}.",
        )

    def _infer(self, kind: str, ways: Sequence[Indices] = ()) -> FormulaInference:
        notes, freedom, factor = self.source.doubts(kind), self.design.spare, 1.0
        if kind == "a-priori":
            (covariance, factor), freedom = self._a_priori(notes), math.inf
        else:
            validity.check_spare_rows(self.sample)
            notes += [doubt for group in self.groups for doubt in validity.loss_doubts(group)]
            if kind == "classical":
                covariance, factor = self._classical()
            elif kind in ("nid", "ker"):
                covariance, factor = self._quantreg(kind, notes)
            elif ways:
                covariance, freedom = self._clustered(ways, notes)
            else:
                covariance = self._sandwich()
            if self.is_steep:
                freedom = min(freedom, max(self._effective_rows(kind), 1.0))
        x = self.sample.fit.x
        return FormulaInference(
            kind, x, freedom, notes, self.design, covariance, factor * self.unit
        )

    @cached_property
    def _hessian(self) -> Any:
        return self.source.total(sums.hessian)

    @cached_property
    def _inverse_hessian(self) -> ParameterCovariance | None:
        """For leaving each row out, as in HC3. That does not change a ψ that is a step."""
        has_kink = any(group.curve.kinks for group in self.groups)
        return None if has_kink else covariance_of(self._hessian)

    @cached_property
    def _leave_one_out_moments(self) -> sums.Moments:
        return self.source.total(partial(sums.moments, inverse=self._inverse_hessian))

    def _effective_rows(self, kind: str) -> float:
        """Degrees of freedom under a steep loss, whose sums rest on its few largest residuals.

        They are Kish's (Σ ψ′)²/Σ ψ′² for H, or for a sandwich Satterthwaite's 2 (Σ ψ²)²/Σ ψ⁴.
        """
        curvature, curvature_square, square, fourth = map(np.sum, self._leave_one_out_moments)
        if kind == "classical":
            return float(curvature**2 / curvature_square) if curvature_square else math.inf
        return float(2 * square**2 / fourth) if fourth else math.inf

    def _a_priori(self, notes: list[str]) -> tuple[ParameterCovariance, float]:
        if not self.sample.problem.has_known_precision:
            raise InputError("kind='a-priori' needs sigma or cov; use kind='classical'")
        is_robust = all(group.curve.is_robust for group in self.groups)
        squares = self.source.total(sums.chi_square)
        notes += validity.precision_doubts(squares, self.design.spare, robust=is_robust)
        means = np.array([_normal_moments(group, self.unit) for group in self.groups])
        return self._pooled(*means.T)

    def _classical(self) -> tuple[ParameterCovariance, float]:
        found, means = self.source.total(sums.moments), []
        for k, group in enumerate(self.groups):
            curvature, second, square, _ = (total[k] / group.count for total in found)
            if group.curve.quantile is None and curvature > 0:
                if self.is_steep and not group.curve.kinks:
                    # A steep loss pulls in its largest residuals by more than Huber's K allows.
                    square = self._leave_one_out_moments.square[k] / group.count
                else:
                    square *= _hubers_correction(group, second / curvature**2 - 1)
            means.append((curvature, square))
        return self._pooled(*np.array(means).T)

    def _pooled(self, curvatures: Array, squares: Array) -> tuple[ParameterCovariance, float]:
        """The covariance, and its factor, where all rows of a group share one ψ′ and one ψ²."""
        if len(curvatures) > 1:
            summands = (partial(sums.gram_matrix, factors=own) for own in (curvatures, squares))
            return covariance_of(*map(self.source.total, summands)), 1.0
        if squares[0] and not curvatures[0] > 0:
            raise InputError(f"no residual lies where the loss curves upwards; {BOOTSTRAP}")
        factor = float(squares[0] and math.sqrt(squares[0]) / curvatures[0])
        if self.source is self._own:
            return self.design.inverse_gram, factor
        gram = self.source.total(partial(sums.gram_matrix, factors=np.ones(1)))
        return covariance_of(gram), factor

    def _sandwich(self) -> ParameterCovariance:
        meat = self.source.total(partial(sums.meat, inverse=self._inverse_hessian))
        return covariance_of(self._hessian, meat)

    def _clustered(
        self, ways: Sequence[Indices], notes: list[str]
    ) -> tuple[ParameterCovariance, float]:
        block, design = self._own.block, self.design
        slopes = design.weights * block.by_row(lambda group: group.slopes)
        if self.is_steep and self._inverse_hessian is not None:
            slopes *= block.leave_one_out(self._inverse_hessian)
        meat = cluster_meat(design.G, slopes, [way[self.sample.rows] for way in ways], design)
        notes += meat.notes
        return covariance_of(self._hessian, scores=meat.scores), meat.clusters - 1

    def _quantreg(self, kind: str, notes: list[str]) -> tuple[ParameterCovariance, float]:
        group, tau = self.groups[0], self.tau
        if tau is None:
            raise InputError(f"kind={kind!r} is for L1 and Quantile fits; use kind='sandwich'")
        if self.source is not self._own:
            raise InputError(f"kind={kind!r} needs all rows in memory")
        if kind == "ker":
            densities = kernel_densities(group.t, group.weights, tau, group.closeness)
        else:
            densities = difference_densities(self.sample, tau, self.unit)
            if (crossed := group.mean(densities == 0)) > _MOST_CROSSED:
                notes.append(
                    f"The fits on either side of the quantile meet or cross at {crossed:.0%} of "
                    "the rows, which 'nid' leaves out. Compare with kind='sandwich'."
                )
        meat = self._own.block.meat_of(np.ones(len(densities)))
        return covariance_of(self.design.gram(densities), meat), math.sqrt(tau * (1 - tau))


def has_few_spare_rows(count: float, rank: int) -> bool:
    """Whether the residuals are too few to be trusted over a given sigma."""
    return count - rank < max(_FEWEST_SPARE_ROWS, 2 * rank)


def _hubers_correction(group: Scores, relative_variance: float) -> float:
    """K² m/(m − n), where K = 1 + (n/m) var(ψ′)/mean(ψ′)². A smoothed ψ′ has no variance."""
    correction = 1.0 if group.is_smoothed else 1 + group.rank / group.count * relative_variance
    return correction**2 * group.count / (group.count - group.rank)


def _normal_moments(group: Scores, unit: float) -> tuple[float, float]:
    """The mean ψ′ and ψ² for standard normal errors, about the point where the mean ψ is 0."""
    if group.curve.is_square:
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
