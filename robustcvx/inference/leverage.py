"""The rows that can pull a fit to themselves, alone or as a group, and what a summary says."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.engine.breakdown.rows import Rows
from robustcvx.engine.breakdown.search import rough_search
from robustcvx.engine.breakdown.steps import ROUGH, descend_at_scale
from robustcvx.errors import InputError, listing
from robustcvx.inference.distances import robust_distances
from robustcvx.inference.result import critical_value
from robustcvx.inference.sample import Sample
from robustcvx.linalg.matrices import as_dense
from robustcvx.model.breakdown import S
from robustcvx.model.redescending import Tukey

# The chance that any row of clean normal data is taken to be off the MM fit.
_FALSE_ALARM = 0.01
# Rows whose leverages add up to less than this cannot move the fit by much.
_HARMLESS = 0.1
# Limits on the MM fit that keep a summary quick.
_MOST_ROWS, _MOST_UNKNOWNS = 2000, 50
_MOST_NAMED = 12


def leverage_lines(sample: Sample) -> list[str]:
    """The largest leverage, and a warning where it is high or a group of rows masks its own."""
    try:
        design, each = sample.design, sample.own_leverage
    except InputError:
        return []
    mean = design.rank / max(design.count, len(each))
    (top,) = sample.fit._row_names(sample.rows[[each.argmax()]])
    line = f"leverage: mean {mean:.3g}, largest {each.max():.3g} in row {top}"
    if sample.problem.loss.is_high_breakdown:
        return [line]
    high = np.flatnonzero(each > min(max(2 * mean, 0.2), max(4 * mean, 0.02), 0.999))
    bad = _bad_leverage(sample)
    high = np.setdiff1d(high, bad)
    bad, high = (rows[np.argsort(-each[rows], kind="stable")] for rows in (bad, high))
    named = np.concatenate([np.sort(bad) if len(bad) <= _MOST_NAMED else bad, high])
    if not len(named):
        return [line]
    rows = listing(
        sample.fit._row_names(sample.rows[named]), _MOST_NAMED if len(bad) else _MOST_NAMED // 2
    )
    note = (
        f"High leverage in row{'s' * (len(named) > 1)} {rows}. This fit does not resist outliers "
        "in A: a wrong row there can pull it without being flagged."
    )
    if len(bad):
        note += f" A high-breakdown fit rejects {len(bad)} of these rows."
    return [line, note + " Compare with the loss MM()." * (not sample.is_correlated)]


def _bad_leverage(sample: Sample) -> Indices:
    """The sample's rows that are far out by robust distance, and far off an MM fit."""
    problem, design, none = sample.problem, sample.design, np.zeros(0, dtype=np.intp)
    if sample.is_correlated or not 0 < design.rank <= min(_MOST_UNKNOWNS, len(sample.rows) / 3):
        return none
    leverage, count = design.leverage, len(sample.rows)
    # The bound on the misses grows with the number of far rows, and fewer than these are harmless.
    fewest = max(int(_HARMLESS / leverage.max()), 1)
    misses = _resistant_misses(sample)
    if leverage[misses > critical_value(1 - _FALSE_ALARM / fewest, count / 2)].sum() < _HARMLESS:
        return none
    try:
        distances = robust_distances(problem.A, problem.row_weights, is_rough=True)
    except InputError:
        return none
    far = np.flatnonzero(distances.values[sample.rows] > distances.cutoff())
    bad = far[misses[far] > critical_value(1 - _FALSE_ALARM / max(len(far), 1), count / 2)]
    return bad if leverage[bad].sum() >= _HARMLESS else none


def _resistant_misses(sample: Sample) -> Array:
    """How many scales each row lies off a rough MM fit.

    That is found as a change of this fit, so that a direction which its rows lack stays as it is.
    """
    design, count = sample.design, len(sample.rows)
    drawn = np.random.default_rng(0).choice(count, min(count, _MOST_ROWS), replace=False)
    rows = Rows.of(as_dense(design.take(drawn)), sample.t[drawn], np.ones(len(drawn)))
    if not rows.rank:
        return np.zeros(count)
    criterion = S().criterion(rows.weights, rows.rank)
    point = rough_search(rows, criterion)
    least = max(100 * sample.noise, 1e-6 * sample.level) / rows.unit
    scale = max(criterion.scale(rows.residuals(point)), least, rows.floor)
    point = descend_at_scale(rows, point, Tukey.threshold, scale, ROUGH)
    return np.abs(sample.t - design.times(rows.transform @ point)) / (scale * rows.unit)
