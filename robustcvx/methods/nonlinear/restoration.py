"""Feasibility restoration: what to do when the linearised limits conflict.

They may conflict only because the linearisation is poor. So, as in the restoration phase of
Fletcher and Leyffer, the objective is set aside, and the iteration goes on from the point that
violates the true limits least. Limits that conflict there too are reported.

References
----------
Fletcher, R. and Leyffer, S. (2002). Nonlinear programming without a penalty function.
Mathematical Programming 91, 239-269.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InfeasibleError, listing
from robustcvx.methods.nonlinear.linearisation import Linearisation
from robustcvx.methods.nonlinear.trust_region import MOST_ITERATIONS, TrustRegion
from robustcvx.model.constraints import Bounds, Linear, MaxShift
from robustcvx.model.joint import Grouped
from robustcvx.model.loss import Loss
from robustcvx.model.losses import Minimax
from robustcvx.model.problem import Problem

# The first restoration is the cheap fit without the limits; the others seek the least violation.
_MOST_RESTORATIONS = 3
# Enough for a start, and enough for a limit that is reported to six digits.
_ROUGH_TOL, _FINE_TOL = 1e-4, 1e-10
# The reported limit is raised by half a unit of its sixth digit, so that it can be met.
_ROUND_UP = 1 + 5e-6


def run_with_restoration(search: TrustRegion, most: int) -> str:
    """`search.run`, started again after each conflict of the linearised limits."""
    restorations = 0
    while True:
        try:
            return search.run(most)
        except InfeasibleError as error:
            if restorations == 0:
                x = relaxed_fit(search.model, search.jacobian, search.here).x
            elif any(item.groups is not None for item in _shifts(search.here.declared)):
                if not error.rows or restorations >= _MOST_RESTORATIONS:
                    raise
                x = _least_widening_fit(search)
            elif error.rows and restorations < _MOST_RESTORATIONS:
                x = _least_violation(search, *_shift_limits(search.here.declared))
            else:
                raise _with_true_limit(error, search) from None
        search.here = search.linearise(x, search.here.declared.y - search.model(x))
        restorations += 1


def relaxed_fit(model: Callable, jacobian: Callable, start: Linearisation) -> Linearisation:
    """A rough fit without the limits on the residuals."""
    relaxed = replace(start.declared, constraints=_on_unknowns(start.declared))
    search = TrustRegion(model, jacobian, replace(start, declared=relaxed), "auto", _ROUGH_TOL)
    search.run(MOST_ITERATIONS)
    return search.here


def _shifts(problem: Problem) -> list[MaxShift]:
    return [item for item in problem.constraints if isinstance(item, MaxShift)]


def _least_widening_fit(search: TrustRegion) -> Array:
    """The x at which the longest of the limited groups is shortest."""
    here = search.here
    found = [
        item.radii(here.declared)[0] for item in _shifts(here.declared) if item.groups is not None
    ]
    rows, sizes = (
        np.concatenate([getattr(g, name) for g in found]) for name in ("members", "sizes")
    )
    loss = Grouped(Minimax(), np.repeat(np.arange(len(sizes)), sizes))
    pick = sp.csr_array(
        (np.ones(len(rows)), (np.arange(len(rows)), rows)), (len(rows), len(here.residuals))
    )
    return _fit_of_rows(search, pick, here.declared.y[rows], loss)


def _shift_limits(problem: Problem) -> tuple[Array, Array]:
    sides = np.array([item.interval(problem) for item in _shifts(problem)])
    return sides[:, 0].max(axis=0), sides[:, 1].min(axis=0)


def _on_unknowns(problem: Problem) -> list[Bounds | Linear]:
    return [item for item in problem.constraints if isinstance(item, Bounds | Linear)]


def _least_violation(search: TrustRegion, lower: Array, upper: Array) -> Array:
    """The x at which the worst violation of these limits is least."""
    here = search.here
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    rows, signs = np.r_[above, below], np.r_[np.ones(len(above)), -np.ones(len(below))]
    limits = np.r_[upper[above], lower[below]]
    # Raised well above zero, the largest absolute value is the largest violation.
    offset = 2 * np.abs(here.residuals[rows] - limits).max()
    pick = sp.csr_array((signs, (np.arange(len(rows)), rows)), shape=(len(rows), len(lower)))
    target = signs * (here.declared.y[rows] - limits) + offset
    return _fit_of_rows(search, pick, target, Minimax())


def _fit_of_rows(search: TrustRegion, pick: Matrix, target: Array, loss: Loss) -> Array:
    """The fit of `pick` times the model to a target, without the limits on the residuals."""
    here = search.here
    slopes = pick @ here.jacobian
    declared = Problem(slopes, target, loss, constraints=_on_unknowns(here.declared))
    minimax = TrustRegion(
        lambda x: pick @ search.model(x),
        lambda x: pick @ search.jacobian(x),
        Linearisation(declared, here.x, target - pick @ search.model(here.x), slopes),
        "auto",
        _FINE_TOL,
    )
    minimax.run(MOST_ITERATIONS)
    return minimax.here.x


def _with_true_limit(error: InfeasibleError, search: TrustRegion) -> InfeasibleError:
    """The conflict, with the smallest single limit measured on the true residuals."""
    if error.smallest_limit is None:
        return error
    lower, upper = _shift_limits(search.here.declared)
    limited = np.isfinite(lower) | np.isfinite(upper)
    if len(np.unique(np.r_[-lower[limited], upper[limited]])) == 1:
        # Under one limit for all, the last linearisation was made at the minimax fit.
        return error
    zero = np.where(limited, 0, np.inf)
    residuals = search.here.declared.y - search.model(_least_violation(search, -zero, zero))
    limit = float(np.abs(residuals[limited]).max())
    message = (
        f"no x meets the limits: those of MaxShift on rows {listing(error.rows)} conflict. "
        f"The smallest limit that can be met is {limit * _ROUND_UP:.6g}"
    )
    return InfeasibleError(message, rows=error.rows, smallest_limit=limit)
