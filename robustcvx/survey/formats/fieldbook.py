"""What all field files share: sights in the order of measuring, with no deviations or datum."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from robustcvx.errors import InputError, listing
from robustcvx.survey.model.faces import is_second_face
from robustcvx.survey.model.instrument import Instrument
from robustcvx.survey.model.records import ANGULAR, NEEDS, Mark, Observation, compass
from robustcvx.survey.network import Network

# An ordinary total station and digital level, for what the user does not say.
_USUAL = Instrument(angle="10cc", distance=2, ppm=2, levelling=1)
_USUAL_IN_WORDS = {
    "angle": "10 cc (3.2″) for angles (--angle-stdev)",
    "distance": "2 mm + 2 ppm for distances (--distance-stdev)",
    "levelling": "1 mm per √km for levelling (--levelling-stdev)",
}
# In radians: a circle that was turned moves all readings by more than the first, and alike to
# within the second.
_TURNED, _ALIKE = 0.02, 0.001


def default_stdev(network: Network, kind: str) -> None:
    """Give the network's instrument a usual precision for this kind if it has none, and say so."""
    part = "angle" if kind in ANGULAR else "levelling" if kind == "dh" else "distance"
    own = network.instrument
    if getattr(own, part) is None:
        ppm = own.ppm or _USUAL.ppm * (part == "distance")
        network.instrument = replace(own, ppm=ppm, **{part: getattr(_USUAL, part)})
        network._notes.append(
            f"The file has no standard deviations; assumed is {_USUAL_IN_WORDS[part]}."
        )


def complete(network: Network, source: str) -> None:
    """Declare the new points, split the sets, and give a network without a datum a local one."""
    if not network._observations:
        raise InputError(f"{source} holds no observations")
    observed = dict.fromkeys(name for given in network._observations for name in given.ids)
    if network._marks and observed.keys().isdisjoint(network._marks):
        raise InputError(
            f"none of the points {listing(network._marks, 3)} is observed in {source}, "
            f"which has {listing(observed, 3)}"
        )
    # A list of control points may serve many jobs.
    network._marks = {name: mark for name, mark in network._marks.items() if name in observed}
    is_bare = not network._marks
    for name in observed:
        network._marks.setdefault(name, Mark())
    _split_sets(network)
    if is_bare:
        network._is_local = True
        _set_local_frame(network)
    _set_local_height(network)


def _split_sets(network: Network) -> None:
    """Start a new orientation wherever the circle was turned between the sets of one setup."""
    turned = []
    for (station, setup), group in groupby(network._observations, lambda o: (o.station, o.setup)):
        rows = list(group)
        directions = [given for given in rows if given.kind == "direction"]
        for first in _set_starts(directions):
            turned.append(station)
            for given in rows:
                if (given.line or 0) >= (first.line or 0):
                    given.setup = f"{setup}, from line {first.line}"
    if turned:
        network._notes.append(
            f"The circle was turned between sets at {listing(dict.fromkeys(turned))}, so each set "
            "has its own orientation."
        )


def _set_starts(directions: Sequence[Observation]) -> Iterator[Observation]:
    """The readings from which on two targets in a row have moved by the same large angle."""
    earlier: dict[str | None, float] = {}
    for at, given in enumerate(directions):
        turn = given.value - earlier.setdefault(given.target, given.value)
        if abs(math.remainder(turn, math.pi)) > _TURNED:
            others = (
                o for o in directions[at:] if o.target != given.target and o.target in earlier
            )
            if other := next(others, None):
                difference = other.value - earlier[other.target] - turn
                if abs(math.remainder(difference, math.pi)) < _ALIKE:
                    earlier = {given.target: given.value}
                    yield given


def _set_local_frame(network: Network) -> None:
    """Put the first station at the origin, with the zero of its circle to the north."""
    if network.crs is not None:
        raise InputError(f"a network in {network.crs} needs the coordinates of some points")
    if not network.rows("direction"):
        return
    for _, group in groupby(network._observations, lambda o: (o.station, o.line)):
        sight = {given.kind: given for given in group}
        if "direction" in sight and (
            "distance" in sight or {"s-distance", "z-angle"} <= sight.keys()
        ):
            break
    else:
        raise InputError("no sight has a direction and a distance, so give some points (--points)")
    direction, zenith = sight["direction"], sight["z-angle"].value if "z-angle" in sight else 0.0
    length = (
        sight["distance"].value
        if "distance" in sight
        else sight["s-distance"].value * abs(math.sin(zenith))
    )
    azimuth = direction.value + math.pi * is_second_face(zenith)
    x, y = compass(network.axes).T @ [length * math.cos(azimuth), length * math.sin(azimuth)]
    network._marks[direction.station] = Mark([0.0, 0.0, math.nan], {"x": "datum", "y": "datum"})
    # The coordinate across the sight holds the rotation, and leaves the distance free.
    across = "x" if abs(x) < abs(y) else "y"
    network._marks[direction.target or ""] = Mark([x, y, math.nan], {across: "datum"})
    network._frame_notes += (
        f"No coordinates are given, so the frame is local: {direction.station} is the origin, and "
        f"its first reading to {direction.target} is an azimuth.",
    )


def _set_local_height(network: Network) -> None:
    """Give the first station the height 0, if heights are observed and no point has one."""
    first = next((given for given in network._observations if "z" in NEEDS[given.kind]), None)
    if first and all(math.isnan(mark.position[2]) for mark in network._marks.values()):
        mark = network._marks[first.station]
        mark.position[2], mark.roles["z"] = 0.0, "datum"
        note = f"No height is given, so {first.station} is put at height 0."
        if network.crs is not None:
            note += " Each 100 m of its true height distorts the scale by 16 ppm: give a rough one."
        network._frame_notes += (note,)
