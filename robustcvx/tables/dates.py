"""Dates as people write them, wherever they have only one reading."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.tables.numerals import is_missing
from robustcvx.tables.table import Table

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTH = rf"(?P<month>(?:{'|'.join(name[:3] for name in _MONTHS)})[a-z]*)\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4})"
_TIME = r"(?:(?:T|,? +)(?P<time>\d\d?:\d\d.*?) ?(?P<half>[ap]m)?)?"
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        rf"{_YEAR}([-./])(?P<month>\d\d?)\2{_DAY}",
        rf"{_YEAR}年(?P<month>\d\d?)月{_DAY}日",
        rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"{_DAY}[-/ ]?{_MONTH}[-/ ,]*{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}[-/ ,]+{_YEAR}",
        rf"(?P<first>\d\d?)([-./])(?P<second>\d\d?)\2{_YEAR}",
    )
]
_THREE_NUMBERS = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{1,4}(?!\d).*")


def is_date(cell: str) -> bool:
    """Whether a cell is meant as a date, even if it has two readings."""
    return bool(_THREE_NUMBERS.fullmatch(cell) or _parts(cell))


def days_since_1970(table: Table, column: str) -> Array:
    """A column of dates as days, with NaN for a gap. A time without a zone is in UTC."""
    cells = table.text(column)
    parts = {cell: _parts(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}
    day_first = _is_day_first(parts.values())
    days = {}
    for cell, found in parts.items():
        try:
            if (
                "first" in found
                and day_first is None
                and int(found["first"]) != int(found["second"])
            ):
                cause = "may have the day or the month first; write dates like 2024-02-01"
                raise ValueError
            cause = "is not a date written like 2024-02-01, 1 Feb 2024 or 2024-02-01 13:30"
            moment = _moment(cell, found, day_first=bool(day_first))
        except ValueError:
            place = table.where(cells.index(cell))
            raise InputError(f"{place}: {cell!r} in column {column!r} {cause}") from None
        moment = moment.replace(tzinfo=moment.tzinfo or datetime.UTC)
        days[cell] = (moment - _EPOCH) / datetime.timedelta(days=1)
    return np.array([days.get(cell, np.nan) for cell in cells])


def _parts(cell: str) -> dict[str, str]:
    match = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    return match.groupdict("") if match else {}


def _is_day_first(dates: Iterable[dict[str, str]]) -> bool | None:
    """What numbers above 12 prove about dates like 01/02/2024, or None for nothing or both."""
    pairs = [(int(date["first"]), int(date["second"])) for date in dates if "first" in date]
    proofs = {first > 12 for first, second in pairs if max(first, second) > 12}
    return proofs.pop() if len(proofs) == 1 else None


def _moment(cell: str, parts: dict[str, str], *, day_first: bool) -> datetime.datetime:
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(cell)
    if not parts:
        raise ValueError
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if day_first else -1]
    else:
        day, month = parts["day"], parts["month"].lower()
    named = (str(k) for k, name in enumerate(_MONTHS, 1) if name.startswith(month))
    date = datetime.date(int(parts["year"]), int(next(named, month)), int(day))
    hour, _, rest = (parts["time"] or "0:00").partition(":")
    if parts["half"]:
        hour = str(int(hour) % 12 + 12 * (parts["half"].lower() == "pm"))
    return datetime.datetime.combine(date, datetime.time.fromisoformat(f"{hour:0>2}:{rest}"))
