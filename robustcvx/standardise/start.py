"""A rough fit to start from, which gross outliers and large offsets do not derail."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.linalg.matrices import is_sparse
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import lower_median

_MOST_STEPS = 12


def rough_fit(layout: Layout) -> Array:
    """Least squares; under a robust loss, reweighted while the typical residual still falls."""
    G, normal, observed = layout.design.G, layout.design.normal, layout.observed
    base = layout.weights.copy()
    # Rows that only carry limits must not count, but they keep their directions from drifting.
    base[layout.costed.stop :] = 1e-9
    x, t = np.zeros(layout.matrix.shape[1]), layout.offset.copy()
    is_plain = not layout.is_robust and layout.costs == layout.losses
    previous, factored = np.inf, None
    for step in range(_MOST_STEPS):
        t[layout.costed.stop :] = 0
        sizes = np.abs(t[observed])
        typical = lower_median(sizes[sizes > 0])
        if not typical or (step > 1 and (typical > previous / 2 or is_plain)):
            break
        for term, span in layout.penalty_terms:
            if term.curve is not None and term.curve.is_robust:
                # A Lasso's slope is no steeper at a large coefficient than at a small one.
                reach = typical / np.sqrt(base[span])
                t[span] = np.clip(t[span], -reach, reach)
        weights = base
        if layout.is_robust:
            ratio = sizes / ((30 if step == 0 else 3) * typical)
            # A sparse factor is dear, so it is kept until a gross outlier needs a new one.
            if is_sparse(G) and (step < 3 or ratio.max() < 3):
                t[observed] /= np.maximum(ratio, 1)
            else:
                weights = base.copy()
                fade = 1 / (1 + np.minimum(ratio, 1e50) ** 2)
                weights[observed] *= np.maximum(fade, 1e-8)
                t[observed] *= fade / np.maximum(fade, 1e-8) / np.maximum(ratio / 3, 1)
        if weights is not factored:
            normal.factor(factored := weights)
        x = x + layout.transform @ normal.solve((weights * t) @ G)
        t, previous = layout.offset - layout.matrix @ x, typical
    if not layout.noise_floor:
        # Where most of y is zero, the steps can shrink x for ever without reaching zero.
        level = layout.level(*layout.residuals(np.zeros(len(x))))
        x *= np.abs(layout.matrix @ x).max() > 1e-9 * level
    return x
