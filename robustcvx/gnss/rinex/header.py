"""What all RINEX files share: the version line, header records and dates."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from robustcvx.errors import InputError, listing
from robustcvx.gnss.geodesy import DAY, GPS_START
from robustcvx.gnss.rinex.compression import read_text
from robustcvx.tables.extras import require

Paths = str | Path | Sequence[str | Path]
# The contents of header records, by their label.
Header = dict[str, list[str]]

_OBSERVATION, _NAVIGATION = "an observation", "a navigation"
# RINEX 2 has a type of navigation file for GLONASS (G), SBAS (H), and by custom some others.
_KINDS = {"O": _OBSERVATION, **dict.fromkeys("NGHEJL", _NAVIGATION)}


class RinexWarning(UserWarning):
    """The files can be used, but something in them limits the result."""


class RinexFile(NamedTuple):
    """`body` is the lines after the header, and its first is line `offset` + 1 of the file."""

    path: str
    version: float
    first_line: str
    header: Header
    body: list[str]
    offset: int


def sidereon() -> Any:
    return require("sidereon", "reading RINEX", "gnss")


def as_paths(given: Paths, name: str) -> list[str]:
    paths = list(given) if isinstance(given, list | tuple) else [given]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{name} must be a path or a list of paths, not {given!r}")
    return [str(path) for path in paths]


def holds_observations(path: str | Path) -> bool:
    """Whether a file says that it has observations. Its faults are for `open_rinex` to find."""
    first = read_text(path).lstrip("\n")[:80]
    return "CRINEX VERS" in first or first[20:21].upper() == "O"


def open_rinex(path: str, kind: str) -> RinexFile:
    """A file of observations (`kind` "O") or of navigation messages ("N")."""
    text = read_text(path).lstrip("\n")
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "CRINEX VERS" in text[:80]:
        text = _expanded(text, path)
    first = text[:200].partition("\n")[0]
    # The field is Fortran's F9.2, or I6 in RINEX 2.0.
    version = re.match(r" *([234](\.\d*)?) ", first)
    if "RINEX VERSION / TYPE" not in first or not version:
        raise InputError(f"{path} is not a RINEX file: its first line gives no RINEX version")
    found = _KINDS.get(first[20].upper(), "another kind of")
    if found != _KINDS[kind]:
        raise InputError(
            f"{path} should be {_KINDS[kind]} file, but is {found} file; check the order"
        )
    lines = text.split("\n")
    end = next((i for i, line in enumerate(lines) if "END OF HEADER" in line[55:]), None)
    if end is None:
        raise damaged(path, "its header has no end")
    return RinexFile(
        path, float(version[1]), first, header_of(lines[:end]), lines[end + 1 :], end + 1
    )


def _expanded(text: str, path: str) -> str:
    """Undo Hatanaka's compression. It stores differences, so nothing after damage can be read."""
    reader = sidereon()
    if not text.endswith("\n"):
        raise damaged(path, "it ends in the middle of a line")
    try:
        return reader.decode_crinex(text)
    except (reader.SidereonError, ValueError) as error:
        raise damaged(path, str(error).removeprefix("parse error: ")) from None


def header_of(lines: Iterable[str]) -> Header:
    header = defaultdict(list)
    for line in lines:
        header[line[60:].strip()].append(line[:60].ljust(60))
    return dict(header)


def gps_time(text: str) -> tuple[int, float]:
    """The GPS week and seconds of "year month day hour minute second"; else a ValueError."""
    *whole, last = text.split()
    year, month, day, hour, minute = map(int, whole)
    if year < 100:
        year += 2000 if year < 80 else 1900
    if not 0 <= (second := float(last)) < 61:
        raise ValueError(text)
    elapsed = datetime(year, month, day, hour, minute) - GPS_START
    return elapsed.days // 7, elapsed.days % 7 * DAY + elapsed.seconds + second


def damaged(path: str, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail}")


def skipped_note(path: str, lines: Iterable[int]) -> list[str]:
    """The warning about the records that start on these lines, if there are any."""
    if not (numbers := sorted(set(lines))):
        return []
    what = "1 record, at line" if len(numbers) == 1 else f"{len(numbers):,} records, at lines"
    return [f"{path} is truncated or damaged: skipped {what} {listing(numbers, 4)}"]
