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
from robustcvx.model.affine import Affine, gather, tidy
from robustcvx.model.epigraph import Length, Unknowns, settle
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate import piecewise, separable
from robustcvx.model.translate.alignment import align, squeezed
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
from robustcvx.model.translate.piecewise import Piecewise
from robustcvx.model.translate.separable import Function, Separable, Summand, univariate
from robustcvx.model.translate.spline import POSITIVE, Spline

# A reduction over no more entries than this may be an elementwise function in disguise.
_FEW = 12


class Reader(Unknowns):
    """Reads expressions in some variables, whose entries come first in z.

    With `auxiliary`, the user's own variables come next. After them come the unknowns that stand
    for a maximum, a length or a threshold of several rows: see `model.epigraph`.
    """

    #: Each different weight of a dotsort takes a row for each entry. On x, those rows are as wide
    #: as they are many, and beyond this cvxpy's sparse form is quicker.
    most_ordered = 2_500

    def __init__(self, variables: Sequence[Any], roots: Sequence[Any], *, auxiliary: bool) -> None:
        found = {v.id: v for root in roots for v in root.variables()} if auxiliary else {}
        self.own_variables = [v for v in found.values() if all(v is not w for w in variables)]
        self.variables = [*variables, *self.own_variables]
        ends = np.cumsum([0, *(variable.size for variable in self.variables)]).tolist()
        self._starts = {v.id: start for v, start in zip(self.variables, ends, strict=False)}
        #: The number of entries in the given variables, and in all variables.
        self.given, self.size = ends[len(variables)], ends[-1]
        super().__init__(self.size, self.size + (sum(map(_room, roots)) if auxiliary else 0))

    def columns(self, variable: Any) -> Indices:
        return self._starts[variable.id] + np.arange(variable.size)

    def read(self, node: Any) -> Separable:
        if node.is_constant():
            return Separable(Affine.fixed(flat(node.value), self.width))
        if isinstance(node, cp.Variable):
            if node.id not in self._starts:
                raise Untranslatable(f"the extra variable {node.name()}")
            return Separable(Affine.unknowns(self.columns(node), self.width))
        if is_affine_atom(node):
            return reduce(add, (self.read(a).mapped(matrix) for a, matrix in linear_maps(node)))
        rule = getattr(self, f"_read_{kind(node).lower()}", None)
        if rule is not None:
            return rule(node)
        outer = separable.outer_atom(node)
        function, argument = self._inner(node)
        return Separable.of(outer(function), argument)

    def completed(self, point: Array) -> Array:
        """z at a point of the variables, with every defined unknown at its best."""
        return settle(self.definitions, np.concatenate([point, np.zeros(self.width - self.size)]))

    def lines(self, vector: Separable, node: Any) -> list[Affine]:
        """Affine vectors whose maximum, entry by entry, is a convex piecewise linear vector."""
        if not vector.summands:
            return [vector.linear]
        found = univariate([Separable(vector.linear.times(0.0), vector.summands)])
        if found is None:
            return [self._linearised(vector, node)]
        return [line + vector.linear for line in _segments(found[1][0], found[0], node)]

    def _linearised(self, vector: Separable, node: Any) -> Affine:
        total = vector.linear
        for summand in vector.summands:
            index = np.unique(summand.mix.indices)
            lines = _segments(summand.function.take(index), summand.argument.take(index), node)
            above = self.largest(lines, np.arange(len(index)))
            total += above.mapped(summand.mix[:, index])
        return total

    def _single_line(self, vector: Separable, node: Any) -> Affine:
        lines = self.lines(vector, node)
        return lines[0] if len(lines) == 1 else self.largest(lines, np.arange(len(vector)))

    def _inner(self, node: Any) -> tuple[Function, Affine]:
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

    def _components(self, node: Any) -> list[Separable]:
        """A reduced argument as several vectors, if there are few of them."""
        members = groups(node)
        if members.shape[1] > _FEW:
            return []
        vector = self.read(node.args[0])
        return [vector.take(column) for column in members.T]

    def _read_pnorm(self, node: Any) -> Separable:
        """A length; or √(c² + f²) entry by entry, as in the pseudo-Huber loss."""
        if node.p != 2:
            raise Untranslatable(f"the atom norm (p = {float(node.p):g}) over several rows")
        members, inner = groups(node), node.args[0]
        # cvxpy's rules leave a curved argument only one sign.
        vector = self.read(inner if inner.is_convex() else -inner)
        may_be_one_row = members.shape[1] <= _FEW and not vector.linear.lead.all()
        components = [vector.take(column) for column in members.T] if may_be_one_row else []
        fixed = (v.linear.constant for v in components if not (v.summands or v.linear.matrix.nnz))
        found = univariate(components) if any(constant.all() for constant in fixed) else None
        if found is None:
            tails = self._single_line(vector, node).take(members.ravel())
            return Separable(self.define(Length, tails, np.full(len(members), members.shape[1])))
        total = reduce(separable.plus, map(separable.squared, found[1]))
        return Separable.of(Piecewise.of(total).through(piecewise.power(0.5)), found[0])

    def _read_log_sum_exp(self, node: Any) -> Separable:
        components = self._components(node)
        if len(components) != 2 or components[0].summands or components[1].summands:
            raise Untranslatable("the atom log_sum_exp")
        bend = Piecewise.of(Spline.line(1.0)).through(piecewise.logistic)
        return components[0] + Separable.of(bend, (components[1] + -components[0]).linear)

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
        return Separable(self.largest(lines, np.arange(len(first))))

    def _peak(self, entries: Any, node: Any) -> Separable:
        vector, members = self.read(entries), groups(node)
        if members.shape[1] <= _FEW:
            return self._largest([vector.take(column) for column in members.T], node)
        owners = np.repeat(np.arange(len(members)), members.shape[1])
        return Separable(self.largest(self.lines(vector.take(members.ravel()), node), owners))

    def _largest_sums(self, entries: Any, members: Indices, counts: Array, node: Any) -> Separable:
        """For each line of `members`, the sum of the `counts` largest of those entries."""
        if kind(entries) == "abs" and entries.args[0].is_affine():
            lines = [rows := self.read(entries.args[0]).linear, rows.times(-1.0)]
        elif not _take_turns(lines := self.lines(self.read(entries), node)):
            lines = [self.largest(lines, np.arange(entries.size))]
        owners = np.repeat(np.arange(len(members)), members.shape[1])
        lines = [line.take(members.ravel()) for line in lines]
        level, excesses = self.threshold(lines, owners, np.ones(members.size), counts)
        stacked = Affine.stacked(excesses)
        adding = gather(np.tile(owners, len(lines)), len(members)).T.tocsr()
        return Separable(level.times(counts), (Summand(POSITIVE, stacked, adding),))

    def _read_sum_largest(self, node: Any) -> Separable:
        members = groups(node)
        if node.k >= members.shape[1]:
            return self._summed(node.args[0], node)
        counts = np.full(len(members), float(node.k))
        return self._largest_sums(node.args[0], members, counts, node)

    def _read_dotsort(self, node: Any) -> Separable:
        """Ordered weights are a sum of sums of the largest, one for each fall in the weights."""
        inner, given = node.args[0], flat(node.args[1].value)
        weights = np.sort(np.concatenate([given, np.zeros(inner.size - len(given))]))[::-1]
        inner, weights = (inner, weights) if inner.is_convex() else (-inner, -weights[::-1])
        total = self.read(inner).mapped(tidy(sp.csr_array(np.full((1, inner.size), weights[-1]))))
        if not len(falls := np.flatnonzero(np.diff(weights))):
            return total
        if len(falls) * inner.size > self.most_ordered:
            raise Untranslatable("the atom dotsort with many different weights")
        members = np.tile(np.arange(inner.size), (len(falls), 1))
        sums = self._largest_sums(inner, members, (falls + 1).astype(float), node)
        return total + sums.mapped(sp.csr_array(-np.diff(weights)[None, falls]))

    def _read_max(self, node: Any) -> Separable:
        return self._peak(node.args[0], node)

    def _read_min(self, node: Any) -> Separable:
        return -self._peak(-node.args[0], node)

    def _read_norm_inf(self, node: Any) -> Separable:
        return self._peak(cp.abs(node.args[0]), node)


def _take_turns(lines: list[Affine]) -> bool:
    """Whether at most one line in each entry can lie above a level that some entry is below.

    So it is for |t| and the like, whose lines are mirror images, or flat, around one common floor.
    """
    sloped = [line for line in lines if line.matrix.nnz]
    floors = [line.constant for line in lines if not line.matrix.nnz]
    if len(sloped) == 2 and (aligned := align(sloped)) is not None:
        (a, b), (c, d) = aligned[1]
        if not (a * c < 0).all():
            return False
        crossing = (a * d - b * c) / (a - c)
        floors = [reduce(np.maximum, floors, crossing)] if len(floors) < 2 else floors
    elif len(sloped) > 1:
        return False
    return len(floors) < 2 and all(len(squeezed(floor)) == 1 for floor in floors)


def _segments(function: Function, argument: Affine, node: Any) -> list[Affine]:
    if not (isinstance(function, Spline) and function.is_linear):
        raise Untranslatable(f"the atom {kind(node)} over several curved terms")
    return [argument.times(c[:, 1], c[:, 0]) for c in function.coefficients.transpose(1, 0, 2)]


def _room(node: Any) -> int:
    """A generous count of the auxiliary unknowns that an expression may need."""
    if node.is_affine():
        return 0
    own = 0 if is_affine_atom(node) else 2 * max(node.size, *(a.size for a in node.args))
    return own + sum(map(_room, node.args))
