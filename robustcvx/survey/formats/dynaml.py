"""DynaML, the XML of DynAdjust: a file of measurements, one of stations, and the geoid's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.survey.formats.markup import Element
from robustcvx.survey.model.earth import Ellipsoid, horizon, projection
from robustcvx.survey.model.records import (
    AXES,
    DEGREE,
    LeftOut,
    compass,
    number,
    point_id,
    unpacked,
)
from robustcvx.survey.network import Network

ROOT = "DnaXmlFormat"
Geoid = dict[str, tuple[float, float, float]]

_GRS80 = Ellipsoid(6_378_137.0, 0.00669438002290)
_KINDS = {
    "A": "angle",
    **dict.fromkeys("BK", "azimuth"),
    **dict.fromkeys("CEM", "e-distance"),
    **dict.fromkeys("HR", "z"),
    "L": "dh",
    "S": "s-distance",
    **dict.fromkeys("VZ", "z-angle"),
}
_SINGLE_ANGLES = "IJPQ"
_MM = 1e3


@contextmanager
def _reading(source: str, element: Element) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}, line {element.line}: {error}") from None


def _all(element: Element, tag: str) -> list[Element]:
    return [child for child in element.children if child.tag == tag]


def _text(element: Element, tag: str, default: str | None = None) -> str:
    text = next((child.text.strip() for child in _all(element, tag)), "")
    if not text and default is None:
        raise InputError(f"<{element.tag}> has no <{tag}>")
    return text or default or ""


def _number(element: Element, tag: str, default: str | None = None) -> float:
    return number(_text(element, tag, default), f"<{tag}>")


def _radians(element: Element, tag: str) -> float:
    return math.radians(unpacked(_text(element, tag), f"<{tag}>"))


def read_geoid(text: str, source: str) -> Geoid:
    """DynAdjust's .geo file: an id, the geoid height, and the deflections ξ and η."""
    geoid = {}
    for line, content in enumerate(text.splitlines(), 1):
        if content.strip() and content.lstrip()[0] not in "#*!":
            name, *words = content.rsplit(None, 3)
            if len(words) != 3:
                raise InputError(f"{source}, line {line}: expected an id, a height, ξ and η")
            height, xi, eta = (number(word, f"{source}, line {line}: a value") for word in words)
            geoid[point_id(name)] = height, xi, eta
    return geoid


class _Station:
    """A station as its file has it: latitude and longitude in radians, and a height."""

    def __init__(self, element: Element) -> None:
        self.element, self.name = element, point_id(_text(element, "Name"))
        self.type, self.held = _text(element, "Type"), _text(element, "Constraints", "FFF").upper()
        if len(self.held) != 3 or set(self.held) - {"C", "F"}:
            raise InputError(
                f"<Constraints> must be three of the letters C and F, not {self.held!r}"
            )
        if not (found := _all(element, "StationCoord")):
            raise InputError(f"station {self.name} has no <StationCoord>")
        at, self.crs = found[0], None
        self.height = _number(at, "Height")
        if self.type == "UTM":
            self.crs = _zone_system(_text(at, "HemisphereZone"))
            self.plan = np.array([_number(at, "YAxis"), _number(at, "XAxis")])
            self.angles = np.ravel(projection(self.crs).geographic(self.plan[None]))
        elif self.type in ("LLH", "LLh"):
            self.angles = np.array([_radians(at, "XAxis"), _radians(at, "YAxis")])
        elif self.type == "XYZ":
            if len(set(self.held)) > 1:
                raise InputError("a geocentric station can be held as a whole (CCC) or not at all")
            xyz = np.array([[_number(at, "XAxis"), _number(at, "YAxis"), self.height]])
            *angles, self.height = np.ravel(_GRS80.geodetic(xyz))
            self.angles = np.array(angles)
        else:
            raise InputError(f"<Type> must be UTM, LLH, LLh or XYZ, not {self.type!r}")


def _zone_system(zone: str) -> str:
    """DynAdjust is Australian, so a zone without a letter is in the south."""
    digits = zone.upper().strip("NS ")
    if not (digits.isdecimal() and 1 <= int(digits) <= 60):
        raise InputError(f"<HemisphereZone> must be like 55, S55 or N32, not {zone!r}")
    return f"+proj=utm +zone={int(digits)}{' +south' * ('N' not in zone.upper())} +ellps=GRS80"


def read_dynaml(documents: dict[str, Element], geoid: Geoid, settings: dict[str, Any]) -> Network:
    """The network in these documents, by their names. `settings` are those of `Network`."""
    stations, measurements = [], []
    for source, root in documents.items():
        for element in root.children:
            with _reading(source, element):
                if element.tag == "DnaStation":
                    stations.append((source, _Station(element)))
                elif element.tag == "DnaMeasurement":
                    measurements.append((source, element))
                else:
                    raise InputError(f"<{element.tag}> is neither a station nor a measurement")
    if not stations:
        raise InputError(f"{listing(documents)} has no stations; give their file too (--points)")
    if not measurements:
        raise InputError(f"{listing(documents)} has no measurements")
    latitude, longitude = np.degrees(np.median([one.angles for _, one in stations], axis=0))
    zone = f"{'NS'[int(latitude < 0)]}{int((longitude + 180) % 360 // 6) + 1}"
    # DynAdjust expects zenith angles that are corrected for refraction already.
    defaults: dict[str, Any] = {"crs": stations[0][1].crs or _zone_system(zone), "refraction": 0.0}
    settings = defaults | settings | {"angle_unit": "deg"}
    reader = _Reader(Network(**settings), geoid)
    for source, station in stations:
        with _reading(source, station.element):
            reader.add_station(station)
    for source, element in measurements:
        with _reading(source, element):
            reader.add_measurement(element)
    reader.drop_unused_stations()
    frames = {_text(element, "ReferenceFrame", "") for _, element in measurements} - {""}
    if len(frames) > 1:
        reader.network._notes.append(
            f"The frames {listing(sorted(frames))} are mixed, and are not transformed to one."
        )
    return reader.network


class _Reader:
    def __init__(self, network: Network, geoid: Geoid) -> None:
        assert network.crs is not None
        self.network, self.geoid = network, geoid
        self.system, self.turn = projection(network.crs), compass(network.axes)
        self.stations: dict[str, _Station] = {}

    def _undulation(self, name: str) -> float:
        if self.geoid and name not in self.geoid:
            raise InputError(f"the geoid file lacks station {name}")
        return self.geoid[name][0] if self.geoid else 0.0

    def _known(self, name: str) -> _Station:
        if name not in self.stations:
            raise InputError(f"station {name} is not in the file of stations")
        return self.stations[name]

    def add_station(self, station: _Station) -> None:
        name, is_own = station.name, station.crs == self.network.crs
        plan = station.plan if is_own else self.system.plan(*station.angles[:, None])[0]
        z = station.height - (self._undulation(name) if station.type in ("LLh", "XYZ") else 0)
        (x, y), known = plan @ self.turn, self.geoid.get(name)
        height, deflection = (known[0], known[1:]) if known else (None, None)
        self.network.add_point(name, x, y, z, geoid=height, deflection=deflection)
        north, east = ("x", "y") if self.network.axes[0] in "ns" else ("y", "x")
        order = (east, north, "z") if station.type == "UTM" else (north, east, "z")
        held = [axis for axis, letter in zip(order, station.held, strict=True) if letter == "C"]
        self.network._marks[name].roles.update(dict.fromkeys(held, "fixed"))
        self.stations[name] = station

    def add_measurement(self, element: Element) -> None:
        if _text(element, "Ignore", ""):
            return
        network, letter, first = (
            self.network,
            _text(element, "Type"),
            len(self.network._observations),
        )
        if letter in _KINDS:
            self._single(element, letter)
        elif letter == "D":
            self._directions(element)
        elif letter in ("G", "X", "Y"):
            self._cluster(element, is_points=letter == "Y")
        elif letter in _SINGLE_ANGLES:
            what = f"type {letter} on line {element.line}"
            network._unread.append(LeftOut(what, "a latitude or longitude alone is not read"))
        else:
            raise InputError(f"{letter!r} is no type of measurement")
        for given in network._observations[first:]:
            given.line = element.line

    def drop_unused_stations(self) -> None:
        """A file of stations may serve many jobs, and measurements may be marked as ignored."""
        network = self.network
        observed = {name for given in network._observations for name in given.ids}
        if unused := [name for name in self.stations if name not in observed]:
            network._marks = {name: m for name, m in network._marks.items() if name in observed}
            network._notes.append(f"Stations without measurements are left out: {listing(unused)}.")

    def _single(self, element: Element, letter: str) -> None:
        kind, station = _KINDS[letter], point_id(_text(element, "First"))
        target = (
            None
            if kind == "z"
            else point_id(_text(element, "Third" if letter == "A" else "Second"))
        )
        is_angle = letter in "ABKVZ"
        value = _radians(element, "Value") if is_angle else _number(element, "Value")
        if letter == "Z":
            value = math.pi / 2 - value
        elif letter == "R":
            value -= self._undulation(station)
        elif letter in "BCM":
            value = self._reduced(letter, value, self._known(station), self._known(target or ""))
        self.network.add(
            kind,
            station,
            target,
            math.degrees(value) if is_angle else value,
            stdev=_number(element, "StdDev") * (1 if is_angle else _MM),
            backsight=_text(element, "Second") if letter == "A" else None,
            instrument_height=_number(element, "InstHeight", "0"),
            target_height=_number(element, "TargHeight", "0"),
        )

    def _reduced(self, letter: str, value: float, a: _Station, b: _Station) -> float:
        """A geodetic azimuth as an astronomic one; a chord or a sea-level arc as an ellipsoidal."""
        radius = float(_GRS80.radius(a.angles[0]))
        if letter == "C":
            return 2 * radius * math.asin(min(value / (2 * radius), 1))
        if letter == "M":
            return (
                value
                * radius
                / (radius + (self._undulation(a.name) + self._undulation(b.name)) / 2)
            )
        # Laplace's equation.
        xi, eta = np.multiply(self.geoid.get(a.name, (0, 0, 0))[1:], DEGREE.fine_size)
        start, end = (_GRS80.geocentric(one.angles[0], one.angles[1], one.height) for one in (a, b))
        north, east, up = horizon(*a.angles) @ (end - start)
        tilt = (xi * math.sin(value) - eta * math.cos(value)) * up / (math.hypot(north, east) or 1)
        return value + eta * math.tan(a.angles[0]) + tilt

    def _directions(self, element: Element) -> None:
        sights = [(element, "Second"), *((one, "Target") for one in _all(element, "Directions"))]
        setup = len(self.network._observations)
        for sight, tag in sights:
            if not _text(sight, "Ignore", ""):
                ends, value = (_text(element, "First"), _text(sight, tag)), _radians(sight, "Value")
                stdev = _number(sight, "StdDev")
                self.network.add("direction", *ends, math.degrees(value), stdev=stdev, setup=setup)

    def _cluster(self, element: Element, *, is_points: bool) -> None:
        """Baselines or positions, with their joint covariance."""
        members = _all(element, "Clusterpoint" if is_points else "GPSBaseline")
        starts = [point_id(e.text) for e in _all(element, "First")]
        # Positions may come with an empty <Second>.
        ends = [point_id(e.text) for e in _all(element, "Second") if e.text.strip()]
        if (
            not members
            or len(starts) != len(members)
            or len(ends) != len(members) * (not is_points)
        ):
            raise InputError("the cluster's stations do not match its members")
        cov = _joint_covariance(members, "PointCovariance" if is_points else "GPSCovariance")
        scales = np.array([_number(element, f"{letter}scale", "1") for letter in "PLHV"])
        if (scales <= 0).any():
            raise InputError("a variance scale must be positive")
        stretch, rows, maps = np.diag(np.sqrt(scales[:3] * scales[3])), [], []
        sights: list[tuple[str, str, str | None]]
        for at, member in enumerate(members):
            frame = horizon(*self._known(starts[at]).angles)
            scaled = frame.T @ stretch @ frame
            if is_points:
                values, to_geocentric, to_grid = self._position(
                    member, starts[at], _text(element, "Coords", "XYZ")
                )
                maps.append(to_grid @ scaled @ to_geocentric)
                sights = [(axis, starts[at], None) for axis in AXES]
            else:
                values = [_number(member, axis) for axis in "XYZ"]
                maps.append(scaled)
                sights = [(f"d{axis}", starts[at], ends[at]) for axis in AXES]
            rows += [self.network.add(*s, v, stdev=1) for s, v in zip(sights, values, strict=True)]
        whole = _MM * block_diag(*maps)
        self.network.correlate(rows, whole @ cov @ whole.T)

    def _position(
        self, member: Element, name: str, coords: str
    ) -> tuple[list[float], Array, Array]:
        """x, y and z, with the Jacobians from the given coordinates to X, Y, Z and on to these."""
        if coords == "XYZ":
            *angles, height = _GRS80.geodetic(np.array([[_number(member, a) for a in "XYZ"]]))
            to_geocentric = np.eye(3)
        elif coords in ("LLH", "LLh"):
            angles = [np.array([_radians(member, axis)]) for axis in "XY"]
            height = np.array(
                [_number(member, "Z") + (self._undulation(name) if coords == "LLH" else 0)]
            )
            # A metre along each of the three, near enough for a difference quotient.
            steps = np.diag([1e-7, 1e-7, 1.0])
            here = np.ravel([*angles, height])
            ahead, behind = (_GRS80.geocentric(*(here + sign * steps).T) for sign in (1, -1))
            to_geocentric = (ahead - behind).T / (2 * steps.diagonal())
        else:
            raise InputError(f"<Coords> must be XYZ, LLH or LLh, not {coords!r}")
        plan = self.system.plan(*angles)[0]
        to_grid = np.linalg.inv(self.system.jacobian(plan, height[0])).astype(float)
        to_grid[:2] = self.turn.T @ to_grid[:2]
        return [*plan @ self.turn, height[0] - self._undulation(name)], to_geocentric, to_grid


def _joint_covariance(members: list[Element], tag: str) -> Array:
    """Each member holds its own block, and those with the members after it."""
    cov = np.zeros((len(members), 3, len(members), 3))
    for at, member in enumerate(members):
        cov[at, :, at] = [
            [_number(member, f"Sigma{min(a, b)}{max(a, b)}") for b in "XYZ"] for a in "XYZ"
        ]
        links = _all(member, tag)
        if links and len(links) != len(members) - at - 1:
            raise InputError(f"member {at + 1} needs a <{tag}> for each later member")
        for other, link in enumerate(links, at + 1):
            cov[at, :, other] = [[_number(link, f"m{i}{j}") for j in "123"] for i in "123"]
            cov[other, :, at] = cov[at, :, other].T
    return cov.reshape(3 * len(members), -1)
