"""Newton's method with a line search, for Huber's loss and for ℓm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.newton_huber import minimise_huber
from robustcvx.solvers.newton_power import minimise_high_power, minimise_low_power


@dataclass(frozen=True)
class Newton(Solver):
    """Newton's method, ``solver="newton"``, for fits without constraints or a penalty.

    For Huber's loss it is Chang and Guo's: solve AᵥᵀAᵥ h = Aᵀψ(r) on the rows v inside the
    threshold, then search the line exactly. For ℓm it is Cellmer and Bobojć's step
    h = (AᵀWA)⁻¹AᵀW r/(m − 1) with W = diag|r|^(m−2), safeguarded by a line search.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Huber(1), sigma=1, solver=rc.solvers.Newton()).x.round(9)
    array([2.])
    """

    name = "newton"

    def refusal(self, task: Task) -> str | None:
        part = None if task.obstacles else task.form.plain_part
        is_huber = isinstance(part, Piece) and part.softness > 0 and part.low < part.high
        if is_huber or (isinstance(part, PowerPiece) and part.left == part.right):
            return None
        return "it takes L2, Huber or Power above 1, with no constraint, penalty or Huber cov"

    def run(self, task: Task, control: Control) -> Outcome:
        form, part = task.form, task.form.plain_part
        if not form.G.shape[1]:
            return Outcome(np.zeros(0), form.slopes(form.b), 0)
        if isinstance(part, Piece):
            return minimise_huber(form, part, control)
        assert isinstance(part, PowerPiece)
        return (minimise_high_power if part.exponent >= 2 else minimise_low_power)(
            form, part, control
        )
