"""Run a solver on a layout until its answer is certified: rescale, recentre, run again."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.answer import Answer
from robustcvx.driver.history import Recorder
from robustcvx.driver.restarts import Restarts
from robustcvx.driver.rounding import rounded
from robustcvx.errors import SolverError
from robustcvx.proof.certificate import Certificate, DualPoint, Evaluation
from robustcvx.solvers.base import Control, Solver, Task, checked_outcome
from robustcvx.solvers.registry import candidates
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale, estimate_scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median
from robustcvx.standardise.start import rough_fit

if TYPE_CHECKING:
    from robustcvx.proof.conic import ConicBound

# Beside a penalty, a start whose residuals are below this share of y's spread fits all too well.
_OVERFITTED = 1e-6
# The penalty is then taken to leave residuals of this share.
_PENALISED = 0.03
# A conic bound that judges other points must leave most of their tolerance to them.
_BOUND_TOL = 1e-7
# An x that moves no residual by this many units may be zero itself.
_NEXT_TO_ZERO = 1e-7


class Driver:
    """Solves and judges one layout."""

    def __init__(self, layout: Layout, x0: Array | None = None) -> None:
        self.layout, self.warm = layout, x0 is not None
        self.start = rough_fit(layout) if x0 is None else _without_excess(layout, x0)
        self.start_scale: float | None = None
        if layout.problem.estimates_scale:
            found = estimate_scale(layout, self.start)
            self.start_scale = max(found.level, found.least) if found.is_zero else found.value
        self.first_task = layout.task(self.start, self.start_scale, least_unit=0.0)
        is_penalised = (
            layout.costs > layout.losses or layout.obstacles
        ) and layout.y_spread < np.inf
        few_rows = len(layout.problem.y) <= 2 * len(self.start)
        if is_penalised and (few_rows or self.first_task.unit < _OVERFITTED * layout.y_spread):
            self.first_task = layout.task(
                self.start, self.start_scale, least_unit=_PENALISED * layout.y_spread
            )
        self._provers: dict[float | None, Answer | None] = {}

    def solve(
        self,
        choice: str | Solver,
        tol: float | None = None,
        max_iter: int | None = None,
        keep_iterates: bool = False,
    ) -> Answer:
        """The first accepted answer of the solvers that `choice` stands for, or else the best."""
        answers, failure = list[Answer](), None
        for driver, solver in self._attempts(choice):
            control = Control(tol or solver.default_tol, max_iter, self.warm)
            try:
                answer = _Run(
                    driver, solver, control, Recorder(solver.name, keep_iterates)
                ).rounds()
            except SolverError as error:
                failure = failure or error
                continue
            if answer.outcome.stop == "unbounded" and self.layout.problem.has_callables:
                # A finite gap comes from a checked lower bound, which a back end cannot overrule.
                if not any(np.isfinite(other.certificate.gap) for other in answers):
                    return answer
                continue
            answers.append(answer)
            limited = max_iter is not None and answer.outcome.stop == "iteration_limit"
            hopeless = answer.outcome.stop == "infeasible" and not solver.is_reference
            if answer.is_accepted or limited or hopeless:
                break
        if not answers:
            assert failure is not None
            raise failure
        return min(answers, key=lambda answer: answer.shortfall)

    def _attempts(self, choice: str | Solver) -> Iterator[tuple[Driver, Solver]]:
        """The solvers to try in turn, each with the driver whose layout and start it is to use."""
        for place, solver in enumerate(candidates(choice, self.first_task)):
            yield self, solver
            if self.layout.obstacles and not place:
                # The basis and the start know nothing of a callable that could not be read. Where
                # that decides the fit, the user's own unknowns and origin suit it better.
                plain = Layout(self.layout.problem, whiten=False)
                yield Driver(plain, np.zeros(len(self.start))), solver

    def _prover(self, scale: Scale | None) -> Answer | None:
        """A solve at this scale, for judging an x that came without a dual point.

        Only its dual point is used, and that is checked like any other. The x is never touched.
        """
        key = None if scale is None else float(f"{scale.value:.6e}")
        if key not in self._provers:
            obstacles, answers = self.layout.obstacles, []
            control = Control(_BOUND_TOL) if obstacles else Control()
            for driver, solver in self._attempts("auto"):
                if obstacles or not solver.is_reference:
                    with contextlib.suppress(SolverError):
                        answers.append(
                            _Run(driver, solver, control, Recorder("", False), scale).rounds()
                        )
                if answers and answers[-1].is_accepted:
                    break
            self._provers[key] = min(answers, key=lambda answer: answer.shortfall, default=None)
        return self._provers[key]

    def native_dual(self, scale: Scale | None) -> DualPoint | None:
        """The dual point of a native solve at this scale."""
        answer = self._prover(scale)
        return None if answer is None else answer.dual

    def judge(self, evaluation: Evaluation, tol: float) -> Certificate:
        """The certificate of an x that came without a dual point."""
        if self.layout.obstacles:
            answer = self._prover(evaluation.scale)
            return evaluation.certificate(None if answer is None else answer.bound, tol)
        certificate = evaluation.certificate(None, tol)
        if certificate.gap > tol:
            gap = evaluation.gap(self.native_dual(evaluation.scale))
            certificate = replace(certificate, gap=min(gap, certificate.gap))
        has_variables = self.layout.lift is not None and self.layout.lift.variables
        if has_variables and not certificate.ok and (answer := self._prover(evaluation.scale)):
            # Any values of the user's own variables may prove x, so try those of the optimum too.
            values = answer.evaluation.task.auxiliary
            other = Evaluation(self.layout, evaluation.x, evaluation.scale, values)
            certificate = other.certificate(answer.dual, tol) or certificate
        return certificate


class _Run:
    """One solver's way from the start to its last answer."""

    def __init__(
        self,
        driver: Driver,
        solver: Solver,
        control: Control,
        recorder: Recorder,
        fixed_scale: Scale | None = None,
    ) -> None:
        self.driver, self.layout, self.solver = driver, driver.layout, solver
        self.control, self.recorder, self.fixed_scale = control, recorder, fixed_scale
        self.x, self.iterations, self.runs = driver.start, 0, 0
        self.scale = driver.start_scale if fixed_scale is None else fixed_scale.value
        self.dual: DualPoint | None = None
        self.bound: ConicBound | None = None
        self.auxiliary: Array | None = None
        self.least_unit = 0.0

    def rounds(self) -> Answer:
        answer = self._round()
        restarts = Restarts(answer, self.driver.first_task.unit)
        with contextlib.suppress(SolverError):
            while (restart := restarts.after(answer)) and not self._is_spent():
                self.least_unit = restart.least_unit
                answer = self._round()
        reasons = tuple(restart.reason for restart in restarts.made)
        return replace(restarts.best, iterations=self.iterations, restarts=reasons)

    def _is_spent(self) -> bool:
        limit = self.control.max_iter
        return limit is not None and self.iterations >= limit

    def _round(self) -> Answer:
        if self.scale is None or self.fixed_scale is not None:
            self._run_once()
        else:
            # The conic proof charges a miss in the scale by its square.
            tol = self.control.tol
            settle(
                self._refit, self.scale, 10 * tol if self.layout.obstacles else min(tol / 100, 1e-8)
            )
        evaluation = Evaluation(self.layout, self.x, self.fixed_scale, self.auxiliary)
        certificate, outcome = self._judge(evaluation), self.outcome
        if self._is_spent() and not certificate.ok:
            outcome = replace(outcome, stop="iteration_limit")
        return Answer(
            self.solver,
            outcome,
            evaluation,
            certificate,
            self.dual,
            self.iterations,
            self.recorder,
            self.bound,
        )

    def _refit(self, scale: float) -> Scale | None:
        self.scale = scale
        self._run_once()
        if self.outcome.stop in ("infeasible", "unbounded", "iteration_limit") or self._is_spent():
            return None
        return estimate_scale(self.layout, self.x)

    def _run_once(self) -> None:
        layout, control = self.layout, self.control
        is_first = not self.runs and self.fixed_scale is None
        task = (
            self.driver.first_task
            if is_first
            else layout.task(
                self.x, self.scale, least_unit=self.least_unit, auxiliary=self.auxiliary
            )
        )
        left = None if control.max_iter is None else control.max_iter - self.iterations
        estimates = self.scale is not None and self.fixed_scale is None
        control = replace(
            control,
            max_iter=left,
            warm=control.warm or self.runs > 0,
            record=self.recorder.for_task(task),
            rescale=(lambda t: self._scale_ratio(task, t)) if estimates else None,
        )
        outcome = self.solver.run(task, control)
        if not self.solver.is_reference:
            outcome = checked_outcome(self.solver.name, outcome, task)
        self.outcome = outcome
        self.iterations, self.runs = self.iterations + outcome.iterations, self.runs + 1
        if not np.isfinite(outcome.x).all():
            raise SolverError(f"{self.solver.name} ran into numbers that are not finite")
        self.auxiliary = task.restore_auxiliary(outcome.x)
        self.x = rounded(task, task.restore(outcome.x), snap=not self.solver.is_reference)
        self.least_unit = 0.0
        self.dual = None
        if outcome.z is not None:
            self.dual = DualPoint(outcome.z, task.unit, task.log_factor, self.scale)
        if outcome.conic is not None:
            from robustcvx.proof.conic import ConicBound

            programme, point = outcome.conic
            self.bound = ConicBound(programme, point, self.scale, control.tol)
        if self.solver.is_reference:
            self.recorder.add_point(task, outcome.x)
        if (layout.obstacles or not layout.noise_floor) and self.x.any():
            self._try_zero(task)

    def _try_zero(self, task: Task) -> None:
        """Take x = 0 if that is certified: y may be mostly zero, or a penalty overwhelming."""
        if np.abs(self.layout.matrix @ self.x).max() < _NEXT_TO_ZERO * task.unit:
            zero = Evaluation(self.layout, np.zeros(len(self.x)), self.fixed_scale)
            if self._judge(zero).ok:
                self.x, self.auxiliary = zero.x, zero.task.auxiliary

    def _judge(self, evaluation: Evaluation) -> Certificate:
        if self.bound is not None:
            return evaluation.certificate(self.bound, self.control.tol)
        if self.dual is None and self.fixed_scale is None and self.outcome.stop != "infeasible":
            return self.driver.judge(evaluation, self.control.tol)
        return evaluation.certificate(self.dual, self.control.tol)

    def _scale_ratio(self, task: Task, t: Array) -> float:
        assert self.scale is not None
        rows = task.spans[0]
        weights = None if self.layout.problem.weights is None else task.rows.weights[rows]
        median = weighted_median(np.abs(t[rows]), weights)
        return max(median, 1e-12) * task.unit / NORMAL_MEDIAN / self.scale


def _without_excess(layout: Layout, x0: Array) -> Array:
    """x0, unless it is so large along a dropped direction that it would cost the fit its digits."""
    if layout.transform.shape[1] == len(x0):
        return x0
    short, sizes = layout.shortest(x0), abs(layout.matrix)
    is_excessive = (sizes @ np.abs(x0)).max() > 1e3 * (sizes @ np.abs(short)).max()
    return short if is_excessive else x0
