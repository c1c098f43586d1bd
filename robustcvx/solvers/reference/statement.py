"""A standardised task, stated in cvxpy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.linalg.matrices import product
from robustcvx.model.curve import Curve
from robustcvx.model.custom import CustomConstraint, CustomPenalty
from robustcvx.model.parts import INF, Piece, PowerPiece, safe_exp
from robustcvx.model.term import Term
from robustcvx.solvers.base import Task

# Powers become second-order cones, through a fraction this fine. Power cones would be exact, but
# Clarabel gives up on them for most high powers.
_DENOMINATOR = 1 << 16


@dataclass(frozen=True)
class Statement:
    """The cvxpy problem, its variable, and the user's unknowns as an expression in it."""

    problem: Any
    variable: Any
    x: Any


def state(task: Task, *, reach: float, keep_far_limits: bool = False) -> Statement:
    """State a task.

    A row more than `reach` units out on a straight part of its curve is pulled in to there, and a
    limit 100 times as far is left out. Neither changes an optimum that lies within that reach, and
    both spare the back end numbers that it cannot scale.
    """
    builder = _Builder(task, reach)
    problem = task.problem
    custom = problem.loss.is_custom or any(penalty.is_custom for penalty in problem.penalties)
    alone = len(task.rows.groups) == 1 and not custom
    for term, span in zip(task.terms, task.spans, strict=True):
        if not term.translated:
            builder.add_term(term, span, alone)
        # A translated loss may carry the limits of a MaxShift.
        if not (term.translated and term.only_limits):
            builder.add_limits(term, span, INF if keep_far_limits else 100 * reach)
    builder.add_callables()
    objective = cp.Minimize(sum(builder.costs[1:], builder.costs[0]))
    return Statement(cp.Problem(objective, builder.constraints), builder.variable, builder.x)


def _pulled_in(curve: Curve, t: Array, reach: float) -> Array:
    if not curve.is_piecewise:
        return t
    reach *= 1 + np.abs(curve.breakpoints).max() if len(curve.parts) > 1 else 1
    bottom = curve.breakpoints[0] - reach if curve.low > -INF else -INF
    return np.clip(t, bottom, curve.breakpoints[-1] + reach if curve.high < INF else INF)


class _Builder:
    def __init__(self, task: Task, reach: float) -> None:
        self.task, self.reach = task, reach
        self.variable = cp.Variable(task.transform.shape[1], name="correction")
        self.x = task.centre + self._moved(task.unit * task.transform)
        self.costs: list[Any] = []
        self.constraints: list[Any] = []

    def _moved(self, matrix: Any) -> Any:
        # cvxpy bounds a dense product by NaN, and any multiple of that by 0, which misleads HiGHS.
        return sp.csr_array(matrix) @ self.variable

    def _rows(self, span: slice) -> Any:
        """Rows of G, without the columns that only a translation needs."""
        return self.task.rows.G[span, : self.variable.size]

    def add_term(self, term: Term, span: slice, alone: bool) -> None:
        rows = self.task.rows
        curve = next((group.curve for group in rows.groups if group.rows == span), None)
        if curve is None:
            return
        b, weights, fitted = rows.b[span], rows.weights[span], self._rows(span) @ self.variable
        part = curve.parts[0] if len(curve.parts) == 1 else None
        if term.worst:
            largest = cp.Variable()
            self.constraints += [b - fitted <= largest, b - fitted >= -largest]
            self.costs.append(len(b) * largest if alone else weights[0] * largest)
            return
        if term.coupling is not None:
            self._add_coupled(term, b, fitted, weights, curve)
            return
        t = _pulled_in(curve, b, self.reach) - fitted
        if isinstance(part, PowerPiece) and part.left == part.right:
            self._add_power(part, t - part.knot, weights, alone)
        elif isinstance(part, Piece) and part.softness and part.low == -part.high:
            self._add_quadratic(part, t - part.knot, b - part.knot, fitted, weights)
        elif isinstance(part, Piece) and part.is_kink:
            above, below = cp.Variable(len(b), nonneg=True), cp.Variable(len(b), nonneg=True)
            self.constraints.append(t - part.knot == above - below)
            self.costs.append((part.high * weights) @ above - (part.low * weights) @ below)
        else:
            self.costs.append(weights @ curve.expression(t))

    def _add_power(self, part: PowerPiece, t: Any, weights: Array, alone: bool) -> None:
        exponent = part.exponent
        scaled = cp.multiply((part.right * weights) ** (1 / exponent), t)
        if alone:
            # The norm has the same minimiser as its power, and a far smaller range.
            self.costs.append(
                len(weights) ** (1 - 1 / exponent)
                * cp.pnorm(scaled, exponent, max_denom=_DENOMINATOR)
            )
        else:
            self.costs.append(cp.sum(cp.power(cp.abs(scaled), exponent, max_denom=_DENOMINATOR)))

    def _add_quadratic(self, part: Piece, t: Any, b: Array, fitted: Any, weights: Array) -> None:
        roots = np.sqrt(weights / part.softness)
        if part.high * part.softness > 100 * self.reach * (1 + np.abs(b).max()):
            # Least squares, expanded about the start so that a large constant drops out.
            self.costs.append(
                cp.sum_squares(cp.multiply(roots, fitted)) / 2 - (roots**2 * b) @ fitted
            )
            return
        # Fuchs' programme: t is noise plus outliers u, at the cost ½‖noise‖² + h‖u‖₁.
        noise, outliers = cp.Variable(len(b)), cp.Variable(len(b), name="outliers")
        self.constraints.append(t == math.sqrt(part.softness) * noise + outliers)
        self.costs.append(cp.sum_squares(cp.multiply(np.sqrt(weights), noise)) / 2)
        self.costs.append((part.high * weights) @ cp.abs(outliers))

    def _add_coupled(self, term: Term, b: Array, fitted: Any, weights: Array, curve: Curve) -> None:
        noise = cp.Variable(len(b))
        last = self.task.form.groups[-1].curve.parts[0]
        assert isinstance(last, Piece) and term.coupling is not None
        explained = (math.sqrt(last.softness) * term.coupling) @ noise
        self.costs.append(cp.sum_squares(noise) / 2)
        if term.curve is None:
            self.constraints.append(b - fitted == explained)
            return
        outliers, bend = cp.Variable(len(b), name="outliers"), 1 + curve.high * last.softness
        self.constraints.append(
            _pulled_in(curve, b, self.reach * bend) - fitted == explained + outliers
        )
        self.costs.append((curve.high * weights) @ cp.abs(outliers))

    def add_limits(self, term: Term, span: slice, far: float) -> None:
        rows = self.task.rows
        if term.lower is None or rows.lower is None or rows.upper is None:
            return
        G = self._rows(span)
        most, least = rows.b[span] - rows.lower[span], rows.b[span] - rows.upper[span]
        equal = rows.lower[span] == rows.upper[span]
        if (chosen := np.flatnonzero(equal)).size:
            self.constraints.append(G[chosen] @ self.variable == most[chosen])
        if (chosen := np.flatnonzero(~equal & (most < far))).size:
            self.constraints.append(G[chosen] @ self.variable <= most[chosen])
        if (chosen := np.flatnonzero(~equal & (least > -far))).size:
            self.constraints.append(G[chosen] @ self.variable >= least[chosen])

    def add_callables(self) -> None:
        task, problem = self.task, self.task.problem
        gain = safe_exp(-task.log_factor)
        costs = [
            gain * p.expression(self.x) for p in problem.penalties if isinstance(p, CustomPenalty)
        ]
        if problem.loss.is_custom:
            costs.append(self._custom_loss())
        self.costs += costs
        if task.obstacles and problem.loss.is_custom:
            # Nothing is known about this loss, so its size is measured.
            total = sum(self.costs[1:], self.costs[0])
            self.costs = [total * (len(problem.y) / self._sensitivity(total, 1 / len(problem.y)))]
        callables = [item for item in problem.constraints if isinstance(item, CustomConstraint)]
        if callables:
            moved = task.unit * product(problem.A, task.transform)
            r = problem.y - problem.A @ task.centre - self._moved(moved)
            for item in callables:
                self.constraints += map(self._balanced, item.constraints(self.x, r))

    def _custom_loss(self) -> Any:
        task, loss, seen = self.task, self.task.problem.loss, self.task.problem.whitened
        b = (seen.offset - seen.matrix @ task.centre) / task.unit
        first, is_single = task.terms[0], sum(group.observed for group in task.rows.groups) == 1
        if is_single and first.shares_rows(seen) and not (task.obstacles or first.worst):
            b = _pulled_in(task.rows.groups[0].curve, b, self.reach)
        t = b - self._moved(product(seen.matrix, task.transform))
        degree = self._degree()
        if degree is None:
            return safe_exp(-task.log_factor) * loss.expression(task.unit * t, seen.weights)
        gain = safe_exp(degree * math.log(task.unit) - task.log_factor)
        return gain * loss.expression(t, seen.weights)

    def _degree(self) -> float | None:
        """d with f(c t) = c^d f(t), if there is one. Such a loss can be stated in any unit."""
        problem = self.task.problem
        t = cp.Variable(len(problem.y))
        cost = problem.loss.expression(t, problem.row_weights)
        if len(cost.variables()) != 1:
            return None
        probe = np.random.default_rng(0).standard_cauchy(t.size)
        logs = np.array(
            [0.0, 1.0, -20.0, 20.0, math.log(self.task.unit) - 3, math.log(self.task.unit) + 3]
        )
        values = []
        with np.errstate(all="ignore"):
            for logarithm in logs:
                t.value = math.exp(logarithm) * probe
                values.append(np.log(cost.value))
            rises = np.array(values) - values[0]
            return float(rises[1]) if np.abs(rises - rises[1] * logs).max() < 1e-9 else None

    def _sensitivity(self, expression: Any, spare: float) -> Any:
        """How much an expression changes over a unit step, or 1/`spare` if that is unknown."""
        if any(variable is not self.variable for variable in expression.variables()):
            return 1 / spare
        steps = np.random.default_rng(0).standard_normal((3, self.variable.size))
        values = []
        with np.errstate(all="ignore"):
            for step in (0 * steps[0], *steps, *-steps):
                self.variable.value = step / math.sqrt(self.variable.size)
                values.append(np.asarray(expression.value, dtype=float))
            self.variable.value = None
            change = np.abs(np.array(values[1:]) - values[0]).max(axis=0)
        return np.where(np.isfinite(change) & (change > 0), change, 1 / spare)

    def _balanced(self, constraint: Any) -> Any:
        """The same constraint with entries of unit size, where it is a plain comparison."""
        if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
            return constraint
        scaled = cp.multiply(1 / self._sensitivity(constraint.expr, 1.0), constraint.expr)
        return scaled == 0 if isinstance(constraint, cp.constraints.Equality) else scaled <= 0
