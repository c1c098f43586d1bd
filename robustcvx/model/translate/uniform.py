"""The short way for the usual loss, which applies one function to every entry of t.

It needs no matrices, so its cost hardly grows with the number of rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.curve import Curve
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.costs import curve_of
from robustcvx.model.translate.linear import flat, kind
from robustcvx.model.translate.probes import require_agreement
from robustcvx.model.translate.separable import (
    MINUS,
    Function,
    is_off_centre,
    largest,
    outer_atom,
    plus,
    powered,
    squared,
)
from robustcvx.model.translate.spline import Spline


def uniform_curve(expression: Any, t: Any) -> Curve | None:
    """The curve that an expression applies to each entry of t, checked; or None if unknown."""
    if (expression := _summand(expression, t)).shape != t.shape:
        return None
    try:
        with np.errstate(all="ignore"):
            curve = curve_of(_addends(expression, t))
            if curve is not None:
                require_agreement([_trial(expression, t, curve)])
    except Untranslatable:
        return None
    return curve


def _points(curve: Curve) -> Array:
    """Points around each breakpoint, and of all sizes."""
    near = np.outer([0.97, 1.03, 0.6, 1.7], curve.breakpoints[curve.breakpoints != 0]).ravel()
    sizes = np.r_[np.geomspace(0.05, 20, 150), np.geomspace(1e-6, 1e6, 50)]
    return np.r_[near, sizes, -sizes]


def _trial(expression: Any, t: Any, curve: Curve) -> tuple[Array, Array, Array]:
    points = _points(curve)
    size = curve.magnitude(points) + abs(curve.constant)
    size = size + 1e-4 * curve.magnitude(np.array([-1, 1.0])).sum()
    return _evaluated(expression, t, points), curve.value(points), size


def _evaluated(node: Any, t: Any, points: Array) -> Array:
    """What cvxpy's own atoms make of the points, however many entries t has."""
    if node is t:
        return points
    if node.is_constant():
        return np.broadcast_to(_number(node), points.shape)
    return flat(node.numeric([_evaluated(argument, t, points) for argument in node.args]))


def _summand(expression: Any, t: Any) -> Any:
    """The vector that a total adds up, so that both ways to write a loss are read alike."""
    import cvxpy as cp

    name, inner = kind(expression), expression.args[0] if expression.args else None
    if expression.shape or inner is None or inner.shape != t.shape:
        return expression
    if name == "quad_over_lin" and expression.args[1].is_constant():
        return cp.square(inner) / expression.args[1]
    return inner if name == "Sum" else cp.abs(inner) if name == "norm1" else expression


def _number(node: Any) -> Array:
    value = flat((node.args[0] if kind(node) == "Promote" else node).value)
    if not (np.isfinite(value[0]) and (value == value[0]).all()):
        raise Untranslatable("constants that differ by row")
    return value[:1]


def _function(node: Any, t: Any) -> Function:
    return reduce(plus, _addends(node, t))


def _addends(node: Any, t: Any) -> list[Function]:
    name, arguments = kind(node), node.args
    if node is t:
        return [Spline.line(1.0)]
    if node.is_constant():
        return [Spline.line(0.0, _number(node))]
    if name == "AddExpression":
        return [addend for argument in arguments for addend in _addends(argument, t)]
    if name == "NegExpression":
        return [addend.times(MINUS) for addend in _addends(arguments[0], t)]
    if name in ("multiply", "DivExpression"):
        moving, fixed = arguments if arguments[1].is_constant() else arguments[::-1]
        factor = _number(fixed) ** (1 if name == "multiply" else -1)
        return [addend.times(factor) for addend in _addends(moving, t)]
    if name in ("maximum", "minimum"):
        sign = MINUS if name == "minimum" else -MINUS
        return [largest([_function(a, t).times(sign) for a in arguments]).times(sign)]
    if name == "Power" and (exponent := float(_number(node.p)[0])) > 1:
        sides = powered(_centred(squared, node, t), exponent)
        return [side.after(-MINUS, -knot).times(weight) for side, knot, weight in sides]
    outer = outer_atom(node)
    return [outer(_centred(outer, node, t))]


def _centred(outer: Callable[[Function], Function], node: Any, t: Any) -> Function:
    """An atom's argument. One that is far off centre is for the general way, which shifts rows."""
    inner = _function(node.args[0], t)
    if (shift := inner.value(np.zeros(1))).any() and is_off_centre(outer(Spline.line(1.0)), shift):
        raise Untranslatable("a curve that is far off centre")
    return inner
