"""The fits of one problem under a penalty that grows weaker."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustcvx.arrays import Array
from robustcvx.engine.request import Request
from robustcvx.engine.small import warn_if_slow
from robustcvx.engine.wide.statement import Statement
from robustcvx.engine.wide.working_set import WorkingSet
from robustcvx.errors import ConvergenceWarning, InputError, listing, warn
from robustcvx.fitting.result import Fit, new_rows
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.threads import threads_for
from robustcvx.methods.path_start import largest_alpha
from robustcvx.model.checks import as_number, as_vector, require
from robustcvx.model.loss import Loss
from robustcvx.model.problem import Problem
from robustcvx.progress import progress, report_step
from robustcvx.solvers.base import Solver
from robustcvx.storage import Stored

# The last alpha over the first. With fewer rows than unknowns the fit soon interpolates, so the
# path is shorter. A ridge starts far out, since it only tends to zero.
_RATIO, _WIDE_RATIO, _RIDGE_RATIO = 1e-3, 1e-2, 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Path(Stored):
    """The result of `fit_path`. ``path[k]`` is the `Fit` at ``path.alphas[k]``.

    `robustcvx.report.plot_path` draws it.

    Attributes
    ----------
    alphas : array
        The factors of the penalty, falling.
    fits : tuple of Fit
        One for each alpha.

    Examples
    --------
    >>> import robustcvx as rc
    >>> path = rc.fit_path([[1, 0], [0, 1]], [3, 1], rc.L2(), rc.Lasso(1), alphas=[2, 0.5])
    >>> path.x.round(9), path[1].status
    (array([[1. , 0. ],
           [2.5, 0.5]]), 'optimal')
    """

    alphas: Array
    fits: tuple[Fit, ...]

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    def __getitem__(self, index: Any) -> Any:
        return self.fits[index]

    @property
    def x(self) -> Array:
        """The coefficients, with a row for each alpha."""
        return np.array([fit.x for fit in self.fits])

    @property
    def status(self) -> NDArray[np.str_]:
        """The status of each fit."""
        return np.array([fit.status for fit in self.fits])

    @property
    def objective(self) -> Array:
        """The objective of each fit, with its penalty."""
        return np.array([fit.objective for fit in self.fits])

    def predict(self, A: Any) -> Array:
        """A x for new rows, with a column for each alpha."""
        return new_rows(self.fits[0].problem, A) @ self.x.T

    def __repr__(self) -> str:
        words, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))
        return f"Path(alpha from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}: {tally})"


def fit_path(
    A: Any,
    y: Any,
    loss: Loss,
    penalty: Any,
    *,
    count: int = 100,
    alphas: Any = None,
    ratio: float | None = None,
    sigma: Any = None,
    cov: Any = None,
    weights: Any = None,
    constraints: Any = (),
    names: Any = None,
    solver: str | Solver = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Path:
    """Minimise Σ weightsᵢ ρ((y − A x)ᵢ/sigmaᵢ) + alpha · penalty(x) for falling alphas.

    Each fit starts from the one before, and has its own certificate. The columns are not
    standardised, and an open scale is estimated for each fit.

    Parameters
    ----------
    penalty
        As for `fit`, such as ``Lasso([0, 1, 1])``, which leaves an intercept free.
    count : int
        How many alphas to take, in equal ratios. The first is the least at which every penalised
        coefficient is zero. A ridge, which sets none to zero, starts where they are next to it.
    alphas : array, optional
        Your own, which are sorted to fall.
    ratio : float, optional
        The last alpha over the first: by default 1e-3, or 1e-2 if there are no more rows than
        unknowns, and 1e-6 for a ridge.
    A, y, loss, sigma, cov, weights, constraints, names, solver, tol, max_iter
        As for `fit`.

    Warns
    -----
    ConvergenceWarning
        One, naming the fits that are not proved optimal.

    Examples
    --------
    >>> import robustcvx as rc
    >>> path = rc.fit_path([[1, 0], [0, 1]], [3, 1], rc.L2(), rc.Lasso(1), count=4)
    >>> path.alphas.round(3), path.x[:2].round(3)
    (array([3.   , 0.646, 0.139, 0.03 ]), array([[0.   , 0.   ],
           [2.354, 0.354]]))
    """
    problem = Problem(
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
    request = Request.of(problem, solver, tol, max_iter)
    path, notices = follow(problem, choose_alphas(problem, count, alphas, ratio), request)
    for notice in notices + path[-1]._precision_notices():
        warn(notice)
    return path


def choose_alphas(problem: Problem, count: Any, alphas: Any, ratio: Any) -> Array:
    """The falling alphas that the arguments of `fit_path` ask for."""
    if not problem.penalties:
        raise InputError("a path needs a penalty, such as Lasso(1)")
    if alphas is not None:
        given = np.atleast_1d(as_vector(alphas, "alphas", each="place", scalar=True))
        require(given >= 0, given, "alphas", "zero or more", "place")
        if not len(given):
            raise InputError("alphas is empty")
        return np.sort(given)[::-1].copy()
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"count must be a whole number from 1 up, not {count!r}")
    if ratio is not None and not 0 < as_number(ratio, "ratio") < 1:
        raise InputError(f"ratio must lie strictly between 0 and 1, but it is {ratio:g}")
    if problem.loss.is_high_breakdown:
        name = type(problem.loss).__name__
        raise InputError(f"under {name} no formula gives the alpha that makes x zero; give alphas")
    with threads_for(problem.A.shape[1]):
        first, is_ridge = largest_alpha(problem)
    # A weight of 2 is a row twice.
    is_wide = np.maximum(problem.row_weights, problem.row_weights > 0).sum() <= problem.A.shape[1]
    ratio = ratio or (_RIDGE_RATIO if is_ridge else _WIDE_RATIO if is_wide else _RATIO)
    return first * np.geomspace(1.0, ratio, int(count))


def follow(problem: Problem, alphas: Array, request: Request) -> tuple[Path, list[Warning]]:
    """The path of a problem whose penalty is that of alpha = 1, and the warnings about it."""
    statement = Statement.of(problem) if request.is_open else None
    statement = statement if statement and statement.gains_from_working_set else None
    if statement is not None and statement.curve is not None:
        warn_if_slow(len(alphas))
    options: dict[str, Any] = {
        "solver": request.solver,
        "tol": request.tol,
        "max_iter": request.max_iter,
    }
    fits: list[Fit] = []
    notices: dict[str, Warning] = {}
    search: WorkingSet | None = None
    with progress(), threads_for(problem.A.shape[1]):
        for alpha in alphas.tolist():
            start, solution = fits[-1].x if fits else None, None
            if statement is not None and alpha:
                if search is None:
                    search = WorkingSet(statement.times(alpha), request.tol, start)
                else:
                    search.move_to(statement.times(alpha))
                solution = search.solve()
            if solution is None:
                own = replace(problem, penalty=alpha * problem.penalty if alpha else None)
                search, (solution, found) = None, solve_quietly(own, x0=start, **options)
                notices |= {str(n): n for n in found if not isinstance(n, ConvergenceWarning)}
            fits.append(Fit.of(solution))
            report_step("path", len(fits))
    path = Path(alphas, tuple(fits))
    unproved = np.flatnonzero(np.isin(path.status, ("inaccurate", "iteration_limit")))
    text = f"fits {listing(unproved)} of the path ended without proof that they are optimal"
    return path, [*notices.values(), *[ConvergenceWarning(text)] * bool(len(unproved))]
