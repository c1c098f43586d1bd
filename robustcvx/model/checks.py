"""Turn users' input into float arrays, or say exactly what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.threads import threads_for
from robustcvx.model.frames import as_pandas

# Smaller matrices are copied, so that later changes to the input cannot reach a problem.
_COPIED_CELLS = 1 << 16


def as_floats(values: Any, name: str) -> Array:
    """A float64 array of any shape, which may share memory with `values`."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if hasattr(values, "dask"):
        raise InputError(f"{name} is a Dask collection, which is not loaded whole here")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        place = np.argwhere(np.ma.getmaskarray(values))[0]
        raise InputError(f"{name} has a masked value in row {place[0] if len(place) else 0}")
    values = as_pandas(values, name)
    if hasattr(values, "dtypes") and hasattr(values, "to_numpy"):
        return _frame_floats(values, name)
    try:
        array = values.toarray() if sp.issparse(values) else np.asarray(values)
        if array.dtype.kind in "cmMSU" or values is None:
            kinds = {"c": "complex numbers", "m": "durations", "M": "dates", "O": "nothing"}
            raise TypeError(f"it holds {kinds.get(array.dtype.kind, 'text')}")
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def _frame_floats(frame: Any, name: str) -> Array:
    is_table = hasattr(frame, "columns")
    for label, column in frame.items() if is_table else [(None, frame)]:
        is_numeric = getattr(column.dtype, "kind", "O") in "biuf"
        if not is_numeric and not all(isinstance(cell, numbers.Real) for cell in column.dropna()):
            place = f"column {label!r} of {name}" if is_table else name
            raise InputError(f"{place} is not numeric: its type is {column.dtype}")
    return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))


def _describe(value: float) -> str:
    return "NaN" if math.isnan(value) else "infinity"


def _read_only(array: Array, *, copy: bool) -> Array:
    array = array.copy(order="K") if copy else array.view()
    array.flags.writeable = False
    return array


def as_matrix(values: Any, name: str, columns: Sequence[str] | None = None) -> Matrix:
    """A finite, non-empty, read-only float array or CSR array. A vector is one column."""
    if sp.issparse(values) or hasattr(getattr(values, "sparse", None), "to_coo"):
        matrix = _as_sparse(values if sp.issparse(values) else _frame_sparse(values), name)
    else:
        matrix = as_floats(values, name)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2:
            raise InputError(f"{name} must be a matrix, but its shape is {matrix.shape}")
        matrix = _read_only(matrix, copy=matrix.size <= _COPIED_CELLS)
    if 0 in matrix.shape:
        raise InputError(f"{name} is empty: its shape is {matrix.shape}")
    place = _first_not_finite(matrix)
    if place is not None:
        row, column = place
        named = columns is not None and column < len(columns)
        label = repr(columns[column]) if columns is not None and named else column
        raise InputError(
            f"{name} has {_describe(matrix[row, column])} in row {row}, column {label}"
        )
    return matrix


def _frame_sparse(frame: Any) -> Any:
    # Only zeros may be left out of a sparse matrix.
    zero_filled = all(dtype.fill_value == 0 for dtype in frame.dtypes)
    return frame.sparse.to_coo() if zero_filled else sp.coo_array(frame.to_numpy(dtype=float))


def _as_sparse(values: Any, name: str) -> Matrix:
    if values.dtype.kind == "c":
        raise InputError(f"{name} must be an array of real numbers: it holds complex numbers")
    column = values.reshape(-1, 1) if values.ndim == 1 else values
    matrix = sp.csr_array(column, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _first_not_finite(matrix: Matrix) -> tuple[int, int] | None:
    dense = isinstance(matrix, np.ndarray)
    cells = matrix if dense else matrix.data
    if cells.size > _COPIED_CELLS:
        with np.errstate(over="ignore", invalid="ignore"), threads_for(1):
            # One product reads the data at memory speed; only a failure needs the slow search.
            flat = cells.ravel(order="K") if cells.flags.forc else cells @ np.ones(cells.shape[1])
            if math.isfinite(flat @ flat):
                return None
    elif np.count_nonzero(np.isfinite(cells)) == cells.size:
        return None
    bad = np.argwhere(~np.isfinite(cells))
    if not len(bad):
        return None
    if dense:
        return int(bad[0, 0]), int(bad[0, 1])
    entry = bad[0, 0]
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])


def as_vector(
    values: Any,
    name: str,
    length: int | None = None,
    *,
    each: str = "row",
    scalar: bool = False,
    infinite: bool = False,
) -> Array:
    """A read-only copy of a vector, with one entry for `each` row or column of A.

    With `scalar`, a single number stands for all entries. With `infinite`, only NaN is refused.
    """
    vector = as_floats(values, name)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim > 1 or (vector.ndim == 0 and not scalar):
        raise InputError(f"{name} must be a vector, but its shape is {vector.shape}")
    if vector.ndim and length is not None and len(vector) != length:
        raise InputError(f"{name} has {len(vector)} entries, but there are {length} {each}s")
    bad = np.isnan(vector) if infinite else ~np.isfinite(vector)
    if np.count_nonzero(bad):
        if not vector.ndim:
            raise InputError(f"{name} is {_describe(float(vector))}")
        index = int(np.argmax(bad))
        raise InputError(f"{name} has {_describe(vector[index])} in {each} {index}")
    vector = _read_only(vector, copy=True)
    return vector if length is None or vector.ndim else np.broadcast_to(vector, (length,))


def require(holds: Mask, values: Array, name: str, rule: str, each: str = "row") -> None:
    """Refuse the first of `values` for which a rule does not hold."""
    if not holds.all():
        index = int(np.argmin(holds))
        uniform = values.ndim == 0 or values.strides == (0,)
        place = "it is" if uniform else f"{each} {index} has"
        raise InputError(f"{name} must be {rule}, but {place} {values.flat[index]:g}")


def as_number(value: Any, name: str, *, infinite: bool = False) -> float:
    """A real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise InputError(f"{name} is {_describe(float(value))}")
    return float(value)


def as_positive(value: Any, name: str, *, infinite: bool = False) -> float:
    """A real number above zero."""
    number = as_number(value, name, infinite=infinite)
    if number <= 0:
        raise InputError(f"{name} must be positive, but it is {number:g}")
    return number


def is_mask(rows: Any) -> bool:
    """Whether rows are given as an array or a Series of truth values."""
    return getattr(getattr(rows, "dtype", None), "kind", "") == "b"


def as_rows(rows: Any, name: str, count: int) -> Indices:
    """Row indices from indices, a slice or a mask. Negative indices count from the end."""
    if isinstance(rows, slice):
        try:
            return np.arange(count)[rows]
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a slice of row numbers, not {rows!r}") from None
    try:
        chosen = np.atleast_1d(np.asarray(rows))
    except ValueError:
        raise InputError(f"{name} must be row indices, a slice or a mask") from None
    if chosen.dtype == bool:
        if chosen.shape != (count,):
            raise InputError(f"{name} is a mask of {chosen.size} entries for {count} rows")
        return np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise InputError(f"{name} must be row indices, a slice or a mask")
    chosen = chosen.astype(np.intp)
    outside = (chosen < -count) | (chosen >= count)
    if outside.any():
        raise InputError(f"{name} names row {chosen[outside][0]}, but there are {count} rows")
    return chosen % count
