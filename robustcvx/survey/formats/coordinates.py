"""A plain list of points and their coordinates, from a table."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.survey.formats.sheet import (
    EAST_NAMES,
    HEIGHT_NAMES,
    ID_NAMES,
    NORTH_NAMES,
    spellings,
)
from robustcvx.tables import ReadOptions, Table, read_table


@dataclass(frozen=True)
class Coordinates:
    """The rows of a table that have x and y. `axes` is "en" if they are headed east and north.

    Without a column of ids, the points are numbered from 1.
    """

    table: Table
    ids: list[str]
    has_ids: bool
    plan: Array
    axes: str | None

    @property
    def height_column(self) -> str | None:
        return self.table.find(*spellings(*HEIGHT_NAMES))

    @classmethod
    def of(cls, table: Table, columns: Sequence[str], axes: str | None = None) -> Coordinates:
        table = table.complete(numbers=columns)
        named = table.find(*ID_NAMES, "no", "nr")
        ids = table.text(named) if named else [str(at + 1) for at in range(len(table))]
        values = np.column_stack([table.numbers(name) for name in columns])
        return cls(table, ids, named is not None, values, axes)


def read_coordinates(
    path: str | os.PathLike[str], options: ReadOptions | None, also: Sequence[str] = ()
) -> Coordinates:
    """The columns x and y, or east and north. `also` names others that may mark the header."""
    expected = (*ID_NAMES, *spellings("x", "y", *EAST_NAMES, *NORTH_NAMES, *also))
    table = read_table(path, options, expect=expected)
    if not table.find(*spellings("x")) and (east := table.find(*spellings(*EAST_NAMES))):
        return Coordinates.of(table, [east, table.column(*spellings(*NORTH_NAMES))], "en")
    return Coordinates.of(table, [table.column(*spellings(axis)) for axis in "xy"])
