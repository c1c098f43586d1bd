"""The loop of passes: fold the rows at a point, solve the model, and prove or go on."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.fold import Fold, Pass
from robustcvx.aggregation.gauge import Goal, Ruler
from robustcvx.aggregation.guide import Guide
from robustcvx.aggregation.median import Medians, Window
from robustcvx.aggregation.proof import prove
from robustcvx.aggregation.rows import Source
from robustcvx.aggregation.sieve import Sieve
from robustcvx.aggregation.steps import Unsolved
from robustcvx.aggregation.survey import Census, Poll, draw_pilot, find_frame
from robustcvx.arrays import Array
from robustcvx.model.parts import Piece
from robustcvx.progress import report_step
from robustcvx.proof.certificate import Certificate
from robustcvx.standardise.sizes import NORMAL_MEDIAN

MOST_PASSES = 30
# A pass aims to keep no more cells than this.
_MOST_CELLS = 1 << 24


def sample_size(count: int, size: int) -> int:
    """About how many of `count` rows a pass keeps."""
    return int(max(min(2 * math.sqrt(count * size), _MOST_CELLS / size / 2), 20 * size, 1000))


def pilot_size(count: int, size: int, goal: Goal) -> int:
    # Only the rows on the thinner side of a quantile fit hold it in place.
    return int(sample_size(count, size) * min((2 * goal.tail) ** -0.35, 10.0))


class Search:
    """One fit. After `run`, `point` is the answer, `certificate` its verdict, `scale` its scale."""

    def __init__(self, source: Source, census: Census, goal: Goal, *, may_vanish: bool = True):
        self.source, self.census, self.goal, self.may_vanish = source, census, goal, may_vanish
        self.frame = find_frame(source, census)
        if not self.frame.rank:
            raise Unsolved("every entry of A is zero")
        self.budget = float(sample_size(census.rows, len(census.gram)))
        count = pilot_size(census.rows, len(census.gram), goal)
        self.pilot, self.is_even = draw_pilot(source, census, self.frame, count)
        self.ruler = Ruler(goal, self.pilot)

    def restarted(self, goal: Goal) -> Search:
        """A search for another goal, whose scale cannot vanish, on the same survey."""
        twin = copy.copy(self)
        twin.goal, twin.may_vanish, twin.ruler = goal, False, Ruler(goal, self.pilot)
        return twin

    def run(self, tol: float, most: int) -> None:
        """Make at most `most` passes, until one proves its point."""
        self.objectives: list[float] = []
        self.iterates: list[Array] = []
        self.setbacks = wholes = failures = 0
        self.guide = Guide(self.ruler, self.frame, self.pilot, self.is_even, self.may_vanish)
        self.point = self.guide.start
        if self._is_perfect(tol) or len(self.objectives) == most:
            return
        while True:
            # Once every row is kept, further passes have nothing more to find.
            point, wholes = self.point, wholes + self._keeps_all
            is_last = len(self.objectives) == most - 1 or wholes > 5
            self._scan(self._plan(point.is_final or is_last))
            is_judged, is_thorough = self.recipe.judged is not None, is_last or self.setbacks > 3
            if is_judged and (self._proves(tol, is_thorough, is_last) or is_last):
                return
            try:
                following = self.guide.next_point(point, self.recipe, self.fold, self._medians())
                stalls = len(self.objectives) > 2 and following.error > point.error / 2
            except Unsolved:
                failures += 1
                if isinstance(self.census, Poll) or self._keeps_all or failures > 4:
                    raise
                following, stalls = replace(point, is_final=False), True
            # A point that its own model cannot better is worth the search for a dual point.
            stays = following.moved <= 1e-6 * self.recipe.gauge.unit
            if is_judged and stays and not is_thorough and self._proves(tol, True):
                return
            self.setbacks += is_judged
            if isinstance(self.census, Poll) and (self.setbacks > 2 or len(self.objectives) > 8):
                raise Unsolved
            if (stalls and not following.is_final) or (is_judged and self.setbacks > 1):
                self.budget = min(2 * self.budget, max(_MOST_CELLS / len(point.x), self.budget))
            self.point = following

    @property
    def _keeps_all(self) -> bool:
        return self.census.rows <= 2 * self.budget

    def _is_perfect(self, tol: float) -> bool:
        """Whether every residual is rounding, which dual values of zero prove."""
        x, floor = self.point.x, self.ruler.floor
        if self.goal.penalties or self.goal.is_minimax or self.goal.estimates_scale:
            return False
        few = self.ruler.few
        if any((np.abs(r.residuals(x)) > r.noise(x) + floor).any() for r in (few, self.pilot)):
            return False
        self._scan(replace(self._plan(True), is_idle=True))
        return self._proves(tol, False)

    def _plan(self, judges: bool) -> Pass:
        point, goal, count, step = self.point, self.goal, self.census.rows, len(self.objectives)
        leverage, gauge = self.guide.leverage, self.ruler.at(point.x, point.scale, point.peak)
        floor = 0.0 if goal.is_minimax else self.budget / (8 if goal.has_kink else 3) / count
        floor = 1.0 if self._keeps_all else floor
        budget, error = self.budget, point.error / gauge.unit
        is_round = 2 <= goal.exponent < math.inf and not gauge.is_sharp
        if step and is_round and not (self._keeps_all or self.setbacks):
            # The Hessian speaks for the folded rows, so fewer need be kept where rows are few.
            thrift = min(count / (12 * budget), 1.0)
            budget, floor = thrift * budget, thrift * floor
        if point.is_final and leverage is None and not self.setbacks:
            error = 0.0
            if point.tilt is None:
                budget = max(budget / 4, min(budget, 20 * len(point.x)))
        sieve = Sieve(gauge, leverage, floor, step + 1, point.peak, pinned=point.pinned)
        sieve = sieve.fitted(self.pilot, point.x, budget, error)
        window = None
        if point.scale is not None:
            share = min(2 * self.budget / count, 0.08 * (1 + self.setbacks))
            window = Window.around(point.scale * NORMAL_MEDIAN, self.pilot, point.x, share)
        is_curved = not (goal.has_kink or goal.is_minimax or goal.is_quadratic)
        stiffens = is_curved and step > 0 and (self.setbacks > 0 or not point.is_final)
        if goal.exponent < 2 and (net := sieve.corners) and not self._keeps_all:
            # Where rows that may pass zero are folded, Newton's step overshoots by 1/(m − 1).
            is_crowded = leverage is None and net.reach < 0.05 * budget / count
            stiffens &= not (is_crowded or (goal.exponent < 1.5 and net.rate < 1))
        tilt = point.tilt if goal.has_kink or gauge.noise > 1e-10 else None
        return Pass(point.x, sieve, self.frame, tilt, point.x if judges else None, window, stiffens)

    def _scan(self, recipe: Pass) -> None:
        vars(self).pop("fold", None)  # Its rows would otherwise be held through the pass.
        fold, gauge, x = self.source.scan(recipe), recipe.gauge, recipe.anchor
        if self.goal.is_quadratic:
            assert isinstance(gauge.part, Piece)
            rest = self.census.weight * np.eye(self.frame.rank) - self.frame.gram(fold.kept)
            fold = fold._replace(stiffness=rest / gauge.part.softness)
        self.recipe, self.fold = recipe, fold
        if self.goal.is_minimax:
            objective = float(np.abs(fold.kept.residuals(x)).max())
        else:
            objective = gauge.in_user_units(max(fold.objective, 0.0))
        self.objectives.append(objective + self.goal.penalty_at(x))
        self.iterates.append(x)
        report_step("pass over the rows", self.source.passes, self.objectives[-1])

    def _medians(self) -> Medians | None:
        window, middle = self.recipe.window, self.fold.middle
        if window is None or middle is None:
            return None
        return Medians(window, middle, self.census.weight, self.pilot, self.recipe.anchor)

    def _proves(self, tol: float, is_thorough: bool, is_last: bool = False) -> bool:
        """Judge the last pass's point, at the scale that its own residuals give."""
        self.certificate, self.scale = Certificate(math.inf, 0.0, tol), self.point.scale
        if (medians := self._medians()) is not None:
            if not (median := medians.exact(self.point.x)):
                return False
            gauge, self.scale = self.recipe.gauge, median / NORMAL_MEDIAN
            # The gap hardly feels a small miss in the scale, but the objective does.
            miss = abs(self.scale - (gauge.scale or 0.0)) - gauge.noise * gauge.unit
            if miss > tol / 10 * self.scale and self.setbacks < 3 and not is_last:
                return False
        self.certificate = self._prove(self.recipe, self.fold, tol, is_thorough)
        return self.certificate.ok

    def _prove(self, recipe: Pass, fold: Fold, tol: float, is_thorough: bool) -> Certificate:
        assert recipe.judged is not None
        if self.goal.exponent <= 2:
            size = self.ruler.size(recipe.gauge, recipe.judged, self.census.weight)
            fold = fold._replace(size=size)
        return prove(recipe, fold, self.census.weight, self.scale, tol, is_thorough)

    def judge(self, x: Array, tol: float) -> Certificate:
        """The verdict on any x, from the dual values of the answer. The scale must be fixed."""
        if not self.certificate.ok:
            raise Unsolved
        recipe = replace(self.recipe, judged=x, with_stiffness=False)
        return self._prove(recipe, self.source.scan(recipe), tol, True)
