"""A user's function of cvxpy vectors, held at the values that it has now."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


class Snapshot:
    """Gives what `function` gave on vectors of these `sizes`, with its parameters as constants.

    Only for vectors of other sizes, as in a plot, is the function called again.
    """

    def __init__(self, function: Callable[..., Any], *sizes: int) -> None:
        self.function, self.__name__ = function, name_of(function)
        self._values: dict[int, Any] = {}
        self._results: dict[tuple[int, ...], tuple[list[Any], Any]] = {}
        self._record(sizes)

    @staticmethod
    def of(function: Callable[..., Any], *sizes: int) -> Snapshot:
        return function if isinstance(function, Snapshot) else Snapshot(function, *sizes)

    def _record(self, sizes: tuple[int, ...]) -> tuple[list[Any], Any]:
        import cvxpy as cp

        if sizes not in self._results:
            variables = [cp.Variable(size) for size in sizes]
            self._results[sizes] = variables, self._rebuilt(self.function(*variables), {})
        return self._results[sizes]

    def __call__(self, *vectors: Any) -> Any:
        variables, result = self._record(tuple(vector.size for vector in vectors))
        return self._rebuilt(result, dict(zip(map(id, variables), vectors, strict=True)))

    def _rebuilt(self, node: Any, done: dict[int, Any]) -> Any:
        """An expression or constraint with constants for parameters, and `done` put in by id."""
        import cvxpy as cp

        if isinstance(node, list | tuple):
            items = [self._rebuilt(item, done) for item in node]
            return node if all(a is b for a, b in zip(items, node, strict=True)) else items
        if isinstance(node, cp.Parameter):
            return self._values.setdefault(node.id, cp.Constant(_copied(node.value)))
        if id(node) in done or not getattr(node, "args", None):
            return done.get(id(node), node)
        # These three cannot be copied from their arguments alone.
        if isinstance(node, cp.transforms.indicator):
            return type(node)(self._rebuilt(node.args, done), node.err_tol)
        if isinstance(node, cp.atoms.suppfunc.SuppFuncAtom):
            return type(node)(self._rebuilt(node.args[0], done), node._parent)
        if isinstance(node, cp.perspective):
            return cp.perspective(*self._rebuilt([node.f, node.args[0], node.f_recession], done))
        # Huber's threshold and a power's exponent are no arguments, but may be parameters.
        arguments, data = node.args, node.get_data() or []
        new_arguments, new_data = self._rebuilt(arguments, done), self._rebuilt(data, done)
        if new_data is not data:
            done[id(node)] = type(node)(*new_arguments, *new_data)
        else:
            done[id(node)] = node if new_arguments is arguments else node.copy(new_arguments)
        return done[id(node)]


def name_of(function: Any) -> str:
    """What to call a function in a summary."""
    return getattr(function, "__name__", type(function).__name__)


def _copied(value: Any) -> Any:
    return value.copy() if hasattr(value, "copy") else np.array(value)
