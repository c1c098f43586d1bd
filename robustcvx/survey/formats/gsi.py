"""Leica's GSI-8 and GSI-16, from total stations and digital levels.

A line is a block of words. A word has an index, flags whose last is the unit, a sign, and 8 or 16
characters of data.
"""

from __future__ import annotations

import math
import re
from statistics import fmean
from typing import Any, NamedTuple

from robustcvx.errors import InputError, listing
from robustcvx.survey.formats.fieldbook import default_stdev
from robustcvx.survey.model.records import (
    AXES,
    NEEDS,
    LeftOut,
    Mark,
    compass,
    number,
    point_id,
    unpacked,
)
from robustcvx.survey.network import Network

_FOOT = 0.3048
# The size of the last digit in metres, by the unit flag.
_LENGTHS = {"0": 1e-3, "1": 1e-3 * _FOOT, "6": 1e-4, "7": 1e-4 * _FOOT, "8": 1e-5}
_GON, _DEGREES, _SEXAGESIMAL, _MIL = "2", "3", "4", "5"
_WORD = re.compile(r"\s*\*?(\d\d)([\d.]{3})([\d.])([+-])")
_NAME, _STATION_NAME, _CODE, _FIRST_INFO, _SECOND_INFO = 11, 16, 41, 42, 43
_DIRECTION, _ZENITH, _SLOPE, _HORIZONTAL, _RISE = 21, 22, 31, 32, 33
_TARGET_AT, _STATION_AT, _TARGET_HEIGHT, _INSTRUMENT_HEIGHT = (81, 82, 83), (84, 85, 86), 87, 88
_BACKSIGHTS, _FORESIGHTS, _INTERMEDIATE = (331, 335), (332, 336), 333
# The codes of a block that opens a setup, with the station in word 42 and its height in word 43.
_STATION_CODE = re.compile(r"2[01]?|ST(N|A|AT|ATION)?", re.IGNORECASE)


class _Word(NamedTuple):
    unit: str
    sign: str
    data: str

    @property
    def text(self) -> str:
        return self.data.lstrip("0 ") or "0"

    @property
    def is_empty(self) -> bool:
        return self.data.endswith("-")


class _StaffReading(NamedTuple):
    point: str
    height: float
    distance: float


def looks_like_gsi(content: bytes) -> bool:
    """Whether a line near the start begins with a word of GSI, in any encoding."""
    head = content[:2048].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.search(rb"(?:^|[\r\n]) *\*?(?:11|41)[\d.]{4}[+-][^\s,;]{8}", head))


def _words(line: str) -> dict[int, _Word]:
    line, at = line.strip().rstrip("\x1a"), 0
    words: dict[int, _Word] = {}
    width = 16 if line.startswith("*") else 8
    while at < len(line):
        if not (head := _WORD.match(line, at)):
            raise InputError(f"{line[at : at + 24].strip()!r} is no word of GSI")
        if not words and re.match(r"\S{16}", line[head.end() :]):
            width = 16
        index, at = int(head[1]), head.end() + width
        data = line[head.end() : at]
        if len(data) < width or line[at : at + 1].strip():
            raise InputError(f"word {index} does not have {width} characters: is the line cut off?")
        # The words of a level have a third digit, where those of a total station have a dot.
        if index in (33, 57) and head[2][0] != ".":
            index = 10 * index + int(head[2][0])
        words[index] = _Word(head[3], head[4], data)
    return {index: word for index, word in words.items() if not word.is_empty}


def read_gsi(text: str, network: Network) -> None:
    """Add a file's observations. Its coordinates are used if the network has no points yet."""
    blocks = {}
    for line, content in enumerate(text.splitlines(), 1):
        try:
            blocks[line] = _words(content)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    reader = _Reader(network, [item for block in blocks.values() for item in block.items()])
    for reader.line, block in blocks.items():
        try:
            reader.read(block)
        except InputError as error:
            raise InputError(f"line {reader.line}: {error}") from None
    reader.finish()


class _Reader:
    """The instrument's state, as the blocks go by."""

    def __init__(self, network: Network, words: list[tuple[int, _Word]]) -> None:
        self.network, self.line, self.setup = network, 0, 0
        self.station: str | None = None
        self.station_at: list[float] | None = None
        self.instrument_height = self.target_height = 0.0
        self.positions: dict[str, list[float]] = {}
        self.other_codes: dict[str, None] = {}
        # The backsights and foresights of a level's setup.
        self.back: list[_StaffReading] = []
        self.fore: list[_StaffReading] = []
        angles = {word.unit for index, word in words if index in (_DIRECTION, _ZENITH)}
        network._read_angles_in("gon" if angles <= {_GON} else "deg")
        self.in_feet = any(
            w.unit in "17" for i, w in words if i in (_SLOPE, _HORIZONTAL, *_BACKSIGHTS)
        )

    def _length(self, block: dict[int, _Word], index: int) -> float:
        """In metres, or NaN if the word is absent."""
        if (word := block.get(index)) is None:
            return math.nan
        value, unit = number(word.sign + word.data, f"word {index}"), word.unit
        if unit == ".":
            unit = "1" if self.in_feet else "0"
        if unit not in _LENGTHS:
            raise InputError(f"word {index} has the unit {unit}, which is no unit of length")
        if "." in word.data:
            return value * (_FOOT if unit in "17" else 1)
        return value * _LENGTHS[unit]

    def _angle(self, block: dict[int, _Word], index: int) -> float:
        """In the network's unit, or NaN if the word is absent."""
        if (word := block.get(index)) is None:
            return math.nan
        value = number(word.sign + word.data, f"word {index}") / 1e5
        if word.unit == _GON:
            return value if self.network.angle_unit == "gon" else value * 360 / 400
        if word.unit == _SEXAGESIMAL:
            return unpacked(value, f"word {index}")
        if word.unit == _MIL:
            return value * 10 * 360 / 6400
        if word.unit != _DEGREES:
            raise InputError(f"word {index} has the unit {word.unit}, which is no unit of angle")
        return value

    def read(self, block: dict[int, _Word]) -> None:
        if _CODE in block:
            self._code(block)
        elif block.keys() & {*_BACKSIGHTS, *_FORESIGHTS, _INTERMEDIATE}:
            self._staff_reading(block)
        else:
            is_sight = bool(block.keys() & {_DIRECTION, _ZENITH, _SLOPE, _HORIZONTAL})
            self._station(block, is_sight)
            if _TARGET_HEIGHT in block:
                self.target_height = self._length(block, _TARGET_HEIGHT)
            if is_sight:
                self._sight(block)
            if _NAME in block and block.keys() & {*_TARGET_AT}:
                at = [self._length(block, index) for index in _TARGET_AT]
                self.positions.setdefault(self._name(block), at)

    def _name(self, block: dict[int, _Word], index: int = _NAME) -> str:
        if index not in block:
            raise InputError(f"the block has no point id (word {index})")
        return point_id(block[index].text)

    def _open(self, station: str) -> None:
        self.station, self.station_at, self.setup = station, None, self.line

    def _code(self, block: dict[int, _Word]) -> None:
        if _STATION_CODE.fullmatch(block[_CODE].text):
            self._open(self._name(block, _FIRST_INFO))
            self.instrument_height = (
                self._length(block, _SECOND_INFO) if _SECOND_INFO in block else 0.0
            )
        elif _FIRST_INFO in block:
            self.other_codes[block[_CODE].text] = None

    def _station(self, block: dict[int, _Word], is_sight: bool) -> None:
        """A block of its own names the station. A sight may only repeat its coordinates."""
        at = [self._length(block, index) for index in _STATION_AT]
        has_place = not math.isnan(at[0] + at[1])
        if _STATION_NAME in block:
            if not is_sight or self._name(block, _STATION_NAME) != self.station:
                self._open(self._name(block, _STATION_NAME))
        elif not is_sight and _NAME in block and (has_place or _INSTRUMENT_HEIGHT in block):
            self._open(self._name(block))
        elif has_place and (self.station is None or (self.station_at or at)[:2] != at[:2]):
            same = (name for name, known in self.positions.items() if known[:2] == at[:2])
            self._open(next(same, f"station of line {self.line}"))
        if has_place and self.station:
            self.station_at = at
            self.positions.setdefault(self.station, at)
        if _INSTRUMENT_HEIGHT in block:
            self.instrument_height = self._length(block, _INSTRUMENT_HEIGHT)

    def _sight(self, block: dict[int, _Word]) -> None:
        if self.station is None:
            self._open("station")
            self.network._notes.append(
                f"No block names the station before line {self.line}, so it is called 'station'."
            )
        # An instrument that measured no distance records 0.
        slope, level = (self._length(block, index) or math.nan for index in (_SLOPE, _HORIZONTAL))
        values = {
            "direction": self._angle(block, _DIRECTION),
            "z-angle": self._angle(block, _ZENITH),
        }
        # The horizontal distance is computed from these, and would count twice.
        has_slope = not math.isnan(slope) and (_ZENITH in block or math.isnan(level))
        values |= {"s-distance": slope} if has_slope else {"distance": level}
        if _RISE in block and _ZENITH not in block:
            self.network._unread.append(
                LeftOut(
                    f"line {self.line}", "its height difference has no zenith angle to weigh it by"
                )
            )
        heights = {"instrument_height": self.instrument_height, "target_height": self.target_height}
        for kind, value in values.items():
            if not math.isnan(value):
                self._add(kind, self.station, self._name(block), value, setup=self.setup, **heights)

    def _add(self, kind: str, station: object, target: str, value: float, **more: Any) -> None:
        default_stdev(self.network, kind)
        row = self.network.add(kind, station, target, value, **more)
        self.network._observations[row].line = self.line

    def _staff_reading(self, block: dict[int, _Word]) -> None:
        index = min(block.keys() & {*_BACKSIGHTS, *_FORESIGHTS, _INTERMEDIATE})
        lengths = self._length(block, index), self._length(block, _HORIZONTAL)
        reading = _StaffReading(self._name(block), *lengths)
        if index == _INTERMEDIATE:
            self._difference([reading])
            return
        own = self.back if index in _BACKSIGHTS else self.fore
        # A first reading of a side that has been read already belongs to the next setup.
        if own and self.back and self.fore and index in (_BACKSIGHTS[0], _FORESIGHTS[0]):
            self._difference(self.fore)
            self.back.clear()
            self.fore.clear()
        if own and own[0].point != reading.point:
            raise InputError(
                f"the staff at {own[0].point} was read, but not the other of its setup"
            )
        own.append(reading)

    def _difference(self, fore: list[_StaffReading]) -> None:
        if not (self.back and fore):
            raise InputError("the level's setup lacks a backsight or a foresight")
        rise = fmean(one.height for one in self.back) - fmean(one.height for one in fore)
        length = fmean(one.distance for one in self.back) + fmean(one.distance for one in fore)
        self._add("dh", self.back[0].point, fore[0].point, rise, length=length)

    def finish(self) -> None:
        network = self.network
        if self.back and self.fore:
            self._difference(self.fore)
        if self.other_codes:
            network._notes.append(
                f"Blocks with the codes {listing(self.other_codes)} are ignored. "
                "A station's block has the code 2, 20, 21 or STN."
            )
        if self.in_feet:
            network._notes.append("Feet are converted to metres at 0.3048, the international foot.")
        if not network._marks:
            self._declare_positions()

    def _declare_positions(self) -> None:
        """The file's coordinates may come from the sights themselves, so they only set a datum."""
        network = self.network
        observed = {name for given in network._observations for name in given.ids}
        positions = {name: at for name, at in self.positions.items() if name in observed}
        plans = [tuple(at[:2]) for at in positions.values() if not math.isnan(at[0] + at[1])]
        # Stations that were never given coordinates all have the same ones.
        if network.rows("direction") and not 2 <= len(plans) == len(set(plans)):
            return
        if not network.rows("direction", "distance", "s-distance"):
            positions = dict(list(positions.items())[:1])
        used = {axis for given in network._observations for axis in NEEDS[given.kind]}
        for name, (east, north, height) in positions.items():
            at = [*compass(network.axes).T @ [north, east], height]
            known = [
                a for a, value in zip(AXES, at, strict=True) if a in used and not math.isnan(value)
            ]
            network._marks[name] = Mark(at, dict.fromkeys(known, "datum"))
        if positions:
            network._notes.append(
                "The file's coordinates are the datum of a free network. To hold points fixed, "
                "give them in a table (--points)."
            )
