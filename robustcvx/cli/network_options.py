"""The options with which `adjust` and `compare` read a network."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any

import typer

from robustcvx.cli.options import gathering, option
from robustcvx.errors import InputError

_FIGURE = r"(\d+\.?\d*|\.\d+)"
_DISTANCE_STDEV = re.compile(rf"{_FIGURE}(?:mm)?(?:\+{_FIGURE}(?:ppm)?)?")


def reads_networks(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command these options, as its parameter `settings`: arguments of `read_network`."""
    parameters = inspect.signature(_settings, eval_str=True).parameters
    return gathering(command, "settings", _settings, list(parameters.values()))


def _settings(
    *,
    axes: Annotated[str | None, option("ne|en|...", "Where a table's x and y point.")] = None,
    angle_unit: Annotated[str | None, option("gon|deg|dms", "Of a table's angles.")] = None,
    crs: Annotated[str | None, option("EPSG:N", "The projection of the points.", "--crs")] = None,
    curvature: Annotated[
        bool, typer.Option("--curvature", help="Put a local network on the curved earth.")
    ] = False,
    refraction: Annotated[float | None, option("K", "The coefficient; 0.13 is usual.")] = None,
    geoid: Annotated[str | None, option("FILE.geo", "The geoid of DynaML stations.")] = None,
    angle_stdev: Annotated[str | None, option("10cc", "Of one reading: cc, mgon, arcsec.")] = None,
    distance_stdev: Annotated[str | None, option("2mm+2ppm", "Of a distance.")] = None,
    centring: Annotated[float, option("MM", "Of the instrument and each target.")] = 0.0,
    levelling_stdev: Annotated[float | None, option("MM", "Of levelling, per √km.")] = None,
) -> dict[str, Any]:
    from robustcvx.survey import Instrument

    constant, ppm = None, 0.0
    if distance_stdev is not None:
        if not (match := _DISTANCE_STDEV.fullmatch(distance_stdev.replace(" ", "").lower())):
            raise InputError(
                f"--distance-stdev must be like 2mm+2ppm or 1.5, not {distance_stdev!r}"
            )
        constant, ppm = float(match[1]), float(match[2] or 0)
    instrument = Instrument(
        angle=angle_stdev, distance=constant, ppm=ppm, centring=centring, levelling=levelling_stdev
    )
    return {
        "axes": axes,
        "angle_unit": angle_unit,
        "instrument": instrument,
        "crs": crs,
        "curvature": curvature or None,
        "refraction": refraction,
        "geoid": geoid,
    }
