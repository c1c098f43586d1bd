"""When the interior point stops.

The error of an iterate is the largest of its relative gap, the share of the start's primal
infeasibility that is left, and the same of its dual infeasibility, or the relative Newton decrement
where the problem is not quadratic. There are three rules:

- Converged: the error is within the tolerance.
- Stalled: neither the gap nor the infeasibility has fallen by a tenth for `_PATIENCE` steps, or for
  `_PATIENCE_AT_END` once the error has been near rounding.
- Slow start: after `_TRIAL_STEPS` steps the iterate is still far from feasible. Its barrier
  parameter was too small for the distance to the optimum (Wright, Primal-Dual Interior-Point
  Methods, SIAM, 1997, chapter 6), and a new start with a larger one is quicker.
"""

from __future__ import annotations

import numpy as np

from robustcvx.solvers.form import Form
from robustcvx.solvers.predictor_corrector import Iterate

#: From this error on, the active set is usually clear, and rounding starts to tell.
NEAR_END = 1e-8
_FALL = 0.9
_PATIENCE, _PATIENCE_AT_END = 25, 3
_TRIAL_STEPS = 15
# Far from feasible: this share is left of the excess over the limits, or without limits, of either.
_SLOW_WITH_LIMITS, _SLOW_WITHOUT = 0.01, 0.5
# Below this share, a falling infeasibility is no longer progress.
_FEASIBLE = 1e-6
# A perfect fit shrinks the size along with the gap, so the size keeps this share of the first one.
_LEAST_SIZE = 1e-4


class Progress:
    """The record of one run, and the best iterate in it."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._size = self._first_size = form.size(form.at_origin)
        self.primal_infeasibility = self.dual_infeasibility = 1.0
        self.error = self.least_error = np.inf
        self.best = np.zeros(form.G.shape[1]), np.zeros(len(form.b))
        self._steps, self._idle_steps = 0, 0
        self._marked_gap, self._marked_infeasibility = np.inf, 1.0

    def note_step(self, primal: float, dual: float) -> None:
        """The infeasibilities are linear, so a step of length α leaves 1 − α of each."""
        self.primal_infeasibility *= 1 - primal
        self.dual_infeasibility *= 1 - dual
        self._steps += 1

    def measure(self, point: Iterate) -> None:
        """Find the error of an iterate that has been linearised. It is NaN after an overflow."""
        form, gap = self.form, point.gap
        if not form.is_piecewise:
            self._size = form.size(point.t)
        elif gap < _LEAST_SIZE * self._size:
            self._size = max(form.size(point.t), _LEAST_SIZE * self._first_size)
        gap += point.smooth_lengths.error if point.smooth_lengths else 0.0
        dual = self.dual_infeasibility if form.is_piecewise else point.decrement / self._size
        self.error = max(gap / self._size, self.primal_infeasibility, dual)
        if not np.isfinite(self.error + point.decrement):
            self.error = np.nan
        if self.error < self.least_error:
            self.least_error, self.best = self.error, (point.x, point.z)
        self._idle_steps += 1
        if _FEASIBLE < self._infeasibility < _FALL * self._marked_infeasibility:
            # On the way to a far optimum the gap grows, so its record starts anew.
            self._marked_infeasibility, self._marked_gap = self._infeasibility, np.inf
        if self.error * self._size < _FALL * self._marked_gap:
            self._marked_gap, self._idle_steps = self.error * self._size, 0

    @property
    def _infeasibility(self) -> float:
        return max(self.primal_infeasibility, self.dual_infeasibility)

    @property
    def has_stalled(self) -> bool:
        patience = _PATIENCE_AT_END if self.least_error < NEAR_END else _PATIENCE
        return np.isnan(self.error) or self._idle_steps > patience

    @property
    def is_slow_start(self) -> bool:
        """Only a quadratic objective's steps say so: a line search shortens the others'."""
        if self._steps < _TRIAL_STEPS or not self.form.has_piecewise_curves:
            return False
        if self.form.lower is None:
            return self._infeasibility > _SLOW_WITHOUT
        return self.primal_infeasibility > _SLOW_WITH_LIMITS

    @property
    def is_infeasible(self) -> bool:
        """Whether, if the run ends here, it never met the limits."""
        return self.form.lower is not None and self.primal_infeasibility > 1e-9
