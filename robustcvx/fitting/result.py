"""The result of a solve."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, overload

import numpy as np

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.engine.precision import precision_notices
from robustcvx.engine.solution import Solution
from robustcvx.errors import InputError, listing
from robustcvx.inference import determination
from robustcvx.inference.distances import robust_distances
from robustcvx.inference.linear import infer
from robustcvx.inference.prediction import Prediction, predict_interval
from robustcvx.inference.result import Inference
from robustcvx.inference.robustness import robustness_weights
from robustcvx.inference.sample import Refittable, Sample
from robustcvx.inference.summary import summarise
from robustcvx.linalg.threads import threads_for
from robustcvx.model.checks import as_floats, as_matrix
from robustcvx.model.frames import as_pandas
from robustcvx.model.labels import row_labels, shared_labels
from robustcvx.model.observations import as_names
from robustcvx.model.problem import Problem
from robustcvx.text import Text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Refittable):
    """A solved problem.

    Attributes
    ----------
    problem : Problem
        What was solved.
    x : array
        The coefficients.
    residuals : array
        y − A x.
    objective : float
        At x, with the penalty.
    status : str
        "optimal" only when the certificate holds. Else "inaccurate" or "iteration_limit";
        "unverified" where no bound could be formed; "stationary" for a nonconvex fit.
    solver : str
        The solver that ran.
    iterations : int
        The solver's steps; for tall data, the passes that tried a point.
    certificate : Certificate
        The proof, from the data and x.
    history : History
        The objective after each step.
    message : str
        The solver's own word on how it ended, if it has one.
    formula : object or None
        For a fit from `fit_formula`: its `text`, and the positions in the data of the `rows` that
        were fitted and of those `dropped`.
    fitted_scale : float or None
        The scale that was estimated with the fit, if one was. See `scale`.
    initial_x : array or None
        Where the search of a high-breakdown fit ended: for `MM`, the S-estimate.
    variables : tuple
        Pairs of a cvxpy variable of your own and its value at the solution.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([[1, 0], [1, 1], [1, 2], [1, 3]], [0, 1, 9, 3], rc.L1(), sigma=1)
    >>> fit.status, fit.outliers, fit.outlier_sizes.round(9)
    ('optimal', array([2]), array([7.]))
    """

    @classmethod
    def of(cls, solution: Solution) -> Fit:
        """The engine's solution, with the methods of a fit."""
        fit = object.__new__(cls)
        vars(fit).update(vars(solution))
        return fit

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix of the whitened A: how far out each row lies in A.

        Only `MM`, `S` and `LTS` resist outliers in A. Under any other loss, a wrong row of high
        leverage can pull the fit to itself, and is then not flagged.
        """
        leverage = np.zeros(len(self.residuals))
        leverage[self._sample.rows] = self._sample.design.leverage
        return leverage

    @property
    def robust_distances(self) -> Array:
        """How far out each row lies in A, by a measure that a group of far rows cannot mask.

        They are Mahalanobis distances from the minimum covariance determinant estimate of A's p
        continuous columns. For normal rows their squares are about χ² with p degrees of freedom.

        Examples
        --------
        >>> import robustcvx as rc
        >>> fit = rc.fit([1, 2, 3, 4, 5, 40, 41], [2, 4, 6, 8, 10, 0, 0], rc.L1())
        >>> fit.robust_distances > 3
        array([False, False, False, False, False,  True,  True])
        """
        return robust_distances(self.problem.A, self.problem.row_weights).values

    @property
    def robustness_weights(self) -> Array:
        """How much each row counts in the fit, from 1 for in full to 0 for not at all.

        They are ψ(t)/t at the final residuals, over its largest value, and do not include the
        `weights` that were given. Under a loss with a kink, such as L1, a residual counts as at
        least one `scale`. Under `Minimax` the rows at the maximum have 1, and the others 0.

        Examples
        --------
        >>> import robustcvx as rc
        >>> rc.fit([1, 1, 1], [1, 2, 10], rc.Huber(1.0), sigma=1).robustness_weights.round(6)
        array([1.   , 1.   , 0.125])
        """
        return robustness_weights(self._sample)

    @property
    def r_squared(self) -> float:
        """The share of y's variation that the fit explains, among the rows that are no outliers.

        For least squares it is the usual R². Otherwise it is Renaud and Victoria-Feser's, as R's
        `lmrob` gives it: (T − E)/(T − E + a E), where T and E are the total and the residual sum
        of squares under robustness weights, and a makes it the usual R² on normal errors. A fit
        under a convex loss gets the bisquare's weights for this. With no intercept, T is about 0.

        Examples
        --------
        >>> import robustcvx as rc
        >>> A, y = [[1, t] for t in range(8)], [0.1, 0.8, 2.1, 900, 4.2, 4.9, 6.0, 7.1]
        >>> round(rc.fit(A, y, rc.Huber()).r_squared, 2), round(rc.fit(A, y, rc.L2()).r_squared, 2)
        (1.0, 0.01)
        """
        return determination.r_squared(self._sample)

    @property
    def pseudo_r_squared(self) -> float:
        """1 − Σ ρ(t)/Σ ρ(t₀), where t₀ is from the best constant: Koenker and Machado's R¹.

        It is the usual measure for a quantile. Gross outliers in y lower it, unlike `r_squared`.
        """
        return determination.pseudo_r_squared(self._sample)

    @overload
    def predict(self, A: Any) -> Array: ...

    @overload
    def predict(self, A: Any, *, interval: str, **options: Any) -> Prediction: ...

    def predict(
        self,
        A: Any,
        *,
        interval: str | None = None,
        level: float = 0.95,
        sigma: Any = None,
        **options: Any,
    ) -> Array | Prediction:
        """A x for new rows. A DataFrame's columns are matched by name.

        A fit from `fit_formula` takes a table, and gives NaN for a row with a missing value.

        Parameters
        ----------
        interval : {"confidence", "prediction"}, optional
            Return ``(value, lower, upper)``, with an interval for A x or for a new observation.
        level : float
            The chance that an interval holds the truth.
        sigma : float or array, optional
            The new observations' standard deviations, for a prediction interval.
        **options
            Those of `inference`.
        A : array or table
            The new rows.
        """
        rows, is_complete = self._new_rows(A)
        if interval is not None:
            if rows.shape[0] > 1:
                shared_labels(A=A, sigma=sigma)
            if is_complete is not None and np.shape(sigma) == is_complete.shape:
                sigma = as_floats(sigma, "sigma")[is_complete]
            found = predict_interval(
                self._weighted_as(options.get("weights"))._sample,
                rows,
                interval,
                level,
                sigma,
                options,
            )
            return Prediction(*(with_gaps(values, is_complete) for values in found))
        if options or sigma is not None or level != 0.95:
            raise InputError("these options need interval='confidence' or interval='prediction'")
        return with_gaps(rows @ self.x, is_complete)

    def _precision_notices(self) -> list[Warning]:
        return precision_notices(self.problem, self.residuals)

    def _new_rows(self, A: Any) -> tuple[Matrix, Mask | None]:
        """The checked rows, and for a formula which of a table's rows have all their values."""
        A, is_complete = (A, None) if self.formula is None else self.formula.design(A)
        return new_rows(self.problem, A), is_complete

    def _from_formula(self, formula: Any) -> Self:
        twin = copy.copy(self)
        vars(twin)["formula"] = formula
        return twin

    def _fitted_clusters(self, clusters: Any) -> Any:
        return (
            clusters
            if self.formula is None or clusters is None
            else self.formula.clusters(clusters)
        )

    def summary(self, kind: str | None = None, *, level: float = 0.95, **options: Any) -> Text:
        """Status, certificate, coefficients with their uncertainty, flagged rows and leverage.

        Parameters
        ----------
        kind, **options
            As for `inference`.
        level : float
            Of the confidence intervals.
        """
        with threads_for(len(self.x)):
            return summarise(
                self._weighted_as(options.get("weights"))._sample, level, kind, options
            )

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self)

    def _infer(self, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
        with threads_for(len(self.x)):
            return infer(self._sample, kind, clusters, draws, seed)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=6, threshold=12)
        return f"Fit({self.status}, solver={self.solver!r}, objective={self.objective:.8g}, x={x})"


def new_rows(problem: Problem, A: Any) -> Any:
    """Check rows that a fit is to be applied to. With several unknowns, a vector is one row."""
    size, names = problem.A.shape[1], problem.names
    is_labelled, A = row_labels(A) is not None, as_pandas(A, "A")
    if size > 1 and is_labelled and A.ndim == 1 and set(map(str, A.index)) >= set(names or [""]):
        A = A.to_frame().T
    if hasattr(A, "columns") and names is not None and as_names(A.columns) != names:
        by_name = {str(column): column for column in A.columns}
        missing = [name for name in names if name not in by_name]
        if missing:
            raise InputError(f"A lacks the columns {listing(map(repr, missing))}")
        A = A[[by_name[name] for name in names]]
    if size > 1 and np.ndim(A) == 1:
        A = as_floats(A, "A")[None, :]
    matrix = as_matrix(A, "A", names)
    if matrix.shape[1] != size:
        raise InputError(f"A has {matrix.shape[1]} columns, but the fit has {size} coefficients")
    return matrix


def with_gaps(values: Array, is_complete: Mask | None) -> Array:
    """Values for the complete rows, spread over all rows with NaN for the others."""
    if is_complete is None:
        return values
    spread = np.full((len(is_complete), *values.shape[1:]), np.nan)
    spread[is_complete] = values
    return spread
