"""Put a solver's x exactly on the bounds and zeros that it misses only by rounding."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Indices
from robustcvx.linalg.matrices import column_peaks, is_sparse, row_squares
from robustcvx.model.groups import Groups
from robustcvx.model.term import Term
from robustcvx.solvers.base import Task

# A change is rounding if it moves no residual by this many units,
_UNFELT = 1e-11
# and is this short in the solver's own unknowns.
_SHORT = 1e-9
# An interior point ends this near the apex of a cone, in either measure.
_NEAR_APEX = 1e-8


def rounded(task: Task, x: Array, *, snap: bool) -> Array:
    """x inside its bounds; with `snap`, exactly on a bound or zero where only rounding is left."""
    bounds = [term for term in task.terms if term.on == "coefficients"]
    kinked = _kinked_at_zero(task) if snap else []
    if not (bounds or kinked):
        return x
    x = x.copy()
    if snap:
        peaks, lengths = column_peaks(task.terms[0].matrix), np.sqrt(row_squares(task.transform))
        with np.errstate(divide="ignore"):
            close = task.unit * np.minimum(_UNFELT / peaks, _SHORT * lengths)
        close += 8 * EPS * np.abs(task.centre)
        for term, columns in kinked:
            if term.groups is None:
                x[columns[np.abs(x[columns]) <= close[columns]]] = 0.0
                continue
            runs = Groups.of_runs(term.groups)
            sizes = (runs.lengths((x * own)[columns]) for own in (peaks, 1 / (lengths + 1e-300)))
            x[columns[(np.maximum(*sizes) < _NEAR_APEX * task.unit)[runs.owners]]] = 0.0
        for term in bounds:
            sides: Any = term.lower, term.upper
            for side in sides:
                own = x[term.rows]
                x[term.rows] = np.where(np.abs(own - side) <= close[term.rows], side, own)
    for term in bounds:
        x[term.rows] = np.clip(x[term.rows], term.lower, term.upper)
    return x


def _kinked_at_zero(task: Task) -> list[tuple[Term, Indices]]:
    """The penalties with a kink where a coefficient or a group is zero, and each row's column."""
    return [
        (term, term.matrix.indices)
        for term in task.terms[1:]
        if term.curve is not None
        and term.stated is None
        and is_sparse(term.matrix)
        and not term.offset.any()
        and (np.diff(term.matrix.indptr) == 1).all()
        and any(not kink.knot for kink in term.curve.kinks)
    ]
