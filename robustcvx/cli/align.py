"""robustcvx align: surveyed points in, the shifts onto a line, an arc or a curve out."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from robustcvx.arrays import Array
from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import loss_forms, parse_loss
from robustcvx.cli.options import AsJson, option, reads_tables
from robustcvx.cli.terminal import note, print_json, print_table, say
from robustcvx.errors import InputError
from robustcvx.tables import ReadOptions, Table
from robustcvx.tables.writers import check_outputs, write_figure, write_table

if TYPE_CHECKING:
    from robustcvx.survey import Alignment

_MOST_LINES = 200


def _limit_option(side: str) -> Any:
    meaning = f"The room to the {side}. By default the column named {side}, if there is one."
    return option("COLUMN|METRES", meaning)


@reads_tables
def align(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table with id, x and y.")],
    shape: Annotated[str, option("line|arc|curve", "What to fit.")] = "line",
    loss: Annotated[str, option("LOSS", f"One of {loss_forms()}.", "--loss")] = "l2",
    max_shift: Annotated[str | None, option("COLUMN|METRES", "The room to either side.")] = None,
    left: Annotated[str | None, _limit_option("left")] = None,
    right: Annotated[str | None, _limit_option("right")] = None,
    radius: Annotated[float | None, option("METRES", "Hold the radius.")] = None,
    transitions: Annotated[
        str | None, option("L|IN:OUT", "Hold the transitions' lengths; 60: holds the first.")
    ] = None,
    through: Annotated[
        list[str] | None, option("ID|X,Y", "A point to pass through; may be repeated.")
    ] = None,
    axes: Annotated[str | None, option("en|ne|...", "Where x and y point; en if unsaid.")] = None,
    as_json: AsJson = False,
    output: Annotated[str | None, option("FILE", "Write the shifts.", "-o", "--output")] = None,
    plot: Annotated[str | None, option("FILE.png", "Draw the shifts and limits.")] = None,
    solver: Annotated[str, option("NAME", "The solver of each linearisation.")] = "auto",
    *,
    reading: ReadOptions,
) -> None:
    """Fit a line, an arc or a whole curve to rail points, and give each point's shift."""
    from robustcvx import survey
    from robustcvx.report.alignment import plot_alignment
    from robustcvx.survey.formats.coordinates import read_coordinates
    from robustcvx.survey.formats.tabular import spellings

    criterion = parse_loss(loss)
    check_outputs([output], [file], figures=[plot])
    if output == "-" and as_json:
        raise InputError("only one result can go to standard output")
    points = read_coordinates(file, reading, also=("left", "right"))
    table, ids = points.table, points.ids
    if points.axes and axes not in (None, points.axes):
        raise InputError(f"the columns east and north are x and y, which contradicts {axes}")
    axes = points.axes or axes

    chosen = [
        max_shift,
        left or table.find(*spellings("left")),
        right or table.find(*spellings("right")),
    ]
    used = {table.find(name) for name in chosen if name}
    for name in table.names:
        if name not in used and re.search("left|right|limit|max", name, re.IGNORECASE):
            note("warning", f"column {name!r} sets no limit; see --left, --right and --max-shift")
    either = _room(table, max_shift, "--max-shift")
    to_left = np.minimum(_room(table, chosen[1], "--left"), either)
    to_right = np.minimum(_room(table, chosen[2], "--right"), either)
    if axes is None and (to_left != to_right).any():
        note("warning", "left and right assume x east and y north; if x is north, give --axes ne")
    x, y = points.plan.T
    result = survey.align(
        x,
        y,
        criterion,
        shape=shape.lower(),
        left=to_left,
        right=to_right,
        radius=radius,
        transitions=_transitions(transitions),
        through=[_position(entry, ids) for entry in through or ()],
        axes=axes or "en",
        ids=ids,
        solver=solver,
    )
    columns = {
        "id": ids,
        "chainage": result.chainage,
        "shift": result.shifts,
        "x": result.x,
        "y": result.y,
        "at_limit": result.at_limit,
    }
    if output:
        write_table(output, columns)
    if plot:
        write_figure(plot, plot_alignment(result, ids))
    if as_json:
        print_json(_as_json(result, columns))
    elif output != "-":
        _print(result, ids, criterion)
    if result.fit.status != "stationary":
        raise typer.Exit(UNPROVEN)


def _room(table: Table, given: str | None, flag: str) -> Array:
    """A limit for each point; an empty cell is none."""
    if given is None:
        return np.full(len(table), np.inf)
    try:
        limit = float(given.replace(",", "."))
    except ValueError:
        return np.nan_to_num(table.numbers(given), nan=np.inf)
    if math.isnan(limit):
        raise InputError(f"{flag} must be a column or a length, not {given}")
    return np.full(len(table), limit)


def _transitions(given: str | None) -> Any:
    if given is None:
        return None
    try:
        lengths = [float(one.replace(",", ".")) if one else None for one in given.split(":")]
    except ValueError:
        lengths = []
    # 40,60 would be one length, with a decimal comma.
    if len(lengths) not in (1, 2) or ("," in given and len(lengths) == 1):
        raise InputError(f"--transitions takes lengths such as 40.5, 40:60 or :60, not {given!r}")
    return lengths if len(lengths) == 2 else lengths[0]


def _position(given: str, ids: list[str]) -> Any:
    """A surveyed point's id, or else coordinates."""
    if given in ids:
        return given
    try:
        x, y = map(float, given.split(","))
    except ValueError:
        raise InputError(f"--through {given!r} is neither a point's id nor X,Y") from None
    return x, y


def _joints(result: Alignment) -> list[dict[str, Any]]:
    from robustcvx.survey.alignment.result import JOINT_NAMES

    joints = zip(JOINT_NAMES, result.joints, result.joint_positions, strict=False)
    return [{"name": name, "chainage": along, "x": x, "y": y} for name, along, (x, y) in joints]


def _as_json(result: Alignment, columns: dict[str, Any]) -> dict[str, Any]:
    rows = zip(*columns.values(), strict=True)
    return {
        "status": result.fit.status,
        "objective": result.fit.objective,
        **{name: getattr(result, name) for name in ("shape", "axes", "max_shift", "azimuth")},
        **{name: getattr(result, name) for name in ("curvature", "radius", "centre")},
        **({"transitions": result.transitions, "joints": _joints(result)} if result.joints else {}),
        "points": [dict(zip(columns, row, strict=True)) for row in rows],
    }


def _print(result: Alignment, ids: list[str], loss: object) -> None:
    from robustcvx.report.network_text import axes_in_words, fixed, loss_in_words

    say(
        f"{result.shape.capitalize()} through {len(ids):,} points by {loss_in_words(loss)}",
        style="bold",
    )
    say(f"Azimuth at the start {result.azimuth:.5f}° ({axes_in_words(result.axes)})")
    if result.centre:
        side, (x, y) = "left" if result.curvature > 0 else "right", result.centre
        say(f"Radius {result.radius:.4f} m to the {side}, centre x {x:.4f} y {y:.4f}")
    if joints := [joint for joint in _joints(result) if not math.isnan(joint["chainage"])]:
        entry, leaving = (f"{n:.2f} m" if n >= 0 else "not surveyed" for n in result.transitions)
        say(f"Entry transition {entry}, exit transition {leaving}")
        say()
        cells = [
            [j["name"], fixed(j["chainage"], 3), fixed(j["x"], 4), fixed(j["y"], 4)] for j in joints
        ]
        print_table(["joint", "chainage m", "x", "y"], cells)
    limited = np.isfinite([result.left, result.right]).any()
    tight, rows = result.at_limit, []
    for at, name in enumerate(ids[:_MOST_LINES]):
        shift = 1e3 * result.shifts[at]
        side = "" if abs(shift) < 0.05 else "left" if shift > 0 else "right"
        rows.append([name, fixed(result.chainage[at], 3), fixed(shift, 1), side])
        rows[-1] += [
            fixed(result.x[at], 4),
            fixed(result.y[at], 4),
            "at its limit" * int(tight[at]),
        ]
    say()
    print_table(["point", "chainage m", "shift mm", "", "new x", "new y", ""], rows, left=(0, 3, 6))
    if len(ids) > _MOST_LINES:
        say(f"  and {len(ids) - _MOST_LINES:,} more; -o FILE has them all", style="dim")
    say()
    worst = ids[int(np.abs(result.shifts).argmax())]
    limits = " All limits are met." if limited and result.fit.status == "stationary" else ""
    say(
        f"The largest shift is {1e3 * result.max_shift:.2f} mm, at point {worst}.{limits}",
        style="bold",
    )
