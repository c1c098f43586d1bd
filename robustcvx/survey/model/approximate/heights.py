"""Start values for heights, and for points that only slope distances reach."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from statistics import median_low

import numpy as np

from robustcvx.arrays import Array
from robustcvx.survey.model.records import Observation


def place_in_height(
    observations: Sequence[Observation], known: dict[str, float], plan: dict[str, complex]
) -> dict[str, float]:
    """Each reachable height as the median of those carried to it, best-supported first."""
    rises = defaultdict(list)
    for a, b, rise in _rises(observations, plan):
        rises[a].append((b, rise))
        rises[b].append((a, -rise))
    heights: dict[str, float] = {}
    votes: dict[str, list[float]] = defaultdict(list)
    # With no height at all, a free network may start from any.
    seeds = known or dict.fromkeys(list(rises)[:1], 0.0)
    queue = [(-math.inf, 0, name) for name in sorted(seeds)]
    while queue:
        name = heapq.heappop(queue)[2]
        if name not in heights:
            heights[name] = seeds[name] if name in seeds else median_low(votes[name])
            for other, rise in rises[name]:
                votes[other].append(heights[name] + rise)
                heapq.heappush(queue, (-len(votes[other]), len(heights), other))
    return heights


def _rises(
    observations: Sequence[Observation], plan: dict[str, complex]
) -> Iterator[tuple[str, str, float]]:
    lengths = defaultdict(list)
    for given in observations:
        if given.kind.endswith("distance"):
            lengths[given.kind, frozenset(given.ids)].append(given.value)
    for given in observations:
        a, b = given.station, given.target or ""
        if given.kind in ("dh", "dz"):
            yield a, b, given.value
        elif given.kind == "z-angle":
            pair, sine, cosine = (
                frozenset((a, b)),
                abs(math.sin(given.value)),
                math.cos(given.value),
            )
            level = lengths["distance", pair]
            if not level and a in plan and b in plan:
                level = [abs(plan[a] - plan[b])]
            if slope := lengths["s-distance", pair]:
                yield a, b, median_low(slope) * cosine - given.lift
            elif level and sine > 1e-3:
                yield a, b, median_low(level) * cosine / sine - given.lift


def place_in_space(
    observations: Sequence[Observation], plan: dict[str, complex], heights: dict[str, float]
) -> dict[str, list[Array]]:
    """(u, v, z) of unplaced points from slope distances to placed ones: one position, or two."""
    spheres = defaultdict(list)
    for given in observations:
        if given.kind == "s-distance" and given.target:
            for name, other, sign in (
                (given.station, given.target, 1),
                (given.target, given.station, -1),
            ):
                if other in plan and other in heights and not (name in plan and name in heights):
                    z = heights[other] + sign * given.lift
                    spheres[name].append((plan[other].real, plan[other].imag, z, given.value))
    found = {}
    for name, rows in spheres.items():
        centres, radii = np.array(rows)[:, :3], np.array(rows)[:, 3]
        if name in plan:
            options = list(_on_vertical(centres[:8], radii[:8], plan[name]))
        else:
            trios = map(list, combinations(range(min(len(rows), 7)), 3))
            options = [at for trio in trios for at in _three_spheres(centres[trio], radii[trio])]
        if options:
            points = np.array(options)
            misfit = np.abs(np.linalg.norm(points[:, None] - centres, axis=2) - radii).sum(axis=1)
            close = points[misfit <= 2 * misfit.min() + 1e-4 * radii.min()]
            best = points[np.argmin(misfit)]
            other = close[np.argmax(np.linalg.norm(close - best, axis=1))]
            midway = np.abs(np.linalg.norm((best + other) / 2 - centres, axis=1) - radii).sum()
            is_apart = np.linalg.norm(other - best) > 0.1 * radii.min()
            is_apart |= midway > 4 * misfit.min() + 1e-4 * radii.min()
            found[name] = [best, other] if is_apart else [best]
    return found


def _on_vertical(centres: Array, radii: Array, at: complex) -> Iterator[Array]:
    for (u, v, z), radius in zip(centres, radii, strict=True):
        rise = math.sqrt(max(radius**2 - abs(at - complex(u, v)) ** 2, 0))
        yield from (np.array([at.real, at.imag, z + side]) for side in (rise, -rise))


def _three_spheres(centres: Array, radii: Array) -> Iterator[Array]:
    sides = centres[1:] - centres[0]
    normal = np.cross(*sides)
    if (area := np.linalg.norm(normal)) > 1e-6 * (sides**2).sum():
        right = ((sides**2).sum(axis=1) + radii[0] ** 2 - radii[1:] ** 2) / 2
        foot = np.linalg.lstsq(sides, right)[0]
        rise = math.sqrt(max(radii[0] ** 2 - foot @ foot, 0))
        yield from (centres[0] + foot + side * normal / area for side in (rise, -rise))
