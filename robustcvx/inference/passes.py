"""Standard errors of a fit whose rows are never all in memory.

The solver's sample of the rows stands in for them wherever a rough figure serves: for the change
of unknowns, the units and the kernel's window. The sums themselves are exact, by passes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

from robustcvx.aggregation.lazy import refuse
from robustcvx.aggregation.rows import Rows, Source
from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.fitting.result import Fit
from robustcvx.inference import validity
from robustcvx.inference.formulas import Formulas, growth, hubers_correction
from robustcvx.inference.result import Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import Group
from robustcvx.inference.spread import DenseSpread, Spread, normal_matrix
from robustcvx.inference.weighting import SAMPLING, counted_rows
from robustcvx.model.constraints import MaxShift
from robustcvx.model.problem import Problem


def infer(fit: Any, kind: str | None, clusters: Any) -> Inference:
    """The classical, a-priori or sandwich kind, in one or two passes."""
    if clusters is not None or kind in ("bootstrap", "nid", "ker"):
        refuse(f"kind={kind or 'clustered'!r}")
    if fit._weighting == SAMPLING:
        refuse("weights='sampling'")
    if any(isinstance(item, MaxShift) for item in fit.problem.constraints):
        refuse("inference under MaxShift")
    sketch = fit.problem.sketch
    sample = Sample(_on_pilot(fit))
    if sample.equalities is None and sample.frame.rank < sketch.preconditioner.rank:
        refuse("inference for columns so nearly dependent")
    try:
        validity.check_formulas_hold(sample)
        return _ByPasses(sample, sketch.source, sketch.moments.rows, fit._weighting).infer(kind)
    except InputError as refusal:
        if "bootstrap" not in str(refusal):
            raise
        raise InputError(f"{refusal}, on data that is in memory") from None


def _on_pilot(fit: Any) -> Fit:
    """The same x on a sample of the rows, weighted to stand for all."""
    whole = fit.problem
    pilot = whole.sketch.pilot
    problem = Problem(
        pilot.A,
        pilot.y,
        whole.loss,
        sigma=pilot.sigma,
        weights=pilot.mass * (whole.sketch.moments.weight / pilot.mass.sum()),
        constraints=whole.criterion().constraints,
        penalty=whole.penalty,
    )
    own: Any = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    return Fit(**own | {"problem": problem, "residuals": pilot.y - pilot.A @ fit.x})


class _Sums(NamedTuple):
    """Over the rows g, with their weights: g gᵀ, ψ′ g gᵀ, ψ² g gᵀ, ψ′, ψ′², ψ², ψ⁴ and t²."""

    plain: Array
    bread: Array
    meat: Array
    curvature: float
    curvature_square: float
    square: float
    fourth: float
    misfit: float


@dataclass(frozen=True, eq=False)
class _Tally:
    """One block's sums. With `bread`, each ψ is as if its row had been left out."""

    model: Group
    x: Array
    unit: float
    transform: Array
    bread: Spread | None = None

    def __call__(self, rows: Rows) -> _Sums:
        G, weights, t = rows.image(self.transform), rows.mass, rows.residuals(self.x, self.unit)
        group = replace(self.model, t=t, weights=weights, model=self.model)
        curvatures, squares = group.curvatures, group.squares
        if self.bread is not None:
            squares = squares * growth(self.bread, G, weights.clip(None, 1.0), curvatures) ** 2
        plain, bread, meat = (normal_matrix(G, weights * v) for v in (1.0, curvatures, squares))
        moments = (curvatures, curvatures**2, squares, squares**2)
        first, second, square, fourth = (float(weights @ v) for v in moments)
        misfit = validity.misfit(self.unit * t, weights, robust=group.curve.is_robust)
        return _Sums(plain, bread, meat, first, second, square, fourth, misfit)


class _ByPasses(Formulas):
    def __init__(self, sample: Sample, source: Source, rows: int, weighting: Any) -> None:
        super().__init__(sample)
        self._source, self._rows, self._weighting = source, rows, weighting
        self._tally = _Tally(self.groups[0], sample.fit.x, self.unit, self.frame.transform)

    @cached_property
    def _sums(self) -> _Sums:
        return self._source.scan(self._tally)

    @cached_property
    def _left_out_sums(self) -> _Sums:
        if self.groups[0].has_kink:
            return self._sums
        return self._source.scan(replace(self._tally, bread=DenseSpread(self._sums.bread, None)))

    def _carrying_rows(self, *, pooled: bool) -> float:
        sums = self._left_out_sums
        if not (sums.curvature_square and sums.fourth):
            return math.inf
        return (
            sums.curvature**2 / sums.curvature_square
            if pooled
            else 2 * sums.square**2 / sums.fourth
        )

    def _plain(self) -> Spread:
        return DenseSpread(self._sums.plain, None)

    def _row_sandwich(self) -> Spread:
        return DenseSpread(self._sums.bread, self._left_out_sums.meat)

    def _sample_moments(self, group: Group) -> tuple[float, float]:
        sums, count = self._sums, self.frame.count
        curvature, square = sums.curvature / count, sums.square / count
        if group.tau is not None or not curvature > 0:
            return curvature, square
        if self.is_steep:
            return curvature, self._left_out_sums.square / count
        unevenness = sums.curvature_square / count / curvature**2 - 1
        return curvature, square * hubers_correction(group, unevenness)

    def _doubts(self, kind: str) -> list[str]:
        doubts = validity.status_doubts(self.sample.fit.status)
        if not 0.8 < self.frame.count / self._rows < 1.25 and self._weighting is None:
            doubts.append(counted_rows(self._rows, self.frame.count))
        if kind == "a-priori":
            is_robust = self.groups[0].curve.is_robust
            doubts += validity.precision_doubts(
                self._sums.misfit, self.frame.spare, robust=is_robust
            )
        return doubts
