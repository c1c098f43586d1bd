"""The arithmetic and functions that a formula may use.

Expressions are walked here, node by node. Nothing a user writes ever reaches `eval`.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError

_MOST_BASIS_COLUMNS = 200
Learnt: TypeAlias = dict[str, dict[str, Any]]

ROW_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "tanh": np.tanh,
    "hypot": np.hypot,
    "radians": np.radians,
    "floor": np.floor,
    "sign": np.sign,
    "minimum": np.minimum,
    "maximum": np.maximum,
}
# These look at a whole column, so they cannot be applied to a part of a table.
COLUMN_FUNCTIONS = ("center", "scale", "poly", "bs")
FUNCTIONS = (*ROW_FUNCTIONS, *COLUMN_FUNCTIONS, "C", "days")
CONSTANTS = {"pi": np.pi}

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def called(node: ast.AST) -> str | None:
    """The name of the function, if this node is a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def evaluate(node: ast.expr, column: Callable[[str], Array], learnt: Learnt) -> Any:
    """The value of an expression: a number, a column, or for a basis a matrix.

    `column` gives the values of a name. What a function finds in a whole column, such as its mean,
    is kept in `learnt`, and used again for new rows.

    >>> evaluate(ast.parse("2 ** x + (x > 1)", mode="eval").body, lambda _: np.arange(3.0), {})
    array([1., 2., 5.])
    """
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.float64(value)  # so that 9**9**9 overflows at once
        case ast.Name(id=name):
            return CONSTANTS[name] if name in CONSTANTS else column(name)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], [operand], column, learnt)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], [left, right], column, learnt)
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in _OPERATORS:
            return _apply(_OPERATORS[type(test)], [left, right], column, learnt)
        case ast.Call(func=ast.Name(id="days"), args=[ast.Name(id=name)], keywords=[]):
            return column(name)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in ROW_FUNCTIONS:
            count = ROW_FUNCTIONS[name].nin  # type: ignore[attr-defined]
            if len(args) != count:
                raise InputError(f"{name} takes {'one argument' if count == 1 else 'two'}")
            return _apply(ROW_FUNCTIONS[name], args, column, learnt)
        case ast.Call(func=ast.Name(id="center" | "scale" as name), args=[argument], keywords=[]):
            return _apply(
                functools.partial(_standardise, name == "scale", _state(node, learnt)),
                [argument],
                column,
                learnt,
            )
        case ast.Call(func=ast.Name(id="poly" | "bs" as name), args=[argument, *_]):
            return _basis(name, _single(argument, column, learnt), node, _state(node, learnt))
    raise InputError("only columns, numbers, arithmetic and the listed functions can be used")


def _state(node: ast.expr, learnt: Learnt) -> dict[str, Any]:
    return learnt.setdefault(ast.unparse(node), {})


def _single(node: ast.expr, column: Callable[[str], Array], learnt: Learnt) -> Any:
    value = evaluate(node, column, learnt)
    if np.ndim(value) > 1:
        raise InputError("poly and bs give several columns, so they cannot be used in arithmetic")
    return value


def _apply(function: Callable[..., Any], nodes: list[ast.expr], column: Any, learnt: Learnt) -> Any:
    values = [_single(node, column, learnt) for node in nodes]
    with np.errstate(all="ignore"):
        result = np.asarray(function(*values), dtype=np.float64)
    # A comparison would hide that its operand, such as log(-1), had no value.
    lost = functools.reduce(np.logical_or, map(np.isnan, values))
    return np.where(lost, np.nan, result) if np.any(lost) else result


def _standardise(divide: bool, state: dict[str, Any], values: Array) -> Array:
    if not np.isfinite(values).all():
        return values  # the caller reports the row
    if not state:
        spread = np.std(values, ddof=1) if divide and np.size(values) > 1 else 1.0
        if spread == 0:
            raise InputError("a constant column cannot be scaled")
        state.update(mean=np.mean(values), spread=spread)
    return (values - state["mean"]) / state["spread"]


def _basis(name: str, values: Array, call: ast.Call, state: dict[str, Any]) -> Array:
    from formulaic.transforms import basis_spline, poly

    usage = "poly(x, 3) or poly(x, 3, raw=True)" if name == "poly" else "bs(x, df=6, degree=3)"
    order = ("degree", "raw") if name == "poly" else ("df", "degree")
    given = dict(zip(order, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    settings: dict[str, Any] = {key: getattr(node, "value", None) for key, node in given.items()}
    whole = all(isinstance(v, int) and 0 <= v <= _MOST_BASIS_COLUMNS for v in settings.values())
    known = len(call.args) <= 3 and set(given) <= set(order)
    if not (whole and known and settings.get(order[0]) and np.ndim(values)):
        raise InputError(f"write {usage}, with whole numbers up to {_MOST_BASIS_COLUMNS}")
    if not np.isfinite(values).all():
        return values  # the caller reports the row
    if name == "poly":
        if not state.setdefault("is_checked", len(np.unique(values)) > settings["degree"]):
            raise InputError("the degree must be less than the number of distinct values")
        with np.errstate(all="ignore"):
            return np.asarray(poly(values, _state=state, **settings))
    if settings["df"] < settings.get("degree", 3):
        raise InputError("df must be at least the degree, which is 3 unless given")
    low, high = state.setdefault("range", (values.min(), values.max()))
    if values.min() < low or values.max() > high:
        raise InputError(f"a spline holds only from {low:g} to {high:g}, where it was fitted")
    return np.column_stack(list(basis_spline(values, _state=state, **settings).values()))
