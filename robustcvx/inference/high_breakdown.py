"""Standard errors of MM- and S-estimates, which allow for the estimate of their scale.

With u = t/s at the fit and u₀ at the S-estimate, x and s solve Σ ψ(uᵢ) aᵢ = 0 and Σ χ(u₀ᵢ) = m b.
Linearising both gives each row's effect on x as s H⁻¹ (ψᵢ aᵢ − (χᵢ − b) c), where

    H = Σ ψ′ᵢ aᵢ aᵢᵀ  and  c = Σ ψ′ᵢ uᵢ aᵢ / Σ χ′ᵢ u₀ᵢ.

The S-estimate itself drops out, since the scale is stationary in it. The sandwich of these effects
holds for skewed and unequal errors. It is that of Croux, Dhaene and Hoorelbeke (2003), "Robust
standard errors for robust estimators", K.U. Leuven discussion paper 03.16, and of R's ``lmrob``.
"""

from __future__ import annotations

import copy
from typing import Any, cast

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.inference import validity
from robustcvx.inference.bootstrap import refits, resampled_weights
from robustcvx.inference.clusters import cluster_meat, few_clusters, renumbered
from robustcvx.inference.covariance import DenseCovariance
from robustcvx.inference.design import PreconditionedDesign, normal_matrix
from robustcvx.inference.result import BootstrapInference, FormulaInference, Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.weighting import SAMPLING
from robustcvx.linalg.matrices import as_dense, gram
from robustcvx.model.breakdown import MM, HighBreakdown, S
from robustcvx.model.redescending import Redescending, Tukey

# A rejected row keeps this weight in the choice of unknowns, which needs positive ones.
_TRACE = 1e-200
_SANDWICH_KINDS = (None, "sandwich", "clustered")


def high_breakdown_inference(
    sample: Sample, kind: str | None, ways: list[Indices], draws: int, seed: Any
) -> Inference | None:
    """The inference of this kind, or None where that of any other fit serves."""
    loss = cast(HighBreakdown, sample.problem.loss)
    if not sample.fit.scale:
        raise InputError(
            "most rows lie exactly on the fit, so the scale is 0 and there is no noise to judge "
            "the coefficients by"
        )
    if not loss.has_smooth_scale:
        if kind == "bootstrap":
            return None
        raise InputError(
            "a trimmed fit has no reliable formula; fit MM, which has one, or use kind='bootstrap'"
        )
    if kind == "a-priori" and loss.has_free_scale:
        raise InputError("this fit estimates its scale, so kind='a-priori' does not apply")
    if kind != "bootstrap" and kind not in _SANDWICH_KINDS:
        return None
    try:
        validity.check_formulas_hold(sample)
    except InputError:
        if kind == "bootstrap":
            return None
        raise
    validity.check_spare_rows(sample)
    equations, ways = _Equations(sample), [way[sample.rows] for way in ways]
    if kind == "bootstrap":
        return equations.bootstrap(ways[0] if ways else None, draws, seed)
    return equations.sandwich(ways)


class _Equations:
    """The parts of the linearised equations, in unknowns that suit the rows in use."""

    def __init__(self, sample: Sample) -> None:
        fit, problem = sample.fit, sample.problem
        loss = cast(S | MM, problem.loss)
        self.sample, self.weights, self.level = sample, sample.weights, loss.breakdown
        final = cast(Redescending, loss.at_scale(fit.scale))
        self.robustness, self.t = final.weight(sample.t), sample.t
        self.design = PreconditionedDesign(
            sample.standardise(problem.A),
            self.weights * np.maximum(self.robustness, _TRACE),
            sample.equalities,
        )
        self.G = as_dense(self.design.G)
        curvatures = self.weights * np.where(self.robustness, final.curve().curvature(self.t), 0)
        self.H = normal_matrix(self.G, curvatures)
        start = sample.standardise(problem.y - problem.A @ fit.initial_x)
        chi = cast(Tukey, S(loss.breakdown).at_scale(fit.scale))
        ceiling = float(chi.value(np.inf))
        self.chi = chi.value(start) / ceiling
        rate = self.weights @ (chi.influence(start) * start) / ceiling
        self.c = (curvatures * self.t) @ self.G * (problem.estimates_scale / rate)
        self.notes = validity.general_doubts(sample)

    def sandwich(self, ways: list[Indices]) -> Inference:
        sample, weights, unit = self.sample, self.weights, self.sample.fit.scale
        mean, c = float(weights @ self.chi / weights.sum()), self.c / unit
        effects = self.G * (self.robustness * self.t / unit)[:, None] - np.outer(self.chi - mean, c)
        kind, freedom, notes = "sandwich", sample.design.spare, self.notes
        if ways:
            scores, count, doubts = cluster_meat(effects, weights, ways, sample.design)
            kind, freedom, notes, meat = "clustered", count - 1, notes + doubts, gram(scores)
        else:
            meat = gram(effects, weights * (weights if sample.weighting == SAMPLING else 1.0))
            # lmrob takes the variance of χ about b, though its mean is b (m − n)/m.
            reduced = meat - weights.sum() * (self.level**2 - mean**2) * np.outer(c, c)
            meat = reduced if np.linalg.eigvalsh(reduced).min(initial=1.0) > 0 else meat
            notes = notes + self._followed_rows()
        covariance = DenseCovariance(self.H, meat)
        return FormulaInference(kind, sample.fit.x, freedom, notes, self.design, covariance, unit)

    def _followed_rows(self) -> list[str]:
        """The sandwich's doubt about rows of leverage near 1, among those that are not rejected."""
        kept = copy.copy(self.sample)
        kept.own_leverage = self.design.leverage * kept.own_weights / self.weights
        return validity.leverage_doubts(kept)

    def bootstrap(self, clusters: Indices | None, draws: int, seed: Any) -> Inference:
        """The fast and robust bootstrap: one reweighting step for each resample, then a correction.

        The robustness weights stay those of the fit, so an outlier has no say however often it is
        drawn. The step alone would vary too little; H⁻¹ Σ Wᵢ aᵢ aᵢᵀ makes it as long as a full
        refit's. Salibián-Barrera and Zamar (2002), "Bootstrapping robust estimates of regression",
        Annals of Statistics 30, 556-582.
        """
        G, x, weights = self.G, self.sample.fit.x, self.weights
        solve, whole = DenseCovariance(self.H, None).solve, gram(G, weights * self.robustness)
        ranks, notes = [], list(self.notes)
        codes, units, freedom = None, self.sample.design.count, self.sample.design.spare
        if clusters is not None:
            codes, units = renumbered(clusters)
            freedom, notes = units - 1, notes + few_clusters(units)

        def refit(generator: np.random.Generator) -> Array:
            drawn = resampled_weights(generator, weights, codes)
            kept = drawn * self.robustness
            step, _, rank, _ = np.linalg.lstsq(gram(G, kept), (kept * self.t) @ G, rcond=1e-10)
            ranks.append(rank)
            excess = (drawn * (weights.sum() / drawn.sum()) - weights) @ self.chi
            return np.asarray(x + self.design.transform @ solve(whole @ step - excess * self.c))

        found, _ = refits(refit, draws, seed)
        if (incomplete := sum(rank < self.design.rank for rank in ranks)) > 0.05 * draws:
            notes.append(
                f"{incomplete} of the {draws} resamples left out every row that determines some "
                "coefficient, so its standard error is too small."
            )
        return BootstrapInference(x, found, units, freedom, notes, self.design.undetermined)
