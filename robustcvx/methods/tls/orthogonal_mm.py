"""High-breakdown orthogonal regression: an MM-estimate on the rows' distances from the plane.

The criteria are concave in the squared distances, so a step of weighted total least squares lowers
them. The starts are Fast-S regressions of single columns on the others.

Zamar (1989), "Robust estimation in the errors-in-variables model", Biometrika 76, 149-160.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.engine.breakdown.rows import Rows
from robustcvx.engine.breakdown.search import rough_search, search
from robustcvx.engine.outliers import FLAGGED_SCALES
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import gram
from robustcvx.methods.tls.data import TLSData
from robustcvx.methods.tls.search import Found
from robustcvx.model.breakdown import S, row_count
from robustcvx.model.redescending import Redescending
from robustcvx.solvers.total_least_squares import Cloud, Plane, newton_step
from robustcvx.standardise.sizes import ROUNDING, lower_median

# The columns that are regressed on the others, and the minima that are kept from each.
_MOST_COLUMNS, _MINIMA = 4, 3
_FIRST_STEPS, _FINALISTS, _MOST_STEPS = 2, 2, 1000
# The largest cosine between the weighted distances and a column: for the scale, whose error is
# about the square of this, and for the fit.
_SCALE_TOL, _TOL = 1e-6, 1e-11


def fit(data: TLSData, loss: Redescending, given: list[Array]) -> tuple[Found, float, float]:
    """The fit, its scale, and the distance that is only rounding. An exact fit has the scale 0."""
    z, scale = lowest_scale(data.cloud, given)
    least = 2 * data.scale_of(Plane(data.cloud, z, math.inf)).least
    scale = loss.given_scale or (scale if scale > least else 0.0)
    return descend_at(data.cloud, z, loss.at_scale(scale or least)), scale, least


def lowest_scale(
    cloud: Cloud, given: list[Array], *, is_rough: bool = False
) -> tuple[Array, float]:
    """The z of the S-estimate, and its scale. A rough search only picks the best of few starts."""
    unknowns, count = cloud.M.shape[1] - 1, row_count(cloud.weights)
    if count <= unknowns:
        raise InputError(
            f"method='mm' needs more rows than unknowns, but there are {count:g} for {unknowns}"
        )
    floor = ROUNDING * lower_median(np.abs(cloud.M[:, : cloud.noisy]).max(axis=1)) or 1e-100
    criterion = replace(S().criterion(cloud.weights, unknowns), floor=floor)

    def scale_at(z: Array) -> float:
        return criterion.scale(Plane(cloud, z, math.inf).distances)

    def improved(z: Array, steps: int) -> Array:
        def robustness(distances: Array) -> Array:
            return criterion.robustness(distances, criterion.scale(distances))

        return _reweight(cloud, z, robustness, steps, _SCALE_TOL).z

    starts = [*given, *_regressions(cloud, is_rough)]
    if is_rough:
        return min(((z, scale_at(z)) for z in starts), key=lambda found: found[1])
    starts = sorted(starts, key=scale_at)[: 2 * _FINALISTS]
    starts = sorted((improved(z, _FIRST_STEPS) for z in starts), key=scale_at)[:_FINALISTS]
    best = min((improved(z, _MOST_STEPS) for z in starts), key=scale_at)
    return best, scale_at(best)


def descend_at(cloud: Cloud, z: Array, loss: Redescending, tol: float = _TOL) -> Found:
    """Descend on Σ ρ(distance). The plane that is found holds the rows under their last weights."""
    objectives = []

    def robustness(distances: Array) -> Array:
        objectives.append(float(cloud.weights @ loss.value(distances)))
        return loss.weight(distances)

    return Found(_reweight(cloud, z, robustness, _MOST_STEPS, tol), objectives)


def _reweight(
    cloud: Cloud, z: Array, robustness: Callable[[Array], Array], steps: int, tol: float
) -> Plane:
    for step in range(steps + 1):
        weights = cloud.weights * robustness(Plane(cloud, z, math.inf).distances)
        if not weights.any():
            raise InputError("every row is rejected; is scale too small?")
        plane = Plane(cloud.reweighted(weights), z, math.inf)
        if step == steps or plane.stationarity <= tol or (new := newton_step(plane)) is plane:
            break
        z = new.z
    return plane


def _regressions(cloud: Cloud, is_rough: bool) -> list[Array]:
    """Starts from y on the others, then from the columns that count most in that fit."""
    M = cloud.M * np.sqrt(cloud.row_precisions / cloud.weights)[:, None]

    def minima(column: int) -> list[Array]:
        rows = Rows.of(np.delete(M, column, axis=1), M[:, column], cloud.weights)
        points = np.zeros((1, 0))
        if rows.rank:
            scale = S().criterion(cloud.weights, rows.rank)
            points = (
                rough_search(rows, scale)[None] if is_rough else search(rows, scale, None, column)
            )
        return [np.insert(-rows.transform @ point, column, 1.0) for point in points[:_MINIMA]]

    starts = minima(cloud.noisy - 1)
    if is_rough:
        return starts
    others = np.argsort(-np.abs(starts[0][: cloud.noisy - 1]))[: _MOST_COLUMNS - 1]
    return starts + [z for column in others for z in minima(int(column))]


def outlying_cells(plane: Plane, scale: float) -> tuple[Indices, Indices]:
    """The rows that are far from the plane, and for every row the cell that is most likely wrong.

    Changing any one cell could bring a row onto the plane. The culprit is the cell whose change
    leaves the row most like the good rows, by Mahalanobis distance.
    """
    cloud, k = plane.cloud, plane.cloud.noisy
    is_far = plane.distances > FLAGGED_SCALES * scale
    rows, culprits = np.flatnonzero(is_far), np.full(len(is_far), plane.lead)
    good = cloud.reweighted(cloud.weights * ~is_far)
    if not (len(rows) and len(good.M)):
        return rows, culprits
    roots = np.sqrt(good.weights)[:, None]
    centres = np.linalg.lstsq(good.M[:, k:] * roots, good.M[:, :k] * roots)[0]
    centred = good.M[:, :k] - good.M[:, k:] @ centres
    spreads = np.maximum(np.abs(centred).max(axis=0), 1e-150)
    precision = np.linalg.pinv(gram(centred / spreads, good.weights), rcond=1e-12, hermitian=True)
    cells, oddness = cloud.M[rows], np.full((len(rows), k), np.inf)
    for j in np.flatnonzero(plane.c):
        repaired = cells.copy()
        repaired[:, j] = 0.0
        repaired[:, j] = -(repaired @ plane.z) / plane.c[j]
        u = np.clip((repaired[:, :k] - repaired[:, k:] @ centres) / spreads, -1e100, 1e100)
        oddness[:, j] = np.einsum("ij,ij->i", u @ precision, u)
    if cloud.variances is not None:
        oddness[cloud.variances[rows] == 0] = np.inf
    culprits[rows] = oddness.argmin(axis=1)
    return rows, culprits
