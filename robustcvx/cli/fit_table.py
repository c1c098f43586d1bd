"""Fitting a table that is held in memory."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.cli.model import Model, blaming
from robustcvx.fitting.solve import solve
from robustcvx.report.account import Account
from robustcvx.report.points import Points, loss_name, points_of
from robustcvx.tables import Table
from robustcvx.tables.design import Design
from robustcvx.tables.names import loose
from robustcvx.tables.numerals import TEXT, ZERO_PADDED, is_missing, is_number

_ID_NAMES = ("id", "name", "point", "pointid", "label", "no", "nr")
_MOST_CURVES = 5


def fit_table(
    model: Model, table: Table, solving: dict[str, Any], id_column: str | None
) -> Account:
    """Fit the model, and give an account of it in the table's own terms."""
    with blaming("--id"):
        id_column = None if id_column is None else table.column(id_column)
    design = model.design(table, reserved=[id_column] if id_column else [])
    problem = model.problem(design)
    with model.naming_lines(design.variables.table):
        fit = solve(problem, **solving)
    points = labelled(points_of(fit), design, id_column)
    return Account(
        source=table.source,
        formula=model.formula,
        method=loss_name(problem.loss),
        names=design.names,
        fit=fit,
        rows=len(design.y),
        dropped=len(table) - len(design.y),
        points=points,
        outliers=points.take(points.flagged),
        outlier_count=int(points.flagged.sum()),
        limits=model.limits(),
    )


def labelled(points: Points, design: Design, id_column: str | None) -> Points:
    """Give points their lines, ids and axes."""
    table, formula = design.variables.table, design.formula
    points = replace(
        points, numbers=table.lines, number_word=table.line_word, y_name=design.response, x=None
    )
    if id_column := id_column or _id_column(design):
        points = replace(points, ids=np.array(table.text(id_column), dtype=TEXT), id_name=id_column)

    # With one variable, and at most one small category, the fit can be drawn as curves.
    numbers, labels = design.variables.numbers, design.variables.labels
    used = formula.columns_in(*formula.factors)
    variables = [name for name in used if name in numbers]
    categories = [labels[name] for name in used if name in labels]
    few = all(len(set(cells.tolist())) <= _MOST_CURVES for cells in categories)
    if len(variables) == 1 and len(categories) <= 1 and few:
        name = variables[0]
        dated = any("days(" in factor for factor in formula.factors)
        x_name = f"{name}, in days since 1970" if dated else name
        points = replace(
            points, x=numbers[name], x_name=x_name, groups=next(iter(categories), None)
        )
    return points


def residual_columns(points: Points) -> dict[str, Any]:
    """The table that --output writes."""
    figures = {
        "observed": points.observed,
        "fitted": points.fitted,
        "residual": points.residuals,
        "outlier": points.flagged.astype(int),
    }
    columns: dict[str, Any] = {points.number_word: points.numbers}
    if points.ids is not None:
        name = "id" if points.id_name in (*columns, *figures) else points.id_name
        columns[name] = points.ids.tolist()
    return columns | figures


def _id_column(design: Design) -> str | None:
    """The first column, if the model does not use it and it seems to name the rows."""
    table, variables = design.variables.table, design.variables
    name = table.names[0]
    if name in variables.numbers or name in variables.labels or table.names.count(name) > 1:
        return None
    cells = table.take(np.arange(min(len(table), 1000))).text(name)
    is_text = any(ZERO_PADDED.fullmatch(c) or not (is_number(c) or is_missing(c)) for c in cells)
    distinct = len(set(cells)) == len(cells)
    return name if loose(name) in _ID_NAMES or (is_text and distinct) else None
