"""The loop of passes: fold the rows at a point, solve the model, and prove or go on."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.fitting.certificate import Certificate
from robustcvx.fitting.layout import Layout
from robustcvx.fitting.progress import report_step
from robustcvx.fitting.scale import Scale, settle
from robustcvx.fitting.sizes import NORMAL_MEDIAN, weighted_median
from robustcvx.fitting.start import rough_fit
from robustcvx.fitting.tall.fold import Fold, Pass
from robustcvx.fitting.tall.gauge import Gauge, Goal, Ruler
from robustcvx.fitting.tall.median import Medians, Window
from robustcvx.fitting.tall.model import Model
from robustcvx.fitting.tall.proof import prove
from robustcvx.fitting.tall.rows import Source
from robustcvx.fitting.tall.sieve import NO_ROWS, Leverage, Sieve
from robustcvx.fitting.tall.steps import (
    Step,
    Unsolved,
    pressing_rows,
    solve_generally,
    solve_kinked,
    solve_smooth,
    tilt_for,
)
from robustcvx.fitting.tall.survey import Census, draw_pilot, find_frame
from robustcvx.model.losses import L1, L2
from robustcvx.model.problem import Problem

MOST_PASSES = 30
# No more cells than this are ever gathered on purpose.
_MOST_CELLS = 1 << 24


class ScaleVanishes(Exception):
    """More than half of the residuals seem to be zero, and Huber's fit is then L1's."""


def sample_size(count: int, size: int) -> int:
    """How many of `count` rows a pass keeps."""
    return int(max(min(2 * math.sqrt(count * size), _MOST_CELLS / size / 2), 30 * size, 1000))


@dataclass(frozen=True, eq=False)
class Point:
    """Where the next pass is made, and what is known of it.

    `error` is about how far a typical residual is from its optimal value, in the user's units.
    `is_final` says that the pass is expected to prove x, and `peak` is the largest residual known.
    """

    x: Array
    solver: str
    scale: float | None
    peak: float
    error: float
    pinned: Indices
    is_final: bool = False
    tilt: Array | None = None


class Search:
    """The state of one fit. After `run`, `point` is the answer and `certificate` its verdict."""

    def __init__(self, source: Source, census: Census, goal: Goal, *, may_vanish: bool = True):
        self.source, self.census, self.goal, self.may_vanish = source, census, goal, may_vanish
        self.frame = find_frame(source, census)
        if not self.frame.rank:
            raise Unsolved("every entry of A is zero")
        self.budget = float(sample_size(census.rows, len(census.gram)))
        # Only the rows on the thinner side of a quantile fit hold it in place.
        count = int(self.budget * min((2 * goal.tail) ** -0.4, 10.0))
        self.pilot, self.is_even = draw_pilot(source, census, self.frame, count)
        self.ruler = Ruler(goal, self.pilot)
        self.leverage: Leverage | None = None

    def restarted(self, goal: Goal) -> Search:
        """A search for another goal, whose scale cannot vanish, on the same survey."""
        twin = copy.copy(self)
        twin.goal, twin.may_vanish, twin.ruler = goal, False, Ruler(goal, self.pilot)
        return twin

    def run(self, tol: float, most: int) -> None:
        """Make at most `most` passes, until one proves its point."""
        self.objectives: list[float] = []
        self.iterates: list[Array] = []
        self.setbacks = 0
        self.point = self._first_point()
        for step in range(most):
            is_last = step == most - 1
            point = self.point
            self.recipe = recipe = self._plan(step, point.is_final or is_last)
            self.fold = fold = self._scan(recipe)
            self._record(recipe.gauge, fold)
            if recipe.judged is not None:
                self.certificate, self.scale = self.judge(recipe, fold, tol)
                if self.certificate.ok or is_last:
                    return
                self.setbacks += point.is_final and self._is_piecewise
            try:
                self.point = self._next_point(recipe, fold)
                stalls = step > 1 and self.point.error > point.error / 2
            except Unsolved:
                self.point, stalls = replace(point, is_final=False), True
            if (stalls and not self.point.is_final) or (self.setbacks > 1 and point.is_final):
                self.budget = min(2 * self.budget, max(_MOST_CELLS / len(point.x), self.budget))

    @property
    def _is_piecewise(self) -> bool:
        return self.goal.exponent == 2 or self.goal.is_minimax

    def _first_point(self) -> Point:
        pilot, goal, frame = self.pilot, self.goal, self.frame
        rows = pilot.counted(pilot.counts)  # type: ignore[arg-type]
        rough = L1() if goal.loss.curve().is_robust and not goal.is_minimax else L2()
        x = rough_fit(
            Layout(Problem(rows.A, rows.y, rough, sigma=rows.sigma, weights=rows.weights))
        )
        scale = self.ruler.first_scale(x) if goal.estimates_scale else None
        gauge = self.ruler.at(x, scale)
        t = pilot.residuals(x, gauge.unit) if goal.has_kink else None
        self.leverage = Leverage.of(pilot, frame, t, self.is_even)
        model = Model(rows, gauge, frame, x)
        step, scale, _ = self._solve(model, None, -1.0)
        peak = self._peak(model, step.x)
        # Quantiles of n fitted values err by about this much of the rows, and the rest go by them.
        share = 2 * math.sqrt(goal.tail * (1 - goal.tail) * frame.rank / len(pilot))
        sizes = np.abs(pilot.residuals(step.x))
        if self.leverage is not None:
            sizes /= np.sqrt(self.leverage.squares(pilot))
        rank = min(int(share * len(sizes)) + frame.rank, len(sizes) - 1)
        error = float(np.partition(sizes, rank)[rank])
        return Point(step.x, step.solver, scale, peak, error, pressing_rows(model, step.x, peak))

    def _peak(self, model: Model, x: Array) -> float:
        return float(np.abs(model.rows.residuals(x)).max()) if self.goal.exponent > 2 else 0.0

    def _plan(self, step: int, judges: bool) -> Pass:
        point, goal, count = self.point, self.goal, self.census.rows
        gauge = self.ruler.at(point.x, point.scale, point.peak)
        floor = 0.0 if goal.is_minimax else self.budget / (8 if goal.has_kink else 3) / count
        floor = 1.0 if count <= 2 * self.budget else floor
        sieve = Sieve(gauge, self.leverage, floor, step + 1, point.peak, pinned=point.pinned)
        budget, error = self.budget, 0.0 if point.is_final else point.error / gauge.unit
        if point.is_final and point.tilt is None and not self.setbacks:
            budget = max(budget / 4, min(budget, 20 * len(point.x)))
        sieve = sieve.fitted(self.pilot, point.x, budget, error)
        window = None
        if point.scale is not None:
            share = 2 * self.budget / count
            window = Window.around(point.scale * NORMAL_MEDIAN, self.pilot, point.x, share)
        is_curved = not (goal.has_kink or goal.is_minimax or goal.is_quadratic)
        stiffens = is_curved and step > 0 and (self.setbacks > 0 or not point.is_final)
        tilt = point.tilt
        if tilt is not None and not goal.has_kink and gauge.noise < 1e-10:
            tilt = None
        return Pass(point.x, sieve, self.frame, tilt, point.x if judges else None, window, stiffens)

    def _scan(self, recipe: Pass) -> Fold:
        fold = self.source.scan(recipe)
        if self.goal.is_quadratic:
            whole = self.census.weight * np.eye(self.frame.rank)
            softness = recipe.gauge.part.softness  # type: ignore[union-attr]
            fold = fold._replace(stiffness=(whole - self.frame.gram(fold.kept)) / softness)
        return fold

    def _record(self, gauge: Gauge, fold: Fold) -> None:
        x = self.point.x
        if self.goal.is_minimax:
            objective = float(np.abs(fold.kept.residuals(x)).max())
        else:
            objective = gauge.in_user_units(max(fold.objective, 0.0))
        self.objectives.append(objective + self.goal.penalty_at(x))
        self.iterates.append(x)
        report_step("pass over the rows", self.source.passes, self.objectives[-1])

    def _medians(self, recipe: Pass, fold: Fold) -> Medians | None:
        if recipe.window is None or fold.middle is None:
            return None
        anchor = recipe.anchor if recipe.judged is None else recipe.judged
        return Medians(recipe.window, fold.middle, self.census.weight, self.pilot, anchor)

    def judge(self, recipe: Pass, fold: Fold, tol: float) -> tuple[Certificate, float | None]:
        """The verdict on a pass's point, and the scale that its residuals give."""
        medians, scale = self._medians(recipe, fold), None
        if medians is not None:
            median = medians.exact(medians.anchor)
            if not median:
                return Certificate(math.inf, 0.0, tol), recipe.gauge.scale
            scale = median / NORMAL_MEDIAN
        if self.goal.exponent <= 2 and recipe.judged is not None:
            size = self.ruler.size(recipe.gauge, recipe.judged, self.census.weight)
            fold = fold._replace(size=size)
        return prove(recipe, fold, self.census.weight, scale, tol), scale

    def judge_other(self, x: Array, tol: float) -> Certificate:
        """The verdict on any x, from the dual values of the answer."""
        if not self.certificate.ok:
            raise Unsolved
        recipe = replace(self.recipe, judged=x, with_stiffness=False)
        return self.judge(recipe, self.source.scan(recipe), tol)[0]

    def _next_point(self, recipe: Pass, fold: Fold) -> Point:
        point, goal, gauge, net = self.point, self.goal, recipe.gauge, recipe.sieve.corners
        model = Model.of(recipe, fold)
        if goal.exponent > 2:
            model = model.in_gauge(self.ruler.at(point.x, None, self._peak(model, point.x)))
        has_ties = goal.has_kink and recipe.sieve.thins_ties
        if has_ties and model.is_plain and (tilt := tilt_for(model, None)) is not None:
            return replace(point, is_final=True, tilt=tilt)
        # Within this distance of the anchor, hardly any row changes side that was not kept.
        trusted = math.inf if net is None else net.reach / 2.5 if net.rate == 1 else 0.0
        exact_within = math.inf if has_ties or len(self.objectives) > 3 else trusted
        step, scale, is_settled = self._solve(model, self._medians(recipe, fold), exact_within)
        lengths = 1.0 if self.leverage is None else np.sqrt(self.leverage.squares(fold.kept))
        moves = fold.kept.image(step.x - point.x) / lengths
        moved = float(np.linalg.norm(moves)) / math.sqrt(len(moves))
        if scale is not None and point.scale is not None:
            moved += abs(scale - point.scale)
        if self._is_piecewise:
            is_whole = fold.stiffness is not None or goal.has_kink or goal.is_minimax
            is_final = step.is_exact and is_whole and moved <= trusted * gauge.unit
        else:
            bend = max(goal.exponent - 2, 1.0)
            is_final = fold.stiffness is not None and bend * moved <= 3e-5 * gauge.unit
        is_final = is_settled and (is_final or moved <= gauge.tie * gauge.unit)
        peak = self._peak(model, step.x)
        pinned = np.union1d(point.pinned, pressing_rows(model, step.x, peak))
        pinned = pinned if len(pinned) < 4 * self.budget else NO_ROWS
        tilt = tilt_for(model, step) if has_ties else step.remainder
        error = moved * (0.03 if fold.stiffness is not None else 0.15)
        if goal.has_kink and moved:
            # The step rests on the kept rows that it passed, and is off by their sampling error.
            passed = np.count_nonzero(np.abs(fold.kept.residuals(point.x)) / lengths < moved)
            error = moved * min(math.sqrt(2 * self.frame.rank / max(passed, 1)), 0.5)
        return Point(step.x, step.solver, scale, peak, error, pinned, is_final, tilt)

    def _solve(
        self, model: Model, medians: Medians | None, exact_within: float
    ) -> tuple[Step, float | None, bool]:
        """A model's minimum, its estimated scale, and whether that is likely to be exact."""
        gauge, goal = model.gauge, self.goal
        if goal.is_minimax:
            return solve_generally(model, model.anchor), None, True
        if goal.has_kink:
            return solve_kinked(model, self.leverage, exact_within), None, True
        is_rough = model.stiffness is None and len(self.objectives) < 2
        tol = 1e-4 if is_rough else 1e-11
        if gauge.scale is None:
            return solve_smooth(model, model.anchor, tol), None, True
        found: list[tuple[Step, float | None, bool]] = []

        def refit(scale: float) -> Scale | None:
            step = solve_smooth(
                model.at_scale(scale), found[-1][0].x if found else model.anchor, tol
            )
            if medians is None:
                sizes = np.abs(model.rows.residuals(step.x))
                median, is_exact = weighted_median(sizes, model.rows.weights), False
            else:
                median, is_exact = medians.expected(step.x)
            found.append((step, scale, is_exact))
            if median <= max(1e-4, gauge.noise) * gauge.unit and self.may_vanish:
                raise ScaleVanishes
            noise, least = gauge.noise * gauge.unit, 1e-12 * gauge.unit
            value = max(median / NORMAL_MEDIAN, 2 * least)
            if not is_exact and abs(value - scale) < (3e-3 if is_rough else 1e-5) * scale:
                return None
            return Scale(value, least, noise, gauge.unit) if len(found) < 30 else None

        settle(refit, gauge.scale, 1e-11)
        return found[-1]
