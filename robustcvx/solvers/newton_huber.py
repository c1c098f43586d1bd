"""Chang and Guo's (2005, section 2) Newton method for Huber's loss."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.linalg.line_search import clipped_step
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.row_factor import RowFactor
from robustcvx.model.parts import Piece
from robustcvx.solvers.base import Control, Outcome, Stop
from robustcvx.solvers.duality import is_dual_feasible
from robustcvx.solvers.form import Form

# A threshold below this many typical residuals is approached from above, by this factor a stage.
_NARROW = 0.2


def minimise_huber(form: Form, part: Piece, control: Control) -> Outcome:
    """Minimise a form whose curve has the slope clip(t − knot, low, high)/softness."""
    search = _Search(form, part, control)
    budget = control.max_iter or 300 + 20 * min(form.G.shape[1], 50)
    width = (search.high - search.low) / 2
    # The paper starts at the threshold itself. A very small one then leaves nearly every row
    # inactive and the steps zigzag, so it is lowered in stages, as in Madsen and Nielsen (1990).
    widening = max(_NARROW / width, 1.0)
    while search.settle(widening, budget):
        if widening == 1 or search.narrow(widening, 1.0, only_if_exact=True):
            search.settle(1.0, budget)
            break
        narrower = max(widening * _NARROW, 1.0)
        search.narrow(widening, narrower)
        widening = narrower
    z = form.weights * np.clip(search.t, search.low, search.high) / part.softness
    stop: Stop = (
        "iteration_limit"
        if search.steps >= budget and not is_dual_feasible(form, z)
        else "converged"
    )
    return Outcome(search.x, z, search.steps, stop)


class _Search:
    def __init__(self, form: Form, part: Piece, control: Control) -> None:
        self.form, self.knot, self.record = form, part.knot, control.record
        self.low, self.high = part.low * part.softness, part.high * part.softness
        # t is updated, never recomputed, so that it keeps its digits inside a tiny threshold.
        self.x, self.t, self.steps = np.zeros(form.G.shape[1]), form.b - part.knot, 0
        self.factor = None if is_sparse(form.G) else RowFactor(form.G, form.weights)
        self.damping = 1e-2

    def _prepare(self, active: Mask, slopes: Array) -> None:
        """Factor the active rows, with the smallest other residuals if they are too few."""
        closeness = np.divide(slopes, self.t, out=np.ones(len(slopes)), where=~active)
        if self.factor is None:
            # Finding the missing rank is dear in a sparse matrix, so all the other rows take a
            # small part, the smallest residuals most.
            weights = np.where(active, 1.0, self.damping * np.maximum(closeness, 1e-8))
            self.form.design.normal.factor(self.form.weights * weights)
        else:
            self.factor.activate(active)
            # The paper gives added rows full weight. Weighing them as IRLS would keeps the step
            # in the directions that the active rows leave open when the threshold is small.
            self.factor.complete(closeness)

    def _direction(self, slopes: Array) -> tuple[Array, Array]:
        solver = self.factor or self.form.design.normal
        step = solver.solve((self.form.weights * slopes) @ self.form.G)
        return step, self.form.G @ step

    def _move(self, step: Array, change: Array) -> None:
        self.x, self.t, self.steps = self.x + step, self.t - change, self.steps + 1
        self.record(self.x, self.t + self.knot)

    def settle(self, widening: float, budget: int) -> bool:
        """Take Newton steps until the gradient vanishes. False if the budget runs out first."""
        low, high = widening * self.low, widening * self.high
        weights = self.form.weights
        while True:
            slopes = np.minimum(np.maximum(self.t, low), high)
            if self.steps and is_dual_feasible(self.form, weights * slopes, strictness=1e-2):
                return True
            if self.steps and (np.abs(self.t) <= 1e-6 * self.form.noise).all():
                return True
            if self.steps >= budget:
                return False
            self._prepare(slopes == self.t, slopes)
            step, change = self._direction(slopes)
            length = (
                1.0
                if high - low == np.inf and low == -high
                else clipped_step(self.t, change, low, high, weights)
            )
            length = length if np.isfinite(length) else 1.0
            self.damping = min(
                max(self.damping * (0.03 if length > 0.8 else 3 if length < 0.3 else 1), 1e-10), 1
            )
            self._move(length * step, length * change)
            if length * np.abs(change).max() <= 1e-14 * np.abs(slopes).max():
                return True

    def narrow(self, old: float, new: float, *, only_if_exact: bool = False) -> bool:
        """Go to where the optimum at a narrower threshold lies if no row changes side."""
        slopes = np.clip(self.t, old * self.low, old * self.high)
        active = slopes == self.t
        if only_if_exact:
            self._prepare(active, slopes)
        aimed = np.where(active, self.t, slopes * (new / old))
        step, change = self._direction(aimed)
        t = self.t - change
        if only_if_exact:
            margin = 1e-14 * np.abs(slopes).max()
            expected = np.where(active, t, aimed)
            if np.abs(np.clip(t, new * self.low, new * self.high) - expected).max() > margin:
                return False
        self._move(step, change)
        return True
