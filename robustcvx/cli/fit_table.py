"""Fitting a table that is held in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.cli.fit_tls import fit_tls, sigma_columns
from robustcvx.cli.model import Model, blaming
from robustcvx.cli.uncertainty import Errors
from robustcvx.cli.wording import restated
from robustcvx.fitting.solve import solve
from robustcvx.inference.leverage import leverage_lines
from robustcvx.report.account import Account
from robustcvx.report.points import Points, points_of
from robustcvx.tables import ReadOptions
from robustcvx.tables.model_matrix import ModelMatrix
from robustcvx.tables.names import loose
from robustcvx.tables.numerals import TEXT, ZERO_PADDED, is_missing, is_number

_ID_NAMES = ("id", "name", "point", "pointid", "label", "no", "nr")
_MOST_CURVES = 5


def fit_table(
    model: Model,
    file: str,
    reading: ReadOptions,
    solving: dict[str, Any],
    errors: Errors,
    *,
    id_column: str | None,
    exact: Sequence[str] | None,
) -> Account:
    """Fit the model, and give an account of it in the table's own terms.

    Unless `exact` is None the fit is by total least squares, with those columns free of error.
    """
    # In total least squares --sigma describes columns, not rows.
    by_rows = model if exact is None else replace(model, sigma=None)
    whole = by_rows.read(file, reading, id_column, *errors.clusters)
    with blaming("--id"):
        id_column = None if id_column is None else whole.column(id_column)
    with blaming("--cluster"):
        clusters = [whole.column(name) for name in errors.clusters]
    also = [] if exact is None else sigma_columns(model, whole)
    design = by_rows.design(whole, also, labels=clusters, reserved=[id_column] if id_column else [])
    table = design.variables.table

    if exact is None:
        problem = model.problem(design)
        with model.naming_lines(table):
            fit = solve(problem, **solving)
        points = points_of(fit)
        # The first line is a figure for the curious; the second is a warning.
        lines = [] if errors.kind == "none" else leverage_lines(fit._sample)[1:]
        remarks = [restated(line.replace(" in A:", " in the predictors:"), table) for line in lines]
    else:
        fit, points, remarks = fit_tls(model, design, exact)
    points = labelled(points, design, id_column or _id_column(design))
    account = Account(
        source=table.source,
        formula=model.formula,
        method=points.title,
        names=design.names,
        fit=fit,
        rows=len(table),
        dropped=len(whole) - len(table),
        points=points,
        outliers=points.take(points.flagged),
        outlier_count=int(points.flagged.sum()),
        limits=model.limits(),
        remarks=remarks,
    )
    if exact is not None and errors.kind == "auto" and not errors.are_demanded:
        return replace(account, remarks=[*remarks, "For standard errors, use --errors bootstrap."])
    return errors.added_to(account, table, [design.variables.labels[name] for name in clusters])


def labelled(points: Points, design: ModelMatrix, id_column: str | None) -> Points:
    """Give points their lines, ids and axes."""
    table, formula = design.variables.table, design.formula
    points = replace(
        points, numbers=table.lines, number_word=table.line_word, y_name=design.response, x=None
    )
    if id_column is not None:
        points = replace(points, ids=np.array(table.text(id_column), dtype=TEXT), id_name=id_column)

    # With one variable, and at most one small category, the fit can be drawn as curves.
    numbers, labels = design.variables.numbers, design.variables.labels
    variables = formula.columns_in(*(f for f in formula.factors if f not in design.levels))
    categories = [labels[name] for name in formula.columns_in(*design.levels)]
    few = all(len(levels) <= _MOST_CURVES for levels in design.levels.values())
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
    figures: dict[str, Any] = {
        "observed": points.observed,
        "fitted": points.fitted,
        "residual": points.residuals,
        "outlier": points.flagged.astype(int),
    }
    if points.culprits is not None:
        figures["outlying_in"] = points.culprits.tolist()
    columns: dict[str, Any] = {points.number_word: points.numbers}
    if points.ids is not None:
        name = "id" if points.id_name in (*columns, *figures) else points.id_name
        columns[name] = points.ids.tolist()
    return columns | figures


def _id_column(design: ModelMatrix) -> str | None:
    """The first column, if the model does not use it and it seems to name the rows."""
    table, variables = design.variables.table, design.variables
    name = table.names[0]
    if name in variables.numbers or name in variables.labels or table.names.count(name) > 1:
        return None
    cells = table.take(np.arange(min(len(table), 1000))).text(name)
    is_text = any(ZERO_PADDED.fullmatch(c) or not (is_number(c) or is_missing(c)) for c in cells)
    distinct = len(set(cells)) == len(cells)
    return name if loose(name) in _ID_NAMES or (is_text and distinct) else None
