"""Judge limits in the user's own unknowns.

In whitened unknowns, x = (20, −18) on two nearly equal columns is very near x ≥ 0, since a tiny
change of the fit leads there. To the user it is not. So each limit is also judged without
whitening, where a coefficient counts by what its own column adds to the fit.
"""

from __future__ import annotations

import numpy as np

from robustcvx.linalg.matrices import magnitudes
from robustcvx.solvers.base import Task
from robustcvx.standardise.conditioning import on_a_par
from robustcvx.standardise.sizes import ROUNDING

# A column counts by its largest entry, which is several times a typical one.
_PEAK_TO_TYPICAL = 10.0


def unwhitened_violation(task: Task) -> float:
    """The worst excess over a limit at the task's centre, beyond rounding.

    It is a share of the row's own terms, or of the change in it that moves the fit by a typical
    residual, whichever is more.
    """
    x, loss, worst = task.centre, task.terms[0], 0.0
    for term in task.terms:
        if not (term.only_limits and term.is_separable) or term.lower is None or term.upper is None:
            continue
        t, sizes = term.offset - term.matrix @ x, magnitudes(term.matrix, x)
        noise = ROUNDING * (np.abs(term.offset) + sizes)
        excess = np.maximum(term.lower - t, t - term.upper) - noise
        if len(rows := np.flatnonzero(excess > 0)):
            par = on_a_par(term.matrix[rows], loss.matrix, np.ones(len(loss.offset)))
            units = np.maximum(_PEAK_TO_TYPICAL * task.unit / par, sizes[rows])
            worst = max(worst, float((excess[rows] / units).max()))
    return worst
