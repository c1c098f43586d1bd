"""A high-breakdown fit: search for the lowest scale, then let the engine finish and judge it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.breakdown.declared import Solve, effective_unknowns, search_declared
from robustcvx.engine.breakdown.rows import Rows
from robustcvx.engine.breakdown.search import search
from robustcvx.engine.breakdown.steps import descend_at_scale
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import as_dense, is_sparse, magnitudes
from robustcvx.model.breakdown import HighBreakdown, row_count, unknowns_of
from robustcvx.model.loss import Loss
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import Tukey
from robustcvx.model.residual_scales import ResidualScale
from robustcvx.standardise.sizes import ROUNDING, lower_median

# The search works on dense rows: 400 MB of them at most, where the user's are sparse.
_MOST_CELLS = 50_000_000
# A scale within this many roundings of zero is an exact fit.
_EXACT_ROUNDINGS = 16
# The change of y, in scales, by which the effective number of unknowns is measured.
_PROBE = 1e-2
_UNCONSTRAINED_STARTS = 10


def solve_high_breakdown(
    problem: Problem, request: Request, solve: Solve
) -> tuple[Solution, list[Warning]]:
    """The solution and its warnings. `solve` is the engine's, for all other losses."""
    loss = cast(HighBreakdown, problem.loss)
    stages = _Stages(problem, loss, request, solve)
    initial, searched = stages.search()
    scale, noise = stages.fitted_scale(initial), stages.noise(initial)
    is_exact = scale <= noise and loss.given_scale is None
    if is_exact and stages.is_bare:
        solution, notices = stages.finish(Tukey(scale=noise), initial)
    elif loss.final_loss is not None:
        solution, notices = stages.finish(loss.at_scale(max(scale, noise)), initial)
    else:
        solution, notices = searched or stages.finish(stages.criterion, initial)
    message = "the best of many random starts; the certificate is for the last reweighted fit"
    if is_exact:
        used = problem.row_weights > 0
        fitted = np.count_nonzero(np.abs(stages.residuals(solution.x)[used]) <= 5 * noise)
        message = (
            f"exact fit: {fitted} of the {used.sum()} rows lie on it, so the scale is 0"
            + ", and all other rows are outliers" * bool(fitted < used.sum())
        )
        notices += [UserWarning(message)] * bool(fitted < used.sum())
    result = replace(
        solution,
        problem=problem,
        objective=0.0 if is_exact and not problem.penalties else solution.objective,
        solver="fast-s" if loss.has_smooth_scale else "fast-lts",
        message=message,
        fitted_scale=0.0 if is_exact else None if loss.given_scale else scale,
        initial_x=initial,
    )
    return result, notices


class _Stages:
    """A problem's rows and criterion, and the steps of its fit."""

    def __init__(
        self, problem: Problem, loss: HighBreakdown, request: Request, solve: Solve
    ) -> None:
        self.problem, self.loss, self.request = problem, loss, request
        self.is_bare = not (problem.constraints or problem.penalties)
        self.seen, name = problem.standardised, type(loss).__name__
        weights, (count, size) = problem.row_weights, problem.A.shape
        if is_sparse(problem.A) and count * size > _MOST_CELLS:
            raise InputError(
                f"{name} works on dense rows, and a sparse A of {count} × {size} is too large to "
                "make dense; use Huber or Tukey"
            )
        self.used = slice(None) if weights.all() else np.flatnonzero(weights)
        self.rows = Rows.of(
            as_dense(self.seen.matrix[self.used]), self.seen.offset[self.used], weights[self.used]
        )
        if not self.rows.rank:
            raise InputError(f"A is all zero, which leaves {name} nothing to fit")
        self.solve = solve
        self.unknowns = unknowns_of(problem, self.rows.rank)
        if row_count(weights) <= self.unknowns:
            raise InputError(
                f"{name} needs more rows than unknowns, but there are {row_count(weights):g} for "
                f"{size}; add rows or a penalty"
            )
        floor = self.rows.floor * self.rows.unit
        self.criterion: ResidualScale = replace(loss.criterion(weights, self.unknowns), floor=floor)

    def residuals(self, x: Array) -> Array:
        return np.asarray(self.seen.offset - self.seen.matrix @ x)

    def noise(self, x: Array) -> float:
        """The size under which a typical residual is only rounding."""
        sizes = np.abs(self.seen.offset) + magnitudes(self.seen.matrix, x)
        return _EXACT_ROUNDINGS * ROUNDING * max(lower_median(sizes[self.used]), self.rows.unit)

    @cached_property
    def _free_minima(self) -> Array:
        """The lowest minima without constraints and penalties, in the rows' unknowns."""
        rows, loss, x0 = self.rows, self.loss, self.request.x0
        if not self.unknowns:
            return np.zeros((0, rows.rank))
        given = None if x0 is None else rows.point_with(self.residuals(x0)[self.used])
        return search(rows, self.criterion, loss.samples, loss.seed, given)

    def search(self) -> tuple[Array, tuple[Solution, list[Warning]] | None]:
        """The x of the lowest criterion, and the engine's solution there if it has made one."""
        rows, loss, x0 = self.rows, self.loss, self.request.x0
        minima = list(self._free_minima[:_UNCONSTRAINED_STARTS] @ rows.transform.T)
        if self.is_bare:
            return minima[0], None
        found = search_declared(
            self.problem,
            self.criterion,
            minima if x0 is None else [*minima, x0],
            self.request if loss.final_loss is None else replace(self.request, max_iter=None),
            self.solve,
            subset=self.unknowns,
            samples=loss.samples,
            seed=loss.seed,
        )
        return found[0].x, found

    def finish(self, loss: Loss, x: Array) -> tuple[Solution, list[Warning]]:
        """The engine's descent on `loss` from x, the end of the search."""
        threshold, scale = loss.bisquare_threshold, loss.given_scale
        if self.is_bare and threshold and scale and self.request.max_iter is None:
            x = self.rows.transform @ descend_at_scale(
                self.rows, self._free_minima[0], threshold, scale / self.rows.unit
            )
        return self.solve(self.problem.with_loss(loss), replace(self.request, x0=x))

    def fitted_scale(self, x: Array) -> float:
        """The scale to report for the end of the search, and for a last step to hold."""
        t, weights = self.residuals(x), self.problem.row_weights
        if self.unknowns or self.loss.final_loss is None:
            return self.loss.reported_scale(self.criterion, t, self.unknowns)
        # A penalised fit of many unknowns can pass through half of the rows, at a scale of nearly
        # 0. So its effective number of unknowns stands for n, as in Maronna (2011), "Robust ridge
        # regression for high-dimensional data", Technometrics 53, 44-53.
        convex = self.problem.with_loss(self.criterion.majorant(t))
        step = _PROBE * max(self.criterion.scale(t), self.noise(x) / _PROBE**2)
        unknowns = effective_unknowns(convex, x, step, self.solve, self.loss.seed)
        criterion = self.loss.criterion(weights, min(round(unknowns), len(self.rows.y) - 1))
        return replace(criterion, floor=self.criterion.floor).scale(t)
