"""From a sketch of the rows to a judged answer, and the verdict on anybody's x."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from robustcvx.aggregation.criterion import Criterion
from robustcvx.aggregation.iteration import MOST_PASSES, Iteration
from robustcvx.aggregation.median import find_median
from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.scaling import Scaling, Units
from robustcvx.aggregation.selection import NO_ROWS
from robustcvx.aggregation.sketch import Sketch
from robustcvx.aggregation.step import Unsolved
from robustcvx.aggregation.stepper import ScaleVanishes
from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.linalg.matrices import magnitudes
from robustcvx.proof.certificate import Certificate
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import NORMAL_MEDIAN


@dataclass(frozen=True, eq=False)
class Found:
    """A finished iteration. `scale` is the estimated one, if there is one."""

    iteration: Iteration
    scale: float | None
    objective: float

    @staticmethod
    def of(iteration: Iteration) -> Found:
        return Found(iteration, iteration.scale, iteration.objectives[-1])

    @property
    def x(self) -> Array:
        return self.iteration.iterate.x

    def history(self, keep_iterates: bool) -> History:
        iterates = np.array(self.iteration.iterates) if keep_iterates else None
        return History(np.array(self.iteration.objectives), iterates)

    def on_pilot(self, names: tuple[str, ...] | None = None) -> Layout:
        """The convex problem at x on the pilot, which has every direction that all rows have."""
        sketch, scaling = self.iteration.sketch, self.iteration.reduction.scaling
        reduced = ReducedProblem(sketch.pilot.counted(), scaling, sketch.preconditioner, self.x)
        return Layout(reduced.problem(self.x, names))

    def dependent(self) -> Indices:
        """The columns that the problem does not determine."""
        is_full = self.iteration.sketch.preconditioner.rank == len(self.x)
        return NO_ROWS if is_full else self.on_pilot().dependent


def find(
    sketch: Sketch,
    criterion: Criterion,
    tol: float,
    most: int = MOST_PASSES,
    start: Array | None = None,
    enough: float = 0.0,
) -> Found:
    """Solve, as `Iteration.run` does. A criterion that is not convex needs a `start`."""
    if criterion.estimates_scale:
        try:
            iteration = Iteration(sketch, criterion, start, may_vanish=True)
            return Found.of(iteration.run(tol, most, enough))
        except ScaleVanishes as vanishing:
            limit = criterion.at_zero_scale(_least_scale(vanishing.scaling))
            iteration = Iteration(sketch, limit, start).run(tol, most)
            x, objective = iteration.iterate.x, iteration.objectives[-1]
            if _scale_is_zero(sketch, iteration.units.at(x, None), x):
                return Found(iteration, 0.0, 0.0 if criterion.vanishes_with_scale else objective)
    return Found.of(Iteration(sketch, criterion, start).run(tol, most, enough))


def _least_scale(scaling: Scaling) -> float:
    """A scale too small to tell from 0. Under a redescending loss, exact rows must stay in."""
    floor = 0.0 if scaling.criterion.is_convex else 1e3 * scaling.noise
    return max(floor, 1e-12) * scaling.unit


def _scale_is_zero(sketch: Sketch, scaling: Scaling, x: Array) -> bool:
    zeros = sketch.source.scan(partial(_weight_at_zero, scaling, x))
    return zeros > sketch.moments.weight / 2 * (1 + 1e-12)


def _weight_at_zero(scaling: Scaling, x: Array, rows: Rows) -> float:
    return rows.total(np.abs(rows.residuals(x, scaling.unit)) <= max(scaling.noise, 1e-8))


def judge(sketch: Sketch, criterion: Criterion, x: Array, tol: float) -> Certificate:
    """The certificate of any x: solve for a dual point, and measure x against that in one pass."""
    A, rank = sketch.pilot.A, sketch.preconditioner.rank
    if not rank:
        raise Unsolved("every entry of A is zero")
    if rank < len(x) and magnitudes(A, x).max() > 1e6 * np.abs(A @ x).max():
        raise Unsolved("an x that is huge along a direction that no row sees hides its residuals")
    if criterion.estimates_scale:
        scaling = Units(criterion, sketch).at(x, None)
        if _scale_is_zero(sketch, scaling, x):
            criterion = criterion.at_zero_scale(_least_scale(scaling))
        else:
            median = find_median(sketch, partial(_sizes, x))
            criterion = criterion.at_scale(max(median / NORMAL_MEDIAN, _least_scale(scaling)))
    return Iteration(sketch, criterion).run(min(tol, 1e-9), MOST_PASSES).judge(x, tol)


def _sizes(x: Array, rows: Rows) -> Array:
    return np.abs(rows.residuals(x))
