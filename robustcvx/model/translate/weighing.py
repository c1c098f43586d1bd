"""Put the observations' weights into a loss that the user has already summed."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Matrix
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.linear import (
    groups,
    is_affine_atom,
    kind,
    linear_maps,
    spread,
    summing,
)
from robustcvx.model.translate.rows import first_entries, gather, is_gather


def weighed(node: Any, t: Any, weights: Array) -> Any:
    """The expression with each term times the weight of the one entry of t that it depends on.

    Raises Untranslatable if a term depends on several.
    """
    if node.is_constant():
        return node
    pattern = _dependence(node, t)
    if is_gather(pattern):
        rows, marks = first_entries(pattern)
        factors = np.where(marks > 0, weights[rows], 1.0)
        return cp.multiply(factors.reshape(node.shape, order="F"), node)
    name, inner = kind(node), node.args[0]
    if is_affine_atom(node):
        return node.copy([weighed(argument, t, weights) for argument in node.args])
    if name == "norm1" and node.size == 1:
        return cp.sum(weighed(cp.abs(inner), t, weights))
    if name == "quad_over_lin" and node.size == 1 and node.args[1].is_constant():
        return cp.sum(weighed(cp.square(inner), t, weights)) / node.args[1]
    if name == "Power" and kind(inner) == "Pnorm" and float(inner.p) == node.p.value:
        return cp.sum(weighed(cp.abs(inner.args[0]) ** float(inner.p), t, weights))
    raise Untranslatable(f"the atom {name}")


def _dependence(node: Any, t: Any) -> Matrix:
    """A row for each of the node's entries, positive at the entries of t that it depends on."""
    if node is t:
        return gather(np.arange(t.size), t.size)
    if node.is_constant():
        return sp.csr_array((node.size, t.size))
    if is_affine_atom(node):
        maps = [(argument, abs(matrix)) for argument, matrix in linear_maps(node)]
    elif isinstance(node, cp.atoms.elementwise.elementwise.Elementwise):
        maps = [(argument, gather(spread(argument, node), argument.size)) for argument in node.args]
    elif isinstance(node, cp.atoms.axis_atom.AxisAtom):
        maps = [(node.args[0], summing(groups(node)))]
    else:
        raise Untranslatable(f"the atom {kind(node)}" if node.args else f"the variable {node}")
    return reduce(add, (matrix @ _dependence(argument, t) for argument, matrix in maps))
