"""One primal-dual interior point method for every loss, penalty and limit.

It is the infeasible-start method of Nocedal and Wright (Numerical Optimization, 2nd edition,
Springer, 2006, chapters 14 and 16), in four parts:

- `continuation` leads up to a high power, or to a smooth curve that is nearly a kink;
- `predictor_corrector` takes a step, which factors one n × n matrix GᵀDG;
- `termination` says when to stop, or to start again;
- `active_set` ends a piecewise linear-quadratic problem exactly, by a crossover.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.solvers.active_set import (
    SOFT,
    crossover,
    crossover_at_start,
    face_form,
    is_determined,
)
from robustcvx.solvers.base import Control, Outcome, Solver, Stop, Task
from robustcvx.solvers.continuation import approach
from robustcvx.solvers.form import Form
from robustcvx.solvers.newton_lengths import newton_on_lengths
from robustcvx.solvers.predictor_corrector import Iterate
from robustcvx.solvers.termination import NEAR_END, Progress
from robustcvx.solvers.working_set import on_working_set

_MAX_ITER = 200
# The initial barrier parameter of the first start, and of those after a slow or infeasible one.
_MU_FACTORS = (1.0, 1e3, 1e6)
# The solver's error must be well within the certificate's, which measures it in other units.
_MARGIN = 100
# How often each try of the crossover may revise its active set.
_REVISIONS = (3, 6, 20, 20)
# With no kink or limit the crossover is Newton's method, which can take over at this error.
_NEWTON_FROM = 1e-2
# From this error on, the solves of a problem that has no crossover need refining.
_SETTLED = 1e-6
# Newton's steps to the central path go on until one moves x by less than this.
_CENTRED, _CENTRING_STEPS = 1e-8, 8


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """The general native engine, ``solver="interior-point"``. It takes any mix of built-in terms.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1(), solver=rc.solvers.InteriorPoint()).x.round(9)
    array([2.])
    """

    name = "interior-point"

    def refusal(self, task: Task) -> str | None:
        return task.obstacles[0] if task.obstacles else None

    def run(self, task: Task, control: Control) -> Outcome:
        if task.form is task.rows:
            return minimise(task.form, control)
        # An epigraph adds many rows that are far from mattering.
        return on_working_set(task.form, control, minimise)


def minimise(form: Form, control: Control, *, vertex: bool = True) -> Outcome:
    """Solve a standard form from x = 0. With `vertex`, a linear programme ends on one."""
    budget = _MAX_ITER if control.max_iter is None else control.max_iter
    used, tol = 0, control.tol / _MARGIN

    def solve_stage(easier: Form, start: Array, error: float) -> Array:
        nonlocal used
        outcome = _Path(easier.moved(start), start, control).follow(max(error, tol), budget - used)
        used += outcome.iterations
        return start + outcome.x

    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        if budget and (exact := crossover_at_start(form)) is not None:
            control.record(exact.x, form.residuals(exact.x))
            return Outcome(exact.x, exact.z, 1)
        if (smooth := newton_on_lengths(form, control, budget)) is not None:
            return smooth
        form, x = approach(form, solve_stage, warm=control.warm)
        here = form.moved(x) if used else form
        for mu_factor in _MU_FACTORS:
            path = _Path(here, x, control, mu_factor)
            outcome = path.follow(tol, budget - used, may_restart=mu_factor < _MU_FACTORS[-1])
            used += outcome.iterations
            is_slow = outcome.stop == "stalled" and path.progress.is_slow_start
            if not (outcome.stop == "infeasible" or is_slow) or used >= budget:
                break
        outcome = replace(outcome, x=x + outcome.x, iterations=used)
        # Along a direction that no row holds, there is no vertex.
        seeks_vertex = vertex and outcome.unique is False and form.proximal is None
        return _on_to_vertex(form, outcome) if seeks_vertex else outcome


def _on_to_vertex(form: Form, outcome: Outcome) -> Outcome:
    """Go from the middle of an optimal face to one of its vertices. The dual point stays."""
    face = face_form(form.moved(outcome.x))
    vertex = minimise(face, Control(), vertex=False)
    if vertex.unique is None:
        return outcome
    return replace(outcome, x=outcome.x + vertex.x)


class _Path:
    """One run along the central path, from one start."""

    def __init__(self, form: Form, origin: Array, control: Control, mu_factor: float = 1.0) -> None:
        self.form, self.origin, self.record = form, origin, control.record
        self.point, self.progress = Iterate(form, mu_factor), Progress(form)
        self._failed_crossovers = 0

    def follow(self, tol: float, budget: int, *, may_restart: bool = False) -> Outcome:
        form, point, progress = self.form, self.point, self.progress
        stop: Stop = "iteration_limit"
        for iteration in range(budget + 1):
            point.linearise()
            progress.measure(point)
            if form.is_piecewise and (exact := self._crossover(tol)) is not None:
                return replace(exact, iterations=max(iteration, 1))
            if progress.error <= tol and not self._awaits_crossover:
                self._centre(tol)
                break
            if progress.has_stalled or (may_restart and progress.is_slow_start):
                stop = "infeasible" if progress.is_infeasible else "stalled"
                break
            if iteration == budget:
                break
            is_settled = progress.error < _SETTLED and not form.is_piecewise
            point.refines = is_settled or point.equality is not None or self._failed_crossovers > 0
            progress.note_step(*point.step())
            self.record(self.origin + point.x, point.t)
        if stop == "infeasible":
            return Outcome(point.x, point.z, iteration, stop)
        x, z = progress.best
        stop = "converged" if progress.least_error <= tol else stop
        return Outcome(self._onto_equalities(x), z, iteration, stop)

    def _centre(self, tol: float) -> None:
        """Along a cone's curved boundary an iterate is √μ off, but the central path only μ."""
        point, progress = self.point, self.progress
        for _ in range(_CENTRING_STEPS if point.cone_barrier else 0):
            progress.note_step(*point.step(only_centre=True))
            point.linearise()
            progress.measure(point)
            if not progress.error <= 2 * tol:
                return
            moved = np.abs(point.x - progress.best[0]).max(initial=0.0)
            progress.best = point.x, point.z
            if moved < _CENTRED:
                return

    @property
    def _awaits_crossover(self) -> bool:
        """Whether more steps could still make the active set clearer."""
        has_tries = self._failed_crossovers < len(_REVISIONS)
        return self.form.is_piecewise and has_tries and self.progress.error >= 1e-15

    def _crossover(self, tol: float) -> Outcome | None:
        """The exact optimum, if the iterate is close enough to show the active set."""
        form, point, error = self.form, self.point, self.progress.error
        is_due = error <= max(tol, NEAR_END)
        is_soft = point.equality is None and all(one.softness > SOFT for one in point.barriers)
        if np.isnan(error) or not (
            is_due or (is_soft and error <= _NEWTON_FROM) or not point.sides
        ):
            return None
        assert point.normal is not None
        revisions = _REVISIONS[min(self._failed_crossovers, len(_REVISIONS) - 1)]
        exact = crossover(form, point.normal, point.x, point.variables, revisions)
        if exact is None:
            self._failed_crossovers += is_due
            point.factor()
            return None
        self.record(self.origin + exact.x, form.residuals(exact.x))
        unique = is_determined(form, point.normal, exact.pinned) if form.is_linear else None
        return Outcome(exact.x, exact.z, 0, unique=unique)

    def _onto_equalities(self, x: Array) -> Array:
        """Close what the augmented Lagrangian has left open, down to rounding."""
        if (equality := self.point.equality) is None:
            return x
        form, rows = self.form, equality.rows
        weights, misses = 1e-9 * form.design.metric, np.zeros(len(form.b))
        weights[rows] = form.design.metric[rows] * len(weights)
        form.design.normal.factor(weights)
        for _ in range(3):
            misses[rows] = form.residuals(x)[rows] - equality.knot
            x = x + form.design.normal.solve((weights * misses) @ form.G)
        return x
