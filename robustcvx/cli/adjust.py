"""robustcvx adjust: a survey network in, coordinates and blunders out."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import loss_forms, parse_loss
from robustcvx.cli.network_options import reads_networks
from robustcvx.cli.options import AsJson, option, reads_tables
from robustcvx.cli.terminal import print_json, print_table, say
from robustcvx.cli.wording import restating
from robustcvx.errors import InputError
from robustcvx.tables import ReadOptions
from robustcvx.tables.writers import check_outputs, write_table, write_text

if TYPE_CHECKING:
    from robustcvx.survey import Adjustment, Network

_MOST_LINES = 50


@reads_tables
@reads_networks
def adjust(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A .gkf, GSI or DynaML file, or a table.")
    ],
    loss: Annotated[str, option("LOSS", f"One of {loss_forms()}.", "--loss")] = "huber",
    reject: Annotated[
        bool, typer.Option("--reject", help="Then adjust by least squares without the blunders.")
    ] = False,
    reweight: Annotated[
        bool, typer.Option("--reweight", help="Apply the variance factor of each kind.")
    ] = False,
    as_json: AsJson = False,
    output: Annotated[str | None, option("FILE", "Write the points.", "-o", "--output")] = None,
    observations: Annotated[str | None, option("FILE", "Write the observations.")] = None,
    report: Annotated[str | None, option("FILE.html", "Write a page with a map.")] = None,
    max_shift: Annotated[float | None, option("METRES", "Limit the residuals of lengths.")] = None,
    significance: Annotated[float, option("P", "The chance of a false flag.")] = 0.001,
    skip_unusable: Annotated[
        bool, typer.Option("--skip-unusable", help="Leave out unknown and undetermined points.")
    ] = False,
    solver: Annotated[str, option("NAME", "The solver of each linearisation.")] = "auto",
    max_iter: Annotated[int | None, option("N", "The most linearisations.")] = None,
    points: Annotated[str | None, option("FILE", "Points, or DynaML stations.", "--points")] = None,
    *,
    settings: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Adjust a survey network and find its blunders."""
    from robustcvx.report.network import network_report
    from robustcvx.survey import Point, read_network

    criterion, outputs = parse_loss(loss), [output, observations, report]
    check_outputs(outputs, [file, points, settings["geoid"]])
    if outputs.count("-") + as_json > 1:
        raise InputError("only one result can go to standard output")
    network = read_network(file, points, options=reading, **settings)
    with restating():
        result = network.adjust(
            criterion,
            solver,
            _limits(network, max_shift),
            reject=reject,
            significance=significance,
            skip_unusable=skip_unusable,
            max_iter=max_iter,
            reweight=reweight,
        )
    if output:
        names = [field.name for field in dataclasses.fields(Point)]
        _write(output, [{n: getattr(p, n) for n in names} for p in result.points.values()], result)
    if observations:
        _write(observations, _records(result.observations), result)
    if report:
        write_text(report, network_report(result, f"Adjustment of {Path(file).name}"))
    if as_json:
        print_json(_as_json(result, network))
    elif "-" not in outputs:
        _print(result, network)
    if not result.converged:
        raise typer.Exit(UNPROVEN)


def _write(path: str, rows: list[dict[str, Any]], result: Adjustment) -> None:
    """A file outlives the exit code, so it has to say itself that it holds no solution."""
    status = {} if result.converged else {"status": ["not converged"] * len(rows)}
    write_table(path, status | {name: [row[name] for row in rows] for name in rows[0]})


def _limits(network: Network, max_shift: float | None) -> list[Any]:
    from robustcvx.model.constraints import MaxShift
    from robustcvx.survey.model.records import ANGULAR, NEEDS

    if max_shift is None:
        return []
    if not 0 <= max_shift < math.inf:
        raise InputError(f"--max-shift must be a length of zero or more, not {max_shift}")
    if not (rows := network.rows(*NEEDS.keys() - ANGULAR)):
        raise InputError("--max-shift limits the residuals of lengths, but there are only angles")
    return [MaxShift(max_shift, rows)]


def _records(table: Any) -> list[dict[str, Any]]:
    """Rows numbered from 1, as the terminal and the report number them."""
    numbered = table.assign(alternative_to=table["alternative_to"] + 1)
    numbered.insert(0, "number", table.index + 1)
    return numbered.to_dict("records")


def _as_json(result: Adjustment, network: Network) -> dict[str, Any]:
    test = result.global_test
    return {
        "status": result.fit.status,
        "converged": result.converged,
        "objective": result.fit.objective,
        "dof": result.dof,
        "defect": result.defect,
        "sum_of_squares": result.sum_of_squares,
        "global_test": test and vars(test),
        "variance_factors": {
            name: vars(one) | {"factor": one.factor}
            for name, one in result.variance_factors.items()
        },
        "loops": [vars(loop) | {"rows": [row + 1 for row in loop.rows]} for loop in result.loops],
        "crs": network.crs,
        "curvature": network.curvature,
        "refraction": network.refraction,
        "axes": network.axes,
        "angle_unit": network.angle_unit,
        "points": {
            name: {key: value for key, value in vars(point).items() if key != "id"}
            for name, point in result.points.items()
        },
        "outliers": _records(result.outliers),
        "observations": _records(result.observations),
        "left_out": [{"what": entry.what, "reason": entry.reason} for entry in result.left_out],
        "notes": result.notes,
    }


def _print(result: Adjustment, network: Network) -> None:
    from robustcvx.report import network_text as text

    def show(title: str, rows: text.Rows, flag: str) -> None:
        if rows.rows:
            say()
            print_table(rows.header, rows.rows[:_MOST_LINES], title=title, left=rows.left)
        if len(rows.rows) > _MOST_LINES:
            say(f"  and {len(rows.rows) - _MOST_LINES:,} more; {flag} has them all", style="dim")

    for name, value in text.summary(result).items():
        say(f"{name:<20}{value}")
    coordinates = text.point_rows(result.points.values(), network.angle_unit)
    show(text.marked("Points", result), coordinates, "-o FILE")
    show("Variance factors", text.variance_rows(result), "")
    show("Levelling loops", text.loop_rows(result.loops), "--report FILE")
    left_out = [[entry.what, entry.reason] for entry in result.left_out]
    show("Left out", text.Rows(["what", "why"], left_out, [0, 1]), "--report FILE")
    if len(result.unchecked) <= 10:
        show("Cannot be checked", text.observation_rows(result.unchecked, ["observed"]), "")
    flagged = text.observation_rows(
        text.by_severity(result), ["residual", "blunder", "test", "normalised", "flag"]
    )
    show("Suspect observations", flagged, "--observations FILE")
    say()
    say(text.verdict(result), style="bold")
    for note in result.notes:
        say(note)
