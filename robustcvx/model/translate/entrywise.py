"""The value and the influence of a user's loss, entry by entry, for plots and standard errors."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.binding import loss_costs, observations


def entrywise(f: Callable[[Any], Any], t: Array, order: int, fitted_size: int) -> Array:
    """ρ(t) for `order` 0, and ρ′(t) for 1.

    Where f is no sum over entries, or does not take this many, ρ is f along the first entry.
    """
    if not len(t):
        return np.zeros(0)
    if len(t) == 1 < fitted_size:
        # One entry would be broadcast against constants that differ by row.
        return entrywise(f, np.repeat(t, 2), order, fitted_size)[:1]
    variable = cp.Variable(len(t))
    with contextlib.suppress(InputError, Untranslatable):
        expression = f(variable)
        is_vector = expression.shape == t.shape and len(expression.variables()) == 1
        if order or not is_vector:
            with contextlib.suppress(Untranslatable):
                return _from_costs(cp.sum(expression), variable, t, order)
        if is_vector:
            return _sampled(lambda s: _value(expression, variable, s), t, order)
    variable = cp.Variable(fitted_size or len(t))
    total, first = cp.sum(f(variable)), np.arange(variable.size) == 0

    def along_first(s: Array) -> Array:
        return np.array([_value(total, variable, entry * first) for entry in s])

    return _sampled(along_first, t, order)


def _from_costs(total: Any, variable: Any, t: Array, order: int) -> Array:
    result = np.zeros(len(t))
    for cost in loss_costs(total, variable):
        index, s, curve = observations(cost.rows), cost.rows.value(t), cost.curve
        if index is None:
            raise Untranslatable("terms that tie several rows together")
        slopes = cost.rows.lead * (curve.slope(s, -1) + curve.slope(s, 1)) / 2
        result += np.bincount(index, cost.weights * (slopes if order else curve.value(s)), len(t))
    return result


def _value(expression: Any, variable: Any, point: Array) -> Any:
    if len(expression.variables()) > 1:
        # The user's own variables take their best values.
        return cp.Problem(cp.Minimize(expression), [variable == point]).solve()
    variable.save_value(point)
    return expression.value


def _sampled(function: Callable[[Array], Array], t: Array, order: int) -> Array:
    with np.errstate(all="ignore"):
        if not order:
            return np.asarray(function(t), dtype=float)
        step = 1e-5 * np.maximum(np.abs(t), 1e-2)
        return (function(t + step) - function(t - step)) / (2 * step)
