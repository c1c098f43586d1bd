"""Any declared criterion as a scikit-learn regressor."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from robustcvx.errors import InputError, RankWarning, listing, warn
from robustcvx.estimators.base import LinearEstimator, as_sample_weight
from robustcvx.estimators.shortest import shortest, shortest_within
from robustcvx.fitting.solve import solve_quietly
from robustcvx.model.embedding import embed
from robustcvx.model.labels import shared_labels
from robustcvx.model.losses import Huber
from robustcvx.model.problem import Problem


class RobustRegressor(LinearEstimator):
    """Minimise Σ sample_weightᵢ ρ(yᵢ − intercept − Xᵢ coef) + penalty(coef).

    Parameters
    ----------
    loss : Loss, optional
        By default ``Huber()``. A search can set its fields, as in ``loss__threshold``.
    constraints : list, optional
        As for `Problem`, on `coef_` and the residuals. The intercept is free.
    penalty : optional
        As for `Problem`, on `coef_` alone. A search can set ``penalty__alpha``.
    fit_intercept : bool
        Whether to add a constant term.
    solver, tol, max_iter
        As for `solve`.

    Attributes
    ----------
    coef_ : array
        A coefficient for each feature.
    intercept_ : float
        The constant term, or 0.
    scale_ : float
        The standard deviation of an ordinary error.
    outliers_ : array of bool
        The flagged training rows.
    n_iter_ : int
        The solver's steps.
    result_ : Fit
        With the certificate and the standard errors. The intercept is its first coefficient.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.estimators import RobustRegressor
    >>> model = RobustRegressor(rc.L1()).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> round(model.intercept_, 9), model.coef_.round(9)
    (1.0, array([2.]))
    """

    def __init__(
        self,
        loss: Any = None,
        *,
        constraints: Any = (),
        penalty: Any = None,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.loss = loss
        self.constraints = constraints
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; with `deep`, also the fields of the loss and the penalty."""
        parameters = super().get_params(deep)
        for name in ("loss", "penalty") if deep else ():
            owner = getattr(self, name)
            parameters |= {f"{name}__{key}": getattr(owner, key) for key in _fields(owner)}
        return parameters

    def set_params(self, **parameters: Any) -> RobustRegressor:
        """Set parameters. A loss or penalty is replaced by a changed copy."""
        nested = {k: v for k, v in parameters.items() if k.startswith(("loss__", "penalty__"))}
        super().set_params(**{k: v for k, v in parameters.items() if k not in nested})
        for name in ("loss", "penalty"):
            changes = {k.partition("__")[2]: v for k, v in nested.items() if k.startswith(name)}
            owner = self._loss if name == "loss" else self._penalty
            if unknown := sorted(set(changes) - set(_fields(owner))):
                raise InputError(f"{name} is {owner!r}, which has no {listing(unknown)}")
            if changes:
                setattr(self, name, dataclasses.replace(owner, **changes))
        return self

    @property
    def _loss(self) -> Any:
        return Huber() if self.loss is None else self.loss

    @property
    def _penalty(self) -> Any:
        return self.penalty

    def _problem(self, X: Any, y: Any, sample_weight: Any, sigma: Any) -> Problem:
        """The declared problem, with the intercept as its first unknown."""
        labels = shared_labels(X=X, y=y, sample_weight=sample_weight)
        X, y = self._checked(X, y)
        weights = as_sample_weight(sample_weight, len(y))
        problem = Problem(
            X,
            y,
            self._loss,
            sigma=sigma,
            weights=weights,
            constraints=self.constraints,
            penalty=self._penalty,
            row_labels=labels,
        )
        A, names = self._design(X)
        constraints, penalties = embed(problem, A.shape, 0, int(self.fit_intercept))
        return dataclasses.replace(
            problem, A=A, names=names, constraints=constraints, penalty=penalties or None
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, sigma: Any = None) -> Any:
        """Fit the model. A `sample_weight` of 2 is the row twice; `sigma` is as for `Problem`."""
        problem = self._problem(X, y, sample_weight, sigma)
        result, notices = solve_quietly(problem, self.solver, tol=self.tol, max_iter=self.max_iter)
        is_open = any(isinstance(notice, RankWarning) for notice in notices)
        if is_open and not problem.penalties:
            x, has_intercept = result.x, self.fit_intercept
            if problem.constraints:
                x = shortest_within(problem, x, has_intercept=has_intercept)
            else:
                x = shortest(problem.A, problem.row_weights, x, has_intercept=has_intercept)
            result = dataclasses.replace(result, x=x, residuals=problem.y - problem.A @ x)
        for notice in notices + result._precision_notices():
            warn(notice)
        self._keep(result.x)
        self.result_, self.n_iter_ = result, max(result.iterations, 1)
        return self

    @property
    def scale_(self) -> float:
        return self.result_.scale

    @property
    def outliers_(self) -> Any:
        return np.isin(np.arange(len(self.result_.residuals)), self.result_.outliers)


def _fields(owner: Any) -> list[str]:
    is_instance = dataclasses.is_dataclass(owner) and not isinstance(owner, type)
    return [field.name for field in dataclasses.fields(owner)] if is_instance else []
