"""How the fits of several quantiles vary together.

Their errors are H_k⁻¹ Σ aᵢ (τ_k − 1[rᵢ < 0]), so the covariance of two of them is
(min(τ_k, τ_l) − τ_k τ_l) H_k⁻¹ (Σ aᵢ aᵢᵀ) H_l⁻¹: Koenker, Quantile Regression (Cambridge, 2005),
sections 3.2 and 3.3.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.inference.hypotheses import WaldTest, wald_test
from robustcvx.inference.result import Inference


def joint_covariance(inferences: Sequence[Inference], taus: Sequence[float], rows: Array) -> Array:
    """The covariance of rows @ x at all quantiles, ordered by quantile and then by row."""
    influences = [inference._influences(rows) for inference in inferences]
    if len({len(influence) for influence in influences}) > 1:
        raise InputError("some resamples had no fit at some quantiles; use another kind")
    stacked = np.hstack(influences)
    covariance = stacked.T @ stacked
    if inferences[0].kind in ("bootstrap", "clustered"):
        return covariance
    tau = np.repeat(taus, len(rows))
    shared = np.minimum.outer(tau, tau) - np.outer(tau, tau)
    deviations = np.sqrt(shared.diagonal())
    return covariance * shared / np.outer(deviations, deviations)


def slope_rows(constant: Array | None, size: int) -> Array:
    """The combinations of x that stay as they are when x moves along the `constant` direction."""
    rows = np.eye(size)
    if constant is None:
        return rows
    pivot = int(np.abs(constant).argmax())
    rows[:, pivot] -= constant / constant[pivot]
    return np.delete(rows, pivot, axis=0)


def equality_test(
    inferences: Sequence[Inference], taus: Sequence[float], rows: Array, count: float
) -> WaldTest:
    """Koenker and Bassett's test that rows @ x is the same at all quantiles, on `count` rows."""
    if len(taus) < 2 or not len(rows):
        raise InputError("the test of equal slopes needs two quantiles or more, and a slope")
    differences = np.kron(np.diff(np.eye(len(taus)), axis=0), np.eye(len(rows)))
    values = np.concatenate([rows @ inference._x for inference in inferences])
    covariance = differences @ joint_covariance(inferences, taus, rows) @ differences.T
    freedom = min(inference.degrees_of_freedom for inference in inferences)
    kinds = sorted({inference.kind for inference in inferences})
    if kinds[0] not in ("a-priori", "bootstrap", "clustered"):
        freedom = len(taus) * count - len(differences)  # as quantreg's anova has it
    return wald_test(differences @ values, covariance, freedom, " and ".join(kinds))
