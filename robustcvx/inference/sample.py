"""A fit's observations as independent rows: over their standard deviations, or whitened."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.engine.small import refit_together
from robustcvx.engine.solution import Solution
from robustcvx.engine.solve import find_solution
from robustcvx.errors import InputError
from robustcvx.inference.design import PreconditionedDesign
from robustcvx.inference.methods import Uncertain
from robustcvx.inference.weighting import SAMPLING
from robustcvx.linalg.matrices import (
    as_dense,
    magnitudes,
    product,
    row_squares,
    scale_rows,
    stack_rows,
)
from robustcvx.model.covariance import Covariance
from robustcvx.model.groups import Groups
from robustcvx.model.term import Term, Untranslatable
from robustcvx.standardise.sizes import ROUNDING, lower_median, spread, typical_size

_MOST_CELLS = 100_000_000
_ROWS_FOR_A_SIZE = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refittable(Solution, Uncertain):
    """What inference needs of a `Fit`: its solution, refits to other data, and its rows' names."""

    formula: Any = None
    #: Whether `problem` is the model itself, and not its linearisation.
    _is_linear = True

    def _refit(self, **changes: Any) -> tuple[Array, str]:
        """x and the status of the same declaration, with other weights or another y."""
        fit = find_solution(replace(self.problem, **changes), x0=self.x)[0]
        return fit.x, fit.status

    def _refit_together(self, weights: Array) -> list[Array | None]:
        """`_refit`'s x for each row of weights, where compiled code proves one."""
        is_declared = type(self)._refit is Refittable._refit
        return refit_together(self, weights) if is_declared else [None] * len(weights)

    def _row_names(self, rows: Any) -> Any:
        """What to call rows in a message."""
        return rows if self.formula is None else self.formula.row_names(rows)


class Sample:
    """The rows in use, with their residuals t and their weights."""

    def __init__(self, fit: Refittable) -> None:
        self.fit = fit
        self.problem = problem = fit.problem
        self.limits: list[Term] = []
        #: Whether a constraint is a cvxpy expression that cannot be read as limits.
        self.has_opaque_limits = False
        for constraint in problem.constraints:
            try:
                terms = constraint.terms(problem)
            except Untranslatable:
                self.has_opaque_limits = True
            else:
                self.limits += [term for term in terms if term.stated is None]
                self.has_opaque_limits |= any(term.stated is not None for term in terms)
        used = problem.row_weights > 0
        for term in self.limits:
            if term.on == "residuals" and term.rows is not None:
                # A row that is held exactly is a constraint, and says nothing of the noise.
                used[term.rows[term.lower == term.upper]] = False
        self.rows: Indices = np.flatnonzero(used if used.any() else problem.row_weights)
        #: What the user said that the weights stand for, if anything.
        self.weighting = fit._weighting
        weights = self._in_use(problem.row_weights)
        # Sampling weights are brought to a mean of 1, unless a penalty is set against their sum.
        is_relative = self.weighting == SAMPLING and not problem.penalties
        self.weight_unit = float(weights.mean()) if is_relative else 1.0
        self.weights: Array = weights / self.weight_unit if is_relative else weights
        covariance = problem.covariance
        self.is_correlated = covariance is not None and covariance.block_sizes.max() > 1

    def _in_use(self, values: Matrix) -> Matrix:
        return values if len(self.rows) == values.shape[0] else values[self.rows]

    @cached_property
    def is_least_squares(self) -> bool:
        """Whether all rows are under one parabola."""
        try:
            curves = self.problem.loss.row_curves(len(self.problem.y))
        except Untranslatable:
            return False
        return len(curves) == 1 and curves[0][1].is_square

    @property
    def has_outlier_variables(self) -> bool:
        """Whether this is Fuchs' form of Huber's loss, for rows that `cov` links."""
        is_own_form = self.is_correlated and self.problem.loss.takes_covariance
        return is_own_form and not self.is_least_squares

    @cached_property
    def _uses_symmetric_root(self) -> bool:
        if not self.is_correlated or self.problem.loss.takes_covariance:
            return False
        # A sum of squares is the same under every root, so all its spellings take the same one.
        return self.problem.weights is not None or not self.is_least_squares

    def standardise(self, values: Matrix, *, all_rows: bool = False) -> Matrix:
        """A vector or matrix with a row for each observation, as the rows that the loss sees."""
        problem = self.problem
        if values.ndim == 1:
            return self.standardise(values[:, None], all_rows=all_rows)[:, 0]
        if self._uses_symmetric_root:
            values = self._inverse_root @ values
        elif problem.deviations is not None:
            values = scale_rows(values, 1 / problem.deviations)
            if problem.covariance is not None and self.is_correlated:
                values = decorrelate(problem.covariance, problem.row_weights, values)
        return values if all_rows else self._in_use(values)

    @cached_property
    def _inverse_root(self) -> Matrix:
        assert self.problem.covariance is not None
        return self.problem.covariance.inverse_root()

    @cached_property
    def equalities(self) -> Matrix:
        """The rows C of the constraints C x = d, or None."""
        blocks = [term.matrix[np.flatnonzero(term.lower == term.upper)] for term in self.limits]
        blocks = [block for block in blocks if block.shape[0]]
        return stack_rows(blocks, sparse=True) if blocks else None

    @cached_property
    def design(self) -> PreconditionedDesign:
        return PreconditionedDesign(self.standardise(self.problem.A), self.weights, self.equalities)

    @property
    def own_weights(self) -> Array:
        """The weight of one observation in each row: a count of 2 is two observations."""
        return self.weights if self.weighting == SAMPLING else np.minimum(self.weights, 1.0)

    @cached_property
    def own_leverage(self) -> Array:
        """The leverage of one observation in each row."""
        leverage = self.design.leverage
        return (
            leverage if self.problem.weights is None else leverage * self.own_weights / self.weights
        )

    @cached_property
    def t(self) -> Array:
        return self.standardise(self.fit.residuals)

    @cached_property
    def noise(self) -> float:
        """The rounding in a typical t."""
        problem, rows = self.problem, self.rows[:: max(len(self.rows) // 1000, 1)]
        sizes = np.abs(problem.y[rows]) + abs(problem.A[rows]) @ np.abs(self.fit.x)
        sigma = 1.0 if problem.deviations is None else problem.deviations[rows]
        return 4 * ROUNDING * lower_median(sizes / sigma)

    @property
    def some_rows(self) -> Indices | slice:
        """Enough of the sample's rows to show a typical size."""
        count = len(self.rows)
        if count <= _ROWS_FOR_A_SIZE:
            return slice(None)
        return np.random.default_rng(0).integers(count, size=_ROWS_FOR_A_SIZE)

    @cached_property
    def level(self) -> float:
        """The size of an ordinary t."""
        y_spread = spread(self.standardise(self.problem.y)[self.some_rows])
        return typical_size(self.t[self.some_rows], self.noise, self.design.rank, y_spread)

    @cached_property
    def constant_direction(self) -> Array | None:
        """The c with A c = 1, if the model has an intercept or columns that add up to one."""
        A, design = self.problem.A, self.design
        first = as_dense(A[self.rows[:: max(len(self.rows) // 100, 1)]])
        for column in np.flatnonzero((first == first[0]).all(axis=0) & (first[0] != 0)):
            if (self._in_use(as_dense(A[:, column : column + 1])) == first[0, column]).all():
                return np.eye(1, A.shape[1], int(column))[0] / first[0, column]
        ones = self.standardise(np.ones(A.shape[0]))
        move = design.inverse_gram.solve(design.adjoint(ones))
        is_spanned = np.abs(design.times(move) - ones).max() < 1e-7 * np.abs(ones).max()
        return design.transform @ move if is_spanned else None

    def active_limits(self) -> list[str]:
        """The names of the inequalities that the fit rests on."""
        return list(dict.fromkeys(term.label or "a constraint" for term in self.active_terms()))

    def active_terms(self) -> list[Term]:
        """The terms with an inequality that the fit rests on."""
        x, active = self.fit.x, []
        for term in self.limits:
            assert term.lower is not None and term.upper is not None
            t = term.offset - term.matrix @ x
            if term.groups is not None:
                runs = Groups.of_runs(term.groups)
                t = runs.lengths(t)[runs.owners]
            slack = np.minimum(t - term.lower, term.upper - t)
            moves = product(term.matrix, self.design.transform)
            # A solver leaves an active limit a little slack, in proportion to how far ξ moves it.
            play = 1e-6 * self.level * np.sqrt(row_squares(moves))
            rounding = 4 * ROUNDING * (np.abs(term.offset) + magnitudes(term.matrix, x))
            if ((slack <= play + rounding) & (term.lower < term.upper) & (play > 0)).any():
                active.append(term)
        return active


def decorrelate(covariance: Covariance, weights: Array, values: Matrix) -> Matrix:
    """L⁻¹ values, where L Lᵀ is the correlation; the rows keep their weights."""
    roots = np.sqrt(np.where(weights > 0, weights, 1.0))
    values = scale_rows(values, roots)
    if not covariance.is_banded:
        return scale_rows(product(covariance.inverse_factor(), values), 1 / roots)
    if values.shape[0] * values.shape[1] > _MOST_CELLS:
        raise InputError(
            f"cov links {covariance.block_sizes.max()} rows, so the whitened "
            f"{values.shape[0]} × {values.shape[1]} design would be dense; use kind='bootstrap'"
        )
    from scipy.sparse.linalg import splu

    return scale_rows(splu(sp.csc_array(covariance.factor)).solve(as_dense(values)), 1 / roots)
