"""The interior point's exact finish: guess the rows at a kink or limit, and solve for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.linalg.normal import Normal
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.parts import Piece
from robustcvx.solvers.barriers import Barrier, Differentiable, Equality, Rows
from robustcvx.solvers.duality import dual_range, duality_gap, is_balanced, violation
from robustcvx.solvers.form import Form, Group

# Rows are pinned by springs this much stiffer than any curvature.
_STIFF = 1e7
_EXACT = 1e-12


@dataclass(frozen=True, eq=False)
class Exact:
    """An optimal pair, and the spring on each row that is held at a kink or a limit."""

    x: Array
    z: Array
    pinned: Array


@dataclass
class _Guess:
    """Rows on which z is fixed (no stiffness), follows t (softness), or holds t at the knot."""

    rows: Rows
    weights: Array
    knot: Array | float
    softness: float
    z: Array
    free: Array


def _guess(barrier: Barrier) -> _Guess:
    """Read the predictor step: of room and excess, the one that it halves is going to zero."""
    z, free = barrier.z, np.ones(len(barrier.z))
    for side in barrier.sides:
        at_bound = side.d_room < -0.5 * side.room
        z, free = np.where(at_bound, side.bound, z), np.where(at_bound, 0.0, free)
    return _Guess(barrier.rows, barrier.weights, barrier.knot, barrier.softness, z, free)


def finish(
    form: Form,
    normal: Normal,
    x: Array,
    barriers: list[Barrier],
    smooth: list[Differentiable],
    equality: Equality | None,
) -> Exact | None:
    """The exact optimum of a piecewise linear-quadratic form, or None if the guess is wrong."""
    guesses = [_guess(barrier) for barrier in barriers]
    for item in smooth:
        assert isinstance(item.part, Piece)
        free = np.full(len(item.z), float(item.part.low < item.part.high))
        guesses.append(
            _Guess(item.rows, item.weights, item.part.knot, item.part.softness, item.z, free)
        )
    if equality is not None:
        guesses.append(
            _Guess(
                equality.rows, equality.weights, equality.knot, 0.0, equality.z, equality.weights
            )
        )
    metric, count = form.design.metric, len(form.b)
    curvature, pinned, knots, forces = (np.zeros(count) for _ in range(4))
    t = form.residuals(x)
    for guess in guesses:
        z = guess.z
        if guess.softness:
            curvature[guess.rows] += guess.weights * guess.free / guess.softness
            z = np.where(guess.free > 0, (t[guess.rows] - guess.knot) / guess.softness, z)
        else:
            pinned[guess.rows] = np.maximum(pinned[guess.rows], guess.free)
            knots[guess.rows] = np.where(guess.free > 0, guess.knot, knots[guess.rows])
        forces[guess.rows] += guess.weights * z
    reference = float((curvature / metric).max()) or 1.0
    pinned *= _STIFF * reference * metric
    # A trace of stiffness on every row keeps x in place along directions that nothing determines.
    normal.factor(curvature + pinned + 1e-14 * _STIFF * reference * metric * (pinned.any() or 1e-7))
    miss, holding = np.where(pinned > 0, t - knots, 0.0), np.zeros(count)
    for _ in range(3):
        # Without curvature the forces have no say in x, and would only add their rounding.
        force = pinned * miss + (forces + holding if curvature.any() else 0.0)
        dx = normal.solve(force @ form.G)
        dt = form.G @ -dx
        x, miss, forces = x + dx, miss + dt, forces + curvature * dt
        holding += pinned * miss
        if np.abs(dt).max() < 1e-12:
            break
    # Balance the forces apart from x: ties that rounding broke would strain the springs.
    for _ in range(3):
        if is_balanced(form, forces):
            break
        forces = forces - (pinned + curvature) * (form.G @ normal.solve(forces @ form.G))
    return Exact(x, forces, pinned) if _is_optimal(form, x, forces) else None


def _is_optimal(form: Form, x: Array, z: Array) -> bool:
    t = form.residuals(x)
    strict = replace(form, noise=form.noise / 2)
    if not violation(strict, t) <= 10 * _EXACT:
        return False
    low, high = dual_range(form)
    z = np.minimum(np.maximum(z, low), high)
    return is_balanced(form, z) and duality_gap(strict, t, z) <= _EXACT * form.size(t)


def is_determined(form: Form, normal: Normal, pinned: Array) -> bool:
    """Whether the pinned rows fix every unknown. It uses the factor that `finish` left."""
    probe = np.cos(np.arange(1.0, form.G.shape[1] + 1) ** 2) / form.design.column_lengths
    lost = probe
    for _ in range(2):
        lost = lost - normal.solve((pinned * (form.G @ lost)) @ form.G)
    lengths = form.design.column_lengths
    return bool(np.abs(lost * lengths).max(initial=0.0) <= 1e-5)


def face_form(form: Form) -> Form:
    """A linear programme whose one optimum is a vertex of the optimal face around x = 0.

    Every row stays on the straight segment of its curve that it is on, and is pushed at random
    towards one end.
    """
    t, count = form.b, len(form.b)
    lower = np.full(count, -np.inf) if form.lower is None else form.lower.copy()
    upper = np.full(count, np.inf) if form.upper is None else form.upper.copy()
    for group in form.groups:
        for part in group.curve.parts:
            if isinstance(part, Piece) and part.is_kink:
                rows, above = group.rows, t[group.rows] >= part.knot
                lower[rows] = np.where(above, np.maximum(lower[rows], part.knot), lower[rows])
                upper[rows] = np.where(above, upper[rows], np.minimum(upper[rows], part.knot))
    end = np.where(t - lower <= upper - t, lower, upper)
    # A row with no end in sight gets a distant one, and next to no push.
    endless = ~np.isfinite(end)
    end = np.where(endless, t - 1e9, end)
    held = np.abs(t - end) <= 1e-10 + form.noise
    lower[held] = upper[held] = end[held] = t[held]
    pushes = np.random.default_rng(0).uniform(1, 2, count) * np.where(endless, 1e-9, 1.0)
    groups = (Group(slice(0, count), ABSOLUTE),)
    noise = np.where(held, 0.0, form.noise)
    return Form(
        form.design,
        t - end,
        pushes * np.sqrt(form.design.metric),
        groups,
        noise,
        lower - end,
        upper - end,
    )
