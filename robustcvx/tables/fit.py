"""Fit a formula to a table, as the command does."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from robustcvx.arrays import Indices, Mask, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import fit
from robustcvx.methods.quantiles import QuantileFits, fit_quantiles
from robustcvx.model.checks import as_floats, as_matrix
from robustcvx.model.frames import as_pandas, column_names
from robustcvx.model.labels import check_labels, row_labels
from robustcvx.model.loss import Loss, as_loss
from robustcvx.model.losses import Huber
from robustcvx.model.problem import as_constraints
from robustcvx.tables.formula import mentioned
from robustcvx.tables.frames import as_frame, from_frame
from robustcvx.tables.model_matrix import Encoding, build_model_matrix
from robustcvx.tables.reader import read_table
from robustcvx.tables.table import Table
from robustcvx.tables.variables import check_sign, read_labels


@dataclass(frozen=True, eq=False, repr=False)
class FittedFormula:
    """A fit's `formula`: how its rows came from a table, and how new ones do.

    Attributes
    ----------
    text : str
    rows, dropped : array
        The positions in the data of the rows that were fitted, and of those with a missing value.
    """

    text: str
    rows: Indices
    dropped: Indices
    _encoding: Encoding
    _table: Table
    _labels: Any

    def __repr__(self) -> str:
        return self.text

    def design(self, data: Any) -> tuple[Matrix, Mask | None]:
        """A for the complete rows of new data, and which they are. A matrix is A already."""
        if not isinstance(data, Mapping | str | os.PathLike) and column_names(data) is None:
            return data, None
        return self._encoding.apply(_as_table(data, "the new data", mentioned(self.text))[0])

    def clusters(self, given: Any) -> Any:
        """Labels for the fitted rows, from columns' names or from labels for all the data."""
        if isinstance(given, str):
            cells, gaps = read_labels(self._table, self._table.column(given))
            if gaps[self.rows].any():
                place = self._table.where(self.rows[gaps[self.rows].argmax()])
                raise InputError(f"{place}: column {given!r} has no label for the cluster")
            return cells[self.rows].tolist()
        if isinstance(given, list | tuple) and len(given) <= 2:
            return [self.clusters(way) for way in given]
        if not len(self.dropped) or not hasattr(given, "__len__") or len(given) != len(self._table):
            return given
        check_labels("clusters", row_labels(given), self._labels)
        return np.array(as_pandas(given, "clusters"), dtype=object)[self.rows]

    def row_names(self, rows: Indices) -> list[Any]:
        """What the data calls these of the fitted rows: their labels, or their lines in a file."""
        return self._names(self.rows[rows])

    def _names(self, places: Indices) -> list[Any]:
        return (self._table.lines if self._labels is None else self._labels)[places].tolist()

    def description(self) -> list[str]:
        """Lines for a summary."""
        count, total = len(self.dropped), len(self._table)
        places = (
            f"{self._table.line_word}{'s' * (count > 1)} {listing(self._names(self.dropped), 6)}"
        )
        dropped = f"dropped for missing values: {count} of {total} rows ({places})"
        return [f"formula: {self.text}", *[dropped] * bool(count)]


@overload
def fit_formula(
    formula: str, data: Any, loss: Loss | None = None, *, quantiles: None = None, **options: Any
) -> Fit: ...


@overload
def fit_formula(formula: str, data: Any, *, quantiles: Any, **options: Any) -> QuantileFits: ...


def fit_formula(
    formula: str,
    data: Any,
    loss: Loss | None = None,
    *,
    quantiles: Any = None,
    sigma: Any = None,
    weights: Any = None,
    **options: Any,
) -> Fit | QuantileFits:
    """Fit a formula such as ``"log(y) ~ x + C(site)"`` to a table.

    The formula is read as the command reads it, and never run as Python. Rows with a missing
    value are dropped. The result's `predict` takes a new table, and `clusters` a column's name.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ a + C(site)"``. It has an intercept unless it says ``- 1``.
    data : table, dict or path
        A pandas, polars or Arrow table, a dictionary of columns, or a file that the command reads.
    loss : Loss, optional
        By default ``Huber()``.
    quantiles : list of float, optional
        In place of `loss`: fit these quantiles, as `fit_quantiles` does.
    sigma, weights : str, float or array, optional
        A column's name, or values for all the rows of `data`.
    **options
        The other arguments of `fit` or `fit_quantiles`.

    Warns
    -----
    TableWarning
        Counting the dropped rows. ``fit.formula.dropped`` holds their positions.

    Examples
    --------
    >>> import robustcvx as rc
    >>> data = {"y": [1, 3, 50, 7, 9, 5, 7], "x": [0, 1, 2, 3, 4, 0, 1], "site": list("aaaaabb")}
    >>> fit = rc.fit_formula("y ~ x + site", data, rc.L1())
    >>> {name: round(value, 9) for name, value in fit.coefficients.items()}
    {'Intercept': 1.0, 'x': 2.0, 'site[T.b]': 4.0}
    >>> fit.predict({"x": [10], "site": ["b"]}).round(9)
    array([25.])
    """
    if not isinstance(formula, str):
        raise InputError(
            f'the first argument is a formula such as "y ~ x", not {type(formula).__name__}'
        )
    if quantiles is not None and loss is not None:
        raise InputError("give loss or quantiles, not both")
    if "names" in options:
        raise InputError("the formula names the coefficients, so leave out names")
    per_row = {"sigma": sigma, "weights": weights}
    named = [values for values in per_row.values() if isinstance(values, str)]
    table, labels = _as_table(data, "data", [*mentioned(formula), *named])
    columns = {}
    for name, values in per_row.items():
        if isinstance(values, str):
            columns[name] = table.column(values)
        elif values is not None and np.ndim(values):
            check_labels(name, row_labels(values), labels)
            table, columns[name] = _with_column(table, name, values)
    design = build_model_matrix(table, formula, also=list(columns.values()))
    for name, column in columns.items():
        check_sign(design.variables, column, name, zero=name == "weights")
        per_row[name] = design.variables.numbers[column]

    is_kept = np.isin(table.lines, design.variables.table.lines)
    rows, dropped = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    loss = Huber() if loss is None else as_loss(loss)
    if len(dropped):
        _leave_out_dropped(loss, options, is_kept, labels)
    source = FittedFormula(formula, rows, dropped, design.encoding, table, labels)
    y: Any = design.y
    if labels is not None:
        import pandas as pd

        y = pd.Series(y, labels[rows])
    options |= per_row | {"names": design.names}
    if quantiles is None:
        return fit(design.A, y, loss, **options)._from_formula(source)
    fits = fit_quantiles(design.A, y, quantiles, **_with_points(options, source))
    return QuantileFits(fits.taus, tuple(one._from_formula(source) for one in fits))


def _as_table(data: Any, name: str, expect: list[str]) -> tuple[Table, Any]:
    """The data, and its row labels if it has any."""
    if isinstance(data, str | os.PathLike):
        return read_table(os.fspath(data), expect=expect), None
    frame, labels = as_frame(data, name)
    return from_frame(frame, name), labels


def _with_column(table: Table, name: str, given: Any) -> tuple[Table, str]:
    """The table with one more column, so that its missing values drop rows like any other's."""
    values, label = np.array(as_floats(given, name)), f"the {name} given"
    if values.shape != (len(table),):
        raise InputError(f"{name} has the shape {values.shape}, but the data has {len(table)} rows")
    return replace(table, names=[*table.names, label], cells=[*table.cells, values]), label


def _leave_out_dropped(loss: Loss, options: dict[str, Any], is_kept: Mask, labels: Any) -> None:
    """Take the dropped rows out of `cov`, and refuse whatever else numbers the rows."""
    constraints = options["constraints"] = as_constraints(options.get("constraints"))
    if loss.picks_rows or any(
        getattr(item, name, None) is not None for item in constraints for name in ("rows", "groups")
    ):
        raise InputError(
            "rows with missing values were dropped, so the rows that the loss or a constraint "
            "picks would be other ones; drop them from the data first"
        )
    if (cov := options.get("cov")) is not None and np.shape(cov) == (len(is_kept),) * 2:
        if row_labels(cov) is not None:
            for own in (cov.index, cov.columns):
                check_labels("cov", own, labels)
        options["cov"] = as_matrix(cov, "cov")[is_kept][:, is_kept]


def _with_points(options: dict[str, Any], source: FittedFormula) -> dict[str, Any]:
    """A table given as `noncrossing` stands for its rows of A."""
    return options | {"noncrossing": source.design(options.get("noncrossing", False))[0]}
