"""Simulated epochs of free networks."""

import itertools
import math

import numpy as np

from robustcvx.survey import Network


def observe(true, given, random, *, kinds=("distance",), stdev=1.0, nearest=None, **options):
    """A free network with x north. Lengths have `stdev` in mm, and directions thrice that in cc."""
    network, axes = Network(**options), "xyz"[: true.shape[1]]
    for name, position in enumerate(given):
        network.add_point(name, *position, datum=axes)
    apart = np.linalg.norm(true[:, None] - true, axis=2)
    is_near = np.argsort(np.argsort(apart)) <= (nearest or len(true))
    for i, j in itertools.permutations(range(len(true)), 2):
        if not (is_near[i, j] or is_near[j, i]):
            continue
        line = true[j] - true[i]
        values = {
            "distance": math.hypot(*line[:2]),
            "s-distance": apart[i, j],
            "dh": line[-1],
            "direction": math.atan2(line[1], line[0]) * 200 / math.pi % 400,
        }
        for kind in kinds:
            if kind == "direction":
                error = 3e-4 * stdev * random.normal()
                network.add(kind, i, j, values[kind] + error, stdev=3 * stdev)
            elif i < j:
                network.add(kind, i, j, values[kind] + stdev * random.normal() / 1e3, stdev=stdev)
    return network


def landslide(random, count=12, moving=4, shift=0.015, *, clustered=True, size=2):
    """Points before and after some of them move together, and the ids of those."""
    before = random.uniform(0, 300, (count, size))
    side, direction = random.normal(size=(2, size))
    moved = np.argsort(before @ side)[:moving] if clustered else np.arange(moving)
    after = before.copy()
    after[moved] += shift * direction / np.linalg.norm(direction)
    return before, after, [str(at) for at in sorted(moved)]
