"""Fits of a model that is not linear in its unknowns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.driver.history import History
from robustcvx.errors import ConvergenceWarning, InputError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import CERTIFY_TOL
from robustcvx.methods.nonlinear.differences import CentralDifferences
from robustcvx.methods.nonlinear.linearisation import Linearisation, high_power
from robustcvx.methods.nonlinear.restoration import relaxed_fit, run_with_restoration
from robustcvx.methods.nonlinear.trust_region import MOST_ITERATIONS, TrustRegion, is_solved
from robustcvx.model.checks import as_floats, as_matrix, as_positive, as_vector
from robustcvx.model.labels import row_labels
from robustcvx.model.losses import Loss
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate, Evaluation
from robustcvx.standardise.layout import Layout


class NonlinearFit(Fit):
    """A `Fit` whose `problem` is the model linearised at x."""

    _is_linear = False

    def predict(self, A: Any, **options: Any) -> Any:
        raise InputError("a nonlinear fit has no design matrix; call your model with fit.x")


def fit_nonlinear(
    model: Callable[[Array], Any],
    y: Any,
    x0: Any,
    loss: Loss,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    sigma: Any = None,
    cov: Any = None,
    weights: Any = None,
    constraints: Any = (),
    penalty: Any = None,
    names: Any = None,
    solver: Any = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    keep_iterates: bool = False,
) -> Fit:
    """Minimise Σ weightsᵢ ρ((y − model(x))ᵢ/sigmaᵢ) + penalty(x) locally, starting from x0.

    This is the Gauss-Newton method in a trust region: each step is a convex fit of the
    linearised model. Limits hold on the true residuals.

    Parameters
    ----------
    model : callable
        Maps x to the m fitted values. It may return NaN where x is outside its domain.
    x0 : array
        The start.
    jacobian : callable, optional
        Maps x to the m × n derivatives, dense or sparse. By default, central differences.
    tol : float, optional
        The share of the objective that the linearised problem may still gain; 1e-6 at most by
        default.
    max_iter : int, optional
        The most linearisations; 200 by default.
    y, loss, sigma, cov, weights, constraints, penalty, names, solver, keep_iterates
        As for `fit`.

    Returns
    -------
    Fit
        Its status is "stationary" when no nearby x is better to first order, which does not
        exclude a better x far away. On a plateau, where the model has ceased to depend on an
        unknown, it is "inaccurate". `problem` and `certificate` belong to the last
        linearisation.

    Raises
    ------
    InfeasibleError
        If the limits cannot be met anywhere that the search reaches from x0.

    Examples
    --------
    >>> import robustcvx as rc
    >>> t = np.arange(8.0)
    >>> y = 5 * np.exp(-0.3 * t) + 4 * (t == 3)
    >>> fit = rc.fit_nonlinear(lambda x: x[0] * np.exp(-x[1] * t), y, [1, 0], rc.L1())
    >>> fit.x.round(6), fit.status
    (array([5. , 0.3]), 'stationary')
    """
    options = {"sigma": sigma, "cov": cov, "weights": weights, "penalty": penalty, "names": names}
    result, notices = fit_nonlinear_quietly(
        model,
        y,
        x0,
        loss,
        jacobian=jacobian,
        constraints=constraints,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        keep_iterates=keep_iterates,
        **options,
    )
    for notice in notices + result._precision_notices():
        warn(notice)
    return result


def fit_nonlinear_quietly(
    model: Callable[[Array], Any],
    y: Any,
    x0: Any,
    loss: Loss,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    solver: Any = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    keep_iterates: bool = False,
    **options: Any,
) -> tuple[Fit, list[Warning]]:
    """`fit_nonlinear`, with the warnings handed back. `options` are those of `Problem`."""
    for name, function in (("model", model), ("jacobian", model if jacobian is None else jacobian)):
        if not callable(function):
            raise InputError(f"{name} must be a function of x, not {type(function).__name__}")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter >= 1):
        raise InputError(f"max_iter must be a whole number from 1 up, not {max_iter!r}")
    observed, x = as_vector(y, "y"), as_vector(np.atleast_1d(x0), "x0", each="entry").copy()
    shape = (len(observed), len(x))
    values = _checked_model(model, len(observed))
    residuals = observed - as_vector(values(x), "model(x0)")
    slopes = _checked_jacobian(jacobian or CentralDifferences(values, x), shape)
    first = slopes(x)
    declared = Problem(first, observed, loss, row_labels=row_labels(y), **options)

    here = Linearisation(declared, x, residuals, first)
    if not declared.loss.is_convex:
        # From far away, a redescending loss would reject everything.
        opening = declared.with_loss(declared.loss.start())
        here = replace(
            relaxed_fit(values, slopes, replace(here, declared=opening)), declared=declared
        )
    search = TrustRegion(
        values, slopes, here, solver, None if tol is None else as_positive(tol, "tol")
    )
    status = run_with_restoration(search, max_iter or MOST_ITERATIONS)
    return _as_fit(search, status, keep_iterates)


def _checked_model(model: Callable[[Array], Any], count: int) -> Callable[[Array], Array]:
    def values(x: Array) -> Array:
        with np.errstate(all="ignore"):
            fitted = np.array(as_floats(model(x.copy()), "model(x)"))
        if fitted.size != count or max(fitted.shape, default=1) != count:
            raise InputError(f"model(x) has {fitted.size} values, but y has {count}")
        return fitted.ravel()

    return values


def _checked_jacobian(jacobian: Callable, shape: tuple[int, int]) -> Callable[[Array], Matrix]:
    def slopes(x: Array) -> Matrix:
        with np.errstate(all="ignore"):
            matrix = as_matrix(jacobian(x.copy()), "jacobian(x)")
        if matrix.shape != shape:
            raise InputError(f"jacobian(x) must be {shape[0]} × {shape[1]}, not {matrix.shape}")
        return matrix.copy()

    return slopes


def _as_fit(search: TrustRegion, status: str, keep_iterates: bool) -> tuple[Fit, list[Warning]]:
    here, last, tol = search.here, search.fit, search.tol or CERTIFY_TOL
    points, objectives = (np.array(column) for column in zip(*search.path, strict=True))
    problem, proof = here.problem, last.certificate
    if m := high_power(problem):
        with np.errstate(over="ignore"):
            objectives = objectives**m
    if last.fitted_scale == 0 and problem.loss.is_convex:
        objectives[-1] = Evaluation(Layout(problem), here.x).objective()
    # The last solve need only be as good as the fit claims to be.
    proved = is_solved(last, tol)
    status = "inaccurate" if status == "stationary" and not proved else status
    notices = [n for n in search.notices if not (proved and isinstance(n, ConvergenceWarning))]
    if status != "stationary":
        cause = "Raise max_iter, or start nearer the solution"
        if search.plateau.any():
            names = listing(problem.labels[j] for j in np.flatnonzero(search.plateau))
            cause = (
                f"It ended on a plateau, where the model has ceased to depend on {names}; "
                "start elsewhere, or simplify the model"
            )
        elif status == "inaccurate":
            cause = "No step improves the fit; check the start, the model and its jacobian"
        steps = f"{len(points)} linearisation{'s' * (len(points) > 1)}"
        notices.append(
            ConvergenceWarning(f"the nonlinear fit did not converge in {steps}. {cause}")
        )
    gap = proof.gap if math.isnan(proof.gap) else max(proof.gap, search.gap)
    result = NonlinearFit(
        problem=problem,
        x=here.x,
        residuals=here.residuals,
        objective=float(objectives[-1]),
        status=status,
        solver=last.solver,
        iterations=len(points),
        certificate=Certificate(gap, proof.violation, tol),
        history=History(objectives, points if keep_iterates else None),
        fitted_scale=last.fitted_scale,
    )
    return result, notices
