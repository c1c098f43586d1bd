"""Tables and columns of other libraries than pandas, such as polars and Arrow."""

from __future__ import annotations

from typing import Any

from robustcvx.errors import InputError

# Their objects announce themselves by one of these. pandas' do too, and are told by `iloc`.
_PROTOCOLS = ("__arrow_c_stream__", "__arrow_c_array__", "collect_schema")


def _wrapped(values: Any, name: str) -> Any:
    """A narwhals DataFrame or Series, or None for what needs none."""
    kind = type(values)
    if hasattr(kind, "iloc") or not any(hasattr(kind, method) for method in _PROTOCOLS):
        return None
    import narwhals.stable.v2 as nw

    if kind.__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
        import pyarrow

        values = (pyarrow.table if hasattr(values, "schema") else pyarrow.chunked_array)(values)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise InputError(f"{name} is a lazy table; collect it first")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def column_names(values: Any) -> Any:
    """The names of a table's columns, and None for anything else."""
    wrapped = _wrapped(values, "A")
    return getattr(values if wrapped is None else wrapped, "columns", None)


def as_pandas(values: Any, name: str) -> Any:
    """Such a table or column as pandas', and anything else as it is.

    The index of the result is made up, so row labels are to be read from `values`.
    """
    wrapped = _wrapped(values, name)
    if wrapped is None:
        return values
    import pandas as pd

    if not hasattr(wrapped, "columns"):
        return _series(wrapped)
    return pd.DataFrame({label: _series(wrapped[label]) for label in wrapped.columns}, copy=False)


def _series(column: Any) -> Any:
    """By way of NumPy, since polars' own conversion needs pyarrow."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    if column.dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(column.dtype.categories)))
    if column.dtype.is_integer() and column.null_count():
        # As floats, long identifiers would lose their last digits.
        return pd.Series(column.to_list(), dtype=str(column.dtype))
    is_plain = column.dtype.is_numeric() or column.dtype.is_temporal()
    return pd.Series(column.to_numpy() if is_plain else column.to_list(), copy=False)
