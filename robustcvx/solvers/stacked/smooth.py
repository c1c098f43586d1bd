"""Newton's method on a stack, for Huber's loss and ℓm, and the fixed point of Huber's scale."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.solvers.stacked.algebra import dots, median_rows, only, solve_normal, times

UNIT_HUBER = Piece(-1.0, 1.0, softness=1.0)
_MOST_STEPS = 80
_MOST_SCALES = 30


def _bends(part: Piece | PowerPiece, t: Array) -> Array:
    """The curvature, kept finite and off zero so that the Hessian is regular."""
    if isinstance(part, Piece):
        return part.curvature(t) + 1e-9 / (1 + np.abs(t))
    bends = part.curvature(np.maximum(np.abs(t), 1e-13))
    return bends if part.exponent < 2 else bends + 1e-13 * bends.max(axis=1, keepdims=True)


def minimise_smooth(
    G: Array, b: Array, weights: Array, part: Piece | PowerPiece
) -> tuple[Array, Array, Indices]:
    """Minimise Σ weights · part(b − G x)."""
    count, _, size = G.shape
    x, z, steps = np.zeros((count, size)), np.zeros(b.shape), np.zeros(count, dtype=np.intp)
    live, t, w = np.arange(count), b, weights
    for _ in range(_MOST_STEPS):
        slopes, bends = w * part.slope(t), w * _bends(part, t)
        dx = solve_normal(G, bends, slopes)
        d = times(G, dx)
        # The slopes after a full step, to first order, are balanced whatever x is.
        z[live], descent = slopes - bends * d, dots(slopes, d)
        goes_on = descent > 1e-20 * dots(slopes, t.clip(-10.0, 10.0))
        steps[live] += 1
        if not goes_on.all():
            x[live[~goes_on]] += dx[~goes_on] * (np.abs(d[~goes_on]).max(axis=1) < 1e-6)[:, None]
            live, G, t, w, d, dx, descent = only(goes_on, live, G, t, w, d, dx, descent)
            if not len(live):
                break
        length = _step_lengths(part, t, d, w * d, descent)[:, None]
        x[live] += length * dx
        t = t - length * d
    return x, z, steps


def _step_lengths(
    part: Piece | PowerPiece, t: Array, d: Array, pull: Array, descent: Array
) -> Array:
    """Steps α at which Σ pull · part′(t − α d) has fallen from `descent` to about zero."""
    lengths, live = np.ones(len(t)), np.arange(len(t))
    trial, short, long = lengths.copy(), np.zeros(len(t)), np.full(len(t), np.inf)
    for turn in range(60):
        moved = t - trial[:, None] * d
        left = dots(pull, part.slope(moved))
        goes_on = ~((left <= 0.1 * descent) & (left >= -1e-3 * descent))
        short, long = np.where(left > 0, trial, short), np.where(left > 0, long, trial)
        lengths[live] = np.where(goes_on, short, trial)
        goes_on &= long > short * (1 + 1e-6)
        state = (live, t, d, pull, descent, trial, short, long, left, moved)
        live, t, d, pull, descent, trial, short, long, left, moved = only(goes_on, *state)
        if not len(live):
            break
        newton = trial + left / dots(pull * d, part.curvature(moved))
        split = np.where(short > 0, np.minimum(np.sqrt(short * long), 4 * short), long / 16)
        is_inside = (newton > short) & (newton < np.minimum(long, 8 * trial))
        trial = np.where(is_inside & (turn % 3 < 2), newton, split)
    return lengths


def minimise_with_scale(
    G: Array, b: Array, weights: Array, factor: float
) -> tuple[Array, Array, Indices]:
    """Huber's fit at the fixed point h = factor · median|b − G x|. z is in units of h.

    While the same rows stay inside h, the median is linear in h, so Newton's steps on h end
    exactly. A problem whose h does not settle gets a z of NaN.
    """
    count, _, size = G.shape
    x, z, steps = np.zeros((count, size)), np.full(b.shape, np.nan), np.zeros(count, dtype=np.intp)
    live, t, w = np.arange(count), b, weights
    h = factor * np.abs(np.take_along_axis(t, median_rows(np.abs(t), w), axis=1)).mean(axis=1)
    below, above = np.zeros(count), np.full(count, np.inf)
    for _ in range(_MOST_SCALES):
        dx, duals, taken = minimise_smooth(G, t / h[:, None], w, UNIT_HUBER)
        x[live] += h[:, None] * dx
        t = t - h[:, None] * times(G, dx)
        steps[live] += taken
        middle = median_rows(np.abs(t), w)
        miss = factor * np.abs(np.take_along_axis(t, middle, axis=1)).mean(axis=1) - h
        settled = np.abs(miss) <= 1e-11 * h
        z[live[settled]] = duals[settled]
        # A scale on its way to zero is left to the ordinary solve.
        goes_on = ~settled & (h > 1e-4 * factor)
        state = (live, G, t, w, h, miss, middle, below, above)
        live, G, t, w, h, miss, middle, below, above = only(goes_on, *state)
        if not len(live):
            break
        below, above = np.where(miss > 0, h, below), np.where(miss > 0, above, h)
        pulls = w * np.sign(t) * (np.abs(t) > h[:, None])
        drift = solve_normal(G, w * _bends(UNIT_HUBER, t / h[:, None]), pulls)
        growth = -np.take_along_axis(np.sign(t) * times(G, drift), middle, axis=1).mean(axis=1)
        guess = (h + miss / np.maximum(1 - factor * growth, 0.1)).clip(h / 2, 2 * h)
        h = np.where((guess > below) & (guess < above), guess, np.sqrt(below * above))
    return x, z, steps
