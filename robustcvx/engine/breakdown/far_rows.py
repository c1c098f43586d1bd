"""Keep rejected rows that lie very far out in A from holding a fit still.

The engine's reweighting holds x faintly to each rejected row, in case no other row determines some
direction. The hold grows with the row's squared length, so that of a wild row is not faint at all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.engine.breakdown.declared import Solve
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import LEAST_WEIGHT, Reweighted
from robustcvx.standardise.sizes import lower_median

# A row is far if its squared length is this many times the typical one.
_FAR_SQUARE = 1e3


def without_far_rows(solve: Solve, squares: Array) -> Solve:
    """`solve`, for rows of these squared lengths. A row without weight has the length 0."""
    far = squares > _FAR_SQUARE * max(lower_median(squares[squares > 0]), 1.0)
    return partial(_solve_without, solve, far) if far.any() else solve


def _solve_without(
    solve: Solve, far: Mask, problem: Problem, request: Request
) -> tuple[Solution, list[Warning]]:
    """Leave out the far rows that the start rejects, and take back any that the end does not."""
    if problem.loss.is_convex or request.x0 is None:
        return solve(problem, request)
    out = far & (_majorant(problem, request.x0).factors < LEAST_WEIGHT)
    while True:
        solution, notices = solve(replace(problem, weights=problem.row_weights * ~out), request)
        end = _majorant(problem, solution.x)
        if not (back := out & (end.factors >= LEAST_WEIGHT)).any():
            left_out = float(problem.row_weights[out] @ end.values[out])
            return replace(solution, objective=solution.objective + left_out), notices
        out, request = np.logical_xor(out, back), replace(request, x0=solution.x)


def _majorant(problem: Problem, x: Array) -> Reweighted:
    seen = problem.standardised
    return cast(Reweighted, problem.loss.majorant(seen.offset - seen.matrix @ x))
