"""Dikin's affine scaling for L1, after Khodabandeh and Amiri-Simkooei (2011).

The programme is: minimise Σ (above · u + below · v) with G x + u − v = b and u, v ≥ 0. The paper
also splits x in two and forms a projector of order 2m + 2n. Here x stays free, which makes the
same step a weighted least squares of order n, and keeps the two halves of x from running away.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import is_sparse, stack_rows
from robustcvx.model.checks import as_number
from robustcvx.model.parts import Piece
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.duality import dual_range, duality_gap, is_balanced
from robustcvx.solvers.form import Design, Form
from robustcvx.solvers.simplex import single_kink

_MAX_ITER = 2000
# The relative gap below which the optimal face is guessed after each step.
_FINISH_FROM = 1e-6
# Long steps can jam against a face that is not optimal; this close, the point is moved back inside.
_JAMMED = 1e-13


@dataclass(frozen=True, kw_only=True)
class Dikin(Solver):
    """Dikin's affine scaling for L1 and quantile fits, ``solver="dikin"``.

    Each step scales the positive and negative parts u and v of the residuals to one, projects the
    cost onto the constraints, and moves by α = step/θ, where 1/θ would reach the boundary. That is
    one least squares with the weights 1/(u² + v²). From an `x0`, the steps start on the rows near
    zero, and take in others as they change sign.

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
        control = replace(control, max_iter=control.max_iter or _MAX_ITER)
        form = task.form
        if not form.G.shape[1]:
            return Outcome(np.zeros(0), form.slopes(form.b), 0)
        if (np.abs(form.b) <= form.noise).all():
            return Outcome(np.zeros(form.G.shape[1]), np.zeros(len(form.b)), 0)
        with np.errstate(over="ignore", under="ignore"):
            return (_resume if control.warm else _descend)(form, control, self.step)


def _kink(form: Form) -> Piece:
    kink = single_kink(form)
    assert kink is not None
    return kink


def _descend(form: Form, control: Control, step: float, depth: float = 1.0) -> Outcome:
    """Take Dikin's steps from x = 0, starting `depth` inside the bounds u, v ≥ 0."""
    G, normal, kink = form.G, form.design.normal, _kink(form)
    above, below = form.weights * kink.high, form.weights * -kink.low
    both = above + below
    x, t, size = np.zeros(G.shape[1]), form.b, form.size(form.b)
    # The smaller of u and v. With t it gives both, so that every point is feasible.
    slack = 2 * depth / both
    z, tried = np.zeros(len(t)), np.inf
    assert control.max_iter is not None
    for iteration in range(control.max_iter):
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
    return Outcome(x, z, control.max_iter, "iteration_limit")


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
    return (x, z) if is_balanced(form, z) and duality_gap(strict, t, z) <= tol else None


def _resume(form: Form, control: Control, step: float) -> Outcome:
    """Continue from a point near the optimum, on the rows that may change sign.

    The other rows enter as two sums, one for each sign. That can only lower the objective, so an
    answer at which they all keep their signs is optimal for the whole.
    """
    assert control.max_iter is not None
    rows, size = form.G.shape
    x, used, count = np.zeros(size), 0, int(2 * np.sqrt(rows * size)) + 2 * size
    distances = np.abs(form.b) / (form.design.row_lengths + 1e-100)
    near = distances <= form.noise / (form.design.row_lengths + 1e-100)
    while used < control.max_iter:
        near[np.argpartition(distances, min(count, rows - 1))[:count]] = True
        if 2 * np.count_nonzero(near) > rows:
            break
        sides = [side for side in (~near & (form.b > 0), ~near & (form.b < 0)) if side.any()]
        inner = replace(
            control,
            max_iter=control.max_iter - used,
            record=lambda x, _: control.record(x, form.residuals(x)),
        )
        outcome = _descend(_folded(form, near, sides), inner, step, np.count_nonzero(near) / rows)
        x, used, count = outcome.x, used + outcome.iterations, 2 * count
        crossed = ~near & (form.residuals(x) * np.sign(form.b) < -form.noise)
        if outcome.stop == "converged" and not crossed.any():
            assert outcome.z is not None
            z = np.zeros(rows)
            z[near] = outcome.z[: -len(sides)]
            for side, total in zip(sides, outcome.z[-len(sides) :], strict=True):
                z[side] = form.weights[side] * (total / form.weights[side].sum())
            return Outcome(x, z, used)
        if np.count_nonzero(crossed) < count:
            near |= crossed
    if used >= control.max_iter:
        return Outcome(x, None, used, "iteration_limit")
    outcome = _descend(form, replace(control, max_iter=control.max_iter - used), step)
    return replace(outcome, iterations=used + outcome.iterations)


def _folded(form: Form, near: Mask, sides: list[Mask]) -> Form:
    """The form on the rows `near`, and then the weighted mean of the rows of each side."""
    totals = np.array([form.weights @ side for side in sides])
    means = np.array(sides) * form.weights / totals[:, None]
    G = stack_rows([form.G[np.flatnonzero(near)], means @ form.G], sparse=is_sparse(form.G))
    b, noise = (np.r_[vector[near], means @ vector] for vector in (form.b, form.noise))
    weights = np.r_[form.weights[near], totals]
    groups = (replace(form.groups[0], rows=slice(0, len(b))),)
    return Form(Design(G, weights), b, weights, groups, noise)
