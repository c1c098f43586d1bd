"""A network from a table of observations and a table of points."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from robustcvx.errors import InputError, listing
from robustcvx.survey.model.records import ANGLE_UNITS, ANGULAR, AXES, NEEDS, LeftOut, sexagesimal
from robustcvx.survey.network import Network
from robustcvx.tables import ReadOptions, Table, read_table
from robustcvx.tables.names import loose, suggestion
from robustcvx.tables.options import tell

ID_NAMES = ("id", "point", "name", "point id")
EAST_NAMES, NORTH_NAMES = ("east", "easting", "e"), ("north", "northing", "n")
_POINT_COLUMNS = {
    "id": ID_NAMES[1:],
    **dict.fromkeys(("x", "y", "datum"), ()),
    "east": EAST_NAMES[1:],
    "north": NORTH_NAMES[1:],
    "z": ("height", "h", "elevation"),
    "fix": ("fixed",),
}
_OBSERVATION_COLUMNS = {
    "kind": ("type",),
    "from": ("station",),
    "to": ("target", "fs"),
    "value": ("val", "observed"),
    "stdev": ("sigma", "sd", "std", "standard deviation"),
    "backsight": ("bs",),
    "setup": ("set",),
    "instrument_height": ("from_dh", "hi", "ih"),
    "target_height": ("to_dh", "ht", "th", "hr", "reflector height", "prism height"),
    **dict.fromkeys(("unit", "dx", "dy", "dz", "sx", "sy", "sz", "cxy", "cxz", "cyz"), ()),
}
_KINDS = {loose(kind): kind for kind in (*NEEDS, "vector")} | {
    "heightdifference": "dh",
    "horizontaldistance": "distance",
    "slopedistance": "s-distance",
    "zenith": "z-angle",
    "zenithangle": "z-angle",
    "vec": "vector",
}
_UNITS = {"gon": "gon", "grad": "gon", "deg": "deg", "degree": "deg", "degrees": "deg", "m": "m"}
_YES, _NO = ("yes", "true", "1", "fixed"), ("", "no", "false", "0", "-")
_COMPASS_AXES = {"en": "xy", "ne": "xy", "h": "z", "enh": "xyz", "neh": "xyz"}
# The unit that a column's name may carry.
_COLUMN_UNITS = {
    **dict.fromkeys(("x", "y", "z", "east", "north", "dx", "dy", "dz", "value"), "m"),
    **dict.fromkeys(("instrument_height", "target_height"), "m"),
    **dict.fromkeys(("stdev", "sx", "sy", "sz"), "mm"),
}


def spellings(*names: str, unit: str | None = "m") -> list[str]:
    """The names of a column, bare and with their unit."""
    forms = ("{} {}", "{} [{}]", "{} ({})") if unit else ()
    return [*names, *(form.format(name, unit) for name in names for form in forms)]


class _Sheet:
    """A table whose columns go by our names, and read as empty where they are absent."""

    def __init__(self, path: Any, options: ReadOptions | None, names: dict[str, tuple]) -> None:
        self._names = {n: spellings(n, *names[n], unit=_COLUMN_UNITS.get(n)) for n in names}
        expected = [word for words in self._names.values() for word in words]
        self.table: Table = read_table(path, options, expect=expected)
        self.columns = {name: self.table.find(*self._names[name]) for name in names}
        absent = [name for name, column in self.columns.items() if column is None]
        if unused := [name for name in self.table.names if name not in self.columns.values()]:
            self._refuse_other_units(unused, absent)
            hint = next(filter(None, (suggestion(name, absent) for name in unused)), "")
            tell(f"{self.table.source}: ignored the columns {listing(map(repr, unused))}{hint}")

    def _refuse_other_units(self, unused: list[str], absent: list[str]) -> None:
        wanted = {loose(word): name for name in absent for word in self._names[name]}
        for column in unused:
            name = wanted.get(loose(re.sub(r"[(\[].*[)\]]$|[ _][cm]?m$", "", column)))
            if name in _COLUMN_UNITS:
                raise InputError(
                    f"{self.table.source}: the unit in {column!r} is not converted. Name the "
                    f"column {name}, with lengths in m and standard deviations in mm, cc or "
                    "arc seconds"
                )

    def require(self, *names: str) -> None:
        for name in names:
            self.table.column(*self._names[name])

    def text(self, name: str) -> list[str]:
        column = self.columns[name]
        return self.table.text(column) if column else [""] * len(self.table)

    def numbers(self, name: str) -> np.ndarray:
        column = self.columns[name]
        return self.table.numbers(column) if column else np.full(len(self.table), np.nan)

    @contextmanager
    def reading(self, row: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.table.where(row)}: {error}") from None


def read_tables(
    observations: Any,
    points: Any,
    axes: str | None,
    angle_unit: str | None,
    options: ReadOptions | None,
) -> Network:
    """The network in two tables. Without `points`, a group for `Adjustment.add`."""
    sights = _Sheet(observations, options, _OBSERVATION_COLUMNS)
    if not sights.columns["kind"]:
        raise InputError(
            f"{sights.table.source} has no column 'kind'. A table holds one observation to a row, "
            f"under kind, from, to, value and stdev; this one has {listing(sights.table.names)}"
        )
    sights.require("from")
    marks = None if points is None else _Sheet(points, options, _POINT_COLUMNS)
    compass = marks is not None and bool(marks.columns["east"] or marks.columns["north"])
    if compass and axes not in (None, "en"):
        raise InputError(f"the columns east and north are x and y, which contradicts axes {axes}")
    network = Network(axes="en" if compass else axes or "ne", angle_unit=angle_unit or "gon")
    if marks is not None:
        _add_points(network, marks, ("east", "north") if compass else ("x", "y"))
    _add_observations(network, sights, angle_unit)
    if marks and not (compass or axes) and network.rows("direction", "angle", "azimuth"):
        raise InputError(
            f"{marks.table.source} does not say where x and y point, which decides what the angles "
            "mean. Give --axes ne (x north, y east) or --axes en, or name the columns east, north"
        )
    return network


def _add_points(network: Network, sheet: _Sheet, plan: tuple[str, str]) -> None:
    sheet.require("id", *(plan if any(sheet.columns[name] for name in plan) else ()))
    positions = np.column_stack([sheet.numbers(name) for name in (*plan, "z")]).tolist()
    cells = zip(sheet.text("id"), positions, sheet.text("fix"), sheet.text("datum"), strict=True)
    for row, (name, position, *words) in enumerate(cells):
        x, y, z = (None if math.isnan(value) else value for value in position)
        given = "xy" * (x is not None) + "z" * (z is not None)
        fix, datum = (
            (given or "xyz")
            if word in _YES
            else ""
            if word in _NO
            else _COMPASS_AXES.get(word, word)
            for word in map(str.lower, words)
        )
        with sheet.reading(row):
            network.add_point(name, x, y, z, fix=fix, datum=datum)


def _add_observations(network: Network, sheet: _Sheet, angle_unit: str | None) -> None:
    table = sheet.table
    text = {name: sheet.text(name) for name in _OBSERVATION_COLUMNS}
    kinds = [_KINDS.get(loose(word), word) for word in text["kind"]]
    for row, kind in enumerate(kinds):
        if kind not in _KINDS.values():
            hint = suggestion(kind, NEEDS) or f"; use {listing((*NEEDS, 'vector'), 14)}"
            raise InputError(f"{table.where(row)}: {kind!r} is no kind of observation{hint}")
    if set(kinds) != {"vector"}:
        sheet.require("value", "stdev")
    values, stdevs = _values(sheet, kinds), sheet.numbers("stdev")
    heights = [np.nan_to_num(sheet.numbers(f"{at}_height")) for at in ("instrument", "target")]
    vectors = np.column_stack([sheet.numbers(f"d{axis}") for axis in AXES])
    spreads = np.column_stack([sheet.numbers(f"s{axis}") for axis in AXES])
    spreads = np.where(np.isnan(spreads), stdevs[:, None], spreads)
    crossed = np.nan_to_num([sheet.numbers(name) for name in ("cxy", "cxz", "cyz")]).T

    for row, kind in enumerate(kinds):
        ends, first = (text["from"][row], text["to"][row] or None), len(network._observations)
        with sheet.reading(row):
            value, stdev = values[row], stdevs[row]
            if kind == "vector":
                value, stdev = vectors[row].sum(), spreads[row].sum()
            if value != value or stdev != stdev:
                lacking = "value" if value != value else "standard deviation"
                network._unread.append(LeftOut(table.where(row), f"it has no {lacking}"))
                continue
            network.angle_unit = _angle_unit(kind, value, text["unit"][row], angle_unit)
            if kind == "vector":
                (xx, yy, zz), (xy, xz, yz) = spreads[row] * abs(spreads[row]), crossed[row]
                cov = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
                network.add_vector(*ends, vectors[row], cov=cov)
            else:
                network.add(
                    kind,
                    *ends,
                    value,
                    stdev=stdev,
                    backsight=text["backsight"][row] or None,
                    setup=text["setup"][row] or None,
                    instrument_height=heights[0][row],
                    target_height=heights[1][row],
                )
        for observation in network._observations[first:]:
            observation.line = int(table.lines[row])
    if network._unread:
        dropped = f"dropped {len(network._unread)} of {len(table)} rows with missing values"
        tell(f"{table.source}: {dropped}")
    used = {given.unit.name for given in network._observations} - {"m"}
    network.angle_unit = angle_unit or (used.pop() if len(used) == 1 else "gon")


def _values(sheet: _Sheet, kinds: list[str]) -> list[Any]:
    """The value column as numbers, but for angles in degrees, minutes and seconds."""
    if not (column := sheet.columns["value"]):
        return [math.nan] * len(kinds)
    numbers, bad = sheet.table.parse(column)
    values, text = numbers.tolist(), sheet.text("value")
    for row in np.flatnonzero(bad).tolist():
        with sheet.reading(row):
            if kinds[row] in ANGULAR and sexagesimal(text[row]) is not None:
                values[row], bad[row] = text[row], False
    if bad.any():
        raise InputError(sheet.table.complaint(column, bad))
    return values


def _angle_unit(kind: str, value: Any, word: str, default: str | None) -> str:
    unit = _UNITS.get(word.lower(), word)
    if kind not in ANGULAR:
        if unit not in ("", "m"):
            raise InputError(f"lengths must be in m, not {word!r}")
        return "gon"
    if isinstance(value, str):
        return "deg"
    if not (unit := unit or default or ""):
        raise InputError(
            f"the {kind} {value:g} could be in gon or degrees; give --angle-unit gon or deg, "
            "or add a column named unit"
        )
    if unit not in ANGLE_UNITS:
        raise InputError(f"angles must be in gon or deg, not {word!r}")
    return unit
