"""The rover's measurements, linearised along a path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.gnss.geodesy import LIGHT_SPEED, local_axes, to_geodetic
from robustcvx.gnss.ranges import chunks, elevation_factor, row_medians, snapshot_corrections
from robustcvx.gnss.session import Session
from robustcvx.progress import report_step

# Below this C/N0 in dB-Hz, the tracking noise's variance grows as its inverse.
_STRONG = 45.0
# From the Earth's centre, Gauss-Newton needs about five steps to come within these metres.
_MOST_STEPS, _NEAR_ENOUGH = 10, 100.0
# Heights in metres between which a single epoch's position is believed.
_LOWEST, _HIGHEST = -3e3, 1e5
# A running median of this many epochs keeps wild positions out of the first path.
_MEDIAN_OF = 5


class Measurements(NamedTuple):
    """One entry for each satellite in view at each epoch, sorted by satellite and then by epoch.

    With the position p and velocity v in east, north and up from the origin, and u the direction,

        code = −u · p + clock,   rate = −u · v + drift,   phase = −u · p + clock + a constant.

    The clock is counted from `rough_clock`, which like `time` has an entry for each epoch.
    `continues` marks phase that follows on unbroken from the entry before. `noise` is the factor
    for elevation and signal strength. `ionosphere` is the modelled delay, and `corrected` marks
    code that has a base's correction.
    """

    epoch: Indices
    satellite: Indices
    direction: Array
    code: Array
    rate: Array
    phase: Array
    continues: Mask
    noise: Array
    ionosphere: Array
    corrected: Mask
    time: Array
    rough_clock: Array


def first_path(session: Session) -> Array:
    """A rough position for every epoch, in ECEF, from nothing but the code."""
    rover, start = session.rover, np.zeros(3)
    path = np.full((len(rover.time), 3), np.nan)
    for rows in chunks(len(path)):
        position = np.tile(start, (len(rows), 1))
        active = np.arange(len(rows))
        for _ in range(_MOST_STEPS):
            at = rows[active]
            reduced = rover.reduce(at, position[active], session.ephemerides.at(at))
            step = snapshot_corrections(reduced.directions, reduced.code)
            length = np.linalg.norm(step, axis=1)
            position[active] += step
            path[at[length < _NEAR_ENOUGH]] = position[active[length < _NEAR_ENOUGH]]
            # A step beyond the satellites leads nowhere.
            active = active[(length >= _NEAR_ENOUGH) & (length < 2e7)]
            if not active.size:
                break
        height = to_geodetic(path[rows])[2]
        path[rows[(height < _LOWEST) | (height > _HIGHEST)]] = np.nan
        if (found := rows[~np.isnan(path[rows, 0])]).size:
            start = np.median(path[found[-_MEDIAN_OF:]], axis=0)
        report_step("first positions", int(rows[-1]) + 1)
    known = ~np.isnan(path[:, 0])
    if not known.any():
        raise InputError("no epoch gives a position: none has sound code from four satellites")
    smooth = median_filter(path[known], (_MEDIAN_OF, 1), mode="mirror")
    return np.column_stack([np.interp(rover.time, rover.time[known], axis) for axis in smooth.T])


def base_corrections(session: Session) -> Array | None:
    """The base's code residuals without its clock and its systems' biases; NaN where it has none.

    So a satellite that the base lacks can stand uncorrected beside the others.
    """
    if session.base is None:
        return None
    parts = chunks(len(session.rover.time))
    code = np.vstack([session.base.corrections(r, session.ephemerides.at(r)).code for r in parts])
    # Tukey's median polish, so that the clock does not jump as satellites come and go.
    usual = row_medians(code.T)
    code -= row_medians(code - usual)[:, None]
    letters = session.satellites.astype("U1")
    for letter in np.unique(letters):
        code[:, letters == letter] -= row_medians(code[:, letters == letter].reshape(1, -1))
    return code


def linearise(
    session: Session, corrections: Array | None, path: Array, origin: Array, lowest_sine: float
) -> Measurements:
    """The measurements of satellites above the mask, linearised at `path`, which is in ECEF."""
    rover, axes, chosen = session.rover, local_axes(origin), session.ephemerides.chosen
    clock, parts = np.full(len(path), np.nan), []
    for rows in chunks(len(path)):
        reduced = rover.reduce(rows, path[rows], session.ephemerides.at(rows))
        coded = ~np.isnan(reduced.code)
        clock[rows] = np.where(coded.any(axis=1), reduced.clock, np.nan)
        at = np.nonzero(coded & (reduced.sine >= lowest_sine))
        epoch, direction = rows[at[0]], reduced.directions[at]
        along = (direction * (path[epoch] - origin)).sum(axis=1)
        weakness = np.nan_to_num(_STRONG - rover.strength[rows][at]).clip(0)
        noise = elevation_factor(reduced.sine[at]) * 10 ** (weakness / 20)
        values = reduced.code[at] - along, reduced.rate[at], reduced.phase[at] - along
        parts.append((epoch, at[1], direction @ axes.T, *values, noise, reduced.ionosphere[at]))
        report_step("ranges", int(rows[-1]) + 1)
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[1], kind="stable")
    epoch, satellite, direction, code, rate, phase, noise, delay = (c[order] for c in columns)
    if not len(epoch):
        raise InputError("no epoch gives a position: no satellite is above the elevation mask")

    correction = (
        np.full(len(code), np.nan) if corrections is None else corrections[epoch, satellite]
    )
    continues = (np.diff(epoch, prepend=-2) == 1) & (np.diff(satellite, prepend=-1) == 0)
    # A new ephemeris moves the computed range, as a slip does.
    for table in (rover.arcs, chosen):
        continues &= np.diff(table[epoch, satellite], prepend=-1) == 0
    known = ~np.isnan(clock)
    clock = np.interp(rover.time, rover.time[known], clock[known])
    return Measurements(
        epoch=epoch,
        satellite=satellite,
        direction=direction,
        code=code - np.nan_to_num(correction),
        rate=rate,
        phase=phase,
        continues=continues,
        noise=noise,
        ionosphere=delay,
        corrected=~np.isnan(correction),
        time=rover.time - clock,
        rough_clock=LIGHT_SPEED * clock,
    )
