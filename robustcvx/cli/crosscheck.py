"""robustcvx crosscheck: one model, solved by several solvers and judged alike."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, Any

import typer

from robustcvx.cli import model_options as given
from robustcvx.cli.guard import UNPROVEN, warnings_so_far
from robustcvx.cli.options import AsJson, reads_tables
from robustcvx.cli.terminal import note, print_json, print_table, say
from robustcvx.errors import InputError
from robustcvx.report.text import figure_of
from robustcvx.tables import ReadOptions
from robustcvx.tables.writers import check_outputs, write_figure, write_table, write_text

_MANY_ROWS = 50_000
_SMALL = ("excess", "gap", "violation", "distance")
_FIELDS = ("solver", "status", "objective", *_SMALL, "seconds", "agrees", "message")


@reads_tables
def crosscheck(
    file: given.File,
    formula: given.Formula,
    loss: given.Loss = "huber",
    sigma: given.Sigma = None,
    weights: given.Weights = None,
    scale: given.Scale = None,
    max_shift: given.MaxShift = None,
    bound: given.Bounds = None,
    tls: given.Tls = False,
    exact: given.Exact = None,
    solver: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Compare only these. One alone is compared with auto and cvxpy.",
        ),
    ] = None,
    tol: given.Tolerance = None,
    as_json: AsJson = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the comparison.")
    ] = None,
    plot: given.Plot = None,
    report: given.Report = None,
    *,
    reading: ReadOptions,
) -> None:
    """Fit a model with several solvers and compare the answers.

    The exit code is 3 if they disagree.
    """
    from robustcvx.cli.fit_tls import check_tls, crosscheck_tls, sigma_columns
    from robustcvx.cli.model import Model
    from robustcvx.report.points import loss_name

    check_outputs([output, report], [file], figures=[plot], printing=as_json)
    model = Model(
        formula=formula,
        loss=loss,
        sigma=sigma,
        weights=weights,
        scale=scale,
        max_shift=max_shift,
        bounds=bound or (),
    )
    method, solvers = loss_name(model.criterion()), _solvers(solver)
    if tls:
        check_tls(model, {"solver": solvers, "tol": tol})
    elif exact:
        raise InputError("--exact needs --tls")
    # In total least squares --sigma describes columns, not rows.
    by_rows = replace(model, sigma=None) if tls else model
    whole = by_rows.read(file, reading)
    design = by_rows.design(whole, sigma_columns(model, whole) if tls else ())
    table, remark = design.variables.table, ""
    if tls:
        comparison, method, remark = crosscheck_tls(model, design, exact or [])
    else:
        comparison = _compare(model, design, solvers, tol)

    rows, grid = comparison.rows, _grid(comparison.rows)
    if output is not None:
        write_table(output, {key: [getattr(row, key) for row in rows] for key in _FIELDS})
    if plot is not None:
        from robustcvx.report.method_plots import plot_crosscheck

        write_figure(plot, plot_crosscheck(comparison))
    if report is not None:
        from robustcvx.report.fit_report import crosscheck_page

        about = {"data": f"{table.source}, {len(table):,} rows", "method": method}
        page = crosscheck_page(formula, about, comparison, grid, warnings_so_far(), remark)
        write_text(report, page)

    if as_json:
        print_json(_as_json(comparison, design.names) | {"remarks": [remark] if remark else []})
    elif "-" not in (output, report):
        print_table(*grid, title=f"{method} fit of {formula}: {len(table):,} rows", left=(0, 1))
        for row in rows:
            if row.message and not row.agrees:
                say(f"  {row.solver}: {row.message}", style="dim")
        if remark:
            say(f"  {remark}", style="dim")
        say(comparison.verdict, style="green" if comparison.agree else "bold red")
    if not comparison.agree:
        raise typer.Exit(UNPROVEN)


def _compare(model: Any, design: Any, solvers: list[str] | None, tol: float | None) -> Any:
    from robustcvx.fitting.solve import solve
    from robustcvx.tools.crosscheck import crosscheck as compare

    problem, table = model.problem(design), design.variables.table
    if solvers is None and len(table) > _MANY_ROWS:
        note(
            "warning", f"some solvers are slow on {len(table):,} rows; --solver chooses among them"
        )
    with model.naming_lines(table):
        comparison = compare(problem, solvers, tol=tol)
        if all(row.x is None for row in comparison.rows):
            solve(problem)  # raises if the fault lies with the problem, not with the solvers
    return comparison


def _solvers(texts: list[str] | None) -> list[str] | None:
    from robustcvx.solvers.registry import check_choice

    if not texts:
        return None
    names = [str(check_choice(name)) for text in texts for name in text.replace(",", " ").split()]
    if not names:
        raise InputError("--solver names no solver")
    return list(dict.fromkeys(names if len(set(names)) > 1 else [*names, "auto", "cvxpy"]))


def _grid(rows: Any) -> tuple[list[str], list[list[str]]]:
    def small(value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.1e}" if value else "0"

    return list(_FIELDS[:-2]), [
        [
            row.solver,
            row.status,
            figure_of(row.objective, 10),
            *(small(getattr(row, key)) for key in _SMALL),
            f"{row.seconds:.3f}",
        ]
        for row in rows
    ]


def _as_json(comparison: Any, names: list[str]) -> dict[str, Any]:
    solvers = [
        {key: getattr(row, key) for key in _FIELDS}
        | {"coefficients": None if row.x is None else dict(zip(names, row.x, strict=True))}
        for row in comparison.rows
    ]
    return {
        "agree": comparison.agree,
        "unique": comparison.unique,
        "solvers": solvers,
        "warnings": warnings_so_far(),
    }
