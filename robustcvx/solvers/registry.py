"""The solvers by name, and the choice among them."""

from __future__ import annotations

import difflib

from robustcvx.errors import InputError
from robustcvx.model.parts import Piece
from robustcvx.solvers.alternating import Alternating
from robustcvx.solvers.base import FunctionSolver, Solver, Task
from robustcvx.solvers.dikin import Dikin
from robustcvx.solvers.interior_point import InteriorPoint
from robustcvx.solvers.irls import IRLS
from robustcvx.solvers.newton import Newton
from robustcvx.solvers.reference.backends import Clarabel, Ecos, Highs, Osqp, Scs, by_problem_class
from robustcvx.solvers.simplex import Simplex

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        InteriorPoint(),
        Newton(),
        Simplex(),
        Dikin(),
        IRLS(),
        Alternating(),
        Clarabel(),
        Ecos(),
        Highs(),
        Osqp(),
        Scs(),
    )
}
NAMES = ("auto", *SOLVERS, "cvxpy")


class Refusal(InputError):
    """A solver was named that cannot solve the problem."""


def check_choice(choice: object) -> str | Solver:
    """A solver object, or a known name in lower case. A function is wrapped."""
    if isinstance(choice, Solver):
        if not isinstance(getattr(choice, "name", None), str):
            raise InputError(
                f'the solver {type(choice).__name__} needs a name, as in name = "mine"'
            )
        return choice
    if isinstance(choice, type) and issubclass(choice, Solver):
        raise InputError(
            f"solver is the class {choice.__name__}; call it, as in {choice.__name__}()"
        )
    if callable(choice):
        return FunctionSolver(choice)
    if isinstance(choice, str) and choice.lower() in NAMES:
        return choice.lower()
    close = difflib.get_close_matches(str(choice).lower(), NAMES, n=1)
    hint = f"did you mean {close[0]!r}? The" if close else "the"
    raise InputError(f"unknown solver {choice!r}: {hint} solvers are {', '.join(NAMES)}")


def accepting(task: Task) -> list[str]:
    """The names of the solvers that take this task."""
    return [name for name, solver in SOLVERS.items() if solver.refusal(task) is None]


def candidates(choice: str | Solver, task: Task) -> list[Solver]:
    """The solvers to try in turn. A named one stands alone, or refuses."""
    if choice == "auto" and not task.obstacles:
        # A user's own expression may be beyond the native solvers, or have no minimum.
        spare = by_problem_class(task) if task.problem.has_callables else []
        return [*_fastest_first(task), *spare]
    if choice in ("auto", "cvxpy"):
        return by_problem_class(task)
    solver = SOLVERS[choice] if isinstance(choice, str) else choice
    reason = solver.refusal(task)
    if reason is not None:
        others = ", ".join(accepting(task))
        raise Refusal(
            f"solver {solver.name!r} cannot solve this problem: {reason}. These can: {others}"
        )
    return [solver]


def _fastest_first(task: Task) -> list[Solver]:
    """The native solvers that suit the task. A later one runs only if those before it fail."""
    general, newton, part = SOLVERS["interior-point"], SOLVERS["newton"], task.form.plain_part
    (count, size), simplex = task.form.G.shape, SOLVERS["simplex"]
    # The simplex takes about 3n steps of mn each, but has far less to do in each.
    if count * size * size <= 3e5 and simplex.refusal(task) is None:
        return [simplex, general]
    if newton.refusal(task) is not None:
        return [general]
    # Newton needs many steps where the loss is close to |t|.
    if isinstance(part, Piece):
        is_round = (part.high - part.low) * part.softness > 0.4
    else:
        is_round = task.form.groups[0].curve.exponent >= 1.5
    return [newton, general] if is_round else [general, newton]
