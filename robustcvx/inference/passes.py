"""Standard errors of a fit whose rows are never all in memory.

The solver's sample of the rows stands in for them wherever a rough figure serves: for the change
of unknowns, the units, the kernel's width and the warnings. The sums are exact, by passes.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from robustcvx.aggregation.lazy import LazyProblem, refuse
from robustcvx.aggregation.rows import Rows
from robustcvx.arrays import Array
from robustcvx.engine.precision import precision_notices
from robustcvx.errors import InputError
from robustcvx.inference import validity
from robustcvx.inference.design import WeightedRows
from robustcvx.inference.formulas import Formulas
from robustcvx.inference.result import Inference
from robustcvx.inference.sample import Refittable, Sample
from robustcvx.inference.scores import Scores, score_groups
from robustcvx.inference.sums import Block, Summand
from robustcvx.inference.weighting import SAMPLING, weight_doubts
from robustcvx.model.constraints import MaxShift
from robustcvx.model.problem import Problem


def infer(fit: Refittable, problem: LazyProblem, kind: str | None, clusters: Any) -> Inference:
    """The classical, a-priori or sandwich kind."""
    if clusters is not None or kind in ("bootstrap", "nid", "ker"):
        refuse(f"kind={kind or 'clustered'!r}")
    if any(isinstance(item, MaxShift) for item in problem.constraints):
        refuse("inference under MaxShift")
    sample = pilot_sample(fit, problem)
    if sample.equalities is None and sample.design.rank < problem.sketch.preconditioner.rank:
        refuse("inference for columns so nearly dependent")
    try:
        validity.check_formulas_hold(sample)
        return Formulas(sample, _Passes(sample, problem)).infer(kind)
    except InputError as refusal:
        raise InputError(f"{refusal} (the bootstrap needs data that is in memory)") from None


def pilot_sample(fit: Refittable, whole: LazyProblem) -> Sample:
    """The same x on a sample of the rows, weighted to stand for all."""
    pilot, moments = whole.sketch.pilot, whole.sketch.moments
    count = moments.rows if fit._weighting == SAMPLING else moments.weight
    problem = Problem(
        pilot.A,
        pilot.y,
        whole.loss,
        sigma=pilot.sigma,
        weights=pilot.mass * (count / pilot.mass.sum()),
        constraints=whole.criterion().constraints,
        penalty=whole.penalty,
    )
    own: Any = {field.name: getattr(fit, field.name) for field in fields(Refittable)}
    sample = Sample(
        Refittable(**own | {"problem": problem, "residuals": pilot.y - pilot.A @ fit.x})
    )
    sample.weighting = fit._weighting
    return sample


class _Passes:
    """Dask's partitions as the source of all rows."""

    def __init__(self, sample: Sample, problem: LazyProblem) -> None:
        self.sample, self.sketch = sample, problem.sketch
        (group,), unit = score_groups(sample)
        nothing, moments = np.zeros(0), self.sketch.moments
        pattern = replace(group, t=nothing, weights=nothing, given_kernel=group.kernel)
        mean_weight = moments.weight / moments.rows if sample.weighting == SAMPLING else None
        self._sums = _BlockSums(pattern, sample.fit.x, unit, sample.design.transform, mean_weight)

    def total(self, summand: Summand) -> Any:
        return self.sketch.source.scan(replace(self._sums, summand=summand))

    def doubts(self, kind: str) -> list[str]:
        sample, pilot, moments = self.sample, self.sketch.pilot, self.sketch.moments
        doubts = validity.status_doubts(sample.fit.status)
        doubts += map(str, precision_notices(sample.problem, sample.fit.residuals))
        if pilot.weights is not None and sample.weighting is None:
            fitted = pilot.y - sample.fit.residuals
            doubts += weight_doubts(pilot.weights, pilot.y, fitted, (moments.rows, moments.weight))
        return doubts


@dataclass(frozen=True, eq=False)
class _BlockSums:
    """What a worker needs to take one sum over its rows."""

    pattern: Scores
    x: Array
    unit: float
    transform: Array
    #: The mean of the weights, if they are sampling weights.
    mean_weight: float | None
    summand: Any = None

    def __call__(self, rows: Rows) -> Any:
        weights = rows.mass / (self.mean_weight or 1.0)
        scores = replace(self.pattern, t=rows.residuals(self.x, self.unit), weights=weights)
        design = WeightedRows(rows.standardised(rows.A), self.transform, weights)
        return self.summand(Block(design, [scores], self.unit, self.mean_weight is not None))
