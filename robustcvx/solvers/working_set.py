"""Constraint generation: solve on the rows that matter, and add any that turn out to.

A maximum, or a sum of the largest, gives every observation a row that costs nothing until it
reaches the bound. Leaving such a row out relaxes the problem. So if the optimum without it keeps
clear of it, that is the optimum with it, and its multiplier is zero (Bertsimas and Tsitsiklis,
Introduction to Linear Optimization, Athena Scientific, 1997, section 6.3).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.solvers.base import Control, Outcome
from robustcvx.solvers.form import Form

# With fewer rows, a step costs little more than the interpreter's overhead.
_LEAST_ROWS = 3_000
# The spare rows that are kept: so many for each unknown, and so many for each row that matters.
_PER_UNKNOWN, _PER_ACTIVE_ROW = 25, 1.0
# A larger share of the rows saves too little to pay for a second round.
_LARGEST_SHARE = 0.4


def on_working_set(
    form: Form, control: Control, minimise: Callable[[Form, Control], Outcome]
) -> Outcome:
    """What `minimise` gives on all rows, but sooner where most of them are slack."""
    (count, size), used = form.G.shape, 0
    if (
        count < max(_LEAST_ROWS, _PER_UNKNOWN * size / _LARGEST_SHARE)
        or control.max_iter is not None
    ):
        return minimise(form, control)
    low, high = _free_range(form)
    x, kept = np.zeros(size), np.zeros(count, dtype=bool)
    if form.proximal is not None:
        kept[form.proximal] = True
    slack = _slack(form, x, low, high)
    spare = _PER_UNKNOWN * size + int(_PER_ACTIVE_ROW * np.count_nonzero(slack <= 0))
    while (wanted := np.count_nonzero(slack <= 0) + spare) < _LARGEST_SHARE * count:
        kept |= slack <= np.partition(slack, wanted)[wanted]
        if form.cones is not None:
            kept[form.cones.tails] = kept[form.cones.heads][form.cones.owners]
        if kept.mean() > _LARGEST_SHARE:
            break
        path: list[Array] = []
        quiet = replace(control, record=lambda step, _, path=path: path.append(step))  # type: ignore[misc]
        outcome = minimise(form.select(kept).moved(x), quiet)
        used += outcome.iterations
        if outcome.stop != "converged" or outcome.z is None:
            break
        for step in path:
            control.record(x + step, form.residuals(x + step))
        x = x + outcome.x
        slack = _slack(form, x, low, high)
        if (slack[~kept] >= 0).all():
            z = np.zeros(count)
            z[kept] = outcome.z
            return replace(outcome, x=x, z=z, iterations=used)
    outcome = minimise(form, control)
    return replace(outcome, iterations=used + outcome.iterations)


def _free_range(form: Form) -> tuple[Array, Array]:
    """The interval of t on which each row costs nothing and meets its limits. It may be empty."""
    count = len(form.b)
    low = np.full(count, -np.inf) if form.lower is None else form.lower.copy()
    high = np.full(count, np.inf) if form.upper is None else form.upper.copy()
    for group in form.groups:
        start, end = group.curve.flat_range
        low[group.rows] = np.maximum(low[group.rows], start)
        high[group.rows] = np.minimum(high[group.rows], end)
    return low, high


def _slack(form: Form, x: Array, low: Array, high: Array) -> Array:
    """How far x is from making each row matter: negative where it does, infinite for a tail."""
    t = form.residuals(x)
    return np.minimum(t - low, high - t) / (form.with_lengths(form.design.row_lengths) + 1e-100)
