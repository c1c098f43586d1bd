"""Telling a minimum from a plateau.

Where a model saturates, as exp(−b t) does for a large b, a column of the Jacobian vanishes. No
step along it predicts a reduction, so the point passes any first-order test. Transtrum, Machta
and Sethna call this parameter evaporation. Finite moves of that one unknown tell the cases apart:

- one of them lowers the objective, and the iteration goes on from there;
- long moves to either side change the model, so this is a true minimum, as of x² at 0;
- no move changes the model, so the unknown is merely undetermined;
- otherwise the model is constant to one side, or all around, and this is a plateau.

Several unknowns can also run off together, as in (a + b t)/(1 + c t), where the 1 ceases to count.

References
----------
Transtrum, M. K., Machta, B. B. and Sethna, J. P. (2011). Geometry of nonlinear least squares with
applications to sloppy models and optimization. Physical Review E 83, 036701.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.methods.nonlinear.linearisation import Linearisation

# A column has vanished at this share of its largest norm, or if a move of the unknown by its own
# magnitude is predicted to change the residuals by this share. The same share makes a side flat.
_VANISHED = 1e-4
# The moves, as shares of the unknown's magnitude: even ones find a peak nearby, and halvings of
# the unknown find the scale of a rate.
_SHARES = np.r_[np.arange(1, 16) / 16, 1 - 0.5 ** np.arange(5, 22)]
# Where those find nothing, the unknown is raised by steps of a fifth, up to a thousandfold.
_FAR_SHARES = 2 ** (np.arange(4, 41) / 4) - 1
# An unknown has run off if it has grown by this factor since the start.
_RUN_OFF = 100
# Each probed unknown costs up to 101 calls of the model.
_MOST_PROBED = 20


def probe_plateau(
    here: Linearisation,
    start: Array,
    largest_norms: Array | float,
    model: Callable[[Array], Array],
    is_lower: Callable[[Array, Array], bool],
) -> tuple[Array | None, Mask]:
    """A point with a lower objective if one is found, and the unknowns that are on a plateau.

    `is_lower` judges a point by its x and its residuals.
    """
    plateau, norms = np.zeros(len(here.x), bool), here.column_norms
    magnitudes = np.maximum(np.abs(here.x), np.abs(start))
    magnitudes = np.where(magnitudes == 0, 1.0, magnitudes)
    # Measured without the outliers, beside which any change would be negligible.
    sizes = np.abs(here.residuals)
    negligible = _VANISHED * here.norm(np.minimum(sizes, np.quantile(sizes, 0.75)))
    vanished = (norms <= _VANISHED * largest_norms) | (norms * magnitudes.clip(1) <= negligible)
    if (sizes <= here.noise).all():
        return None, plateau

    def probe(column: int, moves: Array) -> tuple[Array | None, Array]:
        """The first move that lowers the objective, and how much each changes the model."""
        responses = np.zeros(len(moves))
        for at, move in enumerate(moves):
            x = here.x.copy()
            x[column] += move
            residuals = _residuals(here, model, x)
            if not np.isfinite(residuals).all():
                responses[at] = np.inf
            elif (np.abs(residuals - here.residuals) > here.noise).any():
                if is_lower(x, residuals):
                    return x, responses
                responses[at] = here.norm(residuals - here.residuals)
        return None, responses

    for column in np.flatnonzero(vanished)[:_MOST_PROBED].tolist():
        lower, responses = probe(column, np.outer(_SHARES, [-1, 1]).ravel() * magnitudes[column])
        sides = responses.reshape(-1, 2).max(axis=0)
        plateau[column] = sides.min() < min(negligible, _VANISHED * sides.max())
        if lower is None and sides.max() <= negligible:
            lower, responses = probe(column, _FAR_SHARES * here.x[column])
            plateau[column] = (responses[np.isfinite(responses)] > negligible).any()
        if lower is not None:
            return lower, np.zeros_like(plateau)
    run_off = (start != 0) & (np.abs(here.x) > _RUN_OFF * np.abs(start))
    if run_off.any():
        farther = _residuals(here, model, np.where(run_off, 2 * here.x, here.x))
        plateau |= run_off & (here.norm(farther - here.residuals) <= negligible)
    return None, plateau


def _residuals(here: Linearisation, model: Callable[[Array], Array], x: Array) -> Array:
    try:
        return here.declared.y - model(x)
    except (ArithmeticError, ValueError):
        # A probe goes far from the fit, where the user's model need not be defined.
        return np.full(len(here.residuals), np.nan)
