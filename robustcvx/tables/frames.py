"""A table from data in memory: a pandas, polars or Arrow table, or a dictionary of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustcvx.errors import InputError
from robustcvx.model.frames import as_pandas
from robustcvx.model.labels import shared_labels
from robustcvx.tables.names import tidy
from robustcvx.tables.numerals import TEXT, Cells
from robustcvx.tables.table import Table


def as_frame(data: Any, name: str) -> tuple[Any, Any]:
    """The data as a pandas DataFrame, and the row labels that it came with, if any."""
    import pandas as pd

    if isinstance(data, Mapping):
        labels = shared_labels(**{f"column {key!r}": column for key, column in data.items()})
        columns = {key: as_pandas(column, name) for key, column in data.items()}
        bare = {key: getattr(column, "array", column) for key, column in columns.items()}
        try:
            return pd.DataFrame(
                bare, index=[0] if all(map(np.isscalar, bare.values())) else None
            ), labels
        except ValueError as error:
            raise InputError(f"{name} must have columns of one length: {error}") from None
    frame = as_pandas(data, name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{name} must be a pandas, polars or Arrow table in memory, or a dictionary of "
            f"columns, not {type(data).__name__}"
        )
    return frame, data.index if frame is data else None


def from_frame(frame: Any, source: str) -> Table:
    """A copy of a DataFrame, with its rows numbered from 0."""
    import pandas as pd

    if not len(frame):
        raise InputError(f"{source} has no rows")
    names, cells, stored, levels = [tidy(str(name)) for name in frame.columns], [], {}, {}
    for j, name in enumerate(names):
        column = frame.iloc[:, j]
        held = pd.api.types.infer_dtype(column, skipna=True)
        if held == "categorical":
            levels[name] = _text(column.cat.categories.to_series()).tolist()
        elif held == "boolean":
            levels[name], stored[j] = ["False", "True"], _numbers(column)
        is_number = held in ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        cells.append(_numbers(column) if is_number else _text(column))
    lines = np.arange(len(frame))
    return Table(source, names, lines, cells, "row", decimal=".", stored=stored, levels=levels)


def _numbers(column: Any) -> Any:
    # As floats, long identifiers would lose their last digits.
    if column.dtype.kind in "iu" and not column.hasnans:
        return np.array(column.to_numpy())
    return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def _text(column: Any) -> Cells:
    """Each value as it prints, and nothing for a missing one."""
    import pandas as pd

    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Cells such as lists cannot be hashed.
        codes, values = pd.factorize(column.astype(str))
    words = [
        str(value).removesuffix(".0")
        if isinstance(value, float)
        else str(value).strip().removesuffix(" 00:00:00")
        for value in values
    ]
    return np.array([*words, ""], dtype=TEXT)[codes]
