"""A robust regressor that chooses the strength of its penalty by cross-validation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from robustcvx.arrays import Array
from robustcvx.engine.request import Request
from robustcvx.errors import InputError, warn
from robustcvx.estimators.regressor import RobustRegressor
from robustcvx.methods.path import choose_alphas, follow
from robustcvx.model.checks import as_number
from robustcvx.model.loss import Loss
from robustcvx.model.penalties import Lasso
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median


class RobustRegressorCV(RobustRegressor):
    """Minimise Σ sample_weightᵢ ρ(yᵢ − intercept − Xᵢ coef) + alpha · penalty(coef).

    Each alpha is scored by the mean loss of the held-out rows, without the share `trim` that fit
    worst, so that outliers among them cannot decide. All alphas are scored at one scale.

    Parameters
    ----------
    loss : Loss, optional
        By default ``Huber()``.
    penalty : optional
        By default ``Lasso(1)``. The intercept is free.
    count, alphas, ratio
        As for `fit_path`. In a fold, alpha shrinks with the share of the rows that is fitted.
    cv : int, splitter or iterable
        As in scikit-learn; five folds by default.
    trim : float
        From 0 to 0.5: at least the share of outliers that you expect.
    constraints, fit_intercept, solver, tol, max_iter
        As for `RobustRegressor`. Limits on residuals also hold on held-out rows.

    Attributes
    ----------
    alpha_ : float
        The alpha of the lowest score, and the largest one among ties.
    alphas_, cv_losses_ : array
        Each alpha and its score.
    path_ : Path
        The fits to all rows. `result_` is the one at `alpha_`.
    coef_, intercept_, scale_, outliers_, n_iter_, result_
        As for `RobustRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from robustcvx.estimators import RobustRegressorCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 8))
    >>> y = 5 * X[:, 0] + 0.3 * rng.normal(size=60) + 1000 * (np.arange(60) % 15 == 0)
    >>> RobustRegressorCV(count=20).fit(X, y).coef_.round() + 0
    array([5., 0., 0., 0., 0., 0., 0., 0.])
    """

    def __init__(
        self,
        loss: Any = None,
        *,
        penalty: Any = None,
        count: int = 100,
        alphas: Any = None,
        ratio: float | None = None,
        cv: Any = None,
        trim: float = 0.2,
        constraints: Any = (),
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            loss,
            constraints=constraints,
            penalty=penalty,
            fit_intercept=fit_intercept,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
        )
        self.count, self.alphas, self.ratio, self.cv, self.trim = count, alphas, ratio, cv, trim

    @property
    def _penalty(self) -> Any:
        return Lasso(1.0) if self.penalty is None else self.penalty

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, sigma: Any = None, groups: Any = None
    ) -> Any:
        """Fit the model. `groups` goes to the splitter, and the rest is as in `RobustRegressor`."""
        problem, trim = self._problem(X, y, sample_weight, sigma), as_number(self.trim, "trim")
        if not 0 <= trim <= 0.5:
            raise InputError(f"trim must lie between 0 and 0.5, but it is {trim:g}")
        if problem.loss.picks_rows:
            raise InputError(f"{problem.loss!r} tells rows apart, so it cannot score held-out ones")
        request = Request.of(problem, self.solver, self.tol, self.max_iter)
        folds = list(check_cv(self.cv).split(X, problem.y, groups))
        alphas = choose_alphas(problem, self.count, self.alphas, self.ratio)
        self.path_, notices = follow(problem, alphas, request)
        weights, rows, residuals = problem.row_weights, problem.standardised, []
        for fitted, held_out in folds:
            own = weights * np.bincount(np.arange(len(weights))[fitted], minlength=len(weights))
            if not own.any():
                raise InputError("a fold leaves no row with a weight to fit")
            fold = replace(problem, weights=own)
            path, found = follow(fold, alphas * (own.sum() / weights.sum()), request)
            residuals.append(rows.offset[held_out] - (rows.matrix[held_out] @ path.x.T).T)
            notices += found
        counts = np.concatenate([weights[held_out] for _, held_out in folds] or [np.zeros(0)])
        if not counts.any():
            raise InputError("cv holds out no row with a weight")
        t, counts = np.hstack(residuals)[:, counts > 0], counts[counts > 0]
        loss = problem.loss.at_scale(_common_scale(t, counts) if problem.estimates_scale else 1.0)
        self.alphas_, self.cv_losses_ = alphas, trimmed_losses(loss, t, counts, trim)
        # Along a stretch of equal fits, rounding must not choose.
        lowest = self.cv_losses_.min()
        best = int(np.argmax(self.cv_losses_ <= lowest + 1e-9 * abs(lowest)))
        self.alpha_, self.result_ = float(alphas[best]), self.path_[best]
        for notice in {str(n): n for n in notices + self.result_._precision_notices()}.values():
            warn(notice)
        self._keep(self.result_.x)
        self.n_iter_ = max(self.result_.iterations, 1)
        return self


def _common_scale(t: Array, weights: Array) -> float:
    """The least robust scale that the held-out residuals have at any alpha."""
    return min(weighted_median(np.abs(own), weights) for own in t) / NORMAL_MEDIAN or 1.0


def trimmed_losses(loss: Loss, t: Array, weights: Array, trim: float) -> Array:
    """For each row of t, the weighted mean of ρ(t) without its highest share `trim`."""
    values = np.array([loss.value(own) for own in t])
    order, kept = np.argsort(values, axis=1), (1 - trim) * weights.sum()
    counted = np.diff(np.minimum(np.cumsum(weights[order], axis=1), kept), axis=1, prepend=0.0)
    # What rounding leaves of a trimmed row's weight would let a gross outlier back in.
    values = np.where(counted > 1e-12 * kept, np.take_along_axis(values, order, axis=1), 0.0)
    return np.asarray((counted * values).sum(axis=1) / kept)
