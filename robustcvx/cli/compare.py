"""robustcvx compare: two epochs of a network in, the points that moved out."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from robustcvx.cli.losses import loss_forms, parse_loss
from robustcvx.cli.network_options import reads_networks
from robustcvx.cli.options import AsJson, option, reads_tables
from robustcvx.cli.terminal import print_json, print_table, say
from robustcvx.cli.wording import restating
from robustcvx.errors import InputError, SolverError, warn
from robustcvx.tables import ReadOptions
from robustcvx.tables.writers import check_outputs, write_figure, write_table, write_text

if TYPE_CHECKING:
    from robustcvx.survey import Comparison

_MOST_LINES = 50


@reads_tables
@reads_networks
def compare(
    first: Annotated[str, typer.Argument(metavar="FIRST", help="An epoch, as adjust reads it.")],
    second: Annotated[str, typer.Argument(metavar="SECOND", help="The later epoch.")],
    loss: Annotated[
        str, option("LOSS", f"Finds each epoch's blunders. One of {loss_forms()}.", "--loss")
    ] = "huber",
    reference: Annotated[
        str | None, option("A,B,...", "The points that may serve as the datum.")
    ] = None,
    significance: Annotated[float, option("P", "The chance of naming a stable point.")] = 0.001,
    reweight: Annotated[
        bool, typer.Option("--reweight", help="Apply the variance factor of each kind.")
    ] = False,
    skip_unusable: Annotated[
        bool, typer.Option("--skip-unusable", help="Leave out unknown and undetermined points.")
    ] = False,
    as_json: AsJson = False,
    output: Annotated[str | None, option("FILE", "Write the shifts.", "-o", "--output")] = None,
    report: Annotated[str | None, option("FILE.html", "Write a page with a map.")] = None,
    plot: Annotated[str | None, option("FILE.png", "Draw the map.")] = None,
    points: Annotated[
        list[str] | None, option("FILE", "The points of both epochs; twice, of each.", "--points")
    ] = None,
    *,
    settings: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Find the points that moved between two epochs of a network."""
    from robustcvx import survey

    criterion = parse_loss(loss)
    tables: list[str | None] = [*points] if points else [None]
    if len(tables) > 2:
        raise InputError("give --points once for both epochs, or twice")
    check_outputs([output, report], [first, second, *tables, settings["geoid"]], figures=[plot])
    if [output, report].count("-") + as_json > 1:
        raise InputError("only one result can go to standard output")
    epochs = []
    for file, table in ((first, tables[0]), (second, tables[-1])):
        network = survey.read_network(file, table, options=reading, **settings)
        with restating(), _naming(file):
            epochs.append(network.adjust(criterion, skip_unusable=skip_unusable, reweight=reweight))
    names = None if reference is None else reference.split(",")
    result = survey.compare(*epochs, reference=names, significance=significance)

    shifts = result.shifts.reset_index()
    if output:
        write_table(output, shifts.dropna(axis="columns", how="all").to_dict("list"))
    if plot or report:
        from robustcvx.report.comparison import comparison_report, plot_comparison
    if plot:
        write_figure(plot, plot_comparison(result))
    if report:
        title = f"Comparison of {Path(first).name} and {Path(second).name}"
        write_text(report, comparison_report(result, title))
    if as_json:
        fields = ("moved", "stable", "unmatched", "p_value", "significance", "notes")
        facts = {name: getattr(result, name) for name in fields}
        print_json({**facts, "shifts": shifts.to_dict("records")})
    elif "-" not in (output, report):
        _print(result)


@contextmanager
def _naming(file: str) -> Iterator[None]:
    """Say which epoch an error or a warning is about."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        except (InputError, SolverError) as error:
            raise type(error)(f"{file}: {error}") from None
    for notice in caught:
        warn(notice.category(f"{file}: {notice.message}"))


def _print(result: Comparison) -> None:
    from robustcvx.report.comparison_text import shift_rows, summary, verdict

    for name, value in summary(result).items():
        say(f"{name:<20}{value}")
    say()
    rows = shift_rows(result)
    print_table(rows.header, rows.rows[:_MOST_LINES], left=rows.left)
    if len(rows.rows) > _MOST_LINES:
        say(f"  and {len(rows.rows) - _MOST_LINES:,} more; -o FILE has them all", style="dim")
    say()
    say(verdict(result), style="bold")
