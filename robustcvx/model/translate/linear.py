"""cvxpy's affine atoms as sparse matrices."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.model.affine import MOST_CELLS, gather, tidy
from robustcvx.model.term import Untranslatable

_REARRANGING = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"}
_JOINING = {"Hstack", "Vstack", "Concatenate"}


def kind(node: Any) -> str:
    """The atom's name, the same for its exact and its rounded form."""
    return type(node).__name__.removesuffix("Approx")


def is_affine_atom(node: Any) -> bool:
    """Whether the atom itself is affine, whatever its arguments are."""
    return isinstance(node, cp.atoms.affine.affine_atom.AffAtom)


def ties_rows(node: Any) -> bool:
    """Whether the expression adds up a sum of the largest, or the length of an affine vector."""
    if is_affine_atom(node):
        return any(map(ties_rows, node.args))
    # A length of joined vectors may be that of one row and a constant.
    is_length = kind(node) == "Pnorm" and kind(node.args[0]) in ("Variable", "reshape")
    return (is_length or kind(node) in ("sum_largest", "dotsort")) and not node.is_constant()


def flat(values: Any) -> Array:
    """A constant's entries in cvxpy's order."""
    if values is None or np.iscomplexobj(values):
        raise Untranslatable("a constant that has no real value")
    return np.ravel(values.toarray() if sp.issparse(values) else values, order="F").astype(float)


def diagonal_of(matrix: Any) -> Array | None:
    """The diagonal of a constant matrix, if it has nothing else."""
    values = matrix.value
    cells = sp.coo_array(values if sp.issparse(values) else np.atleast_2d(values))
    return None if cells.data[cells.row != cells.col].any() else flat(cells.diagonal())


def _places(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def spread(argument: Any, node: Any) -> Indices:
    """The entry of an argument that broadcasting brings to each of the node's."""
    return np.broadcast_to(_places(argument.shape), node.shape).ravel(order="F")


def groups(node: Any) -> Indices:
    """For an atom that reduces an axis, or all: a row of the argument's entries for each result."""
    places, axis = _places(node.args[0].shape), getattr(node, "axis", None)
    if axis is None:
        return places.reshape(1, -1, order="F")
    axes = np.atleast_1d(axis).tolist()
    return np.moveaxis(places, axes, range(-len(axes), 0)).reshape(node.size, -1, order="F")


def summing(members: Indices) -> Matrix:
    """The matrix that adds up each group."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    shape = len(members), members.size
    return sp.csr_array((np.ones(members.size), members.ravel(), starts), shape=shape)


def linear_maps(node: Any) -> list[tuple[Any, Matrix]]:
    """An affine atom as a sum of matrices times arguments."""
    name, arguments = kind(node), node.args
    if name == "AddExpression":
        return [(argument, gather(spread(argument, node), argument.size)) for argument in arguments]
    if name == "NegExpression":
        return [(arguments[0], gather(np.arange(node.size), node.size, -np.ones(node.size)))]
    if name == "Sum":
        return [(arguments[0], summing(groups(node)))]
    if name in _REARRANGING | _JOINING:
        ends = np.cumsum([0, *(argument.size for argument in arguments)])
        labels = [_places(a.shape) + float(end) for a, end in zip(arguments, ends, strict=False)]
        whole = gather(flat(node.numeric(labels)).astype(np.intp), ends[-1])
        if len(arguments) == 1:
            return [(arguments[0], whole)]
        return [(a, whole[:, ends[i] : ends[i + 1]]) for i, a in enumerate(arguments)]
    moving = [argument for argument in arguments if not argument.is_constant()]
    if len(moving) != 1 or node.is_complex():
        raise Untranslatable(f"the atom {name}")
    return [(moving[0], tidy(sp.csr_array(_product_map(node, name, moving[0]))))]


def _product_map(node: Any, name: str, moving: Any) -> Matrix:
    other = next((argument for argument in node.args if argument is not moving), None)
    if other is not None and name in ("multiply", "DivExpression"):
        factors = flat(other.value)[spread(other, node)]
        factors = factors if name == "multiply" else 1 / factors
        return gather(spread(moving, node), moving.size, factors)
    if other is None or name != "MulExpression" or max(other.ndim, moving.ndim) > 2:
        return _gradient(node, moving)
    values = other.value if sp.issparse(other.value) else flat(other.value)
    if other is node.args[0]:
        left = sp.csr_array(values.reshape((-1, moving.shape[0]), order="F"), dtype=float)
        return left if moving.ndim == 1 else sp.kron(sp.eye_array(moving.shape[1]), left)
    right = sp.csr_array(values.reshape((moving.shape[-1], -1), order="F"), dtype=float).T
    return right if moving.ndim == 1 else sp.kron(right, sp.eye_array(moving.shape[0]))


def _gradient(node: Any, moving: Any) -> Matrix:
    """Ask cvxpy, which is slower but knows every affine atom."""
    if kind(node) == "cumsum" and node.size * node.shape[node.axis or 0] > 2 * MOST_CELLS:
        raise Untranslatable("the atom cumsum over too many rows")
    stand_in = cp.Variable(moving.shape, value=np.zeros(moving.shape))
    try:
        twin = node.copy([stand_in if argument is moving else argument for argument in node.args])
        gradient = twin.grad[stand_in]
        return sp.csr_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient)).T
    except (NotImplementedError, TypeError, ValueError):
        raise Untranslatable(f"the atom {kind(node)}") from None
