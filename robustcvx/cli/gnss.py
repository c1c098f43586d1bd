"""The gnss command."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import parse_loss
from robustcvx.cli.terminal import console, note
from robustcvx.cli.track_files import (
    AntennaHeight,
    BasePosition,
    CodeSigma,
    ElevationMask,
    Output,
    Plot,
    Rover,
    Systems,
    sorted_files,
    summarise,
    tally,
    write_track,
)
from robustcvx.tables.writers import check_outputs

if TYPE_CHECKING:
    from robustcvx.gnss import Track

# The ionosphere is taken to cancel, as it does over a few kilometres.
_LONG_BASELINE = 20_000.0
_MOST_FLAGGED = _MOST_SLIPPED = 1 / 3


def gnss(
    rover: Rover,
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="BASE... NAV...", help="The base's observations, then broadcast ephemerides."
        ),
    ],
    output: Output,
    base_position: BasePosition = None,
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
        typer.Option(metavar="N", min=1, help="Revisit N epochs, and smooth with that lag."),
    ] = None,
    systems: Systems = "G",
    antenna_height: AntennaHeight = 0.0,
    elevation_mask: ElevationMask = 15.0,
    code_sigma: CodeSigma = 0.42,
    phase_sigma: Annotated[
        float, typer.Option(metavar="M", help="Phase noise, before the factor for elevation.")
    ] = 0.0042,
    plot: Plot = None,
) -> None:
    """Position a rover relative to a base station, by code and phase from RINEX files."""
    from rich import progress

    from robustcvx.gnss import position, read_rinex

    if len(files) < 2:
        raise typer.BadParameter("give a base file and a navigation file after the rover's")
    inputs = (rover, *files)
    check_outputs([output], inputs, figures=[plot])
    chosen = parse_loss(loss, allowed=("huber", "l2"))
    if ":" not in loss and hasattr(chosen, "threshold"):
        chosen = "huber"  # the paper's threshold, not the library's default
    bases, navigation = sorted_files(files[1:-1])
    epochs = read_rinex(
        rover,
        [files[0], *bases],
        [*navigation, files[-1]],
        systems=systems,
        antenna_height=antenna_height,
        base_position=base_position,
        elevation_mask=elevation_mask,
        code_sigma=code_sigma,
        phase_sigma=phase_sigma,
        screen=not no_screening,
    )
    errors = console(stderr=True)
    bar = progress.track(
        epochs, "Positioning", console=errors, transient=True, disable=not errors.is_terminal
    )
    track = position(
        bar, chosen, smoothed=smoothed, code_only=code_only, static=static, window=window
    )

    write_track(
        track,
        output,
        plot,
        f"{rover.name}: {'smoothed' if smoothed else 'filtered'}, {loss}",
        inputs,
    )
    _summarise(track, Counter(name for epoch in epochs for name in epoch.slipped), output)
    if not track.converged.all():
        raise typer.Exit(UNPROVEN)


def _summarise(track: Track, slips: Counter[str], output: Path) -> None:
    length = float((track.baseline**2).sum(axis=1).mean() ** 0.5)
    if length > _LONG_BASELINE:
        note(
            "warning",
            f"over {length / 1000:,.0f} km the ionosphere adds errors that are not modelled",
        )

    flags = Counter(name for names in track.flagged for name in names)
    if (share := flags.total() / track.satellites.sum()) > _MOST_FLAGGED:
        moving = "see --code-sigma and --phase-sigma, or among buildings `robustcvx trajectory`"
        remedy = "did the rover move?" if track.static else moving
        note("warning", f"the model does not fit: {share:.0%} of the data is flagged; {remedy}")
    if track.ambiguities and (share := slips.total() / track.satellites.sum()) > _MOST_SLIPPED:
        note(
            "warning",
            f"{share:.0%} of the phase values start a new ambiguity, so the positions are little "
            "better than the code's; check the phase's sign and units, and --phase-sigma",
        )
    east, north, up = track.enu[-1]
    spread = ", ".join(f"{value:.3f}" for value in track.enu_sd[-1])
    lines = [
        f"last position: east {east:.3f}, north {north:.3f}, up {up:.3f} m (sd {spread})",
        f"flagged: {tally(flags)}",
        *([f"slips and losses of lock: {tally(slips)}"] if track.ambiguities else []),
    ]
    summarise(track, output, lines)
