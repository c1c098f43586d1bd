"""Robust sizes of data and residuals."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import EPS, Array

# The median of |t| for a standard normal t.
NORMAL_MEDIAN = 0.6744897501960817
# Bounds the rounding in y − a·x, relative to |y| + |a||x|.
ROUNDING = 4 * EPS
# A weight stands out from this many times the others'.
_HEAVY = 1e2


def lower_median(values: Array) -> float:
    """The median, the lower one of an even count, and 0 of nothing."""
    if not len(values):
        return 0.0
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])


def weighted_median(values: Array, weights: Array | None = None) -> float:
    """The median, where a weight of 2 counts a value twice."""
    if weights is None:
        middle = len(values) // 2
        parted = np.partition(values, middle)
        return float(
            parted[middle] if len(values) % 2 else (parted[middle] + parted[:middle].max()) / 2
        )
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    halves = below[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12])
    return float(values[order[np.searchsorted(below, halves)]].mean())


def spread(y: Array, unknowns: int = 0) -> float:
    """The typical distance of y from its median, ties aside; infinite if y is constant.

    Where y is what an earlier L1 fit left over, as many entries as there are `unknowns` are next to
    zero, and say nothing of the rest.
    """
    distances = np.abs(y - lower_median(y))
    passed = max(
        min(unknowns, 4 * len(y) // 5, len(y) - 5), len(y) - int(np.count_nonzero(distances))
    )
    if passed == len(y):
        return np.inf
    low, middle = passed + (len(y) - passed) // 10, (passed + len(y) - 1) // 2
    parted = np.partition(distances, (low, middle))
    # Beside many ties, fill values such as 1e20 can outnumber the true values.
    return float(parted[middle] if parted[middle] < 1e10 * parted[low] else parted[low])


def weight_cap(weights: Array, unknowns: int) -> float:
    """A cap on the weights of the few heaviest rows; infinite if none stands out.

    As many rows as there are `unknowns` may be fitted exactly, and then leave the rest to decide.
    """
    heaviest = weights.max()
    if len(weights) <= unknowns or heaviest <= _HEAVY * weights.min():
        return np.inf
    place = len(weights) - 1 - unknowns
    cap = _HEAVY * float(np.partition(weights, place)[place])
    return cap if 0 < cap < heaviest else np.inf


def noise_floor(y: Array) -> float:
    """The rounding in a typical observation, which also covers rows whose y is exactly zero."""
    return ROUNDING * lower_median(np.abs(y))


def typical_size(t: Array, noise: float, unknowns: int, y_spread: float) -> float:
    """The size of an ordinary residual.

    The median fails where most residuals are zero, as in an L1 fit with few spare rows, so a higher
    quantile helps out. The spread of y caps that, in case it lands on a gross outlier.
    """
    sizes = np.sort(np.abs(t))
    last = len(sizes) - 1
    fitted = min(unknowns, last)
    high = sizes[fitted + int(0.9 * (last - fitted))]
    zeros = int(sizes.searchsorted(noise, side="right"))
    nonzero = sizes[(zeros + last) // 2] if zeros <= last else 0.0
    return float(max(sizes[last // 2], min(max(high / 2, nonzero), y_spread), noise)) or 1.0


def in_units(limits: Array, unit: float) -> Array:
    """Limits over a unit. One that no residual could come near is none."""
    is_near = np.abs(limits) < 1e120 * unit
    return np.divide(limits, unit, out=np.copysign(np.inf, limits), where=is_near)
