"""Sequential convex fits with step control.

Each iteration solves the linearised problem. Its optimum shows how far the present point is from
stationary, and is the next point if the true objective agrees. If not, the step is confined to a
box, which shrinks until it does. Full steps alone can jump between two vertices for ever.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Matrix
from robustcvx.errors import InfeasibleError, SolverError
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import CERTIFY_TOL, solve_quietly
from robustcvx.linalg.matrices import row_squares
from robustcvx.methods.nonlinear.linearisation import Linearisation, Worth
from robustcvx.model.constraints import Bounds
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.solvers.registry import Refusal

# A step must gain this share of what the linearisation promised.
_ENOUGH = 0.1
_MOST_SHRINKS = 30


def is_sound(fit: Fit, tol: float) -> bool:
    """Whether a solve ended well, or at least within `tol`."""
    failed = fit.status in ("inaccurate", "iteration_limit")
    return not failed or replace(fit.certificate, tol=tol).ok


@dataclass(frozen=True, eq=False)
class Trial:
    """A point, with its true residuals and what it is and was promised to be worth."""

    x: Array
    residuals: Array
    promised: Worth
    worth: Worth


@dataclass(eq=False)
class Stepper:
    """The iteration's state. After `run`, `here` is the last point and `fit` the last solve."""

    model: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    here: Linearisation
    solver: Any
    tol: float | None
    gap: float = math.inf
    path: list[tuple[Array, float]] = field(default_factory=list)
    # The price of exceeding a limit, the box's half-widths, and the last step that it confined.
    _price: float = 0.0
    _radius: Array | None = None
    _last_step: Array | float = 0.0
    _columns: Array | float = 0.0

    def move(self, x: Array, residuals: Array) -> None:
        self.here = Linearisation(self.here.declared, x, residuals, self.jacobian(x))

    def run(self, most: int) -> str:
        """Iterate, and return the status."""
        start = self.here.x
        while len(self.path) < most:
            full, earlier = self._solve(), self.gap
            self.gap = self._gap(full)
            if self._is_finished(earlier) and self._conclude(full):
                return "stationary"
            trial = full if self._is_good(full) else self._shorter(full)
            if trial is None:
                self.path.append((self.here.x, self._now.objective))
                # An exact fit at x = 0 leaves only the start to say what is rounding.
                if (np.abs(full.x - self.here.x) <= 16 * EPS * np.abs(start)).all():
                    self.gap = 0.0
                return "stationary" if self._is_locally_flat() else "inaccurate"
            self.path.append((trial.x, trial.worth.objective))
            self.move(trial.x, trial.residuals)
        return "iteration_limit"

    def _solve(self) -> Trial:
        here = self.here
        self.fit: Fit
        self.fit, self.notices = solve_quietly(here.problem, self.solver, x0=here.x)
        # One failed step would cost the whole fit, so a slower solver is worth its time.
        if self.solver == "auto" and not is_sound(self.fit, CERTIFY_TOL):
            with suppress(Refusal, SolverError):
                second, notices = solve_quietly(here.problem, "cvxpy")
                if is_sound(second, CERTIFY_TOL):
                    self.fit, self.notices = second, notices
        self._loss, scale = here.problem.loss, self.fit.fitted_scale
        if scale is not None:
            self._loss = self._loss.at_scale(scale) if scale else L1()
        self._now = here.worth(here.x, here.residuals, self._loss)
        lengths = np.sqrt(row_squares(here.problem.standardised.matrix.T))
        self._columns = np.maximum(np.maximum(self._columns, lengths), 1e-150)
        trial = self._try(self.fit.x)
        if self._now.excess > self._allowance:
            rise = trial.promised.objective - self._now.objective
            self._price = max(self._price, 2 * rise / self._now.excess)
        return trial

    def _try(self, x: Array) -> Trial:
        residuals = self.here.declared.y - self.model(x)
        with np.errstate(over="ignore", invalid="ignore"):
            promised = self.here.worth(x, self.here.predicted(x), self._loss)
            worth = Worth(math.inf, math.inf, math.inf)
            if np.abs(residuals).max() < 1e150:
                worth = self.here.worth(x, residuals, self._loss)
        return Trial(x, residuals, promised, worth)

    @property
    def _allowance(self) -> float:
        """The excess over the limits that counts as none."""
        return float(1e-8 * np.median(np.abs(self.here.residuals)) + self.here.noise.max())

    def _gap(self, trial: Trial) -> float:
        """The share of the objective that the linearised problem could still gain."""
        if (np.abs(self.here.jacobian @ (trial.x - self.here.x)) <= self.here.noise).all():
            return 0.0
        gain = self._now.objective - trial.promised.objective
        # A point outside the limits may be better than any inside, and is no answer.
        gain = abs(gain) if self._now.excess > self._allowance else gain
        return max(gain - 4 * EPS * abs(self._now.objective), 0) / (self._now.size or 1e-300)

    def _is_finished(self, earlier: float) -> bool:
        if self.tol is not None:
            return self.gap <= self.tol
        # Beyond the default tolerance, go on only while digits come cheaply.
        rate = self.gap / earlier if 0 < earlier < math.inf else 1.0
        return self.gap <= CERTIFY_TOL and (rate > 0.1 or self.gap * rate <= 1e-13)

    def _conclude(self, last: Trial) -> bool:
        """End on the better of this point and the next, if one of them meets the limits."""
        slack = self._allowance + last.promised.excess
        inside = self._now.excess <= slack
        no_worse = last.worth.objective <= self._now.objective + 1e-12 * self._now.size
        if last.worth.excess <= slack and (no_worse or not inside):
            self.here = replace(self.here, x=last.x, residuals=last.residuals)
            self.path.append((last.x, last.worth.objective))
            return True
        if inside:
            self.path.append((self.here.x, self._now.objective))
        return inside

    def _gain(self, worth: Worth) -> float:
        lessened = self._now.excess - worth.excess
        return self._now.objective - worth.objective + self._price * lessened

    def _is_good(self, trial: Trial, share: float = _ENOUGH) -> bool:
        if not math.isfinite(trial.worth.objective) or self._outruns_the_model(trial):
            return False
        promised = self._gain(trial.promised)
        if promised <= 0:
            return trial.worth.excess < self._now.excess - self._allowance
        return self._gain(trial.worth) >= share * promised - 4 * EPS * abs(self._now.objective)

    def _outruns_the_model(self, trial: Trial) -> bool:
        """Whether a step owes its result to luck, which tends to end on a far plateau."""
        here, predicted = self.here, self.here.predicted(trial.x)
        deviations = here.problem.deviations
        surprise, change, size = (
            np.linalg.norm(values / (1.0 if deviations is None else deviations))
            for values in (trial.residuals - predicted, here.residuals - predicted, here.residuals)
        )
        return bool(surprise > max(0.5 * change, 0.1 * size))

    def _shorter(self, full: Trial) -> Trial | None:
        """The first good step in a shrinking box, or None if the gains sink into the rounding."""
        step = full.x - self.here.x
        widest = np.abs(step * self._columns).max() / self._columns / 2
        radius = widest if self._radius is None else np.minimum(self._radius, widest)
        for shrinks in range(_MOST_SHRINKS):
            x = self._within(self.here.problem, radius)
            trial = self._try(self.here.x + step / 2 ** (shrinks + 1) if x is None else x)
            if x is not None and not self._is_good(trial) and math.isfinite(trial.worth.objective):
                # Kinks and limits curve away from a straight step; aim again, allowing for that.
                again = self._within(self.here.through(x, trial.residuals), radius)
                if again is not None:
                    trial = replace(self._try(again), promised=trial.promised)
            if self._gain(trial.promised) <= 1e-14 * self._now.size:
                break
            if self._is_good(trial):
                # An unknown that turns back has passed its optimum; the others may go faster.
                taken = trial.x - self.here.x
                growth = 2.0 if self._is_good(trial, 0.5) else 1.0
                self._radius = radius * np.where(taken * self._last_step < 0, 0.5, growth)
                self._last_step = taken
                return trial
            radius = radius / 4
        return None

    def _within(self, problem: Problem, radius: Array) -> Array | None:
        """The optimum in a box, unless the solver takes no bounds or the limits lie outside it."""
        box = Bounds(self.here.x - radius, self.here.x + radius)
        confined = replace(problem, loss=self._loss, constraints=(*problem.constraints, box))
        try:
            return solve_quietly(confined, self.solver, x0=self.here.x)[0].x
        except (Refusal, InfeasibleError, SolverError):
            return None

    def _is_locally_flat(self) -> bool:
        """Whether a step of a hundredth of the residuals has nothing to gain.

        Where the Jacobian loses rank at the optimum, an unconfined step always promises more.
        """
        here, tol = self.here, self.tol or CERTIFY_TOL
        if self.gap > tol:
            deviations = here.problem.deviations
            t = here.residuals / (1.0 if deviations is None else deviations)
            reach = np.linalg.norm(t) / self._columns / 100
            if (x := self._within(here.problem, reach)) is not None and reach.all():
                self.gap = self._gap(self._try(x))
        return self.gap <= tol and self._now.excess <= self._allowance
