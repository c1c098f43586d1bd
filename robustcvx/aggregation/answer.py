"""From a source of rows to a judged answer, and the verdict on anybody's x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustcvx.aggregation.gauge import Gauge, Goal
from robustcvx.aggregation.guide import ScaleVanishes
from robustcvx.aggregation.median import find_median
from robustcvx.aggregation.model import Model
from robustcvx.aggregation.rows import Rows, Source
from robustcvx.aggregation.search import MOST_PASSES, Search
from robustcvx.aggregation.sieve import NO_ROWS
from robustcvx.aggregation.steps import Unsolved
from robustcvx.aggregation.survey import Census
from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.linalg.matrices import magnitudes
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L1
from robustcvx.proof.certificate import Certificate
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import NORMAL_MEDIAN


@dataclass(frozen=True, eq=False)
class Found:
    """A finished search. `scale` is the estimated one, if there is one."""

    search: Search
    scale: float | None
    objective: float

    @property
    def x(self) -> Array:
        return self.search.point.x

    def history(self, keep_iterates: bool) -> History:
        search = self.search
        iterates = np.array(search.iterates) if keep_iterates else None
        return History(np.array(search.objectives), iterates)

    def dependent(self) -> Indices:
        """The columns that the problem does not determine."""
        search = self.search
        if search.frame.rank == len(self.x):
            return NO_ROWS
        model = Model(search.pilot.counted(), search.recipe.gauge, search.frame, self.x)
        return Layout(model.problem()).dependent


def find(source: Source, census: Census, goal: Goal, tol: float, most: int = MOST_PASSES) -> Found:
    """Solve, with at most `most` passes after the survey."""
    search = Search(source, census, goal, may_vanish=not goal.penalties)
    try:
        search.run(tol, most)
    except ScaleVanishes:
        limit = search.restarted(replace(goal, loss=L1(), estimates_scale=False))
        limit.run(tol, most)
        if _scale_is_zero(limit, limit.point.x):
            return Found(limit, 0.0, 0.0)
        search = search.restarted(goal)
        search.run(tol, most)
    return Found(search, search.scale, search.objectives[-1])


def _scale_is_zero(search: Search, x: Array) -> bool:
    zeros = search.source.scan(partial(_weight_at_zero, search.ruler.at(x, None), x))
    return zeros > search.census.weight / 2 * (1 + 1e-12)


def _weight_at_zero(gauge: Gauge, x: Array, rows: Rows) -> float:
    return rows.total(np.abs(rows.residuals(x, gauge.unit)) <= max(gauge.noise, 1e-8))


def judge(source: Source, census: Census, goal: Goal, x: Array, tol: float) -> Certificate:
    """The certificate of any x: solve for a dual point, and measure x against that in one pass."""
    search = Search(source, census, goal, may_vanish=False)
    A = search.pilot.A
    if search.frame.rank < len(x) and magnitudes(A, x).max() > 1e6 * np.abs(A @ x).max():
        raise Unsolved("an x that is huge along a direction that no row sees hides its residuals")
    if goal.estimates_scale:
        loss: Loss = L1()
        if goal.penalties or not _scale_is_zero(search, x):
            median = find_median(source, search.pilot, census, partial(_distances, x))
            least = 1e-12 * search.ruler.at(x, None).unit
            loss = goal.loss.at_scale(max(median / NORMAL_MEDIAN, least))
        search = search.restarted(replace(goal, loss=loss, estimates_scale=False))
    search.run(min(tol, 1e-9), MOST_PASSES)
    return search.judge(x, tol)


def _distances(x: Array, rows: Rows) -> Array:
    return np.abs(rows.residuals(x))
