"""One receiver's observation files as tables of epochs by satellites."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError, listing
from robustcvx.gnss.geodesy import WEEK, calendar, local_axes
from robustcvx.gnss.rinex.header import (
    Header,
    Paths,
    RinexFile,
    as_paths,
    gps_time,
    open_rinex,
    skipped_note,
)
from robustcvx.gnss.rinex.records import Field, is_aligned, read_body, read_field, satellite_numbers
from robustcvx.gnss.systems import SYSTEMS, system_names

# GPS time less the time of the tags.
_TIME_LAGS = {"": 0.0, "GPS": 0.0, "GAL": 0.0, "QZS": 0.0, "BDT": 14.0, "BDS": 14.0}
# A file of one system that names no time scale is in that system's.
_OWN_TIMES = {"R": "GLO", "C": "BDT"}
_ANTENNA, _MOVES = "ANTENNA: DELTA H/E/N", {2: "starts to move", 3: "moves to a new site"}
# The best tracking mode is taken if it has this share of the values of the commonest.
_NEARLY_ALL = 0.8
# A strength outside these dB-Hz is in some other unit.
_WEAKEST, _STRONGEST = 9.5, 70.0
_DB_PER_DIGIT = 6.0
# Metres. A receiver that writes its own rough position into each header stays within these.
_SAME_SITE = 30.0


@dataclass(frozen=True)
class Observations:
    """A receiver's data on each system's first frequency, with NaN for none.

    `time` is the receiver's tag, in GPS seconds from the start of `week`. Code is in metres, phase
    in cycles, Doppler in hertz and `strength` in dB-Hz. `lost_lock` marks phase that need not
    continue the epoch before. `other_codes` has the code of other frequencies, by system and band.
    `antenna` has each epoch's east, north and up from the marker. `notes` are warnings about the
    files, and `changes` those that matter only for a receiver that should stand still.
    """

    path: str
    week: int
    time: Array
    satellites: np.ndarray
    code: Array
    phase: Array
    doppler: Array
    strength: Array
    lost_lock: Mask
    other_codes: dict[str, Array]
    signals: dict[str, str]
    antenna: Array
    header_position: Array | None
    promised_end: float | None
    notes: list[str]
    changes: list[str]


class _Column(NamedTuple):
    """The values of one system and observation type, with their epochs and satellites."""

    system: str
    type: str
    epochs: Indices
    numbers: Indices
    field: Field


class _Reading:
    """Gathers files. Epochs are counted through all of them, in the order that they are read."""

    def __init__(self, systems: str, other_codes: bool) -> None:
        self.systems, self.other_codes = systems, other_codes
        self.times: list[tuple[int, float]] = []
        self.antenna: list[Array] = []
        self.power_failures: list[int] = []
        self.columns: list[_Column] = []
        self.headers: list[Header] = []
        self.notes: list[str] = []
        self.changes: list[str] = []

    def add(self, file: RinexFile) -> None:
        first, body = len(self.times), read_body(file)
        scale = file.header.get("TIME OF FIRST OBS", [""])[0][48:51].strip()
        scale = scale or _OWN_TIMES.get(file.first_line[40:41], "")
        if scale not in _TIME_LAGS:
            raise InputError(f"{file.path} has time tags in {scale}; convert it to GPS time")
        self.times += [(week, time + _TIME_LAGS[scale]) for week, time in body.times]
        self.power_failures += [first + index for index in body.power_failures]
        if self.headers and (difference := _difference(self.headers[0], file.header)):
            self.changes.append(f"{file.path} has another {difference} than the first file")
        self.headers += [file.header] * len(body.times)

        antenna = np.tile(_vector(file, file.header, _ANTENNA), (len(body.times), 1))
        model = file.header.get("ANT # / TYPE", [""])[0][20:40].strip()
        for index, flag, header in body.events:
            if index == len(body.times):
                continue
            when = calendar(*body.times[index])
            if _ANTENNA in header:
                antenna[index:] = _vector(file, header, _ANTENNA)
            if flag in _MOVES and index:
                self.changes.append(f"{file.path} says that its antenna {_MOVES[flag]} at {when}")
            if (new := header.get("ANT # / TYPE", [""])[0][20:40].strip()) not in ("", model):
                self.changes.append(f"{file.path} changes to an antenna of type {new} at {when}")
                model = new
        self.antenna.append(antenna[:, [1, 2, 0]])

        for (system, types), records in body.records.items():
            characters = records.characters(len(types))
            fields = {
                name: read_field(characters, index)
                for index, name in enumerate(types)
                if self._is_wanted(system, name)
            }
            sound = is_aligned(characters)
            for field in fields.values():
                sound &= field.sound
            body.skipped += np.array(records.lines)[~sound].tolist()
            epochs, numbers = first + np.array(records.epochs), satellite_numbers(characters)
            for name, field in fields.items():
                values = np.where(sound, field.values, np.nan) / _scale(file.header, system, name)
                self.columns.append(
                    _Column(system, name, epochs, numbers, field._replace(values=values))
                )
        self.notes += skipped_note(file.path, body.skipped)

    def _is_wanted(self, system: str, name: str) -> bool:
        if system not in self.systems:
            return False
        if name[1:] in SYSTEMS[system].signals:
            return name[0] in "CLDS"
        return self.other_codes and name[0] == "C" and name[1:] in SYSTEMS[system].second_signals


def read_observations(
    paths: Paths, systems: str, *, role: str = "rover", other_codes: bool = False
) -> Observations:
    """The data of these systems, from one file or from several of the same receiver."""
    paths, reading = as_paths(paths, role), _Reading(systems, other_codes)
    for path in paths:
        reading.add(open_rinex(path, "O"))
    name = listing(paths, 4)
    counts: Counter[tuple[str, str]] = Counter()
    for column in reading.columns:
        counts[column.system, column.type] += int((~np.isnan(column.field.values)).sum())

    def best(system: str, kind: str, signals: tuple[str, ...]) -> str:
        found = [counts[system, kind + signal] for signal in signals]
        return kind + next(
            s for s, n in zip(signals, found, strict=True) if n >= _NEARLY_ALL * max(found)
        )

    signals = {system: best(system, "C", SYSTEMS[system].signals) for system in systems}
    signals = {system: code for system, code in signals.items() if counts[system, code]}
    if not signals:
        cause = f"{name} has no {system_names(systems)} code on the first frequency"
        raise InputError("; ".join([cause, *reading.notes]))

    weeks, seconds = np.array(reading.times).T
    week = int(weeks.min())
    time, firsts, rows = np.unique(
        (weeks - week) * WEEK + seconds, return_index=True, return_inverse=True
    )
    seen = {
        (c.system, n) for c in reading.columns if c.system in signals for n in np.unique(c.numbers)
    }
    satellites = np.array(sorted(f"{system}{number:02d}" for system, number in seen))

    def entries(types: dict[str, str]) -> Iterator[tuple[tuple[Indices, Indices], Field]]:
        for column in reading.columns:
            if types.get(column.system) == column.type:
                places = np.searchsorted(
                    satellites, [f"{column.system}{n:02d}" for n in range(100)]
                )
                has = ~np.isnan(column.field.values)
                at = rows[column.epochs[has]], places[column.numbers[has]]
                yield at, Field._make(part[has] for part in column.field)

    def table(types: dict[str, str], part: str = "values", blank: float = np.nan) -> np.ndarray:
        result = np.full((len(time), len(satellites)), blank, float if blank else np.int8)
        for at, field in entries(types):
            result[at] = getattr(field, part)
        return result

    phase, doppler, strength = (
        {system: best(system, kind, SYSTEMS[system].signals) for system in signals}
        for kind in "LDS"
    )
    others = {}
    for system in signals:
        for band in dict.fromkeys(signal[0] for signal in SYSTEMS[system].second_signals):
            modes = tuple(s for s in SYSTEMS[system].second_signals if s[0] == band)
            if counts[system, code := best(system, "C", modes)]:
                others[system + band] = table({system: code})[:, satellites.astype("U1") == system]
    phases, indicators = table(phase), table(phase, "loss_of_lock", 0)
    lost_lock = _lost_lock(indicators, ~np.isnan(phases))
    lost_lock[rows[reading.power_failures]] = True
    antenna = np.concatenate(reading.antenna)[firsts]
    return Observations(
        path=name,
        week=week,
        time=time,
        satellites=satellites,
        code=table(signals),
        phase=phases,
        doppler=table(doppler),
        strength=_strength(table(strength), table(signals, "strength", 0)),
        lost_lock=lost_lock,
        other_codes=others,
        signals=signals,
        antenna=antenna,
        header_position=_header_position(reading.headers[firsts[0]], antenna[0]),
        promised_end=_promised_end(reading.headers[firsts[-1]], week),
        notes=reading.notes,
        changes=reading.changes,
    )


def _lost_lock(indicators: np.ndarray, present: Mask) -> Mask:
    """Bit 0 is a loss of lock. Bit 1 is an unresolved half cycle, whose end may move the phase."""
    last = np.maximum.accumulate(present * np.arange(len(present))[:, None], axis=0)
    half_cycle = np.take_along_axis(indicators & 2, last, axis=0)
    return (indicators & 1 > 0) | (np.diff(half_cycle, axis=0, prepend=0) != 0)


def _strength(values: Array, digits: np.ndarray) -> Array:
    """C/N0 as written, or else the middle of the 6 dB-Hz that the code's strength digit means."""
    written = values[~np.isnan(values)]
    if written.size and _WEAKEST < np.median(written) < _STRONGEST:
        return values
    # The digit 1 may also mean "unknown", and 5 no more than "good".
    if len(np.setdiff1d(digits, (0, 1, 5))):
        return np.where(digits > 0, _DB_PER_DIGIT * (digits + 0.5), np.nan)
    return np.full(values.shape, np.nan)


def _triple(line: str) -> Array:
    # Fortran reads a blank field as zero.
    return np.array([float(line[start : start + 14].strip() or 0) for start in (0, 14, 28)])


def _vector(file: RinexFile, header: Header, label: str) -> Array:
    try:
        return _triple(header.get(label, [""])[-1])
    except ValueError:
        raise InputError(f"{file.path}: its record {label} is not three numbers") from None


def _header_position(header: Header, antenna: Array) -> Array | None:
    try:
        marker = _triple(header.get("APPROX POSITION XYZ", [""])[-1])
    except ValueError:
        return None
    return marker + antenna @ local_axes(marker) if marker.any() else None


def _difference(one: Header, other: Header) -> str | None:
    """What shows that two files are not of the same station and antenna."""
    # Long and short names of a station share four characters.
    for what, label, part in (
        ("marker", "MARKER NAME", slice(4)),
        ("type of antenna", "ANT # / TYPE", slice(20, 40)),
    ):
        names = {header.get(label, [""])[0][part].strip().upper() for header in (one, other)}
        if len(names - {""}) > 1:
            return what
    a, b = (_header_position(header, np.zeros(3)) for header in (one, other))
    is_apart = a is not None and b is not None and np.linalg.norm(a - b) > _SAME_SITE
    return "position" if is_apart else None


def _promised_end(header: Header, week: int) -> float | None:
    try:
        last_week, time = gps_time(header["TIME OF LAST OBS"][0][:43])
    except (KeyError, ValueError):
        return None
    return (last_week - week) * WEEK + time


def _scale(header: Header, system: str, name: str) -> float:
    """What a type's values were multiplied by. A record that lists no types covers them all."""
    letter, factor = "", ""
    for line in header.get("SYS / SCALE FACTOR", []):
        if line[0].strip():
            letter, factor = line[0], line[1:6].strip()
        if letter == system and factor.isdigit() and name in (line[10:].split() or [name]):
            return float(factor) or 1.0
    return 1.0
