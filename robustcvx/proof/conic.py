"""The proof for any declaration that cvxpy accepts, from its cone programme.

For the least ½ vᵀP v + cᵀv with b − A v in K, take any v and any z in the dual cone K*, and let
ρ = P v + c + Aᵀz. Then each feasible v′ has an objective of at least

    −½ vᵀP v − bᵀz + ρᵀv′,

since the objective lies above its tangent at v, and zᵀ(b − A v′) ≥ 0. A back end suggests v and z.
Here z is put into K*, corrected until ρ is rounding, and the bound worked out from the data. What
is left of ρ is charged to the gap, as in Jansson, "On verified numerical computations in convex
programming", Japan J. Indust. Appl. Math. 26, 2009. The objective and the limits at x come from the
user's own expressions, in the user's units, wherever these can be evaluated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import EPS, Array
from robustcvx.proof.dual_correction import bound_and_charge, corrected
from robustcvx.proof.expressions import Values
from robustcvx.solvers.base import Task
from robustcvx.solvers.form import COUNTED_UNITS
from robustcvx.solvers.reference import calls
from robustcvx.solvers.reference.calls import Point
from robustcvx.solvers.reference.programme import Programme
from robustcvx.solvers.reference.refinement import ACCURACY, solve_near
from robustcvx.solvers.reference.statement import Statement, rows_seen
from robustcvx.standardise.sizes import spread, weight_cap

# What is left of ρ is charged for all v′ within this many typical residuals.
_RADIUS = 1e3
# Rounding below this share of the size cannot change a verdict.
_NEGLIGIBLE = 1e-8
# A feasible x this far below the bound shows that the programme is not the user's problem.
_CONTRADICTION = 1e-2
# Moving x off its given value costs this many times the largest multiplier: an exact penalty.
_ELASTIC_COST = 1e2


class ConicBound:
    """A lower bound on the objective, from a back end's answer. That answer is never trusted."""

    def __init__(
        self, programme: Programme, point: Point, scale: float | None = None, tol: float = 1e-6
    ) -> None:
        self.programme, self.point, self.scale = programme, point, scale
        v, z = point.v, programme.cones.inside(point.z, dual=True)
        self.z = z
        size = self.size(programme.links.task)
        enough = tol / 10 * size
        radii = _RADIUS * max(1.0, np.abs(v[: programme.links.size]).max() / 3) + np.abs(v)
        if enough < np.abs(programme.dual_residual(v, z)) @ radii < size / _NEGLIGIBLE:
            v, self.z = corrected(programme, v, z, radii, enough / 10)
        self._value, self._charge = bound_and_charge(programme, v, self.z, point.v, radii)

    def lowest(self, task: Task) -> float:
        """The bound, in the programme's units, with the radius in the task's."""
        return self._value - self._charge * max(task.unit / self.programme.links.unit, 1.0)

    def size(self, task: Task) -> float:
        """Σ |slope| · |entry| over t and the penalties' x, with none above a few of a task's units.

        That is the objective itself for a norm, without what outliers or offsets add to it.
        """
        programme, links = self.programme, self.programme.links
        columns = links.size + links.columns
        entries = (programme.origin + programme.units * self.point.v)[columns] / links.units
        # A fit that interpolates has no typical residual by which to measure its penalty.
        y_spread = spread(rows_seen(task.problem).offset)
        least = min(links.task.unit, 0.03 * y_spread)
        units = np.where(links.kinds == 0, task.unit, max(task.unit, least)) / links.unit
        slopes = np.abs(self.z[: len(columns)])
        shares = slopes * np.minimum(np.abs(entries), COUNTED_UNITS * units)
        weights = task.problem.row_weights
        cap = weight_cap(weights, len(task.centre))
        shares[links.kinds == 0] /= np.maximum(weights[links.entries[0]] / cap, 1.0)
        on_limits = float((slopes * units)[links.kinds > 1].sum())
        # Where the objective reaches x only through constraints, their multipliers stand in. Those
        # can be large and cancel, so the objective caps them.
        whole = abs(programme.constant / programme.factor + programme.objective(self.point.v))
        # Shares that cancel, as where a variable takes up a common level of t, are no size either.
        on_t = links.kinds == 0
        net = abs(float((self.z[: len(columns)] * entries)[on_t].sum()))
        shares[on_t] *= min(COUNTED_UNITS * max(whole, net) / (shares[on_t].sum() or 1.0), 1.0)
        size = max(float(shares[links.kinds <= 1].sum()), min(on_limits, whole), 1e-290)
        if links.statement.own_variables and whole < 1e-6:
            # The user's variables are no more exact than the back end, even at an optimum of zero.
            size = max(size, 1e-4 * min(y_spread / links.unit, 1.0))
        return size

    @cached_property
    def x(self) -> Array:
        """The back end's own x."""
        return self.programme.links.task.restore(self.programme.unknowns(self.point.v))


@dataclass(frozen=True)
class Verdict:
    """What a bound proves about an x, with the objective and the user's own variables there."""

    gap: float
    violation: float
    objective: float
    variables: list[tuple[Any, Any]]

    @property
    def shortfall(self) -> float:
        return max(self.gap, self.violation)


def plain_objective(task: Task) -> float:
    """The objective at the task's centre, or NaN if that takes a solve."""
    return Values(Statement.of(task.problem), task).objective()[0]


def judge(task: Task, bound: ConicBound, tol: float) -> Verdict:
    """Judge the task's centre."""
    programme, x = bound.programme, task.centre
    statement, factor = programme.links.statement, programme.factor
    values = Values(statement, task)
    noise, size, lowest = values.noise, bound.size(task), bound.lowest(task)
    completion = None
    if statement.own_variables or not values.has_formulas:
        completion = _complete(bound, x, values.steps[1])
        values = values.with_variables(completion.programme, completion.point)
    objective, rounding = values.objective()
    slopes = np.abs(bound.z[: len(programme.links.entries[0])]) / programme.links.unit
    rounding = (rounding + 8 * EPS * programme.constant_size) / factor
    rounding += 2 * float(slopes @ noise[programme.links.entries[0]])
    excess = (objective - programme.constant) / factor - lowest
    is_below = excess + rounding < -_CONTRADICTION * size
    gap = (excess - rounding) / size
    if statement.objective.is_nonneg():
        gap = min(gap, (objective / factor - rounding) / size)
    is_drowned = rounding > max(_NEGLIGIBLE * size, excess / 100)
    if math.isnan(gap) or (is_drowned and not (objective == 0 and gap <= 0)):
        # An outlier drowns the objective in rounding, or x is on the edge of its domain. The
        # programme's own numbers are still of size one.
        completion = completion or _complete(bound, x, values.steps[1])
        ordinary = np.minimum(noise, 10 * np.median(noise))[programme.links.entries[0]]
        excess = completion.objective - lowest - 2 * float(slopes @ ordinary)
        gap = excess / size if math.isfinite(excess) or not gap > tol else gap
        if math.isnan(objective) or statement.own_variables:
            objective = programme.constant + factor * completion.objective
    if gap > tol and statement.objective.is_nonneg() and values.is_perfect():
        # A perfect fit has no size to measure a gap by, and needs none.
        gap = 0.0
    violation = values.violation(task.problem)
    if completion is not None:
        is_unchecked = completion.objective == math.inf and not values.has_formulas
        violation = math.inf if is_unchecked else max(violation, completion.violation)
    if is_below and violation <= tol:
        gap = math.inf
    return Verdict(max(gap, 0.0), violation, objective, values.variables)


@dataclass(frozen=True, eq=False)
class _Completion:
    """The programme's other variables for a given x.

    `objective` is in the bound's units, and includes the price of the rows' small violations.
    """

    programme: Programme
    point: Point
    objective: float
    violation: float


def _complete(bound: ConicBound, x: Array, steps: Array) -> _Completion:
    """The back end's own variables if x is its own, and else the best for this x."""
    programme, point, extra, distance = bound.programme, bound.point, 0.0, 0.0
    if not (np.abs(x - bound.x) <= 1e-9 * steps + 4 * EPS * np.abs(x)).all():
        held, elastic = _held(bound, x)
        found = solve_near(held, lambda near: calls.clarabel(near, ACCURACY))
        if found is None or not found[1].v.any():
            return _Completion(programme, point, math.inf, 0.0)
        programme, point = found
        v = (programme.origin - held.origin + programme.units * point.v) / held.units
        moves = v[elastic].reshape(2, -1)
        distance = float(np.abs(moves[0] - moves[1]).max(initial=0.0))
        extra = (programme.constant - held.constant) / held.factor - float(
            held.c[elastic] @ v[elastic]
        )
    slack = programme.b - programme.A @ point.v
    misses = np.abs(slack - programme.cones.inside(slack))
    objective = programme.objective(point.v) + float(np.abs(point.z) @ misses) + extra
    return _Completion(programme, point, objective, max(distance, float(misses.max(initial=0.0))))


def _held(bound: ConicBound, x: Array) -> tuple[Programme, slice]:
    """The programme with ξ held where it gives x, and the columns by which x and r may give way.

    Without those, an x that misses a limit by its rounding would have no value at all.
    """
    programme, links = bound.programme, bound.programme.links
    count, (height, width) = len(links.columns), programme.A.shape
    b = programme.b.copy()
    b[:count] += links.changes(x)
    rows = np.flatnonzero(links.kinds > 0)
    give = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))
    moved = programme.A @ sp.diags_array(1.0 * (np.arange(width) >= links.size))
    A, more = sp.hstack([moved, give, -give], format="csr"), 2 * len(rows)
    signs = -sp.eye_array(more, width + more, k=width, format="csr")
    cut, P = programme.cones.linear, programme.P.copy()
    P.resize((width + more,) * 2)
    cost = _ELASTIC_COST * max(float(np.abs(bound.z[:count]).sum()), 1.0)
    held = replace(
        programme,
        P=P,
        c=np.r_[programme.c, np.full(more, cost)],
        A=sp.vstack([A[:cut], signs, A[cut:]], format="csr"),
        b=np.r_[b[:cut], np.zeros(more), b[cut:]],
        cones=replace(programme.cones, nonneg=programme.cones.nonneg + more),
        origin=np.r_[programme.origin, np.zeros(more)],
        units=np.r_[programme.units, np.ones(more)],
        row_maps=(),
    )
    return held, slice(width, None)
