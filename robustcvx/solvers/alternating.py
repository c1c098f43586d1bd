"""Fuchs' alternating minimisation of ½‖y − A x − u‖² + h‖u‖₁, which is Huber's objective.

The state is v = y − u, the observations less their outliers: a gross outlier then costs no digits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from robustcvx.arrays import EPS, Array, Matrix
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.normal import cholesky_solve, regularised_cholesky
from robustcvx.model.parts import Piece
from robustcvx.solvers.base import Control, Outcome, Solver, Stop, Task

_MAX_ITER = 20_000
# Most fits end within this many of the paper's steps. Slower ones then gather momentum.
_PLAIN_STEPS = 40
# A step moves the fit by one threshold at most, so least squares must not be further off than this.
_FURTHEST_START = 100.0


@dataclass(frozen=True, kw_only=True)
class Alternating(Solver):
    """Fuchs' alternation for Huber's loss, ``solver="alternating"``.

    From u = 0 it repeats x = A⁺(y − u) and u = soft(y − A x, h), where soft moves each entry
    towards zero by h. One factorisation serves all steps, and none raises the objective. With
    `cov`, A⁺ is generalised least squares, and u takes a proximal step.

    Parameters
    ----------
    accelerate : bool
        Help where the paper's steps would crawl: add Nesterov's momentum after 40 steps, start from
        a rough robust fit if gross outliers put least squares out of reach, and come down to a tiny
        threshold through larger ones (only then can the objective rise on the way). False gives the
        paper's steps throughout.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Huber(1), sigma=1, solver="alternating").x.round(9)
    array([2.])
    """

    name = "alternating"
    accelerate: bool = True

    def refusal(self, task: Task) -> str | None:
        problem, part = task.problem, task.form.plain_part
        is_soft = isinstance(part, Piece) and part.softness > 0 and part.low < 0 < part.high
        is_bare = not problem.constraints and problem.penalty is None
        # Under `cov`, only Huber's loss has outlier variables with a cost of their own.
        has_outliers = any(t.coupling is not None and t.curve is not None for t in task.terms)
        is_own_form = problem.loss.takes_covariance and has_outliers
        is_coupled = is_own_form and is_bare and task.form.lower is None
        if not task.obstacles and ((is_soft and not getattr(part, "knot", 0)) or is_coupled):
            return None
        return "it solves only Huber fits without constraints or penalties"

    def run(self, task: Task, control: Control) -> Outcome:
        model = _Independent(task) if task.form is task.rows else _Correlated(task)
        b = task.rows.b
        point = model.fitted(b)
        is_far = np.abs(point.q).max() > _FURTHEST_START * min(model.high.max(), 1.0)
        if control.warm or (self.accelerate and is_far):
            point = model.fitted(model.cleaned(np.zeros(len(b))))
        control.record(*model.in_form(point))
        steps, budget = 1, control.max_iter or _MAX_ITER
        for widening in _widenings(task, point) if self.accelerate else [1.0]:
            model.widening = widening
            tol = 1e-3 * control.tol if widening == 1 else 1e-5
            for new in itertools.islice(self._steps(model, point, tol), budget - steps):
                point, steps = new, steps + 1
                control.record(*model.in_form(point))
        stop: Stop = "converged" if steps < budget else "iteration_limit"
        return Outcome(model.in_form(point)[0], model.dual(point), steps, stop)

    def _steps(self, model: _Independent, point: _Point, tol: float) -> Iterator[_Point]:
        """The points after `point`, until u moves by less than `tol` thresholds."""
        least = tol * min(model.widening * model.high.min(), 1.0)
        previous, run_up = point, 0
        for step in itertools.count(1):
            v = model.cleaned(point.q)
            if np.abs(v - point.v).max() <= max(least, 8 * EPS * np.abs(point.q).max()):
                return
            new = None
            if self.accelerate and step >= _PLAIN_STEPS:
                new = _with_momentum(model, point, previous, run_up / (run_up + 3))
            run_up = 0 if new is None else run_up + 1
            previous, point = point, new or model.fitted(v)
            yield point


def _widenings(task: Task, point: _Point) -> list[float]:
    """Factors on the threshold that lead down to 1. Steps of a tiny one would get nowhere."""
    distances = np.abs(task.rows.b - point.q)
    # The median of those that are left when as many rows as unknowns are fitted exactly.
    typical = min(float(np.quantile(distances, 0.5 + len(point.x) / len(distances) / 2.01)), 10.0)
    ratio = typical * task.unit / getattr(task.problem.loss, "cutoff", math.inf)
    return [10.0**k for k in range(int(math.log10(ratio)), -1, -1)] if ratio > 100 else [1.0]


@dataclass(frozen=True)
class _Point:
    """The cleaned observations v, their least squares x, and the q around which to threshold."""

    v: Array
    x: Array
    q: Array


def _with_momentum(
    model: _Independent, point: _Point, previous: _Point, share: float
) -> _Point | None:
    """A step from beyond `point`, or None if that overshoots."""
    v = model.cleaned(point.q + share * (point.q - previous.q))
    ahead = point.v + share * (point.v - previous.v)
    if (ahead - v) @ ((v - point.v) / model.variances) > 0:
        return None
    new = model.fitted(v)
    rises = model.widening == 1 and model.objective(new) > model.objective(point) * (1 + 8 * EPS)
    return None if rises else new


class _Independent:
    """The two halves of a step, for uncorrelated rows. There q is A x."""

    def __init__(self, task: Task) -> None:
        self.form, self.b, self.G = task.form, task.rows.b, task.rows.G
        self.variances, self.low, self.high = (np.empty(len(self.b)) for _ in range(3))
        for group in task.rows.groups:
            part = group.curve.parts[0]
            assert isinstance(part, Piece)
            self.variances[group.rows] = part.softness / task.rows.weights[group.rows]
            self.low[group.rows], self.high[group.rows] = part.low, part.high
        self.widening = 1.0
        self._factor(task)
        # From limits on the slope to limits on the residual.
        self.low *= self.variances * task.rows.weights
        self.high *= self.variances * task.rows.weights

    def _factor(self, task: Task) -> None:
        self.form.design.normal.factor(1 / self.variances)

    def fitted(self, v: Array) -> _Point:
        """Minimise over x."""
        x = self.form.design.normal.solve((v / self.variances) @ self.G)
        return _Point(v, x, self.G @ x)

    def cleaned(self, q: Array) -> Array:
        """Minimise over u, and return b − u."""
        t = self.b - q
        kept = np.minimum(np.maximum(t, self.widening * self.low), self.widening * self.high)
        return np.where(kept == t, self.b, q + kept)

    def dual(self, point: _Point) -> Array:
        return np.minimum(np.maximum(self.b - point.q, self.low), self.high) / self.variances

    def in_form(self, point: _Point) -> tuple[Array, Array]:
        """The form's unknowns and residuals."""
        return point.x, self.b - point.q

    def objective(self, point: _Point) -> float:
        return self.form.objective(self.in_form(point)[1])


class _Correlated(_Independent):
    """The same under a covariance C, where the best u for a given x has no closed form.

    A diagonal D ≤ C stands in for C in that half. It bounds the objective from above, so the step
    still descends, and it is a soft thresholding around q = v − D C⁻¹(v − A x).
    """

    def _factor(self, task: Task) -> None:
        self.span, coupling = task.spans[-1], task.terms[-1].coupling
        noise = self.form.groups[-1].curve.parts[0]
        assert isinstance(noise, Piece) and coupling is not None
        self.coupling, self.softness = coupling, noise.softness
        linked = sp.csc_array(noise.softness * (coupling @ coupling.T))
        alone = sp.diags_array(self.variances[: self.span.start])
        covariance = sp.block_diag([alone, linked], format="csc") if self.span.start else linked
        self.variances[self.span] = _diagonal_below(linked)
        self.solve = _generalised_least_squares(self.G, covariance)

    def fitted(self, v: Array) -> _Point:
        x, z = self.solve(v)
        return _Point(v, x, v - self.variances * z)

    def _noise(self, point: _Point) -> Array:
        return self.softness * (((point.v - point.q) / self.variances)[self.span] @ self.coupling)

    def dual(self, point: _Point) -> Array:
        z = super().dual(point)
        return np.concatenate([z, z[self.span] @ self.coupling])

    def in_form(self, point: _Point) -> tuple[Array, Array]:
        t, noise = self.b - self.G @ point.x, self._noise(point)
        t[self.span] = (self.b - point.v)[self.span]
        return np.concatenate([point.x, noise]), np.concatenate([t, noise])


def _diagonal_below(covariance: Matrix) -> Array:
    """The variances times the correlation matrix's least eigenvalue, by inverse iteration."""
    deviations, solve = np.sqrt(covariance.diagonal()), splu(covariance).solve
    vector, growth = np.random.default_rng(0).standard_normal(len(deviations)), 1.0
    for _ in range(60):
        vector = deviations * solve(deviations * vector / growth)
        growth = float(np.linalg.norm(vector))
    return 0.9 * deviations**2 / growth


def _generalised_least_squares(
    G: Matrix, covariance: Matrix
) -> Callable[[Array], tuple[Array, Array]]:
    """Factor once. The function returned maps v to its best x and to C⁻¹(v − G x)."""
    rows, size = G.shape
    if is_sparse(G):
        saddle = splu(sp.block_array([[covariance, G], [G.T, None]], format="csc"))

        def solve_sparse(v: Array) -> tuple[Array, Array]:
            both = saddle.solve(np.concatenate([v, np.zeros(size)]))
            return both[rows:], both[:rows]

        return solve_sparse
    factor = splu(covariance)
    weighted = factor.solve(G) if size else G
    lower = regularised_cholesky(G.T @ weighted)

    def solve_dense(v: Array) -> tuple[Array, Array]:
        x = cholesky_solve(lower, v @ weighted)
        return x, factor.solve(v - G @ x)

    return solve_dense
