"""Find out which limits are in conflict, and what could be met."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.arrays import Indices, Mask
from robustcvx.driver.driver import Driver
from robustcvx.errors import InfeasibleError, SolverError, listing
from robustcvx.model.constraints import Constraint, CustomConstraint, MaxShift
from robustcvx.model.losses import L1, Minimax
from robustcvx.model.problem import Problem
from robustcvx.solvers.feasibility import least_widening
from robustcvx.solvers.form import Form
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.lift import LimitRows


def diagnose(driver: Driver, back_end_agrees: bool) -> InfeasibleError | None:
    """The error that explains why no x meets the limits, or None if some x does."""
    layout, task = driver.layout, driver.first_task
    problem = layout.problem
    count = len(task.form.b)
    is_limit, shift_rates = np.zeros(count, dtype=bool), np.zeros(count)
    for source in layout.limit_rows():
        is_limit[source.span] = True
        # A shift limit widens in y's units, whatever scale its row has in the form.
        shift_rates[source.span] = source.rates if source.term.on == "residuals" else 0.0
    is_shift = shift_rates > 0
    if is_limit.any() and task.form.lower is not None:
        # Large residuals can hide a conflict that does not involve y, so look at y = 0 as well.
        others = is_limit & ~is_shift
        for form in (task.form, _without_data(driver, others)):
            _, conflict = least_widening(form, np.ones(count), others)
            if len(conflict):
                return InfeasibleError(
                    f"no x meets the constraints: {_describe(layout, conflict)} conflict"
                )
        widening, conflict = least_widening(task.form, shift_rates, is_limit)
        if len(conflict):
            return _shift_error(layout, conflict, is_shift, widening * task.unit)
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

    from robustcvx.solvers.reference import trees

    def domain(x: Any, _: Any = None) -> list[Any]:
        seen = problem.whitened
        costs = [penalty.expression(x) for penalty in problem.penalties]
        costs.append(problem.loss.expression(seen.offset - seen.matrix @ x, seen.weights))
        return [limit for limit in trees.domain(costs) if limit.is_dcp()]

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


def _without_data(driver: Driver, considered: Mask) -> Form:
    """The form around x = 0, in the unit of the limits that this point breaks."""
    form = driver.layout.task(0 * driver.start, driver.start_scale).form
    if form.lower is None or form.upper is None:
        return driver.first_task.form
    t = form.at_origin
    unit = float(np.abs(t - form.within_limits(t))[considered].max(initial=0.0)) or 1.0
    with np.errstate(over="ignore"):
        b, noise, lower, upper = (v / unit for v in (form.b, form.noise, form.lower, form.upper))
    return replace(form, b=b, noise=noise, lower=lower, upper=upper)


def _sources(layout: Layout, conflict: Indices) -> list[tuple[LimitRows, Indices]]:
    """Each of the user's limits in the conflict, with its own numbers for the rows."""
    found = []
    for source in layout.limit_rows():
        span = source.span
        rows = conflict[(conflict >= span.start) & (conflict < span.stop)] - span.start
        if len(rows) and source.entries is not None:
            found.append((source, source.entries[rows]))
    return found


def _describe(layout: Layout, conflict: Indices) -> str:
    words = []
    for source, rows in _sources(layout, conflict):
        term, numbers = source.term, f"row{'s' * (len(rows) > 1)} {listing(rows)}"
        if term.on == "coefficients":
            numbers = listing(layout.problem.labels[row] for row in rows)
        elif term.groups is not None:
            numbers = f"the group{'s' * (len(rows) > 1)} of {numbers}"
        words.append(f"{source.label} {'on ' * bool(term.on)}{numbers}")
    return " and ".join(words)


def _shift_error(
    layout: Layout, conflict: Indices, is_shift: Mask, widening: float
) -> InfeasibleError:
    problem = layout.problem
    found = [rows for _, rows in _sources(layout, conflict[is_shift[conflict]])]
    rows = np.unique(np.concatenate(found or [conflict[:0]]))
    message = f"no x meets the limits: {_describe(layout, conflict)} conflict."
    shifts = [item for item in problem.constraints if isinstance(item, MaxShift)]
    is_single = len(shifts) == 1 and isinstance(shifts[0].limit, float)
    limit, _ = _smallest_limit(problem, rows)
    if is_single and shifts[0].groups is not None:
        limit = shifts[0].limit + widening
    if not is_single:
        message += f" Widening each shift limit by {_rounded_up(widening)} would do."
    if limit is not None:
        message += f" The smallest limit that can be met is {_rounded_up(limit)}"
    return InfeasibleError(message, rows=rows.tolist(), smallest_limit=limit)


def _smallest_limit(problem: Problem, conflict: Indices | None) -> tuple[float | None, Indices]:
    """The minimax fit on the rows of each MaxShift in the conflict, and the rows that set it."""
    limited, kept = np.zeros(len(problem.y), dtype=bool), []
    for item in problem.constraints:
        if not isinstance(item, MaxShift) or item.groups is not None:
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
