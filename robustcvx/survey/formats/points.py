"""The table of a network's points."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.errors import InputError
from robustcvx.survey.formats.sheet import (
    EAST_NAMES,
    HEIGHT_NAMES,
    ID_NAMES,
    NORTH_NAMES,
    Sheet,
    all_spellings,
    spellings,
)
from robustcvx.survey.network import Network
from robustcvx.tables import ReadOptions, Table, read_table
from robustcvx.tables.options import MissingHeaderError, tell

_COLUMNS = {
    "id": ID_NAMES,
    "x": spellings("x"),
    "y": spellings("y"),
    "east": spellings(*EAST_NAMES),
    "north": spellings(*NORTH_NAMES),
    "z": spellings(*HEIGHT_NAMES),
    "fix": ("fix", "fixed"),
    "datum": ("datum",),
    "geoid": spellings("geoid", "geoid height", "undulation"),
    "xi": spellings("xi", unit="arcsec"),
    "eta": spellings("eta", unit="arcsec"),
}
_YES, _NO = ("yes", "true", "1", "fixed"), ("", "no", "false", "0", "-")
_HELD = {
    "en": "xy",
    "ne": "xy",
    "h": "z",
    "enh": "xyz",
    "neh": "xyz",
    "xy": "xy",
    "z": "z",
    "xyz": "xyz",
}


class PointsTable:
    """The points of a table, whose header may be missing."""

    def __init__(self, path: Any, options: ReadOptions) -> None:
        try:
            table = read_table(path, options, expect=all_spellings(_COLUMNS))
        except MissingHeaderError as error:
            if str(path) == "-" or error.width < 2:
                raise
            places = ",".join(f"column{place + 1}" for place in range(error.width))
            table = _named_by_position(read_table(path, replace(options, columns=places)))
        self.sheet = Sheet(table, _COLUMNS)
        self.has_compass = bool(self.sheet.columns["east"] or self.sheet.columns["north"])
        self.states_datum = bool(self.sheet.columns["fix"] or self.sheet.columns["datum"])

    def axes(self, given: str | None) -> str | None:
        """The axes that the columns' names or the user state."""
        if self.has_compass and given not in (None, "en"):
            raise InputError(
                f"the columns east and north are x and y, which contradicts axes {given}"
            )
        return "en" if self.has_compass else given

    def add_to(self, network: Network, *, fix_all: bool = False) -> None:
        sheet, plan = self.sheet, ("east", "north") if self.has_compass else ("x", "y")
        sheet.require("id", *(plan if any(sheet.columns[name] for name in plan) else ()))
        numbers = np.column_stack([sheet.numbers(n) for n in (*plan, "z", "geoid", "xi", "eta")])
        cells = zip(
            sheet.text("id"), numbers.tolist(), sheet.text("fix"), sheet.text("datum"), strict=True
        )
        for row, (name, values, *words) in enumerate(cells):
            x, y, z, geoid, xi, eta = (None if math.isnan(value) else value for value in values)
            given = "xy" * (x is not None) + "z" * (z is not None)
            fix, datum = (_held(word.lower(), given or "xyz") for word in words)
            deflection = None if xi is None and eta is None else (xi or 0.0, eta or 0.0)
            with sheet.reading(row):
                network.add_point(
                    name,
                    x,
                    y,
                    z,
                    fix=given if fix_all else fix,
                    datum=datum,
                    geoid=geoid,
                    deflection=deflection,
                )


def _held(word: str, everything: str) -> str:
    return everything if word in _YES else "" if word in _NO else _HELD.get(word, word)


def _named_by_position(table: Table) -> Table:
    """An id, then z, or x and y, or all three; then perhaps what is fixed."""
    count = 0
    for name in table.names[1:4]:
        values, bad = table.parse(name)
        if bad.sum() > np.isfinite(values).sum():
            break
        count += 1
    names = ["id", *[(), ("z",), ("x", "y"), ("x", "y", "z")][count]]
    for name in table.names[len(names) : len(names) + 1]:
        words = {word.lower() for word in table.text(name)}
        # Numbers in this place are more often feature codes.
        if words <= {*_YES, *_NO, *_HELD} - {"0", "1"}:
            names.append("fix")
    tell(f"{table.source} has no header, and is read as {', '.join(names)}; --columns names others")
    return replace(table, names=names + table.names[len(names) :])
