"""Several regression quantiles in one call."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.engine.notices import convergence_notices
from robustcvx.engine.request import Request
from robustcvx.engine.small import kernel_criterion, solution_from, solve_variants, warn_if_slow
from robustcvx.errors import InputError, listing, warn
from robustcvx.fitting.result import Fit, new_rows, with_gaps
from robustcvx.fitting.solve import solve_quietly
from robustcvx.inference.clusters import cluster_ways
from robustcvx.inference.hypotheses import WaldTest, as_hypotheses
from robustcvx.inference.quantile_process import equality_test, joint_covariance, slope_rows
from robustcvx.inference.result import Inference
from robustcvx.inference.summary import summarise_quantiles
from robustcvx.methods.noncrossing import Crossings, uncross
from robustcvx.model.checks import as_vector
from robustcvx.model.losses import Quantile
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver
from robustcvx.text import Text


@dataclass(frozen=True, eq=False, repr=False)
class QuantileFits:
    """The result of `fit_quantiles`. ``fits[0.9]`` is that quantile's `Fit`.

    Attributes
    ----------
    taus : tuple of float
        The quantiles, in the order given.
    fits : tuple of Fit
        One for each quantile.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fits = rc.fit_quantiles([1, 1, 1], [1, 2, 9], [0.1, 0.9])
    >>> fits[0.9].x.round(9), fits.status
    (array([9.]), 'optimal')
    """

    taus: tuple[float, ...]
    fits: tuple[Fit, ...]

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    def __getitem__(self, tau: float) -> Fit:
        for own, fit in zip(self.taus, self.fits, strict=True):
            if abs(own - tau) < 1e-12:
                return fit
        raise KeyError(f"{tau} is not among the quantiles {listing(self.taus)}")

    @property
    def x(self) -> Array:
        """The coefficients, with a row for each quantile."""
        return np.array([fit.x for fit in self.fits])

    @property
    def objective(self) -> float:
        """The sum of the fits' objectives."""
        return sum(fit.objective for fit in self.fits)

    @property
    def status(self) -> str:
        """The first status that is not "optimal", if there is one."""
        return next((fit.status for fit in self.fits if fit.status != "optimal"), "optimal")

    @property
    def crossings(self) -> Indices:
        """The rows of A at which a lower quantile is fitted above a higher one."""
        rising = [self.fits[index] for index in np.argsort(self.taus)]
        problem = rising[0].problem
        crossed = Crossings(rising, problem.A).gaps([fit.x for fit in rising]) < -1
        return np.flatnonzero(crossed.any(axis=0) & (problem.row_weights > 0))

    @property
    def standard_errors(self) -> Array:
        """Each fit's `standard_errors`, in the shape of `x`."""
        return np.array([fit.standard_errors for fit in self.fits])

    def confidence_intervals(self, level: float = 0.95, **options: Any) -> Array:
        """Each fit's `confidence_intervals`: quantiles × coefficients × 2.

        Parameters
        ----------
        level, **options
            As for `Fit.confidence_intervals`.
        """
        return np.array([fit.confidence_intervals(level, **options) for fit in self.fits])

    def predict(self, A: Any) -> Array:
        """The fitted quantiles at new rows, with a column for each quantile.

        Parameters
        ----------
        A : array or table
            The new rows.
        """
        rows, is_complete = self.fits[0]._new_rows(A)
        return with_gaps(rows @ self.x.T, is_complete)

    @property
    def formula(self) -> Any:
        """As for `Fit`."""
        return self.fits[0].formula

    def covariance(self, kind: str | None = None, **options: Any) -> Array:
        """The covariance of ``x.ravel()``, within and between the quantiles.

        Between two of them it is (min(τₖ, τₗ) − τₖ τₗ) Hₖ⁻¹ (Σ aᵢ aᵢᵀ) Hₗ⁻¹. The arguments are
        those of `Fit.inference`.
        """
        rows = np.eye(len(self.fits[0].x))
        return joint_covariance(self._inferences(kind, options), self.taus, rows)

    def equal_slopes_test(
        self, names: Any = None, *, kind: str | None = None, **options: Any
    ) -> WaldTest:
        """Wald's test that the slopes are the same at all the quantiles, as R's `anova.rq`.

        A small p-value says that the predictors change the spread or shape of y, and do not just
        shift it.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test. By default, all but the intercept.
        kind, **options
            As for `Fit.inference`.

        Examples
        --------
        >>> import robustcvx as rc
        >>> t = np.linspace(0, 1, 400)
        >>> y = t * np.random.default_rng(0).normal(size=400)
        >>> fits = rc.fit_quantiles(np.vander(t, 2), y, [0.25, 0.75])
        >>> fits.equal_slopes_test().p_value < 0.001
        True
        """
        first, inferences = self.fits[0], self._inferences(kind, options)
        sample = first._weighted_as(options.get("weights"))._sample
        if names is None:
            rows = slope_rows(sample.constant_direction, len(first.x))
        else:
            rows = as_hypotheses(names, None, first.problem.labels)[0]
        return equality_test(inferences, self.taus, rows, float(sample.weights.sum()))

    def _inferences(self, kind: str | None, options: dict[str, Any]) -> list[Inference]:
        """Each fit's inference, from the same resamples if there are any."""
        first, seed = self.fits[0], options.get("seed", 0)
        clusters = first._fitted_clusters(options.get("clusters"))
        if clusters is not None and len(cluster_ways(clusters, first.problem)) > 1:
            raise InputError("the covariance between quantiles takes clusters of one way")
        if seed is None or isinstance(seed, np.random.Generator):
            options = options | {"seed": int(np.random.default_rng(seed).integers(2**62))}
        return [fit.inference(kind, **options) for fit in self.fits]

    def summary(self, kind: str | None = None, *, level: float = 0.95, **options: Any) -> Text:
        """Each quantile's coefficients with their uncertainty.

        Parameters
        ----------
        kind, level, **options
            As for `Fit.summary`.
        """
        first = self.fits[0]
        head = [
            f"{len(self)} quantiles of {len(first.residuals)} rows: {self.status}",
            *(first.formula.description() if first.formula else ()),
            f"objective {self.objective:.10g}",
            f"rows at which the fits cross: {listing(first._row_names(self.crossings)) or 'none'}",
        ]
        samples = {tau: fit._sample for tau, fit in zip(self.taus, self.fits, strict=True)}
        return summarise_quantiles(head, samples, level, kind, options)

    def __repr__(self) -> str:
        return f"QuantileFits({self.status}, taus=({listing(f'{tau:g}' for tau in self.taus)}))"


def fit_quantiles(
    A: Any,
    y: Any,
    taus: Any,
    *,
    noncrossing: Any = False,
    sigma: Any = None,
    weights: Any = None,
    constraints: Any = (),
    penalty: Any = None,
    names: Any = None,
    solver: str | Solver = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> QuantileFits:
    """Minimise Σₖ Σᵢ weightsᵢ ρ_τₖ((y − A xₖ)ᵢ/sigmaᵢ), with one xₖ for each quantile τₖ.

    The constraints and the penalty apply to each xₖ.

    Parameters
    ----------
    taus : list of float
        The quantiles.
    noncrossing : bool or matrix
        With True, a xₖ must rise with τₖ at every row a of A, and so at every point between
        them. A matrix gives further rows at which that must hold.
    A, y, sigma, weights, constraints, penalty, names, solver, tol, max_iter
        As for `fit`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> A, y = [[1, t] for t in range(7)], [3, 9, 1, 5, 8, 4, 6]
    >>> rc.fit_quantiles(A, y, [0.2, 0.5, 0.8], noncrossing=True).crossings
    array([], dtype=int64)
    """
    levels = np.atleast_1d(as_vector(taus, "taus", each="place", scalar=True)).tolist()
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"taus must hold one or more different quantiles, not {levels}")
    losses = [Quantile(tau) for tau in sorted(levels)]
    problem = Problem(
        A,
        y,
        losses[0],
        sigma=sigma,
        weights=weights,
        constraints=constraints,
        penalty=penalty,
        names=names,
    )
    is_flag = isinstance(noncrossing, bool | np.bool_)
    further = None if is_flag else new_rows(problem, noncrossing)
    options: dict[str, Any] = {"solver": solver, "tol": tol, "max_iter": max_iter}
    solved = _solve_each([problem.with_loss(loss) for loss in losses], options)
    fits, notices = [fit for fit, _ in solved], [one for _, some in solved for one in some]
    if further is not None or noncrossing:
        fits = uncross(fits, further, options)
        notices += convergence_notices(fits[0])
    for notice in {str(notice): notice for notice in notices}.values():
        warn(notice)
    return QuantileFits(tuple(levels), tuple(fits[sorted(levels).index(tau)] for tau in levels))


def _solve_each(
    problems: list[Problem], options: dict[str, Any]
) -> list[tuple[Fit, list[Warning]]]:
    """The fits for rising quantiles. In compiled code each starts from the one below."""
    request = Request.of(problems[0], **options)
    criteria = [found for one in problems if request.is_open and (found := kernel_criterion(one))]
    if len(criteria) < max(len(problems), 2):
        return [solve_quietly(problem, **options) for problem in problems]
    warn_if_slow(len(problems))
    tol = request.tol or Solver.default_tol
    batch = solve_variants(problems[0], criteria, tol)
    return [
        (Fit.of(solution_from(batch, k, problem, criteria[k].solver, tol)), [])
        if is_proved
        else solve_quietly(problem, **options)
        for k, (problem, is_proved) in enumerate(zip(problems, batch.is_proved, strict=True))
    ]
