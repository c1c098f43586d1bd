"""What a solver is given and what it hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.model.problem import Problem
from robustcvx.model.snapshot import name_of
from robustcvx.model.term import Term
from robustcvx.solvers.form import Form

Stop: TypeAlias = Literal["converged", "iteration_limit", "stalled", "infeasible", "unbounded"]


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, standardised around one point.

    The user's unknowns are ``centre + unit * transform @ x``, and the user's objective is
    exp(`log_factor`) times the form's.

    Attributes
    ----------
    problem : Problem
        With an estimated scale set to its current value.
    terms, spans : tuple
        The declared terms, loss first, and the rows that each has in `rows`.
    rows : Form
        The terms' rows over the user's unknowns alone.
    form : Form
        What a general solver minimises: `rows`, plus the epigraphs of the terms that are not
        separable. Without such terms it is `rows` itself.
    obstacles : tuple of str
        Why some declarations are missing from the terms. Only a reference can then solve it.
    auxiliary, auxiliary_units : array or None
        The form's last unknowns stand for ``auxiliary + unit * auxiliary_units * u``.
    centre, unit, transform, log_factor
        The way back to the user's units, as above.
    """

    problem: Problem
    terms: tuple[Term, ...]
    spans: tuple[slice, ...]
    rows: Form
    form: Form
    centre: Array
    unit: float
    transform: Matrix
    log_factor: float
    obstacles: tuple[str, ...] = ()
    auxiliary: Array | None = None
    auxiliary_units: Array | None = None

    def restore(self, x: Array) -> Array:
        """The user's unknowns, from the form's."""
        return self.centre + self.unit * (self.transform @ x[: self.transform.shape[1]])

    def restore_auxiliary(self, x: Array) -> Array | None:
        """The auxiliary unknowns in the user's units, if the form has some and x holds them."""
        if self.auxiliary is None or self.auxiliary_units is None or len(x) < self.form.G.shape[1]:
            return None
        return self.auxiliary + self.unit * x[self.transform.shape[1] :] * self.auxiliary_units


def _ignore(x: Array, t: Array) -> None:
    """Record nothing."""


@dataclass(frozen=True)
class Control:
    """How far to go, and whom to tell.

    Attributes
    ----------
    tol : float
        The relative duality gap that the answer must meet. Aim below it.
    max_iter : int or None
        None leaves the limit to the solver.
    warm : bool
        The origin is the user's x0 or an earlier answer. Otherwise it is only a rough robust fit,
        and a method with a start of its own uses that.
    record : callable
        Call it with x and its residuals t in `Task.form` after each step.
    rescale : callable or None
        Where the scale is being estimated, maps residuals t to the factor by which the form's
        Huber threshold should change. A solver may follow it as it goes, or ignore it.
    """

    tol: float = 1e-9
    max_iter: int | None = None
    warm: bool = False
    record: Callable[[Array, Array], None] = _ignore
    rescale: Callable[[Array], float] | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solver's answer in the form's terms. Whether it is optimal is decided elsewhere.

    Attributes
    ----------
    z : array or None
        A dual point, if the solver has one.
    message : str
        The solver's own word on why it stopped.
    unique : bool or None
        For a linear programme, whether the optimum is unique, if the solver found that out.
    conic : tuple or None
        Where the task has obstacles: a reference's cone programme, and its point in it.
    x : array
        The form's unknowns.
    iterations : int
        How many steps it took.
    stop : str
        Why it ended: "converged", "iteration_limit", "stalled", "infeasible" or "unbounded".
    """

    x: Array
    z: Array | None
    iterations: int
    stop: Stop = "converged"
    message: str = ""
    unique: bool | None = None
    conic: Any = None


def checked_outcome(name: str, outcome: Any, task: Task) -> Outcome:
    """A solver's outcome, or the error that says what is wrong with it."""
    if not isinstance(outcome, Outcome):
        kind = type(outcome).__name__
        raise InputError(
            f"run of solver {name!r} must return Outcome(x, z, iterations), not {kind}"
        )
    rows, size = task.form.G.shape
    is_x = np.ndim(outcome.x) == 1 and task.transform.shape[1] <= len(outcome.x) <= size
    if not (is_x and (outcome.z is None or np.shape(outcome.z) == (rows,))):
        raise InputError(
            f"solver {name!r} must give an x of {size} entries, and a z of {rows} or None"
        )
    return replace(outcome, x=np.asarray(outcome.x, dtype=float))


class Solver(ABC):
    """One algorithm. Subclass it to run your own on standardised problems.

    A subclass has a `name`, and its options are its fields. `run` gets a problem whose columns are
    well conditioned and whose residuals are about 1, and the library does the rest: the user's
    units, the estimated scale, another run if the answer falls short, and the certificate.

    Examples
    --------
    Huber's modified residuals, which repeat least squares on clipped residuals:

    >>> import numpy as np
    >>> import robustcvx as rc
    >>> class ModifiedResiduals(rc.solvers.Solver):
    ...     name = "modified-residuals"
    ...     def refusal(self, task):
    ...         part = task.form.plain_part
    ...         return None if getattr(part, "softness", 0) else "it solves only Huber fits"
    ...     def run(self, task, control):
    ...         form, x = task.form, np.zeros(task.form.G.shape[1])
    ...         gram = form.G.T @ (form.weights[:, None] * form.G) / form.plain_part.softness
    ...         for step in range(control.max_iter or 200):
    ...             x += np.linalg.solve(gram, form.slopes(form.residuals(x)) @ form.G)
    ...         return rc.solvers.Outcome(x, None, step + 1)
    >>> fit = rc.fit([1, 1, 1], [1, 2, 9], rc.Huber(1), sigma=1, solver=ModifiedResiduals())
    >>> fit.x.round(6), fit.status
    (array([2.]), 'optimal')
    """

    name: ClassVar[str]
    default_tol: ClassVar[float] = 1e-9
    #: Whether an answer that fails its certificate may be run again from where it ended.
    restarts: ClassVar[bool] = True
    #: Whether it passes the problem to cvxpy.
    is_reference: ClassVar[bool] = False

    @abstractmethod
    def refusal(self, task: Task) -> str | None:
        """Why it cannot solve this task, as in "it solves only L1 fits"; or None if it can."""

    @abstractmethod
    def run(self, task: Task, control: Control) -> Outcome:
        """Solve a task that it does not refuse, as far as `control` says."""


class FunctionSolver(Solver):
    """A user's function from a problem to x. It works on the problem as declared, not on a task."""

    default_tol = 1e-6

    def __init__(self, function: Callable[[Problem], Any]) -> None:
        self.function = function
        vars(self)["name"] = name_of(function)

    def refusal(self, task: Task) -> str:
        return "a function is taken by fit, solve, crosscheck and benchmark only"

    def run(self, task: Task, control: Control) -> Outcome:
        raise NotImplementedError(self.refusal(task))
