"""Fast-S and Fast-LTS: many starts, two steps from each, and the best few to their ends.

With many rows, the starts are drawn and tried in small groups of rows. The groups' best are tried
on their union, and only the best of those on all rows.

Rousseeuw and Van Driessen (2006), "Computing LTS regression for large data sets", Data Mining and
Knowledge Discovery 12, 29-45. Salibián-Barrera and Yohai (2006), "A fast algorithm for S-regression
estimates", Journal of Computational and Graphical Statistics 15, 414-427.
"""

from __future__ import annotations

import numpy as np

from robustcvx import kernels
from robustcvx.arrays import Array, Indices
from robustcvx.engine.breakdown.neighbours import improve
from robustcvx.engine.breakdown.rows import Rows, independent_rows
from robustcvx.engine.breakdown.steps import (
    CLOSE,
    MOST_STEPS,
    ROUGH,
    descend,
    elemental_fits,
    least_squares,
)
from robustcvx.linalg.matrices import gram, product, row_squares
from robustcvx.model.residual_scales import ResidualScale

# The papers' numbers: starts, steps from each, groups, and rows in a group.
_LEAST_SAMPLES = 500
_FIRST_STEPS = 2
_GROUPS = 5
_GROUP_ROWS = 400
# A group needs enough rows for each unknown to rank its starts.
_GROUP_ROWS_EACH = 10
# Small problems get more starts, up to this number and this many multiplications.
_MOST_SAMPLES = 5000
_SAMPLE_WORK = 12_000_000
# One start in this many is followed to its end.
_SAMPLES_PER_FINALIST, _FEWEST_FINALISTS = 50, 2
# A trimmed sum has far more local minima than a smooth scale: it gets this many times the starts.
_TRIMMED_EFFORT = 8
# On all rows, a minimum is followed further only if it is within this factor of the lowest.
_RIVALRY = 1.1
# A rough search: its starts, how many of them take steps, and the most steps of the last one.
_ROUGH_SAMPLES, _ROUGH_FINALISTS, _ROUGH_STEPS = 250, 6, 10


def search(
    rows: Rows, criterion: ResidualScale, samples: int | None, seed: int, given: Array | None = None
) -> Array:
    """Local minima of the criterion, one to a row, from the lowest, which alone is exact.

    `given` is one more start.
    """
    random = np.random.default_rng(seed)
    groups = _groups(rows, random)
    count = samples or _default_samples(len(groups[0]), rows.rank, criterion)
    finalists = max(count // _SAMPLES_PER_FINALIST, _FEWEST_FINALISTS)
    found = []
    for group in groups:
        part = rows.select(group)
        starts = elemental_fits(part, -(-count // len(groups)), random)
        found += [_best(part, criterion, starts, _FIRST_STEPS, ROUGH, finalists)]
    merged = rows if len(groups) == 1 else rows.select(np.unique(np.concatenate(groups)))
    points = np.vstack(found)
    if len(groups) > 1:
        points = _best(merged, criterion, points, _FIRST_STEPS, ROUGH, finalists)
    points = np.vstack([points, *_central_fits(merged), *([] if given is None else [given])])
    points = _best(merged, criterion, points, MOST_STEPS, CLOSE, len(points))
    if len(groups) > 1:
        # The union can rank two minima wrongly, so all rows have a say before one is chosen.
        values = descend(rows, criterion, points, 0, ROUGH)[1]
        order = np.argsort(values)[: max(2, _SAMPLE_WORK // rows.matrix.size // rows.rank)]
        rivals = points[order[values[order] <= _RIVALRY * values.min()]]
        if len(rivals) > 1:
            rivals = _best(rows, criterion, rivals, MOST_STEPS, CLOSE, 1)
        points = np.vstack([rivals[0], points])
    points[0] = improve(rows, criterion, points[0], random)
    return points


def rough_search(rows: Rows, criterion: ResidualScale) -> Array:
    """One point near the lowest minimum, at a small part of the cost: enough to check another fit.

    The starts are ranked as they are, by their median residual in one group of rows.
    """
    random = np.random.default_rng(0)
    part = rows.select(_groups(rows, random, 1)[0])
    starts = elemental_fits(part, _ROUGH_SAMPLES, random)
    sizes = np.abs(part.y - starts @ part.matrix.T)
    if np.ptp(part.weights):
        drawn = random.choice(len(part.y), _GROUP_ROWS, p=part.weights / part.weights.sum())
        sizes = sizes[:, drawn]
    middle = min((sizes.shape[1] + rows.rank) // 2, sizes.shape[1] - 1)
    lowest = np.argsort(np.partition(sizes, middle, axis=1)[:, middle])[:_ROUGH_FINALISTS]
    starts = np.vstack([starts[lowest], *_central_fits(part)])
    best = _best(part, criterion, starts, _FIRST_STEPS, ROUGH, 1)
    return np.asarray(descend(rows, criterion, best, _ROUGH_STEPS, ROUGH)[0][0])


def _default_samples(count: int, rank: int, criterion: ResidualScale) -> int:
    if not kernels.available():
        return _LEAST_SAMPLES
    effort = 1 if criterion.bisquare_threshold else _TRIMMED_EFFORT
    affordable = _SAMPLE_WORK // (count * (rank + 6) ** 2)
    return min(effort * max(affordable, _LEAST_SAMPLES), _MOST_SAMPLES)


def _best(
    rows: Rows, criterion: ResidualScale, starts: Array, steps: int, tol: float, most: int
) -> Array:
    """The lowest ends of the descents, without those that are the same minimum again."""
    ends, values = descend(rows, criterion, starts, steps, tol)
    order = np.argsort(values, kind="stable")
    values = values[order]
    is_new = np.append(True, values[1:] > values[:-1] * (1 + min(tol, CLOSE) ** 2 * 10))
    return np.asarray(ends[order[is_new][:most]])


def _groups(rows: Rows, random: np.random.Generator, number: int = _GROUPS) -> list[Indices]:
    """All rows as one group; or random groups, each with a row for any direction that it lacks."""
    count, size = len(rows.y), max(_GROUP_ROWS, _GROUP_ROWS_EACH * rows.rank)
    if count <= number * size:
        return [np.arange(count)]
    groups = []
    for group in random.choice(count, (number, size), replace=False):
        part = rows.matrix[group]
        values, vectors = np.linalg.eigh(gram(part, 1 / np.maximum(row_squares(part), 1.0)))
        lacking = vectors[:, values < 1e-12 * values[-1]]
        if lacking.size:
            along = product(rows.matrix, lacking)
            rare = np.flatnonzero(row_squares(along) > 1e-12 * row_squares(rows.matrix))
            group = np.append(group, rare[independent_rows(along[rare], random)])
        groups.append(group)
    return groups


def _central_fits(rows: Rows) -> list[Array]:
    """Least squares on all rows, and on the half nearest to the medians of A, and of [A y].

    With many unknowns hardly any random start is free of outliers, but these often are.
    """
    table = np.column_stack([rows.matrix, rows.y])
    deviations = np.abs(table - np.median(table, axis=0))
    spreads = np.median(deviations, axis=0)
    deviations = deviations / np.where(spreads > 1e-9, spreads, np.inf)
    distances = 0 * rows.y, row_squares(deviations[:, :-1]), row_squares(deviations)
    halves = (rows.weights * (distance <= np.median(distance)) for distance in distances)
    return [least_squares(rows.matrix, rows.y, half) for half in halves]
