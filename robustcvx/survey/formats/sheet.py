"""A table whose columns go by several names, with or without their unit."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.survey.model.records import sexagesimal
from robustcvx.tables import Table
from robustcvx.tables.names import loose, suggestion
from robustcvx.tables.options import tell

ID_NAMES = ("id", "point", "name", "point id")
EAST_NAMES, NORTH_NAMES = ("east", "easting", "e"), ("north", "northing", "n")
HEIGHT_NAMES = ("z", "height", "h", "elevation")

Columns = Mapping[str, Sequence[str]]


def spellings(*names: str, unit: str | None = "m") -> list[str]:
    """The names of a column, bare and with their unit."""
    forms = ("{} {}", "{} [{}]", "{} ({})") if unit else ()
    return [*names, *(form.format(name, unit) for name in names for form in forms)]


def all_spellings(*layouts: Columns) -> list[str]:
    return [word for columns in layouts for words in columns.values() for word in words]


class Sheet:
    """A table whose columns go by the keys of `names`, and read as empty where they are absent."""

    def __init__(self, table: Table, names: Columns) -> None:
        self.table, self._names = table, names
        self.columns = {name: table.find(*names[name]) for name in names}
        absent = [name for name, column in self.columns.items() if column is None]
        if unused := [name for name in table.names if name not in self.columns.values()]:
            self._refuse_other_units(unused, absent)
            hint = next(filter(None, (suggestion(name, absent) for name in unused)), "")
            tell(f"{table.source}: ignored the columns {listing(map(repr, unused))}{hint}")

    def _refuse_other_units(self, unused: list[str], absent: list[str]) -> None:
        with_units = [name for name in absent if any("[" in word for word in self._names[name])]
        wanted = {loose(word): name for name in with_units for word in self._names[name]}
        for column in unused:
            bare = re.sub(r"[(\[].*[)\]]$|[ _]([cmk]?m|ft|rad|mil)$", "", column)
            if name := wanted.get(loose(bare)):
                raise InputError(
                    f"{self.table.source}: the unit in {column!r} is not converted. Name the "
                    f"column {name}, with lengths in m, angles in gon or degrees, and standard "
                    "deviations in mm, cc or arc seconds"
                )

    def require(self, *names: str) -> None:
        for name in names:
            self.table.column(*self._names[name])

    def text(self, name: str) -> list[str]:
        column = self.columns[name]
        return self.table.text(column) if column else [""] * len(self.table)

    def numbers(self, name: str) -> Array:
        column = self.columns[name]
        return self.table.numbers(column) if column else np.full(len(self.table), np.nan)

    def values(self, name: str, is_angle: Sequence[bool]) -> list[Any]:
        """A column as numbers, but for angles in degrees, minutes and seconds, which stay text."""
        if not (column := self.columns[name]):
            return [math.nan] * len(self.table)
        numbers, bad = self.table.parse(column)
        values, text, bad = numbers.tolist(), self.text(name), bad.copy()
        for row in np.flatnonzero(bad).tolist():
            with self.reading(row):
                if is_angle[row] and sexagesimal(text[row]) is not None:
                    values[row], bad[row] = text[row], False
        if bad.any():
            raise InputError(self.table.complaint(column, bad))
        return values

    @contextmanager
    def reading(self, row: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.table.where(row)}: {error}") from None
