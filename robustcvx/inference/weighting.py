"""What the weights of a fit stand for: counts of equal rows, or inverse chances of selection."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array

FREQUENCY, SAMPLING = "frequency", "sampling"
# Weights that are nearly all 1 give nearly the same errors, whatever they stand for.
_HARMLESS_FACTOR = 1.25
# Small whole numbers may well be counts. From this mean on, a mistake halves the errors.
_SUSPECT_MEAN = 4.0
_MOST_ROWS = 20_000


def weight_doubts(
    weights: Array, y: Array, fitted: Array, whole: tuple[int, float] | None = None
) -> list[str]:
    """The doubt about positive weights that are plainly no counts.

    Where these rows are a sample, `whole` is the number of all rows and the sum of their weights.
    """
    mean = float(weights.mean())
    if (weights % 1).any():
        design_effect = float(np.mean((weights / mean) ** 2))
        if max(mean, 1 / mean, design_effect) < _HARMLESS_FACTOR:
            return []
    elif mean < _SUSPECT_MEAN or _is_table_of_counts(y[:_MOST_ROWS], fitted[:_MOST_ROWS]):
        return []
    rows, count = whole or (len(weights), weights.sum())
    return [
        f"Weights count rows, so these {rows} rows are taken as {count:.6g} observations. If they "
        "are sampling weights, ask for errors with weights='sampling'. If they are precisions, "
        "give sigma=weights**-0.5 instead, with scale='estimate' for a loss that has a scale. If "
        "they are counts, weights='frequency' says so."
    ]


def _is_table_of_counts(y: Array, fitted: Array) -> bool:
    """Such a table has each pair of a design row and a y once, and few different ones of either."""
    spread = float(np.ptp(fitted)) + 1e-3 * float(np.abs(fitted).max()) or 1.0
    points = ((fitted - fitted[0]) / spread).round(9)
    if len(np.unique(y + 1j * points)) < 0.9 * len(y):
        return False
    designs = len(np.unique(points))
    return designs == 1 or max(designs, len(np.unique(y))) <= len(y) / 2
