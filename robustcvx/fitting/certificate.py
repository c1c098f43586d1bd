"""The proof of optimality: a duality gap, recomputed from the data for anybody's x."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.fitting.layout import Layout
from robustcvx.fitting.scale import Scale, estimate_scale
from robustcvx.model.custom import CustomConstraint
from robustcvx.model.losses import Huber
from robustcvx.model.parts import safe_exp
from robustcvx.solvers.base import Task
from robustcvx.solvers.duality import duality_gap, feasible_dual, violation


@dataclass(frozen=True)
class Certificate:
    """What can be proved about an x.

    Attributes
    ----------
    gap : float
        No x that meets the constraints has an objective lower by more than this share of the
        objective's robust size, in which no residual counts for more than ten typical ones. It is
        Σ [ρ(t) + ρ*(z) − z t] for a dual feasible z, less the rounding in t. It is infinite if no
        such z was found, and NaN if the declaration admits no independent bound.
    violation : float
        The worst excess over a limit, as a share of a typical residual or of the limit itself.
    tol : float
        What both were required to meet.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1()).certificate.ok
    True
    """

    gap: float
    violation: float
    tol: float

    @property
    def ok(self) -> bool:
        """Whether x is proved optimal and feasible within `tol`."""
        return bool(self.gap <= self.tol and self.violation <= self.tol)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if math.isnan(self.gap):
            return f"no independent bound; violation {self.violation:.1e}"
        verdict = "holds" if self.ok else "fails"
        return f"gap {self.gap:.1e}, violation {self.violation:.1e}: {verdict} at {self.tol:.0e}"


@dataclass(frozen=True, eq=False)
class Witness:
    """A candidate dual point, with the units of the task that it came from. It is never trusted."""

    z: Array
    unit: float
    log_factor: float
    scale: float | None

    def in_units_of(self, task: Task, scale: float | None) -> Array:
        log_gain = math.log(task.unit / self.unit) + self.log_factor - task.log_factor
        if scale is not None and self.scale is not None:
            # Huber's slopes are proportional to the scale.
            log_gain += math.log(scale / self.scale)
        return self.z * safe_exp(log_gain)


class Examination:
    """One x, ready to be judged against any witness. An estimated scale comes from x itself."""

    def __init__(self, layout: Layout, x: Array, scale: Scale | None = None) -> None:
        if scale is None and layout.problem.estimates_scale:
            scale = estimate_scale(layout, x)
        self.layout, self.x, self.scale = layout, x, scale
        self.task = layout.task(x, scale and scale.value)
        form = self.task.form
        self.t = form.b if layout.lift is None else layout.lift.completed(form)
        self.size = form.size(self.t)
        self.violation = violation(form, self.t)
        if layout.obstacles:
            self.violation = max(self.violation, _callable_violation(self.task))

    def gap(self, witness: Witness | None) -> float:
        """The relative gap that a witness proves; without one, that the slopes at x prove."""
        form = self.task.form
        if self.layout.obstacles:
            return math.nan
        with np.errstate(over="ignore", invalid="ignore"):
            if witness is None:
                z = (form.slopes(self.t + form.noise) + form.slopes(self.t - form.noise, -1)) / 2
            else:
                z = witness.in_units_of(self.task, self.scale and self.scale.value)
            feasible = feasible_dual(form, self.t, z)
            return math.inf if feasible is None else duality_gap(form, self.t, feasible) / self.size

    def certificate(self, witness: Witness | None, tol: float) -> Certificate:
        gap = self.gap(witness)
        if witness is not None and gap > tol:
            gap = min(gap, self.gap(None))
        if gap > tol:
            # Zero is dual feasible for most losses, and proves a perfect fit.
            nothing = Witness(np.zeros(len(self.t)), self.task.unit, self.task.log_factor, None)
            gap = min(gap, self.gap(nothing))
        return Certificate(gap, self.violation, tol)

    def objective(self) -> float:
        """The objective in the user's units."""
        task, layout = self.task, self.layout
        is_bare_huber = isinstance(task.problem.loss, Huber) and task.problem.penalty is None
        if self.scale is not None and self.scale.is_zero and is_bare_huber:
            return 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            if layout.lift is not None or layout.helpers.count:
                total = task.form.objective(self.t) * math.exp(task.log_factor)
            else:
                terms = (
                    term
                    for term in task.terms
                    if term.curve and not (term.translated and layout.obstacles)
                )
                total = sum(
                    float(term.weights @ term.curve.value(term.offset - term.matrix @ self.x))  # type: ignore[union-attr]
                    for term in terms
                )
            return total + (_callable_objective(task) if layout.obstacles else 0.0)


def _least_value(expression: object, constraints: list[object]) -> float:
    """The value of an expression in constants, minimised over any variables of the user's own."""
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(expression), constraints)
    return float(problem.solve() if problem.variables() else problem.objective.value)


def _callable_objective(task: Task) -> float:
    import cvxpy as cp

    problem, x = task.problem, task.centre
    costs = [p.expression(cp.Constant(x)) for p in problem.penalties if hasattr(p, "expression")]
    if problem.loss.is_custom:
        seen = problem.whitened
        costs.append(
            problem.loss.expression(cp.Constant(seen.offset - seen.matrix @ x), seen.weights)
        )
    return sum(_least_value(cost, []) for cost in costs)


def _callable_violation(task: Task) -> float:
    """The worst excess in a callable constraint, against its change over a typical residual."""
    import cvxpy as cp

    problem, worst = task.problem, 0.0
    x, r = cp.Variable(len(task.centre)), cp.Variable(len(problem.y))
    steps = np.random.default_rng(0).standard_normal((4, task.transform.shape[1]))
    points = [
        task.restore(step / math.sqrt(max(len(step), 1)))
        for step in (0 * steps[0], *steps, *-steps)
    ]
    for item in problem.constraints:
        if not isinstance(item, CustomConstraint):
            continue
        constraints = item.constraints(x, r)
        if any(v is not x and v is not r for c in constraints for v in c.variables()):
            # With variables of the user's own, measure the way to the nearest point that fits.
            step = cp.Variable(task.transform.shape[1])
            moved = task.centre + (task.unit * task.transform) @ step
            fitting = item.constraints(moved, problem.y - problem.A @ moved)
            worst = max(worst, _least_value(cp.norm(step), fitting))
            continue
        for constraint in constraints:
            values = []
            for point in points:
                x.value, r.value = point, problem.y - problem.A @ point
                with np.errstate(all="ignore"):
                    values.append(np.asarray(constraint.violation(), dtype=float))
            change = np.nan_to_num(np.abs(np.array(values[1:]) - values[0])).max(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                excess = np.where(values[0] == 0, 0.0, values[0] / change)
            worst = max(worst, float(np.nan_to_num(excess, nan=np.inf).max()))
    return worst
