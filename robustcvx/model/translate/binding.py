"""Translate a loss, a penalty or a constraint, and put it on a problem's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import as_dense, is_sparse
from robustcvx.model.helpers import HelpedTerm, Helpers, NeedsHelpers
from robustcvx.model.term import Term, Untranslatable
from robustcvx.model.translate.costs import Cost, read_costs
from robustcvx.model.translate.limits import compared_expression, read_limits
from robustcvx.model.translate.reader import Reader
from robustcvx.model.translate.rows import Rows, first_entries, is_gather


@contextmanager
def _translating(label: str) -> Iterator[None]:
    try:
        # Padding and overflow leave NaN in places that are never used, and all is checked after.
        with np.errstate(all="ignore"):
            yield
    except Untranslatable as obstacle:
        raise Untranslatable(f"{label} has {obstacle}") from None


def loss_costs(expression: Any, t: Any) -> list[Cost]:
    """A scalar expression in the variable t, as costs on the entries of t."""
    with _translating("the loss"):
        costs = read_costs(Reader([t], [expression], helpers=False), expression, minimax=True)
        if not costs:
            raise Untranslatable("nothing that depends on t")
    return costs


def observations(rows: Rows) -> Indices | None:
    """The one entry of t behind each row, if each has just one."""
    return first_entries(rows.matrix)[0] if is_gather(rows.matrix) and rows.lead.all() else None


def loss_terms(expression: Any, t: Any, seen: Term) -> list[Term]:
    """The terms of a loss whose t stands for the rows `seen`."""
    terms = []
    for cost in loss_costs(expression, t):
        rows, index = cost.rows, observations(cost.rows)
        matrix, offset = seen.matrix, seen.offset
        is_plain = index is not None and np.array_equal(index, np.arange(t.size))
        if not (is_plain and (rows.lead == 1).all()):
            matrix, offset = rows.matrix @ matrix, rows.matrix @ offset
        offset = offset + rows.constant if rows.constant.any() else offset
        term = Term(matrix, offset, cost.weights, cost.curve, rows=index, worst=cost.worst)
        terms.append(replace(term, translated=True))
    return terms


def penalty_terms(expression: Any, x: Any) -> list[Term]:
    """The terms of a scalar expression in the unknowns."""
    label = "the penalty"
    with _translating(label):
        reader = Reader([x], [expression], helpers=True)
        costs = read_costs(reader, expression)
    binder = _Binder(reader, label, lambda matrix: (-matrix, np.zeros(matrix.shape[0])))
    return binder.finished([binder.term(c.rows, c.weights, curve=c.curve) for c in costs])


def constraint_terms(
    constraints: list[Any], x: Any, r: Any, A: Matrix, y: Array, label: str
) -> list[Term]:
    """The terms of constraints on the unknowns x and the residuals r = y − A x."""
    with _translating(label):
        reader = Reader([x, r], [*map(compared_expression, constraints)], helpers=True)
        limits = [read_limits(reader, item) for item in constraints]

    def substituted(matrix: Matrix) -> tuple[Matrix, Array]:
        on_x, on_r = matrix[:, : x.size], matrix[:, x.size :]
        if not on_r.nnz:
            return -on_x, np.zeros(matrix.shape[0])
        return on_r @ A - (on_x if is_sparse(A) else as_dense(on_x)), on_r @ y

    binder, terms = _Binder(reader, label, substituted), []
    for place, own in enumerate(limits):
        if not own:
            continue
        sides = zip(*((one.lower, one.upper, one.entries) for one in own), strict=True)
        lower, upper, entries = map(np.concatenate, sides)
        rows = Rows.stacked([one.rows for one in own])
        term = binder.term(rows, None, lower=lower, upper=upper, rows=entries)
        term = replace(term, label=f"{label}[{place}]") if len(limits) > 1 else term
        terms.append(term.select(np.flatnonzero((lower > -np.inf) | (upper < np.inf))))
    return binder.finished(terms)


class _Binder:
    """Makes terms of rows over a reader's variables and helpers."""

    def __init__(
        self, reader: Reader, label: str, substituted: Callable[[Matrix], tuple[Matrix, Array]]
    ) -> None:
        self.reader, self.label, self.substituted = reader, label, substituted
        self.helpers = Helpers(reader.used - reader.size)

    def term(self, vector: Rows, weights: Array | None, **fields: Any) -> Term:
        reader = self.reader
        matrix, offset = self.substituted(vector.matrix[:, : reader.size])
        weights = np.zeros(len(vector)) if weights is None else weights
        fields |= {"label": self.label, "translated": True}
        extra = -vector.matrix[:, reader.size : reader.used]
        if not extra.nnz:
            return Term(matrix, offset + vector.constant, weights, **fields)
        return HelpedTerm(
            matrix, offset + vector.constant, weights, helpers=self.helpers, extra=extra, **fields
        )

    def finished(self, terms: list[Term]) -> list[Term]:
        if self.helpers.count:
            raise NeedsHelpers(self.label, [*terms, *self._ceilings()])
        return terms

    def _ceilings(self) -> Iterator[Term]:
        """The limits that keep each helper above its rows."""
        for rows, above in self.reader.layers:
            gaps = rows + Rows.unknowns(above, self.reader.width).times(-1.0)
            lower, upper = np.full(len(gaps), -np.inf), np.zeros(len(gaps))
            yield self.term(gaps, None, lower=lower, upper=upper, above=above - self.reader.size)
