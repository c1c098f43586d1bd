"""The constants that tune a high-breakdown fit to normal errors."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import scipy
from scipy.special import gammainc

# The bisquare constants of R's robustbase, which are the exact ones to six digits.
_HALF_BREAKDOWN = 1.54764
_EFFICIENCY_95 = 4.685061


@cache
def threshold_for_breakdown(breakdown: float) -> float:
    """The bisquare constant c with E χ(u) = breakdown for a standard normal u."""
    if breakdown == 0.5:
        return _HALF_BREAKDOWN
    return float(
        scipy.optimize.brentq(lambda c: 1 - _inside(c, 3, 0) - breakdown, 1.0, 50.0, xtol=1e-13)
    )


@cache
def threshold_for_efficiency(efficiency: float) -> float:
    """The bisquare constant c with this efficiency on normal errors."""
    if efficiency == 0.95:
        return _EFFICIENCY_95
    return float(
        scipy.optimize.brentq(lambda c: bisquare_efficiency(c) - efficiency, 1.0, 50.0, xtol=1e-13)
    )


def bisquare_efficiency(c: float) -> float:
    """(E ψ′)²/E ψ², where E ψ′ = E uψ by Stein's identity."""
    return _inside(c, 2, 1) ** 2 / _inside(c, 4, 1)


def _inside(c: float, power: int, moment: int) -> float:
    """E[(u²)^moment (1 − (u/c)²)^power; |u| ≤ c], from the normal's truncated even moments."""

    def truncated(k: int) -> float:
        return math.prod(range(1, 2 * k, 2)) * float(gammainc(k + 0.5, c**2 / 2))

    terms = range(power + 1)
    return sum(math.comb(power, k) * (-1 / c**2) ** k * truncated(k + moment) for k in terms)


# For coverages of 0.5 and 0.875, and at m = q p² with q = 3 and 5, the mean LTS scale of normal
# errors is 1 − γ/p^β, with these (γ, β). Pison, Van Aelst and Willems (2002), "Small sample
# corrections for LTS and MCD", Metrika 55, 111-123.
_SHORTFALLS = (((0.7469, 0.5626), (0.5355, 0.5433)), ((0.4586, 1.1224), (0.2672, 1.1022)))
# Their curves fall through zero where there are hardly more rows than unknowns.
_LEAST_SHORTFALL = 0.2


def trimming_shortfall(count: float, unknowns: int, coverage: float) -> float:
    """The share of the true scale that LTS finds in a small sample."""
    slopes = max(unknowns - 1, 1)
    # The deficit is a power of m, through the two known points.
    along = math.log(count / (3 * slopes**2)) / math.log(5 / 3)
    deficits = []
    for points in _SHORTFALLS:
        near, far = (gamma / slopes**beta for gamma, beta in points)
        deficits.append(near * (far / near) ** along)
    return max(1 - float(np.interp(coverage, (0.5, 0.875, 1), (*deficits, 0))), _LEAST_SHORTFALL)
