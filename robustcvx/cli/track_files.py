"""What the gnss and trajectory commands share: their options, outputs and reports."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robustcvx.cli.terminal import note, say
from robustcvx.errors import listing
from robustcvx.tables.writers import write_figure, write_table, write_text

if TYPE_CHECKING:
    from robustcvx.gnss.track import Positions

Rover = Annotated[Path, typer.Argument(metavar="ROVER", help="The rover's observations.")]
Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="The track: a table, or RTKLIB's format if named .pos. '-' is standard output.",
    ),
]
BasePosition = Annotated[
    tuple[float, float, float] | None,
    typer.Option(metavar="X Y Z", help="The base antenna, ECEF metres. Default: its header."),
]
Systems = Annotated[
    str,
    typer.Option(
        metavar="LETTERS",
        help="'all', or any of G (GPS), R (GLONASS), E (Galileo), C (BeiDou) and J (QZSS).",
    ),
]
AntennaHeight = Annotated[
    float, typer.Option(metavar="M", help="Give the point this far below the rover's antenna.")
]
ElevationMask = Annotated[
    float, typer.Option(metavar="DEGREES", help="Leave out lower satellites.")
]
CodeSigma = Annotated[
    float, typer.Option(metavar="M", help="Code noise, before the factor for elevation.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the track (.png, .svg or .pdf).")
]


def sorted_files(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The observation files among these, and the others."""
    from robustcvx.gnss.rinex.header import holds_observations

    kinds = {path: holds_observations(path) for path in paths}
    return [path for path in kinds if kinds[path]], [path for path in kinds if not kinds[path]]


def write_track(
    track: Positions, output: Path, plot: Path | None, title: str, inputs: Sequence[Path]
) -> None:
    from robustcvx.gnss import format_pos
    from robustcvx.report.track import plot_track

    if output.suffix.lower() == ".pos":
        write_text(output, format_pos(track), inputs=inputs)
    else:
        table = track.to_frame().round(4)
        write_table(output, {name: table[name].to_numpy() for name in table}, inputs=inputs)
    if plot is not None:
        write_figure(plot, plot_track(track, title=title), inputs=inputs)


def summarise(track: Positions, output: Path, lines: Iterable[str]) -> None:
    """Warn of skipped epochs, and say what was written before these lines."""
    times = defaultdict(list)
    for skip in track.skipped:
        times[skip.reason].append(skip.tow)
    for reason, tows in times.items():
        count = "1 epoch" if len(tows) == 1 else f"{len(tows):,} epochs"
        note("warning", f"skipped {count}: {reason}; tow {listing(tows, 4)}")
    place = "standard output" if str(output) == "-" else output
    written = f"{len(track):,} of {len(track) + len(track.skipped):,} epochs written to {place}"
    for line in (written, *lines):
        say(line, stderr=str(output) in ("-", "/dev/stdout"))


def tally(counts: Counter[str]) -> str:
    return listing(f"{name} ({count:,})" for name, count in counts.most_common()) or "none"
