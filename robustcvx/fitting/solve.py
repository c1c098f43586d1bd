"""`fit`, `solve` and `certify`, as users call them."""

from __future__ import annotations

import copy
from typing import Any

from robustcvx.aggregation.lazy import LazyProblem, problem_class
from robustcvx.engine.request import as_point, check_problem
from robustcvx.engine.solve import find_certificate, find_solution
from robustcvx.errors import warn
from robustcvx.fitting.lazy import LazyFit
from robustcvx.fitting.result import Fit
from robustcvx.model.checks import as_positive
from robustcvx.model.loss import Loss
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate
from robustcvx.solvers.base import Solver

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

    This is ``solve(Problem(...))``: see `Problem` and `solve` for the details.

    Parameters
    ----------
    A : array, sparse matrix, table or Dask collection
        The m × n design. No intercept is added.
    y : array
        The m observations.
    loss : Loss
        ρ, such as ``L1()`` or ``Huber()``.
    sigma : float or array, optional
        Known standard deviations.
    cov : array or sparse matrix, optional
        The covariance of y, in place of `sigma`.
    weights : array, optional
        A weight of 2 counts a row twice, and 0 leaves it out.
    constraints : list, optional
        `MaxShift`, `Bounds`, `Linear`, or callables ``(x, r) -> list`` of cvxpy constraints.
    penalty : optional
        `Lasso`, `Ridge`, `GroupLasso`, their sum, or a callable ``x -> expression``.
    names : list of str, optional
        The coefficients' names. By default, a table's column names.
    solver, tol, max_iter, x0, keep_iterates
        As for `solve`.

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
        What to minimise.
    solver : str, solver object or callable
        "auto" takes the fastest native path that fits, and "cvxpy" a reference that suits the
        problem. Any other solver runs that very method, or refuses with a list of those that can.
        A callable ``problem -> x`` is your own solver: its x is certified, and never altered.
    tol : float, optional
        What the certificate must meet: by default 1e-9 natively, and 1e-6 for a reference or a
        callable.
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
    InferenceWarning
        If the residuals contradict the `sigma` or `cov` that set the loss's scale.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.solve(rc.Problem([1, 1, 1], [1, 2, 9], rc.L1()), "highs").x.round(9)
    array([2.])
    """
    result, notices = solve_quietly(
        problem, solver, tol=tol, max_iter=max_iter, x0=x0, keep_iterates=keep_iterates
    )
    for variable, value in result.variables:
        variable.save_value(copy.copy(value))
    for notice in notices + result._precision_notices():
        warn(notice)
    return result


def solve_quietly(
    problem: Problem, solver: str | Solver = "auto", **options: Any
) -> tuple[Fit, list[Warning]]:
    """`solve`, with the warnings handed back for the caller to raise or not."""
    solution, notices = find_solution(problem, solver=solver, **options)
    return (LazyFit if isinstance(problem, LazyProblem) else Fit).of(solution), notices


def certify(problem: Problem, x: Any, *, tol: float | None = None) -> Certificate:
    """Judge anybody's x from the data alone.

    A dual feasible z bounds the optimum from below, and the gap to that bound is
    Σ [ρ(t) + ρ*(z) − z t]. An estimated scale is taken from x's own residuals, so that x is judged
    as a fixed point.

    Parameters
    ----------
    problem : Problem
        A convex one.
    x : array
        The coefficients to judge, from any source.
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
    return find_certificate(problem, point, tol)
