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
class Loci:
    """The lines of position that tie a point to those already placed."""

    # (station, azimuth to the point)
    rays: list[tuple[complex, float]] = field(default_factory=list)
    # (centre, distance)
    circles: list[tuple[complex, float]] = field(default_factory=list)
    # For each setup on the point itself: (target, reading)
    bundles: list[list[tuple[complex, float]]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rays) + len(self.circles) + sum(len(bundle) - 1 for bundle in self.bundles)

    def misclosures(self, at: complex) -> list[float]:
        """Observed minus computed for each locus, in radians or as a share of the distance."""
        found = [turn(azimuth - cmath.phase(at - origin)) for origin, azimuth in self.rays]
        found += [1 - abs(at - centre) / radius for centre, radius in self.circles]
        for bundle in self.bundles:
            votes = [cmath.phase(target - at) - reading for target, reading in bundle]
            orientation = consensus(votes)
            found += [turn(orientation - vote) for vote in votes]
        return found

    @property
    def anchors(self) -> list[complex]:
        """The placed point of each locus, in the order of `misclosures`."""
        return [anchor for group in (self.rays, self.circles, *self.bundles) for anchor, _ in group]


@dataclass
class Location:
    at: complex
    # The loci that agree beyond the two that fix a point, and those that disagree.
    checks: int
    conflicts: int
    # A distinct position that fits as well.
    rival: complex | None


def locate(loci: Loci) -> Location | None:
    """The position that most loci agree on, or None if they give none."""
    anchors, tried = loci.anchors, []
    for candidate in _candidates(loci):
        if not cmath.isfinite(candidate) or min(abs(candidate - a) for a in anchors) < 1e-6:
            continue
        sizes = [abs(misclosure) for misclosure in loci.misclosures(candidate)]
        tried.append((_cost(sizes), candidate))
        if len(loci.rays) > 1 and loci.circles and max(sizes) < GROSS / 4:
            break
    if not tried:
        return None
    cost, best = min(tried, key=lambda pair: pair[0])
    reach = min(abs(best - anchor) for anchor in anchors)

    def is_apart(other: complex, other_cost: float) -> bool:
        """Whether the place midway fits clearly worse, so that the two are separate minima."""
        if abs(other - best) < _SAME_PLACE * reach:
            return False
        return _cost(loci.misclosures((best + other) / 2)) > 4 * other_cost + 1e-5

    rivals = [
        other
        for other_cost, other in tried
        if other_cost < min(cost + 0.3, 4 * cost + 1e-3)
        and (abs(other - best) > 10 * GROSS * reach or is_apart(other, other_cost))
    ]
    conflicts = sum(abs(misclosure) >= GROSS for misclosure in loci.misclosures(best))
    checks = len(loci) - conflicts - 2
    if checks < 0:
        return None
    best = _refine(loci, best) if checks else best
    return Location(best, checks, conflicts, rivals[0] if rivals else None)


def _cost(misclosures: list[float]) -> float:
    """The number of gross misclosures, with the smaller ones counted in proportion."""
    return sum(min(abs(misclosure) / GROSS, 1) for misclosure in misclosures)


def polar(loci: Loci) -> Iterator[complex]:
    """The positions from an azimuth and a distance at one station."""
    radius = dict(loci.circles)
    for origin, azimuth in loci.rays[:_MOST_PAIRS]:
        if origin in radius:
            yield origin + cmath.rect(radius[origin], azimuth)


def _candidates(loci: Loci) -> Iterator[complex]:
    """Polar points, free stations, intersections of rays and circles, and resections."""
    yield from polar(loci)
    radius = dict(loci.circles)
    for bundle in loci.bundles:
        seen = [(at, cmath.rect(radius[at], reading)) for at, reading in bundle if at in radius]
        for (a, local_a), (b, local_b) in islice(combinations(seen, 2), _MOST_PAIRS):
            if local_a != local_b and a != b:
                rotation = (b - a) / (local_b - local_a)
                yield (a + b) / 2 - rotation / abs(rotation) * (local_a + local_b) / 2
    for (a, first), (b, second) in islice(combinations(loci.rays, 2), _MOST_PAIRS):
        if abs(sine := math.sin(second - first)) > 1e-3:
            along = (cmath.rect(1, second) * (b - a).conjugate()).imag / sine
            yield a + cmath.rect(along, first)
    circles = loci.circles + [arc for bundle in loci.bundles for arc in _arcs(bundle)]
    for one, other in islice(_spread_pairs(circles), _MOST_PAIRS):
        yield from _two_circles(*one, *other)
    for origin, azimuth in loci.rays[:4]:
        for centre, size in circles[:6]:
            offset = (centre - origin) * cmath.rect(1, -azimuth)
            if centre != origin and abs(offset.imag) <= size:
                half = math.sqrt(size**2 - offset.imag**2)
                yield from (origin + cmath.rect(offset.real + s * half, azimuth) for s in (1, -1))


def _spread_pairs(items: list) -> Iterator[tuple]:
    """All pairs, neighbours first, so that no one item is in all the early ones."""
    for gap in range(1, len(items)):
        yield from zip(items, items[gap:], strict=False)


def _arcs(bundle: list[tuple[complex, float]]) -> Iterator[tuple[complex, float]]:
    """The circles on which two targets are seen under the measured angle."""
    for (a, first), (b, second) in islice(_spread_pairs(bundle), 8):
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


def _refine(loci: Loci, at: complex) -> complex:
    """One Gauss-Newton step on the loci that agree, so that errors do not build up."""
    misclosure = np.array(loci.misclosures(at))
    line = at - np.array(loci.anchors)
    gradient = 1j / line.conjugate()
    first = len(loci.rays) + len(loci.circles)
    gradient[len(loci.rays) : first] /= 1j
    agrees = np.abs(misclosure) < GROSS
    # Residuals in metres weigh the loci alike, as the errors of the anchors do.
    weight = agrees * np.abs(line) ** 2
    weight /= 1 + (misclosure / (3 * np.median(np.abs(misclosure)) + 1e-4)) ** 2
    for bundle in loci.bundles:
        part = slice(first, first := first + len(bundle))
        for column in (gradient, misclosure):
            column[part] -= np.average(column[part], weights=weight[part])
    root = np.sqrt(weight)
    design = np.column_stack([gradient.real, gradient.imag]) * root[:, None]
    step = complex(*np.linalg.lstsq(design, misclosure * root, rcond=0.01)[0])
    return at + step if abs(step) < 0.2 * np.abs(line).min() else at
