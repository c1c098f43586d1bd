"""Intervals for the fitted value at new rows, and for a new observation there."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.inference.density import order_statistics
from robustcvx.inference.result import Inference, as_level, critical_value
from robustcvx.inference.sample import Refittable, Sample
from robustcvx.inference.validity import check_spare_rows
from robustcvx.model.checks import as_vector, require
from robustcvx.standardise.sizes import NORMAL_MEDIAN


class Prediction(NamedTuple):
    """Fitted values, with the ends of their intervals.

    Attributes
    ----------
    value : array
        A x for each new row.
    lower, upper : array
        The ends of each row's interval.
    """

    value: Array
    lower: Array
    upper: Array


def predict_interval(
    sample: Sample, rows: Matrix, interval: str, level: float, sigma: Any, options: dict[str, Any]
) -> Prediction:
    """A x with its confidence or prediction interval."""
    if interval not in ("confidence", "prediction"):
        raise InputError(f"interval must be 'confidence' or 'prediction', not {interval!r}")
    fit = sample.fit
    level, value = as_level(level), rows @ fit.x
    if interval == "confidence":
        return Prediction(value, *fit.inference(**options)._bounds(rows, level).T)
    sigma, inference = _new_deviations(fit, sigma, len(value)), fit.inference(**options)
    lower, upper = inference._bounds(rows, level).T
    low, middle, high = _noise_range(sample, inference, level)
    centre = value + middle * sigma
    below = np.hypot(value - lower, (middle - low) * sigma)
    above = np.hypot(upper - value, (high - middle) * sigma)
    return Prediction(value, centre - below, centre + above)


def _new_deviations(fit: Refittable, sigma: Any, count: int) -> Array | float:
    known = fit.problem.deviations
    if sigma is None:
        if known is not None and np.ptp(known):
            raise InputError("the fit's rows differ in precision, so give sigma for the new rows")
        return 1.0 if known is None else float(known[0])
    if known is None:
        raise InputError("sigma for new rows needs a fit that was given sigma or cov")
    deviations = as_vector(sigma, "sigma", count, scalar=True)
    require(deviations > 0, deviations, "sigma", "positive")
    return deviations


def _noise_range(sample: Sample, inference: Inference, level: float) -> tuple[float, float, float]:
    """The lower end, the middle and the upper end of a new error over its σ."""
    design, t, weights = sample.design, sample.t, sample.weights
    if inference.kind == "a-priori":
        reach = critical_value(level, math.inf)
        return -reach, 0.0, reach
    check_spare_rows(sample)
    reach = critical_value(level, design.spare)
    if sample.is_least_squares:
        peak = float(np.abs(t).max()) or 1.0
        reach *= peak * math.sqrt(weights @ (t / peak) ** 2 / design.spare)
        return -reach, 0.0, reach
    if sample.is_correlated:
        assert sample.problem.deviations is not None
        t = (sample.fit.residuals / sample.problem.deviations)[sample.rows]
    growth = math.sqrt(design.count / design.spare)
    places = np.array([(1 - level) / 2, 0.5, (1 + level) / 2]) * (design.count + 1) - 1
    low, middle, high = order_statistics(t, weights, np.maximum(places, 0.0))
    if places[0] < 0:
        # The residuals are too few to reach that far into the tails, so those are taken as normal.
        typical = order_statistics(np.abs(t - middle), weights, places[1:2] + design.rank / 2)[0]
        reach *= typical / NORMAL_MEDIAN
        return middle - reach, middle, middle + reach
    return middle + growth * (low - middle), middle, middle + growth * (high - middle)
