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

_MOST_EVALUATIONS = 12


def uniform_curve(expression: Any, t: Any) -> Curve | None:
    """The curve that an expression applies to each entry of t, checked; or None if unknown."""
    if expression.shape != t.shape:
        return None
    try:
        with np.errstate(all="ignore"):
            curve = curve_of(_addends(expression, t))
            if curve is not None:
                require_agreement(_trial(expression, t, curve, s) for s in _points(curve, t.size))
    except Untranslatable:
        return None
    return curve


def _points(curve: Curve, count: int) -> Array:
    """Rows of `count` points: around each corner first, then of all sizes."""
    generator = np.random.default_rng(0)
    near = np.outer([0.97, 1.03, 0.6, 1.7], curve.breakpoints[curve.breakpoints != 0]).ravel()
    sizes = np.r_[np.geomspace(0.05, 20, 150), np.geomspace(1e-6, 1e6, 50)]
    points = np.r_[near, generator.permutation(np.r_[sizes, -sizes])]
    return np.resize(points, (min(-(-len(points) // count), _MOST_EVALUATIONS), count))


def _trial(expression: Any, t: Any, curve: Curve, points: Array) -> tuple[Array, Array, Array]:
    t.save_value(points)
    # The points of a long vector repeat.
    expected, points = flat(expression.value)[:1000], points[:1000]
    size = curve.magnitude(points) + abs(curve.constant)
    return expected, curve.value(points), size + 1e-4 * curve.magnitude(np.array([-1, 1.0])).sum()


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
