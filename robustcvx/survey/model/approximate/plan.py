"""Plan coordinates, grown outwards from the known points with the best-checked point first."""

from __future__ import annotations

import cmath
import heapq
import math
import random
from collections.abc import Iterator
from itertools import combinations

from robustcvx.survey.model.approximate.locating import (
    GROSS,
    Location,
    Loci,
    consensus,
    locate,
    polar,
    turn,
)
from robustcvx.survey.model.approximate.ties import Ties

Plan = dict[str, complex]
_ENOUGH_CHECKS = 3
_LOOK_AHEAD = 8
_MOST_LOCAL_CHOICES = 4
_MOST_BORDER_POINTS = 12
# Further attempts may place this many points in all.
_RETRY_BUDGET = 3000


class _Propagation:
    """Points placed in one frame: the network's, or a local one that may lack north or scale."""

    def __init__(
        self, ties: Ties, placed: Plan, rng: random.Random, north: bool = True, scale: bool = True
    ) -> None:
        self.ties, self.placed, self.rng = ties, dict(placed), rng
        self.north, self.scale = north, scale
        self._orientations: dict[int, float | None] = {}
        self._carried: dict[int, float] = {}
        self.ambiguous: dict[str, Location] = {}

    def orientation(self, index: int) -> float | None:
        """The orientation of a bundle, if its placed targets or an azimuth give it."""
        bundle, placed = self.ties.bundles[index], self.placed
        if bundle.absolute and self.north:
            return 0.0
        if bundle.station not in placed:
            return None
        if index not in self._orientations:
            here = placed[bundle.station]
            seen = [(name, reading) for name, reading in bundle.readings.items() if name in placed]
            votes = [cmath.phase(placed[name] - here) - reading for name, reading in seen]
            found = consensus(votes) if votes else None
            if found is not None:
                # A sight back carries the orientation over without the errors of the positions,
                # which would otherwise feed on each other from row to row.
                back = [
                    self._carried[other] + reverse + math.pi - reading
                    for name, reading in seen
                    for other in self.ties.bundles_at[name]
                    if other in self._carried
                    and (reverse := self.ties.bundles[other].readings.get(bundle.station))
                    is not None
                ]
                back = [vote for vote in back if abs(turn(vote - found)) < GROSS]
                found = self._carried[index] = consensus(back) if back else found
            self._orientations[index] = found
        return self._orientations[index]

    def loci(self, name: str) -> Loci:
        ties, placed, loci = self.ties, self.placed, Loci()
        if self.scale:
            loci.circles = [(placed[b], d) for b, d in ties.distances[name].items() if b in placed]
        for index in ties.bundles_to[name]:
            bundle = ties.bundles[index]
            if bundle.station in placed and (zero := self.orientation(index)) is not None:
                loci.rays.append((placed[bundle.station], zero + bundle.readings[name]))
        for index in ties.bundles_at[name]:
            bundle = ties.bundles[index]
            seen = [(placed[b], reading) for b, reading in bundle.readings.items() if b in placed]
            if bundle.absolute and self.north:
                loci.rays += [(target, azimuth + math.pi) for target, azimuth in seen]
            elif len(seen) > 1:
                loci.bundles.append(seen)
        return loci

    def grow(self) -> None:
        """Place every point that has one position, and keep those with two in `ambiguous`."""
        queue: list[tuple[float, float, str]] = []
        # For each waiting point, the count of its loci or, once it has been worked out, its place.
        waiting: dict[str, tuple[float, Location | None]] = {}
        doubtful: dict[str, Location] = {}

        def offer(name: str, rank: float, location: Location | None) -> None:
            waiting[name] = rank, location
            heapq.heappush(queue, (-rank, len(self.placed) + 8 * self.rng.random(), name))

        def review(names: dict[str, None]) -> None:
            for name in names:
                if name not in self.placed:
                    if waiting.get(name, (0, None)) != (math.inf, None):
                        offer(name, math.inf, None)
                    doubtful.pop(name, None)
                    self.ambiguous.pop(name, None)

        review({b: None for a in self.placed for b in self.ties.neighbours[a]})
        while queue or doubtful:
            if queue:
                rank, _, name = heapq.heappop(queue)
                if name not in waiting or waiting[name][0] != -rank:
                    continue
                location = waiting.pop(name)[1]
            else:
                name, location = doubtful.popitem()
                # A tie between a good locus and a blunder has to be broken somehow.
                if not location.conflicts:
                    if (side := self._true_side(name, location)) is None:
                        self.ambiguous[name] = location
                        continue
                    location.at = side
            if location is None:
                loci = self.loci(name)
                location = locate(loci) if len(loci) >= 2 else None
                if location is None:
                    continue
                if location.rival is not None:
                    doubtful[name] = location
                    continue
                if location.checks - location.conflicts < _ENOUGH_CHECKS:
                    offer(name, location.checks - location.conflicts, location)
                    continue
            review(self._place(name, location.at))

    def _true_side(self, name: str, location: Location) -> complex | None:
        """Of two mirror images, the one that alone lets the neighbours be placed."""
        sides = [at for at in (location.at, location.rival) if at is not None]
        possible = [at for at in sides if self._can_go_on(name, at, depth=_LOOK_AHEAD, near={})]
        return possible[0] if len(possible) == 1 else None

    def _can_go_on(self, name: str, at: complex, depth: int, near: dict[str, None]) -> bool:
        """Whether some choice of sides for the next few points meets all their loci."""
        self.placed[name] = at
        try:
            near = near | self.ties.neighbours[name]
            loci = {other: self.loci(other) for other in near if other not in self.placed}
            other = max(loci, key=lambda other: len(loci[other]), default="")
            found = locate(loci[other]) if depth and other and len(loci[other]) > 1 else None
            if found is None or found.conflicts:
                return found is None
            sides = [side for side in (found.at, found.rival) if side is not None]
            return any(self._can_go_on(other, side, depth - 1, near) for side in sides)
        finally:
            del self.placed[name]
            self._orientations.clear()

    def _place(self, name: str, at: complex) -> dict[str, None]:
        """Record a point, and return those that have a new locus because of it."""
        self.placed[name] = at
        touched = dict(self.ties.neighbours[name])
        for index in self.ties.bundles_to[name]:
            bundle = self.ties.bundles[index]
            if self._orientations.pop(index, None) is None and bundle.station in self.placed:
                touched.update(dict.fromkeys(bundle.readings))
        return touched

    def conflicts(self) -> int:
        """How many loci disagree grossly with the placed points."""
        count = 0
        for name, at in self.placed.items():
            count += sum(abs(size) > GROSS for size in self.loci(name).misclosures(at))
        return count


def place_in_plan(ties: Ties, known: Plan) -> Plan:
    """Every point that the ties can place, with the known ones.

    A blunder that is used before anything can check it misplaces all that hangs on it. So where
    conflicts remain, the points are placed again in other orders and the best attempt is kept.
    """
    attempts = []
    missing = len(ties.neighbours.keys() - known.keys())
    for seed in range(min(max(_RETRY_BUDGET // max(missing, 1), 2), 12)):
        propagation = _attempt(ties, known, random.Random(seed), start_locally=seed % 2 == 1)
        attempts.append(
            (-len(propagation.placed), conflicts := propagation.conflicts(), propagation.placed)
        )
        if not conflicts or len(propagation.placed) == len(known):
            return propagation.placed
    best = min(attempts, key=lambda attempt: attempt[:2])[2]
    for station in _pivots(_Propagation(ties, best, propagation.rng))[: len(attempts) // 2]:
        around = _attempt(ties.without_bundles_at(station), known, propagation.rng, False).placed
        propagation = _attempt(ties, around, propagation.rng, False)
        attempts.append((-len(propagation.placed), propagation.conflicts(), propagation.placed))
    return min(attempts, key=lambda attempt: attempt[:2])[2]


def _pivots(propagation: _Propagation) -> list[str]:
    """The stations at which one wrong angle could have opened the widest gap, likeliest first.

    A wrong angle swings the rest of a traverse about its station, which is therefore as far from
    one side of the gap as from the other.
    """
    gaps = [
        (at, other)
        for name, at in propagation.placed.items()
        for other in polar(propagation.loci(name))
    ]
    if not gaps:
        return []
    a, b = max(gaps, key=lambda gap: abs(gap[0] - gap[1]))
    stations = {
        name: at for name, at in propagation.placed.items() if propagation.ties.bundles_at[name]
    }
    return sorted(stations, key=lambda name: abs(abs(stations[name] - a) - abs(stations[name] - b)))


def _attempt(ties: Ties, known: Plan, rng: random.Random, start_locally: bool) -> _Propagation:
    propagation = _Propagation(ties, known, rng)
    if not start_locally:
        propagation.grow()
    while piece := _certain_piece(ties, propagation.placed, rng):
        propagation = _Propagation(ties, piece | propagation.placed, rng)
        propagation.grow()
    propagation.grow()
    return propagation


def _certain_piece(ties: Ties, placed: Plan, rng: random.Random) -> Plan:
    """A piece that comes in one version, or in one that alone is free of conflicts."""
    for versions in _pieces(ties, placed, rng):
        if len(versions) == 1:
            return versions[0]
        conflicts = [_Propagation(ties, piece | placed, rng).conflicts() for piece in versions]
        best = versions[conflicts.index(min(conflicts))]
        if conflicts.count(0) == 1 and len(best) == max(map(len, versions)):
            return best
    return {}


def alternatives(ties: Ties, placed: Plan) -> list[Plan]:
    """The ways to place one more point or piece, where nothing placed so far decides."""
    propagation = _Propagation(ties, placed, random.Random(0))
    propagation.grow()
    if open_ones := _sides(propagation):
        return open_ones
    # A piece may reach a second known point only with the help of its distance from the first.
    border = [name for name in placed if ties.neighbours[name].keys() - placed.keys()]
    ties = ties.with_distances({name: placed[name] for name in border[:_MOST_BORDER_POINTS]})
    return next(_pieces(ties, placed, propagation.rng, _MOST_LOCAL_CHOICES), [])


def _sides(propagation: _Propagation) -> list[Plan]:
    """Both positions of that ambiguous point on which most others wait."""
    if not propagation.ambiguous:
        return []
    neighbours, placed = propagation.ties.neighbours, propagation.placed
    name = max(propagation.ambiguous, key=lambda name: len(neighbours[name].keys() - placed.keys()))
    found = propagation.ambiguous[name]
    return [placed | {name: at} for at in (found.at, found.rival) if at is not None]


def _pieces(ties: Ties, placed: Plan, rng: random.Random, choices: int = 1) -> Iterator[list[Plan]]:
    """Grow pieces from single lines, as for a traverse with no backsight, and fit them in.

    A piece that has to choose sides on its way, up to `choices` times, comes in several versions.
    """
    lines = [(a, b) for a, others in ties.neighbours.items() if a not in placed for b in others]
    rng.shuffle(lines)
    lines.sort(key=lambda line: line[1] not in ties.distances[line[0]])
    covered: set[tuple[str, str]] = set()
    for a, b in lines:
        if (a, b) in covered:
            continue
        length = ties.distances[a].get(b)
        local = _Propagation(
            ties, {a: 0j, b: complex(length or 100)}, rng, False, length is not None
        )
        local.grow()
        versions = [local]
        for choice in range(choices + 1):
            fits = [_fit_in(version, placed) for version in versions]
            if all(fits) or choice == choices:
                break
            grown = []
            for version in versions:
                sides = _sides(version)
                # With distances alone and nothing to fit into, the mirror image is as good.
                sides = sides[:1] if not (choice or ties.bundles or len(placed) > 1) else sides
                grown += [_Propagation(ties, side, rng, False, local.scale) for side in sides] or [
                    version
                ]
            versions = grown
            for version in versions:
                version.grow()
        if all(fits):
            yield fits
        piece = versions[0].placed
        covered.update((c, d) for c in piece for d in ties.neighbours[c] if d in piece)


def _fit_in(local: _Propagation, placed: Plan) -> Plan:
    """The local points in the network's frame, or nothing if too little joins the two."""
    ties, piece = local.ties, local.placed
    common = [name for name in piece if name in placed]
    turns = [
        reading - cmath.phase(piece[target] - piece[bundle.station])
        for bundle in ties.bundles
        if bundle.absolute and bundle.station in piece
        for target, reading in bundle.readings.items()
        if target in piece
    ]
    if len(common) < 2:
        lone = len(placed) == len(common) and len(piece) > 2
        if not (lone or (common and turns and local.scale)):
            return {}
        # With at most one known point, any placing that respects the azimuths will do.
        rotation = cmath.rect(1, consensus(turns)) if turns else 1
        shift = placed[common[0]] - rotation * piece[common[0]] if common else 0
        return {name: shift + rotation * at for name, at in piece.items()}

    return _similarity(piece, placed, common)


def _similarity(piece: Plan, placed: Plan, common: list[str]) -> Plan:
    """The piece under that transformation through two common points which fits the rest best."""
    options = []
    for a, b in combinations(common[:: math.ceil(len(common) / 12)], 2):
        if piece[a] != piece[b] and placed[a] != placed[b]:
            factor = (placed[b] - placed[a]) / (piece[b] - piece[a])
            shift = placed[a] - factor * piece[a]
            misfit = sum(abs(shift + factor * piece[name] - placed[name]) for name in common)
            options.append((misfit, shift, factor))
    if not options:
        return {}
    _, shift, factor = min(options, key=lambda option: option[0])
    return {name: shift + factor * at for name, at in piece.items()}
