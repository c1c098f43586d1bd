"""Observations reduced to what places points in plan: distances and bundles of directions."""

from __future__ import annotations

import cmath
import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from robustcvx.arrays import Array
from robustcvx.survey.model.approximate.locating import GROSS, consensus, turn
from robustcvx.survey.model.records import Observation


@dataclass
class Bundle:
    """Readings from one station that share an orientation. Azimuths have orientation 0."""

    station: str
    readings: dict[str, float]
    absolute: bool = False


class Ties:
    """Distances and bundles, indexed by the points that they touch."""

    def __init__(
        self, observations: Sequence[Observation], heights: dict[str, float], frame: Array
    ) -> None:
        self.distances: dict[str, dict[str, float]] = defaultdict(dict)
        self.bundles: list[Bundle] = []
        self.bundles_at: dict[str, list[int]] = defaultdict(list)
        self.bundles_to: dict[str, list[int]] = defaultdict(list)
        self.neighbours: dict[str, dict[str, None]] = defaultdict(dict)

        lengths = _horizontal_lengths(observations, heights)
        setups: dict[tuple, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        parts: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
        for row, given in enumerate(observations):
            station, target = given.station, given.target or ""
            if given.kind in ("direction", "azimuth"):
                key = (station, given.kind == "azimuth", given.setup)
                setups[key][target].append(given.value)
            elif given.kind == "angle" and given.backsight:
                setups[station, False, row] = {given.backsight: [0.0], target: [given.value]}
            elif given.kind in ("dx", "dy"):
                parts[station, target][given.kind] = given.value
        for (station, target), part in parts.items():
            line = complex(*frame @ [part.get("dx", 0), part.get("dy", 0)])
            if len(part) == 2 and line:
                lengths[min(station, target), max(station, target)].append(abs(line))
                setups[station, True, None][target].append(cmath.phase(line))

        for (a, b), values in lengths.items():
            if values and (length := median_low(values)) > 0:
                self.distances[a][b] = self.distances[b][a] = length
                self.neighbours[a][b] = self.neighbours[b][a] = None
        by_station = defaultdict(list)
        for (station, absolute, _), targets in setups.items():
            readings = {name: v[0] if len(v) == 1 else consensus(v) for name, v in targets.items()}
            by_station[station].append(Bundle(station, readings, absolute))
        for station, bundles in by_station.items():
            for bundle in _merged(bundles):
                self.bundles_at[station].append(len(self.bundles))
                for target in bundle.readings:
                    self.bundles_to[target].append(len(self.bundles))
                    self.neighbours[station][target] = self.neighbours[target][station] = None
                self.bundles.append(bundle)

    def with_distances(self, known: dict[str, complex]) -> Ties:
        """These ties, as if the distances between the known points had been measured too."""
        twin = copy.copy(self)
        twin.distances, twin.neighbours = copy.copy(self.distances), copy.copy(self.neighbours)
        for a, here in known.items():
            lengths = {b: abs(there - here) for b, there in known.items() if there != here}
            twin.distances[a] = self.distances[a] | lengths
            twin.neighbours[a] = self.neighbours[a] | dict.fromkeys(lengths)
        return twin

    def without_bundles_at(self, station: str) -> Ties:
        """These ties, as if no angles had been measured at one station."""
        twin, muted = copy.copy(self), self.bundles_at[station]
        twin.bundles = [
            Bundle(station, {}) if k in muted else bundle for k, bundle in enumerate(self.bundles)
        ]
        twin.bundles_to = copy.copy(self.bundles_to)
        for target in self.neighbours[station]:
            twin.bundles_to[target] = [k for k in self.bundles_to[target] if k not in muted]
        return twin


def _horizontal_lengths(
    observations: Sequence[Observation], heights: dict[str, float]
) -> dict[tuple[str, str], list[float]]:
    lengths: dict[tuple[str, str], list[float]] = defaultdict(list)
    zeniths = defaultdict(list)
    for given in observations:
        if given.kind == "z-angle":
            zeniths[frozenset(given.ids)].append(abs(math.sin(given.value)))
    for given in observations:
        if not given.kind.endswith("distance") or given.target is None:
            continue
        a, b = given.station, given.target
        found = lengths[min(a, b), max(a, b)]
        if given.kind == "distance":
            found.append(given.value)
        elif sines := zeniths.get(frozenset((a, b))):
            found.append(given.value * median_low(sines))
        elif a in heights and b in heights:
            rise = heights[b] - heights[a] + given.lift
            found.append(math.sqrt(max(given.value**2 - rise**2, 0)))
    return lengths


def _merged(bundles: list[Bundle]) -> list[Bundle]:
    """Join the bundles of a station wherever they share a target and agree."""
    done = []
    bundles = sorted(bundles, key=lambda bundle: bundle.absolute)
    while bundles:
        grown = bundles.pop()
        while other := next(
            (bundle for bundle in bundles if _offset(grown, bundle) is not None), None
        ):
            offset = _offset(grown, other) or 0.0
            bundles.remove(other)
            for target, reading in other.readings.items():
                grown.readings.setdefault(target, reading + offset)
        done.append(grown)
    return done


def _offset(bundle: Bundle, other: Bundle) -> float | None:
    votes = [
        bundle.readings[t] - value for t, value in other.readings.items() if t in bundle.readings
    ]
    agreed = votes and all(abs(turn(vote - votes[0])) < GROSS for vote in votes)
    return consensus(votes) if agreed else None
