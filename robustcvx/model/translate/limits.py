"""A cvxpy constraint as intervals on affine rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.linalg.matrices import magnitudes
from robustcvx.model.affine import Affine, first_entries, is_gather
from robustcvx.model.epigraph import Length, Limit
from robustcvx.model.parts import INF
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.linear import flat, groups, is_affine_atom, kind, linear_maps, spread
from robustcvx.model.translate.piecewise import Piecewise
from robustcvx.model.translate.probes import probes, require_agreement
from robustcvx.model.translate.reader import Reader
from robustcvx.model.translate.separable import Separable, univariate
from robustcvx.model.translate.spline import Spline

_SIGNS = {"Inequality": 1.0, "NonPos": 1.0, "NonNeg": -1.0, "Equality": 0.0, "Zero": 0.0}


@dataclass(frozen=True, eq=False)
class _Inequality:
    """factors * node[index] + rest ≤ 0."""

    node: Any
    index: Indices
    factors: Array
    rest: Affine
    entries: Indices

    def take(self, rows: Indices) -> _Inequality:
        taken = self.index[rows], self.factors[rows], self.rest.take(rows), self.entries[rows]
        return _Inequality(self.node, *taken)


def compared_expression(constraint: Any) -> Any:
    """The expression that a constraint compares with zero."""
    if kind(constraint) not in _SIGNS:
        raise Untranslatable(f"a constraint of the kind {kind(constraint)}")
    return constraint.expr


def read_limits(reader: Reader, constraint: Any) -> list[Limit]:
    """The limits that hold just where the constraint does, checked against it."""
    node, sign = compared_expression(constraint), _SIGNS[kind(constraint)]
    every = np.arange(node.size)
    nothing = Affine.fixed(np.zeros(node.size), reader.width)
    whole = _Inequality(node, every, np.full(node.size, sign or 1.0), nothing, every)
    inequalities = [part for part in _split(reader, whole) if len(part.index)]
    vectors = [
        reader.read(d.node).take(d.index, d.factors) + Separable(d.rest) for d in inequalities
    ]
    limits = [
        limit if sign else replace(limit, lower=limit.upper)
        for inequality, vector in zip(inequalities, vectors, strict=True)
        for limit in _limits(reader, vector, inequality)
    ]
    if not all(((one.lower <= one.upper) & (one.upper > -INF)).all() for one in limits):
        raise Untranslatable("a limit that no number meets")
    ends = [np.median(np.abs(end)) for one in limits for end in (one.lower, one.upper)]

    def trial(z: Array) -> tuple[Array, Array, Array]:
        found, size = np.full(node.size, -INF), np.zeros(node.size)
        for inequality, vector in zip(inequalities, vectors, strict=True):
            np.maximum.at(found, inequality.entries, vector.value(z))
            np.maximum.at(size, inequality.entries, _size(vector, z))
        expected = (sign or 1.0) * flat(node.value)
        if sign:
            # The intervals must also reject just the entries that the constraint does.
            wrong = _rejected(limits, z, node.size) != (expected > 0)
            found[wrong & (np.abs(expected) > 1e-9 * size)] = np.nan
        return expected, found, size

    if any((vector.linear.constant > -INF).any() for vector in vectors):
        require_agreement(map(trial, probes(reader, ends)))
    return [limit for limit in limits if len(limit.rows)]


def _size(vector: Separable, z: Array) -> Array:
    size = magnitudes(vector.linear.matrix, z) + np.abs(vector.linear.constant)
    for s in vector.summands:
        size += magnitudes(s.mix, s.function.value(s.argument.value(z)))
    return size


def _rejected(limits: list[Limit], z: Array, count: int) -> Any:
    rejected = np.zeros(count, dtype=bool)
    for limit in limits:
        t = limit.rows.value(z)
        assert limit.entries is not None
        rejected[limit.entries[(t < limit.lower) | (t > limit.upper)]] = True
    return rejected


def _split(reader: Reader, inequality: _Inequality) -> Iterator[_Inequality]:
    """A limit on a maximum is a limit on each of its terms."""
    node, index, name = inequality.node, inequality.index, kind(inequality.node)
    if node.is_affine():
        yield inequality
    elif name in ("maximum", "minimum"):
        for argument in node.args:
            moved = replace(inequality, node=argument, index=spread(argument, node)[index])
            yield from _split(reader, moved)
    elif name in ("max", "min", "norm_inf"):
        members = groups(node)[index]
        repeated = inequality.take(np.repeat(np.arange(len(index)), members.shape[1]))
        inner = cp.abs(node.args[0]) if name == "norm_inf" else node.args[0]
        yield from _split(reader, replace(repeated, node=inner, index=members.ravel()))
    elif is_affine_atom(node) and (peeled := _peeled(reader, inequality)) is not None:
        yield from _split(reader, peeled)
    else:
        yield inequality


def _peeled(reader: Reader, inequality: _Inequality) -> _Inequality | None:
    """The inequality on an affine atom's one curved argument, if it is only scaled and shifted."""
    maps = [
        (argument, matrix[inequality.index]) for argument, matrix in linear_maps(inequality.node)
    ]
    curved = [(argument, matrix) for argument, matrix in maps if not argument.is_affine()]
    if len(curved) != 1 or not is_gather(curved[0][1]):
        return None
    index, factors = first_entries(curved[0][1])
    if not factors.all():
        return None
    rest = inequality.rest
    for argument, matrix in maps:
        if argument.is_affine():
            rest += reader.read(argument).linear.mapped(matrix).times(inequality.factors)
    return _Inequality(curved[0][0], index, inequality.factors * factors, rest, inequality.entries)


def _limits(reader: Reader, vector: Separable, inequality: _Inequality) -> list[Limit]:
    kept = np.flatnonzero(vector.linear.constant != -INF)
    if not len(kept):
        return []
    vector, entries = vector.take(kept), inequality.entries[kept]
    found = univariate([vector]) if vector.summands else None
    if found is not None:
        base, (function,) = found
        ends = (function if isinstance(function, Spline) else Piecewise.of(function)).sublevel()
        return [_limit(base, *ends, entries)]
    if (ball := _ball(reader, vector, entries)) is not None:
        return [ball]
    return [_limit(line, -INF, 0.0, entries) for line in reader.lines(vector, inequality.node)]


def _ball(reader: Reader, vector: Separable, entries: Indices) -> Limit | None:
    """A sum of parabolas that is limited by a constant is a limit on a length."""
    splines = [s.function for s in vector.summands if isinstance(s.function, Spline)]
    is_round = all(not f.breaks.size and (f.coefficients[..., 2] > 0).all() for f in splines)
    if not (0 < len(splines) == len(vector.summands) and is_round) or vector.linear.matrix.nnz:
        return None
    squared_radii, rows, owners = -vector.linear.constant, [], []
    for summand, spline in zip(vector.summands, splines, strict=True):
        cells = summand.mix.tocoo()
        c, b, a = cells.data * spline.take(cells.col).coefficients[:, 0].T
        # a s² + b s + c = (√a s + b/(2√a))² + c − b²/(4a)
        rows.append(summand.argument.take(cells.col).times(np.sqrt(a), b / (2 * np.sqrt(a))))
        squared_radii = squared_radii - np.bincount(cells.row, c - b * b / (4 * a), len(vector))
        owners.append(cells.row)
    every = np.concatenate(owners)
    sizes = np.bincount(every, minlength=len(vector))
    if not (sizes.all() and (squared_radii > 0).all()):
        return None
    tails = Affine.stacked(rows).take(np.argsort(every, kind="stable"))
    return _limit(reader.define(Length, tails, sizes), -INF, np.sqrt(squared_radii), entries)


def _limit(rows: Affine, lower: Any, upper: Any, entries: Indices) -> Limit:
    """The constants go into the limits, against whose size a violation is measured."""
    plain = Affine(rows.matrix, np.zeros(len(rows)))
    return Limit(plain, lower - rows.constant, upper - rows.constant, entries)
