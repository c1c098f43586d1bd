"""The back ends behind cvxpy, as solvers. No native solver touches their answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from robustcvx.errors import SolverError
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.reference import calls
from robustcvx.solvers.reference.calls import Point
from robustcvx.solvers.reference.cones import ConeProduct

if TYPE_CHECKING:
    from robustcvx.solvers.reference.programme import Programme


class Reference(Solver):
    """A solver of the cone programme that cvxpy makes of the declaration's own formulas."""

    default_tol = 1e-6
    is_reference = True
    call: ClassVar[Callable[[Programme, float, int | None], Point]]
    #: The accuracy to ask for, tightest first. A looser one is tried if the back end gives up.
    accuracies: ClassVar[tuple[float, ...]] = (1e-10, 1e-8)
    has_cones: ClassVar[bool] = True
    has_quadratic_objective: ClassVar[bool] = True

    def takes(self, cones: ConeProduct) -> bool:
        return self.has_cones or cones.is_polyhedral

    def refusal(self, task: Task) -> str | None:
        if not all(term.curve.is_stated for term in task.terms if term.curve):
            return "cvxpy cannot state a loss that is given as NumPy functions"
        if not task.problem.has_callables:
            fits = self.has_cones or task.form.is_piecewise
            return None if fits else "it solves only linear and quadratic programmes"
        from robustcvx.solvers.reference.statement import Statement

        compiled = Statement.of(task.problem).compiled(quadratic=self.has_quadratic_objective)
        return None if self.takes(compiled.cones) else "it lacks a cone that the declaration needs"

    def run(self, task: Task, control: Control) -> Outcome:
        from robustcvx.solvers.reference.programme import falls_along
        from robustcvx.solvers.reference.refinement import solve_refined
        from robustcvx.solvers.reference.statement import Statement

        if not task.transform.shape[1]:
            return Outcome(np.zeros(0), None, 0)
        # Where the proof comes from the programme, that must have the user's own objective.
        statement = Statement.of(task.problem, any_equivalent=not task.obstacles)
        # The conic proof corrects the dual point itself, so it needs fewer spare digits.
        accuracy = max(control.tol, 1e-8) / 1e3 if task.obstacles else None
        programme, point = solve_refined(
            task,
            statement,
            lambda programme: self.solve(programme, control.max_iter, accuracy),
            quadratic=self.has_quadratic_objective,
        )
        message = f"{self.name} says {point.word}"
        if point.stop == "unbounded" and not falls_along(programme, point.ray):
            point = replace(point, stop="stalled")
        solved = (programme, point) if task.obstacles else None
        x = programme.unknowns(point.v)
        return Outcome(x, None, point.iterations, point.stop, message, conic=solved)

    def solve(
        self, programme: Programme, steps: int | None = None, first: float | None = None
    ) -> Point:
        """The back end's answer, or its last try. The `first` accuracy may be given."""
        if not self.takes(programme.cones):
            raise SolverError(f"{self.name} lacks a cone that the declaration needs")
        for accuracy in (first or self.accuracies[0], *self.accuracies[1:]):
            try:
                point = type(self).call(programme, accuracy, steps)
            except Exception as error:  # Each back end has exceptions of its own.
                raise SolverError(f"{self.name} failed: {' '.join(str(error).split())}") from error
            if point.stop != "stalled" or point.v.any():
                break
        is_cut_short = steps and point.stop == "stalled" and point.iterations >= steps
        return replace(point, stop="iteration_limit") if is_cut_short else point


@dataclass(frozen=True)
class Clarabel(Reference):
    name = "clarabel"
    call = calls.clarabel


@dataclass(frozen=True)
class Ecos(Reference):
    name = "ecos"
    call = calls.ecos
    has_quadratic_objective = False

    def takes(self, cones: ConeProduct) -> bool:
        return not (cones.psd or cones.powers)


@dataclass(frozen=True)
class Scs(Reference):
    name = "scs"
    call = calls.scs
    accuracies = (1e-9,)

    def takes(self, cones: ConeProduct) -> bool:
        return all(alpha.shape[1] == 2 for alpha in cones.powers)


@dataclass(frozen=True)
class Osqp(Reference):
    name = "osqp"
    call = calls.osqp
    accuracies = (1e-9,)
    has_cones = False


@dataclass(frozen=True)
class Highs(Reference):
    name = "highs"
    call = calls.highs
    accuracies = (1e-9, 1e-7)
    has_cones = False


def by_problem_class(task: Task) -> list[Solver]:
    """The back ends that ``solver="cvxpy"`` tries in turn, best first."""
    if task.obstacles or not task.form.is_piecewise:
        return [Clarabel(), Ecos(), Scs()]
    if task.form.is_linear and len(task.form.b) <= 2_000:
        return [Highs(), Clarabel(), Ecos()]
    return [Clarabel(), Ecos(), Highs() if task.form.is_linear else Osqp()]
