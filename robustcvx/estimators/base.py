"""What the linear estimators share: checks, the intercept's column and prediction."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.model.checks import as_vector, require
from robustcvx.model.labels import shared_labels


class LinearEstimator(RegressorMixin, BaseEstimator):
    """y ≈ intercept_ + X coef_."""

    fit_intercept: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, **checks: Any) -> tuple[Matrix, Array]:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        return validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, **checks
        )

    def _design(self, X: Matrix) -> tuple[Matrix, list[str]]:
        """X after the intercept's column, and the columns' names."""
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        if not self.fit_intercept:
            return X, names
        blocks = [np.ones((X.shape[0], 1)), X]
        A = sp.hstack(blocks, format="csr") if sp.issparse(X) else np.hstack(blocks)
        own = "intercept"
        while own in names:
            own += "_"
        return A, [own, *names]

    def _keep(self, x: Array) -> None:
        self.intercept_ = float(x[0]) if self.fit_intercept else 0.0
        self.coef_ = x[int(self.fit_intercept) :].copy()

    def predict(self, X: Any) -> Array:
        """intercept_ + X coef_."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The usual R² of the predictions for X."""
        shared_labels(X=X, y=y, sample_weight=sample_weight)
        return float(super().score(X, y, sample_weight))


def as_sample_weight(values: Any, count: int) -> Any:
    """Checked weights, or None."""
    if values is None:
        return None
    weights = as_vector(values, "sample_weight", count, scalar=True)
    require(weights >= 0, weights, "sample_weight", "zero or more")
    return weights
