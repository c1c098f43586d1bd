"""The exact line search for a function whose derivative is a sum of clipped residuals."""

from __future__ import annotations

import math

import numpy as np

from robustcvx.arrays import Array

# Rows times trial steps in one pass: up to here NumPy's call overhead costs more than the sums.
_ENTRIES_PER_PASS = 4096
_LONGEST_STEP = 1e300


def clipped_step(
    t: Array, d: Array, low: float, high: float, weights: Array | None = None
) -> float:
    """Find the first α ≥ 0 at which g(α) = Σ weights · d · clip(t − α d, low, high) reaches zero.

    With low = −h and high = h, this α minimises the Huber objective of the residuals t − α d.
    g is piecewise linear and never rises. Only the rows that meet a limit inside a bracket of the
    root are searched, and the first bracket is [0, 1], which suits a Newton direction.

    Parameters
    ----------
    t, d : ndarray
        The residuals, and how much each falls in a unit step.
    low, high : float
        The limits, low < high. Either may be infinite.
    weights : ndarray, optional
        Non-negative weights of the rows.

    Returns
    -------
    float
        The step: 0 if g(0) ≤ 0, and infinity if g never reaches zero.

    Examples
    --------
    >>> clipped_step(np.array([0.0, 1.0, 1e20]), np.ones(3), -2.0, 2.0)
    1.5
    """
    pull = d if weights is None else weights * d
    start, t_start = 0.0, t
    g_start = float(pull @ t.clip(low, high))
    if not g_start > 0:
        return 0.0

    end, growth = 1.0, 2.0
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            t_end = t - end * d
            g_end = float(pull @ t_end.clip(low, high))
            if not g_end > 0:
                break
            if end >= _LONGEST_STEP:
                return math.inf
            # Aim past the secant's root, by a factor that squares so that any scale is reached.
            reach = (end - start) * g_end / (g_start - g_end) if g_start > g_end else end
            start, t_start, g_start = end, t_end, g_end
            end = min(end + growth * max(min(reach, end), 1e-3 * end), _LONGEST_STEP)
            growth *= growth

        crossing = ((t_start < low) != (t_end < low)) | ((t_start > high) != (t_end > high))
        rows = crossing.nonzero()[0]
        steady = pull.copy()
        steady[rows] = 0.0
        level, slope = _line(t, d, steady, t_end, low, high)
        if rows.size:
            return _search(t[rows], d[rows], pull[rows], low, high, start, end, level, slope)
    return _root(level, slope, start, end)


def _line(
    t: Array, d: Array, pull: Array, moved: Array, low: float, high: float
) -> tuple[float, float]:
    """Write these rows' share of g as level − slope · α, on the piece where they equal `moved`."""
    clipped = moved.clip(low, high)
    inside = clipped == moved
    return float(pull @ np.where(inside, t, clipped)), float(pull @ (d * inside))


def _search(
    t: Array,
    d: Array,
    pull: Array,
    low: float,
    high: float,
    start: float,
    end: float,
    level: float,
    slope: float,
) -> float:
    """Narrow [start, end] to one piece of g. The other rows add level − slope · α to it."""
    at_low, at_high = (t - low) / d, (t - high) / d
    while True:
        knots = np.concatenate((at_low, at_high))
        knots = knots[(knots > start) & (knots < end)]
        if not knots.size:
            break
        room = max(_ENTRIES_PER_PASS // t.size, 1)
        exhaustive = knots.size <= room
        trials = np.sort(knots if exhaustive else knots[:: max(knots.size // (32 * room), 1)])
        if not exhaustive:
            trials = trials[np.arange(1, room + 1) * trials.size // (room + 1)]
        # g is summed afresh at each trial: a running sum of slopes cancels on a tiny interval.
        g = level - slope * trials + (t - trials[:, None] * d).clip(low, high) @ pull
        passed = np.count_nonzero(g > 0)
        if passed:
            start = float(trials[passed - 1])
        if passed < trials.size:
            end = float(trials[passed])
        if exhaustive:
            break
        crossing = ((at_low > start) & (at_low < end)) | ((at_high > start) & (at_high < end))
        more = _line(t, d, pull * ~crossing, t - (start + end) / 2 * d, low, high)
        level, slope = level + more[0], slope + more[1]
        rows = crossing.nonzero()[0]
        t, d, pull, at_low, at_high = t[rows], d[rows], pull[rows], at_low[rows], at_high[rows]
    more = _line(t, d, pull, t - (start + end) / 2 * d, low, high)
    return _root(level + more[0], slope + more[1], start, end)


def _root(level: float, slope: float, start: float, end: float) -> float:
    """The zero of level − slope · α. It is at an end where g jumps within one rounding error."""
    if slope > 0:
        return min(max(level / slope, start), end)
    return end if level > 0 else start
