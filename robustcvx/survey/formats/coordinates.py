"""A plain list of points and their coordinates, from a table."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.survey.formats.sheet import (
    EAST_NAMES,
    HEIGHT_NAMES,
    ID_NAMES,
    NORTH_NAMES,
    spellings,
)
from robustcvx.tables import ReadOptions, Table, read_table

# The columns of the source and of the target, in a table that has both.
_PAIRS = (
    ("xyz", "XYZ"),
    ("enh", "ENH"),
    ("xyz", "ENH"),
    (("x1", "y1", "z1"), ("x2", "y2", "z2")),
)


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
    height_column: str | None

    @classmethod
    def of(
        cls, table: Table, plan: Sequence[str], height: str | None, axes: str | None = None
    ) -> Coordinates:
        table = table.complete(numbers=plan)
        named = table.find(*ID_NAMES, "no", "nr")
        ids = table.text(named) if named else [str(at + 1) for at in range(len(table))]
        values = np.column_stack([table.numbers(name) for name in plan])
        return cls(table, ids, named is not None, values, axes, height)

    @property
    def heights(self) -> Array | None:
        """None if no point has one."""
        values = None if self.height_column is None else self.table.numbers(self.height_column)
        return None if values is None or np.isnan(values).all() else values

    def by_id(self, size: int) -> dict[str, Array]:
        """Each point's first two or three coordinates."""
        rows = self.plan
        if size == 3:
            if (heights := self.heights) is None:
                raise InputError(f"{self.table.source} has no heights")
            rows = np.column_stack([rows, heights])
        points: dict[str, Array] = {}
        for at, (name, row) in enumerate(zip(self.ids, rows, strict=True)):
            if not name or name in points:
                fault = f"the id {name!r} comes twice" if name else "the id is missing"
                raise InputError(f"{self.table.where(at)}: {fault}")
            points[name] = row
        return points


def read_coordinates(
    path: str | os.PathLike[str], options: ReadOptions | None, also: Sequence[str] = ()
) -> Coordinates:
    """The columns x and y, or east and north. `also` names others that may mark the header."""
    expected = (*ID_NAMES, *spellings("x", "y", *EAST_NAMES, *NORTH_NAMES, *also))
    table = read_table(path, options, expect=expected)
    height = table.find(*spellings(*HEIGHT_NAMES))
    if not table.find(*spellings("x")) and (east := table.find(*spellings(*EAST_NAMES))):
        return Coordinates.of(table, [east, table.column(*spellings(*NORTH_NAMES))], height, "en")
    return Coordinates.of(table, [table.column(*spellings(axis)) for axis in "xy"], height)


def read_pairs(
    path: str | os.PathLike[str], options: ReadOptions | None
) -> tuple[Coordinates, Coordinates]:
    """Points in two systems, from one table. A point may lack the second."""
    table = read_table(path, options, expect=(*ID_NAMES, *(n for p in _PAIRS for n in p[0][:2])))
    # Capitals tell the systems apart, so the names must match exactly.
    names = {name.strip(): name for name in table.names}
    for old, new in _PAIRS:
        if all(name in names for name in (*old[:2], *new[:2])):
            source = Coordinates.of(table, [names[n] for n in old[:2]], names.get(old[2]))
            plan = [names[name] for name in new[:2]]
            is_given = ~np.isnan(source.table.numbers(plan[0]) + source.table.numbers(plan[1]))
            if not is_given.any():
                raise InputError(f"{table.source}: no point has both {plan[0]} and {plan[1]}")
            axes = "en" if new[0] == "E" else None
            target = Coordinates.of(source.table.take(is_given), plan, names.get(new[2]), axes)
            return source, replace(target, ids=list(compress(source.ids, is_given)))
    forms = "; ".join(",".join((*old[:2], *new[:2])) for old, new in _PAIRS)
    raise InputError(
        f"{table.source} must have the columns of both systems ({forms}), or else give the target "
        f"as a second file. Its columns: {listing(table.names)}"
    )
