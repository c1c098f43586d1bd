"""The alpha at which a path starts: the least that holds every penalised coefficient at zero."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.solve import find_solution
from robustcvx.engine.wide.statement import Statement
from robustcvx.engine.wide.working_set import WorkingSet
from robustcvx.errors import InputError
from robustcvx.model.problem import Problem
from robustcvx.standardise.sizes import lower_median

# At the exact alpha, the first coefficient of a linear programme may lie anywhere along an edge.
_MARGIN = 1 + 1e-6
# A search covers this many decades on each side of its guess, down to a few per cent.
_DECADES, _HALVINGS = 6, 9
# A penalty counts as zero below this share of its range.
_NEGLIGIBLE = 1e-7


def largest_alpha(problem: Problem) -> tuple[float, bool]:
    """That alpha, and whether the penalty is a ridge, which only tends to zero."""
    statement = Statement.of(problem)
    if statement is not None and not (statement.lasso.any() or statement.ridge.any()):
        raise InputError("the penalty is zero on every coefficient, so there is no path")
    is_lasso = statement is not None and not statement.ridge[statement.lasso == 0].any()
    exact = _from_dual(statement) if statement is not None and is_lasso else None
    return exact or _by_bisection(problem), statement is not None and not is_lasso


def _from_dual(statement: Statement) -> float | None:
    """max |Aⱼᵀz|/lassoⱼ, for the dual point z of a fit in which those unknowns are all zero."""
    penalised = statement.lasso > 0
    pulls = np.abs(statement.gradient_at_zero())[penalised] / statement.lasso[penalised]
    for growth in (4.0, 1e3, 1e6):
        alpha = growth * (float(pulls.max()) or 1.0)
        search = WorkingSet(statement.times(alpha), None) if alpha < math.inf else None
        if search is not None and search.solve() is not None and not search.x[penalised].any():
            # With no pull at all, every alpha gives this fit.
            return _MARGIN * alpha * float(search.ratios.max()) or 1.0
    return None


def _by_bisection(problem: Problem) -> float:
    """The penalty's value at the fit falls as alpha grows. Find where it has all but ended."""

    def value_at(log_alpha: float) -> float:
        penalty = 10**log_alpha * problem.penalty
        return _penalty_at(problem, find_solution(replace(problem, penalty=penalty))[0].x)

    guess = math.log10(_balancing_alpha(problem))
    low, high = guess - _DECADES, guess + _DECADES
    most, least = value_at(low), value_at(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        has_ended = value_at(middle) - least <= _NEGLIGIBLE * (most - least)
        low, high = (low, middle) if has_ended else (middle, high)
    return float(10**high)


def _balancing_alpha(problem: Problem) -> float:
    """The alpha at which a step that is as large as the data costs as much as it first gains."""
    rows = problem.whitened
    t = rows.offset - lower_median(rows.offset)
    level = lower_median(np.abs(t)) or float(np.abs(t).max()) or 1.0
    t = np.clip(t, -3 * level, 3 * level)
    loss = problem.loss.start().at_scale(level)
    slopes = np.sign(t) if loss.picks_rows or loss.is_custom else loss.influence(t)
    gradient = (rows.weights * slopes) @ rows.matrix
    with np.errstate(all="ignore"):
        step = gradient * (level / np.sqrt(np.mean((rows.matrix @ gradient) ** 2)))
        is_finite = np.isfinite(step).all()
        alpha = gradient @ step / _penalty_at(problem, step) if is_finite else math.nan
    return float(alpha) if 0 < alpha < math.inf else 1.0


def _penalty_at(problem: Problem, x: Array) -> float:
    import cvxpy as cp

    variable = cp.Variable(len(x), value=x)
    values = [penalty.expression(variable).value for penalty in problem.penalties]
    if any(value is None for value in values):
        raise InputError("the penalty has unknowns of its own, so give the path its alphas")
    return float(sum(values))
