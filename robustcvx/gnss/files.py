"""From a rover's, a base's and a navigation file to epochs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError, listing
from robustcvx.gnss.differences import LONGEST_BASE_GAP, Differencer, bracket
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.geodesy import WEEK, to_geodetic
from robustcvx.gnss.options import check_positive
from robustcvx.gnss.orbits import nearest_orbits, satellite_name
from robustcvx.gnss.ranges import Receiver
from robustcvx.gnss.rinex import Observations, calendar, read_observations, read_orbits
from robustcvx.gnss.screening import screen_code
from robustcvx.gnss.slips import mark_slips

# Metres. Without a model of the ionosphere, a code position is seldom further off than this.
_BASE_DOUBT = 50.0


class RinexWarning(UserWarning):
    """The files can be used, but something in them limits the result."""


def read_rinex(
    rover: str | Path,
    base: str | Path,
    navigation: str | Path,
    *,
    base_position: Sequence[float] | Array | None = None,
    elevation_mask: float = 15.0,
    code_sigma: float = 0.42,
    phase_sigma: float = 0.0042,
    detect_slips: bool = True,
    screen: bool = True,
) -> list[Epoch]:
    """Read GPS L1 single differences, with one `Epoch` for each of the rover's.

    The files are RINEX 2 or 3, plain or compressed. Where the base has no epoch at the rover's
    time, it is interpolated across up to a minute.

    Parameters
    ----------
    rover, base : path
        Observation files.
    navigation : path
        Broadcast ephemerides for the same time.
    base_position : sequence of three floats, optional
        The base antenna in ECEF metres. By default its file's header is used, with a warning.
    elevation_mask : float
        Satellites below this many degrees are left out.
    code_sigma, phase_sigma : float
        A single difference has the standard deviation σ √(1 + 1 / sin² elevation), in metres.
    detect_slips : bool
        Pass the epochs through `mark_slips`. The receivers' own flags always count.
    screen : bool
        Pass the epochs through `screen_code`. Least squares takes no notice of its doubts.

    Examples
    --------
    >>> epochs = read_rinex("rover.obs", "base.obs", "brdc.nav")  # doctest: +SKIP
    """
    check_positive("code_sigma", code_sigma)
    check_positive("phase_sigma", phase_sigma)
    if not 0 <= elevation_mask < 90:
        raise InputError(f"the elevation mask must be from 0 to 90 degrees, not {elevation_mask}")
    rover_data, base_data = read_observations(rover), read_observations(base)
    orbits = read_orbits(navigation)
    week, prns = rover_data.week, np.intersect1d(rover_data.prns, base_data.prns)
    covered = _overlap(rover_data, base_data)
    if not prns.size:
        raise InputError(f"{rover} and {base} have no GPS satellite in common")
    band = min(rover_data.other_codes.keys() & base_data.other_codes.keys(), default="")
    moving, fixed = (Receiver(data, prns, week, band) for data in (rover_data, base_data))
    if np.array_equal(moving.code, fixed.code, equal_nan=True):
        raise InputError(f"{rover} and {base} hold the same observations")

    chosen, found = nearest_orbits(orbits, prns, week, moving.time)
    wanted = covered[:, None] & ~np.isnan(moving.code)
    if not (wanted & found).any():
        toe = orbits["toe"] + orbits["week"] * WEEK
        raise InputError(
            f"missing ephemerides: {navigation} has none for the satellites seen "
            f"{_span(rover_data)}; its own are from {calendar(0, toe.min())} "
            f"to {calendar(0, toe.max())}"
        )
    healthy = orbits["health"][chosen] == 0
    differencer = Differencer(
        rover=moving,
        base=fixed,
        base_position=_base_position(base_position, base_data),
        prns=prns,
        orbits=orbits,
        chosen=chosen,
        usable=found & healthy,
        mask=np.radians(elevation_mask),
        code_sigma=code_sigma,
        phase_sigma=phase_sigma,
    )
    stream = screen_code(differencer.epochs()) if screen else differencer.epochs()
    epochs = list(mark_slips(stream) if detect_slips else stream)

    notes = _file_notes(rover_data, base_data, covered, base_position is None)
    offsets = differencer.base_offsets
    if offsets and (offset := np.linalg.norm(np.median(offsets, axis=0))) > _BASE_DOUBT:
        notes.append(
            f"the base's own code puts it about {offset:,.0f} m from the base position; "
            "check that, and that the files are in the order rover, base"
        )
    if names := _left_out(prns, wanted & ~found):
        notes.append(f"missing ephemerides: {navigation} has none for {names}")
    if names := _left_out(prns, wanted & found & ~healthy):
        notes.append(f"{navigation} marks as unhealthy, and so leaves out, {names}")
    for note in notes:
        warnings.warn(note, RinexWarning, stacklevel=2)
    return epochs


def _span(data: Observations) -> str:
    return f"from {calendar(data.week, data.time[0])} to {calendar(data.week, data.time[-1])}"


def _overlap(rover: Observations, base: Observations) -> Mask:
    """Which of the rover's epochs the base covers."""
    base_time = base.time + (base.week - rover.week) * WEEK
    covered = bracket(rover.time, base_time)[2]
    if covered.any():
        return covered
    spans = f"{rover.path} runs {_span(rover)}, and {base.path} {_span(base)}"
    if base_time[0] > rover.time[-1] or base_time[-1] < rover.time[0]:
        raise InputError(f"the files do not overlap in time: {spans}")
    raise InputError(
        f"the files' epochs do not overlap in time, and the base's are over "
        f"{LONGEST_BASE_GAP - 1:.0f} s apart, too far to interpolate: {spans}"
    )


def _base_position(given: Sequence[float] | Array | None, base: Observations) -> Array:
    if given is None and base.header_position is None:
        raise InputError(f"{base.path} has no position in its header; give the base position")
    try:
        position = np.array(base.header_position if given is None else given, dtype=np.float64)
    except (TypeError, ValueError):
        position = np.empty(0)
    if position.shape != (3,) or not np.isfinite(position).all():
        raise InputError(f"the base position must be three finite numbers, not {given!r}")
    if np.abs(position).max() > 1e7 or not -1000 < to_geodetic(position)[2] < 10_000:
        raise InputError(
            f"the base position ({listing(position)}) is not on the ground; "
            "give X, Y and Z in ECEF metres"
        )
    return position


def _file_notes(
    rover: Observations, base: Observations, covered: Mask, from_header: bool
) -> list[str]:
    notes = []
    if from_header:
        notes.append(
            f"the base position is from the header of {base.path}; headers are often metres "
            "off, and the whole track moves with it"
        )
    # Headers often outlive the trimming of a file, so this is only a hint, where it matters.
    for data in (rover,) if covered[-1] else (rover, base):
        if data.promised_end is not None and data.promised_end > data.time[-1] + 0.5:
            notes.append(
                f"{data.path} may be truncated: it ends at {calendar(data.week, data.time[-1])}, "
                f"but its header says {calendar(data.week, data.promised_end)}"
            )
    for data in (rover, base):
        if np.isnan(data.phase).all():
            notes.append(f"{data.path} has no GPS L1 phase, so the positions rest on code alone")
    if rover.signal != base.signal:
        notes.append(
            f"the rover's code is {rover.signal} and the base's is {base.signal}; "
            "the satellites' biases between them do not cancel"
        )
    return notes


def _left_out(prns: Indices, lost: Mask) -> str:
    counts = lost.sum(axis=0)
    return listing(f"{satellite_name(prns[i])} ({counts[i]} epochs)" for i in counts.nonzero()[0])
