"""Broadcast ephemerides. `sidereon` reads each record alone, so that a bad one spoils no other."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.gnss.geodesy import DAY, WEEK
from robustcvx.gnss.orbits import CLOCK, ELEMENTS, ORBIT, is_plausible
from robustcvx.gnss.rinex.header import (
    Paths,
    RinexFile,
    as_paths,
    open_rinex,
    sidereon,
    skipped_note,
)
from robustcvx.gnss.systems import ALL_SYSTEMS, SYSTEMS, system_names

# The messages that the first frequency carries, and Galileo's other one as a last resort.
_MESSAGES = (
    *("gps_lnav", "qzss_lnav", "beidou_d1", "beidou_d2"),
    *("galileo_inav", "galileo_unclassified", "galileo_fnav"),
)
_BEIDOU_FIRST_WEEK = 1356
_J2000 = 7300.5 * DAY
# The lowest bit of QZSS's health is that of its L6 signal.
_QZSS_HEALTH = 0b111110
_RECORD_STARTS = {2: r"[ \dA-Z]\d+ [ \d]\d ", 3: r"[A-Z][ \d]\d ", 4: ">"}
_FIELD = 19


class Navigation(NamedTuple):
    """`ionosphere` has Klobuchar's α and β, if any file gives them. `notes` are warnings."""

    name: str
    orbits: np.ndarray
    ionosphere: Array | None
    notes: list[str]


def read_navigation(paths: Paths, systems: str = ALL_SYSTEMS) -> Navigation:
    """The ephemerides of these systems, from one file or several."""
    paths = as_paths(paths, "navigation")
    ranked: list[tuple[int, np.ndarray]] = []
    notes, ionosphere = [], None
    for path in paths:
        file = open_rinex(path, "N")
        records, skipped = _read_records(file, systems)
        ranked += records
        notes += skipped_note(path, skipped)
        ionosphere = _klobuchar(file) if ionosphere is None else ionosphere
    name = listing(paths, 4)
    if not ranked:
        cause = f"missing ephemerides: {name} has none for {system_names(systems)}"
        raise InputError("; ".join([cause, *notes]))
    ranked.sort(key=lambda pair: pair[0])
    return Navigation(name, np.concatenate([orbit for _, orbit in ranked]), ionosphere, notes)


def _read_records(file: RinexFile, systems: str) -> tuple[list[tuple[int, np.ndarray]], list[int]]:
    """Each sound ephemeris after the rank of its message, and the lines of the others."""
    reader, major = sidereon(), int(file.version)
    header = f"{file.version:9.2f}{file.first_line[9:]}\n{'':60}END OF HEADER\n"
    pattern = re.compile(_RECORD_STARTS[major])
    starts = [i for i, line in enumerate(file.body) if pattern.match(line)]
    found, skipped = [], []
    for start, end in pairwise([*starts, len(file.body)]):
        lines = [line.rstrip() for line in file.body[start:end] if line.strip()]
        letter = _system_of(lines[0], file)
        text = header + "\n".join(lines) + "\n"
        try:
            # The reader would take a number that has lost its last digits.
            if (
                end == len(file.body)
                and file.body[-1].strip()
                and len(lines[-1]) % _FIELD not in (3, 4)
            ):
                raise ValueError
            if letter == "R":
                records = [(0, _glonass(r)) for r in reader.parse_rinex_glonass_records(text)]
            else:
                parsed = reader.parse_rinex_nav_lenient(text)
                if parsed.skipped:
                    raise ValueError
                records = [
                    (_MESSAGES.index(r.message.label), _keplerian(r))
                    for r in parsed.records
                    if r.message.label in _MESSAGES
                ]
        except (reader.SidereonError, ValueError):
            skipped.append(file.offset + start + 1)
        else:
            found += [pair for pair in records if letter in systems and is_plausible(pair[1])[0]]
    return found, skipped


def _system_of(line: str, file: RinexFile) -> str:
    if file.version >= 4:
        return line[6:7] if line.startswith("> EPH ") else "?"
    if line[0].isalpha():
        return line[0]
    return {"N": "G", "G": "R", "H": "S", "L": "E"}.get(file.first_line[20], file.first_line[20])


def _orbit(satellite: str, **values: Any) -> np.ndarray:
    orbit = np.zeros(1, ORBIT)
    orbit["system"], orbit["prn"] = ALL_SYSTEMS.index(satellite[0]), int(satellite[1:])
    for name, value in values.items():
        orbit[name] = value
    return orbit


def _keplerian(record: Any) -> np.ndarray:
    letter, elements, clock = record.satellite[0], record.elements, record.clock
    lag = SYSTEMS[letter].time_lag
    # Some writers count weeks modulo 1024, or give the week of transmission. The date is sure.
    weeks = round((record.toc_tow_s - record.toe_tow_s) / WEEK)
    return _orbit(
        record.satellite,
        health=int(record.sv_health) & _QZSS_HEALTH if letter == "J" else record.sv_health,
        week=record.toc_week + weeks + _BEIDOU_FIRST_WEEK * (letter == "C"),
        toe=record.toe_tow_s + lag,
        toc=record.toc_tow_s - weeks * WEEK + lag,
        group_delay=record.group_delay_s or 0.0,
        **{name: getattr(elements, name) for name in ELEMENTS},
        **{name: getattr(clock, name) for name in CLOCK},
    )


def _glonass(record: Any) -> np.ndarray:
    week, toe = divmod(record.toe_gpst_j2000_s + _J2000, WEEK)
    return _orbit(
        record.satellite,
        health=record.sv_health,
        week=week,
        toe=toe,
        toc=toe,
        af0=record.clock_bias_s,
        af1=record.gamma_n,
        channel=record.freq_channel,
        state=(record.position_m, record.velocity_m_s, record.acceleration_m_s2),
    )


def _klobuchar(file: RinexFile) -> Array | None:
    """GPS's coefficients: from the header, or in RINEX 4 from the first such record."""
    lines = [*file.header.get("ION ALPHA", [])[:1], *file.header.get("ION BETA", [])[:1]]
    labelled = {line[:4]: line[5:53] for line in file.header.get("IONOSPHERIC CORR", [])}
    text = " ".join(lines) or " ".join(labelled.get(label, "") for label in ("GPSA", "GPSB"))
    for i, line in enumerate(file.body if file.version >= 4 else []):
        if re.match(r"> ION G.. LNAV", line):
            text = " ".join(file.body[i + 1 : i + 4])
            break
    numbers = re.findall(r"-?\d?\.\d+E[+-]\d\d", text.upper().replace("D", "E"))[:8]
    values = np.array(numbers, dtype=float)
    return values.reshape(2, 4) if len(values) == 8 and values.any() else None
