"""Read a cvxpy expression tree as a `Separable`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate import patchwork, separable
from robustcvx.model.translate.linear import (
    diagonal_of,
    flat,
    groups,
    is_affine_atom,
    kind,
    linear_maps,
    spread,
    summing,
)
from robustcvx.model.translate.patchwork import Patchwork
from robustcvx.model.translate.rows import Rows
from robustcvx.model.translate.separable import Function, Separable, univariate
from robustcvx.model.translate.spline import Spline

# A reduction over no more entries than this may be an elementwise function in disguise.
_FEW = 12


class Reader:
    """Reads expressions in some variables, whose entries come first in z.

    A maximum over several rows is no function of one. With `helpers` it becomes a further unknown
    that lies above each row, which convexity presses down onto the largest. `layers` holds those
    rows, and the helper above each, in the order in which they can be worked out.
    """

    def __init__(self, variables: Sequence[Any], roots: Sequence[Any], *, helpers: bool) -> None:
        self.variables, self.helpers = variables, helpers
        ends = np.cumsum([0, *(variable.size for variable in variables)]).tolist()
        self._starts = {v.id: start for v, start in zip(variables, ends, strict=False)}
        self.size = self.used = ends[-1]
        self.width = self.size + (sum(map(_room, roots)) if helpers else 0)
        self.layers: list[tuple[Rows, Indices]] = []

    def read(self, node: Any) -> Separable:
        if node.is_constant():
            return Separable(Rows.fixed(flat(node.value), self.width))
        if isinstance(node, cp.Variable):
            if node.id not in self._starts:
                raise Untranslatable(f"the extra variable {node.name()}")
            return Separable(
                Rows.unknowns(self._starts[node.id] + np.arange(node.size), self.width)
            )
        if is_affine_atom(node):
            return reduce(add, (self.read(a).mapped(matrix) for a, matrix in linear_maps(node)))
        rule = getattr(self, f"_read_{kind(node).lower()}", None)
        if rule is not None:
            return rule(node)
        outer = separable.outer_atom(node)
        function, argument = self._inner(node)
        return Separable.of(outer(function), argument)

    def completed(self, point: Array) -> Array:
        """z at a point of the variables, with every helper on its largest row."""
        z = np.r_[point, np.zeros(self.width - self.size)]
        for rows, above in self.layers:
            values = rows.value(z)
            z[above] = -np.inf
            np.maximum.at(z, above, values)
        return z

    def lines(self, vector: Separable, node: Any) -> list[Rows]:
        """Affine vectors whose maximum, entry by entry, is a convex piecewise linear vector."""
        if not vector.summands:
            return [vector.linear]
        found = univariate([Separable(vector.linear.times(0.0), vector.summands)])
        if found is None:
            return [self._linearised(vector, node)]
        return [line + vector.linear for line in _segments(found[1][0], found[0], node)]

    def _linearised(self, vector: Separable, node: Any) -> Rows:
        total = vector.linear
        for summand in vector.summands:
            index = np.unique(summand.mix.indices)
            lines = _segments(summand.function.take(index), summand.argument.take(index), node)
            above = self._above(lines, np.arange(len(index)), node)
            total += above.mapped(summand.mix[:, index])
        return total

    def _above(self, lines: list[Rows], owners: Indices, node: Any) -> Rows:
        """New helpers, each above the entries of the lines that it owns."""
        count = int(owners.max()) + 1
        if not self.helpers or self.used + count > self.width:
            raise Untranslatable(f"the atom {kind(node)}, which ties several rows together")
        first, self.used = self.used, self.used + count
        self.layers.append((Rows.stacked(lines), first + np.tile(owners, len(lines))))
        return Rows.unknowns(first + np.arange(count), self.width)

    def _inner(self, node: Any) -> tuple[Function, Rows]:
        """An elementwise atom's argument, as a function of one affine vector."""
        vector = self.read(node.args[0])
        found = univariate([vector])
        if found is None:
            found = univariate([Separable(self._linearised(vector, node))])
        assert found is not None
        return found[1][0], found[0]

    def _read_power(self, node: Any) -> Separable:
        exponent, inner = float(flat(node.p.value)[0]), node.args[0]
        if exponent < 1:
            raise Untranslatable(f"the atom power with the exponent {exponent:g}")
        if exponent == 1:
            return self.read(inner)
        if kind(inner) == "Pnorm" and abs(float(inner.p) - exponent) < 1e-12:
            return self._summed(cp.power(cp.abs(inner.args[0]), exponent), inner)
        function, argument = self._inner(node)
        sides = separable.powered(function, exponent)
        return reduce(add, (Separable.of(g, argument.times(1.0, -k), w) for g, k, w in sides))

    def _summed(self, entries: Any, node: Any) -> Separable:
        return self.read(entries).mapped(summing(groups(node)))

    def _read_norm1(self, node: Any) -> Separable:
        return self._summed(cp.abs(node.args[0]), node)

    def _read_quad_over_lin(self, node: Any) -> Separable:
        entries, divisor = node.args
        if not (divisor.is_constant() and flat(divisor.value)[0] > 0):
            raise Untranslatable("the atom quad_over_lin")
        return self._summed(cp.square(entries) / flat(divisor.value)[0], node)

    def _read_quadform(self, node: Any) -> Separable:
        vector, matrix = node.args
        if not matrix.is_constant() or matrix.is_complex():
            raise Untranslatable("the atom quad_form")
        if (diagonal := diagonal_of(matrix)) is not None:
            return self.read(diagonal @ cp.square(cp.vec(vector, order="F")))
        if vector.size > 3000:
            raise Untranslatable("the atom quad_form")
        cells = flat(matrix.value).reshape(vector.size, -1)
        # Unless the diagonal is even, an entry in small units passes for rounding.
        units = np.sqrt(np.where(cells.diagonal() != 0, np.abs(cells.diagonal()), 1.0))
        values, vectors = np.linalg.eigh(cells / np.outer(units, units))
        sign = 1.0 if values.sum() >= 0 else -1.0
        kept = sign * values > 1e-15 * np.abs(values).max()
        turned = sp.csr_array(vectors[:, kept].T * units) @ cp.vec(vector, order="F")
        return self.read(values[kept] @ cp.square(turned))

    def _lanes(self, node: Any) -> list[Separable]:
        """A reduced argument as several vectors, if there are few of them."""
        members = groups(node)
        if members.shape[1] > _FEW:
            return []
        vector = self.read(node.args[0])
        return [vector.take(lane) for lane in members.T]

    def _read_pnorm(self, node: Any) -> Separable:
        """√(c² + f²) entry by entry, as in the pseudo-Huber loss."""
        lanes = self._lanes(node) if node.p == 2 else []
        fixed = (v.linear.constant for v in lanes if not (v.summands or v.linear.matrix.nnz))
        found = univariate(lanes) if any(constant.all() for constant in fixed) else None
        if found is None:
            raise Untranslatable(f"the atom norm (p = {float(node.p):g}) over several rows")
        total = reduce(separable.plus, map(separable.squared, found[1]))
        return Separable.of(Patchwork.of(total).through(patchwork.power(0.5)), found[0])

    def _read_log_sum_exp(self, node: Any) -> Separable:
        lanes = self._lanes(node)
        if len(lanes) != 2 or lanes[0].summands or lanes[1].summands:
            raise Untranslatable("the atom log_sum_exp")
        bend = Patchwork.of(Spline.line(1.0)).through(patchwork.logistic)
        return lanes[0] + Separable.of(bend, (lanes[1] + -lanes[0]).linear)

    def _read_maximum(self, node: Any) -> Separable:
        return self._largest([self.read(a).take(spread(a, node)) for a in node.args], node)

    def _read_minimum(self, node: Any) -> Separable:
        return -self._largest([-self.read(a).take(spread(a, node)) for a in node.args], node)

    def _largest(self, vectors: list[Separable], node: Any) -> Separable:
        # max(a, b) = a + max(0, b − a), and b − a may be one row where a and b are two.
        first = Separable(vectors[0].linear)
        for common in (None, first):
            found = univariate(vectors if common is None else [v + -common for v in vectors])
            if found is not None:
                result = Separable.of(separable.largest(found[1]), found[0])
                return result if common is None else result + common
        lines = [line for vector in vectors for line in self.lines(vector, node)]
        return Separable(self._above(lines, np.arange(len(first)), node))

    def _peak(self, entries: Any, node: Any) -> Separable:
        vector, members = self.read(entries), groups(node)
        if members.shape[1] <= _FEW:
            return self._largest([vector.take(lane) for lane in members.T], node)
        owners = np.repeat(np.arange(len(members)), members.shape[1])
        return Separable(self._above(self.lines(vector.take(members.ravel()), node), owners, node))

    def _read_max(self, node: Any) -> Separable:
        return self._peak(node.args[0], node)

    def _read_min(self, node: Any) -> Separable:
        return -self._peak(-node.args[0], node)

    def _read_norm_inf(self, node: Any) -> Separable:
        return self._peak(cp.abs(node.args[0]), node)


def _segments(function: Function, argument: Rows, node: Any) -> list[Rows]:
    if not (isinstance(function, Spline) and function.is_linear):
        raise Untranslatable(f"the atom {kind(node)} over several curved terms")
    return [argument.times(c[:, 1], c[:, 0]) for c in function.coefficients.transpose(1, 0, 2)]


def _room(node: Any) -> int:
    """A generous count of the helpers that an expression may need."""
    if node.is_affine():
        return 0
    own = 0 if is_affine_atom(node) else 2 * max(node.size, *(a.size for a in node.args))
    return own + sum(map(_room, node.args))
