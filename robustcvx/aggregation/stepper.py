"""Where to make the next pass: at the fit of the pilot first, then at each reduced problem's."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.median import Medians
from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.aggregation.reduction import Aggregate, Reduction
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.scaling import Scaling, Units
from robustcvx.aggregation.selection import NO_ROWS, are_many_ties, knot_distances, slacks
from robustcvx.aggregation.sketch import Sketch
from robustcvx.aggregation.smoothing import solve_kinked, tie_multiplier
from robustcvx.aggregation.step import Step, solve_minimax, solve_smooth
from robustcvx.arrays import Array, Indices
from robustcvx.standardise.scale import Scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median
from robustcvx.standardise.start import rough_fit

# How exactly a reduced problem is solved while it is itself rough, and later, in units.
_ROUGH, _FINE = 1e-4, 1e-11
# The share of a step that is left as error, where the curvature was sampled and where summed.
_SAMPLED_ERROR, _SUMMED_ERROR = 0.15, 0.03
# After a step this short in units, a smooth loss's gap is below 1e-9, in the same two cases.
_SAMPLED_LAST_STEP, _SUMMED_LAST_STEP = 1e-7, 3e-5
# Within this share of a band's width, hardly any row changes side that was not kept.
_TRUSTED_SHARE = 0.4
_MOST_SCALES = 30
# Local minima lie a few scales apart, so sampled rows may move by no more than this many units in
# a step that is not convex. The radius doubles each time that it cuts a step short.
_FIRST_RADIUS = 0.5


class ScaleVanishes(Exception):
    """More than half of the residuals seem to be zero, so the fit is its limit at scale zero."""

    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where the next pass is made, and what is known of it.

    A typical residual has `moved` this far in the last step, and is off by about `error`, both in
    the user's units. `peak` is the largest residual known, and `pinned` are the rows that hold x
    in place. `is_final` says that the pass is expected to prove x. See `Reduction` for the rest.
    """

    x: Array
    solver: str
    scale: float | None
    peak: float
    error: float
    pinned: Indices = field(default_factory=lambda: NO_ROWS)
    remainder: Array | None = None
    multiplier: Array | None = None
    moved: float = math.inf
    is_final: bool = False
    #: Whether the trust region cut the step short.
    is_cut: bool = False


class Stepper:
    """Turns aggregates into iterates. `first` is the fit of the pilot, or else a given `start`."""

    def __init__(self, sketch: Sketch, units: Units, start: Array | None, may_vanish: bool):
        self.sketch, self.units, self.may_vanish = sketch, units, may_vanish
        self.criterion, self.steps, self.radius = units.criterion, 0, _FIRST_RADIUS
        criterion, pilot = units.criterion, sketch.pilot
        x = rough_fit(units.layout) if start is None else start
        scaling = units.at(x, units.first_scale(x) if criterion.estimates_scale else None)
        t = pilot.residuals(x, scaling.unit) if criterion.is_robust else None
        self.leverage = Leverage.of(pilot, sketch.preconditioner, t, sketch.is_even)
        # Only an exact solve lands on a tie, and repeated values of y are what makes ties.
        self.is_discrete = criterion.has_kinks and len(np.unique(pilot.y)) < 0.8 * len(pilot)
        assert pilot.counts is not None
        rows = pilot.counted(pilot.counts)
        if criterion.is_quadratic:
            rows = replace(rows, lower=None, upper=None)
        reduced = ReducedProblem(rows, scaling, sketch.preconditioner, x)
        if start is None:
            self.first = self._from_pilot(reduced, *self._solve(reduced, None, -1.0)[:2])
        elif may_vanish and _is_mostly_zero(reduced, x):
            raise ScaleVanishes(scaling)
        else:
            self.first = self._from_pilot(reduced, Step(x, "irls", False), scaling.scale)

    def _lengths(self, rows: Rows) -> Array | float:
        return 1.0 if self.leverage is None else np.sqrt(self.leverage.squares(rows))

    def _from_pilot(self, reduced: ReducedProblem, step: Step, scale: float | None) -> Iterate:
        pilot, tail, size = self.sketch.pilot, self.criterion.tail, reduced.preconditioner.rank
        # A quantile fit to a sample is off by about this share of the rows, and so is any other.
        share = 2 * math.sqrt(tail * (1 - tail) * size / len(pilot))
        sizes = np.abs(pilot.residuals(step.x))
        if self.criterion.has_kinks:
            apart = knot_distances(reduced.scaling, pilot, reduced.residuals(step.x))
            assert apart is not None
            # A kink that is far from all rows says nothing of the error, which is below that.
            sizes = np.minimum(apart * reduced.scaling.unit, sizes + reduced.scaling.unit)
        sizes /= self._lengths(pilot)
        rank = min(int(share * len(sizes)) + size, len(sizes) - 1)
        first = self._iterate(reduced, step, scale, float(np.partition(sizes, rank)[rank]))
        if self.leverage is None or pilot.counts is None:
            return first
        # A row so long that the pilot could not do without it can overturn any step.
        return replace(first, pinned=np.union1d(first.pinned, pilot.numbers[pilot.counts == 1]))

    def _peak(self, reduced: ReducedProblem, x: Array) -> float:
        is_steep = self.criterion.exponent > 2
        return float(np.abs(reduced.rows.residuals(x)).max()) if is_steep else 0.0

    def _iterate(
        self, reduced: ReducedProblem, step: Step, scale: float | None, error: float
    ) -> Iterate:
        scaling, rows, peak = reduced.scaling, reduced.rows, self._peak(reduced, step.x)
        t, multiplier = reduced.residuals(step.x), None
        slack = slacks(scaling, rows, t, peak)
        holds = np.zeros(len(t), bool) if slack is None else slack <= max(scaling.tie, 1e-7)
        if step.z is not None:
            middle, half = reduced.slopes(t, scaling.tie)
            if are_many_ties(half > 0, step.x):
                multiplier = tie_multiplier(reduced, step)
                # A row that has just reached a kink is no tie to be sampled with the rest.
                holds |= (np.abs(step.z - middle) < half * (1 - 1e-12)) & step.is_basic
        pinned = rows.numbers[holds]
        return Iterate(step.x, step.solver, scale, peak, error, pinned, step.remainder, multiplier)

    def after(
        self, last: Iterate, reduction: Reduction, aggregate: Aggregate, medians: Medians | None
    ) -> Iterate:
        """The minimum of the reduced problem that a pass at `last` has found."""
        criterion, scaling, band = self.criterion, reduction.scaling, reduction.selection.knots
        self.steps += 1
        reduced = ReducedProblem.of(reduction, aggregate)
        if criterion.exponent > 2:
            reduced = reduced.rescaled(self.units.at(last.x, None, self._peak(reduced, last.x)))
        has_ties = criterion.has_kinks and reduction.selection.samples_ties
        is_balanced = has_ties and reduced.is_plain and not criterion.estimates_scale
        if is_balanced and (multiplier := tie_multiplier(reduced, None)) is not None:
            return replace(last, is_final=True, multiplier=multiplier, moved=math.inf)
        trusted = math.inf if band is None else _TRUSTED_SHARE * band.width * (band.rate == 1)
        # A step on a sampled curvature is not exact, however exactly it is found.
        is_summed = reduced.hessian is not None or criterion.is_linear
        exact_within = math.inf if has_ties or self.steps > 2 else trusted if is_summed else 0.0
        step, scale, is_settled = self._solve(reduced, medians, exact_within)
        if (
            not criterion.is_convex
            and (share := self._trusted_share(aggregate.kept, step.x - last.x, scaling.unit)) < 1
        ):
            self.radius *= 2
            x, error = last.x + share * (step.x - last.x), max(last.error, scaling.unit / 10)
            return replace(
                last, x=x, scale=scale, error=error, remainder=None, is_final=False, is_cut=True
            )
        moved, error = self._progress(reduced, aggregate.kept, step.x)
        if scale is not None and last.scale is not None:
            # A new scale moves all knots alike, with none of the long tail that residuals have.
            moved += abs(scale - last.scale) / 2
        if criterion.is_piecewise:
            is_final = step.is_exact and is_summed and moved <= trusted * scaling.unit
        else:
            last_step = _SUMMED_LAST_STEP if is_summed else _SAMPLED_LAST_STEP
            is_final = max(criterion.exponent - 2, 1.0) * moved <= last_step * scaling.unit
            is_final &= step.is_exact
        is_final = is_settled and (is_final or moved <= scaling.tie * scaling.unit)
        found = self._iterate(reduced, step, scale, error)
        pinned = np.union1d(last.pinned, found.pinned)
        return replace(found, pinned=pinned, moved=moved, is_final=is_final)

    def _trusted_share(self, kept: Rows, step: Array, unit: float) -> float:
        """The share of a step within which the sampled rows stay in the trust region."""
        assert kept.counts is not None
        longest = np.abs(kept.image(step)[kept.counts > 1]).max(initial=0.0)
        return min(self.radius * unit / longest, 1.0) if longest else 1.0

    def _progress(self, reduced: ReducedProblem, kept: Rows, x: Array) -> tuple[float, float]:
        """How far a typical residual moves on the way to x, and about how far it then has to go."""
        scaling, exponent, lengths = reduced.scaling, self.criterion.exponent, self._lengths(kept)
        moves = (kept.image(x - reduced.anchor) / lengths) ** 2
        t, shares = reduced.residuals(reduced.anchor), None
        if 2 < exponent < math.inf and t.any():
            shares = (np.abs(t) / np.abs(t).max()) ** (exponent - 2)
        moved = math.sqrt(np.average(moves, weights=shares))
        if not scaling.is_sharp or (apart := knot_distances(scaling, kept, t)) is None:
            return moved, moved * (_SAMPLED_ERROR if reduced.hessian is None else _SUMMED_ERROR)
        # The step rests on the kept rows that it passed, and is off by their sampling error.
        passed = int(np.count_nonzero(apart * scaling.unit / lengths < moved)) or 1
        return moved, moved * min(math.sqrt(2 * reduced.preconditioner.rank / passed), 0.5)

    def _solve(
        self, reduced: ReducedProblem, medians: Medians | None, exact_within: float
    ) -> tuple[Step, float | None, bool]:
        """A minimum, its estimated scale, and whether that scale is likely to be exact."""
        tol = _ROUGH if reduced.hessian is None and self.steps < 2 else _FINE

        def solve(reduced: ReducedProblem, start: Array) -> Step:
            if self.criterion.is_minimax:
                # Rows of unequal leverage, or a slow iteration, hint at a set of optima.
                return solve_minimax(reduced, start, self.leverage is None and self.steps < 3)
            if not self.criterion.has_kinks:
                return solve_smooth(reduced, start, tol)
            within = math.inf if self.is_discrete else exact_within
            return solve_kinked(reduced, self.leverage, within)

        scaling, found = reduced.scaling, list[tuple[Step, float, bool]]()
        if scaling.scale is None:
            return solve(reduced, reduced.anchor), None, True
        noise, least = scaling.noise * scaling.unit, 1e-12 * scaling.unit

        def refit(scale: float) -> Scale | None:
            step = solve(reduced.at_scale(scale), found[-1][0].x if found else reduced.anchor)
            if medians is None:
                sizes = np.abs(reduced.rows.residuals(step.x))
                median, is_exact = weighted_median(sizes, reduced.rows.weights), False
            else:
                median, is_exact = medians.expected(step.x)
            found.append((step, scale, is_exact))
            if self.may_vanish and median <= max(_ROUGH * scaling.unit, noise):
                raise ScaleVanishes(scaling)
            value = max(median / NORMAL_MEDIAN, 2 * least)
            is_near = not is_exact and abs(value - scale) < max(30 * tol, 1e-5) * scale
            is_over = is_near or len(found) == _MOST_SCALES
            return None if is_over else Scale(value, least, noise, scaling.unit)

        settle(refit, scaling.scale, _FINE)
        return found[-1]


def _is_mostly_zero(reduced: ReducedProblem, x: Array) -> bool:
    median = weighted_median(np.abs(reduced.residuals(x)), reduced.rows.weights)
    return median <= max(_ROUGH, reduced.scaling.noise)
