"""The Gauss-Newton method for any convex loss, in a trust region.

To minimise h(y − f(x)) for a convex h, replace f(x + d) by f(x) + J d and solve

    minimise h(r − J d)  subject to the linearised limits and |dⱼ| ≤ Δⱼ,

which is a fit of the declared kind with `Bounds`. A point is judged by the ℓ1 merit function,
the objective plus μ times the violation of the limits. With

    ρ = actual reduction of the merit function / reduction that the linearisation predicts,

a step is accepted if ρ ≥ 0.1; the radii Δ grow if ρ is near 1, and shrink after a rejection.
The step without a region is tried first: its predicted reduction is zero exactly where x is
stationary, and near a regular solution it converges fastest.

Kinks, limits and narrow valleys curve away from a straight step. The second-order correction
solves once more with r + J d replaced by the true residuals at x + d, which bends the step back.

References
----------
Madsen, K. (1975). An algorithm for minimax solution of overdetermined systems of non-linear
equations. Journal of the Institute of Mathematics and its Applications 16, 321-328.

Fletcher, R. (1982). Second order corrections for non-differentiable optimization. In Numerical
Analysis, Dundee 1981, Lecture Notes in Mathematics 912, 85-114. Springer.

Nocedal, J. and Wright, S. J. (2006). Numerical Optimization, 2nd edition, sections 4.1, 10.3
and 18.5. Springer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Mask, Matrix
from robustcvx.errors import InfeasibleError, SolverError
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import CERTIFY_TOL, solve_quietly
from robustcvx.methods.nonlinear.linearisation import Linearisation, Merit
from robustcvx.methods.nonlinear.plateau import probe_plateau
from robustcvx.model.constraints import Bounds
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.solvers.registry import Refusal

MOST_ITERATIONS = 200
# The textbook's values: the ρ that accepts a step, the ρ that widens the region, and the factors.
_ACCEPTABLE, _VERY_SUCCESSFUL = 0.1, 0.75
_EXPAND, _SHRINK = 2.0, 0.25
# So many rejections take the radii below the rounding of x.
_MOST_REJECTIONS = 30
# An unknown's scale is its magnitude, kept within these factors of the move that would change the
# fitted values by as much as the residuals. Zero and a far origin then do no harm. The floor is 1
# at most, since an unknown with little influence is the likeliest to be nonlinear.
_SCALE_BELOW, _SCALE_ABOVE = 1e3, 1e4
# A step that leaves a column of J with less than this share of its norm is heading for a plateau.
_COLLAPSE = 0.01
# Past the default tolerance, iterate while the gap falls at this rate or faster, down to this
# floor. Near a smooth optimum, x has only half as many digits as the objective.
_SLOWEST_RATE, _GAP_FLOOR = 0.8, 1e-13
# Shares of the objective, and of a typical residual, that are lost in a convex solve's rounding.
_NO_REDUCTION, _NO_RISE, _NO_VIOLATION = 1e-14, 1e-12, 1e-8
# Where J is singular, stationarity is measured for steps of this share of the residuals.
_NEIGHBOURHOOD = 0.01
# The squares of larger residuals overflow.
_HUGE = 1e150


def is_solved(fit: Fit, tol: float) -> bool:
    """Whether a convex solve ended well, or at least within `tol`."""
    failed = fit.status in ("inaccurate", "iteration_limit")
    return not failed or replace(fit.certificate, tol=tol).ok


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial point, with its true residuals and its predicted and actual merit."""

    x: Array
    residuals: Array
    predicted: Merit
    actual: Merit


@dataclass(eq=False)
class TrustRegion:
    """The iteration's state. After `run`, `here` is the last point and `fit` the last solve.

    `plateau` marks the unknowns that the model has ceased to depend on.
    """

    model: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    here: Linearisation
    solver: Any
    tol: float | None
    gap: float = math.inf
    path: list[tuple[Array, float]] = field(default_factory=list)
    plateau: Mask = field(default_factory=lambda: np.zeros(0, bool))
    # μ; Δ in units of the unknowns' scales; the last step that Δ confined; the columns' largest
    # norms so far.
    _penalty: float = 0.0
    _radius: Array | float = 1.0
    _last_step: Array | float = 0.0
    _largest_norms: Array | float = 0.0

    def linearise(self, x: Array, residuals: Array) -> Linearisation:
        return Linearisation(self.here.declared, x, residuals, self.jacobian(x))

    def run(self, most: int) -> str:
        """Iterate until `path` has `most` points or x is stationary, and return the status."""
        start = self.here.x
        while len(self.path) < most:
            status = self._iterate(start)
            if status is None:
                continue
            lower, self.plateau = probe_plateau(
                self.here, start, self._largest_norms, self.model, self._is_clearly_lower
            )
            if lower is None:
                return "inaccurate" if self.plateau.any() else status
            self.here = self.linearise(lower, self.here.declared.y - self.model(lower))
            self._radius, self.gap = 1.0, math.inf
        return "iteration_limit"

    def _iterate(self, start: Array) -> str | None:
        """Take one step, or return the status if there is none left to take."""
        full, earlier = self._full_step(), self.gap
        self.gap = self._gap(full)
        if self._has_converged(earlier) and self._conclude(full):
            return "stationary"
        if self._is_successful(full, _ACCEPTABLE):
            ahead = self.linearise(full.x, full.residuals)
            if not self._collapsed(ahead).any():
                self.here = ahead
                self.path.append((full.x, full.actual.objective))
                return None
        if self._confined_step(full):
            return None
        self.path.append((self.here.x, self._merit.objective))
        # An exact fit at x = 0 leaves only the start to say what is rounding.
        if (np.abs(full.x - self.here.x) <= 16 * EPS * np.abs(start)).all():
            self.gap = 0.0
        return "stationary" if self._is_locally_stationary() else "inaccurate"

    def _full_step(self) -> Trial:
        """Solve the linearised problem, and bring the loss's scale and μ up to date."""
        here = self.here
        self.fit: Fit
        self.fit, self.notices = solve_quietly(here.problem, self.solver, x0=here.x)
        # One failed step would cost the whole fit, so a slower solver is worth its time.
        if self.solver == "auto" and not is_solved(self.fit, CERTIFY_TOL):
            with suppress(Refusal, SolverError):
                second, notices = solve_quietly(here.problem, "cvxpy")
                if is_solved(second, CERTIFY_TOL):
                    self.fit, self.notices = second, notices
        self._loss, scale = here.problem.loss, self.fit.fitted_scale
        if scale is not None:
            self._loss = self._loss.at_scale(scale) if scale else L1()
        self._merit = here.merit(here.x, here.residuals, self._loss)
        self._largest_norms = np.maximum(self._largest_norms, here.column_norms.clip(1 / _HUGE))
        trial = self._trial(self.fit.x)
        if self._merit.violation > self._feasibility_tol:
            # Twice the least μ at which this step is a descent direction.
            rise = trial.predicted.objective - self._merit.objective
            self._penalty = max(self._penalty, 2 * rise / self._merit.violation)
        return trial

    def _confined_step(self, full: Trial) -> bool:
        """Shrink the region until a step succeeds, and take it. False if none reduces anything."""
        here, step = self.here, full.x - self.here.x
        natural = (here.residual_norm or 1.0) / self._largest_norms
        scale = np.abs(here.x).clip(np.minimum(natural / _SCALE_BELOW, 1), natural * _SCALE_ABOVE)
        radius = np.fmin(self._radius, np.abs(step / scale).max() / 2)
        for rejections in range(_MOST_REJECTIONS):
            trial = self._corrected_step(radius * scale)
            # A solver that takes no bounds gets a backtracking line search.
            trial = trial or self._trial(here.x + step / 2 ** (rejections + 1))
            if -math.inf < self._reduction(trial.predicted) <= _NO_REDUCTION * self._merit.size:
                break
            if not self._is_successful(trial, _ACCEPTABLE):
                radius = radius * _SHRINK
                continue
            ahead = self.linearise(trial.x, trial.residuals)
            if (collapsed := self._collapsed(ahead)).any():
                # Another unknown, such as an amplitude, may be the cause, so all shrink a little.
                radius = radius * np.where(collapsed, _SHRINK, 1 / _EXPAND)
                continue
            # An unknown that turns back has passed its optimum; the others may go faster.
            taken = trial.x - here.x
            growth = _EXPAND if self._is_successful(trial, _VERY_SUCCESSFUL) else 1.0
            self._radius = radius * np.where(taken * self._last_step < 0, 1 / _EXPAND, growth)
            self.here, self._last_step = ahead, taken
            self.path.append((trial.x, trial.actual.objective))
            return True
        return False

    def _corrected_step(self, radius: Array) -> Trial | None:
        """The step within the region, or its second-order correction if that does better."""
        if (x := self._solve_within(self.here.problem, radius)) is None:
            return None
        trial = self._trial(x)
        if self._is_successful(trial, _VERY_SUCCESSFUL) or math.isinf(trial.actual.objective):
            return trial
        if (x := self._solve_within(self.here.through(x, trial.residuals), radius)) is None:
            return trial
        corrected = replace(self._trial(x), predicted=trial.predicted)
        return max(trial, corrected, key=lambda one: self._reduction(one.actual))

    def _solve_within(self, problem: Problem, radius: Array) -> Array | None:
        """The optimum in a box, unless the solver takes no bounds or the limits lie outside it."""
        box = Bounds(self.here.x - radius, self.here.x + radius)
        confined = replace(problem, loss=self._loss, constraints=(*problem.constraints, box))
        try:
            return solve_quietly(confined, self.solver, x0=self.here.x)[0].x
        except (Refusal, InfeasibleError, SolverError):
            return None

    def _trial(self, x: Array) -> Trial:
        residuals = self.here.declared.y - self.model(x)
        predicted = self._merit_at(x, self.here.predicted(x))
        return Trial(x, residuals, predicted, self._merit_at(x, residuals))

    def _merit_at(self, x: Array, residuals: Array) -> Merit:
        if not np.abs(residuals).max() < _HUGE:
            return Merit(math.inf, math.inf, math.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.here.merit(x, residuals, self._loss)

    def _reduction(self, merit: Merit) -> float:
        if not math.isfinite(merit.objective):
            return -math.inf
        restored = self._merit.violation - merit.violation
        return self._merit.objective - merit.objective + self._penalty * restored

    def _is_successful(self, trial: Trial, ratio: float) -> bool:
        """Whether ρ ≥ `ratio`."""
        if not math.isfinite(trial.actual.objective):
            return False
        predicted = self._reduction(trial.predicted)
        if predicted <= 0:
            return trial.actual.violation < self._merit.violation - self._feasibility_tol
        return self._reduction(trial.actual) >= ratio * predicted - self._rounding

    def _is_clearly_lower(self, x: Array, residuals: Array) -> bool:
        actual = self._merit_at(x, residuals)
        if actual.violation > self._merit.violation + self._feasibility_tol:
            return False
        return self._reduction(actual) > (self.tol or CERTIFY_TOL) * self._merit.size

    def _collapsed(self, ahead: Linearisation) -> Mask:
        """The unknowns whose influence on the model a step all but ends."""
        return ahead.column_norms < _COLLAPSE * self.here.column_norms

    @property
    def _rounding(self) -> float:
        return 4 * EPS * abs(self._merit.objective)

    @property
    def _feasibility_tol(self) -> float:
        return float(_NO_VIOLATION * np.median(np.abs(self.here.residuals)) + self.here.noise.max())

    def _gap(self, trial: Trial) -> float:
        """The predicted reduction as a share of the objective: the measure of stationarity."""
        if (np.abs(self.here.jacobian @ (trial.x - self.here.x)) <= self.here.fitted_noise).all():
            return 0.0
        if not math.isfinite(trial.predicted.objective):
            return math.inf
        reduction = self._merit.objective - trial.predicted.objective
        # A point outside the limits may be better than any inside, and is no answer.
        reduction = abs(reduction) if self._merit.violation > self._feasibility_tol else reduction
        return max(reduction - self._rounding, 0) / (self._merit.size or _HUGE**-2)

    def _has_converged(self, earlier: float) -> bool:
        if self.tol is not None:
            return self.gap <= self.tol
        rate = self.gap / earlier if 0 < earlier < math.inf else 1.0
        return self.gap <= CERTIFY_TOL and (rate > _SLOWEST_RATE or self.gap * rate <= _GAP_FLOOR)

    def _conclude(self, last: Trial) -> bool:
        """End on the better of this point and the next, if one of them meets the limits."""
        slack = self._feasibility_tol + last.predicted.violation
        inside = self._merit.violation <= slack
        rise = last.actual.objective - self._merit.objective
        no_worse = rise <= _NO_RISE * self._merit.size
        if last.actual.violation <= slack and (no_worse or not inside):
            self.here = replace(self.here, x=last.x, residuals=last.residuals)
            self.path.append((last.x, last.actual.objective))
            return True
        if inside:
            self.path.append((self.here.x, self._merit.objective))
        return inside

    def _is_locally_stationary(self) -> bool:
        """Whether short steps predict no reduction. Where J is singular, long ones always do."""
        here, tol = self.here, self.tol or CERTIFY_TOL
        if self.gap > tol:
            radius = np.asarray(_NEIGHBOURHOOD * here.residual_norm / self._largest_norms)
            if radius.all() and (x := self._solve_within(here.problem, radius)) is not None:
                self.gap = self._gap(self._trial(x))
        return self.gap <= tol and self._merit.violation <= self._feasibility_tol
