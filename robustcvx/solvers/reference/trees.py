"""Compare and evaluate cvxpy expressions, without setting the value of any variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.constraint import Constraint

from robustcvx.model.expressions import is_opaque


def is_same_tree(one: Any, other: Any) -> bool:
    """Whether two expressions, constraints or lists of them are alike in every node.

    Variables and parameters must be the very same. Where in doubt, the answer is no.
    """
    if one is other:
        return True
    if type(one) is not type(other) or is_opaque(one):
        return False
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(is_same_tree, one, other))
    if isinstance(one, cp.Constant):
        return is_same_tree(one.value, other.value)
    if isinstance(one, Atom | Constraint):
        # The last of a constraint's data is its serial number.
        end = -1 if isinstance(one, Constraint) else None
        data = ([node.args, (node.get_data() or [])[:end]] for node in (one, other))
        return is_same_tree(*data)
    if sp.issparse(one):
        return bool(one.shape == other.shape and not (one != other).nnz)
    if isinstance(one, np.ndarray | np.generic):
        return np.array_equal(one, other)
    return not isinstance(one, cp.Expression) and (one == other) is True


def nodes(trees: list[Any]) -> Iterator[Any]:
    """Every node of the trees, but none inside an opaque one."""
    for node in trees:
        yield node
        if not is_opaque(node):
            yield from nodes(node.args)


def domain(trees: list[Any]) -> list[Any]:
    """The constraints that atoms such as log impose on their arguments."""
    atoms = (node for node in nodes(trees) if isinstance(node, Atom))
    return [limit for atom in atoms for limit in atom._domain() if limit.variables()]


def evaluate(node: Any, values: dict[int, Any]) -> Any:
    """An expression at the values of its variables, given by id. NaN where it has no formula."""
    if isinstance(node, cp.Variable):
        return values.get(node.id, np.full(node.shape, np.nan))
    if is_opaque(node):
        return np.full(node.shape, np.nan)
    if not isinstance(node, Atom):
        return node.value
    if 0 in node.shape:
        return np.zeros(node.shape)
    arguments = [evaluate(argument, values) for argument in node.args]
    try:
        with np.errstate(all="ignore"):
            return node.numeric(arguments)
    except (ValueError, NotImplementedError, np.linalg.LinAlgError):
        return np.full(node.shape, np.nan)
