"""Where one point lies, by a vote among all the ways to construct it.

Positions are complex numbers whose phase is the azimuth.
"""

from __future__ import annotations

import cmath
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np

# A misclosure beyond this share of the sight's length is gross.
GROSS = 0.02
_MOST_PAIRS = 30
# As a share of the shortest sight.
_SAME_PLACE = 1e-3


def turn(angle: float) -> float:
    return math.remainder(angle, math.tau)


def consensus(angles: Sequence[float]) -> float:
    """The median of the angles around the one that lies closest to the others."""
    voters = angles[:12]
    centre = min(voters, key=lambda one: sum(min(abs(turn(one - b)), GROSS) for b in voters))
    offsets = [turn(angle - centre) for angle in angles]
    return centre + statistics.median(offset for offset in offsets if abs(offset) < GROSS)


@dataclass
class Clues:
    """What ties a point to those already placed."""

    # (station, azimuth to the point)
    rays: list[tuple[complex, float]] = field(default_factory=list)
    # (centre, distance)
    circles: list[tuple[complex, float]] = field(default_factory=list)
    # For each setup on the point itself: (target, reading)
    fans: list[list[tuple[complex, float]]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rays) + len(self.circles) + sum(len(fan) - 1 for fan in self.fans)

    def misclosures(self, at: complex) -> list[float]:
        """Observed minus computed for each clue, in radians or as a share of the distance."""
        found = [turn(azimuth - cmath.phase(at - origin)) for origin, azimuth in self.rays]
        found += [1 - abs(at - centre) / radius for centre, radius in self.circles]
        for fan in self.fans:
            votes = [cmath.phase(target - at) - reading for target, reading in fan]
            orientation = consensus(votes)
            found += [turn(orientation - vote) for vote in votes]
        return found

    @property
    def anchors(self) -> list[complex]:
        """The placed point of each clue, in the order of `misclosures`."""
        return [anchor for group in (self.rays, self.circles, *self.fans) for anchor, _ in group]


@dataclass
class Location:
    at: complex
    # The clues that agree beyond the two that fix a point, and those that disagree.
    checks: int
    conflicts: int
    # A distinct position that fits as well.
    rival: complex | None


def locate(clues: Clues) -> Location | None:
    """The position that most clues agree on, or None if they give none."""
    anchors, tried = clues.anchors, []
    for candidate in _candidates(clues):
        if not cmath.isfinite(candidate) or min(abs(candidate - a) for a in anchors) < 1e-6:
            continue
        sizes = [abs(misclosure) for misclosure in clues.misclosures(candidate)]
        tried.append((_cost(sizes), candidate))
        if len(clues.rays) > 1 and clues.circles and max(sizes) < GROSS / 4:
            break
    if not tried:
        return None
    cost, best = min(tried, key=lambda pair: pair[0])
    reach = min(abs(best - anchor) for anchor in anchors)

    def is_apart(other: complex, other_cost: float) -> bool:
        """Whether the place midway fits clearly worse, so that the two are separate minima."""
        if abs(other - best) < _SAME_PLACE * reach:
            return False
        return _cost(clues.misclosures((best + other) / 2)) > 4 * other_cost + 1e-5

    rivals = [
        other
        for other_cost, other in tried
        if other_cost < min(cost + 0.3, 4 * cost + 1e-3)
        and (abs(other - best) > 10 * GROSS * reach or is_apart(other, other_cost))
    ]
    conflicts = sum(abs(misclosure) >= GROSS for misclosure in clues.misclosures(best))
    checks = len(clues) - conflicts - 2
    if checks < 0:
        return None
    best = _refine(clues, best) if checks else best
    return Location(best, checks, conflicts, rivals[0] if rivals else None)


def _cost(misclosures: list[float]) -> float:
    """The number of gross misclosures, with the smaller ones counted in proportion."""
    return sum(min(abs(misclosure) / GROSS, 1) for misclosure in misclosures)


def polar(clues: Clues) -> Iterator[complex]:
    """The positions from an azimuth and a distance at one station."""
    radius = dict(clues.circles)
    for origin, azimuth in clues.rays[:_MOST_PAIRS]:
        if origin in radius:
            yield origin + cmath.rect(radius[origin], azimuth)


def _candidates(clues: Clues) -> Iterator[complex]:
    """Polar points, free stations, intersections of rays and circles, and resections."""
    yield from polar(clues)
    radius = dict(clues.circles)
    for fan in clues.fans:
        seen = [(at, cmath.rect(radius[at], reading)) for at, reading in fan if at in radius]
        for (a, local_a), (b, local_b) in islice(combinations(seen, 2), _MOST_PAIRS):
            if local_a != local_b and a != b:
                rotation = (b - a) / (local_b - local_a)
                yield (a + b) / 2 - rotation / abs(rotation) * (local_a + local_b) / 2
    for (a, first), (b, second) in islice(combinations(clues.rays, 2), _MOST_PAIRS):
        if abs(sine := math.sin(second - first)) > 1e-3:
            along = (cmath.rect(1, second) * (b - a).conjugate()).imag / sine
            yield a + cmath.rect(along, first)
    circles = clues.circles + [arc for fan in clues.fans for arc in _arcs(fan)]
    for one, other in islice(_spread_pairs(circles), _MOST_PAIRS):
        yield from _two_circles(*one, *other)
    for origin, azimuth in clues.rays[:4]:
        for centre, size in circles[:6]:
            offset = (centre - origin) * cmath.rect(1, -azimuth)
            if centre != origin and abs(offset.imag) <= size:
                half = math.sqrt(size**2 - offset.imag**2)
                yield from (origin + cmath.rect(offset.real + s * half, azimuth) for s in (1, -1))


def _spread_pairs(items: list) -> Iterator[tuple]:
    """All pairs, neighbours first, so that no one item is in all the early ones."""
    for gap in range(1, len(items)):
        yield from zip(items, items[gap:], strict=False)


def _arcs(fan: list[tuple[complex, float]]) -> Iterator[tuple[complex, float]]:
    """The circles on which two targets are seen under the measured angle."""
    for (a, first), (b, second) in islice(_spread_pairs(fan), 8):
        if abs(math.sin(second - first)) > 1e-4 and a != b:
            centre = (a + b) / 2 + 0.5j * (b - a) / math.tan(second - first)
            yield centre, abs(a - centre)


def _two_circles(a: complex, first: float, b: complex, second: float) -> Iterator[complex]:
    base = abs(b - a)
    if base > 1e-6 * first:
        along = (first**2 - second**2 + base**2) / (2 * base)
        # Circles that just miss each other stand for a point on the line of their centres.
        across = math.sqrt(max(first**2 - along**2, 0))
        yield from (a + (b - a) / base * complex(along, side) for side in (across, -across))


def _refine(clues: Clues, at: complex) -> complex:
    """One Gauss-Newton step on the clues that agree, so that errors do not build up."""
    misclosure = np.array(clues.misclosures(at))
    line = at - np.array(clues.anchors)
    gradient = 1j / line.conjugate()
    first = len(clues.rays) + len(clues.circles)
    gradient[len(clues.rays) : first] /= 1j
    agrees = np.abs(misclosure) < GROSS
    # Residuals in metres weigh the clues alike, as the errors of the anchors do.
    weight = agrees * np.abs(line) ** 2
    weight /= 1 + (misclosure / (3 * np.median(np.abs(misclosure)) + 1e-4)) ** 2
    for fan in clues.fans:
        part = slice(first, first := first + len(fan))
        for column in (gradient, misclosure):
            column[part] -= np.average(column[part], weights=weight[part])
    root = np.sqrt(weight)
    design = np.column_stack([gradient.real, gradient.imag]) * root[:, None]
    step = complex(*np.linalg.lstsq(design, misclosure * root, rcond=0.01)[0])
    return at + step if abs(step) < 0.2 * np.abs(line).min() else at
