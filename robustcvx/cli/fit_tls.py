"""--tls: the columns have errors too."""

from __future__ import annotations

import importlib
import math
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.cli.bounds import find_coefficient
from robustcvx.cli.losses import parse_loss
from robustcvx.cli.model import Model, blaming, check_signs, positive_number
from robustcvx.cli.numbers import as_number
from robustcvx.cli.wording import restated, restating
from robustcvx.errors import InputError, SolverError, listing
from robustcvx.methods.tls.fit import robust_tls
from robustcvx.report.points import Points, points_of, solver_name
from robustcvx.tables import Table
from robustcvx.tables.model_matrix import ModelMatrix
from robustcvx.tables.numerals import TEXT
from robustcvx.tools.crosscheck import Comparison, Row

_PAIR = re.compile(r"\s*(.+?)\s*=\s*([^=,;]+(?:,\d+(?=\s*(?:[,;]|$)))?)\s*(?:[,;]|$)")


def check_tls(model: Model, solving: dict[str, Any]) -> None:
    """Refuse the options that total least squares has no use for."""
    _method(model)
    given = {
        "--max-shift": model.max_shift,
        "--bound": model.bounds or None,
        "--solver": None if solving["solver"] == "auto" else solving["solver"],
        "--tol": solving["tol"],
        "--max-iter": solving.get("max_iter"),
    }
    if unused := [option for option, value in given.items() if value is not None]:
        raise InputError(f"--tls cannot be combined with {listing(unused)}")


def _method(model: Model) -> dict[str, Any]:
    """The arguments of `robust_tls` that --loss and --scale stand for."""
    loss = model.criterion()
    try:
        parse_loss(model.loss, allowed=("huber", "l2", "mm"))
    except InputError:
        raise InputError(f"--tls takes --loss mm, huber[:K] or l2, not {model.loss}") from None
    if loss.is_high_breakdown:
        threshold = loss.final_loss.bisquare_threshold if ":" in model.loss else None
        return {"method": "mm", "threshold": threshold}
    scale = getattr(loss, "scale", None)
    return {"threshold": getattr(loss, "threshold", math.inf), "scale": scale}


def sigma_columns(model: Model, table: Table) -> list[str]:
    """The table's columns that --sigma names for the errors of single cells, as in ``x=sx``."""
    pairs = [] if model.sigma is None else _PAIR.findall(model.sigma)
    with blaming("--sigma"):
        return [table.column(value.strip()) for _, value in pairs if as_number(value) is None]


def fit_tls(
    model: Model, design: ModelMatrix, exact: Sequence[str]
) -> tuple[Any, Points, list[str]]:
    """The fit, its points, and a remark on what was taken as exact."""
    with blaming("--exact"):
        named = [find_coefficient(name, design.names) for name in exact]
    exact_columns = sorted({*design.indicators, *named})
    columns = [*design.names, design.response]
    sigma = None if model.sigma is None else _sigmas(model.sigma, design, exact_columns)
    table = design.variables.table
    weights = model.weights and design.variables.numbers[table.column(model.weights)]
    with restating(table):
        fit = robust_tls(
            design.A,
            design.y,
            **_method(model),
            sigma=sigma,
            exact_columns=exact_columns,
            weights=weights,
            names=design.names,
        )

    culprits = np.full(len(design.y), "", dtype=TEXT)
    for row, column in fit.outliers.tolist():
        culprits[row] = ", ".join(filter(None, (culprits[row], columns[column])))
    points = replace(points_of(fit), culprits=culprits)
    remarks = [f"Exact columns: {listing(columns[j] for j in exact_columns) or 'none'}."]
    if sigma is None:
        remarks.append("The others are taken as equally noisy, in their own units; see --sigma.")
    if points.flagged.any() and fit.options.get("method") == "mm":
        remarks.append("A miss is charged to the cell whose repair makes the row most ordinary.")
    elif points.flagged.any():
        remarks.append("A miss is charged to the column with the largest |coefficient| × sigma.")
    if fit.message:
        remarks.append(f"{fit.message[0].upper()}{restated(fit.message[1:])}.")
    return fit, points, remarks


def crosscheck_tls(
    model: Model, design: ModelMatrix, exact: Sequence[str]
) -> tuple[Comparison, str, str]:
    """The fit against cvxpy's corrections at its x; the method's name; and what that shows."""
    importlib.import_module("cvxpy")  # before the clock starts
    start = time.perf_counter()
    fit, points, _ = fit_tls(model, design, exact)
    middle = time.perf_counter()
    own = Row(solver_name(fit), fit.status, middle - start, fit.x, fit.objective, distance=0.0)
    try:
        check = fit.crosscheck()
    except SolverError as error:
        failed = Row("cvxpy", "failed", time.perf_counter() - middle, message=str(error))
        return Comparison((own, failed), False), points.title, ""
    least = min(fit.objective, check.objective)

    def excess(objective: float) -> float:
        return objective / least - 1 if least > 0 else 0.0

    rows = (
        replace(own, excess=excess(fit.objective), agrees=fit.status != "inaccurate"),
        replace(
            own,
            solver="cvxpy",
            status=fit.status if check.agree else "inaccurate",
            seconds=time.perf_counter() - middle,
            objective=check.objective,
            excess=excess(check.objective),
            agrees=check.agree,
        ),
    )
    remark = (
        "The criterion is not convex, so cvxpy finds the corrections at the fit's coefficients. "
        f"By its multipliers, the gradient's relative size there is {check.stationarity:.1e}."
    )
    return Comparison(rows, all(row.agrees for row in rows)), points.title, remark


def _sigmas(text: str, design: ModelMatrix, exact: list[int]) -> Any:
    """One standard deviation for all, or a number or a column for each from ``x=0.1,y=sy``."""
    columns, variables = [*design.names, design.response], design.variables
    if as_number(text) is not None:
        return positive_number(text, "--sigma")
    pairs = list(_PAIR.finditer(text))
    if "".join(pair.group() for pair in pairs) != text or not pairs:
        raise InputError(f'with --tls, --sigma is a number or like "x=0.1,y=0.2", not {text!r}')
    sigma: dict[int, Any] = dict.fromkeys(exact, 0.0)
    for name, value in (pair.groups() for pair in pairs):
        with blaming("--sigma"):
            j = find_coefficient(name, columns)
        if j in exact:
            raise InputError(f"--sigma names {columns[j]!r}, which is exact")
        if as_number(value) is None:
            column = variables.table.column(value.strip())
            check_signs({"--sigma": column}, variables)
            sigma[j] = variables.numbers[column]
        else:
            sigma[j] = positive_number(value, f"--sigma for {columns[j]}")
    if lacking := [name for j, name in enumerate(columns) if j not in sigma]:
        raise InputError(f"--sigma gives nothing for {listing(lacking)}; add it, or use --exact")
    return [sigma[j] for j in range(len(columns))]
