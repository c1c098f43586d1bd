"""The gnss command."""

from __future__ import annotations

from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import parse_loss
from robustcvx.cli.terminal import console, note, say
from robustcvx.errors import listing
from robustcvx.tables.writers import check_outputs, write_figure, write_table, write_text

if TYPE_CHECKING:
    from robustcvx.gnss import Track

# Beyond this many epochs, the growing cost of each is worth a word.
_LONG_SESSION = 5000
# The ionosphere is taken to cancel, as it does over a few kilometres.
_LONG_BASELINE = 20_000.0
_MOST_FLAGGED = _MOST_SLIPPED = 1 / 3


def gnss(
    rover: Annotated[Path, typer.Argument(metavar="ROVER", help="The rover's observations.")],
    base: Annotated[Path, typer.Argument(metavar="BASE", help="The base's observations.")],
    nav: Annotated[Path, typer.Argument(metavar="NAV", help="GPS broadcast ephemerides.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The track: a table, or RTKLIB's format if named .pos. '-' is standard output.",
        ),
    ],
    base_position: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="X Y Z", help="The base antenna, ECEF metres. Default: its header."),
    ] = None,
    loss: Annotated[
        str, typer.Option(metavar="huber[:K]|l2", help="K is in standard deviations; default 1.5.")
    ] = "huber",
    code_only: Annotated[bool, typer.Option("--code-only", help="Leave out the phase.")] = False,
    smoothed: Annotated[
        bool, typer.Option("--smoothed", help="Use later epochs for each position too.")
    ] = False,
    static: Annotated[bool, typer.Option("--static", help="The rover does not move.")] = False,
    no_screening: Annotated[
        bool, typer.Option("--no-screening", help="Huber's loss alone, as in the paper.")
    ] = False,
    window: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Keep N epochs, to bound time and memory."),
    ] = None,
    elevation_mask: Annotated[
        float, typer.Option(metavar="DEGREES", help="Leave out lower satellites.")
    ] = 15.0,
    code_sigma: Annotated[
        float, typer.Option(metavar="M", help="Code noise, before the factor for elevation.")
    ] = 0.42,
    phase_sigma: Annotated[
        float, typer.Option(metavar="M", help="Phase noise, before the factor for elevation.")
    ] = 0.0042,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the track (.png, .svg or .pdf).")
    ] = None,
) -> None:
    """Position a GPS rover relative to a base station, from RINEX files."""
    from rich import progress

    from robustcvx.gnss import format_pos, position, read_rinex
    from robustcvx.report.track import plot_track

    inputs = (rover, base, nav)
    check_outputs([output], inputs, figures=[plot])
    chosen = parse_loss(loss, allowed=("huber", "l2"))
    if ":" not in loss and hasattr(chosen, "threshold"):
        chosen = "huber"  # the paper's threshold, not the library's default
    epochs = read_rinex(
        *inputs,
        base_position=base_position,
        elevation_mask=elevation_mask,
        code_sigma=code_sigma,
        phase_sigma=phase_sigma,
        screen=not no_screening,
    )
    if len(epochs) > _LONG_SESSION and window is None and (static or not code_only):
        note("warning", f"each of the {len(epochs):,} epochs revisits all before it; see --window")
    errors = console(stderr=True)
    bar = progress.track(
        epochs, "Positioning", console=errors, transient=True, disable=not errors.is_terminal
    )
    track = position(
        bar, chosen, smoothed=smoothed, code_only=code_only, static=static, window=window
    )

    if output.suffix.lower() == ".pos":
        write_text(output, format_pos(track), inputs=inputs)
    else:
        table = track.to_frame().round(4)
        write_table(output, {name: table[name].to_numpy() for name in table}, inputs=inputs)
    if plot is not None:
        title = f"{rover.name}: {'smoothed' if smoothed else 'filtered'}, {loss}"
        write_figure(plot, plot_track(track, title=title), inputs=inputs)
    _summarise(track, Counter(name for epoch in epochs for name in epoch.slipped), output)
    if not track.converged.all():
        raise typer.Exit(UNPROVEN)


def _summarise(track: Track, slips: Counter[str], output: Path) -> None:
    times = defaultdict(list)
    for skip in track.skipped:
        times[skip.reason].append(skip.tow)
    for reason, tows in times.items():
        count = "1 epoch" if len(tows) == 1 else f"{len(tows):,} epochs"
        note("warning", f"skipped {count}: {reason}; tow {listing(tows, 4)}")
    length = float((track.baseline**2).sum(axis=1).mean() ** 0.5)
    if length > _LONG_BASELINE:
        note(
            "warning",
            f"over {length / 1000:,.0f} km the ionosphere adds errors that are not modelled",
        )

    flags = Counter(name for names in track.flagged for name in names)
    if (share := flags.total() / track.satellites.sum()) > _MOST_FLAGGED:
        remedy = "did the rover move?" if track.static else "see --code-sigma and --phase-sigma"
        note("warning", f"the model does not fit: {share:.0%} of the data is flagged; {remedy}")
    if track.ambiguities and (share := slips.total() / track.satellites.sum()) > _MOST_SLIPPED:
        note(
            "warning",
            f"{share:.0%} of the phase values start a new ambiguity, so the positions are little "
            "better than the code's; check the phase's sign and units, and --phase-sigma",
        )
    east, north, up = track.enu[-1]
    spread = ", ".join(f"{value:.3f}" for value in track.enu_sd[-1])
    place = "standard output" if str(output) == "-" else output
    for line in (
        f"{len(track):,} of {len(track) + len(track.skipped):,} epochs written to {place}",
        f"last position: east {east:.3f}, north {north:.3f}, up {up:.3f} m (sd {spread})",
        f"flagged: {_tally(flags)}",
        *([f"slips and losses of lock: {_tally(slips)}"] if track.ambiguities else []),
    ):
        say(line, stderr=str(output) in ("-", "/dev/stdout"))


def _tally(counts: Counter[str]) -> str:
    return listing(f"{name} ({count})" for name, count in counts.most_common()) or "none"
