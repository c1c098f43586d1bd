"""Dikin's affine scaling for L1, after Khodabandeh and Amiri-Simkooei (2011).

The programme is: minimise Σ (above · u + below · v) with G x + u − v = b and u, v ≥ 0. The paper
also splits x in two and forms a projector of order 2m + 2n. Here x stays free, which makes the
same step a weighted least squares of order n, and keeps the two halves of x from running away.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_number
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.duality import dual_range, duality_gap, is_dual_feasible
from robustcvx.solvers.form import Form
from robustcvx.solvers.simplex import single_kink

_MAX_ITER = 2000
# The relative gap below which the optimal face is guessed after each step.
_FINISH_FROM = 1e-7
# Long steps can jam against a face that is not optimal. A restart then moves back inside.
_JAMMED = 1e-13


@dataclass(frozen=True, kw_only=True)
class Dikin(Solver):
    """Dikin's affine scaling for L1 and quantile fits, ``solver="dikin"``.

    Each step scales the positive and negative parts u and v of the residuals to one, projects the
    cost onto the constraints, and moves by α = step/θ, where 1/θ would reach the boundary. That is
    one least squares with the weights 1/(u² + v²). Where the optimum is not unique, it ends
    inside the optimal set and not on a vertex.

    Parameters
    ----------
    step : float
        The share of the way to the boundary that a step goes, between 0 and 1.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1(), solver=rc.solvers.Dikin(step=0.6)).x.round(9)
    array([2.])
    """

    name = "dikin"
    step: float = 0.9

    def __post_init__(self) -> None:
        if not 0 < as_number(self.step, "step") < 1:
            raise InputError(f"step must lie strictly between 0 and 1, but it is {self.step:g}")

    def refusal(self, task: Task) -> str | None:
        kink = None if task.obstacles else single_kink(task.form)
        if kink is None or kink.knot:
            return "it solves only L1 and quantile fits without constraints or penalties"
        return None

    def run(self, task: Task, control: Control) -> Outcome:
        form = task.form
        if not form.G.shape[1]:
            return Outcome(np.zeros(0), form.slopes(form.b), 0)
        if (np.abs(form.b) <= form.noise).all():
            return Outcome(np.zeros(form.G.shape[1]), np.zeros(len(form.b)), 0)
        with np.errstate(over="ignore", under="ignore"):
            return _descend(form, control, self.step)


def _descend(form: Form, control: Control, step: float) -> Outcome:
    """Take Dikin's steps from x = 0."""
    G, normal, kink = form.G, form.design.normal, single_kink(form)
    assert kink is not None
    above, below = form.weights * kink.high, form.weights * -kink.low
    both = above + below
    x, t, size = np.zeros(G.shape[1]), form.b, form.size(form.b)
    # The smaller of u and v. With t it gives both, so that every point is feasible.
    slack = (0.2 if control.warm else 2.0) / both
    z, tried = np.zeros(len(t)), np.inf
    budget = control.max_iter or _MAX_ITER
    for iteration in range(budget):
        u, v = np.maximum(t, 0.0) + slack, np.maximum(-t, 0.0) + slack
        weights = 1 / (u * u + v * v)
        share_u, share_v = u * u * weights, v * v * weights
        normal.factor(weights)
        z = above * share_u - below * share_v
        dx = normal.solve(z @ G)
        dt = G @ dx
        z -= weights * dt
        # u (above − z) and v (below + z), in a form that a gross outlier does not cancel.
        fall_u, fall_v = u * (both * share_v + weights * dt), v * (both * share_u - weights * dt)
        gap = (np.abs(fall_u).sum() + np.abs(fall_v).sum()) / size
        if gap <= min(_FINISH_FROM, tried / 4):
            tried = gap
            # A row is on its way to zero if both of its parts are falling.
            pinned = np.minimum(fall_u, fall_v) > 0.03 * np.maximum(fall_u, fall_v)
            exact = _finish(form, x, z, weights * pinned, 1e-2 * control.tol * size)
            if exact is not None:
                control.record(exact[0], form.residuals(exact[0]))
                return Outcome(*exact, iteration + 1)
        theta = max(fall_u.max(), fall_v.max())
        if not (gap > _JAMMED and theta > 0):
            return Outcome(x, z, iteration, "stalled")
        alpha = step / theta
        x, t = x + alpha * dx, t - alpha * dt
        slack = np.minimum(u * (1 - alpha * fall_u), v * (1 - alpha * fall_v))
        control.record(x, t)
    return Outcome(x, z, budget, "iteration_limit")


def _finish(
    form: Form, x: Array, z: Array, springs: Array, tol: float
) -> tuple[Array, Array] | None:
    """The limit of the steps, if the rows with springs are those that end at zero; else None.

    It uses the factor of the last step.
    """
    G, normal = form.G, form.design.normal
    for _ in range(3):
        x = x + normal.solve((springs * form.residuals(x)) @ G)
    t = form.residuals(x)
    z = np.where(springs > 0, z, form.slopes(t))
    for _ in range(3):
        z = z - springs * (G @ normal.solve(z @ G))
    z = z.clip(*dual_range(form))
    strict = replace(form, noise=form.noise / 2)
    return (x, z) if is_dual_feasible(form, z) and duality_gap(strict, t, z) <= tol else None
