"""The objective and the violations at one point, from the user's own cvxpy expressions."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import EPS, Array
from robustcvx.linalg.matrices import column_peaks, magnitudes
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Task
from robustcvx.solvers.reference.calls import Point
from robustcvx.solvers.reference.programme import Programme, inputs_at
from robustcvx.solvers.reference.statement import Statement, rows_seen
from robustcvx.solvers.reference.trees import evaluate
from robustcvx.standardise.sizes import ROUNDING

# Random directions in which an expression's rate of change is measured, each taken both ways.
_PROBES = 3
_COMPARISONS = cp.constraints.Inequality, cp.constraints.Equality


def _steps(task: Task) -> list[Array]:
    """The change in each entry of t, x, x and r that alone moves a row by a typical residual."""
    problem, ones = task.problem, np.ones(len(task.problem.y))
    peaks = column_peaks(rows_seen(problem).matrix)
    x = task.unit / np.where(peaks > 0, peaks, peaks.max() or 1.0)
    deviations = 1.0 if problem.deviations is None else problem.deviations
    return [task.unit * ones, x, x, task.unit * deviations * ones]


class Values:
    """A value for each variable of a statement, with its rounding and its typical step."""

    def __init__(self, statement: Statement, task: Task) -> None:
        inputs, steps, seen = inputs_at(task, task.centre), _steps(task), rows_seen(task.problem)
        noise = ROUNDING * (np.abs(seen.offset) + magnitudes(seen.matrix, task.centre))
        self.statement, self.steps, self.noise = statement, steps, noise
        ids, x = [variable.id for variable in statement.inputs], 2 * EPS * np.abs(inputs[1])
        self._values = dict(zip(ids, inputs, strict=True))
        self._noise = dict(zip(ids, [noise, x, x, noise * steps[3] / steps[0]], strict=True))
        self._steps = dict(zip(ids, steps, strict=True))
        self.variables: list[tuple[Any, Any]] = []

    def with_variables(self, programme: Programme, point: Point) -> Values:
        """These values, and those of the user's own variables at a programme's point."""
        twin, found = copy.copy(self), programme.variables(point.v)
        units = programme.variables(np.ones(len(point.v)), from_origin=False)
        twin.variables = [(v, found.get(v.id)) for v in self.statement.own_variables]
        own = {v.id: _dense(value) for v, value in twin.variables if value is not None}
        twin._values = self._values | own
        twin._noise = self._noise | {key: 4 * EPS * np.abs(own[key]) for key in own}
        twin._steps = self._steps | {key: np.abs(_dense(units[key])) for key in own}
        return twin

    @property
    def has_formulas(self) -> bool:
        """Whether each constraint can be evaluated here. Any other is left to the programme."""
        return all(
            isinstance(item, _COMPARISONS) and not np.isnan(self._excess(item)).any()
            for item in self.statement.with_domains
        )

    def _probes(self, sizes: dict[int, Any]) -> Iterator[dict[int, Any]]:
        generator = np.random.default_rng(0)
        for _ in range(_PROBES):
            moves = {k: s * generator.uniform(-1, 1, np.shape(s)) for k, s in sizes.items()}
            for sign in (1, -1):
                yield {key: self._values[key] + sign * move for key, move in moves.items()}

    def _change(self, expression: Any, value: Array, sizes: dict[int, Any]) -> Array:
        """The most that each entry changes when the variables move by up to these sizes."""
        used = {variable.id for variable in expression.variables()}
        probes = self._probes({key: size for key, size in sizes.items() if key in used})
        with np.errstate(all="ignore"):
            changes = np.abs([_dense(evaluate(expression, probe)) - value for probe in probes])
        return np.where(np.isfinite(changes), changes, 0.0).max(axis=0)

    def objective(self) -> tuple[float, float]:
        """The objective and its rounding. NaN outside the domain, where atoms say anything."""
        stated = self.statement.objective
        value = float(np.real(evaluate(stated, self._values)).item())
        is_outside = any(self._excess(item).any() for item in self.statement.domain_comparisons)
        if is_outside or not math.isfinite(value):
            return math.nan, 0.0
        # The user's variables may cancel an outlier, whose rounding then stays.
        cancelled = self._change(stated, np.array(value), self._noise) if self.variables else 0.0
        return value, 16 * EPS * abs(value) + 4 * float(np.max(cancelled))

    def is_perfect(self) -> bool:
        """Whether the objective is zero once the residuals that are mere rounding are."""
        t = self._values[self.statement.t.id]
        cleaned = self._values | {self.statement.t.id: t * (np.abs(t) > self.noise)}
        return bool(evaluate(self.statement.objective, cleaned) == 0 <= self.objective()[0])

    def _excess(self, comparison: Any) -> Array:
        difference = _dense(evaluate(comparison.expr, self._values))
        is_equality = isinstance(comparison, cp.constraints.Equality)
        return np.abs(difference) if is_equality else np.maximum(np.real(difference), 0.0)

    def violation(self, problem: Problem) -> float:
        """The worst excess in a callable's comparison or in a domain, beyond rounding.

        It is a share of the change over a typical step, or of a constant side if that is smaller.
        """
        statement = self.statement
        pairs = zip(problem.constraints, statement.limits, strict=True)
        stated = [one for item, own in pairs if item.is_custom for one in own]
        comparisons = [one for one in stated if isinstance(one, _COMPARISONS)]
        return max(map(self._violation, comparisons + statement.domain_comparisons), default=0.0)

    def _violation(self, comparison: Any) -> float:
        excess = self._excess(comparison)
        # A side outside its domain, or with no formula, is left to the domain and the programme.
        excess = np.where(np.isfinite(excess), excess, 0.0)
        if not excess.any():
            return 0.0
        expression = comparison.expr
        value = _dense(evaluate(expression, self._values))
        sides = [np.abs(_dense(evaluate(side, self._values))) for side in comparison.args]
        with np.errstate(all="ignore"):
            rounding = 4 * self._change(expression, value, self._noise) + 4 * EPS * sum(sides)
            unit = self._change(expression, value, self._steps)
            for side, size in zip(comparison.args, sides, strict=True):
                if side.is_constant():
                    unit = np.where(size > 0, np.minimum(unit, size), unit)
            return float(np.where(excess > rounding, (excess - rounding) / unit, 0.0).max())


def _dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)
