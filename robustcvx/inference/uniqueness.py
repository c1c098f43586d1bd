"""Whether a fit's optimum is unique, from the rows at which the loss bends.

Along a direction that moves none of the rows where ρ curves, the objective changes only through
the rows on a kink. It rises in every such direction if and only if those rows determine it, and
their multipliers can be chosen strictly between the two slopes. For L1 this is Theorem 2.1 of
Koenker, Quantile Regression (Cambridge, 2005).
"""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.inference import validity
from robustcvx.inference.covariance import DENSE_UNKNOWNS
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import ON_KINK, Scores, score_groups
from robustcvx.linalg.matrices import as_dense

# A multiplier this near a slope, as a share of the jump, is on it.
_MARGIN = 1e-8
_TIGHT, _SINGULAR = 1e-3, 1e-11
# Where the rows do not settle it a linear programme is solved again, if it has no more rows.
_MOST_ROWS_TO_SOLVE = 20_000


def is_unique(sample: Sample) -> bool | None:
    """Whether no other x is optimal, or None where that is not known or would be slow to find."""
    fit, problem = sample.fit, sample.problem
    if fit.status != "optimal":
        return None
    try:
        validity.check_formulas_hold(sample)
        verdict = None if sample.has_outlier_variables else _by_multipliers(sample)
    except InputError:
        verdict = None
    return fit.unique if verdict is None and len(problem.y) <= _MOST_ROWS_TO_SOLVE else verdict


def _by_multipliers(sample: Sample) -> bool | None:
    design = sample.design
    if design.has_dependent_columns:
        return False
    groups = score_groups(sample)[0]
    if all(group.curve.is_square or not group.curve.is_piecewise for group in groups):
        return None
    if not 0 < design.rank <= DENSE_UNKNOWNS:
        return None
    # A row may lie near a kink by chance, so those that are on it up to rounding come first.
    tight = min(_TIGHT + sample.noise / (ON_KINK * sample.level), 1.0)
    verdicts = (_verdict(sample, groups, share) for share in (tight, 1.0))
    return next((verdict for verdict in verdicts if verdict is not None), None)


def _verdict(sample: Sample, groups: list[Scores], share: float) -> bool | None:
    """With the rows taken as on a breakpoint that are within this share of their `closeness`."""
    design = sample.design
    slopes, jumps, curved = np.zeros((3, len(design.weights)))
    on_edge = np.zeros(len(slopes), dtype=bool)
    for group in groups:
        reach, near = share * group.closeness, np.flatnonzero(group.on_kink)
        low, high = (group.curve.slope(group.t[near] + side * reach, side) for side in (-1, 1))
        places = near if isinstance(group.rows, slice) else group.rows[near]
        slopes[group.rows] = group.curve.slope(group.t)
        slopes[places], jumps[places] = (low + high) / 2, (high - low) / 2
        if not group.curve.is_linear:
            before, after = (group.curve.curvature(group.t + d) > 0 for d in (-reach, reach))
            curved[group.rows], on_edge[group.rows] = before & after, before ^ after
    flat = np.eye(design.rank)
    if curved.any():
        values, vectors = np.linalg.eigh(as_dense(design.gram(curved)))
        flat = vectors[:, values < _SINGULAR * values[-1]]
        if not flat.size:
            return True
    rows = np.flatnonzero((jumps > 0) | on_edge)
    bending, ranges = as_dense(design.take(rows)) @ flat, design.weights[rows] * jumps[rows]
    size = float(design.weights.max() * max(slopes.max(), -slopes.min(), jumps.max()))
    return _judged(bending, ranges, flat.T @ design.adjoint(slopes), size)


def _judged(bending: Array, ranges: Array, gradient: Array, size: float) -> bool | None:
    """From the least multipliers u, in units of their `ranges`, that cancel the gradient."""
    count, held = len(gradient), (bending * ranges[:, None]).T
    u, _, held_rank, _ = (
        np.linalg.lstsq(held, -gradient, rcond=1e-10) if len(ranges) else (ranges, 0, 0, 0)
    )
    largest = float(np.abs(u).max(initial=0.0))
    if np.abs(held @ u + gradient).max() > _MARGIN * size or largest > 1 + _MARGIN:
        return None
    if held_rank == count and largest < 1 - _MARGIN:
        return True
    # With more rows than directions, other multipliers might lie strictly inside.
    return False if len(ranges) <= count or np.linalg.matrix_rank(bending) < count else None
