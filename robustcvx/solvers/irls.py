"""Iteratively reweighted least squares: Huber's, Schlossmacher's and Cellmer's processes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import EPS, Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_positive
from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.form import Form

_MAX_ITER = 2000
_MAX_ITER_L1 = 200
# Schlossmacher's default threshold, as a share of a typical residual.
_ZERO_THRESHOLD = 1e-6
_NOT_SETTLED = "the reweighting did not settle"


@dataclass(frozen=True, kw_only=True)
class IRLS(Solver):
    """Iteratively reweighted least squares, ``solver="irls"``.

    The first step is least squares, unless there is an `x0`. Each later one adds
    k (AᵀWA)⁻¹AᵀW r to x, with weights from the last residuals:

    - Huber: h/max(h, |r|). An open scale is estimated again at each step. This always converges.
    - L1 and quantile: 1/|r|, and 0 where |r| is below a threshold. This is Schlossmacher's method,
      which often fails, as Gallant and Gerig showed. The status then says so.
    - ℓm: |r|^(m−2), Cellmer and Bobojć's process.

    Parameters
    ----------
    damping : float, optional
        The factor k. By default 1/(m − 1) for ℓm above 2, where the step is Newton's, and else 1.
    zero_threshold : float, optional
        For L1, the |r|/sigma up to which a row gets no weight; also the change in the residuals at
        which the process stops. By default a millionth of a typical residual.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Power(4), solver=rc.solvers.IRLS(damping=0.5)).x.round(3)
    array([4.777])
    """

    name = "irls"
    restarts = False
    damping: float | None = None
    zero_threshold: float | None = None

    def __post_init__(self) -> None:
        if self.zero_threshold is not None:
            as_positive(self.zero_threshold, "zero_threshold")
        if self.damping is not None and as_positive(self.damping, "damping") > 2:
            raise InputError(f"damping must be at most 2, but it is {self.damping:g}")

    def refusal(self, task: Task) -> str | None:
        part = None if task.obstacles else task.form.plain_part
        if isinstance(part, Piece) and not part.knot and part.low < 0 < part.high:
            return None
        if isinstance(part, PowerPiece) and not part.knot and part.left == part.right:
            return None
        return "it takes L1, quantile, L2, Huber or Power, with no constraint, penalty or Huber cov"

    def run(self, task: Task, control: Control) -> Outcome:
        form, part = task.form, task.form.plain_part
        if not form.G.shape[1]:
            return Outcome(np.zeros(0), form.slopes(form.b), 0)
        process = _Process(form, control, self.damping)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if isinstance(part, PowerPiece):
                return _cellmer(process, part.exponent)
            assert isinstance(part, Piece)
            if part.softness:
                return _huber(process, part)
            given = self.zero_threshold
            return _schlossmacher(process, part, given / task.unit if given else _ZERO_THRESHOLD)


class _Process:
    """The iterate, and the one kind of step that all three processes take."""

    def __init__(self, form: Form, control: Control, damping: float | None) -> None:
        self.form, self.control, self.damping = form, control, damping
        self.x, self.t, self.steps = np.zeros(form.G.shape[1]), form.b, 0
        if not control.warm:
            self._move(np.ones(len(form.b)), 1.0)

    def goes_on(self, limit: int = _MAX_ITER) -> bool:
        return self.steps < (self.control.max_iter or limit)

    def step(self, weights: Array, damping: float = 1.0, floor: float = 0.0) -> Array:
        """Take a step, and return how the undamped one would change the residuals.

        A `floor` under the weights in AᵀWA alone keeps it regular, and moves no fixed point.
        """
        return self._move(weights, self.damping or damping, floor)

    def _move(self, weights: Array, damping: float, floor: float = 0.0) -> Array:
        form, weights = self.form, weights * self.form.weights
        form.design.normal.factor(np.maximum(weights, floor * form.weights))
        dx = form.design.normal.solve((weights * self.t) @ form.G)
        self.x, self.steps = self.x + damping * dx, self.steps + 1
        self.t = form.residuals(self.x)
        self.control.record(self.x, self.t)
        return form.G @ dx

    @property
    def rounding(self) -> float:
        """The least change in the residuals that x can still express."""
        return 16 * EPS * float(np.abs(self.x).max())

    def outcome(self, z: Array | None, settled: bool, message: str = _NOT_SETTLED) -> Outcome:
        if settled:
            return Outcome(self.x, z, self.steps)
        return Outcome(self.x, z, self.steps, "iteration_limit", message)


def _huber(process: _Process, part: Piece) -> Outcome:
    control, ratio, settled = process.control, 1.0, False
    now = part
    while process.goes_on() and not settled:
        if control.rescale is not None:
            ratio = control.rescale(process.t)
            now = replace(part, low=part.low * ratio, high=part.high * ratio)
        corner = now.softness * np.where(process.t > 0, now.high, -now.low)
        change = process.step(1 / np.maximum(np.abs(process.t) / corner, 1.0))
        least = 1e-3 * control.tol * min(now.softness * now.high, 1.0)
        settled = np.abs(change).max() <= max(least, process.rounding, 1e-16)
    # The dual point belongs to the form's own threshold.
    return process.outcome(process.form.weights * now.slope(process.t) / ratio, settled)


def _schlossmacher(process: _Process, part: Piece, threshold: float) -> Outcome:
    form, control, settled = process.form, process.control, False
    best, signs = (np.inf, process.x), form.slopes(form.b)
    while process.goes_on(_MAX_ITER_L1) and not settled:
        t = process.t
        counted = np.abs(t) > np.maximum(threshold, form.noise)
        weights = np.divide(part.slope(t), t, out=np.zeros(len(t)), where=counted)
        settled = np.abs(process.step(weights)).max() <= threshold
        # The objective less a constant, summed so that a gross outlier does not swamp it.
        height = float((form.slopes(process.t) - signs) @ process.t - signs @ (form.G @ process.x))
        best = min(best, (height, process.x), key=lambda pair: pair[0])
    if settled:
        return Outcome(process.x, None, process.steps, message="the residuals stopped changing")
    if control.max_iter is not None:
        return process.outcome(None, False)
    control.record(best[1], form.residuals(best[1]))
    message = "rows keep losing their weight and coming back; this is the best step"
    return Outcome(best[1], None, process.steps, "stalled", message)


def _cellmer(process: _Process, exponent: float) -> Outcome:
    form, settled, newton = process.form, False, 1 / (exponent - 1)
    while process.goes_on() and not settled:
        peak = np.abs(process.t).max()
        if not peak:
            return process.outcome(np.zeros(len(form.b)), True)
        if peak > 1e100:
            return Outcome(process.x, None, process.steps, "stalled", "the steps ran away")
        sizes = np.abs(process.t) / peak
        # Below m = 2, a residual of zero would have an infinite weight.
        if exponent < 2:
            sizes = np.maximum(np.abs(process.t), 1e-12) / peak
        weights = sizes ** (exponent - 2)
        change = process.step(weights, min(newton, 1.0), 1e-13) / peak
        weights *= form.weights
        least = max(1e-2 * process.control.tol, process.rounding / peak)
        settled = weights @ change**2 <= least**2 * (weights @ sizes**2)
    too_long = (process.damping or 0.0) >= 2 * newton
    hint = f"; it cannot with damping of {2 * newton:.3g} or more" if too_long else ""
    return process.outcome(form.slopes(process.t), settled, _NOT_SETTLED + hint)
