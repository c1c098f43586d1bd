"""Newton's method for smooth curves of lengths, which is tried before the interior point.

With many groups for each unknown, few of them end at zero length, and Σ φ(‖v‖) is all but smooth.
A term has the gradient φ′ q, where q = v/‖v‖, and the Hessian φ″ q qᵀ + (φ′/‖v‖)(I − q qᵀ). The
apex is rounded off, as by Huber's function, within a radius too small for the certificate to see.
Near it the Hessian is nearly singular along q, so the step heads straight for it, and a line search
stops there (Overton, "A quadratically convergent method for minimizing a sum of Euclidean norms",
Mathematical Programming 27, 1983).
"""

from __future__ import annotations

import numpy as np
import scipy

from robustcvx.arrays import Array
from robustcvx.solvers.base import Control, Outcome
from robustcvx.solvers.cones import ConeHessian
from robustcvx.solvers.form import Form

# With fewer cones for each unknown, too many end at their apex.
_CONES_PER_UNKNOWN = 50
# By then the interior point would have finished.
_MOST_STEPS = 20
_APEX_RADIUS = 1e-9
# The relative Newton decrement at which x has all the digits that the next step leaves it.
_CONVERGED = 1e-16
# A full step is taken if it leaves no more than this share of the slope along it.
_WOLFE = 0.1
# While the decrement falls to this share in each step, the Hessian's factor is kept.
_FAST = 1e-3


def newton_on_lengths(form: Form, control: Control, budget: int) -> Outcome | None:
    """The optimum of a form with many cones and no kink or limit; None if it is not soon found."""
    cones, x = form.cones, np.zeros(form.G.shape[1])
    if cones is None or form.lower is not None or any(group.curve.kinks for group in form.groups):
        return None
    if len(cones) < _CONES_PER_UNKNOWN * len(x):
        return None
    affine, size = form.b, form.size(form.at_origin)
    path: list[tuple[Array, Array]] = []
    hessian, previous = None, 0.0
    for _ in range(min(budget, _MOST_STEPS)):
        t, z, lengths = _gradient(form, affine)
        if hessian is None:
            hessian = ConeHessian.around(cones, form.curvatures(t))
            across = z[cones.heads] / np.maximum(lengths, _APEX_RADIUS)
            hessian.diagonal[cones.tails] = across[cones.owners]
            hessian.direction[cones.tails] = cones.polar(affine[cones.tails])[1]
            hessian.radial[cones.heads] = across * (lengths < _APEX_RADIUS)
            if not np.isfinite(hessian.diagonal.sum()):
                return None
            form.cone_normal.factor(hessian)
        dx = form.cone_normal.solve(z @ form.G)
        dt = form.G @ -dx
        decrement = -float(z @ dt)
        if abs(decrement) <= _CONVERGED * size:
            for point in (*path, (x + dx, t)):
                control.record(*point)
            return Outcome(x + dx, z + hessian.times(dt), len(path) + 1)
        if not decrement > 0:
            return None
        step = _step_length(form, affine, dt, decrement)
        x, affine = x + step * dx, affine + step * dt
        if not (step == 1 and decrement < _FAST * previous):
            hessian = None
        previous = decrement
        path.append((x, form.with_lengths(affine)))
    return None


def _gradient(form: Form, affine: Array) -> tuple[Array, Array, Array]:
    """t, the slopes with each apex rounded off, and the lengths."""
    cones = form.cones
    assert cones is not None
    v, t, z = affine[cones.tails], affine.copy(), np.zeros(len(affine))
    lengths = cones.norms(v)
    t[cones.heads] += lengths
    for group in form.groups:
        z[group.rows] = form.weights[group.rows] * group.curve.slope(t[group.rows])
    z[cones.tails] = v * (z[cones.heads] / np.maximum(lengths, _APEX_RADIUS))[cones.owners]
    return t, z, lengths


def _step_length(form: Form, affine: Array, dt: Array, decrement: float) -> float:
    """1, or where the objective is least if that is sooner."""

    def slope(step: float) -> float:
        found = float(_gradient(form, affine + step * dt)[1] @ dt) if step else -decrement
        found = found if np.isfinite(found) else 1e300
        return 0.0 if abs(found) <= _WOLFE * decrement else found

    return (
        1.0
        if slope(1.0) <= 0
        else float(scipy.optimize.brentq(slope, 0.0, 1.0, maxiter=60, disp=False))
    )
