"""Whether the spread of the residuals varies with A, which the classical formula rules out.

This is Glejser's test (A new test for heteroskedasticity, JASA 64, 1969) on the normal scores of
the ranks of |t|. If the errors are alike the ranks are a random permutation, so every linear
combination of the scores is nearly normal, whatever the tails of the errors or of A.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.inference.covariance import DENSE_UNKNOWNS
from robustcvx.inference.sample import Sample
from robustcvx.linalg.matrices import as_dense

# The share of samples with errors alike that the test may reject. Bonferroni's bound is loose,
# so about 1% are warned of.
_LEVEL = 0.015
# More rows would only reveal differences too small to matter.
_MOST_CELLS, _MOST_ROWS = 2_000_000, 10_000
_FEWEST_SPARE_ROWS = 8
# With more rows than this, the linear tests miss nothing that matters.
_FEW_ROWS = 300
# With fewer rows for each unknown, as in a network, the fit itself shapes the residuals' sizes.
_FEWEST_ROWS_FOR_EACH = 4
# Classical errors that are this far from the sandwich's cover under 90%, or over 99.6%.
_TOO_SMALL, _TOO_LARGE = 1.2, 1.5


def has_unequal_spread(sample: Sample, free: Mask) -> bool:
    """Whether the `free` rows, which the fit does not have to pass through, reject equal spread."""
    design = sample.design
    if design.count < _FEWEST_ROWS_FOR_EACH * design.rank:
        return False
    leverage = sample.own_leverage
    rows = _tested_rows(np.flatnonzero(free & (leverage < 0.99)), leverage, design.rank)
    if len(rows) < _FEWEST_SPARE_ROWS or design.spare < _FEWEST_SPARE_ROWS:
        return False
    t, leverage = sample.t[rows], leverage[rows]
    # The fit draws a row towards itself by its leverage; but rows on a kink are gone already.
    sizes = np.abs(t - np.median(t)) / (np.sqrt(1 - leverage) if free.all() else 1.0)
    scores = _normal_scores(sizes / sample.level)
    fitted = sample.standardise(sample.problem.y)[rows] - t
    tails = [_tail(scores, np.column_stack([leverage, fitted]))]
    if 0 < design.rank <= DENSE_UNKNOWNS:
        G = as_dense(design.take(rows))
        # How far each coefficient moves with each row's y. Its variance weighs them by the square.
        moves = G @ design.inverse_gram.solve(as_dense(design.transform).T)
        moves /= np.where((peaks := np.abs(moves).max(axis=0)) > 0, peaks, 1.0)
        tails += [_tail(scores, np.abs(moves)), _joint_tail(scores, G)]
    if sample.problem.A.shape[1] < len(rows) <= _FEW_ROWS:
        # A skewed column puts a linear test's weight on a handful of rows, and its ranks do not.
        columns = as_dense(sample.problem.A[sample.rows[rows]])
        ranks = np.column_stack([_relative_ranks(column) for column in columns.T])
        tails.append(_tail(scores, ndtri(ranks)))
    return len(tails) * min(tails) < _LEVEL


def disagreement(assumed: Array, sandwich: Array) -> str | None:
    """How standard errors that take the spread as equal differ from the sandwich's, if by much."""
    ratios = (sandwich[assumed > 0] / assumed[assumed > 0]).clip(1e-12, None)
    if (largest := ratios.max(initial=1.0)) > _TOO_SMALL:
        return f"up to {largest:.2g} times too small"
    if (least := ratios.min(initial=1.0)) < 1 / _TOO_LARGE:
        return f"up to {1 / least:.2g} times too large"
    return None


def _tested_rows(rows: Indices, leverage: Array, rank: int) -> Indices:
    """Rows spaced evenly, and those that weigh most. A choice by A alone keeps the test's level."""
    most = _MOST_ROWS if rank > DENSE_UNKNOWNS else min(_MOST_ROWS, _MOST_CELLS // max(rank, 1))
    if len(rows) <= 2 * most:
        return rows
    return np.union1d(
        rows[:: len(rows) // most], rows[np.argpartition(leverage[rows], -most)[-most:]]
    )


def _relative_ranks(values: Array) -> Array:
    """Ranks over their number plus one. Ties share their mean rank."""
    _, codes, counts = np.unique(values, False, True, True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[codes] / (len(values) + 1))


def _normal_scores(sizes: Array) -> Array:
    """Fligner and Killeen's scores, standardised. Ties, up to rounding, share a score."""
    scores = ndtri(0.5 + 0.5 * _relative_ranks(sizes.clip(None, 1e12).round(7)))
    return (scores - scores.mean()) / (scores.std(ddof=1) or 1.0)


def _centred(columns: Array) -> Array:
    """Those columns that vary, with mean 0 and length 1."""
    peaks = np.abs(columns).max(axis=0)
    columns = columns / np.where(peaks > 0, peaks, 1.0)
    columns = columns - columns.mean(axis=0)
    varying = columns[:, np.ptp(columns, axis=0) > 1e-9]
    return varying / np.linalg.norm(varying, axis=0)


def _tail(scores: Array, columns: Array) -> float:
    """Bonferroni's p-value for the column that the scores follow most."""
    z = np.abs(scores @ _centred(columns))
    return float(2 * len(z) * ndtr(-z.max())) if len(z) else 1.0


def _joint_tail(scores: Array, columns: Array) -> float:
    """The p-value of the scores' regression on all columns."""
    centred = _centred(columns)
    values, vectors = np.linalg.eigh(centred.T @ centred)
    kept = values > 1e-9
    z = scores @ centred @ vectors[:, kept] / np.sqrt(values[kept])
    return float(chdtrc(len(z), z @ z)) if len(z) else 1.0
