"""A nonlinear model linearised at one point, and the merit function that judges a step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import EPS, Array, Matrix
from robustcvx.linalg.matrices import magnitudes, row_squares, scale_rows
from robustcvx.model.custom import CustomConstraint
from robustcvx.model.losses import Loss
from robustcvx.model.parts import PowerPiece
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.declared import declare
from robustcvx.standardise.layout import Layout

# In the size of a robust objective, no row counts for more than this many typical rows; but the
# size is at least this share of the objective, whose own rounding would otherwise show.
_LARGEST_COST, _LEAST_SIZE = 30, 1e-6


@dataclass(frozen=True)
class Merit:
    """An objective, a size of it that no outlier inflates, and the limits' total violation."""

    objective: float
    size: float
    violation: float


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`declared` holds the true y and the options; its A is replaced by the Jacobian at x."""

    declared: Problem
    x: Array
    residuals: Array
    jacobian: Matrix

    @cached_property
    def problem(self) -> Problem:
        return self.through(self.x, self.residuals)

    @cached_property
    def noise(self) -> Array:
        """The rounding in the residuals."""
        return 16 * EPS * (np.abs(self.declared.y) + magnitudes(self.jacobian, self.x))

    @cached_property
    def fitted_noise(self) -> Array:
        """The rounding in a step's fitted values: a fit passes a typical row's on to all others."""
        deviations = 1.0 if self.declared.deviations is None else self.declared.deviations
        return np.maximum(self.noise, deviations * np.median(self.noise / deviations))

    @cached_property
    def column_norms(self) -> Array:
        """Of the Jacobian, in units of the standard deviations."""
        deviations = self.declared.deviations
        matrix = self.jacobian if deviations is None else scale_rows(self.jacobian, 1 / deviations)
        return np.sqrt(row_squares(matrix.T))

    @cached_property
    def residual_norm(self) -> float:
        return self.norm(self.residuals)

    def norm(self, values: Array) -> float:
        """The length of one value for each row, in units of the standard deviations."""
        deviations = self.declared.deviations
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(values if deviations is None else values / deviations))

    def through(self, x: Array, residuals: Array) -> Problem:
        """The linear problem with these slopes that has these residuals at x."""
        return replace(self.declared, A=self.jacobian, y=residuals + self.jacobian @ x)

    def predicted(self, x: Array) -> Array:
        return self.residuals - self.jacobian @ (x - self.x)

    def merit(self, x: Array, residuals: Array, loss: Loss) -> Merit:
        """The objective and the violation at x, if its residuals were these."""
        # With no slopes, the residuals reach the loss free of the rounding in A x.
        flat = sp.csr_array(self.jacobian.shape)
        problem = replace(self.declared, A=flat, y=residuals, loss=loss)
        if not loss.is_convex:
            loss = loss.majorant(problem.whitened.offset)
        declared = declare(problem := problem.with_loss(loss))
        violation = _callable_violation(problem, x, residuals) if declared.obstacles else 0.0
        for term in declared.limits:
            violation += (
                0.0 if term.has_free_unknowns else term.excess(term.offset - term.matrix @ x)
            )
        terms = (*declared.loss, *declared.penalties)
        if declared.obstacles or any(term.has_free_unknowns for term in terms):
            objective = Evaluation(
                Layout(self.through(x, residuals).with_loss(loss)), x
            ).objective()
            return Merit(objective, abs(objective), violation)
        if m := high_power(problem):
            # The norm ranks points as the sum of powers does, and cannot underflow.
            (term,), t = terms, np.abs(terms[0].offset - terms[0].matrix @ x)
            assert term.curve is not None
            norm = t.max() * (term.weights @ term.curve.value(t / (t.max() or 1))) ** (1 / m)
            return Merit(norm, norm / m, violation)
        objective = size = 0.0
        for term in terms:
            assert term.curve is not None
            costs = term.curve.value(t := term.offset - term.matrix @ x)
            total = float(term.weights @ costs) if term.is_separable else term.cost(t)
            counted = abs(total)
            if term.curve.is_robust and term.is_separable:
                # A fit can pass through as many rows as it has unknowns; the rest set the level.
                spare = np.sort(np.abs(costs))[min(len(x), len(costs) - 1) :]
                counted = float(
                    term.weights @ np.minimum(np.abs(costs), _LARGEST_COST * np.median(spare))
                )
            objective, size = objective + total, size + max(counted, _LEAST_SIZE * abs(total))
        return Merit(objective, size, violation)


def _callable_violation(problem: Problem, x: Array, residuals: Array) -> float:
    import cvxpy as cp

    unknowns, shifts, total = cp.Variable(len(x)), cp.Variable(len(residuals)), 0.0
    unknowns.value, shifts.value = x, residuals
    for item in problem.constraints:
        if isinstance(item, CustomConstraint):
            for constraint in item.constraints(unknowns, shifts):
                if all(v is unknowns or v is shifts for v in constraint.variables()):
                    total += float(np.sum(constraint.violation()))
    return total


def high_power(problem: Problem) -> float | None:
    """m, if the whole objective is a multiple of Σ |t|^m with m above 2."""
    curve = None if problem.penalties else problem.loss.sole_curve(len(problem.y))
    if curve is None or curve.constant or len(curve.parts) > 1 or curve.exponent <= 2:
        return None
    part = curve.parts[0]
    is_even = isinstance(part, PowerPiece) and part.left == part.right and not part.knot
    return curve.exponent if is_even else None
