"""Dense problems of one curve, scaled, solved and certified by compiled code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.kernels.batches import run_batch
from robustcvx.kernels.loading import available, compiled
from robustcvx.kernels.pieces import table_of
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.observations import Observations
from robustcvx.model.parts import Piece
from robustcvx.model.term import Term, Untranslatable

# Beyond these the general engine's matrix products, or its passes over blocks of rows, are faster.
MOST_COLUMNS = 100
MOST_ROWS = 300_000
MOST_CELLS = 4_000_000
# A thread takes this many cells of A at a time: some milliseconds of work.
_CHUNK_CELLS = 1 << 16
# A chunk of a sequence has at least this many problems, since its first starts cold.
_LEAST_SEQUENCE = 13
_DESCRIBES_A_CURVE = {
    "matrix",
    "offset",
    "weights",
    "curve",
    "label",
    "rows",
    "worst",
    "translated",
}


class Method(IntEnum):
    """The compiled solvers."""

    SIMPLEX = 0
    NEWTON = 1
    NEWTON_WITH_SCALE = 2
    EXCHANGE = 3


@dataclass(frozen=True, eq=False)
class Criterion:
    """A loss as the kernels take it. With an estimated scale, the table is that of scale 1."""

    table: Array
    method: Method
    constant: float = 0.0

    @property
    def solver(self) -> str:
        return "simplex" if self.method in (Method.SIMPLEX, Method.EXCHANGE) else "newton"


def suits(rows: int, columns: int) -> bool:
    """Whether the kernels, if they are built, take a dense matrix of this shape."""
    return columns <= min(rows, MOST_COLUMNS) and rows <= min(MOST_ROWS, MOST_CELLS // columns)


def criterion_of(loss: Loss, data: Observations, estimates_scale: bool) -> Criterion | None:
    """The loss on these rows, if it is one curve that a kernel can minimise."""
    if not loss.is_custom and loss.snapshot(data) is loss:
        try:
            return _remembered_criterion(loss, len(data.y), estimates_scale)
        except TypeError:
            pass  # The loss cannot be hashed.
    return _criterion(loss, len(data.y), estimates_scale)


def _criterion(loss: Loss, count: int, estimates_scale: bool) -> Criterion | None:
    curve, is_worst = _common_curve(loss.at_scale(1.0), count)
    table = None if curve is None else table_of(curve)
    if curve is None or table is None:
        return None
    if estimates_scale:
        doubled = _common_curve(loss.at_scale(2.0), count)[0]
        # Huber's loss: one even piece, whose straight parts begin in proportion to the scale.
        _, high, _, softness, _ = table[0].tolist()
        expected = [Curve.of(Piece(-s * high, s * high, 0.0, softness)) for s in (1, 2)]
        is_huber = softness > 0 and [curve, doubled] == expected and not is_worst
        return Criterion(table, Method.NEWTON_WITH_SCALE) if is_huber else None
    if is_worst:
        is_bare = table.tolist() == [[-1, 1, 0, 0, 0]] and not curve.constant
        return Criterion(table, Method.EXCHANGE) if is_bare else None
    if curve.kinks and not curve.is_linear:
        return None
    return Criterion(table, Method.SIMPLEX if curve.kinks else Method.NEWTON, curve.constant)


_remembered_criterion = lru_cache(maxsize=512)(_criterion)


def _common_curve(loss: Loss, count: int) -> tuple[Curve | None, bool]:
    """The curve that the loss puts on every row, and whether only the worst row counts."""
    blank = Observations.blank(count)
    try:
        terms = loss.terms(blank) if loss.is_convex else []
    except Untranslatable:
        return None, False
    if len(terms) != 1 or not is_plain(terms[0]) or not terms[0].shares_rows(blank.whitened):
        return None, False
    (term,), factor = terms, float(terms[0].weights[0])
    if term.curve is None or not 1e-30 < factor < 1e30 or (term.weights != factor).any():
        return None, False
    return term.curve if factor == 1 else term.curve.scaled(1.0, np.log(factor)), term.worst


def is_plain(term: Term) -> bool:
    """Whether a term is a curve on its rows, with no limits or coupling."""
    others = (field for field in fields(term) if field.name not in _DESCRIBES_A_CURVE)
    return type(term) is Term and all(
        field.default is not MISSING and getattr(term, field.name) is field.default
        for field in others
    )


class Proved(NamedTuple):
    """One proved optimum. `history` is the objective after each step."""

    x: Array
    residuals: Array
    dual: Array
    objective: float
    gap: float
    scale: float
    history: Array


def solve_one(
    data: Observations, criterion: Criterion, tol: float, start: Array | None = None
) -> Proved | None:
    """The optimum for dense rows without `cov`, or None if the kernel proves none."""
    count, size = data.A.shape
    if start is not None and start.shape != (size,):
        raise ValueError(f"the start has the shape {start.shape}, for {size} unknowns")
    found = np.empty(size + 2 * count)
    outcome = compiled("_dense").solve_one(
        data.A,
        data.y,
        data.sigma,
        data.weights,
        criterion.table,
        criterion.method,
        tol,
        start,
        found,
    )
    if outcome is None:
        return None
    objective, gap, scale, steps = outcome
    history = np.frombuffer(steps)
    if criterion.constant:
        constant = criterion.constant * float(data.row_weights.sum())
        objective, history = objective + constant, history + constant
    return Proved(found[:size], found[size:-count], found[-count:], objective, gap, scale, history)


class Batch(NamedTuple):
    """An entry for each problem. One that is not proved has an infinite gap, and NaN."""

    x: Array
    residuals: Array
    objective: Array
    gap: Array
    scale: Array
    steps: Indices

    @classmethod
    def unsolved(cls, count: int, rows: int, size: int) -> Batch:
        return cls(
            np.full((count, size), np.nan),
            np.full((count, rows), np.nan),
            np.full(count, np.nan),
            np.full(count, np.inf),
            np.full(count, np.nan),
            np.zeros(count, dtype=np.intp),
        )

    @property
    def is_proved(self) -> Mask:
        return self.gap < np.inf


def solve_batch(
    A: Array,
    Y: Array,
    sigma: Array | None,
    weights: Array | None,
    criteria: Sequence[Criterion],
    tol: float,
    *,
    start: Array | None = None,
    keep_residuals: bool = True,
) -> Batch:
    """Solve many problems on all cores.

    A is k × m × n, and Y, `sigma` and `weights` are k × m. Each of them, and `criteria`, may have
    one entry for all problems. Several criteria are a sequence of one kind, in which each fit
    starts from the one before. Others start from `start`, if that is given.
    """
    (rows, size), vectors = A.shape[1:], [v for v in (Y, sigma, weights) if v is not None]
    lengths = {len(A), len(criteria), *map(len, vectors)}
    count, method = max(lengths), criteria[0].method
    if lengths - {1, count} or any(vector.shape[1:] != (rows,) for vector in vectors):
        raise ValueError("the arrays of a batch do not match")
    if (start is not None and start.shape != (size,)) or {c.method for c in criteria} != {method}:
        raise ValueError("the start or the criteria of a batch do not match")
    batch = Batch.unsolved(count, rows * keep_residuals, size)
    if not available():
        return batch
    tables, is_sequence = np.array([criterion.table for criterion in criteria]), len(criteria) > 1
    problems = A, Y, sigma, weights, tables, method, tol, start, is_sequence
    results = batch._replace(residuals=batch.residuals if keep_residuals else None)  # type: ignore[arg-type]
    solve_range = compiled("_dense").solve_range
    chunk = max(_CHUNK_CELLS // (rows * size), _LEAST_SEQUENCE if is_sequence else 1)
    run_batch(lambda first, stop: solve_range(*problems, *results, first, stop), count, chunk)
    constants = np.array([criterion.constant for criterion in criteria])
    if constants.any():
        batch.objective[:] += constants * (rows if weights is None else weights.sum(axis=1))
    return batch
