"""Many fits of one shape, solved together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.errors import ConvergenceWarning, RankWarning, SolverError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.matrices import as_dense
from robustcvx.methods.many_data import Problems
from robustcvx.methods.stack import STACKED_LOSSES, Criterion, solve_stack
from robustcvx.model.checks import as_positive
from robustcvx.model.losses import Huber, Loss
from robustcvx.proof.certificate import Certificate
from robustcvx.solvers.base import Solver
from robustcvx.solvers.stacked.algebra import medians, times
from robustcvx.standardise.sizes import NORMAL_MEDIAN

# The stack is taken in slices of this many cells of A, which stay in the cache.
_SLICE_CELLS = 1 << 17
# A problem with more cells than this gains nothing from company.
_LARGEST_STACKED = 30_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits:
    """The result of `fit_many`, with one entry for each problem. ``fits[k]`` is an ordinary `Fit`.

    Attributes
    ----------
    x : array
        The coefficients, a row for each problem.
    residuals : array
    objective : array
    status : array of str
        As in `Fit`; or "failed", with an x of NaN, where the solver broke down.
    gap : array
        The gap of each certificate.
    scale : array
        Huber's scale, given or estimated; NaN under other losses.
    solver : array of str
        "stacked simplex" or "stacked newton"; or the solver that took the problem on its own.
    iterations : array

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
        problem = self._problems.problem(k)
        return Fit(
            problem=problem,
            x=self.x[k],
            residuals=self.residuals[k],
            objective=float(self.objective[k]),
            status=str(self.status[k]),
            solver=str(self.solver[k]),
            iterations=int(self.iterations[k]),
            certificate=Certificate(float(self.gap[k]), 0.0, self._tol),
            history=History(self.objective[k : k + 1]),
            fitted_scale=float(self.scale[k]) if problem.estimates_scale else None,
        )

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

    Under L1, quantile, L2, Huber, Power and Minimax, small problems take their steps together.
    Any that this does not certify, and all under other losses, go through `solve` one by one.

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
    (count, rows), size = problems.Y.shape, problems.A.shape[-1]
    fits = Fits(
        x=np.full((count, size), np.nan),
        residuals=np.full((count, rows), np.nan),
        objective=np.full(count, np.nan),
        status=np.full(count, "failed", dtype="U15"),
        gap=np.full(count, np.inf),
        scale=np.full(count, np.nan),
        solver=np.full(count, "", dtype="U24"),
        iterations=np.zeros(count, dtype=np.intp),
        _problems=problems,
        _alone={},
        _tol=tol or Solver.default_tol,
    )
    if type(problems.loss) in STACKED_LOSSES and size <= rows and rows * size <= _LARGEST_STACKED:
        step = _SLICE_CELLS // (rows * size)
        for first in range(0, count, step):
            # One problem's overflow must not trouble the rest: its certificate fails instead.
            with np.errstate(all="ignore"):
                _solve_together(fits, slice(first, first + step))
    left = np.flatnonzero(fits.status != "optimal").tolist()
    dependent = [k for k in left if _solve_alone(fits, k, tol)]
    _warn_of(fits, dependent)
    return fits


def _solve_together(fits: Fits, span: slice) -> None:
    """Fill in a slice of `fits`. Only certified problems get the status "optimal"."""
    problems, loss = fits._problems, fits._problems.loss
    A = problems.A[span] if problems.is_stack else as_dense(problems.A)[None]
    Y, sigma, weights = problems.Y[span], *problems.row_values(span)
    criterion = Criterion.of(loss, problems.sigma is not None)
    scaled = A if problems.sigma is None else A / sigma[:, :, None]
    x, gaps, steps = solve_stack(scaled, Y / sigma, weights, criterion, fits._tol)
    fits.x[span], fits.gap[span], fits.iterations[span] = x, gaps, steps
    fits.residuals[span] = residuals = Y - times(A, x)
    t, weights = np.where(weights > 0, residuals / sigma, 0.0), np.broadcast_to(weights, Y.shape)
    if criterion.is_minimax:
        fits.objective[span] = np.abs(t).max(axis=1)
    elif isinstance(loss, Huber):
        is_open = loss.has_free_scale and problems.sigma is None
        scale = medians(np.abs(t), weights) / NORMAL_MEDIAN if is_open else loss.scale or 1.0
        fits.scale[span] = scale
        cutoff = loss.threshold * np.maximum(fits.scale[span, None], 1e-300)
        slopes = t.clip(-cutoff, cutoff)
        fits.objective[span] = (weights * slopes * (t - slopes / 2)).sum(axis=1)
    else:
        fits.objective[span] = (weights * loss.value(t)).sum(axis=1)
    fits.status[span] = np.where(gaps <= fits._tol, "optimal", "failed")
    fits.solver[span] = criterion.method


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
    if isinstance(fit.problem.loss, Huber):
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
