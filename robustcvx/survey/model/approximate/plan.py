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
    Clues,
    Location,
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


class _Growth:
    """Points placed in one frame: the network's, or a local one that may lack north or scale."""

    def __init__(
        self, ties: Ties, placed: Plan, luck: random.Random, north: bool = True, scale: bool = True
    ) -> None:
        self.ties, self.placed, self.luck = ties, dict(placed), luck
        self.north, self.scale = north, scale
        self._orientations: dict[int, float | None] = {}
        self._carried: dict[int, float] = {}
        self.ambiguous: dict[str, Location] = {}

    def orientation(self, index: int) -> float | None:
        """The orientation of a fan, if its placed targets or an azimuth give it."""
        fan, placed = self.ties.fans[index], self.placed
        if fan.absolute and self.north:
            return 0.0
        if fan.station not in placed:
            return None
        if index not in self._orientations:
            here = placed[fan.station]
            seen = [(name, reading) for name, reading in fan.readings.items() if name in placed]
            votes = [cmath.phase(placed[name] - here) - reading for name, reading in seen]
            found = consensus(votes) if votes else None
            if found is not None:
                # A sight back carries the orientation over without the errors of the positions,
                # which would otherwise feed on each other from row to row.
                back = [
                    self._carried[other] + reverse + math.pi - reading
                    for name, reading in seen
                    for other in self.ties.fans_at[name]
                    if other in self._carried
                    and (reverse := self.ties.fans[other].readings.get(fan.station)) is not None
                ]
                back = [vote for vote in back if abs(turn(vote - found)) < GROSS]
                found = self._carried[index] = consensus(back) if back else found
            self._orientations[index] = found
        return self._orientations[index]

    def clues(self, name: str) -> Clues:
        ties, placed, clues = self.ties, self.placed, Clues()
        if self.scale:
            clues.circles = [(placed[b], d) for b, d in ties.distances[name].items() if b in placed]
        for index in ties.fans_to[name]:
            fan = ties.fans[index]
            if fan.station in placed and (zero := self.orientation(index)) is not None:
                clues.rays.append((placed[fan.station], zero + fan.readings[name]))
        for index in ties.fans_at[name]:
            fan = ties.fans[index]
            seen = [(placed[b], reading) for b, reading in fan.readings.items() if b in placed]
            if fan.absolute and self.north:
                clues.rays += [(target, azimuth + math.pi) for target, azimuth in seen]
            elif len(seen) > 1:
                clues.fans.append(seen)
        return clues

    def grow(self) -> None:
        """Place every point that has one position, and keep those with two in `ambiguous`."""
        queue: list[tuple[float, float, str]] = []
        # For each waiting point, the count of its clues or, once it has been worked out, its place.
        waiting: dict[str, tuple[float, Location | None]] = {}
        doubtful: dict[str, Location] = {}

        def offer(name: str, rank: float, location: Location | None) -> None:
            waiting[name] = rank, location
            heapq.heappush(queue, (-rank, len(self.placed) + 8 * self.luck.random(), name))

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
                # A tie between a good clue and a blunder has to be broken somehow.
                if not location.conflicts:
                    if (side := self._true_side(name, location)) is None:
                        self.ambiguous[name] = location
                        continue
                    location.at = side
            if location is None:
                clues = self.clues(name)
                location = locate(clues) if len(clues) >= 2 else None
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
        """Whether some choice of sides for the next few points meets all their clues."""
        self.placed[name] = at
        try:
            near = near | self.ties.neighbours[name]
            clues = {other: self.clues(other) for other in near if other not in self.placed}
            other = max(clues, key=lambda other: len(clues[other]), default="")
            found = locate(clues[other]) if depth and other and len(clues[other]) > 1 else None
            if found is None or found.conflicts:
                return found is None
            sides = [side for side in (found.at, found.rival) if side is not None]
            return any(self._can_go_on(other, side, depth - 1, near) for side in sides)
        finally:
            del self.placed[name]
            self._orientations.clear()

    def _place(self, name: str, at: complex) -> dict[str, None]:
        """Record a point, and return those that have a new clue because of it."""
        self.placed[name] = at
        touched = dict(self.ties.neighbours[name])
        for index in self.ties.fans_to[name]:
            fan = self.ties.fans[index]
            if self._orientations.pop(index, None) is None and fan.station in self.placed:
                touched.update(dict.fromkeys(fan.readings))
        return touched

    def conflicts(self) -> int:
        """How many clues disagree grossly with the placed points."""
        count = 0
        for name, at in self.placed.items():
            count += sum(abs(size) > GROSS for size in self.clues(name).misclosures(at))
        return count


def place_in_plan(ties: Ties, known: Plan) -> Plan:
    """Every point that the ties can place, with the known ones.

    A blunder that is used before anything can check it misplaces all that hangs on it. So where
    conflicts remain, the points are placed again in other orders and the best attempt is kept.
    """
    attempts = []
    missing = len(ties.neighbours.keys() - known.keys())
    for seed in range(min(max(_RETRY_BUDGET // max(missing, 1), 2), 12)):
        growth = _attempt(ties, known, random.Random(seed), start_locally=seed % 2 == 1)
        attempts.append((-len(growth.placed), conflicts := growth.conflicts(), growth.placed))
        if not conflicts or len(growth.placed) == len(known):
            return growth.placed
    best = min(attempts, key=lambda attempt: attempt[:2])[2]
    for station in _pivots(_Growth(ties, best, growth.luck))[: len(attempts) // 2]:
        around = _attempt(ties.without_fans_at(station), known, growth.luck, False).placed
        growth = _attempt(ties, around, growth.luck, False)
        attempts.append((-len(growth.placed), growth.conflicts(), growth.placed))
    return min(attempts, key=lambda attempt: attempt[:2])[2]


def _pivots(growth: _Growth) -> list[str]:
    """The stations at which one wrong angle could have opened the widest gap, likeliest first.

    A wrong angle swings the rest of a traverse about its station, which is therefore as far from
    one side of the gap as from the other.
    """
    gaps = [
        (at, other) for name, at in growth.placed.items() for other in polar(growth.clues(name))
    ]
    if not gaps:
        return []
    a, b = max(gaps, key=lambda gap: abs(gap[0] - gap[1]))
    stations = {name: at for name, at in growth.placed.items() if growth.ties.fans_at[name]}
    return sorted(stations, key=lambda name: abs(abs(stations[name] - a) - abs(stations[name] - b)))


def _attempt(ties: Ties, known: Plan, luck: random.Random, start_locally: bool) -> _Growth:
    growth = _Growth(ties, known, luck)
    if not start_locally:
        growth.grow()
    while piece := _certain_piece(ties, growth.placed, luck):
        growth = _Growth(ties, piece | growth.placed, luck)
        growth.grow()
    growth.grow()
    return growth


def _certain_piece(ties: Ties, placed: Plan, luck: random.Random) -> Plan:
    """A piece that comes in one version, or in one that alone is free of conflicts."""
    for versions in _pieces(ties, placed, luck):
        if len(versions) == 1:
            return versions[0]
        conflicts = [_Growth(ties, piece | placed, luck).conflicts() for piece in versions]
        best = versions[conflicts.index(min(conflicts))]
        if conflicts.count(0) == 1 and len(best) == max(map(len, versions)):
            return best
    return {}


def alternatives(ties: Ties, placed: Plan) -> list[Plan]:
    """The ways to place one more point or piece, where nothing placed so far decides."""
    growth = _Growth(ties, placed, random.Random(0))
    growth.grow()
    if open_ones := _sides(growth):
        return open_ones
    # A piece may reach a second known point only with the help of its distance from the first.
    border = [name for name in placed if ties.neighbours[name].keys() - placed.keys()]
    ties = ties.with_distances({name: placed[name] for name in border[:_MOST_BORDER_POINTS]})
    return next(_pieces(ties, placed, growth.luck, _MOST_LOCAL_CHOICES), [])


def _sides(growth: _Growth) -> list[Plan]:
    """Both positions of that ambiguous point on which most others wait."""
    if not growth.ambiguous:
        return []
    neighbours, placed = growth.ties.neighbours, growth.placed
    name = max(growth.ambiguous, key=lambda name: len(neighbours[name].keys() - placed.keys()))
    found = growth.ambiguous[name]
    return [placed | {name: at} for at in (found.at, found.rival) if at is not None]


def _pieces(
    ties: Ties, placed: Plan, luck: random.Random, choices: int = 1
) -> Iterator[list[Plan]]:
    """Grow pieces from single lines, as for a traverse with no backsight, and fit them in.

    A piece that has to choose sides on its way, up to `choices` times, comes in several versions.
    """
    lines = [(a, b) for a, others in ties.neighbours.items() if a not in placed for b in others]
    luck.shuffle(lines)
    lines.sort(key=lambda line: line[1] not in ties.distances[line[0]])
    covered: set[tuple[str, str]] = set()
    for a, b in lines:
        if (a, b) in covered:
            continue
        length = ties.distances[a].get(b)
        local = _Growth(ties, {a: 0j, b: complex(length or 100)}, luck, False, length is not None)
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
                sides = sides[:1] if not (choice or ties.fans or len(placed) > 1) else sides
                grown += [_Growth(ties, side, luck, False, local.scale) for side in sides] or [
                    version
                ]
            versions = grown
            for version in versions:
                version.grow()
        if all(fits):
            yield fits
        piece = versions[0].placed
        covered.update((c, d) for c in piece for d in ties.neighbours[c] if d in piece)


def _fit_in(local: _Growth, placed: Plan) -> Plan:
    """The local points in the network's frame, or nothing if too little joins the two."""
    ties, piece = local.ties, local.placed
    common = [name for name in piece if name in placed]
    turns = [
        reading - cmath.phase(piece[target] - piece[fan.station])
        for fan in ties.fans
        if fan.absolute and fan.station in piece
        for target, reading in fan.readings.items()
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
