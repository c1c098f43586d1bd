"""The rows that can pull a fit to themselves, alone or as a group, and what a summary says."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.engine.solve import find_solution
from robustcvx.errors import InputError, SolverError, listing
from robustcvx.inference.distances import robust_distances
from robustcvx.inference.result import critical_value
from robustcvx.inference.sample import Sample
from robustcvx.model.breakdown import MM
from robustcvx.model.problem import Problem

# The chance that any row of clean normal data is taken to be off the MM fit.
_FALSE_ALARM = 0.01
# Rows whose leverages add up to less than this cannot move the fit by much.
_HARMLESS = 0.1
# Limits on the MM fit that keep a summary quick.
_MOST_ROWS, _MOST_UNKNOWNS, _SAMPLES = 5000, 50, 200
_MOST_NAMED = 12
# From this many rows on, a look at some of them comes first.
_TALL = 10 * _MOST_ROWS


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
    try:
        if len(sample.rows) > _TALL and not _has_far_rows(sample):
            return none
        distances = robust_distances(problem.A, problem.row_weights)
        far = np.flatnonzero(distances.values[sample.rows] > distances.cutoff())
        if design.leverage[far].sum() < _HARMLESS:
            return none
        # As a change of this fit, so that a direction which the rows lack stays as it is.
        count = len(sample.rows)
        rows = np.random.default_rng(0).choice(count, min(count, _MOST_ROWS), replace=False)
        change = Problem(design.take(rows), sample.t[rows], MM(samples=_SAMPLES))
        resistant = find_solution(change)[0]
    except (InputError, SolverError):
        return none
    scale = max(resistant.scale, 100 * sample.noise, 1e-6 * sample.level)
    misses = np.abs(sample.t[far] - design.take(far) @ resistant.x)
    bad = far[misses > critical_value(1 - _FALSE_ALARM / len(far), count / 2) * scale]
    return bad if design.leverage[bad].sum() >= _HARMLESS else none


def _has_far_rows(sample: Sample) -> bool:
    """Whether rows further out than normal ones hold enough leverage to matter.

    A large group shows in a random draw, and a small one among the rows of most leverage.
    """
    leverage, count = sample.design.leverage, len(sample.rows)
    peaks = np.argpartition(leverage, -_MOST_ROWS)[-_MOST_ROWS:]
    drawn = np.random.default_rng(0).choice(count, _MOST_ROWS, replace=False)
    rows, is_drawn = np.append(drawn, peaks), np.repeat([1.0, 0.0], [len(drawn), len(peaks)])
    distances = robust_distances(sample.problem.A[sample.rows[rows]], is_drawn)
    # Normal rows beyond this cutoff hold about a fifth of what is harmless.
    is_far = distances.values > distances.cutoff(1 - _HARMLESS / 10 / sample.design.rank)
    stands_for = np.where(is_drawn, count / len(drawn), 1.0)
    return bool((leverage[rows] * stands_for) @ is_far >= _HARMLESS)
