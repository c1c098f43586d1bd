"""Whether the residuals bear out the `sigma` or `cov` that fixed a loss's scale at 1."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.special import bdtr

from robustcvx.arrays import Array
from robustcvx.errors import InferenceWarning
from robustcvx.model.problem import Problem
from robustcvx.standardise.sizes import NORMAL_MEDIAN, ROUNDING, lower_median

_FEWEST_SPARE_ROWS = 10
# Off by this factor, Huber's loss is nearly least squares or nearly L1. A third of the rows as
# gross outliers raises the median residual by less.
_TOLERATED_FACTOR = 2.0
_LEVEL = 1e-3
_MOST_ROWS = 20_000


def precision_notices(problem: Problem, residuals: Array) -> list[Warning]:
    """The warning that sigma seems to be known only up to a factor, by a sign test on |t|."""
    if not (problem.loss.has_free_scale and problem.has_known_precision):
        return []
    rows = np.flatnonzero(problem.row_weights)
    count, spare = len(rows), len(rows) - problem.A.shape[1]
    if spare < max(_FEWEST_SPARE_ROWS, count / 4):
        return []
    rows = rows[:: math.ceil(count / _MOST_ROWS)]
    if lower_median(np.abs(residuals[rows])) <= ROUNDING * np.abs(problem.y[rows]).mean():
        return []  # Data without noise have the same fit at any scale.
    assert problem.deviations is not None
    t = residuals / problem.deviations
    verdicts = [_factor(t[rows], count, spare)]
    if verdicts[0] and problem.covariance is not None:
        from scipy.sparse.linalg import splu

        # Linked errors can all be small together, and whitening spreads an outlier over its block.
        # So both must tell against cov.
        whitened = splu(sp.csc_array(problem.covariance.factor)).solve(t)
        verdicts.append(_factor(whitened[rows], count, spare))
    if not (factor := verdicts[-1]):
        return []
    given = "sigma" if problem.cov is None else "cov"
    effect = (
        "lets outliers through as ordinary rows" if factor < 1 else "takes good rows as outliers"
    )
    return [
        InferenceWarning(
            f"The residuals are {factor:.2g} times as large as {given} predicts, so the loss "
            f"{effect}. If {given} is known only up to a factor, give the loss scale='estimate'."
        )
    ]


def _factor(t: Array, count: int, spare: int) -> float | None:
    """The size of t against a standard normal's, if it is far from 1 and not by chance."""
    # Residuals are smaller than the errors by the share of them that the fit takes up.
    sizes = np.abs(t) * math.sqrt(count / spare) / NORMAL_MEDIAN
    factor, beyond, trials = lower_median(sizes), float(np.mean(sizes > 1)), min(spare, len(t))
    is_chance = bdtr(math.floor(trials * min(beyond, 1 - beyond)), trials, 0.5) > _LEVEL
    return None if is_chance or 1 / _TOLERATED_FACTOR < factor < _TOLERATED_FACTOR else factor
