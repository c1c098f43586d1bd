"""Where to make the next pass: from the pilot sample at first, and then from each pass's model."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from robustcvx.aggregation.fold import Fold, Pass
from robustcvx.aggregation.gauge import Ruler
from robustcvx.aggregation.kinked import solve_kinked, tilt_for
from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.median import Medians
from robustcvx.aggregation.model import Model
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.sieve import NO_ROWS, slacks
from robustcvx.aggregation.steps import Step, solve_generally, solve_smooth
from robustcvx.aggregation.survey import Frame
from robustcvx.arrays import Array, Indices
from robustcvx.model.losses import L1, L2
from robustcvx.model.problem import Problem
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median
from robustcvx.standardise.start import rough_fit


class ScaleVanishes(Exception):
    """More than half of the residuals seem to be zero, and Huber's fit is then L1's."""


@dataclass(frozen=True, eq=False)
class Point:
    """Where the next pass is made, and what is known of it.

    A typical residual has `moved` this far in the last step, and is off by about `error`, both in
    the user's units. `peak` is the largest residual known, and `pinned` are the rows that hold x
    in place. `is_final` says that the pass is expected to prove x.
    """

    x: Array
    solver: str
    scale: float | None
    peak: float
    error: float
    pinned: Indices = field(default_factory=lambda: NO_ROWS)
    tilt: Array | None = None
    moved: float = math.inf
    is_final: bool = False


class Guide:
    """Turns models into points. `start` is the fit of the pilot."""

    def __init__(self, ruler: Ruler, frame: Frame, pilot: Rows, is_even: bool, may_vanish: bool):
        self.ruler, self.frame, self.pilot, self.may_vanish = ruler, frame, pilot, may_vanish
        self.goal, self.steps = ruler.goal, 0
        goal = ruler.goal
        assert pilot.counts is not None
        rows = pilot.counted(pilot.counts)
        is_robust = goal.exponent < 1.5 or (goal.loss.curve().is_robust and not goal.is_minimax)
        rough = L1() if is_robust else L2()
        step = max(len(rows) // (5 * frame.rank + 500), 1) if is_even else 1
        few = rows.spaced(step)
        x = rough_fit(Layout(Problem(few.A, few.y, rough, sigma=few.sigma, weights=few.weights)))
        gauge = self.ruler.at(x, self.ruler.first_scale(x) if goal.estimates_scale else None)
        t = pilot.residuals(x, gauge.unit) if is_robust else None
        self.leverage = Leverage.of(pilot, frame, t, is_even)
        # Only an exact solve lands on a tie, and repeated values of y are what makes ties.
        self.is_discrete = goal.has_kink and _repeats(pilot.y) > 0.2
        if goal.is_quadratic:
            rows = replace(rows, lower=None, upper=None)
        self.start = self._first_point(Model(rows, gauge, frame, x))

    def _lengths(self, rows: Rows) -> Array | float:
        return 1.0 if self.leverage is None else np.sqrt(self.leverage.squares(rows))

    def _first_point(self, model: Model) -> Point:
        step, scale, _ = self._solve(model, None, -1.0)
        pilot, tail, size = self.pilot, self.goal.tail, self.frame.rank
        # A quantile fit to a sample is off by about this share of the rows, and so is any other.
        share = 2 * math.sqrt(tail * (1 - tail) * size / len(pilot))
        sizes = np.abs(pilot.residuals(step.x)) / self._lengths(pilot)
        rank = min(int(share * len(sizes)) + size, len(sizes) - 1)
        point = self._point(model, step, scale, float(np.partition(sizes, rank)[rank]))
        if self.leverage is None or pilot.counts is None:
            return point
        # A row so long that the pilot could not do without it can overturn any model.
        return replace(point, pinned=np.union1d(point.pinned, pilot.numbers[pilot.counts == 1]))

    def _peak(self, model: Model, x: Array) -> float:
        return float(np.abs(model.rows.residuals(x)).max()) if self.goal.exponent > 2 else 0.0

    def _point(self, model: Model, step: Step, scale: float | None, error: float) -> Point:
        gauge, rows, peak = model.gauge, model.rows, self._peak(model, step.x)
        t, tilt = rows.residuals(step.x, gauge.unit), step.remainder
        slack = slacks(gauge, rows, t, peak)
        holds = np.zeros(len(t), bool) if slack is None else slack <= max(gauge.tie, 1e-7)
        if step.z is not None:
            tied = np.abs(t) <= gauge.tie
            if np.count_nonzero(tied) > 2 * len(step.x) + 2:
                # A row that has just reached the kink is no tie to be thinned out with the rest.
                tilt = tilt_for(model, step)
                holds |= (
                    tied & (step.z > gauge.part.low) & (step.z < gauge.part.high) & step.is_basic
                )
        return Point(step.x, step.solver, scale, peak, error, rows.numbers[holds], tilt)

    def next_point(self, point: Point, recipe: Pass, fold: Fold, medians: Medians | None) -> Point:
        """The minimum of the model that a pass at `point` has found."""
        goal, gauge, net = self.goal, recipe.gauge, recipe.sieve.corners
        self.steps += 1
        model = Model.of(recipe, fold)
        if goal.exponent > 2:
            model = model.in_gauge(self.ruler.at(point.x, None, self._peak(model, point.x)))
        has_ties = goal.has_kink and recipe.sieve.thins_ties
        if has_ties and model.is_plain and (tilt := tilt_for(model, None)) is not None:
            return replace(point, is_final=True, tilt=tilt, moved=math.inf)
        # Within this distance of the anchor, hardly any row changes side that was not kept.
        trusted = math.inf if net is None else net.reach / 2.5 if net.rate == 1 else 0.0
        exact_within = math.inf if has_ties or self.steps > 2 else trusted
        step, scale, is_settled = self._solve(model, medians, exact_within)
        moved, error = self._progress(model, fold, step.x)
        if scale is not None and point.scale is not None:
            moved += abs(scale - point.scale)
        if goal.is_piecewise:
            is_whole = fold.stiffness is not None or goal.has_kink or goal.is_minimax
            is_final = step.is_exact and is_whole and moved <= trusted * gauge.unit
        else:
            bend = max(goal.exponent - 2, 1.0)
            is_final = bend * moved <= (1e-7 if fold.stiffness is None else 3e-5) * gauge.unit
        is_final = is_settled and (is_final or moved <= gauge.tie * gauge.unit)
        found = self._point(model, step, scale, error)
        pinned = np.union1d(point.pinned, found.pinned)
        return replace(found, pinned=pinned, moved=moved, is_final=is_final)

    def _progress(self, model: Model, fold: Fold, x: Array) -> tuple[float, float]:
        """How far a typical residual moves on the way to x, and about how far it then has to go."""
        kept, exponent = fold.kept, self.goal.exponent
        lengths = self._lengths(kept)
        moves = (kept.image(x - model.anchor) / lengths) ** 2
        sizes = np.abs(kept.residuals(model.anchor))
        shares = None
        if 2 < exponent < math.inf and sizes.any():
            shares = (sizes / sizes.max()) ** (exponent - 2)
        moved = math.sqrt(np.average(moves, weights=shares))
        if not model.gauge.is_sharp:
            return moved, moved * (0.15 if fold.stiffness is None else 0.03)
        # The step rests on the kept rows that it passed, and is off by their sampling error.
        corner = model.gauge.corner * model.gauge.unit
        passed = int(np.count_nonzero(np.abs(sizes - corner) / lengths < moved)) or 1
        return moved, moved * min(math.sqrt(2 * self.frame.rank / passed), 0.5)

    def _solve(
        self, model: Model, medians: Medians | None, exact_within: float
    ) -> tuple[Step, float | None, bool]:
        """A model's minimum, its estimated scale, and whether that scale is likely to be exact."""
        if self.goal.is_minimax:
            return solve_generally(model, model.anchor), None, True
        if self.goal.has_kink:
            within = math.inf if self.is_discrete else exact_within
            return solve_kinked(model, self.leverage, within), None, True
        is_rough = model.stiffness is None and self.steps < 2
        tol = 1e-4 if is_rough else 1e-11
        if model.gauge.scale is None:
            return solve_smooth(model, model.anchor, tol), None, True
        return self._solve_with_scale(model, medians, tol)

    def _solve_with_scale(
        self, model: Model, medians: Medians | None, tol: float
    ) -> tuple[Step, float, bool]:
        gauge, found = model.gauge, list[tuple[Step, float, bool]]()
        noise, least = gauge.noise * gauge.unit, 1e-12 * gauge.unit

        def refit(scale: float) -> Scale | None:
            start = found[-1][0].x if found else model.anchor
            step = solve_smooth(model.at_scale(scale), start, tol)
            if medians is None:
                sizes = np.abs(model.rows.residuals(step.x))
                median, is_exact = weighted_median(sizes, model.rows.weights), False
            else:
                median, is_exact = medians.expected(step.x)
            found.append((step, scale, is_exact))
            if self.may_vanish and median <= max(1e-4 * gauge.unit, noise):
                raise ScaleVanishes
            value = max(median / NORMAL_MEDIAN, 2 * least)
            is_near = not is_exact and abs(value - scale) < max(30 * tol, 1e-5) * scale
            return None if is_near or len(found) == 30 else Scale(value, least, noise, gauge.unit)

        assert gauge.scale is not None
        settle(refit, gauge.scale, 1e-11)
        return found[-1]


def _repeats(values: Array) -> float:
    """The share of the values that repeat another."""
    return 1 - len(np.unique(values)) / len(values)
