"""Translate a loss, a penalty or a constraint, and put it on a problem's rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import as_dense, is_sparse, without_cancelled
from robustcvx.model.affine import Affine, first_entries, gather, is_gather
from robustcvx.model.epigraph import Cost, Epigraph, Largest, Length, Limit
from robustcvx.model.expressions import is_opaque
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.parts import INF, safe_exp
from robustcvx.model.term import Term, Untranslatable
from robustcvx.model.translate.costs import read_costs
from robustcvx.model.translate.limits import compared_expression, read_limits
from robustcvx.model.translate.probes import declared_range
from robustcvx.model.translate.reader import Reader

# A rank loss on about 220 rows.
_MOST_ORDERED_RESIDUALS = 50_000
_Block = TypeVar("_Block", Cost, Limit)


@contextmanager
def _translating(label: str) -> Iterator[None]:
    try:
        # Padding and overflow leave NaN in places that are never used, and all is checked after.
        with np.errstate(all="ignore"):
            yield
    except Untranslatable as obstacle:
        raise Untranslatable(f"{label} has {obstacle}") from None


def _reader(given: list[Any], trees: list[Any]) -> tuple[Reader, list[Any], dict[int, Any]]:
    """A reader, the trees for it to read, and the user's own variable behind each stand-in's id.

    The numerical check gives values to the variables, which must not reach the user's.
    """
    for tree in trees:
        _require_formulas(tree)
    own = {id(v): v for tree in trees for v in tree.variables() if all(v is not w for w in given)}
    twins = {}
    for key, variable in own.items():
        declared_range(variable)
        twins[key] = cp.Variable(variable.shape, variable.name(), **variable.attributes)
    trees = [tree.tree_copy(dict(twins)) for tree in trees] if own else trees
    roots = [
        tree if isinstance(tree, cp.Expression) else compared_expression(tree) for tree in trees
    ]
    return Reader(given, roots, auxiliary=True), trees, {twins[k].id: own[k] for k in own}


def _require_formulas(node: Any) -> None:
    if is_opaque(node):
        raise Untranslatable(f"the atom {type(node).__name__}")
    for argument in node.args:
        _require_formulas(argument)


def loss_costs(expression: Any, t: Any) -> list[Cost]:
    """A scalar expression in the variable t alone, as costs on the entries of t."""
    with _translating("the loss"):
        _require_formulas(expression)
        return read_costs(Reader([t], [expression], auxiliary=False), expression, minimax=True)


def observations(rows: Affine) -> Indices | None:
    """The one entry of t behind each row, if each has just one."""
    return first_entries(rows.matrix)[0] if is_gather(rows.matrix) and rows.lead.all() else None


def _combined(mix: Matrix, matrix: Matrix) -> Matrix:
    """mix @ matrix, without the columns that cancel, as 1 does in t − mean(t)."""
    result = mix @ matrix
    return result if is_gather(mix) else without_cancelled(result, abs(mix) @ abs(matrix))


def loss_terms(expression: Any, t: Any, seen: Term) -> list[Term]:
    """The terms of a loss whose t stands for the rows `seen`."""
    with _translating("the loss"):
        reader, (expression,), originals = _reader([t], [expression])
        reader.most_ordered = _MOST_ORDERED_RESIDUALS
        plain, tied = _parted(reader, read_costs(reader, expression, minimax=True))
        if not plain and not tied:
            raise Untranslatable("nothing that depends on t")
    terms = []
    for cost in plain:
        rows, index = cost.rows, observations(cost.rows)
        matrix, offset = seen.matrix, seen.offset
        is_plain = index is not None and np.array_equal(index, np.arange(t.size))
        if not (is_plain and (rows.lead == 1).all()):
            matrix, offset = _combined(rows.matrix, matrix), rows.matrix @ offset
        offset = offset + rows.constant if rows.constant.any() else offset
        terms.append(Term(matrix, offset, cost.weights, cost.curve, rows=index, worst=cost.worst))
    if tied:
        slopes = _typical_slopes(reader, tied)
        # A loss in the user's variables alone is tied to the rows by a constraint.
        weights = slopes if slopes.any() else seen.weights
        inputs = np.flatnonzero(weights)
        stated = _epigraph(reader, tied, inputs, originals)
        # Variables of the user's may take up any outlier, however steep the curves are.
        steep = [] if originals else [cost.curve for cost in tied if not cost.curve.is_robust]
        curve = steep[0].scaled(1.0, -steep[0].log_size(1.0)) if steep else ABSOLUTE
        terms.append(replace(seen, weights=weights, curve=curve, stated=stated).select(inputs))
    return [replace(term, translated=True) for term in terms]


def penalty_terms(expression: Any, x: Any) -> list[Term]:
    """The terms of a scalar expression in the unknowns."""
    label = "the penalty"
    with _translating(label):
        reader, (expression,), originals = _reader([x], [expression])
        plain, tied = _parted(reader, read_costs(reader, expression))
    terms = [
        Term(-cost.rows.matrix, cost.rows.constant, cost.weights, cost.curve) for cost in plain
    ]
    if tied:
        slopes = _typical_slopes(reader, tied)
        # A term needs a row, if only one of zeros.
        inputs = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, np.intp)
        rows = gather(inputs, x.size, -np.sign(slopes[inputs]))
        weights = slopes[inputs] if slopes.any() else np.ones(1)
        stated = _epigraph(reader, tied, inputs, originals)
        terms.append(Term(rows, np.zeros(len(inputs)), weights, ABSOLUTE, stated=stated))
    return [replace(term, label=label, translated=True) for term in terms]


def constraint_terms(
    constraints: list[Any], x: Any, r: Any, A: Matrix, y: Array, label: str
) -> list[Term]:
    """The terms of constraints on the unknowns x and the residuals r = y − A x."""
    with _translating(label):
        reader, constraints, originals = _reader([x, r], constraints)
        found = [read_limits(reader, item) for item in constraints]
    names = [f"{label}[{place}]" for place in range(len(found))] if len(found) > 1 else [label]
    joined = (_joined(own, name) for own, name in zip(found, names, strict=False) if own)
    plain, tied = _parted(reader, [limit for limit in joined if len(limit.rows)])

    def term(given: Matrix, lower: Array, upper: Array, **fields: Any) -> Term:
        on_x, on_r = given[:, : x.size], given[:, x.size :]
        matrix, offset = -on_x, np.zeros(len(lower))
        if on_r.nnz:
            matrix = _combined(on_r, A) - (on_x if is_sparse(A) else as_dense(on_x))
            offset = on_r @ y
        return Term(matrix, offset, 0 * offset, None, lower, upper, translated=True, **fields)

    terms = [term(p.rows.matrix, p.lower, p.upper, label=p.label, rows=p.entries) for p in plain]
    if tied:
        vectors = [*(limit.rows for limit in tied), *(one.arguments for one in reader.definitions)]
        inputs = np.unique(np.concatenate([vector.matrix.indices for vector in vectors]))
        inputs = inputs[inputs < reader.given]
        factors = np.ones(len(inputs)) if len(inputs) else np.zeros(1)
        inputs = inputs if len(inputs) else np.zeros(1, np.intp)
        stated, free = _epigraph(reader, tied, inputs, originals), np.full(len(inputs), INF)
        rows = gather(inputs, reader.given, factors)
        terms.append(term(rows, -free, free, label=label, stated=stated))
    return terms


def _joined(limits: list[Limit], label: str) -> Limit:
    """One limit of several, without the rows that it leaves free."""
    sides = zip(*((one.lower, one.upper, one.entries) for one in limits), strict=True)
    lower, upper, entries = map(np.concatenate, sides)
    kept = np.flatnonzero((lower > -INF) | (upper < INF))
    rows = Affine.stacked([one.rows for one in limits]).take(kept)
    return Limit(rows, lower[kept], upper[kept], entries[kept], label)


def _parted(reader: Reader, blocks: list[_Block]) -> tuple[list[_Block], list[_Block]]:
    """The blocks on the given variables alone, cut down to their columns, and the others."""
    plain, tied = [], []
    for block in blocks:
        matrix = block.rows.matrix
        if matrix.indices.max(initial=0) >= reader.given:
            tied.append(block)
        else:
            narrow = matrix if reader.width == reader.given else matrix[:, : reader.given]
            plain.append(replace(block, rows=Affine(narrow, block.rows.constant)))
    return plain, tied


def _typical_slopes(reader: Reader, costs: list[Cost]) -> Array:
    """Roughly how fast the costs change with each entry of the given variables."""
    slopes = np.zeros(reader.width)
    for cost in costs:
        slopes += safe_exp(cost.curve.log_size(1.0)) * (cost.weights @ abs(cost.rows.matrix))
    for one in reversed(reader.definitions):
        if isinstance(one, Largest | Length):
            shares = slopes[one.columns] / one.runs.sizes ** (0.5 if isinstance(one, Length) else 1)
            slopes += shares[one.runs.owners] @ abs(one.arguments.matrix)
    return slopes[: reader.given]


def _epigraph(
    reader: Reader, blocks: Sequence[Cost | Limit], inputs: Indices, originals: dict[int, Any]
) -> Epigraph:
    """The blocks over the `inputs` among the given entries, and over the auxiliary unknowns."""
    kept, shift = np.r_[inputs, reader.given : reader.used], len(inputs) - reader.given
    blocks = [
        _weighted_rows(block) if isinstance(block, Cost) else block
        for block in (*blocks, *_declared_limits(reader))
    ]

    def narrowed(rows: Affine) -> Affine:
        if not shift:
            cells = rows.matrix.data, rows.matrix.indices, rows.matrix.indptr
            return Affine(type(rows.matrix)(cells, (len(rows), reader.used)), rows.constant)
        return Affine(rows.matrix[:, kept], rows.constant)

    return Epigraph(
        tuple(replace(block, rows=narrowed(block.rows)) for block in blocks),
        tuple(
            replace(one, arguments=narrowed(one.arguments), columns=one.columns + shift)
            for one in reader.definitions
        ),
        tuple((originals[v.id], reader.columns(v) + shift) for v in reader.own_variables),
    )


def _weighted_rows(cost: Cost) -> Cost:
    used = np.flatnonzero(cost.weights)
    return replace(cost, rows=cost.rows.take(used), weights=cost.weights[used])


def _declared_limits(reader: Reader) -> Iterator[Limit]:
    """The bounds of the user's own variables."""
    for variable in reader.own_variables:
        rows = Affine.unknowns(reader.columns(variable), reader.width)
        whole = Limit(rows, *declared_range(variable), np.arange(variable.size))
        if len((limit := _joined([whole], f"the bounds of {variable.name()}")).rows):
            yield limit
