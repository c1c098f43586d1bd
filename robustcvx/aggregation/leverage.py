"""How far each row's residual moves with an error in x, against a typical row's.

Under a robust loss the lengths are damped as Lewis weights are: M. B. Cohen and R. Peng, "ℓp row
sampling by Lewis weights", Proc. 47th ACM Symp. on Theory of Computing (2015), 183–192.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.aggregation.preconditioner import Preconditioner
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.sketch import are_alike, squared_lengths
from robustcvx.arrays import Array
from robustcvx.linalg.matrices import gram, row_squares
from robustcvx.standardise.sizes import lower_median


@dataclass(frozen=True, eq=False)
class Leverage:
    """A row's squared length is |aᵀ probes|², and at least `least`. A typical one is 1.

    A row matters in proportion to its weight and that square's `power`, which is `mean` on average.
    """

    probes: Array
    least: float
    power: float
    mean: float

    @staticmethod
    def of(
        pilot: Rows, preconditioner: Preconditioner, t: Array | None, is_even: bool
    ) -> Leverage | None:
        """None where all rows are alike. A robust loss gives its residuals t, in a typical size."""
        # Of an even sample, a part shows the spread of the lengths just as well.
        step = max(len(pilot) // (10 * preconditioner.rank + 1000), 1) if is_even else 1
        rows = pilot.spaced(step)
        G, counts = rows.image(preconditioner.transform), rows.counts
        assert counts is not None
        mass, sizes = rows.mass, None if t is None else np.abs(t[::step])
        root = (
            np.eye(preconditioner.rank) if sizes is None else _inverse_hessian(G, mass, sizes, 1.0)
        )
        squares = row_squares(G if sizes is None else G @ root)
        if (is_even or pilot.weights is None) and are_alike(squares, preconditioner.rank):
            return None
        if sizes is not None:
            root = _sandwich_root(G, mass, sizes)
            squares = row_squares(G @ root)
        middle = _typical(squares)
        least = float(np.quantile(squares[squares > 0], 0.2, method="lower")) / middle
        power = 1.0 if t is None else 0.5
        mean = rows.mass @ np.maximum(squares / middle, least) ** power / counts.sum()
        return Leverage(preconditioner.probes(root) / np.sqrt(middle), least, power, float(mean))

    def squares(self, rows: Rows) -> Array:
        return np.maximum(squared_lengths(rows, self.probes), self.least)

    def boosts(self, rows: Rows, squares: Array) -> Array:
        """How many times an average row's chance each row should have."""
        boosts = rows.weighted(squares**self.power) / self.mean
        # The very longest rows are few, and none of them may be missed.
        return np.maximum(boosts * np.maximum(boosts / 30, 1.0), 1.0)


def _typical(squares: Array) -> float:
    return lower_median(squares[squares > 0]) or 1.0


def _relative_lengths(matrix: Array) -> Array:
    squares = row_squares(matrix)
    return np.sqrt(squares / _typical(squares))


def _power(G: Array, weights: Array, exponent: float) -> Array:
    """A power of Gᵀ diag(weights) G, up to a factor."""
    moments = gram(G, weights)
    if exponent == -1:
        moments /= moments.diagonal().max()
        return np.asarray(np.linalg.inv(moments + 1e-12 * np.eye(len(moments))), dtype=float)
    values, vectors = np.linalg.eigh(moments)
    return vectors * np.maximum(values / values[-1], 1e-12) ** exponent @ vectors.T


def _inverse_hessian(G: Array, mass: Array, sizes: Array, noise: Array | float) -> Array:
    """H⁻¹, where H weighs a row by 1/|t|, but by no more than its relative `noise` allows."""
    floor = max(lower_median(sizes / noise), 1e-3)
    return _power(G, mass / np.clip(sizes, floor * noise, 1e3 * floor * noise), -1.0)


def _sandwich_root(G: Array, mass: Array, sizes: Array) -> Array:
    """A root of H⁻¹ J H⁻¹, which the errors of a robust fit follow. J is the Gram matrix."""
    # A long row pulls in proportion to its length, not to its square, as in Lewis weights.
    lengths, damped = _relative_lengths(G), mass
    for _ in range(2 if lengths.max() > 4 else 0):
        damped = mass / np.maximum(lengths / 4, 1.0)
        lengths = _relative_lengths(G @ _power(G, damped, -0.5))
    spread, noise = _power(G, damped, 0.5), np.ones(len(sizes))
    for _ in range(3):
        root = _inverse_hessian(G, damped, sizes, noise) @ spread
        found = np.clip(_relative_lengths(G @ root) / np.maximum(lengths, 1e-100), 1e-3, 1e2)
        noise, change = found, found / noise
        if change.max() < 3 * change.min():
            break
    return root
