"""The `sigma` of a total least squares fit: for all cells, for each column, or for each cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError, listing
from robustcvx.model.checks import as_floats, as_vector, require
from robustcvx.model.frames import as_pandas, column_names
from robustcvx.model.labels import check_labels, row_labels
from robustcvx.model.problem import Problem


def as_deviations(sigma: Any, problem: Problem, exact: Indices) -> Any:
    """None; or an entry for each column of [A y]; or for each cell, where a column's differ."""
    if sigma is None:
        return None
    count, size = problem.A.shape[0], problem.A.shape[1] + 1
    names = [*(repr(name) if problem.names else j for j, name in enumerate(problem.labels)), "y"]
    if column_names(sigma) is not None and row_labels(sigma) is None:
        # A polars or Arrow table: its columns have names, and its rows no labels.
        sigma = {name: cells.to_numpy() for name, cells in as_pandas(sigma, "sigma").items()}
    given = _columns(_in_column_order(sigma, problem.labels, exact), problem)
    if len(given) != size:
        raise InputError(
            f"sigma has {len(given)} entries, but [A y] has {size} columns: give a number or an "
            "array for each column of A, exact ones included, then one for y; or a "
            f"{count} × {size} array; or one number for all"
        )
    noisy = np.setdiff1d(range(size), exact)
    if not any(np.ndim(entry) for entry in given):
        values = as_vector(given, "sigma", size, each="column")
        allowed = (values > 0) | ((values == 0) & np.isin(range(size), exact))
        require(allowed, values, "sigma", "positive outside exact_columns", "column")
        return values
    cells = np.zeros((count, size))
    for j in noisy:
        name = f"sigma for column {names[j]}" if j < size - 1 else "sigma for y"
        check_labels(name, row_labels(given[j]), problem.row_labels)
        cells[:, j] = column = as_vector(given[j], name, count, scalar=True)
        require(column >= 0, column, name, "zero or more")
        if not column.any():
            raise InputError(f"{name} is all zero; list a column without error in exact_columns")
    largest = cells.max(axis=1)
    require(largest > 0, largest, "sigma", "positive in some noisy cell of each row")
    return cells if np.ptp(cells, axis=0).any() else cells[0]


def _columns(sigma: Any, problem: Problem) -> list[Any]:
    """An entry for each column that `sigma` has. A list of a row for each row of A is an array."""
    count, size = problem.A.shape[0], problem.A.shape[1] + 1
    if hasattr(sigma, "keys"):
        return [sigma[key] for key in sigma.keys()]  # noqa: SIM118  (a Series iterates its values)
    if isinstance(sigma, list | tuple):
        is_table = len(sigma) == count and all(np.shape(row) == (size,) for row in sigma)
        if not is_table and len(sigma) != 1:
            return list(sigma)
    values = as_floats(sigma, "sigma")
    if values.ndim == 0:
        return [float(as_vector(values, "sigma", scalar=True))] * size
    if values.size == size or values.ndim == 1:
        return list(values.ravel())
    if values.shape != (count, size):
        raise InputError(
            f"sigma for each cell must be {count} × {size}, but its shape is {values.shape}"
        )
    return list(values.T)


def _in_column_order(sigma: Any, labels: Sequence[str], exact: Indices) -> Any:
    """A sigma by name by the column numbers of [A y]. The one name that A does not have is y's."""
    if not hasattr(sigma, "keys") or list(sigma.keys()) == list(range(len(labels) + 1)):
        return sigma
    named = {str(name): value for name, value in sigma.items()}
    lacking = [name for j, name in enumerate(labels) if name not in named and j not in exact]
    others = [name for name in named if name not in labels]
    if lacking or len(others) != 1:
        raise InputError(
            f"sigma by name needs each noisy column of A ({listing(map(repr, labels))}) and one "
            f"more name for y, but it has {listing(map(repr, named))}"
        )
    return dict(enumerate([*(named.get(name, 0.0) for name in labels), named[others[0]]]))
