"""What is kept of a problem with cvxpy parameters, from one solve to the next.

Translating a callable costs more than solving a small problem. So each is called again, and its
terms are reused if it gives the same expression at the same values. A parameter that only
multiplies a penalty is applied to the kept terms.
"""

from __future__ import annotations

import contextlib
import copy
import weakref
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, Untranslatable
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term

_kept: weakref.WeakKeyDictionary[Problem, Sweep | None] = weakref.WeakKeyDictionary()


def sweep_of(problem: Problem) -> Sweep | None:
    """The problem's record, if it has parameters."""
    if not problem.has_callables:
        return None
    if problem not in _kept:
        _kept[problem] = None
        # A loss with a part that is given as NumPy functions has no expression to compare.
        with contextlib.suppress(InputError):
            sweep = Sweep(problem)
            _kept[problem] = sweep if sweep.parameters else None
    return _kept[problem]


class Sweep:
    """The translations and the last solution of one problem, which it must not keep alive."""

    def __init__(self, problem: Problem) -> None:
        import cvxpy as cp

        count, size = problem.A.shape
        self._t, self._x = cp.Variable(count, name="t"), cp.Variable(size, name="x")
        items: Any = problem.loss, *problem.penalties, *problem.constraints
        trees = [tree for item in items if item.is_custom for tree in self._trees(problem, item)]
        self.parameters = [parameter for tree in trees for parameter in tree.parameters()]
        self._translations: dict[Any, tuple[list[Any], list[Term] | str]] = {}
        self._last: tuple[list[Any], Array] | None = None

    def _trees(self, problem: Problem, item: Any) -> list[Any]:
        if item is problem.loss:
            return [item.expression(self._t, problem.row_weights)]
        if item in problem.constraints:
            return list(item.statement(problem, self._x, self._t))
        return [item.expression(self._x)]

    def start(self) -> Array | None:
        """The last solution, if a parameter has changed since."""
        from robustcvx.solvers.reference.trees import is_same_tree

        last = self._last
        return None if last is None or is_same_tree(last[0], _values(self.parameters)) else last[1]

    def remember(self, x: Array) -> None:
        self._last = _values(self.parameters), x.copy()

    def terms(self, problem: Problem, item: Any) -> list[Term]:
        """The terms of the problem's loss, or of one of its penalties or constraints."""
        if not item.is_custom:
            return list(item.terms(problem))
        trees = self._trees(problem, item)
        products = _by_factor(trees[0]) if item in problem.penalties else None
        if not products:
            return self._reused(id(item), trees, lambda: item.terms(problem))
        from robustcvx.model.translate.binding import penalty_terms

        terms = []
        for place, (factor, rest) in enumerate(products):
            kept = self._reused((id(item), place), [rest], partial(penalty_terms, rest, self._x))
            terms += [term.times(factor) for term in kept]
        return terms

    def _reused(self, key: Any, trees: list[Any], translate: Callable[[], Any]) -> list[Term]:
        from robustcvx.solvers.reference.trees import is_same_tree

        state = [trees, _values([parameter for tree in trees for parameter in tree.parameters()])]
        kept = self._translations.get(key)
        if kept is None or not is_same_tree(kept[0], state):
            try:
                kept = state, translate()
            except Untranslatable as obstacle:
                kept = state, str(obstacle)
            self._translations[key] = kept
        if isinstance(kept[1], str):
            raise Untranslatable(kept[1])
        return kept[1]


def _values(parameters: list[Any]) -> list[Any]:
    return [copy.copy(parameter.value) for parameter in parameters]


def _by_factor(penalty: Any) -> list[tuple[float, Any]] | None:
    """A penalty as a sum of positive numbers times expressions, if a parameter is such a number."""
    from robustcvx.solvers.reference.trees import is_same_tree

    groups: list[tuple[list[Any], list[Any]]] = []
    for factors, rest in _products(penalty, []):
        group = next((one for one in groups if is_same_tree(one[0], factors)), None)
        if group is None:
            groups.append(group := (factors, []))
        group[1].append(rest)
    found = [(float(np.prod([f.value for f in own])), reduce(add, rests)) for own, rests in groups]
    is_plain = all(0 < factor < np.inf and rest.variables() for factor, rest in found)
    return found if is_plain and any(own for own, _ in groups) else None


def _products(node: Any, factors: list[Any]) -> list[tuple[list[Any], Any]]:
    """The summands of a scalar expression, each with its scalar factors that hold parameters."""
    from cvxpy import multiply
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.sum import Sum

    if node.parameters() and all(argument.shape == () for argument in node.args):
        if isinstance(node, AddExpression | Sum):
            return [product for argument in node.args for product in _products(argument, factors)]
        if isinstance(node, multiply):
            for factor, rest in node.args, node.args[::-1]:
                if factor.is_constant():
                    return _products(rest, [*factors, factor])
    return [(factors, node)]
