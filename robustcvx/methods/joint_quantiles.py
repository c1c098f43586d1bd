"""Several quantile problems as one, with the rows that are far from each fit aggregated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.linalg.matrices import is_sparse, stack_rows
from robustcvx.model.combined import Blocks
from robustcvx.model.constraints import Bounds, Linear
from robustcvx.model.embedding import embed
from robustcvx.model.problem import Problem

_DENSE_CELLS = 200_000


class Aggregated:
    """A quantile problem whose far rows on each side stand as their mean.

    That can only lower the objective, and leaves it as it is while those rows keep their side
    (Portnoy and Koenker, 1997).
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.whole, (count, size) = problem, problem.A.shape
        t = self._residuals(x)
        self._order, self._sides = np.argsort(np.abs(t)), np.sign(t)
        self._near = round(max(200, 2 * math.sqrt(count * size)))
        needs_rows = not all(isinstance(item, Bounds | Linear) for item in problem.constraints)
        self._keep(count if needs_rows or is_sparse(problem.A) else self._near)

    def _residuals(self, x: Array) -> Array:
        return self.whole.whitened.offset - self.whole.whitened.matrix @ x

    def _keep(self, near: int) -> None:
        self._near = near
        self._sides[self._order[: near if 2 * near < len(self._sides) else None]] = 0

    def widen(self, x: Array) -> bool:
        """Take in the rows that x puts on their other side, and say whether there were any."""
        wrong = (self._residuals(x) * self._sides < 0) & (self.whole.row_weights > 0)
        if wrong.sum() > self._near:
            self._keep(2 * self._near)
        else:
            self._sides[wrong] = 0
        return bool(wrong.any())

    def problem(self) -> Problem:
        if not self._sides.any():
            return self.whole
        rows, near = self.whole.whitened, np.flatnonzero(self._sides == 0)
        shares = np.array([rows.weights * (self._sides == side) for side in (-1, 1)])
        totals = shares.sum(axis=1)
        shares /= np.where(totals > 0, totals, 1.0)[:, None]
        return replace(
            self.whole,
            A=stack_rows([rows.matrix[near], shares @ rows.matrix], sparse=False),
            y=np.r_[rows.offset[near], shares @ rows.offset],
            sigma=None,
            weights=np.r_[rows.weights[near], totals],
        )


def joined(problems: list[Problem]) -> Problem:
    """The problems side by side, each with its own rows and unknowns."""
    A = sp.block_diag([sp.csr_array(problem.A) for problem in problems], format="csr")
    if not is_sparse(problems[0].A) and A.shape[0] * A.shape[1] <= _DENSE_CELLS:
        A = A.toarray()
    size = problems[0].A.shape[1]
    ends = np.cumsum([0, *(len(problem.y) for problem in problems)]).tolist()
    parts = [embed(problem, A.shape, ends[k], k * size) for k, problem in enumerate(problems)]
    return Problem(
        A,
        np.concatenate([problem.y for problem in problems]),
        Blocks(tuple((slice(*ends[k : k + 2]), one.loss) for k, one in enumerate(problems))),
        sigma=np.concatenate([np.ones(len(p.y)) if p.sigma is None else p.sigma for p in problems]),
        weights=np.concatenate([problem.row_weights for problem in problems]),
        constraints=[item for constraints, _ in parts for item in constraints],
        penalty=[item for _, penalties in parts for item in penalties] or None,
    )
