"""The shortest of the equally good coefficients, as scikit-learn's least squares gives."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InfeasibleError, SolverError
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense, magnitudes
from robustcvx.model.constraints import Bounds, Linear
from robustcvx.model.losses import L2
from robustcvx.model.problem import Problem

_MOST_CELLS = 20_000_000


def shortest(A: Matrix, weights: Array, x: Array, *, has_intercept: bool) -> Array:
    """The x of least norm, the intercept aside, with the same fitted values on the rows in use."""
    rows = np.flatnonzero(weights)
    A, first = A[rows], int(has_intercept)
    basis = find_basis(A, weights[rows])
    columns = basis.dependent[basis.dependent >= first]
    if not len(columns) or len(rows) * len(columns) > _MOST_CELLS:
        return x
    block = as_dense(A[:, columns])
    means = block.mean(axis=0) * first
    rank = len(columns) - (len(x) - basis.transform.shape[1])
    seen = np.linalg.svd(block - means, full_matrices=False)[2][:rank]
    result = x.copy()
    result[columns] = (seen @ x[columns]) @ seen
    result[0] += means @ (x - result)[columns]
    return _if_same_fit(A, result, x)


def shortest_within(problem: Problem, x: Array, *, has_intercept: bool) -> Array:
    """The same under a problem's constraints, where those are all on x and linear."""
    rows, size = np.flatnonzero(problem.row_weights), len(x)
    is_linear = all(isinstance(item, Bounds | Linear) for item in problem.constraints)
    if not is_linear or size * max(len(rows), size) > _MOST_CELLS:
        return x
    A = as_dense(problem.A[rows])
    seen = (A @ find_basis(A, np.ones(len(rows))).transform).T @ A
    limits = [*problem.constraints, *([Linear(seen, seen @ x, seen @ x)] if len(seen) else [])]
    coefficients = np.eye(size)[int(has_intercept) :]
    norm = Problem(coefficients, np.zeros(len(coefficients)), L2(), constraints=limits)
    try:
        found = solve_quietly(norm, x0=x)[0]
    except (InfeasibleError, SolverError):
        return x
    return _if_same_fit(A, found.x, x) if found.certificate.ok else x


def _if_same_fit(A: Matrix, result: Array, x: Array) -> Array:
    # Columns in very different units blur the directions, and the fit matters more than the norm.
    is_same = np.abs(A @ (result - x)).max() <= 1e-12 * magnitudes(A, x).max()
    return result if is_same else x
