"""The main job: declare, standardise, solve, undo the scaling, certify."""

from __future__ import annotations

import numbers
import sys
import warnings
from typing import Any

from robustcvx.arrays import Array
from robustcvx.errors import ConvergenceWarning, InputError, RankWarning, SolverError, listing
from robustcvx.fitting.certificate import Certificate, Examination
from robustcvx.fitting.driver import Answer, Driver
from robustcvx.fitting.infeasible import diagnose
from robustcvx.fitting.layout import Layout
from robustcvx.fitting.progress import progress
from robustcvx.fitting.result import Fit
from robustcvx.fitting.tall.entry import certify_tall, problem_class, solve_tall
from robustcvx.fitting.text import printable
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.threads import threads_for
from robustcvx.model.checks import as_positive, as_vector
from robustcvx.model.losses import Loss
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver
from robustcvx.solvers.registry import check_choice

CERTIFY_TOL = 1e-6


def fit(
    A: Any,
    y: Any,
    loss: Loss,
    *,
    sigma: Any = None,
    cov: Any = None,
    weights: Any = None,
    constraints: Any = (),
    penalty: Any = None,
    names: Any = None,
    solver: str | Solver = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    keep_iterates: bool = False,
) -> Fit:
    """Minimise Σ weightsᵢ ρ((y − A x)ᵢ/sigmaᵢ) + penalty(x) under the constraints.

    This is ``solve(Problem(...))``: see `Problem` and `solve` for the arguments.

    Examples
    --------
    >>> import robustcvx as rc
    >>> A = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]]
    >>> fit = rc.fit(A, [1, 3, 50, 7, 9], rc.L1())
    >>> fit.x.round(9), fit.status
    (array([1., 2.]), 'optimal')
    """
    problem = problem_class(A, y, sigma, weights)(
        A,
        y,
        loss,
        sigma=sigma,
        cov=cov,
        weights=weights,
        constraints=constraints,
        penalty=penalty,
        names=names,
    )
    return solve(problem, solver, tol=tol, max_iter=max_iter, x0=x0, keep_iterates=keep_iterates)


def solve(
    problem: Problem,
    solver: str | Solver = "auto",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    keep_iterates: bool = False,
) -> Fit:
    """Solve a problem and certify the answer.

    Parameters
    ----------
    problem : Problem
    solver : str or solver object
        "auto" takes the fastest native path that fits, and "cvxpy" a reference that suits the
        problem. Any other solver runs that very method, or refuses with a list of those that can.
    tol : float, optional
        What the certificate must meet: by default 1e-9 natively, and 1e-6 for a reference.
    max_iter : int, optional
        The most steps to take in all.
    x0 : array, optional
        A point to start from.
    keep_iterates : bool
        Keep x after each step, in ``fit.history.iterates``.

    Raises
    ------
    InfeasibleError
        Naming the limits in conflict.

    Warns
    -----
    ConvergenceWarning
        If the certificate does not hold.
    RankWarning
        Naming the columns that depend on each other.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.solve(rc.Problem([1, 1, 1], [1, 2, 9], rc.L1()), "highs").x.round(9)
    array([2.])
    """
    result, notices = solve_quietly(
        problem, solver, tol=tol, max_iter=max_iter, x0=x0, keep_iterates=keep_iterates
    )
    for notice in notices:
        warn(notice)
    return result


def solve_quietly(
    problem: Problem,
    solver: str | Solver = "auto",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    keep_iterates: bool = False,
) -> tuple[Fit, list[Warning]]:
    """`solve`, with the warnings handed back for the caller to raise or not."""
    check_problem(problem)
    choice = check_choice(solver)
    tol = None if tol is None else as_positive(tol, "tol")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter >= 1):
        raise InputError(f"max_iter must be a whole number from 1 up, not {max_iter!r}")
    start = None if x0 is None else as_point(problem, x0, "x0")
    with progress(), threads_for(_dense_width(problem)):
        if not problem.loss.is_convex:
            from robustcvx.fitting.descent import descend

            return descend(problem, choice, tol, max_iter, start, keep_iterates)
        if tall := solve_tall(problem, choice, tol, max_iter, keep_iterates):
            return tall[0], [*rank_notices(problem, tall[1]), *convergence_notices(tall[0])]
        layout = Layout(problem)
        answer = find_answer(Driver(layout, start), choice, tol, max_iter, keep_iterates)
    result = as_fit(answer)
    return result, [*rank_notices(problem, layout.dependent), *convergence_notices(result)]


def _dense_width(problem: Problem) -> int:
    """The most columns that a dense matrix of the problem has."""
    matrices = [problem.A] if problem.cov is None else [problem.A, problem.cov]
    return max((matrix.shape[1] for matrix in matrices if not is_sparse(matrix)), default=0)


def find_answer(
    driver: Driver,
    choice: str | Solver,
    tol: float | None = None,
    max_iter: int | None = None,
    keep_iterates: bool = False,
) -> Answer:
    """The driver's answer, unless the problem turns out to have none."""
    try:
        answer = driver.solve(choice, tol, max_iter, keep_iterates)
    except SolverError as failure:
        raise (diagnose(driver, False) or failure) from None
    stop, certificate = answer.outcome.stop, answer.certificate
    if certificate.violation > min(certificate.tol, 1e-9) or (
        stop == "infeasible" and not certificate.ok
    ):
        error = diagnose(driver, stop == "infeasible")
        if error is not None:
            raise error
    if stop == "unbounded" and not certificate.ok and driver.layout.problem.has_callables:
        raise InputError(
            f"the objective has no minimum: it falls without end ({answer.outcome.message})"
        )
    return answer


def as_fit(answer: Answer) -> Fit:
    """The public face of an answer."""
    examination, outcome = answer.examination, answer.outcome
    problem, scale = examination.layout.problem, examination.scale
    if answer.is_accepted:
        status = "optimal" if answer.certificate.ok else "unverified"
    else:
        status = "iteration_limit" if outcome.stop == "iteration_limit" else "inaccurate"
    return Fit(
        problem=problem,
        x=examination.x,
        residuals=problem.y - problem.A @ examination.x,
        objective=examination.objective(),
        status=status,
        solver=answer.solver.name,
        iterations=answer.iterations,
        certificate=answer.certificate,
        history=answer.recorder.history(),
        message=outcome.message,
        fitted_scale=None if scale is None else 0.0 if scale.is_zero else scale.value,
    )


def rank_notices(problem: Problem, dependent: Any) -> list[Warning]:
    """The warning about dependent columns, if there are any."""
    if not len(dependent):
        return []
    names = problem.names
    columns = listing(f"'{printable(names[j])}'" if names else j for j in dependent)
    cause = (
        f"column {columns} is zero"
        if len(dependent) == 1
        else f"columns {columns} are linearly dependent"
    )
    return [
        RankWarning(
            f"{cause}, so the data do not determine x; this is one of many equally good fits"
        )
    ]


def convergence_notices(result: Fit) -> list[Warning]:
    """The warning about a fit that is not proved optimal, if it is not."""
    if result.status not in ("inaccurate", "iteration_limit"):
        return []
    remedy = "raise max_iter" if result.status == "iteration_limit" else "loosen tol"
    word = f" ({result.message})" if result.message else ""
    ending = result.status.replace("iteration_limit", "at its iteration limit")
    text = (
        f"{result.solver} ended {ending} "
        f"after {result.iterations} iterations{word}; certificate: {result.certificate}. "
        f"Try another solver, or {remedy}"
    )
    return [ConvergenceWarning(text)]


def warn(notice: Warning) -> None:
    """Raise a warning at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("robustcvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, stacklevel=level)


def check_problem(problem: object) -> None:
    """Refuse anything but a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a robustcvx Problem, not {type(problem).__name__}")


def as_point(problem: Problem, x: Any, name: str) -> Array:
    """A finite vector with an entry for each column. A Series is matched by name."""
    labels: Any = getattr(x, "index", None)
    if (
        hasattr(labels, "equals")
        and problem.names
        and sorted(map(str, labels)) == sorted(problem.names)
    ):
        places = {str(label): place for place, label in enumerate(labels)}
        x = x.iloc[[places[name] for name in problem.names]] if len(places) == len(x) else x
    return as_vector(
        x, name, problem.A.shape[1], each="column", scalar=problem.A.shape[1] == 1
    ).copy()


def certify(problem: Problem, x: Any, *, tol: float | None = None) -> Certificate:
    """Judge anybody's x from the data alone.

    A dual feasible z bounds the optimum from below, and the gap to that bound is
    Σ [ρ(t) + ρ*(z) − z t]. An estimated scale is taken from x's own residuals, so that x is judged
    as a fixed point.

    Parameters
    ----------
    problem : Problem
    x : array
    tol : float, optional
        What the gap and the violation must meet; 1e-6 by default.

    Examples
    --------
    >>> import robustcvx as rc
    >>> problem = rc.Problem([1, 1, 1], [1, 2, 1e12], rc.L1())
    >>> rc.certify(problem, [2.0]).ok, rc.certify(problem, [2.001]).ok
    (True, False)
    """
    check_problem(problem)
    point, tol = as_point(problem, x, "x"), CERTIFY_TOL if tol is None else as_positive(tol, "tol")
    with threads_for(_dense_width(problem)):
        if (verdict := certify_tall(problem, point, tol)) is not None:
            return verdict
        layout = Layout(problem)
        return Driver(layout).judge(Examination(layout, point), tol)
