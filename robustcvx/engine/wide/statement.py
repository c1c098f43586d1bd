"""A problem as a loss and a strength of the lasso and of the ridge on each unknown."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustcvx import kernels
from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.kernels.columns import PenalisedColumns, take_columns
from robustcvx.kernels.dense import is_plain
from robustcvx.linalg.matrices import is_sparse
from robustcvx.model.curve import Curve
from robustcvx.model.parts import INF, Piece
from robustcvx.model.penalties import Lasso, Ridge
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term, Untranslatable
from robustcvx.standardise.declared import loss_terms

# An observation of a network sees at most two points in space.
_NETWORK_CELLS = 6


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise the loss's terms + Σ lassoⱼ|xⱼ| + ridgeⱼ xⱼ²/2.

    `matrices` are those of the terms, in a form that columns can be taken from.
    """

    problem: Problem
    terms: tuple[Term, ...]
    matrices: tuple[Matrix, ...]
    lasso: Array
    ridge: Array
    _last_taken: dict[bytes, Matrix] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None under constraints, another penalty, or a loss that is not terms in x alone."""
        is_open = type(problem) is Problem and problem.loss.is_convex and not problem.constraints
        try:
            strengths = _strengths(problem) if is_open and problem.penalties else None
            terms = [] if strengths is None else loss_terms(problem, problem.loss)
        except Untranslatable:
            return None
        if strengths is None or any(t.matrix.shape[1] != problem.A.shape[1] for t in terms):
            return None
        matrices = (sp.csc_array(t.matrix) if is_sparse(t.matrix) else t.matrix for t in terms)
        return cls(problem, tuple(terms), tuple(matrices), *strengths)

    def times(self, factor: float) -> Self:
        """The same with the penalty multiplied by a positive factor."""
        problem = self.problem.with_penalty(factor * self.problem.penalty)
        return replace(self, problem=problem, lasso=factor * self.lasso, ridge=factor * self.ridge)

    @property
    def gains_from_working_set(self) -> bool:
        """Whether there is a lasso, and A is not a network's, which a sparse factor suits."""
        A = self.problem.A
        is_network = (
            is_sparse(A) and A.shape[0] >= A.shape[1] and A.nnz <= _NETWORK_CELLS * A.shape[0]
        )
        return bool(self.lasso.any()) and not is_network

    @property
    def curve(self) -> Curve | None:
        """The loss, if it is one curve on single rows."""
        first = self.terms[0]
        return first.curve if len(self.terms) == 1 and is_plain(first) and not first.worst else None

    @property
    def suits_simplex(self) -> bool:
        """Whether this is L1 or a quantile with a lasso, and the kernels are there."""
        is_quantile = self.curve is not None and self.curve.quantile is not None
        return is_quantile and not self.ridge.any() and kernels.available()

    def curve_at(self, scale: float) -> Curve:
        """That curve, where its scale is open."""
        problem = self.problem
        curve = problem.loss.at_scale(scale).terms(problem)[0].curve
        assert curve is not None
        return curve

    def gradient(self, z: Array) -> Array:
        """Aᵀz, for a z with an entry for each row of each term."""
        ends = np.cumsum([matrix.shape[0] for matrix in self.matrices])
        parts = zip(np.split(z, ends[:-1]), self.matrices, strict=True)
        return sum((part @ matrix for part, matrix in parts), np.zeros(len(self.lasso)))

    def gradient_at_zero(self) -> Array:
        """Aᵀz for the slopes at x = 0, as a guess: an open scale counts as 1."""
        slopes = [
            t.weights * (t.curve.slope(t.offset) if t.curve else t.offset) for t in self.terms
        ]
        return self.gradient(np.concatenate(slopes))

    def columns(self, chosen: Indices) -> PenalisedColumns:
        """Some columns of the first term."""
        key = chosen.tobytes()
        if key not in self._last_taken:
            self._last_taken.clear()
            self._last_taken[key] = take_columns(self.matrices[0], chosen)
        matrix = self._last_taken[key]
        return PenalisedColumns(
            matrix, self.terms[0].weights, self.lasso[chosen], self.ridge[chosen]
        )

    def restricted(self, chosen: Indices) -> Problem:
        """The problem with all other unknowns at zero."""
        penalties = [Lasso(self.lasso[chosen]), Ridge(self.ridge[chosen])]
        used = [penalty for penalty in penalties if penalty.alpha.any()]
        A = take_columns(self.problem.A, chosen)
        return replace(self.problem, A=A, names=None, penalty=used or None)


def _strengths(problem: Problem) -> tuple[Array, Array] | None:
    """Each unknown's factor of |x| and of x²/2, however the penalties spell them."""
    size = problem.A.shape[1]
    lasso, ridge = np.zeros(size), np.zeros(size)
    for term in (term for penalty in problem.penalties for term in penalty.terms(problem)):
        rows, curve = sp.csr_array(term.matrix), term.curve
        is_single = rows.shape[1] == size and (np.diff(rows.indptr) == 1).all()
        if not (is_single and is_plain(term) and curve and not curve.constant) or term.worst:
            return None
        if term.offset.any():
            return None
        for part in curve.parts:
            if not isinstance(part, Piece) or part.knot or part.low != -part.high:
                return None
            if not part.softness:
                np.add.at(lasso, rows.indices, term.weights * np.abs(rows.data) * part.high)
            elif part.high == INF:
                np.add.at(ridge, rows.indices, term.weights * rows.data**2 / part.softness)
            else:
                return None
    return lasso, ridge
