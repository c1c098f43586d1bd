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
# A round takes in up to this many columns, or as many as there are nonzeros.
_LEAST_GROWTH = 40
# While columns are missing, a smooth solve at first only cuts its violation by this factor.
_ROUGH = 0.3
# Beside those that fail the test, columns come in that are within this share of failing it.
_MARGIN = 0.1
# Beyond this share of the columns, leaving the rest out saves less than copying costs.
_MOST_SHARE = 0.7
# A kink is rounded over these shares of a typical residual, one after the other.
_SMOOTHINGS = (1.0, 0.3, 0.1, 0.03)
# Rounds in the general engine are cheap while the squares of their sizes add up to less than this.
_CHEAP_ROUNDS = 2e5


def solve_wide(problem: Problem, request: Request) -> Solution | None:
    """The proved optimum, or None where the general engine has to take all columns."""
    if problem.A.shape[1] < _LEAST_COLUMNS or not request.is_open:
        return None
    statement = Statement.of(problem)
    if not (statement and statement.gains_from_working_set):
        return None
    if np.count_nonzero(statement.lasso) < _LEAST_COLUMNS:
        return None
    return WorkingSet(statement, request.tol, request.x0).solve()


class WorkingSet:
    """The columns in play, and the x that the last round found on them."""

    def __init__(self, statement: Statement, tol: float | None, start: Array | None = None) -> None:
        self.statement, self.tol = statement, tol or Solver.default_tol
        self.x = np.zeros(len(statement.lasso)) if start is None else np.array(start)
        self.chosen: Indices = np.flatnonzero((statement.lasso == 0) | (self.x != 0))
        #: |Aᵀz| for the last dual point.
        self.pulls = np.zeros(len(self.x))
        self._objectives: list[float] = []
        self._is_warm = False

    @property
    def ratios(self) -> Array:
        """The pulls over the lasso. A column fails the test if this is above one."""
        lasso = self.statement.lasso
        return np.divide(self.pulls, lasso, out=np.zeros(len(lasso)), where=lasso > 0)

    def move_to(self, statement: Statement) -> None:
        """Go on from the last optimum, under other strengths on the same unknowns."""
        self.statement, self._is_warm = statement, True
        self._renew(may_drop=True)

    def solve(self) -> Solution | None:
        """The proved optimum, if one is found."""
        self._objectives, found = [], None
        # Numbers beyond the range of floats fail the certificate.
        with np.errstate(all="ignore"):
            with suppress(SolverError):
                found = self._by_coordinate_descent()
            with suppress(SolverError):
                found = found or self._exactly()
        return None if found is None else self._solution(found)

    def _solution(self, found: Restricted) -> Solution:
        problem, x, support = self.statement.problem, self.x, np.flatnonzero(self.x)
        are_few = isinstance(problem.A, np.ndarray) and 16 * len(support) < len(x)
        fitted = take_columns(problem.A, support) @ x[support] if are_few else problem.A @ x
        return Solution(
            problem=problem,
            x=x,
            residuals=problem.y - fitted,
            objective=found.objective,
            status="optimal",
            solver=found.solver,
            iterations=len(self._objectives),
            certificate=Certificate(found.gap, 0.0, self.tol),
            history=History(np.array(self._objectives)),
            message=f"{len(self.chosen)} of {len(x)} columns in the working set",
            fitted_scale=found.scale,
        )

    def _by_coordinate_descent(self) -> Restricted | None:
        """The optimum of a smooth loss. For one with kinks, only the likely columns."""
        statement, curve = self.statement, self.statement.curve
        # A high power's gap has to be measured against its largest residuals.
        if curve is None or curve.exponent > 2 or not kernels.available():
            return None
        if not curve.kinks:
            method = Smooth(statement, is_warm=self._is_warm)
            return self._smoothly(method, 0.0 if self._is_warm else _ROUGH, is_rough=False)
        is_small = statement.suits_simplex and len(self.x) <= SIMPLEX_COLUMNS
        if not (is_small or self._is_warm or statement.problem.estimates_scale):
            self._solve_smoothed(curve)
        return None

    def _smoothly(self, method: Smooth, reduction: float, *, is_rough: bool) -> Restricted | None:
        """Rounds of proximal Newton steps, each the more exact the fewer columns still fail."""
        before = np.inf
        for _ in range(_MOST_ROUNDS):
            self._ensure_columns()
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
        statement, y, level = self.statement, self.statement.terms[0].offset, np.inf
        for share in _SMOOTHINGS:
            # A fit draws its residuals into the rounded stretch, so the level is soon held.
            if share in _SMOOTHINGS[:2]:
                level = residual_sizes(statement.columns(self.chosen), y, self.x[self.chosen])[2]
            parts = (
                replace(part, softness=share * level / (part.high - part.low))
                if isinstance(part, Piece) and part.is_kink
                else part
                for part in curve.parts
            )
            self._smoothly(Smooth(statement, Curve.of(*parts)), _ROUGH, is_rough=True)
        self._renew(may_drop=True)

    def _exactly(self) -> Restricted | None:
        """Rounds of exact solves, while they cost less than one solve on all columns."""
        statement, (rows, size) = self.statement, self.statement.problem.A.shape
        budget = max(size * min(rows, size), _CHEAP_ROUNDS)
        for _ in range(_MOST_ROUNDS):
            self._ensure_columns()
            found = None
            if statement.suits_simplex and len(self.chosen) <= SIMPLEX_COLUMNS:
                found = by_simplex(statement, self.chosen, self.x[self.chosen], self.tol)
            if found is None:
                budget -= len(self.chosen) ** 2
                found = by_engine(statement, self.chosen, self.tol) if budget >= 0 else None
            if found is None:
                break
            before = self._objectives[-1] if self._objectives else np.inf
            if not self._record(found, is_counted=True):
                return found
            # Dropping columns while the objective stands still could go round in a cycle.
            self._renew(may_drop=found.objective < before - 1e-3 * abs(found.objective))
        return None

    def _ensure_columns(self) -> None:
        """With no column yet, take those that the slopes at x = 0 pull hardest."""
        if not len(self.chosen):
            self.pulls = np.abs(self.statement.gradient_at_zero())
            self.chosen = np.sort(np.argsort(-self.ratios)[:_LEAST_GROWTH])

    def _record(self, found: Restricted, *, is_counted: bool) -> int:
        """Take a round's answer, and count the other columns that fail the test."""
        if not np.isfinite(found.x).all():
            raise SolverError("the coefficients overflow")
        self.x = np.zeros(len(self.x))
        self.x[self.chosen] = found.x
        self.pulls = np.abs(self.statement.gradient(found.z))
        if is_counted:
            self._objectives.append(found.objective)
            report_step("working set", len(self._objectives), found.objective)
        return int(np.count_nonzero(np.delete(~(self.ratios <= 1), self.chosen)))

    def _renew(self, *, may_drop: bool) -> None:
        ratios, kept = self.ratios, (self.statement.lasso == 0) | (self.x != 0)
        count = np.count_nonzero(kept)
        # Where nearly all columns are in use, the support is likely to be far larger.
        is_full = count > 0.9 * len(self.chosen) and 8 * count < len(self.statement.problem.y)
        growth = max(_LEAST_GROWTH, 4 * count if is_full else count)
        # Those at the limit stay, since a degenerate dual point rests on them.
        kept[self.chosen] |= (ratios[self.chosen] >= 1 - 1e-6) | (not may_drop)
        candidates = np.flatnonzero(~kept & (ratios > 1 - _MARGIN))
        kept[candidates[np.argsort(-ratios[candidates])[:growth]]] = True
        self.chosen = np.flatnonzero(kept | (kept.mean() > _MOST_SHARE))
