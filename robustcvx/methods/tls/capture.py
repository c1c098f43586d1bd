"""Tell whether outliers have pulled a plane away from the rows that a high-breakdown fit keeps."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import fdtri

from robustcvx.methods.tls import orthogonal_mm
from robustcvx.methods.tls.data import TLSData
from robustcvx.model.breakdown import MM, row_count
from robustcvx.solvers.total_least_squares import Plane

# The fit to compare with is a rough one: its rows (or ten for each unknown) and its tolerance.
_MOST_ROWS, _TOL = 1000, 1e-2
# A plane is badly pulled if it has moved by this many standard deviations of a good row's noise.
_PULLED = 0.5
# The level of the F test that the move is no chance. It is severe because the rows were picked.
_LEVEL = 1e-5
_FEWEST_SPARE_ROWS = 3


def is_pulled(data: TLSData, plane: Plane, known_scale: float | None) -> bool:
    """Whether the good rows lie much further from this plane than from their own."""
    cloud, unknowns = data.cloud, len(plane.z) - 1
    count, most = len(cloud.M), max(_MOST_ROWS, 10 * unknowns)
    if row_count(cloud.weights) <= unknowns + _FEWEST_SPARE_ROWS:
        return False
    drawn = np.random.default_rng(0).permutation(count) < most
    part = cloud.reweighted(cloud.weights * drawn)
    z, scale = orthogonal_mm.lowest_scale(part, [plane.z], is_rough=True)
    least = max(known_scale or 0.0, 100 * data.scale_of(plane).least)
    loss = MM().final_loss.at_scale(max(scale, least))
    own = Plane(cloud, orthogonal_mm.descend_at(part, z, loss, _TOL).plane.z, math.inf).distances
    good = loss.weight(own) > 0
    weights = cloud.weights[good]
    spare = row_count(weights) - unknowns
    if good.all() or spare < _FEWEST_SPARE_ROWS:
        return False
    before = np.average(own[good] ** 2, weights=weights)
    rise = np.average(plane.distances[good] ** 2, weights=weights) - before
    variance = max(before * (1 + unknowns / spare), least**2)
    chance = fdtri(unknowns, spare, 1 - _LEVEL) * unknowns / (spare + unknowns)
    return bool(rise > max(_PULLED**2, chance) * variance)
