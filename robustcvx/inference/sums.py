"""The sums over the rows from which every formula is built.

Each is a function of one block of rows, and adds up over blocks. Rows in memory are one block, and
rows on Dask are many, so both get the same formulas.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.inference.covariance import ParameterCovariance
from robustcvx.inference.design import WeightedRows
from robustcvx.inference.scores import Scores

# Keeps 1/(1 − h) finite for a row that determines a coefficient alone.
_MOST_LEVERAGE = 0.99
# Under a robust loss, no residual counts in χ² for more than this many sigmas.
_ROBUST_CAP = 3.0


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of G, in groups that share a loss, with their residuals in multiples of `unit`."""

    rows: WeightedRows
    groups: list[Scores]
    unit: float
    has_sampling_weights: bool

    def by_row(self, values: Callable[[Scores], Any]) -> Array:
        """Each group's values, at its rows."""
        if len(self.groups) == 1:
            return np.broadcast_to(values(self.groups[0]), self.rows.weights.shape)
        joined = np.zeros(len(self.rows.weights))
        for group in self.groups:
            joined[group.rows] = values(group)
        return joined

    @property
    def curvatures(self) -> Array:
        return self.by_row(lambda group: group.curvatures)

    def squares(self, inverse: ParameterCovariance | None) -> Array:
        """ψ². Given H⁻¹, as if each row had been left out of the fit."""
        squares = self.by_row(lambda group: group.squares)
        return squares if inverse is None else squares * self.leave_one_out(inverse) ** 2

    def leave_one_out(self, inverse: ParameterCovariance) -> Array:
        """1/(1 − hᵢ): how much larger each ψ would be, had its row been left out of the fit."""
        weights = self.rows.weights
        own = weights if self.has_sampling_weights else np.minimum(weights, 1.0)
        leverage = self.curvatures * self.rows.variances(inverse) * own
        return 1 / (1 - np.clip(leverage, 0.0, _MOST_LEVERAGE))

    def meat_of(self, squares: Any) -> Matrix:
        """J = Σ ψ² g gᵀ. A count multiplies its row's term, and a sampling weight its ψ."""
        return self.rows.gram(squares * self.rows.weights if self.has_sampling_weights else squares)


Summand: TypeAlias = Callable[[Block], Any]


class RowSource(Protocol):
    """All the rows of a fit."""

    def total(self, summand: Summand) -> Any:
        """The summand added up over the blocks, in one pass."""

    def doubts(self, kind: str) -> list[str]:
        """Reasons to doubt errors of this kind, which take a look at single rows."""


class Moments(NamedTuple):
    """Σ ψ′, Σ ψ′², Σ ψ² and Σ ψ⁴ with the rows' weights, each with an entry for each group."""

    curvature: Array
    curvature_square: Array
    square: Array
    fourth_power: Array


def moments(block: Block, inverse: ParameterCovariance | None = None) -> Moments:
    curvatures, squares = block.curvatures, block.squares(inverse)
    terms = curvatures, curvatures**2, squares, squares**2
    return Moments(*(np.array([g.weights @ v[g.rows] for g in block.groups]) for v in terms))


def gram_matrix(block: Block, factors: Array) -> Matrix:
    """Σ g gᵀ, with a factor for each group."""
    return block.rows.gram(block.by_row(dict(zip(block.groups, factors, strict=True)).get))


def hessian(block: Block) -> Matrix:
    """H = Σ ψ′ g gᵀ."""
    return block.rows.gram(block.curvatures)


def meat(block: Block, inverse: ParameterCovariance | None) -> Matrix:
    """J = Σ ψ² g gᵀ."""
    return block.meat_of(block.squares(inverse))


def chi_square(block: Block) -> float:
    """Σ t², with t in sigmas."""
    is_robust = all(group.curve.is_robust for group in block.groups)
    t = block.unit * block.by_row(lambda group: group.t)
    return capped_squares(t, block.rows.weights, robust=is_robust)


def capped_squares(t: Array, weights: Array, *, robust: bool) -> float:
    """Σ weights t², in which a robust fit's outliers count only up to a cap."""
    return float(weights @ np.minimum(np.abs(t), _ROBUST_CAP if robust else 1e100) ** 2)
