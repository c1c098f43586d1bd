"""Call a user's function of cvxpy vectors, and check what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.errors import InputError


def call(function: Callable[..., Any], label: str, *arguments: Any) -> Any:
    try:
        return _with_whole_exponents(function(*arguments))
    except Exception as error:
        names = ", ".join(f"a cvxpy vector of {argument.size}" for argument in arguments)
        cause = " ".join(str(error).split())
        raise InputError(f"{label} failed on {names}: {type(error).__name__}: {cause}") from error


def _with_whole_exponents(node: Any) -> Any:
    """The same with t**2 for t**2.0, which cvxpy solves alike but reports the domain t ≥ 0 for."""
    from cvxpy.atoms.elementwise.power import Power

    if isinstance(node, list | tuple):
        items = [*map(_with_whole_exponents, node)]
        return node if all(a is b for a, b in zip(items, node, strict=True)) else items
    if not hasattr(node, "tree_copy") or not node.args:
        return node
    arguments = _with_whole_exponents(node.args)
    if isinstance(node, Power) and not node.p.parameters():
        exponent, *rest = node.get_data()
        if not isinstance(exponent, int) and _is_power_of_two(float(node.p.value)):
            return type(node)(*arguments, int(node.p.value), *rest)
    return node if arguments is node.args else node.copy(arguments)


def _is_power_of_two(exponent: float) -> bool:
    return exponent > 1 and math.log2(exponent).is_integer()


def as_convex(expression: Any, label: str) -> Any:
    import cvxpy as cp

    if not isinstance(expression, cp.Expression):
        raise InputError(f"{label} must return a cvxpy expression, not {type(expression).__name__}")
    if not expression.is_convex():
        raise InputError(
            f"{label} is not convex by cvxpy's rules, in the term {_culprit(expression)}"
        )
    _check_parameters(expression, label)
    _check_atoms(expression, label)
    return expression


def as_limits(result: Any, label: str) -> list[Any]:
    """A list of convex cvxpy constraints, from one or several."""
    import cvxpy as cp

    items = list(result) if isinstance(result, list | tuple) else [result]
    for item in items:
        if not isinstance(item, cp.constraints.constraint.Constraint):
            raise InputError(f"{label} must return cvxpy constraints, not {item!r}")
        if not item.is_dcp():
            raise InputError(f"{label} is not convex: {item}")
        _check_parameters(item, label)
        _check_atoms(item, label)
        _check_reachable(item, label)
    return items


def is_opaque(node: Any) -> bool:
    """Whether a node holds an expression or a problem of its own, and so has no plain formula."""
    import cvxpy as cp
    from cvxpy.atoms.atom import Atom
    from cvxpy.expressions.leaf import Leaf

    if isinstance(node, Atom):
        return isinstance(node, cp.perspective) or not hasattr(node, "numeric")
    return isinstance(node, cp.Expression) and not isinstance(node, Leaf)


def _culprit(expression: Any) -> Any:
    """The smallest term that keeps an expression from being convex."""
    import cvxpy as cp

    is_sum = isinstance(expression, cp.atoms.affine.add_expr.AddExpression)
    for argument in expression.args:
        if not argument.is_dcp() or (is_sum and not argument.is_convex()):
            return _culprit(argument)
    return expression


def _check_parameters(node: Any, label: str) -> None:
    for parameter in node.parameters():
        if parameter.value is None:
            raise InputError(f"in {label}, the parameter {parameter.name()} has no value")


def _cells(constant: Any) -> Any:
    value = constant.value
    return value.data if sp.issparse(value) else value


def _check_reachable(constraint: Any, label: str) -> None:
    """An infinite side may stand for no limit, but no number equals it or lies beyond it."""
    import cvxpy as cp

    if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return
    is_equality = isinstance(constraint, cp.constraints.Equality)
    for side, beyond in zip(constraint.args, (np.inf, -np.inf), strict=True):
        cells = _cells(side) if side.is_constant() else 0.0
        if np.any(np.isinf(cells) if is_equality else cells == beyond):
            raise InputError(f"{label} has an infinite limit that no number can meet")


def _check_atoms(node: Any, label: str) -> None:
    """Refuse what cvxpy would accept with a meaning that the user cannot have meant."""
    import cvxpy as cp
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.elementwise.power import Power

    if isinstance(node, cp.Constant) and np.isnan(_cells(node)).any():
        raise InputError(f"{label} has a constant with NaN in it")
    if isinstance(node, DivExpression | MulExpression) and not node.is_constant():
        factors = [_cells(factor) for factor in node.args if factor.is_constant()]
        if isinstance(node, DivExpression) and node.args[1].is_constant() and not np.all(factors):
            raise InputError(f"{label} divides by a constant with 0 in it")
        if isinstance(node, MulExpression) and any(np.isinf(cells).any() for cells in factors):
            raise InputError(f"{label} multiplies by a constant with infinity in it")
    if isinstance(node, Power) and not node.is_constant():
        exponent = float(node.p.value)
        # cvxpy takes the powers 2, 4, 8, … on the whole line, and any other from 0 up.
        if exponent > 1 and not _is_power_of_two(exponent) and not node.args[0].is_nonneg():
            raise InputError(
                f"in {label}, cvxpy would read {node} as also requiring {node.args[0]} ≥ 0; "
                "put cp.abs or cp.pos inside the power"
            )
    attributes = getattr(node, "attributes", {})
    if attributes.get("integer") or attributes.get("boolean"):
        raise InputError(f"{label} is not convex: the variable {node} takes whole numbers only")
    # A partial problem holds its constraints as a list.
    for argument in node if isinstance(node, list) else node.args:
        _check_atoms(argument, label)
