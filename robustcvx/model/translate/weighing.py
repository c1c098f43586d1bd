"""Put the observations' weights into a user's loss: each term takes that of its own row."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.linear import (
    diagonal_of,
    groups,
    is_affine_atom,
    kind,
    linear_maps,
    spread,
)

_ENTRYWISE = {"AddExpression", "NegExpression", "multiply", "DivExpression"}


def weighed(node: Any, t: Any, weights: Array) -> Any:
    """The sum of the expression's terms, each times the weight of the entry of t that it is on.

    Raises Untranslatable if a term depends on several.
    """
    if node.shape == t.shape:
        first, last = _reach(node, t)
        if ((first >= np.arange(t.size)) & (last <= np.arange(t.size))).all():
            return weights @ node
    for variable in node.variables():
        if variable is not t:
            raise Untranslatable(f"the variable {variable}")
    return cp.sum(_termwise(node, t, weights))


def _termwise(node: Any, t: Any, weights: Array) -> Any:
    if node.is_constant():
        return node
    first, last = _reach(node, t)
    if (first >= last).all():
        factors = np.where(last >= 0, weights[last], 1.0)
        return cp.multiply(factors.reshape(node.shape, order="F"), node)
    name, inner = kind(node), node.args[0]
    if is_affine_atom(node):
        return node.copy([_termwise(argument, t, weights) for argument in node.args])
    if name == "norm1" and node.size == 1:
        return cp.sum(_termwise(cp.abs(inner), t, weights))
    if name == "quad_over_lin" and node.size == 1 and node.args[1].is_constant():
        return cp.sum(_termwise(cp.square(inner), t, weights)) / node.args[1]
    is_form = name == "QuadForm" and node.args[1].is_constant()
    if is_form and (diagonal := diagonal_of(node.args[1])) is not None:
        return diagonal @ _termwise(cp.square(cp.vec(inner, order="F")), t, weights)
    is_norm = name == "Power" and node.size == 1 and kind(inner) == "Pnorm"
    if is_norm and float(inner.p) == node.p.value:
        return cp.sum(_termwise(cp.abs(inner.args[0]) ** float(inner.p), t, weights))
    raise Untranslatable(f"the atom {name}")


def _reach(node: Any, t: Any) -> tuple[Indices, Indices]:
    """The first and the last entry of t behind each of the node's. They cross if there is none."""
    if node is t:
        return np.arange(t.size), np.arange(t.size)
    first, last = np.full(node.size, t.size), np.full(node.size, -1)
    if node.is_constant() or not node.args:
        return first, last
    try:
        links = _links(node)
    except Untranslatable:
        return 0 * first, first - 1
    for argument, targets, sources in links:
        low, high = _reach(argument, t)
        np.minimum.at(first, targets, low[sources])
        np.maximum.at(last, targets, high[sources])
    return first, last


def _links(node: Any) -> list[tuple[Any, Indices, Indices]]:
    """For each argument, pairs of an entry of the node and one of the argument's that it reads."""
    every, moving = np.arange(node.size), [a for a in node.args if not a.is_constant()]
    if kind(node) in _ENTRYWISE or isinstance(node, cp.atoms.elementwise.elementwise.Elementwise):
        return [(argument, every, spread(argument, node)) for argument in moving]
    if is_affine_atom(node):
        return [(argument, *matrix.nonzero()) for argument, matrix in linear_maps(node)]
    is_reduction = isinstance(node, cp.atoms.axis_atom.AxisAtom) and kind(node) != "cummax"
    if not (is_reduction and len(moving) == 1 and moving[0] is node.args[0]):
        raise Untranslatable(f"the atom {kind(node)}")
    members = groups(node)
    return [(moving[0], np.repeat(every, members.shape[1]), members.ravel())]


def without_rows(total: Any, t: Any, rows: Any, used: Any) -> Any:
    """An expression in the variable t, on `rows`, with a harmless number for those not `used`.

    A weight of zero alone leaves a row's size, and the domain of an atom on it, in the problem.
    """
    fill = next((fill for fill in (0.0, 1.0, -1.0) if _is_defined(total, t, fill)), 0.0)
    return total.tree_copy({id(t): cp.multiply(used * 1.0, rows) + fill * ~used})


def _is_defined(total: Any, t: Any, fill: float) -> bool:
    if len(total.variables()) > 1 or not total.domain:
        return True
    t.save_value(np.full(t.size, fill))
    with np.errstate(all="ignore"):
        return bool(np.isfinite(total.value)) and all(limit.value() for limit in total.domain)
