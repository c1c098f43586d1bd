"""The loop of passes: aggregate the rows at a point, then prove the point or step on."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.certificate import prove
from robustcvx.aggregation.criterion import Criterion
from robustcvx.aggregation.median import Medians, Window
from robustcvx.aggregation.reduction import Aggregate, Reduction
from robustcvx.aggregation.scaling import Units
from robustcvx.aggregation.selection import Selection
from robustcvx.aggregation.sketch import MOST_CELLS, Sketch, sample_size
from robustcvx.aggregation.step import Unsolved
from robustcvx.aggregation.stepper import Stepper
from robustcvx.arrays import Array
from robustcvx.progress import report_step
from robustcvx.proof.certificate import Certificate
from robustcvx.standardise.sizes import NORMAL_MEDIAN

MOST_PASSES = 30
# Above this rounding in a residual, in units, the digits that x cannot hold show in the gap.
_COARSE_NOISE = 1e-10


class Iteration:
    """One fit. After `run`, `iterate` is the answer, `certificate` its verdict, `scale` its scale.

    The policy: a step that fails, or that does not halve the error, doubles the `budget` of rows
    that a pass keeps, and so does every failed proof after the first.
    """

    def __init__(
        self,
        sketch: Sketch,
        criterion: Criterion,
        start: Array | None = None,
        *,
        may_vanish: bool = False,
    ) -> None:
        if not sketch.preconditioner.rank:
            raise Unsolved("every entry of A is zero")
        self.sketch, self.criterion, self.units = sketch, criterion, Units(criterion, sketch)
        self.budget = float(sample_size(sketch.moments.rows, len(sketch.moments.gram)))
        self.stepper = Stepper(sketch, self.units, start, may_vanish)
        self.iterate, self.failed_proofs = self.stepper.first, 0
        self.objectives: list[float] = []
        self.iterates: list[Array] = []

    def run(self, tol: float, most: int, enough: float = 0.0) -> Iteration:
        """Make at most `most` passes, until one proves its point.

        A point that needs no proof is taken once it is within `enough` units of the optimum,
        unless some rows' residuals are much further off than a typical one's.
        """
        if self._is_perfect(tol) or len(self.objectives) == most:
            return self
        whole_passes = failed_steps = 0
        while True:
            # Once every row is kept, further passes have nothing more to find.
            last, whole_passes = self.iterate, whole_passes + self._keeps_all
            is_last = len(self.objectives) == most - 1 or whole_passes > 5
            self._scan(self._plan(last.is_final or is_last))
            is_judged = self.reduction.judged is not None
            is_thorough = is_last or self.failed_proofs > 3
            if is_judged and (self._proves(tol, is_thorough, is_last) or is_last):
                return self
            try:
                following = self.stepper.after(
                    last, self.reduction, self.aggregate, self._medians()
                )
                stalls = len(self.objectives) > 2 and following.error > last.error / 2
                stalls |= following.is_cut
            except Unsolved:
                failed_steps += 1
                if self.sketch.is_estimated or self._keeps_all or failed_steps > 4:
                    raise
                following, stalls = replace(last, is_final=False), True
            # A point that its own reduced problem cannot better is worth the search for a dual.
            stays = following.moved <= 1e-6 * self.reduction.scaling.unit
            if is_judged and stays and not is_thorough and self._proves(tol, True):
                return self
            self.failed_proofs += is_judged
            if self.sketch.is_estimated and (self.failed_proofs > 2 or len(self.objectives) > 8):
                raise Unsolved
            if (stalls and not following.is_final) or (is_judged and self.failed_proofs > 1):
                self.budget = min(2 * self.budget, max(MOST_CELLS / len(last.x), self.budget))
            self.iterate = following
            is_close = following.error < enough * self.reduction.scaling.unit
            if is_close and self.stepper.leverage is None:
                self.scale = following.scale
                return self

    @property
    def _keeps_all(self) -> bool:
        return self.sketch.moments.rows <= 2 * self.budget

    def _is_perfect(self, tol: float) -> bool:
        """Whether every residual is rounding, and dual values of zero prove that to be best."""
        x, criterion, floor = self.iterate.x, self.criterion, self.units.floor
        if criterion.penalties or criterion.is_minimax or criterion.estimates_scale:
            return False
        samples = self.units.rows, self.sketch.pilot
        if any((np.abs(rows.residuals(x)) > rows.noise(x) + floor).any() for rows in samples):
            return False
        self._scan(replace(self._plan(True), zero_duals=criterion.is_convex))
        return self._proves(tol, False)

    def _plan(self, judges: bool) -> Reduction:
        """The pass at the present iterate."""
        at, criterion, sketch = self.iterate, self.criterion, self.sketch
        selection = self._selection()
        window = None
        if at.scale is not None:
            share = min(2 * self.budget / sketch.moments.rows, 0.08 * (1 + self.failed_proofs))
            share /= 4 if at.is_final and not self.failed_proofs else 1
            # The first step is too long for any window, and the last has been taken.
            error = at.error if self.objectives and not at.is_final else 0.0
            window = Window.around(at.scale * NORMAL_MEDIAN, sketch.pilot, at.x, share, error)
        remainder = at.remainder if selection.scaling.noise > _COARSE_NOISE else None
        with_hessian = not (criterion.is_linear or criterion.is_quadratic)
        with_hessian &= self._needs_hessian(selection)
        duals, judged = (remainder, at.multiplier), at.x if judges else None
        return Reduction(
            at.x, selection, sketch.preconditioner, *duals, judged, window, with_hessian
        )

    def _selection(self) -> Selection:
        at, criterion, count = self.iterate, self.criterion, self.sketch.moments.rows
        leverage, scaling = self.stepper.leverage, self.units.at(at.x, at.scale, at.peak)
        # Away from the knots a sample tells the curvature, if there is any, and bounds the step.
        share = 0.0 if criterion.is_minimax else 1 / 8 if criterion.is_linear else 1 / 3
        budget, error = self.budget, at.error / scaling.unit
        floor = 1.0 if self._keeps_all else share * budget / count
        is_round = 2 <= criterion.exponent < math.inf and not scaling.is_sharp
        if self.objectives and is_round and not (self._keeps_all or self.failed_proofs):
            # The Hessian speaks for the other rows, so fewer need be kept where rows are few.
            thrift = min(count / (12 * budget), 1.0)
            budget, floor = thrift * budget, thrift * floor
        if at.is_final and leverage is None and not self.failed_proofs:
            # A proof needs only the rows that may balance the others.
            error = 0.0
            if at.multiplier is None and at.remainder is None:
                budget = max(budget / 4, min(budget, 20 * len(at.x)))
        seed = len(self.objectives) + 1
        selection = Selection(scaling, leverage, floor, seed, at.peak, pinned=at.pinned)
        return selection.fitted(self.sketch.pilot, at.x, budget, error)

    def _needs_hessian(self, selection: Selection) -> bool:
        """It costs about two passes, and serves neither the rough first step nor a proof."""
        is_rough = not self.objectives and self.criterion.is_convex
        if is_rough or (self.iterate.is_final and not self.failed_proofs):
            return False
        power, band = self.criterion.lowest_power, selection.knots
        if power >= 2 or band is None or self._keeps_all:
            return True
        # Where rows that may pass zero are aggregated, Newton's step overshoots by 1/(m − 1).
        share = self.budget / self.sketch.moments.rows
        is_crowded = selection.leverage is None and band.width < 0.05 * share
        return not (is_crowded or (power < 1.5 and band.rate < 1))

    def _scan(self, reduction: Reduction) -> None:
        vars(self).pop("aggregate", None)  # Its rows would otherwise be held through the pass.
        sketch, scaling, x = self.sketch, reduction.scaling, reduction.anchor
        aggregate = sketch.source.scan(reduction)
        if self.criterion.is_quadratic:
            everything = sketch.moments.weight * np.eye(sketch.preconditioner.rank)
            rest = everything - sketch.preconditioner.gram(aggregate.kept)
            curvature = scaling.losses[0].curve.curvature(np.zeros(1))[0]
            aggregate = aggregate._replace(hessian=curvature * rest)
        self.reduction, self.aggregate = reduction, aggregate
        if self.criterion.is_minimax:
            objective = self.criterion.curves[0].value(aggregate.kept.residuals(x)).max()
        else:
            objective = scaling.in_user_units(aggregate.objective)
        self.objectives.append(float(objective) + self.criterion.penalty_at(x))
        self.iterates.append(x)
        report_step("pass over the rows", sketch.source.passes, self.objectives[-1])

    def _medians(self) -> Medians | None:
        window, middle, sketch = self.reduction.window, self.aggregate.middle, self.sketch
        if window is None or middle is None:
            return None
        return Medians(window, middle, sketch.moments.weight, sketch.pilot, self.reduction.anchor)

    def _proves(self, tol: float, is_thorough: bool, is_last: bool = False) -> bool:
        """Judge the last pass's point, at the scale that its own residuals give."""
        self.certificate, self.scale = Certificate(math.inf, 0.0, tol), self.iterate.scale
        reduction, aggregate = self.reduction, self.aggregate
        if (medians := self._medians()) is not None:
            if not (median := medians.exact(self.iterate.x)):
                return False
            scaling, self.scale = reduction.scaling, median / NORMAL_MEDIAN
            # The gap hardly feels a small miss in the scale, but the objective does.
            miss = abs(self.scale - (scaling.scale or 0.0)) - scaling.noise * scaling.unit
            if miss > tol / 10 * self.scale:
                if self.failed_proofs < 3 and not is_last:
                    return False
                selection = replace(reduction.selection, scaling=scaling.at_scale(self.scale))
                reduction = replace(reduction, selection=selection, window=None, with_hessian=False)
                aggregate = self.sketch.source.scan(reduction)
                penalty = self.criterion.penalty_at(self.iterate.x)
                self.objectives[-1] = scaling.in_user_units(aggregate.objective) + penalty
        self.certificate = self._prove(reduction, aggregate, tol, is_thorough)
        return self.certificate.ok

    def _prove(
        self, reduction: Reduction, aggregate: Aggregate, tol: float, is_thorough: bool
    ) -> Certificate:
        assert reduction.judged is not None
        if self.criterion.exponent <= 2:
            size = self.units.size(reduction.scaling, reduction.judged)
            aggregate = aggregate._replace(size=size)
        return prove(reduction, aggregate, tol, is_thorough)

    def judge(self, x: Array, tol: float) -> Certificate:
        """The verdict on any x, from the dual values of the answer. The scale must be fixed."""
        if not self.certificate.ok:
            raise Unsolved
        reduction = replace(self.reduction, judged=x, with_hessian=False)
        return self._prove(reduction, self.sketch.source.scan(reduction), tol, True)
