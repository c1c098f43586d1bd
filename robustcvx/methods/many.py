"""Many fits of one shape, solved together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustcvx.arrays import Array, Indices
from robustcvx.engine.small import kernel_criterion, solution_from, warn_if_slow
from robustcvx.errors import ConvergenceWarning, RankWarning, SolverError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.kernels.dense import Batch, solve_batch
from robustcvx.linalg.matrices import as_dense
from robustcvx.methods.many_data import Problems
from robustcvx.model.checks import as_positive
from robustcvx.model.losses import Loss
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits:
    """The result of `fit_many`, with one entry for each problem. ``fits[k]`` is an ordinary `Fit`.

    Attributes
    ----------
    x : array
        The coefficients, a row for each problem.
    residuals : array
        Y − A x, with a row for each problem.
    objective : array
        Each problem's, at its x.
    status : array of str
        As in `Fit`; or "failed", with an x of NaN, where the solver broke down.
    gap : array
        The gap of each certificate.
    scale : array
        Huber's scale, given or estimated; NaN under other losses.
    solver : array of str
        "stacked simplex" or "stacked newton"; or the solver that took the problem on its own.
    iterations : array
        Each problem's number of steps.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fits = rc.fit_many([1, 1, 1], [[1, 2, 9], [4, 5, 6]], rc.L1(), sigma=1)
    >>> len(fits), fits[0].outliers
    (2, array([2]))
    """

    x: Array
    residuals: Array
    objective: Array
    status: NDArray[np.str_]
    gap: Array
    scale: Array
    solver: NDArray[np.str_]
    iterations: Indices
    _problems: Problems
    _alone: dict[int, Fit]
    _tol: float

    def __len__(self) -> int:
        return len(self.x)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        k = range(len(self))[index]
        if isinstance(k, range):
            return [self[one] for one in k]
        if k in self._alone:
            return self._alone[k]
        batch = Batch(self.x, self.residuals, self.objective, self.gap, self.scale, self.iterations)
        found = solution_from(batch, k, self._problems.problem(k), str(self.solver[k]), self._tol)
        return Fit.of(replace(found, status=str(self.status[k])))

    def __repr__(self) -> str:
        words, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))
        return (
            f"Fits({self._problems.loss!r}, {self.residuals.shape[1]} × {self.x.shape[1]}: {tally})"
        )


def fit_many(
    A: Any, Y: Any, loss: Loss, *, sigma: Any = None, weights: Any = None, tol: float | None = None
) -> Fits:
    """For each row y of Y, minimise Σ weightsᵢ ρ((y − A x)ᵢ/sigmaᵢ), and certify the answer.

    Compiled code solves them on all cores, under any convex loss that is piecewise linear, or made
    of parabolas, lines and powers without a kink. Any problem that it does not certify, and all
    under other losses, go through `solve` one by one.

    Parameters
    ----------
    A : array, sparse matrix or DataFrame
        One m × n design for all problems, or a k × m × n stack of them.
    Y : array
        k × m, a row for each problem.
    loss : Loss
        An open Huber scale is estimated for each problem.
    sigma, weights : float or array, optional
        One number, m for all problems, or k × m. A weight of 0 leaves a row out, so shorter
        problems can be padded.
    tol : float, optional
        What each certificate must meet; 1e-9 by default.

    Warns
    -----
    ConvergenceWarning, RankWarning
        At most one of each, naming the problems.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fits = rc.fit_many([1, 1, 1], [[1, 2, 9], [4, 5, 6]], rc.L1())
    >>> fits.x.round(9).ravel(), fits.status.tolist()
    (array([2., 5.]), ['optimal', 'optimal'])
    """
    problems = Problems(A, Y, loss, sigma, weights)
    tol = None if tol is None else as_positive(tol, "tol")
    fits = _solve_together(problems, tol)
    left = np.flatnonzero(fits.status != "optimal").tolist()
    dependent = [k for k in left if _solve_alone(fits, k, tol)]
    _warn_of(fits, dependent)
    return fits


def _solve_together(problems: Problems, tol: float | None) -> Fits:
    """What the kernels prove. All other problems have the status "failed" so far."""
    (count, rows), size = problems.Y.shape, problems.A.shape[-1]
    first, tol = problems.problem(0), tol or Solver.default_tol
    criterion = kernel_criterion(first)
    if criterion is None:
        batch, solver = Batch.unsolved(count, rows, size), ""
    else:
        warn_if_slow(count)
        A = problems.A if problems.is_stack else as_dense(problems.A)[None]
        batch = solve_batch(A, problems.Y, problems.sigma, problems.weights, [criterion], tol)
        solver = f"stacked {criterion.solver}"
    if _is_huber(first) and not first.estimates_scale:
        batch.scale[:] = first.loss.given_scale or 1.0
    return Fits(
        x=batch.x,
        residuals=batch.residuals,
        objective=batch.objective,
        status=np.array(["failed", "optimal"], dtype="U15")[batch.is_proved.astype(np.intp)],
        gap=batch.gap,
        scale=batch.scale,
        solver=np.array(["", solver], dtype="U24")[batch.is_proved.astype(np.intp)],
        iterations=batch.steps,
        _problems=problems,
        _alone={},
        _tol=tol,
    )


def _is_huber(problem: Problem) -> bool:
    curve = problem.loss.sole_curve(len(problem.y))
    return curve is not None and curve.huber_threshold is not None


def _solve_alone(fits: Fits, k: int, tol: float | None) -> bool:
    """Fill in one entry of `fits` by the ordinary solve. Returns whether columns are dependent."""
    try:
        fit, notices = solve_quietly(fits._problems.problem(k), tol=tol)
    except SolverError:
        fits.x[k] = fits.residuals[k] = fits.objective[k] = fits.scale[k] = np.nan
        return False
    fits._alone[k] = fit
    fits.x[k], fits.residuals[k], fits.objective[k] = fit.x, fit.residuals, fit.objective
    fits.status[k], fits.solver[k], fits.iterations[k] = fit.status, fit.solver, fit.iterations
    fits.gap[k] = fit.certificate.gap
    if _is_huber(fit.problem) or fit.problem.estimates_scale:
        fits.scale[k] = fit.scale
    return any(isinstance(notice, RankWarning) for notice in notices)


def _warn_of(fits: Fits, dependent: list[int]) -> None:
    if dependent:
        warn(
            RankWarning(
                f"the columns are linearly dependent in problems {listing(dependent)}, so the data "
                "do not determine x there; each is one of many equally good fits"
            )
        )
    unproved = np.flatnonzero(~np.isin(fits.status, ("optimal", "unverified", "stationary")))
    if len(unproved):
        text = f"problems {listing(unproved)} ended without proof that they are optimal: see status"
        warn(ConvergenceWarning(text))
