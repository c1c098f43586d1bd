"""L1 estimation from groups of observations that arrive one after another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.engine.request import Request
from robustcvx.engine.small import solve_small
from robustcvx.errors import InputError, warn
from robustcvx.fitting.result import Fit, new_rows
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.matrices import as_dense, is_sparse, stack_rows
from robustcvx.model.labels import row_labels
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.standardise.sizes import ROUNDING, lower_median


class RecursiveL1:
    """Minimise Σ |rᵢ|/sigmaᵢ over all groups so far, as each new group arrives.

    This is Khodabandeh and Amiri-Simkooei's recursion, made exact. An update continues by Dikin
    steps from the last estimate, on the rows whose residuals are near zero. The others enter as two
    sums, one for each sign, and join in if their sign changes. The result is the batch optimum.

    Any old row can come to matter again, so the object keeps its own copy of them all: O(mn)
    numbers for dense groups and O(nonzeros) for sparse ones.

    Parameters
    ----------
    names : list of str, optional
        The coefficients' names. By default, the first group's column names, if it has any.
    solver : {"auto", "dikin"}
        "dikin" always takes the paper's steps. "auto" takes those of the compiled simplex instead
        where the rows are dense.

    Examples
    --------
    >>> import robustcvx as rc
    >>> level = rc.RecursiveL1()
    >>> level.update([1, 1, 1], [1, 2, 9]).x.round(9)
    array([2.])
    >>> level.update([1, 1], [3, 4]).x.round(9)
    array([3.])
    """

    # For an object that release 0.1 pickled.
    _solver = "auto"

    def __init__(self, *, names: Any = None, solver: str = "auto") -> None:
        if solver not in ("auto", "dikin"):
            raise InputError(f"solver must be 'auto' or 'dikin', not {solver!r}")
        self._names, self._solver = names, solver
        self._state: _State | None = None

    @property
    def fit(self) -> Fit | None:
        """The latest fit, or None before the first group."""
        return self._state.fit if self._state else None

    def update(self, A: Any, y: Any, sigma: Any = None) -> Fit:
        """Add a group, and return the fit of all groups so far.

        A call that raises leaves the state as it was.

        Parameters
        ----------
        A : array, sparse matrix or DataFrame
            The group's rows, with a column for every unknown. A DataFrame's are matched by name.
        y : array
            The group's observations.
        sigma : float or array, optional
            The group's standard deviations; 1 by default.

        Warns
        -----
        RankWarning
            While the groups so far leave some unknowns undetermined.
        """
        state, group = self._state, self._checked(A, y, sigma)
        if state is None:
            store, problem = _Store(), group
        else:
            store, problem = _joined(state, group)
        # An undetermined estimate may be arbitrarily far out, so it is no place to start from.
        start = state.fit.x.copy() if state and state.is_sound else None
        fit = _compiled(problem, start) if self._solver == "auto" else None
        if fit is None and start is not None:
            fit = _continued(problem, start, len(group.y), self._solver)
        notices: list[Warning] = []
        if fit is None:
            fit, notices = solve_quietly(problem, "dikin", x0=start)
            if start is not None and fit.status != "optimal":
                fit, notices = solve_quietly(problem, "dikin")
        for notice in notices:
            warn(notice)
        self._state = _State(fit, store, not notices)
        return fit

    def _checked(self, A: Any, y: Any, sigma: Any) -> Problem:
        """The group as a problem of its own, with a copy of its rows."""
        y = [y] if np.isscalar(y) else y
        if self._state is None:
            is_one_row = np.ndim(A) == 1 and np.size(y) == 1
            group = Problem([A] if is_one_row else A, y, L1(), sigma=sigma, names=self._names)
            return Problem(group.A.copy(), group.y, L1(), sigma=group.sigma, names=group.names)
        earlier = self._state.fit.problem
        size, shape = earlier.A.shape[1], list(getattr(A, "shape", []))
        if len(shape) == 2 and shape[1] > size:
            raise InputError(
                f"A has {shape[1]} columns, but the earlier groups have {size}: give every group a "
                "column for each unknown, with zeros where the group does not see it"
            )
        labels = row_labels(A) if len(shape) == 2 or size == 1 else None
        return Problem(new_rows(earlier, A), y, L1(), sigma=sigma, row_labels=labels)


class _Store:
    """Dense rows with room to grow, so that the fits of all updates share one copy."""

    def __init__(self, rows: int = 0, size: int = 0) -> None:
        self.cells, self.filled = np.empty((rows, size)), 0

    def extended(self, earlier: Array, new: Array) -> _Store:
        """A store of both. Filled rows are never written again, since a fit may refer to them."""
        count, total, store = len(earlier), len(earlier) + len(new), self
        if self.filled != count or total > len(self.cells):
            store = _Store(total + total // 2, earlier.shape[1])
            store.cells[:count] = earlier
        store.cells[count:total], store.filled = new, total
        return store


@dataclass(frozen=True)
class _State:
    fit: Fit
    store: _Store
    is_sound: bool


def _joined(state: _State, group: Problem) -> tuple[_Store, Problem]:
    """The problem of all rows. It is sparse if the first group was."""
    earlier, store = state.fit.problem, state.store
    if is_sparse(earlier.A):
        A = stack_rows([earlier.A, group.A], sparse=True)
    else:
        store = store.extended(earlier.A, as_dense(group.A))
        A = store.cells[: store.filled]
    sigma = None
    if earlier.sigma is not None or group.sigma is not None:
        sigma = np.concatenate([_deviations(earlier), _deviations(group)])
    y = np.concatenate([earlier.y, group.y])
    return store, Problem(A, y, L1(), sigma=sigma, names=earlier.names)


def _deviations(problem: Problem) -> Array:
    return np.ones(len(problem.y)) if problem.sigma is None else problem.sigma


def _compiled(problem: Problem, start: Array | None) -> Fit | None:
    solution = solve_small(problem, Request(x0=start))
    return None if solution is None else Fit.of(solution)


def _continued(problem: Problem, start: Array, added: int, solver: str) -> Fit | None:
    """The optimum, from the rows that are near zero at `start`; None if that takes too many.

    Summing the rows of one sign can only lower the objective. So where they all keep their sign,
    the small problem's optimum, and the bound that proves it, are those of the whole.
    """
    A, y, sigma = problem.A, problem.y, _deviations(problem)
    rows, size = A.shape
    # About √(added · size) residuals change sign, and up to `added` if the group is biased.
    count = int(8 * math.sqrt(added * size)) + 2 * added + 4 * size
    before = y - A @ start
    sizes, signs = np.abs(before) / sigma, np.sign(before)
    near = np.abs(before) <= 4 * ROUNDING * (np.abs(y) + lower_median(np.abs(y[:: 1 + rows // 99])))
    steps = 0
    while 3 * count < rows:
        near |= sizes <= np.partition(sizes, count)[count]
        reduced = _aggregated(problem, near, signs)
        fit = _compiled(reduced, start) if solver == "auto" else None
        fit, notices = (fit, []) if fit else solve_quietly(reduced, "dikin", x0=start)
        steps += fit.iterations
        residuals = y - A @ fit.x
        crossed = ~near & (residuals * signs < 0)
        if not notices and not crossed.any():
            objective = float(np.abs(residuals) @ (1 / sigma))
            return replace(
                fit, problem=problem, residuals=residuals, objective=objective, iterations=steps
            )
        count *= 3
        if np.count_nonzero(crossed) < count:
            near |= crossed
    return None


def _aggregated(problem: Problem, near: Mask, signs: Array) -> Problem:
    """The rows `near`, then for each sign the mean of its other rows, weighted by their count."""
    A, y, sigma, kept = problem.A, problem.y, _deviations(problem), np.flatnonzero(near)
    sides = np.array([side for side in (~near & (signs > 0), ~near & (signs < 0)) if side.any()])
    sides = sides.reshape(-1, len(y))
    counts = np.count_nonzero(sides, axis=1)
    means = sides * (1 / sigma) / counts[:, None]
    matrix: Matrix = stack_rows([A[kept], means @ A], sparse=is_sparse(A))
    return Problem(
        matrix,
        np.concatenate([y[kept], means @ y]),
        L1(),
        sigma=np.concatenate([sigma[kept], np.ones(len(counts))]),
        weights=np.concatenate([np.ones(len(kept)), counts]),
    )
