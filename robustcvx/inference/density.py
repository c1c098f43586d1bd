"""The density of the errors at a fitted quantile, row by row, as R's quantreg estimates it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from robustcvx.arrays import Array
from robustcvx.engine.solve import find_solution
from robustcvx.errors import InputError
from robustcvx.inference.sample import Sample
from robustcvx.model.losses import Quantile

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def bandwidth(tau: float, count: float) -> float:
    """Hall and Sheather's half-width in τ, for 95% intervals."""
    z = float(ndtri(tau))
    density = math.exp(-z * z / 2) / _ROOT_TWO_PI
    return (1.5 * float(ndtri(0.975)) ** 2 * density**2 / (2 * z * z + 1) / count) ** (1 / 3)


def _halved_bandwidth(tau: float, count: float) -> float:
    h = bandwidth(tau, count)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def order_statistics(values: Array, weights: Array, places: Array) -> Array:
    """The values at these places, from 0, of the sorted list with each repeated by its weight."""
    below = np.floor(places)
    ranks, last = np.array([below, below + 1]), len(values) - 1
    if weights.min() == weights.max() == 1:
        low, high = np.sort(values)[np.minimum(ranks, last).astype(np.intp)]
    else:
        order = np.argsort(values)
        found = np.searchsorted(np.cumsum(weights[order]), ranks + 1e-9, side="right")
        low, high = values[order[np.minimum(found, last)]]
    return low + (places - below) * (high - low)


def robust_deviation(t: Array, weights: Array, least: float) -> float:
    """The lesser of the standard deviation and IQR/1.34. An IQR under `least` is ignored."""
    count = float(weights.sum())
    first, third = order_statistics(t, weights, np.array([0.25, 0.75]) * max(count - 1, 0.0))
    centred = t - weights @ t / count
    with np.errstate(over="ignore"):
        deviation = math.sqrt(weights @ centred**2 / max(count - 1, 1.0))
    return min(deviation, float(third - first) / 1.34) if third - first > least else deviation


def kernel_densities(t: Array, weights: Array, tau: float, least: float) -> Array:
    """Powell's estimate with a normal kernel: quantreg's "ker"."""
    h = _halved_bandwidth(tau, float(weights.sum()))
    width = (ndtri(tau + h) - ndtri(tau - h)) * robust_deviation(t, weights, least)
    if not width:
        raise InputError("the fit passes through every row, which leaves no noise to measure")
    return np.exp(-0.5 * np.minimum(np.abs(t / width), 40.0) ** 2) / (_ROOT_TWO_PI * width)


def difference_densities(sample: Sample, tau: float, unit: float) -> Array:
    """Hendricks and Koenker's estimate from the fits at τ ± h: quantreg's "nid".

    It is 0 where those two fits meet or cross.
    """
    h, problem = _halved_bandwidth(tau, sample.design.count), sample.problem
    below, above = (
        find_solution(replace(problem, loss=Quantile(tau + step)))[0] for step in (-h, h)
    )
    if not (below.certificate.ok and above.certificate.ok):
        raise InputError(f"the fits at τ ± {h:.3g} did not converge; use kind='sandwich'")
    rise = sample.standardise(problem.A @ (above.x - below.x)) / unit
    apart = rise > (1e-7 * sample.level + sample.noise) / unit
    return np.divide(2 * h, rise, out=np.zeros(len(rise)), where=apart)
