"""When a solver is run again, and why. This is the driver's only policy of retries.

A solver gains a fixed number of digits in the units that it is given. So an answer that fails its
certificate is solved for again from where it ended, in the units of its own residuals. Once a
solver has no restart left, the driver goes on to the next one that suits the problem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.driver.answer import Answer
from robustcvx.standardise.sizes import lower_median

# Each round gains the solver's own accuracy again, so a few cover the range of a double.
_MOST_ROUNDS = 12
# One round without gain may be bad luck in the rounding. Two are a standstill.
_MOST_IDLE = 1
# A residual of this many units is beyond what a solver treats as typical.
_FAR = 1e3


@dataclass(frozen=True)
class Restart:
    """One more round, in a unit of at least `least_unit`."""

    reason: str
    least_unit: float = 0.0


class Restarts:
    """Follows one solver's rounds, and keeps the best answer and the restarts made."""

    def __init__(self, first: Answer, unit: float) -> None:
        self.best, self.made = first, list[Restart]()
        self._unit, self._idle = unit, 0

    def after(self, answer: Answer) -> Restart | None:
        """The restart that this answer calls for, if any."""
        is_first, unit = not self.made, answer.evaluation.task.unit
        has_gained = is_first or answer.shortfall < self.best.shortfall
        # A fit on its way to a far optimum has no gap to show for it, but its unit changes.
        has_moved, self._unit = not 0.5 < unit / self._unit < 2, unit
        self._idle = 0 if has_gained or has_moved else self._idle + 1
        if answer.shortfall <= self.best.shortfall:
            self.best = answer
        if self._is_final(answer, is_first):
            return None
        if is_first and (far := _far_residual(answer)):
            restart = Restart("a few far residuals may be what decides the fit", far)
        elif has_moved:
            restart = Restart("the residuals have changed in size")
        else:
            restart = Restart("the certificate needs more digits")
        self.made.append(restart)
        return restart

    def _is_final(self, answer: Answer, is_first: bool) -> bool:
        solver, stop = answer.solver, answer.outcome.stop
        # Only a native solver's first "infeasible" may come from a poor start.
        is_verdict = stop == "unbounded" or (stop == "infeasible" and solver.is_reference)
        is_repeated = stop in ("infeasible", "iteration_limit") and not is_first
        is_spent = self._idle > _MOST_IDLE or len(self.made) + 1 >= _MOST_ROUNDS
        return answer.is_accepted or not solver.restarts or is_verdict or is_repeated or is_spent


def _far_residual(answer: Answer) -> float:
    """The typical one of several residuals that dwarf the rest, or 0. One will do for cones."""
    task, rows = answer.evaluation.task, answer.evaluation.layout.observed
    sizes = np.abs(task.rows.b[rows])
    far = sizes[sizes > _FAR]
    return lower_median(far) * task.unit if len(far) > (task.form.cones is None) else 0.0
