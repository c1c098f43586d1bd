"""The back ends behind cvxpy, as solvers. No native solver touches their answers."""

from __future__ import annotations

import contextlib
import io
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from robustcvx.errors import SolverError
from robustcvx.solvers.base import Control, Outcome, Solver, Stop, Task

# How many typical residuals one solve may move the fit. A restart goes on from there.
_REACH = 1e3
_STOPS: dict[str, Stop] = {
    "optimal": "converged",
    "optimal_inaccurate": "stalled",
    "user_limit": "iteration_limit",
    "infeasible": "infeasible",
    "infeasible_inaccurate": "infeasible",
    "infeasible_or_unbounded": "infeasible",
    "unbounded": "unbounded",
    "unbounded_inaccurate": "unbounded",
}


class Reference(Solver):
    """A solver that states the standardised problem in cvxpy."""

    default_tol = 1e-6
    is_reference = True
    #: The accuracy to ask for, tightest first. A looser one is tried if the back end gives up.
    accuracies: ClassVar[tuple[float, ...]] = (1e-10, 1e-8, 1e-6)
    iteration_option: ClassVar[str] = "max_iter"
    has_cones: ClassVar[bool] = True

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        """The back end's settings. All are passed every time, since Clarabel's persist."""
        raise NotImplementedError

    def refusal(self, task: Task) -> str | None:
        if not task.problem.has_callables:
            fits = self.has_cones or task.form.is_piecewise
            return None if fits else "it solves only linear and quadratic programmes"
        import cvxpy as cp

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._state(task).problem.get_problem_data(self.name.upper())
        except cp.SolverError:
            return "it lacks a cone that the declaration needs"
        return None

    def _state(self, task: Task) -> Any:
        from robustcvx.solvers.reference.statement import state

        return state(task, reach=_REACH)

    def run(self, task: Task, control: Control) -> Outcome:
        import cvxpy as cp

        size = task.transform.shape[1]
        if not size:
            return Outcome(np.zeros(0), None, 0)
        limit = {} if control.max_iter is None else {self.iteration_option: control.max_iter}
        cause = ""
        for accuracy in self.accuracies:
            try:
                silence = contextlib.redirect_stdout(io.StringIO())
                with warnings.catch_warnings(), np.errstate(all="ignore"), silence:
                    # The certificate judges the answer, so the back end's own doubts add nothing.
                    warnings.simplefilter("ignore")
                    statement = self._state(task)
                    options = self.options(accuracy, task) | limit
                    statement.problem.solve(self.name.upper(), warm_start=False, **options)
            except (cp.SolverError, ValueError) as error:
                cause = " ".join(str(error).split())
                continue
            word, x = statement.problem.status, statement.variable.value
            if x is None or not np.isfinite(x).all():
                x = np.zeros(size)
            iterations = int(statement.problem.solver_stats.num_iters or 0)
            stop = _STOPS.get(word, "stalled")
            if limit and stop == "stalled" and iterations >= limit[self.iteration_option]:
                stop = "iteration_limit"
            return Outcome(np.asarray(x), None, iterations, stop, f"{self.name} says {word}")
        raise SolverError(f"{self.name} failed: {cause}")


@dataclass(frozen=True)
class Clarabel(Reference):
    name = "clarabel"

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        return {
            "max_iter": 300,
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy),
        }


@dataclass(frozen=True)
class Ecos(Reference):
    name = "ecos"
    iteration_option = "max_iters"

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        return {"max_iters": 300, **dict.fromkeys(("abstol", "reltol", "feastol"), accuracy)}


def _first_order_steps(task: Task) -> int:
    """Many cheap steps for a small problem, and a few seconds' worth for a large one."""
    return int(np.clip(1e9 / (task.form.G.size + 10 * len(task.form.b)), 4_000, 200_000))


@dataclass(frozen=True)
class Scs(Reference):
    name = "scs"
    accuracies = (1e-8,)
    iteration_option = "max_iters"

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        return {
            "max_iters": _first_order_steps(task) // 4,
            "eps_abs": accuracy,
            "eps_rel": accuracy,
        }


@dataclass(frozen=True)
class Osqp(Reference):
    name = "osqp"
    accuracies = (1e-9,)
    has_cones = False

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        # On a linear programme the adaptive step size never settles.
        steps = {"max_iter": _first_order_steps(task), "adaptive_rho": not task.form.is_linear}
        return {"eps_abs": accuracy, "eps_rel": accuracy, "polishing": True, **steps}


@dataclass(frozen=True)
class Highs(Reference):
    name = "highs"
    accuracies = (1e-9, 1e-7)
    iteration_option = "simplex_iteration_limit"
    has_cones = False

    def options(self, accuracy: float, task: Task) -> dict[str, Any]:
        tolerances = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
        # Its active-set method for quadratic programmes can cycle.
        return {"qp_iteration_limit": 200_000, **dict.fromkeys(tolerances, accuracy)}


def by_problem_class(task: Task) -> list[Solver]:
    """The back ends that ``solver="cvxpy"`` tries in turn, best first."""
    if task.obstacles or not task.form.is_piecewise:
        return [Clarabel(), Ecos(), Scs()]
    if task.form.is_linear and len(task.form.b) <= 2_000:
        return [Highs(), Clarabel(), Ecos()]
    return [Clarabel(), Ecos(), Highs() if task.form.is_linear else Osqp()]
