"""Duality gaps of the standard form: what a dual point z proves about the residuals t."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import EPS, Array
from robustcvx.model.curve import Curve
from robustcvx.solvers.cones import ConeHessian, Cones
from robustcvx.solvers.form import Form

# Gᵀz counts as zero below this share of |G||z|, a few thousand roundings.
DUAL_FEASIBILITY = 1e-12


def dual_range(form: Form) -> tuple[Array, Array]:
    """The least and the greatest z that each row admits."""
    low, high = np.zeros(len(form.b)), np.zeros(len(form.b))
    for group in form.groups:
        weights = form.weights[group.rows]
        low[group.rows], high[group.rows] = weights * group.curve.low, weights * group.curve.high
    if form.lower is not None and form.upper is not None:
        low[form.lower > -np.inf] = -np.inf
        high[form.upper < np.inf] = np.inf
    if form.cones is not None:
        low[form.cones.tails], high[form.cones.tails] = -np.inf, np.inf
    return low, high


def within_dual_cones(form: Form, z: Array, high: Array | None = None) -> Array:
    """z with no tail longer than its head. A head that x does not move may rise, up to `high`."""
    if (cones := form.cones) is None:
        return z
    z, lengths = z.copy(), cones.norms(z[cones.tails])
    heads = np.maximum(z[cones.heads], 0.0)
    if high is not None:
        is_fixed = form.design.row_lengths[cones.heads] == 0
        heads = np.maximum(heads, np.minimum(lengths, high[cones.heads]) * is_fixed)
    z[cones.heads] = heads
    z[cones.tails] *= np.divide(heads, lengths, out=np.ones(len(cones)), where=lengths > heads)[
        cones.owners
    ]
    return z


def is_dual_feasible(form: Form, z: Array, *, strictness: float = 1.0) -> bool:
    """Whether Gᵀz = 0, up to rounding."""
    peak = np.abs(z).max()
    if not 0 < peak < np.inf:
        return bool(peak == 0)
    z = z / peak
    allowed = (
        strictness
        * DUAL_FEASIBILITY
        * np.sqrt(z @ (z / form.design.metric))
        * form.design.column_lengths
    )
    return bool((np.abs(z @ form.G) <= allowed).all())


def feasible_dual(form: Form, t: Array, z: Array) -> Array | None:
    """A dual feasible point near z, or None if a few corrections do not reach one.

    The corrections go to the rows where they cost least: those at a kink or a limit, and those
    where the curve bends.
    """
    low, high = dual_range(form)
    z = np.minimum(np.maximum(z, low), high)
    far = np.abs(t) > 1e3
    if far.any():
        # Any slack in z is multiplied by t, so a far outlier takes its exact slope.
        exact = form.slopes(t)
        z = np.where(far & (np.abs(z - exact) <= 1e-6 * np.abs(exact)), exact, z)
    # A multiplier on a limit that is far off is dear, so there a cone's tail shrinks instead.
    ceiling = high
    if form.cones is not None and form.upper is not None:
        ceiling = np.where((form.weights == 0) & (form.upper - t > 1), 0.0, high)
    for attempt in range(6):
        z = within_dual_cones(form, z, ceiling)
        if is_dual_feasible(form, z):
            return z
        if attempt == 5 or not np.isfinite(z).all():
            break
        scaling = _correction_scaling(form, t, z, np.minimum(z - low, high - z))
        if form.cones is None:
            form.design.normal.factor(scaling)
        else:
            form.cone_normal.factor(blocks := _cone_scaling(form.cones, t, z, scaling))
        for _ in range(2):
            if form.cones is None:
                z = z - scaling * (form.G @ form.design.normal.solve(z @ form.G))
            else:
                z = z - blocks.times(form.G @ form.cone_normal.solve(z @ form.G))
        z = np.minimum(np.maximum(z, low), high)
    return None


def _correction_scaling(form: Form, t: Array, z: Array, dual_slack: Array) -> Array:
    """How far each z can move for a given rise in the gap."""
    typical = np.abs(z).max() * form.design.metric / form.design.metric.max()
    relative_slack = np.minimum(dual_slack / np.maximum(np.abs(z), typical), 1.0)
    scaling = 1e-8 * typical
    with np.errstate(invalid="ignore", over="ignore"):
        for width in (1e-4, 1e-8):
            step = width + form.noise
            rise = form.slopes(t + step) - form.slopes(t - step, -1)
            if form.lower is not None and form.upper is not None:
                at_limit = (t + step >= form.upper) | (t - step <= form.lower)
                rise += at_limit * np.maximum(np.abs(z), 1e-3 * typical)
                relative_slack[at_limit] = np.maximum(relative_slack[at_limit], 1e-3)
            scaling = scaling + np.nan_to_num(rise / step, posinf=0.0)
    scaling *= relative_slack
    if form.proximal is not None:
        scaling[form.proximal] = 1e-18 * scaling.max()
    return scaling


def _cone_scaling(cones: Cones, t: Array, z: Array, scaling: Array) -> ConeHessian:
    """A tail's z turns freely where its v is short, and grows with its head or into its slack."""
    blocks, heads = ConeHessian.around(cones, scaling), z[cones.heads]
    lengths, blocks.direction[cones.tails] = cones.polar(z[cones.tails])
    across = heads / np.maximum(cones.norms(t[cones.tails]), 1e-8)
    blocks.diagonal[cones.tails] = across[cones.owners]
    blocks.radial[cones.heads] = across * (1 - lengths / np.where(heads > 0, heads, 1.0)).clip(0)
    return blocks


def violation(form: Form, t: Array) -> float:
    """The worst excess over a limit, beyond rounding.

    It is in units of the typical residual, or of the limit itself where that is smaller.
    """
    if form.lower is None or form.upper is None:
        return 0.0
    excess = np.abs(t - form.within_limits(t)) - form.noise
    rows = np.flatnonzero(excess > 0)
    limits = np.abs(np.stack([form.lower[rows], form.upper[rows]]))
    own = np.where(np.isfinite(limits), limits, 0.0).max(axis=0)
    return float((excess[rows] / np.where(own > 0, np.minimum(own, 1.0), 1.0)).max(initial=0.0))


def duality_gap(form: Form, t: Array, z: Array) -> float:
    """Σ [w φ(t) + (w φ)*(z) − z t] for a feasible z: no x has an objective lower by more.

    Each row is taken at the most favourable t within its rounding noise.
    """
    t = form.within_limits(t)
    total, covered = 0.0, 0
    for group in form.groups:
        rows = group.rows
        limits = (
            None
            if form.lower is None or form.upper is None
            else (form.lower[rows], form.upper[rows])
        )
        weights = form.weights[rows]
        gaps = row_gaps(group.curve, t[rows], z[rows] / weights, form.noise[rows], limits)
        total += float(weights @ gaps)
        covered += len(weights)
    if covered < len(t) and form.lower is not None and form.upper is not None:
        active = (form.weights == 0) & (z != 0)
        if form.cones is not None:
            active[form.cones.tails] = False
        limit = np.where(z > 0, form.upper, form.lower)[active]
        slack = np.maximum(np.abs(limit - t[active]) - form.noise[active], 0.0)
        total += float(np.abs(z[active]) @ slack)
    if form.cones is not None:
        total += float(_cone_gaps(form.cones, t, z, form.noise).sum())
    return total if total >= 0 else np.inf


def _cone_gaps(cones: Cones, t: Array, z: Array, noise: Array) -> Array:
    """z_head ‖v‖ − z_tailᵀv, from the lengths and the angle, so that a huge v cancels nothing."""
    lengths, along_v = cones.polar(t[cones.tails])
    (sizes, along_z), heads = cones.polar(z[cones.tails]), z[cones.heads]
    angles = np.maximum(cones.norms(along_v - along_z) - 16 * EPS, 0.0)
    dual_slack = np.maximum(heads * (1 - 64 * EPS) - sizes, 0.0)
    # The gap changes with v no faster than this.
    rates = dual_slack + sizes * angles
    gaps = lengths * (dual_slack + sizes * angles**2 / 2) - rates * cones.norms(noise[cones.tails])
    return np.where(sizes <= heads * (1 + 64 * EPS), np.maximum(gaps, 0.0), np.inf)


def row_gaps(
    curve: Curve, t: Array, z: Array, noise: Array, limits: tuple[Array, Array] | None = None
) -> Array:
    """φ(t) + φ*(z) − z t for each row: the area between φ′ and z, from t to where they meet."""
    near, far = curve.bracket(t, z)
    exact = near is far
    if limits is not None:
        near, far = (np.minimum(np.maximum(end, limits[0]), limits[1]) for end in (near, far))
    gaps = np.zeros(len(t))
    rows = np.flatnonzero(~(np.abs(far - t) <= noise))
    if not len(rows):
        return gaps
    t, z, near, far = t[rows], z[rows], near[rows], far[rows]
    side = np.sign(far - t)
    t = t + side * noise[rows]
    near = np.where(side * (near - t) > 0, near, t)

    def shortfall(point: Array) -> Array:
        return np.maximum(np.where(side > 0, z - curve.slope(point), curve.slope(point, -1) - z), 0)

    with np.errstate(invalid="ignore", over="ignore"):
        area = curve.value(t) - curve.value(near) - z * (t - near)
        if not exact:
            area += shortfall(near) * np.abs(far - near)
        # The enclosing rectangle suffers no cancellation, so it caps the rounding in the area.
        area = np.fmin(np.maximum(area, 0.0), shortfall(t) * np.abs(far - t))
    gaps[rows] = np.where(np.isfinite(far) & ~np.isnan(area), area, np.inf)
    return gaps
