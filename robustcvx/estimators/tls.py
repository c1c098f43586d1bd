"""Robust total least squares as a scikit-learn regressor."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import RankWarning, listing, warn
from robustcvx.estimators.base import LinearEstimator, as_sample_weight
from robustcvx.estimators.shortest import shortest
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense
from robustcvx.methods.tls.data import as_exact_columns
from robustcvx.methods.tls.deviations import as_deviations
from robustcvx.methods.tls.fit import robust_tls
from robustcvx.model.labels import shared_labels
from robustcvx.model.losses import L2
from robustcvx.model.problem import Problem
from robustcvx.text import printable


class RobustTLSRegressor(LinearEstimator):
    """Minimise Σ sample_weightᵢ ρ([R r]ᵢⱼ/sigmaⱼ) with intercept + (X + R) coef = y + r.

    This is `robust_tls`, for features that are measured with error. It corrects every cell, so a
    sparse X is made dense.

    Parameters
    ----------
    method : {"huber", "mm"}
        "mm" resists outliers in any feature as well as in y.
    threshold, scale : float, optional
        Those of ρ. An infinite threshold under "huber" gives plain total least squares.
    sigma : float, array or mapping, optional
        The standard deviation of each feature, then that of y; or the same by name. For one
        for each cell, give `sigma` to `fit`.
    exact_columns : list of int or str
        The features that carry no error. The intercept never does.
    fit_intercept : bool
        Whether to add a constant term.

    Attributes
    ----------
    coef_ : array
        A coefficient for each feature.
    intercept_ : float
        The constant term, or 0.
    scale_ : float
        The standard deviation of an ordinary error.
    outliers_ : array of bool
        The training rows that hold an outlying cell.
    n_iter_ : int
        The solver's steps.
    result_ : TLSFit
        With the corrections and the bootstrap. The intercept is its first coefficient.

    Examples
    --------
    >>> from robustcvx.estimators import RobustTLSRegressor
    >>> X, y = [[1], [2], [3], [4], [5], [6]], [1.5, 2, 2.5, 5, 3.5, 4]
    >>> RobustTLSRegressor(scale=0.01).fit(X, y).coef_.round(2)
    array([0.5])
    """

    # An estimator that release 0.1 stored has no method of its own.
    method = "huber"

    def __init__(
        self,
        *,
        method: str = "huber",
        threshold: float | None = None,
        scale: float | None = None,
        sigma: Any = None,
        exact_columns: Any = (),
        fit_intercept: bool = True,
    ) -> None:
        self.method = method
        self.threshold = threshold
        self.scale = scale
        self.sigma = sigma
        self.exact_columns = exact_columns
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, sigma: Any = None) -> Any:
        """Fit the model. A `sample_weight` of 2 is the row twice.

        `sigma` takes the place of the estimator's own, and may have an entry for each cell.
        """
        labels = shared_labels(X=X, y=y, sample_weight=sample_weight)
        X, y = self._checked(X, y, ensure_min_samples=2)
        A, names = self._design(as_dense(X))
        weights, first = as_sample_weight(sample_weight, len(y)), int(self.fit_intercept)
        features = Problem(
            A[:, first:], y, L2(), weights=weights, names=names[first:], row_labels=labels
        )
        is_exact = np.arange(len(names)) < first
        exact = as_exact_columns(self.exact_columns, features)
        is_exact[first + exact] = True
        sigma = as_deviations(self.sigma if sigma is None else sigma, features, exact)
        if sigma is not None and first:
            sigma = np.insert(sigma, 0, 0.0, axis=-1)
        kept = _independent(A, features.row_weights, is_exact)
        self.result_ = result = robust_tls(
            A[:, kept],
            y,
            method=self.method,
            threshold=self.threshold,
            scale=self.scale,
            sigma=None if sigma is None else sigma[..., [*kept, -1]],
            exact_columns=np.flatnonzero(is_exact[kept]).tolist(),
            weights=weights,
            names=[names[column] for column in kept],
        )
        x = np.zeros(len(names))
        x[kept] = result.x
        if len(kept) < len(x):
            x = shortest(A, features.row_weights, x, has_intercept=self.fit_intercept)
            left = listing(f"'{printable(names[j])}'" for j in np.setdiff1d(range(len(x)), kept))
            warn(RankWarning(f"features {left} depend on the others, and were left out of the fit"))
        self._keep(x)
        self.scale_, self.n_iter_ = result.scale, max(result.iterations, 1)
        self.outliers_ = np.isin(np.arange(len(y)), result.outliers[:, 0])
        return self


def _independent(A: Array, weights: Array, is_exact: Any) -> Indices:
    """Columns that span A. Noisy columns go before exact ones, and later ones before earlier."""
    A, weights, kept = A[weights > 0], weights[weights > 0], np.arange(A.shape[1])
    while len(dependent := kept[find_basis(A[:, kept], weights).dependent]) and len(kept) > 1:
        kept = kept[kept != max(dependent, key=lambda column: (not is_exact[column], column))]
    return kept
