"""Newton's method for Σ w|t|^m: Cellmer and Bobojć's (2021) step, with safeguards."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.parts import PowerPiece, safe_exp
from robustcvx.solvers.base import Control, Outcome
from robustcvx.solvers.duality import duality_gap
from robustcvx.solvers.form import Form

_MAX_ITER = 300
# Up to this power the paper's full step is taken wherever it descends. A full step lowers the sum
# only e-fold, so higher powers are reached by doubling, with an exact line search.
_PLAIN_UP_TO = 16.0


def minimise_high_power(form: Form, part: PowerPiece, control: Control) -> Outcome:
    """For m ≥ 2. Powers are taken of t over its largest entry, so none can overflow."""
    G, normal, weights, goal = form.G, form.design.normal, form.weights, part.exponent
    x, t = np.zeros(G.shape[1]), form.b - part.knot
    z, budget = np.zeros(len(t)), control.max_iter or _MAX_ITER
    exponent = goal if goal <= _PLAIN_UP_TO or control.warm else _PLAIN_UP_TO / 2
    largest_noise = form.noise.max()
    # As in the paper, the first iterate is least squares, which is where a cold start stands.
    done = 0 if control.warm else 1
    if done:
        control.record(x, form.b)
    for steps in range(done, budget + 1):
        peak = float(np.abs(t).max())
        if peak <= largest_noise and (np.abs(t) <= form.noise).all():
            return Outcome(x, np.zeros(len(t)), steps)
        u = t / peak
        stiffness = weights * np.abs(u) ** (exponent - 2)
        force = stiffness * u
        stiffness += 1e-15 * weights
        normal.factor(stiffness)
        step = normal.solve(force @ G)
        change = G @ step
        total, slope = float(force @ u), float(force @ change)
        z = (force - stiffness * change) * (goal * part.right * safe_exp((goal - 1) * np.log(peak)))
        settled = exponent == goal and slope <= 1e-20 * total
        if settled or steps == budget:
            return Outcome(x, z, steps, "converged" if settled else "iteration_limit")
        length = 1 / (exponent - 1)
        if slope > 1e-10 * total and (
            goal > _PLAIN_UP_TO or not _descends(u - length * change, weights, exponent, total)
        ):
            length = _least_norm_step(u, change, weights, exponent, length)
        x, t = x + peak * length * step, t - peak * length * change
        control.record(x, t + part.knot)
        if exponent == goal and slope <= 1e-14 * total and length * np.abs(change).max() > 1e-5:
            # The objective has settled to rounding, along directions that it barely feels.
            return Outcome(x, z, steps + 1)
        if exponent < goal and slope < 0.3 * total:
            exponent = min(2 * exponent, goal)
    raise AssertionError("the last pass of the loop returns")


def _descends(u: Array, weights: Array, exponent: float, total: float) -> bool:
    with np.errstate(over="ignore"):
        return bool(weights @ np.abs(u) ** exponent < total)


def _least_norm_step(
    t: Array, change: Array, weights: Array, exponent: float, guess: float, smoothing: float = 0.0
) -> float:
    """The step that minimises the m-norm of t − step · change, which is tamer than its power."""
    short, long, length = 0.0, np.inf, guess
    for _ in range(60):
        moved = t - length * change
        sizes = np.hypot(moved, smoothing) if smoothing else np.abs(moved)
        peak = float(sizes.max())
        if not peak:
            break
        u, relative = moved / peak, sizes / peak
        powers = weights * relative ** (exponent - 2)
        total, descent = float(powers @ relative**2), float((powers * u) @ change)
        bend = (
            powers * (1 + (exponent - 2) * (u / relative) ** 2)
            if smoothing
            else (exponent - 1) * powers
        )
        curvature = float(bend @ change**2) - (exponent - 1) * descent**2 / total
        short, long = (length, long) if descent > 0 else (short, length)
        proposal = length + peak * descent / curvature if curvature > 0 else np.inf
        if abs(proposal - length) <= 1e-3 * length or long - short <= 1e-3 * length:
            break
        length = (
            proposal
            if short < proposal < min(long, 4 * length)
            else min((short + long) / 2, 4 * length)
        )
    return length


def minimise_low_power(form: Form, part: PowerPiece, control: Control) -> Outcome:
    """For 1 < m < 2, where the paper's weights are infinite at t = 0.

    |t| is rounded off to hypot(t, ε) and ε falls with the duality gap. The curvature uses a
    separately updated estimate of sign(t), after Chan, Golub and Mulet (1999), without which the
    steps overshoot each zero crossing by 1/(m − 1).
    """
    G, normal, exponent = form.G, form.design.normal, part.exponent
    weights = form.weights * (exponent * part.right)
    x, t = np.zeros(G.shape[1]), form.b - part.knot
    smoothing, signs = 0.1, np.zeros(len(t))
    budget = control.max_iter or _MAX_ITER
    for steps in range(budget + 1):
        sizes = np.hypot(t, smoothing)
        agreement, secant = signs * t / sizes, weights * sizes ** (exponent - 2)
        stiffness = secant * (1 - (2 - exponent) * agreement)
        normal.factor(stiffness)
        step = normal.solve((secant * t) @ G)
        change = G @ step
        z = secant * t - stiffness * change
        decrement, size = stiffness @ change**2, form.size(t + part.knot)
        settled = decrement <= 1e-6 * control.tol * size and (
            smoothing < 1e-14 or duality_gap(form, t + part.knot, z) <= 1e-5 * control.tol * size
        )
        if settled or steps == budget:
            break
        length = 1.0
        if decrement > 1e-14 * (secant @ t**2):
            length = _least_norm_step(t, change, weights, exponent, 1.0, smoothing)
        signs = np.clip((t - (1 - agreement) * change) / sizes, -1, 1)
        x, t = x + length * step, t - length * change
        control.record(x, t + part.knot)
        if decrement <= 0.1 * smoothing**exponent * len(x):
            smoothing = max(smoothing / 10, 1e-15)
    return Outcome(x, z, steps, "converged" if settled else "iteration_limit")
