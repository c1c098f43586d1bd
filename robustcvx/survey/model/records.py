"""The points and observations of a network as they were given, and their units."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing

AXES = "xyz"

# The coordinates that each kind of observation depends on.
NEEDS = {
    "distance": "xy",
    "e-distance": "xy",
    "direction": "xy",
    "angle": "xy",
    "azimuth": "xy",
    "s-distance": "xyz",
    "z-angle": "xyz",
    "dh": "z",
    "dx": "x",
    "dy": "y",
    "dz": "z",
    "x": "x",
    "y": "y",
    "z": "z",
}
ANGULAR = frozenset({"direction", "angle", "azimuth", "z-angle"})


@dataclass(frozen=True)
class Unit:
    """A unit for values, the finer one for their errors, and both in metres or radians."""

    name: str
    size: float
    fine_name: str
    fine_size: float


METRE = Unit("m", 1.0, "mm", 1e-3)
GON = Unit("gon", math.pi / 200, "cc", math.pi / 200e4)
DEGREE = Unit("deg", math.pi / 180, "arcsec", math.pi / 180 / 3600)
ANGLE_UNITS = {"gon": GON, "deg": DEGREE}


class _Record:
    """Unpickled through `__init__`, so that the fields of a later release get their defaults."""

    __slots__ = ()

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        type(self).__init__(self, **state[1])


@dataclass(slots=True)
class Mark(_Record):
    """A declared point. `roles` maps an axis to "fixed", "adjusted", "datum" or "unused".

    An axis without a role is adjusted if an observation depends on it.
    """

    position: list[float] = field(default_factory=lambda: [math.nan] * 3)
    roles: dict[str, str] = field(default_factory=dict)
    # The geoid height in metres, and the deflections of the vertical, ξ and η, in arc seconds.
    geoid: tuple[float, float, float] = (math.nan, math.nan, math.nan)


@dataclass(slots=True)
class Observation(_Record):
    """One scalar observation, in metres or radians."""

    kind: str
    station: str
    target: str | None
    value: float
    sigma: float
    unit: Unit
    backsight: str | None = None
    setup: str | None = None
    # Target height minus instrument height.
    lift: float = 0.0
    line: int | None = None
    instrument_height: float = 0.0
    # The standard deviation of each end in plan, which `sigma` does not include.
    centring: float = 0.0

    @property
    def ids(self) -> list[str]:
        return [name for name in (self.station, self.backsight, self.target) if name is not None]

    def __str__(self) -> str:
        where = f" (line {self.line})" if self.line else ""
        return f"{self.kind} {' → '.join(self.ids)}{where}"


@dataclass(frozen=True)
class LeftOut:
    """A point or an observation that took no part, and why. `row` is an observation's row.

    Attributes
    ----------
    what : str
        The point or observation, in words.
    reason : str
        Why it was left out.
    """

    what: str
    reason: str
    row: int | None = None

    def __str__(self) -> str:
        return f"{self.what}: {self.reason}"


def compass(axes: str) -> Array:
    """The matrix that turns (x, y) into (north, east), for axes such as "ne" or "sw"."""
    choices = ("ne", "en", "sw", "es", "wn", "nw", "se", "ws")
    if axes not in choices:
        raise InputError(f"axes must be one of {listing(choices)}, not {axes!r}")
    units = {"n": (1, 0), "s": (-1, 0), "e": (0, 1), "w": (0, -1)}
    return np.array([units[letter] for letter in axes], float).T


def point_id(name: object) -> str:
    """An id as text, with accents composed and runs of white space made one blank."""
    text = "" if name is None else " ".join(unicodedata.normalize("NFC", str(name)).split())
    if not text:
        raise InputError("a point id is missing")
    return text


def number(value: object, what: str) -> float:
    """A finite float, or an error that says what was being read."""
    try:
        # Python would read 1_0 as 10.
        given = value.replace("−", "-").replace("_", "?") if isinstance(value, str) else value
        result = float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{what} is {'missing' if value is None else f'not a number: {value!r}'}")
    return result


def unpacked(value: object, what: str) -> float:
    """Degrees from a number of the form DDD.MMSSsss."""
    packed = number(value, what)
    whole, digits = f"{abs(packed):.12f}".split(".")
    minutes, seconds = int(digits[:2]), int(digits[2:]) / 1e8
    if minutes >= 60 or seconds > 60:
        raise InputError(f"{what} is not DDD.MMSS: {value} has 60 minutes or seconds, or more")
    return math.copysign(int(whole) + minutes / 60 + seconds / 3600, packed)


_SEXAGESIMAL = re.compile(
    r"""([+\-−]?)\s*(\d+)\s*[-°º:\s]\s*(\d+)\s*[-'′’:\s]\s*(\d+(?:[.,]\d*)?)\s*(?:["″”]|'')?"""
)


def sexagesimal(value: object) -> float | None:
    """Degrees from text such as 12-05-07.5, 12 05 07.5 or 12°05'07.5", or else None."""
    match = _SEXAGESIMAL.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None:
        return None
    degrees, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups()[1:])
    if minutes > 60 or seconds > 60:
        raise InputError(f"the angle {value!r} has more than 60 minutes or seconds")
    return (-1 if match[1] in ("-", "−") else 1) * (degrees + minutes / 60 + seconds / 3600)
