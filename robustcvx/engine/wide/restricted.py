"""Three ways to solve a problem on some of its columns, each with a dual point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.driver.driver import Driver
from robustcvx.engine.wide.gap import relative_gap, residual_sizes
from robustcvx.engine.wide.proximal_newton import ProximalNewton
from robustcvx.engine.wide.statement import Statement
from robustcvx.errors import SolverError
from robustcvx.kernels.columns import PenalisedColumns
from robustcvx.kernels.dense import Criterion, Method, solve_one
from robustcvx.kernels.pieces import table_of
from robustcvx.linalg.matrices import as_dense
from robustcvx.model.curve import Curve
from robustcvx.model.observations import Observations
from robustcvx.solvers.duality import duality_gap, feasible_dual
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale, settle, value_of
from robustcvx.standardise.sizes import NORMAL_MEDIAN, lower_median, weighted_median

# On more columns than this the interior point is faster than the simplex.
SIMPLEX_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Restricted:
    """x on the chosen columns, a dual point on the loss's rows, and what that proves among them."""

    x: Array
    z: Array
    gap: float
    objective: float
    solver: str
    scale: float | None = None


def _objective(columns: PenalisedColumns, curve: Curve, y: Array, x: Array) -> float:
    loss = columns.weights @ curve.value(y - columns.A @ x)
    return float(loss + columns.lasso @ np.abs(x) + columns.ridge @ x**2 / 2)


class Smooth:
    """Proximal Newton steps, for one curve without a kink. An open scale is settled too."""

    name = "coordinate-descent"

    def __init__(
        self, statement: Statement, curve: Curve | None = None, *, is_warm: bool = False
    ) -> None:
        self.statement, self.y = statement, statement.terms[0].offset
        # Near the optimum, Newton's steps need no damping.
        self.newton = ProximalNewton(share=0.0 if is_warm else 1.0)
        self.estimates_scale = curve is None and statement.problem.estimates_scale
        self.scale: float | None = None
        self.curve = curve or statement.terms[0].curve

    def __call__(self, chosen: Indices, x: Array, reduction: float) -> Restricted:
        """A `reduction` above 0 asks for a rough solve, whose gap may be infinite."""
        columns, curve, scale = self.statement.columns(chosen), self.curve, None
        if self.estimates_scale:
            x, z, scale, is_final = self._with_scale(columns, x, reduction)
            curve = self.statement.curve_at(scale)
        else:
            assert curve is not None
            x, z, is_final = self.newton.minimise(columns, curve, self.y, x, reduction)
        gap = relative_gap(columns, curve, self.y, x, z) if is_final else math.inf
        return Restricted(x, z, gap, _objective(columns, curve, self.y, x), self.name, scale)

    def _with_scale(
        self, columns: PenalisedColumns, x: Array, reduction: float
    ) -> tuple[Array, Array, float, bool]:
        found, z, used = self._scale(columns, x), np.zeros(0), 1.0

        def refit(scale: float) -> Scale:
            nonlocal x, z, found, used
            curve, used = self.statement.curve_at(scale), scale
            x, z, _ = self.newton.minimise(columns, curve, self.y, x, reduction)
            found = self._scale(columns, x)
            return found

        settle(refit, self.scale or found.value, reduction / 10 or 1e-12)
        self.scale = used
        # x's own scale is known only within its rounding. Huber's slopes are proportional to it.
        scale = min(max(used, found.value - found.noise), found.value + found.noise)
        return x, z * (scale / used), scale, not reduction

    def _scale(self, columns: PenalisedColumns, x: Array) -> Scale:
        t, noise, level = residual_sizes(columns, self.y, x)
        median, rounding = weighted_median(np.abs(t), columns.weights), lower_median(noise)
        if not median > max(1e3 * rounding, 1e-6 * level):
            raise SolverError("the scale is about zero")
        return Scale(median / NORMAL_MEDIAN, 0.0, rounding, level)


def by_simplex(statement: Statement, chosen: Indices, x: Array, tol: float) -> Restricted | None:
    """The compiled simplex, for L1 or a quantile and a lasso. None if it proves nothing.

    A quantile's curve has ρ(t) + ρ(−t) = (high − low)|t|, so two more rows state each |xⱼ|.
    """
    columns, y, curve = (
        statement.columns(chosen),
        statement.terms[0].offset,
        statement.terms[0].curve,
    )
    assert curve is not None
    sizes = columns.lengths / math.sqrt(columns.weights.sum())
    penalised, table = np.flatnonzero(columns.lasso), table_of(curve)
    if table is None or not (np.isfinite(sizes) & (sizes > 0)).all():
        return None
    rows = np.diag(sizes)[penalised]
    weights = (columns.lasso / sizes)[penalised] / (curve.high - curve.low)
    data = Observations(
        np.vstack([as_dense(columns.A), rows, -rows]),
        np.concatenate([y, np.zeros(2 * len(rows))]),
        weights=np.concatenate([columns.weights, weights, weights]),
    )
    found = solve_one(data, Criterion(table, Method.SIMPLEX), tol, x if x.any() else None)
    if found is None:
        return None
    parts, z = np.abs(found.x) * sizes, found.dual[: len(y)]
    # A coefficient in the basis is zero up to the rounding of the basis' solve.
    x = np.where((parts <= 1e-13 * parts.max()) & (columns.lasso > 0), 0.0, found.x)
    gap = relative_gap(columns, curve, y, x, z)
    return (
        Restricted(x, z, gap, _objective(columns, curve, y, x), "simplex") if gap <= tol else None
    )


def by_engine(statement: Statement, chosen: Indices, tol: float) -> Restricted | None:
    """The general engine, for any loss. None if it proves nothing, or finds dependent columns."""
    layout = Layout(statement.restricted(chosen))
    if layout.obstacles or len(layout.dependent):
        return None
    answer = Driver(layout).solve("auto", tol)
    evaluation, scale = answer.evaluation, answer.evaluation.scale
    task, t = evaluation.task, evaluation.t
    if not answer.certificate.ok or answer.dual is None or (scale is not None and scale.is_zero):
        return None
    # The other columns must be judged by the very dual point that gives the gap.
    z = feasible_dual(task.form, t, answer.dual.in_units_of(task, value_of(scale)))
    gap = math.inf if z is None else duality_gap(task.form, t, z) / evaluation.size
    if z is None or not gap <= tol:
        return None
    z = z if layout.lift is None else layout.lift.dual_of_rows(z)
    z = (z if layout.row_scale is None else z * layout.row_scale)[layout.observed]
    z = z * (math.exp(task.log_factor) / task.unit)
    return Restricted(
        evaluation.x, z, gap, evaluation.objective(), answer.solver.name, value_of(scale)
    )
