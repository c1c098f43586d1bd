"""RINEX files as arrays. This is the only module that knows the `sidereon` reader."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.gnss.geodesy import WAVELENGTH, WEEK, local_axes
from robustcvx.gnss.orbits import CLOCK, ELEMENTS, ORBIT, is_plausible
from robustcvx.gnss.text import read_text
from robustcvx.tables.extras import require

_GPS_START = date(1980, 1, 6)
# Tracking modes of L1, best first.
_MODES = "CWPYXLSM"
# Codes of the other frequencies, best first: every satellite has P(Y) on L2.
_OTHER_CODES = [*(f"C2{mode}" for mode in "WPYDLXSC"), *(f"C5{mode}" for mode in "QXI")]
_KINDS = {"O": "an observation", "N": "a navigation"}


@dataclass(frozen=True)
class Observations:
    """One receiver's GPS L1 data, with a row for each epoch and a column for each satellite.

    `time` is the receiver's tag, in seconds from the start of `week`. Code and phase are metres,
    with NaN for none. `lost_lock` marks phase that need not continue the epoch before.
    `other_codes` has the code of each other frequency, by its band.
    """

    path: str
    week: int
    time: Array
    prns: Indices
    code: Array
    phase: Array
    other_codes: dict[str, Array]
    lost_lock: Mask
    signal: str
    header_position: Array | None
    promised_end: float | None


def calendar(week: int, time: float) -> str:
    """GPS time as a date and time of day."""
    start = datetime.combine(_GPS_START, datetime.min.time())
    return str(start + timedelta(weeks=int(week), seconds=round(time)))


def read_observations(path: str | Path) -> Observations:
    reader = _reader()
    text = _regular(_rinex_text(path, "O"))
    try:
        parsed = reader.parse_rinex_obs(text)
    except (reader.SidereonError, ValueError) as error:
        raise _damaged(path, str(error)) from None
    header = parsed.header
    scale = header.time_of_first_obs and str(header.time_of_first_obs[1]).rpartition(".")[2]
    if scale not in (None, "GPST", "GST", "QZSST"):
        raise InputError(f"{path} has time tags in {scale}; convert it to GPS time")

    signals = [kind + "1" + mode for kind in "CL" for mode in _MODES]
    only = reader.ObservationFilter([(reader.GnssSystem.GPS, signals + _OTHER_CODES)])
    # Flags above 1 mark events, which hold no observations.
    epochs = [(i, e.epoch, e.flag) for i, e in enumerate(parsed.epochs) if e.flag <= 1 and e.epoch]
    series = [parsed.observation_values(index, only) for index, _, _ in epochs]
    if not any(len(part) for part in series):
        raise InputError(f"{path} has no GPS L1 observations")
    week = (_days(epochs[0][1])) // 7
    time, rows = np.unique([_seconds(tag, week) for _, tag, _ in epochs], return_inverse=True)
    power_failures = rows[[flag == 1 for _, _, flag in epochs]]
    rows = np.repeat(rows, [len(part) for part in series])
    prns, columns = np.unique(
        [int(name[1:]) for part in series for name in part.satellites], return_inverse=True
    )
    codes = np.array([code for part in series for code in part.codes])
    values = np.concatenate([part.values for part in series])
    flags = np.nan_to_num(np.concatenate([part.lli for part in series])).astype(np.intp)
    # RINEX allows zero for a missing value.
    present = np.isfinite(values) & (values != 0)
    counts = Counter(codes[present].tolist())

    def table(signal: str, entries: np.ndarray, blank: float) -> np.ndarray:
        chosen = present & (codes == signal)
        result = np.full((len(time), len(prns)), blank)
        result[rows[chosen], columns[chosen]] = entries[chosen]
        return result

    code_signal, phase_signal = (
        _best_signal("C1", signals, counts),
        _best_signal("L1", signals, counts),
    )
    others = [_best_signal(band, _OTHER_CODES, counts) for band in ("C2", "C5")]
    if not counts[code_signal]:
        raise InputError(f"{path} has no GPS L1 code")
    lock = table(phase_signal, flags, 0)
    # Bit 0 is a loss of lock. Bit 1 is an unresolved half cycle, whose end may move the phase.
    lost_lock = (lock & 1 > 0) | (np.diff(lock & 2, axis=0, prepend=0) != 0)
    lost_lock[power_failures] = True
    return Observations(
        path=str(path),
        week=week,
        time=time,
        prns=prns,
        code=table(code_signal, values, np.nan),
        phase=table(phase_signal, values, np.nan) * WAVELENGTH,
        other_codes={name[:2]: table(name, values, np.nan) for name in others if counts[name]},
        lost_lock=lost_lock,
        signal=code_signal,
        header_position=_antenna(header),
        promised_end=header.time_of_last_obs and _seconds(header.time_of_last_obs[0], week),
    )


def read_orbits(path: str | Path) -> np.ndarray:
    """The GPS broadcast ephemerides of a navigation file."""
    reader = _reader()
    text = _rinex_text(path, "N")
    try:
        parsed = reader.parse_rinex_nav_lenient(text)
    except (reader.SidereonError, ValueError) as error:
        raise _damaged(path, str(error)) from None
    for block in parsed.skipped:
        # RINEX 2 gives a GPS satellite no letter.
        if "truncated" in block.message or block.satellite.strip()[:1] in "G0123456789":
            raise _damaged(path, f"{block.message}, at line {block.line}")
    rows = [
        (
            int(record.satellite[1:]),
            record.sv_health,
            record.toe_week,
            record.toe_tow_s,
            record.toc_tow_s + (record.toc_week - record.toe_week) * WEEK,
            *(getattr(record.elements, name) for name in ELEMENTS),
            *(getattr(record.clock, name) for name in CLOCK),
        )
        for record in parsed.records
        if record.message == reader.NavMessage.GPS_LNAV and record.satellite.startswith("G")
    ]
    orbits = np.array(rows, dtype=ORBIT)
    # Some writers count weeks modulo 1024, or give the week of transmission. The date is sure.
    weeks = np.round((orbits["toc"] - orbits["toe"]) / WEEK)
    orbits["week"] += weeks
    orbits["toc"] -= weeks * WEEK
    orbits = orbits[is_plausible(orbits)]
    if not len(orbits):
        raise InputError(f"missing ephemerides: {path} has none for GPS")
    return orbits


def _reader() -> Any:
    return require("sidereon", "reading RINEX", "gnss")


def _rinex_text(path: str | Path, kind: str) -> str:
    """The file's text, once it is known to be whole RINEX of this kind."""
    text = read_text(path).lstrip("\n")
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "CRINEX VERS" in text[:80]:
        reader = _reader()
        if not text.endswith("\n"):
            raise _damaged(path, "it ends in the middle of a line")
        try:
            text = reader.decode_crinex(text)
        except (reader.SidereonError, ValueError) as error:
            raise _damaged(path, str(error)) from None
    first = text[:200].partition("\n")[0]
    if "RINEX VERSION / TYPE" not in first:
        raise InputError(f"{path} is not a RINEX file: its first line gives no RINEX version")
    found = first[20:21].upper()
    if found != kind:
        other = "navigation data without GPS ephemerides" if found in "GH" else "other data"
        actual = f"{_KINDS[found]} file" if found in _KINDS else other
        raise InputError(
            f"{path} should be {_KINDS[kind]} file, but is {actual}; "
            "the order is rover, base, navigation"
        )

    # The reader would take a number that has lost its last digits.
    last = text[text.rfind("\n") + 1 :]
    version2 = first.lstrip().startswith("2")
    if kind == "O":
        whole = (len(last) - (0 if version2 else 3)) % 16 in (0, 14, 15) or last[60:61].isalpha()
    else:
        whole = (len(last.rstrip()) - (3 if version2 else 4)) % 19 == 0
    if last.strip() and not whole:
        raise _damaged(path, "it ends in the middle of a line")
    return re.sub(r"\n[ \t]+(?=\n|$)", "\n", text)


def _regular(text: str) -> str:
    """An observation file without the habits of other writers that the reader refuses."""

    def zeros(line: re.Match[str]) -> str:
        fields = (line[0][start : start + 14] for start in (0, 14, 28))
        return "".join(part if part.strip() else f"{0:14.4f}" for part in fields) + line[0][42:]

    # Fortran reads a blank field as zero, and writes a value that overflows as stars.
    text = re.sub(r"(?m)^.{60}(?:APPROX POSITION XYZ|ANTENNA: DELTA H/E/N)", zeros, text)
    text = re.sub(r"\*{14}", " " * 14, text)
    # A tag that was rounded up to 60 seconds. In 100 ns a range changes by under 0.1 mm.
    return re.sub(r"(?m)^((?:> \d\d| )[ \d]{14}) 60\.0000000", r"\1 59.9999999", text)


def _damaged(path: str | Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail.removeprefix('parse error: ')}")


def _best_signal(band: str, signals: list[str], counts: Counter[str]) -> str:
    """The first tracking mode that has nearly as many values as any."""
    signals = [signal for signal in signals if signal.startswith(band)]
    most = max(counts[signal] for signal in signals)
    return next(signal for signal in signals if counts[signal] >= 0.8 * most)


def _days(tag: Any) -> int:
    return (date(tag.year, tag.month, tag.day) - _GPS_START).days


def _seconds(tag: Any, week: int) -> float:
    return (_days(tag) - 7 * week) * 86400 + tag.hour * 3600 + tag.minute * 60 + tag.second


def _antenna(header: Any) -> Array | None:
    marker, offset = header.approx_position_m, header.antenna_delta_hen_m
    if marker is None or not marker.any():
        return None
    return marker if offset is None else marker + offset[[1, 2, 0]] @ local_axes(marker)
