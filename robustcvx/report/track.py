"""The plot of a receiver's track."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from robustcvx.errors import InputError
from robustcvx.gnss.geodesy import WEEK, local_axes, to_geodetic
from robustcvx.gnss.track import Positions
from robustcvx.report.text import plot_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE, _FLAG = "#1f5fa8", "#d1495b"


def plot_track(track: Positions, *, title: str = "") -> Figure:
    """A plan of the track, and east, north, up and the satellite count against time.

    It takes a `gnss.Track` or a `gnss.Trajectory`. Coordinates are from the track's median, with a
    band of two standard deviations. Red marks the epochs with the most satellites flagged.

    Parameters
    ----------
    track : Track or Trajectory
        The positions to draw.
    title : str
        The figure's heading.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> len(plot_track(gnss.position(gnss.simulate(20).epochs)).axes)
    5
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    if not isinstance(track, Positions):
        raise InputError(f"track must be a Track or a Trajectory, not a {type(track).__name__}")
    centre = np.median(track.enu, axis=0)
    seconds = (track.week - track.week[0]) * WEEK + track.tow - track.tow[0]
    flags = np.array([len(names) for names in track.flagged])
    # In a city every epoch has some, so only those with more than usual stand out.
    usual_flags = int(np.median(flags))
    flagged = flags > usual_flags
    # A row of NaN breaks the lines where epochs were skipped, or the receiver recorded none.
    steps = np.diff(seconds)
    usual = np.median(steps) if steps.size else 0.0
    gaps = 1 + np.flatnonzero((np.diff(track.epoch) > 1) | (steps > 2.5 * usual))
    columns = np.c_[seconds, track.satellites, track.enu - centre, 2 * track.enu_sd]
    time, count, *series = np.insert(columns, gaps, np.nan, axis=0).T
    flagged = np.insert(flagged, gaps, False)
    east, north = series[:2]

    figure = Figure(figsize=(12, 6), layout="constrained")
    grid = figure.add_gridspec(4, 2, height_ratios=(3, 3, 3, 2))
    plan = figure.add_subplot(grid[:, 0])
    plan.plot(east, north, ".-", color=_LINE, linewidth=0.8, markersize=3)
    plan.plot(east[0], north[0], "o", color="black", fillstyle="none", markersize=9, label="start")
    if flagged.any():
        some = f"{usual_flags + 1} or more satellites" if usual_flags else "a satellite"
        label = f"{some} flagged ({flagged.sum():,} of {len(track):,} epochs)"
        plan.plot(east[flagged], north[flagged], ".", color=_FLAG, markersize=3, label=label)
    plan.set_aspect("equal", adjustable="datalim")
    plan.set(xlabel="east (m)", ylabel="north (m)")
    latitude, longitude, height = to_geodetic(track.origin + centre @ local_axes(track.origin))
    place = f"latitude {np.degrees(latitude):.8f}°, longitude {np.degrees(longitude):.8f}°"
    plan.set_title(f"from {place}, height {height:,.3f} m", fontsize=10)
    figure.legend(loc="outside lower left", ncols=2, frameon=False)

    counts = figure.add_subplot(grid[3, 1])
    counts.plot(time, count, ".-", color=_LINE, drawstyle="steps-mid", linewidth=1, markersize=1)
    counts.set_ylim(track.satellites.min() - 0.9, track.satellites.max() + 1)
    counts.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    start = f"{track.tow[0]:.3f}".rstrip("0").rstrip(".")
    counts.set(ylabel="satellites", xlabel=f"seconds after GPS week {track.week[0]}, {start} s")
    for row, name in enumerate(("east", "north", "up")):
        values, band = series[row], series[row + 3]
        axes = figure.add_subplot(grid[row, 1], sharex=counts)
        axes.fill_between(time, values - band, values + band, color=_LINE, alpha=0.2, linewidth=0)
        axes.plot(time, values, ".-", color=_LINE, linewidth=1, markersize=1)
        axes.set_ylabel(f"{name} (m)")
        axes.tick_params(labelbottom=False)
        if not row:
            axes.set_title("with two standard deviations on each side", fontsize=10)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    if title:
        figure.suptitle(plot_label(title, most=110))
    return figure
