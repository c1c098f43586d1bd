"""A rover's, a base's and navigation files, read and checked against each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InputError, listing, warn
from robustcvx.gnss.atmosphere import TYPICAL_KLOBUCHAR
from robustcvx.gnss.base import LONGEST_BASE_GAP, Base, bracket
from robustcvx.gnss.doppler import mend_doppler
from robustcvx.gnss.geodesy import WEEK, calendar, to_geodetic
from robustcvx.gnss.options import check_finite
from robustcvx.gnss.orbits import nearest_orbits
from robustcvx.gnss.ranges import Ephemerides, Receiver
from robustcvx.gnss.rinex.header import Paths, RinexWarning
from robustcvx.gnss.rinex.navigation import Navigation, read_navigation
from robustcvx.gnss.rinex.observations import Observations, read_observations
from robustcvx.gnss.systems import GLONASS_CHANNEL_SPACING, SYSTEMS, as_systems, system_names

Position = Sequence[float] | Array


@dataclass
class Session:
    """Everything that the range model needs. Tables have a row for each of the rover's epochs.

    `second_codes` has, for the rover and the base, a second frequency's code less the first's.
    """

    satellites: np.ndarray
    rover: Receiver
    base: Base | None
    ephemerides: Ephemerides
    second_codes: list[Array]
    notes: list[str]

    def warn(self) -> None:
        for note in self.notes + (self.base.notes() if self.base else []):
            warn(RinexWarning(note))


def read_session(
    rover: Paths,
    base: Paths | None,
    navigation: Paths,
    *,
    systems: str,
    base_position: Position | None,
    antenna_height: float,
    differences: bool,
) -> Session:
    """Read the files.

    For `differences`, only satellites that both receivers saw count, the ionosphere is left to
    cancel, and the code of a second frequency is read too.
    """
    systems = as_systems(systems)
    check_finite("antenna_height", antenna_height)
    if base is None and base_position is not None:
        raise InputError("a base position needs the base's observations")
    files = [read_observations(rover, systems, other_codes=differences)]
    if base is not None:
        files.append(read_observations(base, systems, role="base", other_codes=differences))
    moving, satellites = files[0], files[0].satellites
    if differences:
        satellites = np.intersect1d(satellites, files[1].satellites)
    if base is not None and not np.intersect1d(satellites, files[1].satellites).size:
        names = f"{moving.path} and {files[1].path}"
        raise InputError(f"{names} have no {system_names(systems)} satellite in common")
    messages = read_navigation(navigation, "".join(moving.signals))
    covered = _overlap(*files) if base is not None else np.ones(len(moving.time), dtype=bool)

    chosen, found = nearest_orbits(messages.orbits, satellites.tolist(), moving.week, moving.time)
    healthy = messages.orbits["health"][chosen] == 0
    frequency = np.array([SYSTEMS[name[0]].frequency for name in satellites])
    frequency += (
        GLONASS_CHANNEL_SPACING
        * messages.orbits["channel"][chosen[found.argmax(axis=0), np.arange(len(satellites))]]
    )
    antenna = np.broadcast_to([0.0, 0.0, antenna_height], moving.antenna.shape)
    receiver = Receiver(moving, satellites, frequency, moving.week, antenna)
    wanted = ~np.isnan(receiver.code) & (covered[:, None] | (not differences))
    notes = [note for data in files for note in data.notes] + messages.notes
    notes += _truncation_notes(files[:1] if covered[-1] else files)
    notes += _orbit_notes(messages, moving, satellites, wanted, found, healthy)
    if np.ptp(moving.antenna, axis=0).any():
        notes.append(f"{moving.path} changes its antenna's offset, which is not applied to a rover")

    if not differences:
        notes += [f"{moving.path} has {fault}" for fault in mend_doppler(receiver, satellites)]

    station = None
    if base is not None:
        fixed = files[1]
        # The base position is that of the antenna at the base's first epoch.
        other = Receiver(
            fixed, satellites, frequency, moving.week, fixed.antenna - fixed.antenna[0]
        )
        if np.array_equal(receiver.code, other.code, equal_nan=True):
            raise InputError(f"{moving.path} and {fixed.path} hold the same observations")
        station = Base(other, _base_position(base_position, fixed), receiver.time)
        if not differences and (count := np.count_nonzero(~covered)):
            notes.append(f"the base does not cover {count:,} epochs, which go uncorrected")
        notes += _base_notes(moving, fixed, base_position is None, differences)

    ionosphere = None if differences else messages.ionosphere
    if ionosphere is None and not differences:
        ionosphere = TYPICAL_KLOBUCHAR
        if base is None:
            notes.append(
                f"{messages.name} has no model of the ionosphere, so a typical one is used"
            )
    ephemerides = Ephemerides(messages.orbits, chosen, found & healthy, ionosphere)
    second_codes = _second_codes(files, satellites) if differences else []
    return Session(satellites, receiver, station, ephemerides, second_codes, notes)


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


def _base_position(given: Position | None, base: Observations) -> Array:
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


def _second_codes(files: list[Observations], satellites: np.ndarray) -> list[Array]:
    """For each system, the first other band that both receivers have."""
    tables = [np.full((len(data.time), len(satellites)), np.nan) for data in files]
    for system in files[0].signals:
        shared = [
            key for key in files[0].other_codes if key[0] == system and key in files[1].other_codes
        ]
        for table, data in zip(tables, files if shared else [], strict=False):
            own = data.satellites.astype("U1") == system
            split = data.other_codes[shared[0]] - data.code[:, own]
            table[:, satellites.astype("U1") == system] = split[
                :, np.isin(data.satellites[own], satellites)
            ]
    return tables


def _truncation_notes(files: list[Observations]) -> list[str]:
    # Headers often outlive the trimming of a file, so this is only a hint.
    return [
        f"{data.path} may be truncated: it ends at {calendar(data.week, data.time[-1])}, "
        f"but its header says {calendar(data.week, data.promised_end)}"
        for data in files
        if data.promised_end is not None and data.promised_end > data.time[-1] + 0.5
    ]


def _base_notes(
    rover: Observations, base: Observations, from_header: bool, differences: bool
) -> list[str]:
    notes = [f"{change}; the track does not allow for that" for change in base.changes]
    if from_header:
        notes.append(
            f"the base position is from the header of {base.path}; headers are often metres "
            "off, and the whole track moves with it"
        )
    for data in (rover, base) if differences else ():
        if np.isnan(data.phase).all():
            notes.append(f"{data.path} has no L1 phase, so the positions rest on code alone")
    # Only GPS satellites have large biases between the tracking modes of one frequency.
    ours, theirs = rover.signals.get("G"), base.signals.get("G")
    if ours and theirs and ours != theirs:
        notes.append(
            f"the rover's code is {ours} and the base's is {theirs}; "
            "the satellites' biases between them do not cancel"
        )
    return notes


def _orbit_notes(
    messages: Navigation,
    rover: Observations,
    satellites: np.ndarray,
    wanted: Mask,
    found: Mask,
    healthy: Mask,
) -> list[str]:
    if not (wanted & found).any():
        toe = messages.orbits["toe"] + messages.orbits["week"] * WEEK
        raise InputError(
            f"missing ephemerides: {messages.name} has none for the satellites seen "
            f"{_span(rover)}; its own are from {calendar(0, toe.min())} to {calendar(0, toe.max())}"
        )

    def left_out(lost: Mask) -> list[str]:
        counts = lost.sum(axis=0)
        return [f"{satellites[i]} ({counts[i]} epochs)" for i in counts.nonzero()[0]]

    letters = satellites.astype("U1")
    absent = [system for system in np.unique(letters) if not found[:, letters == system].any()]
    missing = [SYSTEMS[system].name for system in absent]
    missing += left_out(wanted & ~found & ~np.isin(letters, absent))
    notes = []
    if missing:
        notes.append(f"missing ephemerides: {messages.name} has none for {listing(missing)}")
    if unhealthy := left_out(wanted & found & ~healthy):
        notes.append(f"{messages.name} marks as unhealthy, and so leaves out, {listing(unhealthy)}")
    return notes
