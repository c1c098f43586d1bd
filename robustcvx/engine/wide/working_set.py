"""Grow a working set of columns until its dual point holds for all the others.

An unknown that is left at zero adds nothing to the gap if |Aⱼᵀz| ≤ lassoⱼ. So a certificate on the
working set, whose z passes that test on every other column, is one of the whole problem. Otherwise
the columns that fail it most come in (Massias, Gramfort and Salmon, 2018, "Celer: a fast solver for
the Lasso with dual extrapolation", ICML).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustcvx import kernels
from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.engine.wide.gap import residual_sizes
from robustcvx.engine.wide.restricted import (
    SIMPLEX_COLUMNS,
    Restricted,
    Smooth,
    by_engine,
    by_simplex,
)
from robustcvx.engine.wide.statement import Statement
from robustcvx.errors import SolverError
from robustcvx.kernels.columns import take_columns
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece
from robustcvx.model.problem import Problem
from robustcvx.progress import report_step
from robustcvx.proof.certificate import Certificate
from robustcvx.solvers.base import Solver

# With a lasso on fewer unknowns than this, one fit goes to the general engine whole.
_LEAST_COLUMNS = 100
_MOST_ROUNDS = 60
# A round takes in at least this many columns, and as many as there are nonzeros.
_LEAST_GROWTH = 40
# While columns are missing, a smooth solve at first only cuts its violation by this factor.
_ROUGH = 0.3
# Beside those that fail the test, columns come in that are within this share of failing it.
_MARGIN = 0.1
# Beyond this share of the columns, leaving the rest out saves less than copying costs.
_MOST_SHARE = 0.7
# A kink is rounded over these shares of a typical residual, one after the other.
_SMOOTHINGS = (1.0, 0.3, 0.1)


def solve_wide(problem: Problem, request: Request) -> Solution | None:
    """The proved optimum, or None where the general engine has to take all columns."""
    if problem.A.shape[1] < _LEAST_COLUMNS or not request.is_open:
        return None
    statement = Statement.of(problem)
    if statement is None or np.count_nonzero(statement.lasso) < _LEAST_COLUMNS:
        return None
    return solve_statement(statement, request.tol, request.x0)


def solve_statement(
    statement: Statement, tol: float | None, start: Array | None
) -> Solution | None:
    """The same, for any number of columns."""
    search = WorkingSet(statement, tol or Solver.default_tol, start)
    # Numbers beyond the range of floats fail the certificate.
    with np.errstate(all="ignore"):
        found = search.solve()
    if found is None:
        return None
    problem, support = statement.problem, np.flatnonzero(search.x)
    is_few = isinstance(problem.A, np.ndarray) and 16 * len(support) < len(search.x)
    fitted = (
        take_columns(problem.A, support) @ search.x[support] if is_few else problem.A @ search.x
    )
    return Solution(
        problem=problem,
        x=search.x,
        residuals=problem.y - fitted,
        objective=found.objective,
        status="optimal",
        solver=found.solver,
        iterations=len(search.objectives),
        certificate=Certificate(found.gap, 0.0, search.tol),
        history=History(np.array(search.objectives)),
        message=f"{len(search.chosen)} of {len(search.x)} columns in the working set",
        fitted_scale=found.scale,
    )


class WorkingSet:
    """The columns in play, and the x that the last round found on them."""

    def __init__(self, statement: Statement, tol: float, start: Array | None) -> None:
        self.statement, self.tol = statement, tol
        self.x = np.zeros(len(statement.lasso)) if start is None else np.array(start)
        self.chosen: Indices = np.flatnonzero((statement.lasso == 0) | (self.x != 0))
        #: |Aᵀz| over the lasso, for the last dual point.
        self.ratios = np.zeros(len(self.x))
        self.objectives: list[float] = []

    def solve(self) -> Restricted | None:
        statement, curve = self.statement, self.statement.terms[0].curve
        is_compiled = kernels.available() and statement.is_one_curve and curve is not None
        # A high power's gap has to be measured against its largest residuals.
        if is_compiled and curve is not None and curve.exponent <= 2:
            with suppress(FloatingPointError):
                if not curve.kinks:
                    if (found := self._smoothly(Smooth(statement), is_rough=False)) is not None:
                        return found
                elif self._has_simplex() and self.x.any() and len(self.chosen) < SIMPLEX_COLUMNS:
                    pass
                elif not statement.problem.estimates_scale:
                    self._solve_smoothed(curve)
        try:
            return self._exactly()
        except SolverError:
            return None

    def _has_simplex(self) -> bool:
        statement, curve = self.statement, self.statement.terms[0].curve
        is_quantile = statement.is_one_curve and curve is not None and curve.quantile is not None
        return is_quantile and kernels.available() and not statement.ridge.any()

    def _smoothly(self, method: Smooth, *, is_rough: bool) -> Restricted | None:
        """Rounds of proximal Newton steps, each the more exact the fewer columns still fail."""
        reduction, before = _ROUGH, np.inf
        for _ in range(_MOST_ROUNDS):
            if not len(self.chosen):
                self._guess_columns()
            found = method(self.chosen, self.x[self.chosen], reduction)
            failing = self._record(found, is_counted=not is_rough)
            are_few = failing <= len(self.chosen) // 50
            if (are_few and is_rough) or (not failing and found.gap <= self.tol):
                return found
            if not (failing or reduction):
                break
            if are_few:
                reduction = 0.0
            elif failing < len(self.chosen) or failing >= before:
                reduction /= 3
            before = failing
            self._renew(may_drop=True)
        return None

    def _solve_smoothed(self, curve: Curve) -> None:
        """Find the likely columns of a loss with kinks, from the same loss with these rounded."""
        statement, level = self.statement, np.inf
        for share in _SMOOTHINGS:
            columns = statement.columns(self.chosen)
            found = residual_sizes(columns, statement.terms[0].offset, self.x[self.chosen])[2]
            # The fit draws its residuals into the rounded stretch, so the level is taken twice only.
            level = found if share >= _SMOOTHINGS[1] else level
            parts = (
                replace(part, softness=share * level / (part.high - part.low))
                if isinstance(part, Piece) and part.is_kink
                else part
                for part in curve.parts
            )
            self._smoothly(Smooth(statement, Curve.of(*parts)), is_rough=True)
        self._renew(may_drop=True)

    def _exactly(self) -> Restricted | None:
        """Rounds of exact solves."""
        if not np.isfinite(self.x).all():
            return None
        for _ in range(_MOST_ROUNDS):
            if not len(self.chosen):
                self._guess_columns()
            found = None
            if self._has_simplex() and len(self.chosen) <= SIMPLEX_COLUMNS:
                found = by_simplex(self.statement, self.chosen, self.x[self.chosen], self.tol)
            found = found or by_engine(self.statement, self.chosen, self.tol)
            if found is None:
                return None
            before = self.objectives[-1] if self.objectives else np.inf
            if not self._record(found, is_counted=True):
                return found
            # Dropping columns while the objective stands still could go round in a cycle.
            self._renew(may_drop=found.objective < before - 1e-3 * abs(found.objective))
        return None

    def _guess_columns(self) -> None:
        """Those that the slopes at x = 0 pull hardest."""
        terms = self.statement.terms
        slopes = (t.weights * (t.curve.slope(t.offset) if t.curve else t.offset) for t in terms)
        pulls = np.abs(self.statement.gradient(np.concatenate(list(slopes)))) / self.statement.lasso
        self.chosen = np.sort(np.argsort(-pulls)[:_LEAST_GROWTH])

    def _record(self, found: Restricted, *, is_counted: bool) -> int:
        """Take a round's answer, and count the other columns that fail the test."""
        statement = self.statement
        self.x = np.zeros(len(self.x))
        self.x[self.chosen] = found.x
        pulls = np.abs(statement.gradient(found.z))
        self.ratios = np.where(statement.lasso > 0, pulls / statement.lasso, 0.0)
        if is_counted:
            self.objectives.append(found.objective)
            report_step("working set", len(self.objectives), found.objective)
        return int(np.count_nonzero(np.delete(~(self.ratios <= 1), self.chosen)))

    def _renew(self, *, may_drop: bool) -> None:
        kept = (self.statement.lasso == 0) | (self.x != 0)
        count = np.count_nonzero(kept)
        # Where nearly all columns are in use, the support is likely to be far larger.
        is_full = count > 0.9 * len(self.chosen) and 8 * count < len(self.statement.problem.y)
        growth = max(_LEAST_GROWTH, 4 * count if is_full else count)
        # Those at the limit stay, since a degenerate dual point rests on them.
        kept[self.chosen] |= (self.ratios[self.chosen] >= 1 - 1e-6) | (not may_drop)
        candidates = np.flatnonzero(~kept & (self.ratios > 1 - _MARGIN))
        kept[candidates[np.argsort(-self.ratios[candidates])[:growth]]] = True
        self.chosen = np.flatnonzero(kept | (kept.mean() > _MOST_SHARE))
