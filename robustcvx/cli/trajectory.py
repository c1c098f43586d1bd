"""The trajectory command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from robustcvx.cli.guard import UNPROVEN
from robustcvx.cli.losses import parse_loss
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
    write_track,
)
from robustcvx.tables.writers import check_outputs

if TYPE_CHECKING:
    from robustcvx.gnss import Trajectory

_LOSSES = ("huber", "l2", "l1", "logcosh", "cauchy", "tukey", "hampel", "danish", "igg3")


def trajectory(
    rover: Rover,
    navigation: Annotated[
        list[Path], typer.Argument(metavar="NAV...", help="Broadcast ephemerides.")
    ],
    output: Output,
    base: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A base station's observations. May be repeated."),
    ] = None,
    base_position: BasePosition = None,
    loss: Annotated[
        str | None,
        typer.Option(
            metavar="NAME[:K]",
            help=f"One of {', '.join(_LOSSES)}. Default: Huber's, one-sided for the code.",
        ),
    ] = None,
    systems: Systems = "all",
    antenna_height: AntennaHeight = 0.0,
    elevation_mask: ElevationMask = 10.0,
    code_sigma: CodeSigma = 0.42,
    doppler_sigma: Annotated[
        float, typer.Option(metavar="M/S", help="Doppler noise, before the factor for elevation.")
    ] = 0.03,
    acceleration: Annotated[
        float, typer.Option(metavar="M/S2", help="How much the velocity changes in a second.")
    ] = 1.0,
    plot: Plot = None,
) -> None:
    """Fit a receiver's whole path among buildings, with or without a base, from RINEX files."""
    from robustcvx.gnss import fit_trajectory

    inputs = (rover, *navigation, *(base or ()))
    check_outputs([output], inputs, figures=[plot])
    chosen = None if loss is None else parse_loss(loss, allowed=_LOSSES)
    if base:
        # A shell's wildcard after --base leaves all but its first file among the others.
        more, navigation = sorted_files(navigation)
        base = [*base, *more]
    track = fit_trajectory(
        rover,
        navigation,
        base=base or None,
        base_position=base_position,
        loss=chosen,
        systems=systems,
        elevation_mask=elevation_mask,
        antenna_height=antenna_height,
        code_sigma=code_sigma,
        doppler_sigma=doppler_sigma,
        acceleration=acceleration,
    )
    write_track(
        track, output, plot, f"{rover.name}: trajectory, {loss or 'one-sided Huber'}", inputs
    )
    summarise(track, output, _lines(track))
    if track.fit.status not in ("optimal", "stationary"):
        raise typer.Exit(UNPROVEN)


def _lines(track: Trajectory) -> list[str]:
    code, doppler, phase = (
        track.rows[kind].stop - track.rows[kind].start for kind in ("code", "doppler", "phase")
    )
    flagged = sum(map(len, track.flagged)) / code
    horizontal = np.hypot(*track.enu_sd[:, :2].T)
    lines = [
        f"{track.fit.status}: {code:,} code values ({flagged:.0%} flagged), "
        f"{doppler:,} of Doppler and {phase:,} changes of phase",
        f"horizontal standard deviation: median {np.median(horizontal):,.1f} m, "
        f"largest {horizontal.max():,.1f} m",
    ]
    if few := np.count_nonzero(track.satellites < 4):
        lines.append(f"epochs with under four satellites, bridged by the motion: {few:,}")
    return lines
