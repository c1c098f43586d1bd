"""Fit a redescending loss as a sequence of convex fits, each under the last one's weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.driver.history import History
from robustcvx.engine.convex import find_answer
from robustcvx.engine.notices import convergence_notices, rank_notices
from robustcvx.engine.passes import solve_in_passes
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.errors import RankWarning, listing
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import magnitudes
from robustcvx.model.loss import Loss
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import LEAST_WEIGHT, least_weights
from robustcvx.progress import report_step
from robustcvx.proof.certificate import Evaluation
from robustcvx.solvers.base import Solver
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import estimate_scale
from robustcvx.standardise.sizes import ROUNDING
from robustcvx.text import printable

_MOST_FITS = 2000
# A scale that still wanders after this many fits is going round in a cycle.
_PATIENCE = 300
# After this many unproved convex fits in a row, the sequence only follows the solver's errors.
_MOST_FAILURES = 5


def descend(problem: Problem, request: Request) -> tuple[Solution, list[Warning]]:
    """A stationary point, and the warnings about it. `max_iter` counts the convex fits.

    An x is stationary if it is optimal under its own weights, so that is what is certified.
    """
    if tall := solve_in_passes(problem, request):
        result, found = tall
        notices = rank_notices(problem, found.dependent())
        notices = notices or rejection_notices(found.on_pilot(problem.names))
        return result, [*notices, *convergence_notices(result)]
    choice, keep_iterates = request.solver, request.keep_iterates
    sequence = _Sequence(problem, choice, request.tol, request.x0, request.max_iter or _MOST_FITS)
    if choice in ("auto", "irls") and is_bare(problem) and not sequence.rejects_far_rows():
        sequence.repeat(sequence.solve_normal_equations)
    else:
        sequence.repeat(sequence.solve_convex)
    layout = Layout(sequence.convex())
    evaluation = Evaluation(layout, sequence.x)
    certificate = Driver(layout, sequence.x).judge(evaluation, sequence.tol)
    unproved = math.isnan(certificate.gap) and certificate.violation <= certificate.tol
    status = "stationary" if certificate.ok else "unverified" if unproved else "inaccurate"
    result = Solution(
        problem=problem,
        x=sequence.x,
        residuals=problem.y - problem.A @ sequence.x,
        objective=evaluation.objective(),
        status=status if sequence.settled else "iteration_limit",
        solver=sequence.solver,
        iterations=len(sequence.objectives),
        certificate=certificate,
        history=History(
            np.array(sequence.objectives), np.array(sequence.iterates) if keep_iterates else None
        ),
        message="a sequence of convex fits; the certificate is for the last"
        + "; the scale found no fixed point, and was held at its mean" * sequence.is_held,
        fitted_scale=sequence.reported_scale,
        variables=evaluation.variables,
    )
    notices = rank_notices(problem, sequence.opening.dependent) or rejection_notices(layout)
    return result, [*notices, *convergence_notices(result)]


def is_bare(problem: Problem) -> bool:
    """Whether each convex fit is plain weighted least squares."""
    has_more = problem.constraints or problem.penalties or problem.cov is not None
    return not has_more and hasattr(problem.loss, "weight")


class _Sequence:
    """The current x and scale, and the way to them."""

    def __init__(
        self,
        problem: Problem,
        choice: str | Solver,
        tol: float | None,
        x0: Array | None,
        budget: int,
    ) -> None:
        self.problem, self.choice, self.budget = problem, choice, budget
        self.opening = Layout(problem.with_loss(problem.loss.start()))
        if x0 is None:
            x0 = find_answer(Driver(self.opening), choice, tol).evaluation.x
        self.x, self.given_tol, self.tol = x0, tol, tol or 1e-9
        self.solver, self.settled = "irls", False
        self.objectives: list[float] = []
        self.iterates: list[Array] = []
        self._failures = 0
        self.scale: float | None = None
        self.reported_scale: float | None = None
        self.is_held, self._scales = False, list[float]()
        self._pace, self._miss = 1.0, 0.0
        self._rescale()

    @property
    def loss(self) -> Loss:
        return self.problem.loss if self.scale is None else self.problem.loss.at_scale(self.scale)

    def _residuals(self) -> Array:
        seen = self.problem.whitened
        return seen.offset - seen.matrix @ self.x

    def rejects_far_rows(self) -> bool:
        """If so, the columns that were conditioned on all rows do not suit the others."""
        loss: Any = self.loss
        rejected = loss.weight(self._residuals()) < LEAST_WEIGHT
        return bool((least_weights(self.problem.whitened.matrix)[rejected] < LEAST_WEIGHT).any())

    def convex(self) -> Problem:
        """The convex problem that touches this one at x."""
        return self.problem.with_loss(self.loss.majorant(self._residuals()))

    def _rescale(self) -> float:
        """Move an open scale towards the residuals' own. Returns how far off it was."""
        if not self.problem.estimates_scale or self.is_held:
            return 0.0
        recent = self._scales[-_PATIENCE // 2 :]
        if len(self._scales) >= _PATIENCE and _turns_back(recent):
            self.scale = self.reported_scale = float(np.mean(recent))
            self.is_held = True
            return 1.0
        found = estimate_scale(self.opening, self.x)
        self.reported_scale = 0.0 if found.is_zero else found.value
        # Rows that fit to rounding must keep their weight.
        target = max(found.value, 1e3 * found.noise) if found.is_zero else found.value
        miss = target - (self.scale or target)
        if miss * self._miss < -0.8 * self._miss**2:
            # The median can swing between two rows for ever.
            self._pace = max(self._pace / 2, 0.01)
        self.scale, self._miss = target - (1 - self._pace) * miss, miss
        self._scales.append(self.scale)
        return max(abs(miss) - 2 * found.noise, 0.0) / target

    def repeat(self, step: Callable[[], float]) -> None:
        seen, used = self.problem.whitened, self.problem.row_weights > 0
        noise = 4 * ROUNDING * (np.abs(seen.offset) + magnitudes(seen.matrix, self.x))
        level = self.opening.level(*self.opening.residuals(self.x))
        t, previous = self._residuals(), math.inf
        while not self.settled and len(self.objectives) < self.budget:
            self.objectives.append(step())
            self.iterates.append(self.x)
            report_step(self.solver, len(self.objectives), self.objectives[-1])
            before, t = t, self._residuals()
            moves = (np.abs(t - before) - noise) / (level + np.abs(t))
            move = max(float(moves[used].max()), self._rescale())
            # A small move that no longer shrinks is the convex solver's own error.
            self.settled = move <= self.tol / 10 or previous <= move <= 100 * self.tol
            self.settled |= self._failures >= _MOST_FAILURES
            previous = move

    def solve_convex(self) -> float:
        answer = find_answer(Driver(Layout(self.convex()), self.x), self.choice, self.given_tol)
        self.x, self.solver = answer.evaluation.x, answer.solver.name
        self.tol = answer.certificate.tol
        self._failures = 0 if answer.is_accepted else self._failures + 1
        return answer.evaluation.objective()

    def solve_normal_equations(self) -> float:
        """The same step where nothing else is declared, on the matrix that is already prepared."""
        loss: Any = self.loss
        layout = self.opening
        t, design = layout.offset - layout.matrix @ self.x, layout.design
        factors = loss.weight(t)
        design.normal.factor(layout.weights * np.maximum(factors, LEAST_WEIGHT))
        step = design.normal.solve((layout.weights * factors * t) @ design.G)
        self.x = self.x + layout.transform @ step
        return layout.mean_weight * float(layout.weights @ loss.value(t - design.G @ step))


def _turns_back(scales: list[float]) -> bool:
    """Whether a sequence goes to and fro by more than rounding."""
    way = np.abs(np.diff(scales)).sum()
    return bool(way > 2 * abs(scales[-1] - scales[0]) + 1e-6 * scales[-1])


def rejection_notices(layout: Layout) -> list[Warning]:
    """The warning that the rows still in use do not determine x, if they do not."""
    kept = layout.weights > 2 * LEAST_WEIGHT * _declared_weights(layout) / layout.mean_weight
    if layout.lower is not None:
        kept |= layout.lower == layout.upper
    if kept[layout.costed].all() or layout.obstacles:
        return []
    if not kept[layout.observed].any():
        cause = "every row is rejected, so x is only the start; is sigma or scale too small?"
        return [RankWarning(cause)]
    dependent = find_basis(layout.matrix[kept], layout.design.metric[kept]).dependent
    columns = listing(printable(layout.problem.labels[column]) for column in dependent)
    cause = f"the rows that are not rejected do not determine {columns}, which depend on the start"
    return [RankWarning(cause)] if len(dependent) else []


def _declared_weights(layout: Layout) -> Array:
    """The user's weight of each observation's row, and zero on all other rows."""
    weights = np.zeros(len(layout.offset))
    for term, span in zip(layout.terms[: layout.losses], layout.spans, strict=False):
        if term.rows is not None:
            weights[span] = layout.problem.row_weights[term.rows]
    return weights
