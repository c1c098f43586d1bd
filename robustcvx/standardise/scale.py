"""The scale of Huber's loss, iterated with the fit to its fixed point s = median|t(s)|/0.67449."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import NORMAL_MEDIAN, lower_median, weighted_median

_MOST_FITS = 100


@dataclass(frozen=True)
class Scale:
    """A scale estimate.

    Where more than half of the residuals are zero, the estimate is 0 and the fit is the limit of
    Huber's, which is L1's. `value` is then `least`, a threshold too small to tell from 0.
    """

    value: float
    least: float
    noise: float
    level: float

    @property
    def is_zero(self) -> bool:
        return self.value <= self.least


def value_of(scale: Scale | None) -> float | None:
    """The value of a scale, where one is estimated."""
    return None if scale is None else scale.value


def estimate_scale(layout: Layout, x: Array) -> Scale:
    """The scale that the residuals at x give."""
    problem = layout.problem
    t, noise = layout.residuals(x)
    level, typical_noise = layout.level(t, noise), lower_median(noise[layout.observed])
    seen = problem.standardised
    is_plain = layout.losses == 1 and layout.terms[0].shares_rows(seen)
    r = t[layout.observed] if is_plain else seen.offset - seen.matrix @ x
    median = weighted_median(np.abs(r), problem.weights)
    least = max(float(noise[layout.observed].min()) / 4, 1e-12 * level)
    is_zero = median <= max(typical_noise, 1e-8 * level)
    return Scale(least if is_zero else median / NORMAL_MEDIAN, least, typical_noise, level)


def settle(refit: Callable[[float], Scale | None], start: float, tol: float) -> None:
    """Call `refit(s)` until the scale that it returns is s, or it returns None.

    The scale is piecewise linear in s, so secant steps end exactly. They go the way that plain
    iteration would, to reach the same fixed point where there are several.
    """
    scale, below, above = start, 0.0, math.inf
    previous: tuple[float, float] | None = None
    for step in range(_MOST_FITS):
        found = refit(scale)
        if found is None or (found.is_zero and scale <= max(2 * found.least, 1e-11 * found.level)):
            return
        miss = found.value - scale
        below, above = (scale, above) if miss > 0 else (below, scale)
        if min(abs(miss), above - below) <= tol * scale + found.noise / 4 and not found.is_zero:
            return
        guess = found.value
        if previous is not None and not found.is_zero and miss != previous[1]:
            secant = scale - miss * (scale - previous[0]) / (miss - previous[1])
            if below == 0 and abs(secant) < 1e-6 * scale:
                # The line to zero may bend on the way, and at zero itself nothing would show it.
                guess = found.least if scale < 1e-3 * start else 1e-4 * scale
            elif (secant - scale) * miss > 0:
                guess = min(max(secant, min(scale / 4, guess)), max(4 * scale, guess))
            elif below == 0 or above == math.inf:
                guess = min(guess, scale / 1.5) if miss < 0 else max(guess, 1.5 * scale)
        if below > 0 and above < math.inf and (not below < guess < above or step % 6 == 5):
            guess = math.sqrt(below) * math.sqrt(above)
        previous, scale = (scale, miss), guess
