"""The body of an observation file, cut into epochs and satellites' records.

Published readers refuse a whole file for one bad field. Here a damaged record is skipped, and
reading goes on from the next line that starts an epoch.
"""

from __future__ import annotations

import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.gnss.rinex.header import Header, RinexFile, gps_time, header_of

# A value has 14 characters, and then the digits for loss of lock and for signal strength.
_VALUE, _FIELD = 14, 16
_FIELDS_PER_LINE, _NAMES_PER_LINE = 5, 12
_POWER_FAILURE, _SLIP_RECORDS = 1, 6
_OLD_START = re.compile(r"(?: [ \d]\d){5}[ \d]{3}\.[ \d]{7}  \d| {28}[2-5][ \d]{2}\d *$|>")
_NAME = re.compile(r"[A-Z][ \d]\d")


class Field(NamedTuple):
    values: Array
    loss_of_lock: Indices
    strength: Indices
    sound: Mask


@dataclass
class Records:
    """The records of one system under one list of observation types, each as a single line."""

    texts: list[str] = field(default_factory=list)
    epochs: array[int] = field(default_factory=lambda: array("q"))
    lines: array[int] = field(default_factory=lambda: array("q"))

    def characters(self, types: int) -> np.ndarray:
        width = 3 + _FIELD * types
        return np.array(self.texts, dtype=f"S{width}").view(np.uint8).reshape(-1, width)


@dataclass
class Body:
    """`events` has each event's flag and header records, after the index of the next epoch."""

    times: list[tuple[int, float]] = field(default_factory=list)
    power_failures: list[int] = field(default_factory=list)
    events: list[tuple[int, int, Header]] = field(default_factory=list)
    records: dict[tuple[str, tuple[str, ...]], Records] = field(
        default_factory=lambda: defaultdict(Records)
    )
    skipped: list[int] = field(default_factory=list)


def observation_types(header: Header) -> dict[str, tuple[str, ...]]:
    """Each system's observation types. Those of RINEX 2 get the tracking mode of their letter."""
    if old := " ".join(line[6:] for line in header.get("# / TYPES OF OBSERV", [])).split():
        names = (f"C{name[1:]}P" if name[0] == "P" else f"{name}C" for name in old)
        return dict.fromkeys("GRECJSI", tuple(names))
    types: dict[str, tuple[str, ...]] = {}
    letter = ""
    for line in header.get("SYS / # / OBS TYPES", []):
        letter = line[0].strip() or letter
        types[letter] = types.get(letter, ()) + tuple(line[6:].split())
    return types


def read_body(file: RinexFile) -> Body:
    body, lines, types = Body(), file.body, observation_types(file.header)
    if file.version < 3:
        starts = [i for i, line in enumerate(lines) if _OLD_START.match(line)]
    else:
        starts = [i for i, line in enumerate(lines) if line.startswith(">")]
    if any(line.strip() for line in lines[: starts[0] if starts else None]):
        body.skipped.append(file.offset + 1)
    for start, end in pairwise([*starts, len(lines)]):
        head, number = lines[start], file.offset + start + 1
        at = 28 if file.version < 3 else 31
        try:
            if file.version < 3 and head.startswith(">"):
                raise ValueError
            flag, count = int(head[at : at + 1]), int(head[at + 1 : at + 4].strip() or 0)
            if flag > _POWER_FAILURE:
                if flag != _SLIP_RECORDS:
                    header = header_of(lines[start + 1 : end])
                    body.events.append((len(body.times), flag, header))
                    types |= observation_types(header)
                continue
            time = gps_time(head[1 : at - 2])
            if file.version < 3:
                width = len(types.get("G", ()))
                found = _joined_records(lines[start:end], count, width)
            else:
                found = [(i, line) for i, line in enumerate(lines[start:end]) if i and line.strip()]
        except ValueError:
            body.skipped.append(number)
            continue
        if len(found) != count:
            body.skipped.append(number)
        # Records beyond the count are of a later epoch, whose first line is lost.
        for offset, text in found[:count]:
            if text[0] in types and _NAME.match(text):
                records = body.records[text[0], types[text[0]]]
                records.texts.append(text)
                records.epochs.append(len(body.times))
                records.lines.append(number + offset)
            else:
                body.skipped.append(number + offset)
        if flag == _POWER_FAILURE:
            body.power_failures.append(len(body.times))
        body.times.append(time)
    return body


def _joined_records(lines: list[str], count: int, types: int) -> list[tuple[int, str]]:
    """An epoch of RINEX 2 as RINEX 3 would write it: for each satellite, its name and values."""
    heading, height = max(-(-count // _NAMES_PER_LINE), 1), -(-types // _FIELDS_PER_LINE)
    # Records go by position, so with a line too few or too many none can be trusted.
    end = heading + count * height
    if len(lines) < end or any(line.strip() for line in lines[end:]):
        raise ValueError
    names = "".join(line[32:68].ljust(36) for line in lines[:heading])
    width = _FIELD * _FIELDS_PER_LINE
    found = []
    for k in range(count):
        first = heading + k * height
        values = "".join(line[:width].ljust(width) for line in lines[first : first + height])
        found.append((first, (names[3 * k].strip() or "G") + names[3 * k + 1 : 3 * k + 3] + values))
    return found


def satellite_numbers(characters: np.ndarray) -> Indices:
    return 10 * _digits(characters[:, 1]) + _digits(characters[:, 2])


def is_aligned(characters: np.ndarray) -> Mask:
    """Which records have their decimal points where most do. Not all writers keep three places."""
    aligned = np.ones(len(characters), dtype=bool)
    for start in range(3, characters.shape[1], _FIELD):
        points = characters[:, start : start + _VALUE] == ord(".")
        aligned &= points[:, points.sum(axis=0).argmax()] | ~points.any(axis=1)
    return aligned


def read_field(characters: np.ndarray, index: int) -> Field:
    """One observation type of every record."""
    part = characters[:, 3 + _FIELD * index : 3 + _FIELD * (index + 1)]
    text = np.ascontiguousarray(part[:, :_VALUE])
    # Fortran writes stars for a value that overflows.
    present = ~np.isin(text, (0, ord(" "), ord("*"))).all(axis=1)
    words, values = text.view(f"S{_VALUE}")[present, 0], np.full(len(text), np.nan)
    try:
        values[present] = words.astype(float)
    except ValueError:
        values[present] = [_number(word) for word in words]
    # A line that was cut does not end its number in the field's last column.
    sound = ~present | (values == 0) | ((text[:, -1] >= ord("0")) & np.isfinite(values))
    # RINEX allows zero for a missing value.
    values[values == 0] = np.nan
    return Field(values, _digits(part[:, _VALUE]), _digits(part[:, _VALUE + 1]), sound)


def _number(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def _digits(characters: np.ndarray) -> Indices:
    values = characters.astype(np.intp) - ord("0")
    return np.where((values >= 0) & (values <= 9), values, 0)
