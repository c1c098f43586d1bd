"""Tables of observations: a long one with one to a row, or a wide one with a sight to a row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from robustcvx.arrays import Mask
from robustcvx.errors import InputError, listing
from robustcvx.survey.formats.fieldbook import default_stdev
from robustcvx.survey.formats.sheet import Sheet, all_spellings, spellings
from robustcvx.survey.model.records import ANGULAR, AXES, NEEDS, LeftOut
from robustcvx.survey.network import Network
from robustcvx.tables import ReadOptions, read_table
from robustcvx.tables.body import at_lines
from robustcvx.tables.names import loose, suggestion
from robustcvx.tables.numerals import is_missing
from robustcvx.tables.options import tell

_ANGLE_UNITS = {
    **dict.fromkeys(("gon", "grad"), "gon"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("dms", "ddd.mmss", "d.mmss"), "dms"),
}
_COMMON = {
    "from": ("from", "station", "station id", "stn", "at"),
    "setup": ("setup", "set"),
    "unit": ("unit",),
    "instrument_height": spellings("instrument_height", "from_dh", "hi", "ih"),
    "target_height": spellings(
        "target_height", "to_dh", "ht", "th", "hr", "reflector height", "prism height"
    ),
}
_LONG = _COMMON | {
    "kind": ("kind", "type"),
    "to": ("to", "target", "fs"),
    "value": spellings("value", "val", "observed"),
    "stdev": spellings("stdev", "sigma", "sd", "std", "standard deviation", unit="mm"),
    "backsight": ("backsight", "bs"),
    "length": spellings("length"),
    **{name: spellings(name) for name in ("dx", "dy", "dz")},
    **{name: spellings(name, unit="mm") for name in ("sx", "sy", "sz")},
    **{name: (name,) for name in ("cxy", "cxz", "cyz")},
}


def _angle_column(*names: str) -> list[str]:
    return list(dict.fromkeys(w for unit in _ANGLE_UNITS for w in spellings(*names, unit=unit)))


_READINGS = {
    "direction": _angle_column(
        "direction", "dir", "hz", "ha", "hz angle", "horizontal angle", "horizontal direction"
    ),
    "z-angle": _angle_column(
        "z-angle",
        "zenith",
        "zenith angle",
        "zen",
        "za",
        "v",
        "va",
        "vz",
        "v angle",
        "vertical angle",
    ),
    "s-distance": spellings("s-distance", "slope distance", "slope dist", "slope", "sd"),
    "distance": spellings(
        "horizontal distance", "h-distance", "hz distance", "hd", "distance", "dist"
    ),
}
_WIDE = _COMMON | {"to": ("to", "target", "target id", "fs", "point"), **_READINGS}
_KINDS = {loose(kind): kind for kind in (*NEEDS, "vector")} | {
    "heightdifference": "dh",
    "horizontaldistance": "distance",
    "slopedistance": "s-distance",
    "zenith": "z-angle",
    "zenithangle": "z-angle",
    "vec": "vector",
}


def names_observations(names: Sequence[str]) -> bool:
    """Whether these are the columns of a table of observations."""
    given = set(map(loose, names))
    return (
        all(given & set(map(loose, [*_WIDE[end], *_LONG[end]])) for end in ("from", "to"))
        or "kind" in given
    )


def read_sheet(path: Any, options: ReadOptions) -> Sheet:
    """The table in its layout: only the long one has "kind" among its `columns`."""
    table = read_table(path, options, expect=all_spellings(_LONG, _WIDE))
    is_long = table.find(*_LONG["kind"]) and table.find(*_LONG["value"], *_LONG["dx"])
    is_wide = not is_long and any(table.find(*names) for names in _READINGS.values())
    if not (is_wide or table.find(*_LONG["kind"])):
        raise InputError(
            f"{table.source} has no column 'kind'. A table holds one observation to a row, under "
            "kind, from, to, value and stdev, or one sight, under station, target, direction, "
            f"zenith angle and slope distance; this one has {listing(table.names)}"
        )
    sheet = Sheet(table, _WIDE if is_wide else _LONG)
    sheet.require("from", *["to"] * is_wide)
    return sheet


def add_observations(network: Network, sheet: Sheet, angle_unit: str | None) -> None:
    """Add the rows of a long table."""
    table, text = sheet.table, {name: sheet.text(name) for name in _LONG}
    kinds = [_KINDS.get(loose(word), word) for word in text["kind"]]
    for row, kind in enumerate(kinds):
        if kind not in _KINDS.values():
            hint = suggestion(kind, NEEDS) or f"; use {listing((*NEEDS, 'vector'), len(NEEDS) + 1)}"
            raise InputError(f"{table.where(row)}: {kind!r} is no kind of observation{hint}")
    has_instrument = network.instrument != Network.instrument
    if set(kinds) != {"vector"}:
        sheet.require("value", *["stdev"] * (not has_instrument))
    values = sheet.values("value", [kind in ANGULAR for kind in kinds])
    stdevs, lengths = sheet.numbers("stdev"), sheet.numbers("length")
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
            if value != value or (stdev != stdev and (kind == "vector" or not has_instrument)):
                lacking = "value" if value != value else "standard deviation"
                network._unread.append(LeftOut(table.where(row), f"it has no {lacking}"))
                continue
            if kind in ANGULAR:
                _set_angle_unit(network, kind, value, text["unit"][row] or angle_unit)
            elif text["unit"][row].lower() not in ("", "m"):
                raise InputError(f"lengths must be in m, not {text['unit'][row]!r}")
            if kind == "vector":
                (xx, yy, zz), (xy, xz, yz) = spreads[row] * abs(spreads[row]), crossed[row]
                cov = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
                network.add_vector(*ends, vectors[row], cov=cov)
            else:
                network.add(
                    kind,
                    *ends,
                    value,
                    stdev=None if math.isnan(stdev) else stdev,
                    backsight=text["backsight"][row] or None,
                    setup=text["setup"][row] or None,
                    instrument_height=heights[0][row],
                    target_height=heights[1][row],
                    length=None if math.isnan(lengths[row]) else lengths[row],
                )
        for observation in network._observations[first:]:
            observation.line = int(table.lines[row])
    _finish(network, sheet, angle_unit)


def add_sights(network: Network, sheet: Sheet, angle_unit: str | None) -> None:
    """Add the rows of a wide table. A station and its height hold until the next are given."""
    table, text = sheet.table, {name: sheet.text(name) for name in ("from", "to", "setup", "unit")}
    values = {kind: sheet.values(kind, [kind in ANGULAR] * len(table)) for kind in _READINGS}
    _check_distance_column(sheet)
    _tell_of_gaps(sheet)
    units = {kind: _unit_in(sheet.columns[kind] or "") for kind in _READINGS}
    heights = [sheet.numbers(f"{at}_height") for at in ("instrument", "target")]
    station, label, above, setup = "", "", 0.0, ""
    for row, line in enumerate(table.lines.tolist()):
        is_moved = text["from"][row] not in ("", station)
        height = heights[0][row] if math.isfinite(heights[0][row]) else above * (not is_moved)
        if is_moved or height != above or text["setup"][row] not in ("", label):
            station, above = text["from"][row] or station, height
            label = text["setup"][row] or label * (not is_moved)
            setup = label or f"line {line}"
        sight = {kind: column[row] for kind, column in values.items() if column[row] == column[row]}
        # An instrument that measured no distance records 0.
        sight = {kind: value for kind, value in sight.items() if value or kind in ANGULAR}
        if sight.keys() >= {"s-distance", "z-angle"}:
            # The horizontal distance is computed from those, and would count twice.
            sight.pop("distance", None)
        if not sight and text["to"][row]:
            network._unread.append(LeftOut(table.where(row), "it has no value"))
        with sheet.reading(row):
            for kind, value in sight.items():
                if kind in ANGULAR:
                    _set_angle_unit(
                        network, kind, value, text["unit"][row] or units[kind] or angle_unit
                    )
                default_stdev(network, kind)
                added = network.add(
                    kind,
                    station,
                    text["to"][row],
                    value,
                    setup=setup,
                    instrument_height=above,
                    target_height=np.nan_to_num(heights[1][row]),
                )
                network._observations[added].line = line
    _finish(network, sheet, angle_unit)


def _tell_of_gaps(sheet: Sheet) -> None:
    """Name the readings that are missing, and the target heights that are taken as 0."""
    table, is_sight = sheet.table, np.array([bool(name) for name in sheet.text("to")])

    def gaps(name: str) -> Mask:
        return is_sight & np.array([is_missing(cell) for cell in sheet.text(name)])

    for kind in _READINGS:
        if sheet.columns[kind] and (rows := gaps(kind)).any():
            tell(f"{table.source}: no {kind} on {at_lines(table.lines[rows], table.line_word)}")
    rows = gaps("target_height") & ~(gaps("z-angle") & gaps("s-distance"))
    if rows.any() and (sheet.columns["target_height"] or sheet.columns["instrument_height"]):
        where = at_lines(table.lines[rows], table.line_word)
        tell(f"{table.source}: no target height (ht) on {where}, so it is taken as 0")


def _check_distance_column(sheet: Sheet) -> None:
    column = sheet.columns["distance"] or ""
    is_bare = loose(column) in map(loose, spellings("distance", "dist"))
    if is_bare and sheet.columns["z-angle"] and not sheet.columns["s-distance"]:
        raise InputError(
            f"{sheet.table.source}: beside zenith angles, {column!r} could be either; name it "
            "slope distance or horizontal distance"
        )


def _unit_in(column: str) -> str | None:
    """The unit at the end of a column's name."""
    name = loose(column).rstrip(")]")
    return next((unit for unit in _ANGLE_UNITS if name.endswith(loose(unit))), None)


def _set_angle_unit(network: Network, kind: str, value: Any, word: str | None) -> None:
    """Make the network read the next angle in this unit."""
    if isinstance(value, str):
        return
    if not word:
        raise InputError(
            f"the {kind} {value:g} could be in gon or degrees; give --angle-unit gon, deg or dms, "
            "or add a column named unit"
        )
    if not (unit := _ANGLE_UNITS.get(word.lower())):
        raise InputError(f"angles must be in gon, deg or dms, not {word!r}")
    network._read_angles_in(unit)


def _finish(network: Network, sheet: Sheet, angle_unit: str | None) -> None:
    if network._unread:
        dropped = f"dropped {len(network._unread)} of {len(sheet.table)} rows with missing values"
        tell(f"{sheet.table.source}: {dropped}")
    used = {given.unit.name for given in network._observations} - {"m"}
    network._read_angles_in(angle_unit or (used.pop() if len(used) == 1 else "gon"))
