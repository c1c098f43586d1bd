"""Random starts and descents for high-breakdown fits, compiled."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.kernels.batches import run_batch
from robustcvx.kernels.loading import compiled

# About the multiplications of a few milliseconds, which is what one job of a thread should take.
_JOB_WORK = 20_000_000


def elemental_fits(matrix: Array, y: Array, count: int, seed: int) -> Array:
    """`count` exact fits, one to a row, each through as many independent random rows as it can."""
    if matrix.ndim != 2 or y.shape != matrix.shape[:1] or not matrix.size:
        raise ValueError(f"a matrix of shape {matrix.shape} does not go with y of shape {y.shape}")
    fits = np.empty((count, matrix.shape[1]))
    compiled("_breakdown").elemental_fits(_packed(matrix), _packed(y), seed, fits)
    return fits


def descend(
    matrix: Array,
    y: Array,
    weights: Array,
    starts: Array,
    *,
    threshold: float | None,
    target: float,
    floor: float,
    steps: int,
    tol: float,
    held_scale: float | None = None,
) -> tuple[Array, Array]:
    """Reweighted least squares from each row of `starts`: the ends, and values that rank them.

    With a bisquare `threshold`, it lowers the M-scale whose χ sum to `target`, or that sum at a
    `held_scale`. With none, it lowers the sum of the smallest squares up to a weight of `target`.
    Residuals under `floor` are rounding. A column-major `matrix` is not copied.
    """
    count, size = matrix.shape
    if not (y.shape == weights.shape == (count,) and starts.shape[1:] == (size,) and matrix.size):
        raise ValueError(f"the arguments do not go with a matrix of shape {matrix.shape}")
    rows = _packed(matrix.T), _packed(y), _packed(weights)
    ends, values = np.array(starts, dtype=np.float64, order="C"), np.empty(len(starts))

    def work(first: int, stop: int) -> None:
        descent = compiled("_breakdown").Descent(
            *rows, threshold or 0.0, target, floor, held_scale or 0.0
        )
        descent.run(ends[first:stop], values[first:stop], steps, tol)

    run_batch(work, len(ends), _JOB_WORK // (count * (size + 6) ** 2 * min(steps + 1, 20) // 2 + 1))
    return ends, values


def _packed(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.float64)
