"""robustcvx helmert: points in two systems in, the transformation between them out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import loss_forms, parse_loss
from robustcvx.cli.options import AsJson, option, reads_tables
from robustcvx.cli.terminal import note, print_json, print_table, say
from robustcvx.errors import InputError, listing
from robustcvx.tables import ReadOptions
from robustcvx.tables.writers import check_outputs, write_table

if TYPE_CHECKING:
    from robustcvx.survey import Helmert

_MOST_LINES = 50


@reads_tables
def helmert(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A table with id, x, y and perhaps z.")
    ],
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="[TARGET]",
            help="The same in the other system. Without it, SOURCE has both: x, y and X, Y.",
        ),
    ] = None,
    loss: Annotated[str, option("LOSS", f"One of {loss_forms()}.", "--loss")] = "huber",
    rigid: Annotated[bool, typer.Option("--rigid", help="Hold the scale at 1.")] = False,
    plane: Annotated[bool, typer.Option("--plane", help="Ignore the heights.")] = False,
    max_shift: Annotated[float | None, option("METRES", "Limit each point's residual.")] = None,
    sigma: Annotated[float | None, option("METRES", "A coordinate's standard deviation.")] = None,
    significance: Annotated[float, option("P", "The chance of a false outlier.")] = 0.001,
    apply: Annotated[str | None, option("FILE", "Transform these points, not SOURCE's.")] = None,
    output: Annotated[
        str | None, option("FILE", "Write the transformed points.", "-o", "--output")
    ] = None,
    as_json: AsJson = False,
    *,
    reading: ReadOptions,
) -> None:
    """Fit a robust Helmert transformation in 2D or 3D, and transform points."""
    from robustcvx import survey
    from robustcvx.survey.formats.coordinates import read_coordinates, read_pairs

    criterion = parse_loss(loss)
    check_outputs([output], [source, target, apply])
    if output == "-" and as_json:
        raise InputError("only one result can go to standard output")
    if target is None:
        old, new = read_pairs(source, reading)
    else:
        old, new = read_coordinates(source, reading), read_coordinates(target, reading)
    size = 2 if plane or old.heights is None or new.heights is None else 3
    given, wanted = old.by_id(size), new.by_id(size)
    if not (old.has_ids and new.has_ids) and len(given) != len(wanted) and target is not None:
        raise InputError("tables without ids are matched row by row, but their lengths differ")
    if lacking := [n for n in given if n in wanted and np.isnan(given[n] + wanted[n]).any()]:
        raise InputError(f"point {listing(lacking)} has no height; --plane ignores all heights")
    others = given if apply is None else read_coordinates(apply, reading).by_id(size)
    result = survey.helmert(
        given,
        wanted,
        criterion,
        rigid=rigid,
        max_shift=max_shift,
        sigma=sigma,
        significance=significance,
    )
    if apply is None and not (output or as_json):
        others = {name: place for name, place in given.items() if name not in wanted}
    moved = result.transform(np.reshape(list(others.values()), (-1, size)))
    if unknown := listing(np.array(list(others))[np.isnan(moved).any(axis=1)]):
        note("warning", f"point {unknown} has no height, and is not transformed")
    points = {"id": list(others), **dict(zip("xyz", moved.T, strict=False))}
    if new.axes:
        points = {{"x": "east", "y": "north"}.get(key, key): c for key, c in points.items()}
    if output:
        write_table(output, points)
    if as_json:
        print_json(_as_json(result, points))
    elif output != "-":
        _print(result, criterion, {} if output else points)
    if result.fit.status not in ("optimal", "stationary"):
        raise typer.Exit(UNPROVEN)


def _as_json(result: Helmert, points: dict[str, Any]) -> dict[str, Any]:
    fields, outliers = ("scale", "rotation", "angles", "translation", "rms"), set(result.outliers)
    return {
        "status": result.fit.status,
        "objective": result.fit.objective,
        **{name: getattr(result, name) for name in fields},
        "outliers": result.outliers,
        "residuals": [
            {"id": name, "residual": residual, "shift": shift, "outlier": name in outliers}
            for name, residual, shift in zip(
                result.ids, result.residuals, result.shifts, strict=True
            )
        ],
        "points": [
            dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)
        ],
    }


def _print(result: Helmert, loss: object, points: dict[str, Any]) -> None:
    from robustcvx.report.network_text import counted, fixed, loss_in_words

    def show(title: str, header: list[str], rows: list[list[str]], flag: str) -> None:
        say()
        print_table(header, rows[:_MOST_LINES], title=title)
        if len(rows) > _MOST_LINES:
            say(f"  and {len(rows) - _MOST_LINES:,} more; {flag} has them all", style="dim")

    axes, count = "xyz"[: len(result.translation)], counted(len(result.ids), "point")
    say(f"{len(axes)}D Helmert transformation of {count} by {loss_in_words(loss)}", style="bold")
    sense = "from x towards y" if len(axes) == 2 else "about x, y and z (position vector)"
    say("Translation  " + "  ".join(fixed(shift, 4) for shift in result.translation))
    say("Rotation     " + "  ".join(f"{fixed(angle, 9)}°" for angle in result.angles) + f" {sense}")
    say(f"Scale        {result.scale:.10f} ({1e6 * (result.scale - 1):+z,.2f} ppm)")
    say(f"RMS          {1e3 * result.rms:.1f} mm" + " without the outliers" * bool(result.outliers))
    outliers, shifts = set(result.outliers), result.shifts
    order = np.argsort(-shifts) if len(shifts) > _MOST_LINES else range(len(shifts))
    rows = [
        [
            result.ids[at],
            *(fixed(1e3 * v, 1) for v in (*result.residuals[at], shifts[at])),
            "outlier" * (result.ids[at] in outliers),
        ]
        for at in order
    ]
    show("Residuals", ["point", *(f"d{a} mm" for a in axes), "length mm", ""], rows, "--json")
    if points.get("id"):
        cells = zip(*points.values(), strict=True)
        rows = [[name, *(fixed(value, 4) for value in place)] for name, *place in cells]
        show("Transformed", ["point", *list(points)[1:]], rows, "-o FILE")
    say()
    found = f"{counted(len(outliers), 'outlier')}: {listing(result.outliers)}."
    few = len(result.ids) < len(axes) + 2
    none = "The points are too few to single one out." if few else "No point stands out."
    say(found if outliers else none, style="bold")
