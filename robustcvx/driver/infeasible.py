"""Find out which limits are in conflict, and what could be met."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.driver.driver import Driver
from robustcvx.errors import InfeasibleError, SolverError, listing
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import append_columns, is_sparse, product, scale_rows, stack_rows
from robustcvx.model.constraints import Constraint, CustomConstraint, MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.losses import L1, Minimax
from robustcvx.model.parts import Piece
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Control, Task
from robustcvx.solvers.duality import is_dual_feasible
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.solvers.interior_point import minimise
from robustcvx.standardise.layout import Layout


def diagnose(driver: Driver, back_end_agrees: bool) -> InfeasibleError | None:
    """The error that explains why no x meets the limits, or None if some x does."""
    layout, task = driver.layout, driver.first_task
    problem = layout.problem
    is_shift = np.zeros(len(layout.offset), dtype=bool)
    for term, span in zip(layout.terms, layout.spans, strict=True):
        is_shift[span] = term.label == "MaxShift"
    if layout.lower is not None:
        # Large residuals can hide a conflict that does not involve y, so look at y = 0 as well.
        for seen in (task, _without_data(layout, task)):
            _, conflict = _least_widening(seen, np.ones(len(is_shift)), ~is_shift)
            if len(conflict):
                return InfeasibleError(
                    f"no x meets the constraints: {_describe(layout, conflict)} conflict"
                )
        # A shift limit widens in y's units, whatever scale its row has in the form.
        rates = is_shift * (1.0 if layout.row_scale is None else layout.row_scale)
        if layout.terms[0].label == "MaxShift" and problem.sigma is not None:
            rates[layout.observed] = 1 / problem.sigma
        widening, conflict = _least_widening(task, rates, np.ones(len(rates), dtype=bool))
        if len(conflict):
            return _shift_error(layout, conflict, is_shift, widening)
    if not (layout.obstacles and back_end_agrees):
        return None
    limits = (*problem.constraints, *_domain_limits(problem))
    # A gross outlier in a callable loss is enough to make a back end say "infeasible".
    if _can_be_met(problem, limits):
        return None
    limit, rows = _smallest_limit(problem, None) if is_shift.any() else (None, np.zeros(0, int))
    if limit is None:
        names = listing(getattr(item, "label", type(item).__name__) for item in limits)
        return InfeasibleError(f"no x meets the constraints: {names} cannot hold, says cvxpy")
    message = (
        f"no x meets MaxShift and the other constraints: the limits on rows {listing(rows)} "
        f"conflict. The smallest limit that can be met is {_rounded_up(limit)}"
    )
    return InfeasibleError(message, rows=rows.tolist(), smallest_limit=limit)


def _domain_limits(problem: Problem) -> list[CustomConstraint]:
    """The constraint that atoms such as log impose from within the objective, if any do."""
    import cvxpy as cp

    def domain(x: Any, _: Any = None) -> list[Any]:
        seen = problem.whitened
        costs = [penalty.expression(x) for penalty in problem.penalties]
        costs.append(problem.loss.expression(seen.offset - seen.matrix @ x, seen.weights))
        return [limit for cost in costs for limit in cost.domain if limit.is_dcp()]

    is_limited = domain(cp.Variable(problem.A.shape[1]))
    return [CustomConstraint(domain, "the objective's domain")] if is_limited else []


def _can_be_met(problem: Problem, limits: tuple[Constraint, ...]) -> bool:
    """Whether the limits give a fit under L1, which the back ends get in a form that they trust."""
    if not limits:
        return True
    plain = Problem(problem.A, problem.y, L1(), weights=problem.weights, constraints=limits)
    try:
        return Driver(Layout(plain)).solve("auto").is_accepted
    except SolverError:
        return False


def _without_data(layout: Layout, task: Task) -> Task:
    """The task around x = 0, in the unit of the limits that this point breaks."""
    assert layout.lower is not None and layout.upper is not None
    scale = 1.0 if layout.row_scale is None else layout.row_scale
    t, noise = layout.residuals(np.zeros(len(task.centre)))
    unit = (
        float(
            (scale * np.maximum(layout.lower - t, t - layout.upper))[layout.costed.stop :].max(
                initial=0.0
            )
        )
        or 1.0
    )
    with np.errstate(over="ignore"):
        b, noise, lower, upper = (scale * v / unit for v in (t, noise, layout.lower, layout.upper))
    return replace(task, rows=replace(task.rows, b=b, noise=noise, lower=lower, upper=upper))


def _least_widening(task: Task, rates: Array, considered: Mask) -> tuple[float, Indices]:
    """The least s at which the limits, each widened by its rate times s, can all be met.

    Also returns the rows that hold s up, which are none if s is zero.
    """
    form = task.rows
    assert form.lower is not None and form.upper is not None
    above, below = (np.flatnonzero(considered & np.isfinite(v)) for v in (form.upper, form.lower))
    rows = np.r_[above, below]
    if not rates[rows].any():
        return 0.0, rows[:0]
    typical = float(np.median(rates[rows][rates[rows] > 0]))
    signs = np.r_[np.ones(len(above)), -np.ones(len(below))]
    excess = signs * (form.b[rows] - np.r_[form.upper[above], form.lower[below]])
    # The limits may see only a few directions of x.
    seen = scale_rows(form.G[rows], signs)
    seen = product(seen, find_basis(seen, np.ones(len(rows))).transform)
    blocks = [seen, sp.csr_array((1, seen.shape[1]))]
    G = append_columns(
        stack_rows(blocks, sparse=is_sparse(form.G)), np.r_[rates[rows] / typical, -1.0][:, None]
    )
    count = len(rows)
    # The last row is s + 1, which keeps the objective away from zero.
    lower, upper = np.r_[np.full(count, -np.inf), 1.0], np.r_[np.zeros(count), np.inf]
    line = (Group(slice(count, count + 1), Curve.of(Piece(1.0, 1.0))),)
    noise = np.r_[form.noise[rows], 0.0]
    phase = Form(
        Design(G, np.ones(count + 1)),
        np.r_[excess, 1.0],
        np.r_[np.zeros(count), 1.0],
        line,
        noise,
        lower,
        upper,
    )
    outcome = minimise(phase, Control(1e-11), vertex=False)
    assert outcome.z is not None
    # Farkas' proof: a combination of the limits in which x cancels and a positive excess is left.
    pressure = np.maximum(outcome.z[:count], 0.0)
    widening = pressure @ excess
    doubt = 1e-11 + pressure @ (noise[:count] + 1e-11 * np.abs(excess))
    if widening <= doubt or not is_dual_feasible(
        phase, np.r_[pressure, outcome.z[-1]], strictness=1e3
    ):
        return 0.0, rows[:0]
    return widening * task.unit / typical, np.unique(rows[pressure > 1e-9 * pressure.max()])


def _sources(layout: Layout, conflict: Indices) -> list[tuple[str, Indices]]:
    """Each term in the conflict, with its own numbers for the rows."""
    found = []
    for term, span in zip(layout.terms, layout.spans, strict=True):
        rows = conflict[(conflict >= span.start) & (conflict < span.stop)] - span.start
        if len(rows):
            found.append((term.label, rows if term.rows is None else term.rows[rows]))
    return found


def _describe(layout: Layout, conflict: Indices) -> str:
    words = []
    for label, rows in _sources(layout, conflict):
        if label == "Bounds":
            words.append(f"Bounds on {listing(layout.problem.labels[row] for row in rows)}")
        else:
            words.append(
                f"{label} {'on ' * (label == 'MaxShift')}row{'s' * (len(rows) > 1)} {listing(rows)}"
            )
    return " and ".join(words)


def _shift_error(
    layout: Layout, conflict: Indices, is_shift: Mask, widening: float
) -> InfeasibleError:
    problem = layout.problem
    found = [rows for _, rows in _sources(layout, conflict[is_shift[conflict]])]
    rows = np.unique(np.concatenate(found or [conflict[:0]]))
    limit, _ = _smallest_limit(problem, rows)
    message = f"no x meets the limits: {_describe(layout, conflict)} conflict."
    shifts = [item for item in problem.constraints if isinstance(item, MaxShift)]
    if len(shifts) > 1 or not isinstance(shifts[0].limit, float):
        message += f" Widening each shift limit by {_rounded_up(widening)} would do."
    if limit is not None:
        message += f" The smallest limit that can be met is {_rounded_up(limit)}"
    return InfeasibleError(message, rows=rows.tolist(), smallest_limit=limit)


def _smallest_limit(problem: Problem, conflict: Indices | None) -> tuple[float | None, Indices]:
    """The minimax fit on the rows of each MaxShift in the conflict, and the rows that set it."""
    limited, kept = np.zeros(len(problem.y), dtype=bool), []
    for item in problem.constraints:
        if not isinstance(item, MaxShift):
            kept.append(item)
            continue
        lower, upper = item.interval(problem)
        rows = np.isfinite(lower) | np.isfinite(upper)
        if conflict is None or rows[conflict].any():
            limited |= rows
        else:
            kept.append(MaxShift(lower=lower, upper=upper, rows=slice(None)))
    if not limited.any():
        return None, np.flatnonzero(limited)
    minimax = Problem(problem.A, problem.y, Minimax(), weights=limited, constraints=kept)
    answer = Driver(Layout(minimax)).solve("auto")
    sizes = np.abs(problem.y - problem.A @ answer.evaluation.x) * limited
    limit = float(sizes.max()) if answer.is_accepted else None
    return limit, np.flatnonzero(sizes >= (1 - 1e-6) * sizes.max())


def _rounded_up(value: float) -> str:
    """Six digits that are not below the value, so that the limit works when typed back in."""
    text = f"{value:.6g}"
    return (
        text
        if float(text) >= value * (1 - 1e-12)
        else f"{value + 0.5 * 10 ** (np.floor(np.log10(value)) - 5):.6g}"
    )
