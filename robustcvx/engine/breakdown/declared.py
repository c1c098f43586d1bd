"""The search under constraints and penalties, where each step is a convex fit of the engine's.

The starts are the minima without them, and fits under them to a few random rows, as in Alfons,
Croux and Gelper (2013), "Sparse least trimmed squares regression for analyzing high-dimensional
large data sets", Annals of Applied Statistics 7, 226-248.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import Reweighted
from robustcvx.model.residual_scales import ResidualScale

Solve = Callable[[Problem, Request], tuple[Solution, list[Warning]]]

# Each start costs several convex fits, so there are fewer than without constraints.
_SAMPLES = 30
_FIRST_STEPS = 2
_FINALISTS = 3
# The rows of a start where the unknowns are too many for an exact fit to be free of outliers.
_FEW_ROWS = 3
# Starts are ranked on a random sample of this many rows, or ten for each unknown.
_RANKING_ROWS = 2000
_PROBES = 8


def search_declared(
    problem: Problem,
    criterion: ResidualScale,
    starts: list[Array],
    request: Request,
    solve: Solve,
    *,
    subset: int,
    samples: int | None,
    seed: int,
) -> tuple[Solution, list[Warning]]:
    """The lowest stationary point of criterion + penalty. A random start has `subset` rows."""
    random = np.random.default_rng(seed)
    part = _thinned(problem, random)
    rough = Request(request.solver, request.tol)
    starts = [
        *starts,
        solve(part.with_loss(L1()), Request())[0].x,
        *(
            solve(part.with_loss(loss), rough)[0].x
            for loss in _subsets(part.row_weights, subset or _FEW_ROWS, samples or _SAMPLES, random)
        ),
    ]
    part = part.with_loss(criterion.on(part.row_weights))
    ranked = [solve(part, replace(rough, x0=x, max_iter=_FIRST_STEPS))[0] for x in starts]
    ranked.sort(key=lambda solution: solution.objective)
    objectives = np.array([solution.objective for solution in ranked])
    is_new = np.append(True, np.diff(objectives) > 1e-6 * np.abs(objectives[1:]))
    whole = problem.with_loss(criterion)
    ends = [
        solve(whole, replace(request, x0=ranked[place].x))
        for place in np.flatnonzero(is_new)[:_FINALISTS]
    ]
    return min(ends, key=lambda end: end[0].objective)


def effective_unknowns(convex: Problem, x: Array, step: float, solve: Solve, seed: int) -> float:
    """The trace of ∂(A x)/∂y at the optimum x, by Hutchinson's random signs."""
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (_PROBES, len(convex.y)))
    changes = signs * step * (1.0 if convex.deviations is None else convex.deviations)
    trace = 0.0
    for change in changes:
        moved = solve(replace(convex, y=convex.y + change), Request(x0=x))[0].x
        trace += float((convex.A @ (moved - x) / change).sum()) / _PROBES
    return max(trace, 0.0)


def _thinned(problem: Problem, random: np.random.Generator) -> Problem:
    """The problem with weight on a sample of its rows only. Limits on the others still hold."""
    weights, size = problem.row_weights, max(_RANKING_ROWS, 10 * problem.A.shape[1])
    used = np.flatnonzero(weights)
    if len(used) <= size:
        return problem
    chosen, thinned = random.choice(used, size, replace=False), np.zeros(len(weights))
    thinned[chosen] = weights[chosen] * (weights.sum() / weights[chosen].sum())
    return replace(problem, weights=thinned)


def _subsets(
    weights: Array, size: int, count: int, random: np.random.Generator
) -> Iterator[Reweighted]:
    """Least squares on random rows, which stand for all rows against a penalty."""
    used, zeros = np.flatnonzero(weights), np.zeros(len(weights))
    for _ in range(count):
        chosen, factors = random.choice(used, min(size, len(used)), replace=False), zeros.copy()
        factors[chosen] = weights.sum() / weights[chosen].sum()
        yield Reweighted(factors, zeros, zeros)
