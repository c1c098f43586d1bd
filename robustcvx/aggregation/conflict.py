"""Why no x meets the limits of all rows, and what could be met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robustcvx.aggregation.criterion import Criterion, RowLoss
from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.aggregation.rows import Rows, Source, Summary
from robustcvx.aggregation.sketch import Sketch
from robustcvx.aggregation.solving import find
from robustcvx.driver.driver import Driver
from robustcvx.driver.infeasible import _rounded_up, diagnose
from robustcvx.errors import InfeasibleError, listing
from robustcvx.model.constraints import MaxShift
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.problem import Problem
from robustcvx.standardise.layout import Layout


class _Limited(Source):
    """The rows of a source that have a shift limit, bare of limits, σ and weights."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def scan(self, summarise: Callable[[Rows], Summary]) -> Summary:
        return self.source.scan(partial(_on_limited, summarise))


def _on_limited(summarise: Callable[[Rows], Summary], rows: Rows) -> Summary:
    assert rows.lower is not None and rows.upper is not None
    limited = np.isfinite(rows.lower) | np.isfinite(rows.upper)
    bare = replace(rows, sigma=None, weights=None, lower=None, upper=None)
    if not limited.any():
        return None  # type: ignore[return-value]
    return summarise(bare if limited.all() else bare.take(np.flatnonzero(limited)))


def explain(problem: Problem, source: Source, reduced: ReducedProblem) -> InfeasibleError | None:
    """The error for a reduced problem whose limits could not be met, or None if they can be."""
    reduced, x = replace(reduced, descent=None, hessian=None), reduced.anchor
    error = diagnose(Driver(Layout(reduced.problem(x, problem.names)), x), False)
    if error is None or not error.rows:
        return error
    rows, constraints = (
        reduced.rows.numbers[list(error.rows)],
        reduced.scaling.criterion.constraints,
    )
    minimax = Criterion((RowLoss.of(ABSOLUTE),), constraints, is_minimax=True)
    found = find(Sketch.of(_Limited(source)), minimax, 1e-9)
    smallest = found.objective if found.iteration.certificate.ok else None
    shifts = [item for item in problem.constraints if isinstance(item, MaxShift)]
    if smallest is not None and len(shifts) == 1 and isinstance(shifts[0].limit, float):
        # Any rows in conflict would do, but these are the ones that set the smallest limit.
        kept = found.iteration.aggregate.kept
        rows = kept.numbers[np.abs(kept.residuals(found.x)) >= (1 - 1e-9) * smallest]
    message = f"no x meets the limits: MaxShift on row{'s' * (len(rows) > 1)} {listing(rows)}"
    message += " and the other constraints conflict." if constraints else " conflict."
    if smallest is not None:
        message += f" The smallest limit that can be met is {_rounded_up(smallest)}"
    return InfeasibleError(message, rows=rows.tolist(), smallest_limit=smallest)
