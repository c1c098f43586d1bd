"""Plain and Fuchs' total least squares: descents from several starts, and the scale's iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.methods.tls.data import TLSData, rough_regression
from robustcvx.solvers.total_least_squares import Cloud, Plane, descend, narrow
from robustcvx.standardise.scale import Scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median

STATIONARY = 1e-8
# A plane that lies this many times further from the typical row than another does has been
# captured by outliers.
_CAPTURED = 5.0
_MOST_SEARCHES = 4


@dataclass
class Found:
    """Where a search ended, and the objective along the descent that led there."""

    plane: Plane
    objectives: list[float]
    message: str = ""
    is_settled: bool = True
    is_single: bool = True


def lowest_plane(data: TLSData, given: list[Array], threshold: float, scale: float | None) -> Found:
    """The best stationary point, at this scale or at one that is estimated with it."""
    cloud = data.cloud
    plain, is_single = _singular_plane(cloud)
    if threshold == math.inf and cloud.variances is None:
        found = Found(*descend(Plane(cloud, plain, math.inf)))
    else:
        starts = [*given, plain, *_column_regressions(cloud)]
        if scale is None and threshold < math.inf:
            found = _with_estimated_scale(data, starts, threshold)
        else:
            found = _search(cloud, starts, threshold * (scale or 1.0))
    found.is_single = is_single or bool(found.plane.outlying.any())
    return found


def _singular_plane(cloud: Cloud) -> tuple[Array, bool]:
    """The z of plain total least squares, and whether Golub and Van Loan's condition holds."""
    k, size = cloud.noisy, cloud.M.shape[1]
    upper, fixed = np.zeros((size, size)), size - k
    rows = np.roll(cloud.M, fixed, axis=1) * np.sqrt(cloud.row_precisions)[:, None]
    upper[: len(rows)] = np.linalg.qr(rows, mode="r")
    _, values, right = np.linalg.svd(upper[fixed:, fixed:])
    without_y = np.linalg.svd(upper[fixed:, fixed:-1], compute_uv=False).min(initial=np.inf)
    rest = np.linalg.solve(upper[:fixed, :fixed], -upper[:fixed, fixed:] @ right[-1])
    return np.concatenate([right[-1], rest]), bool(values[-1] < without_y * (1 - 1e-12))


def _column_regressions(cloud: Cloud) -> list[Array]:
    """A z for each column that the outliers might be in."""
    M, weights = cloud.M, cloud.weights
    return [
        np.insert(-rough_regression(np.delete(M, j, axis=1), M[:, j], weights), j, 1.0)
        for j in range(cloud.noisy)
    ]


def _typical(plane: Plane) -> float:
    """The median distance of the rows that a plane does not have to pass through."""
    distances = plane.distances
    spare = np.argsort(distances)[min(len(plane.z) - 1, len(distances) - 1) :]
    return weighted_median(distances[spare], plane.cloud.weights[spare])


def _search(cloud: Cloud, starts: list[Array], h: float) -> Found:
    """The lowest end of the descents that outliers have not captured."""
    ends = []
    for z in starts:
        plane, objectives = narrow(Plane(cloud, z, h))
        # Only z is kept, since a plane holds arrays as large as the data.
        ends.append((objectives, plane.z, _typical(plane), plane.stationarity <= STATIONARY))
    ends = [end for end in ends if end[3]] or ends
    allowed = _CAPTURED * max(min(end[2] for end in ends), h / 2)
    best = min((end for end in ends if end[2] <= allowed), key=lambda end: end[0][-1])
    lowest = min(end[0][-1] for end in ends)
    message = (
        f"a plane with the lower objective {lowest:.6g} was set aside: it follows the outliers, "
        "and lies far from most rows"
    )
    return Found(Plane(cloud, best[1], h), best[0], message if lowest < best[0][-1] else "")


def _with_estimated_scale(data: TLSData, starts: list[Array], threshold: float) -> Found:
    """Settle the scale with one plane, then search again at that scale, until both agree."""
    cloud = data.cloud
    first = min((Plane(cloud, z, math.inf) for z in starts), key=_typical)
    scale = max(_typical(first) / NORMAL_MEDIAN, data.scale_of(first).least)
    found = _search(cloud, starts, threshold * scale)

    def refit(scale: float) -> Scale:
        found.plane, found.objectives = narrow(Plane(cloud, found.plane.z, threshold * scale))
        return data.scale_of(found.plane)

    for search in range(_MOST_SEARCHES):
        settle(refit, found.plane.h / threshold, 1e-11)
        if search == _MOST_SEARCHES - 1:
            break
        rival = _search(cloud, starts, found.plane.h)
        rise = found.plane.rise_to(rival.plane) / (found.plane.h**2 * cloud.weights.sum())
        if abs(rise) <= 1e-9:
            found.objectives, found.message = rival.objectives, rival.message
        if rise >= -1e-9:
            break
        found = rival
    reached = data.scale_of(found.plane)
    miss = abs(found.plane.h / threshold - reached.value)
    found.is_settled = reached.is_zero or miss <= 1e-6 * reached.value + reached.noise
    return found
