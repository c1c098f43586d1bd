"""Run a solver on a layout until its answer is certified: rescale, recentre, run again."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from robustcvx.arrays import EPS, Array
from robustcvx.driver.history import Recorder
from robustcvx.errors import SolverError
from robustcvx.linalg.matrices import column_peaks, row_squares
from robustcvx.model.constraints import Bounds
from robustcvx.model.penalties import GroupLasso, Lasso
from robustcvx.proof.certificate import Certificate, DualPoint, Evaluation
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.reference.backends import Clarabel
from robustcvx.solvers.registry import candidates
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale, estimate_scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, lower_median, weighted_median
from robustcvx.standardise.start import rough_fit

if TYPE_CHECKING:
    from robustcvx.proof.conic import ConicBound

# Each round gains the solver's own accuracy again, or goes its full reach again.
_MOST_ROUNDS = 12
# A group that moves no residual by this many units is at the apex of its cone.
_TINY_GROUP = 1e-8


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's answer, with its verdict."""

    solver: Solver
    outcome: Outcome
    evaluation: Evaluation
    certificate: Certificate
    dual: DualPoint | None
    iterations: int
    recorder: Recorder
    bound: ConicBound | None = None

    @property
    def is_accepted(self) -> bool:
        """Certified; or, where nothing can be proved, feasible and called optimal by the solver."""
        certificate = self.certificate
        if math.isnan(certificate.gap):
            return self.outcome.stop == "converged" and certificate.violation <= certificate.tol
        return certificate.ok

    @property
    def shortfall(self) -> tuple[bool, float, float]:
        """Lower is better."""
        certificate = self.certificate
        gap = 0.0 if math.isnan(certificate.gap) else certificate.gap
        return not self.is_accepted, max(certificate.violation, certificate.tol), gap


class Driver:
    """Solves and judges one layout."""

    def __init__(self, layout: Layout, x0: Array | None = None) -> None:
        self.layout, self.warm = layout, x0 is not None
        self.start = rough_fit(layout) if x0 is None else _without_excess(layout, x0)
        self.start_scale: float | None = None
        if layout.problem.estimates_scale:
            found = estimate_scale(layout, self.start)
            self.start_scale = max(found.level, found.least) if found.is_zero else found.value
        # A penalty pulls the fit away from a start that may fit the data all too well.
        self.first_task = layout.task(self.start, self.start_scale, least_unit=0.0)
        pulled = (layout.costs > layout.losses or layout.obstacles) and layout.y_spread < np.inf
        few_rows = len(layout.problem.y) <= 2 * len(self.start)
        if pulled and (few_rows or self.first_task.unit < 1e-6 * layout.y_spread):
            self.first_task = layout.task(
                self.start, self.start_scale, least_unit=0.03 * layout.y_spread
            )
        self._bounds: dict[float | None, ConicBound | None] = {}
        self._native: dict[float | None, DualPoint | None] = {}

    def solve(
        self,
        choice: str | Solver,
        tol: float | None = None,
        max_iter: int | None = None,
        keep_iterates: bool = False,
    ) -> Answer:
        """The first accepted answer of the solvers that `choice` stands for, or else the best."""
        answers, failure = [], None
        for solver in candidates(choice, self.first_task):
            control = Control(tol or solver.default_tol, max_iter, self.warm)
            try:
                answer = _Run(self, solver, control, Recorder(solver.name, keep_iterates)).rounds()
            except SolverError as error:
                failure = failure or error
                continue
            if answer.outcome.stop == "unbounded" and self.layout.problem.has_callables:
                return answer
            answers.append(answer)
            limited = max_iter is not None and answer.outcome.stop == "iteration_limit"
            hopeless = answer.outcome.stop == "infeasible" and not solver.is_reference
            if answer.is_accepted or limited or hopeless:
                break
        if not answers:
            assert failure is not None
            raise failure
        return min(answers, key=lambda answer: answer.shortfall)

    def native_dual(self, scale: Scale | None) -> DualPoint | None:
        """A dual point from a native solve, for judging an x that came without one.

        Only the dual point is used, and it is checked like any other. The x is never touched.
        """
        key = None if scale is None else float(f"{scale.value:.6e}")
        if key not in self._native:
            self._native[key] = None
            for solver in (s for s in candidates("auto", self.first_task) if not s.is_reference):
                with contextlib.suppress(SolverError):
                    answer = _Run(self, solver, Control(), Recorder("", False), scale).rounds()
                    self._native[key] = answer.dual
                    if answer.is_accepted:
                        break
        return self._native[key]

    def conic_bound(self, scale: Scale | None) -> ConicBound | None:
        """The same where the layout has obstacles: the bound from Clarabel's solve."""
        key = None if scale is None else float(f"{scale.value:.6e}")
        if key not in self._bounds:
            self._bounds[key] = None
            with contextlib.suppress(SolverError):
                run = _Run(self, Clarabel(), Control(1e-8), Recorder("", False), scale)
                self._bounds[key] = run.rounds().bound
        return self._bounds[key]

    def judge(self, evaluation: Evaluation, tol: float) -> Certificate:
        """The certificate of an x that came without a dual point."""
        if self.layout.obstacles:
            return evaluation.certificate(self.conic_bound(evaluation.scale), tol)
        certificate = evaluation.certificate(None, tol)
        if certificate.gap > tol:
            gap = evaluation.gap(self.native_dual(evaluation.scale))
            certificate = replace(certificate, gap=min(gap, certificate.gap))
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
        # The length of the last move, if it was so long that the optimum may lie further still.
        self.stride = 0.0

    def rounds(self) -> Answer:
        best: Answer | None = None
        idle, unit = 0, self.driver.first_task.unit
        for round_ in range(_MOST_ROUNDS if self.solver.restarts else 1):
            try:
                answer = self._round()
            except SolverError:
                if best is None:
                    raise
                break
            gained = best is None or answer.shortfall < best.shortfall
            # A fit on its way to a far optimum has no gap to show for it, but its unit changes.
            moved = best is None or not 0.5 < answer.evaluation.task.unit / unit < 2
            unit = answer.evaluation.task.unit
            if best is None or answer.shortfall <= best.shortfall:
                best = answer
            if round_ == 0 and not answer.is_accepted and not self.stride:
                self.stride = self._coarse_unit(answer.evaluation)
            idle = 0 if gained or moved or self.stride else idle + 1
            stop = answer.outcome.stop
            given_up = stop == "unbounded" or (
                stop == "infeasible" and (round_ or self.solver.is_reference)
            )
            if answer.is_accepted or given_up or idle > 1 or self._is_spent():
                break
            if stop == "iteration_limit" and round_:
                break
        assert best is not None
        return replace(best, iterations=self.iterations)

    def _coarse_unit(self, evaluation: Evaluation) -> float:
        """A unit for another try, where a few residuals dwarf the rest and may be what matters."""
        sizes = np.abs(evaluation.task.rows.b[self.layout.observed])
        far = lower_median(sizes[sizes > 1e3])
        return far * evaluation.task.unit if np.count_nonzero(sizes > 1e3) > 1 else 0.0

    def _is_spent(self) -> bool:
        limit = self.control.max_iter
        return limit is not None and self.iterations >= limit

    def _round(self) -> Answer:
        if self.scale is None or self.fixed_scale is not None:
            self._run_once()
        else:
            settle(self._refit, self.scale, min(self.control.tol / 100, 1e-8))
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
            else layout.task(self.x, self.scale, least_unit=self.stride, auxiliary=self.auxiliary)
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
        self.outcome = outcome = self.solver.run(task, control)
        self.iterations, self.runs = self.iterations + outcome.iterations, self.runs + 1
        if not np.isfinite(outcome.x).all():
            raise SolverError(f"{self.solver.name} ran into numbers that are not finite")
        self.auxiliary = task.restore_auxiliary(outcome.x)
        self.x = _tidied(task, task.restore(outcome.x), snap=not self.solver.is_reference)
        self.stride = 0.0
        self.dual = None
        if outcome.z is not None:
            self.dual = DualPoint(outcome.z, task.unit, task.log_factor, self.scale)
        if outcome.conic is not None:
            from robustcvx.proof.conic import ConicBound

            self.bound = ConicBound(*outcome.conic, self.scale)
        if self.solver.is_reference:
            self.recorder.add_point(task, outcome.x)
        if not layout.noise_floor and self.x.any():
            self._try_zero(task)

    def _try_zero(self, task: Task) -> None:
        """Where most of y is zero, nothing says how small x must be to count as zero."""
        if np.abs(self.layout.matrix @ self.x).max() < 1e-7 * task.unit:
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


def _tidied(task: Task, x: Array, *, snap: bool) -> Array:
    """x inside its bounds; with `snap`, exactly on a bound or zero where only rounding is left."""
    problem = task.problem
    intervals = [item.interval(len(x)) for item in problem.constraints if isinstance(item, Bounds)]
    targets = [side for interval in intervals for side in interval]
    if any(isinstance(penalty, Lasso) for penalty in problem.penalties):
        targets.append(np.zeros(len(x)))
    if snap and targets:
        with np.errstate(divide="ignore"):
            play = np.minimum(
                1e-11 / column_peaks(task.terms[0].matrix),
                1e-9 * np.sqrt(row_squares(task.transform)),
            )
        close = task.unit * play + 8 * EPS * np.abs(task.centre)
        for target in targets:
            x = np.where(np.abs(x - target) <= close, target, x)
    if snap:
        x = _without_tiny_groups(task, x)
    for lower, upper in intervals:
        x = np.clip(x, lower, upper)
    return x


def _without_tiny_groups(task: Task, x: Array) -> Array:
    """x with exact zeros in the penalised groups that an interior point has left next to zero."""
    for penalty in task.problem.penalties:
        if isinstance(penalty, GroupLasso):
            groups, alpha = penalty.members(len(x))
            moves = groups.lengths(x * column_peaks(task.terms[0].matrix)) / task.unit
            steps = groups.lengths(x / (np.sqrt(row_squares(task.transform)) + 1e-300)) / task.unit
            is_tiny = (np.maximum(moves, steps) < _TINY_GROUP) & (alpha > 0)
            x[groups.members[is_tiny[groups.owners]]] = 0.0
    return x
