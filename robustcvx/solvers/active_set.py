"""The interior point's crossover: estimate the rows at a kink or limit, and solve for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.linalg.normal import Normal
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.parts import Piece
from robustcvx.solvers.barriers import Barrier, Differentiable, Equality, RowIndex
from robustcvx.solvers.duality import dual_range, duality_gap, is_dual_feasible, violation
from robustcvx.solvers.form import Form, Group

# Active rows are held by an augmented Lagrangian, with a penalty this many times any curvature.
_PENALTY = 1e7
_EXACT = 1e-12
#: A breakpoint that is rounded over more than this share of a typical residual is no kink.
SOFT = 0.1


@dataclass(frozen=True, eq=False)
class Exact:
    """An optimal pair, and the penalty on each row that is held at a kink or a limit."""

    x: Array
    z: Array
    pinned: Array


@dataclass
class _Estimate:
    """A piece on some rows. Where `free`, z follows t, or holds t at the knot if nothing is soft.

    Elsewhere z is fixed at `low` or `high`.
    """

    rows: RowIndex
    weights: Array
    knot: Array | float
    softness: float
    low: float
    high: float
    z: Array
    free: Mask

    def steps_to_knot(self, t: Array, dt: Array) -> Array:
        """How far along dt each fixed row meets its kink or limit."""
        outward = np.where(self.z == self.high, 1.0, -1.0)
        closing = -outward * dt[self.rows] * ~self.free * (self.low < self.high)
        distance = np.maximum(outward * (t[self.rows] - self.knot), 0.0)
        return np.divide(distance, closing, out=np.full(len(closing), np.inf), where=closing > 0)

    def revise(self, t: Array, correction: Array) -> int:
        """Release the rows whose z has left its range, and catch those whose t has crossed over."""
        past = t[self.rows] - self.knot
        if self.softness:
            z = past / self.softness
            free = (z > self.low) & (z < self.high)
        else:
            z = self.z + self.free * correction[self.rows] / self.weights
            crossed = np.where(self.z == self.high, -past, past) > 1e-11
            free = np.where(self.free, (z >= self.low) & (z <= self.high), crossed)
        free &= self.low < self.high
        changed = np.count_nonzero(free != self.free)
        self.z, self.free = np.clip(z, self.low, self.high), free
        return int(changed)


def _estimates(
    barriers: list[Barrier], smooth: list[Differentiable], equality: Equality | None
) -> list[_Estimate]:
    """Read the predictor step: of the two slacks, the one that it halves is going to zero."""
    estimates = []
    for barrier in barriers:
        z, free, bounds = barrier.z, np.ones(len(barrier.z), bool), {-1.0: -np.inf, 1.0: np.inf}
        for side in barrier.sides:
            at_bound = side.d_dual < -0.5 * side.dual_slack
            z, free = np.where(at_bound, side.bound, z), free & ~at_bound
            bounds[side.sign] = side.bound
        piece = barrier.knot, barrier.softness, bounds[-1.0], bounds[1.0]
        estimates.append(_Estimate(barrier.rows, barrier.weights, *piece, z, free))
    for item in smooth:
        part = item.part
        assert isinstance(part, Piece)
        free = np.full(len(item.z), part.low < part.high)
        piece = part.knot, part.softness, part.low, part.high
        estimates.append(_Estimate(item.rows, item.weights, *piece, item.z, free))
    if equality is not None:
        piece, free = (equality.knot, 0.0, -np.inf, np.inf), np.ones(len(equality.z), bool)
        estimates.append(_Estimate(equality.rows, equality.weights, *piece, equality.z, free))
    return estimates


def crossover(
    form: Form,
    normal: Normal,
    x: Array,
    variables: tuple[list[Barrier], list[Differentiable], Equality | None],
    revisions: int,
) -> Exact | None:
    """The exact optimum of a piecewise linear-quadratic form, or None if the estimate is too wrong.

    A few revisions mend what the interior point cannot see, such as a row 1e-7 from its kink or an
    edge whose slope is 1e-7. On a linear programme they are simplex steps.
    """
    return _settle(form, normal, x, _estimates(*variables), revisions)


def crossover_at_start(form: Form) -> Exact | None:
    """The crossover from x = 0, which tends to succeed on tall data with no kink or limit."""
    count, size = form.G.shape
    if form.lower is not None or form.is_linear or not form.is_piecewise:
        return None
    if count < max(100 * size, 1000):
        return None
    estimates = []
    for group in form.groups:
        rows = group.rows
        for part in group.curve.parts:
            if not isinstance(part, Piece) or (part.softness <= SOFT and part.low < part.high):
                return None
            z = part.slope(form.b[rows])
            piece = part.knot, part.softness, part.low, part.high
            free = (z > part.low) & (z < part.high)
            estimates.append(_Estimate(rows, form.weights[rows], *piece, z, free))
    return _settle(form, form.design.normal, np.zeros(size), estimates, 6)


def _settle(
    form: Form, normal: Normal, x: Array, estimates: list[_Estimate], revisions: int
) -> Exact | None:
    for _ in range(revisions + 1):
        found, correction = _solve_active_set(form, normal, x, estimates)
        x, t = found.x, form.residuals(found.x)
        # Without pinned rows, a large problem is worth checking only once no row changes side.
        is_soft = not (form.is_linear or found.pinned.any())
        changed = sum(estimate.revise(t, correction) for estimate in estimates) if is_soft else 0
        if (not changed or len(t) < 1000) and _is_optimal(form, x, found.z):
            return found
        if form.is_linear and not is_dual_feasible(form, found.z):
            # The pinned rows leave a direction open in which the objective still falls.
            step = normal.solve(found.z @ form.G)
            reaches = [estimate.steps_to_knot(t, form.G @ -step) for estimate in estimates]
            length = min(reach.min() for reach in reaches)
            if not np.isfinite(length):
                break
            x = x + length * step
            for estimate, reach in zip(estimates, reaches, strict=True):
                estimate.free = estimate.free | (reach == length)
        elif not (changed or sum(estimate.revise(t, correction) for estimate in estimates)):
            break
    return None


def _solve_active_set(
    form: Form, normal: Normal, x: Array, estimates: list[_Estimate]
) -> tuple[Exact, Array]:
    """The optimum if the estimates hold, and by how much each row's z then exceeds its estimate."""
    metric, count = form.design.metric, len(form.b)
    curvature, pinned, knots, slopes = (np.zeros(count) for _ in range(4))
    t = form.residuals(x)
    for estimate in estimates:
        z = estimate.z
        if estimate.softness:
            curvature[estimate.rows] += estimate.weights * estimate.free / estimate.softness
            z = np.where(estimate.free, (t[estimate.rows] - estimate.knot) / estimate.softness, z)
        else:
            pinned[estimate.rows] = np.maximum(pinned[estimate.rows], estimate.free)
            knots[estimate.rows] = np.where(estimate.free, estimate.knot, knots[estimate.rows])
        slopes[estimate.rows] += estimate.weights * z
    penalty = _PENALTY * (float((curvature / metric).max()) or 1.0) * metric
    pinned *= penalty
    # A trace of curvature on every row keeps x in place along directions that nothing determines.
    normal.factor(curvature + pinned + (1e-14 if pinned.any() else 1e-21) * penalty)
    miss, multipliers = np.where(pinned > 0, t - knots, 0.0), np.zeros(count)
    for _ in range(3):
        # Without curvature the slopes have no say in x, and would only add their rounding.
        gradient = pinned * miss + (slopes + multipliers if curvature.any() else 0.0)
        dx = normal.solve(gradient @ form.G)
        dt = form.G @ -dx
        x, miss, slopes = x + dx, miss + dt, slopes + curvature * dt
        multipliers += pinned * miss
        if np.abs(dt).max() < 1e-12 or not pinned.any():
            break
    # Make z dual feasible apart from x: ties that rounding broke would spoil the multipliers.
    z = slopes
    for _ in range(3):
        if is_dual_feasible(form, z):
            break
        z = z - (pinned + curvature) * (form.G @ normal.solve(z @ form.G))
    return Exact(x, z, pinned), z - slopes


def _is_optimal(form: Form, x: Array, z: Array) -> bool:
    t = form.residuals(x)
    strict = replace(form, noise=form.noise / 2)
    if not violation(strict, t) <= 10 * _EXACT:
        return False
    low, high = dual_range(form)
    z = np.minimum(np.maximum(z, low), high)
    return is_dual_feasible(form, z) and duality_gap(strict, t, z) <= _EXACT * form.size(t)


def is_determined(form: Form, normal: Normal, pinned: Array) -> bool:
    """Whether the pinned rows fix every unknown. It uses the factor that `crossover` left."""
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
