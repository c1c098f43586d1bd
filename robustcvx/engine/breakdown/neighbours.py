"""Look for a lower minimum beside the best one that the random starts have found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.breakdown.rows import Rows
from robustcvx.engine.breakdown.steps import CLOSE, EXACT, MOST_STEPS, descend
from robustcvx.linalg.matrices import gram, product, row_squares
from robustcvx.model.residual_scales import ResidualScale

# With this leverage among the rows in use, a row all but decides one direction of the fit alone.
_DECISIVE = 0.3
# Of many rows, this share is so few that the starts may have seen only the wrong ones among them.
_RARE = 0.01
# The most directions that are tried for each unknown, and rejected rows for each direction.
_MOST_DIRECTIONS, _MOST_RIVALS = 3, 10
# A row within this many scales of a fit speaks for it.
_SUPPORT = 2.0
# Beyond this many unknowns, even a smooth scale has minima close together.
_MANY_UNKNOWNS = 10
# Restarts near the best minimum: the rounds, the starts in each and their multiplications a step,
# and the range of their distances in standard errors.
_ROUNDS, _MOST_NEARBY, _NEARBY_WORK, _NEARBY_REACH = 4, 100, 40_000_000, (1.0, 10.0)


def improve(
    rows: Rows, criterion: ResidualScale, point: Array, random: np.random.Generator
) -> Array:
    """An exact minimum that is at least as low as the one near `point`."""
    criterion = replace(criterion, weights=rows.weights, floor=rows.floor)
    point = _exchange(rows, criterion, point, random)
    count = min(_MOST_NEARBY, _NEARBY_WORK // (len(rows.y) * (rows.rank + 6) ** 2))
    if count and (rows.rank > _MANY_UNKNOWNS or not criterion.bisquare_threshold):
        point = _restart_nearby(rows, criterion, point, count, random)
        point = _exchange(rows, criterion, point, random)
    return np.asarray(descend(rows, criterion, point[None], MOST_STEPS, EXACT)[0][0])


def _exchange(
    rows: Rows, criterion: ResidualScale, point: Array, random: np.random.Generator
) -> Array:
    """Where few rows decide a direction, move along it to rejected rows, if they outnumber those.

    A rare level of a factor is fitted through whichever of its rows the start drew. Were that an
    outlier, no reweighting would leave it, and with many levels hardly any start has none such.
    """
    t = rows.residuals(point)
    weights, root, scale = _metric(rows, criterion, t)
    whitened = product(rows.matrix, root)
    squares = row_squares(whitened)
    in_use = max(weights.sum() / rows.weights.mean(), 1.0)
    least = min(_DECISIVE, max(1 / _RARE, 10 * rows.rank) / in_use)
    # A direction that no row in use determines shows as an all but endless leverage.
    is_lacking = squares * weights.sum() > 1e8 * row_squares(rows.matrix)
    leverages = np.where(is_lacking, 1.0, weights * squares)
    for _ in range(_MOST_DIRECTIONS * rows.rank):
        if leverages[row := leverages.argmax()] <= least:
            break
        moves = whitened @ whitened[row] / squares[row]
        moved = np.flatnonzero(np.abs(moves) > 0.5)
        leverages[moved] = 0.0
        rivals = random.permutation(moved[weights[moved] == 0])[:_MOST_RIVALS]
        lengths = np.append(0.0, t[rivals] / moves[rivals])
        is_near = np.abs(t[moved] - np.outer(lengths, moves[moved])) <= _SUPPORT * scale
        if best := (is_near @ rows.weights[moved]).argmax():
            trial = point + lengths[best] * root @ whitened[row] / squares[row]
            ends, values = descend(rows, criterion, np.array([point, trial]), 2, CLOSE)
            point = ends[int(values[1] <= values[0] * (1 + CLOSE**2))]
            t = rows.residuals(point)
    return point


def _restart_nearby(
    rows: Rows, criterion: ResidualScale, point: Array, count: int, random: np.random.Generator
) -> Array:
    """Descend again from a few standard errors away, for as long as that finds a lower minimum."""
    for _ in range(_ROUNDS):
        _, root, scale = _metric(rows, criterion, rows.residuals(point))
        reach = scale * np.geomspace(*_NEARBY_REACH, count)[:, None]
        starts = point + reach * random.standard_normal((count, rows.rank)) @ root.T
        ends, values = descend(rows, criterion, np.vstack([point, starts]), MOST_STEPS, CLOSE)
        if values.min() >= values[0] * (1 - CLOSE**2):
            return np.asarray(ends[0])
        point = ends[values.argmin()]
    return point


def _metric(rows: Rows, criterion: ResidualScale, t: Array) -> tuple[Array, Array, float]:
    """The rows' weights at t, an R with R Rᵀ the inverse of their Gram matrix, and the scale."""
    scale = max(criterion.scale(t), rows.floor)
    weights = rows.weights * criterion.robustness(t, scale)
    values, vectors = np.linalg.eigh(gram(rows.matrix, weights))
    return weights, vectors / np.sqrt(np.maximum(values, 1e-12 * (values[-1] or 1.0))), scale
