"""Reading a table from a Parquet file."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.errors import InputError
from robustcvx.tables.extras import require
from robustcvx.tables.names import tidy
from robustcvx.tables.numerals import TEXT, Cells
from robustcvx.tables.table import Table


def read_parquet(data: bytes, source: str, decimal: str | None) -> Table:
    """Read a whole Parquet file."""
    arrow = require("pyarrow", f"reading {source}")
    parquet = require("pyarrow.parquet", f"reading {source}")
    try:
        table = parquet.ParquetFile(arrow.BufferReader(data)).read()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file ({error})") from None
    if table.num_rows == 0:
        raise InputError(f"{source} has no rows of data")
    return from_arrow(table, source, decimal)


def from_arrow(table: Any, source: str, decimal: str | None, first_row: int = 1) -> Table:
    """Wrap an Arrow table whose rows are numbered from `first_row`."""
    names = [tidy(name) for name in table.column_names]
    lines = np.arange(first_row, first_row + table.num_rows)
    return Table(source, names, lines, [_cells(c) for c in table.columns], "row", "", decimal)


def _cells(column: Any) -> Cells:
    import pyarrow as arrow

    kind = column.type
    if arrow.types.is_decimal(kind):
        return column.cast(arrow.float64()).to_numpy()
    if arrow.types.is_floating(kind) or arrow.types.is_integer(kind):
        return column.to_numpy()
    return np.array(["" if v is None else str(v).strip() for v in column.to_pylist()], dtype=TEXT)
