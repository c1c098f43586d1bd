"""Losses made of other losses: weighted sums, and a loss for each group of rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing
from robustcvx.model.checks import as_number, as_rows, is_mask
from robustcvx.model.curve import Curve
from robustcvx.model.losses import Loss
from robustcvx.model.parts import INF, Part, Piece
from robustcvx.model.problem import Problem, as_loss
from robustcvx.model.term import Term


class _Combined(Loss):
    """What sums and blocks share. `pairs` holds each loss with its factor or its rows."""

    pairs: tuple[tuple[Any, Loss], ...]

    def _changed(self, change: Callable[[Loss], Loss]) -> Loss:
        twin = copy.copy(self)
        twin.__dict__["pairs"] = tuple((key, change(loss)) for key, loss in self.pairs)
        return twin

    @property
    def is_custom(self) -> bool:
        return any(loss.is_custom for _, loss in self.pairs)

    @property
    def is_convex(self) -> bool:
        return all(loss.is_convex for _, loss in self.pairs)

    @property
    def has_free_scale(self) -> bool:
        return any(loss.has_free_scale for _, loss in self.pairs)

    @property
    def masks(self) -> tuple[Any, ...]:
        return tuple(mask for _, loss in self.pairs for mask in loss.masks)

    def at_scale(self, scale: float) -> Loss:
        return self._changed(lambda loss: loss.at_scale(scale))

    def start(self) -> Loss:
        return self._changed(lambda loss: loss.start())

    def _arranged(self, terms: list[Term]) -> list[Term]:
        if sum(term.worst for term in terms) > 1:
            raise InputError("a loss can hold only one Minimax")
        marked = [replace(term, translated=self.is_custom) for term in terms]
        return sorted(marked, key=lambda term: not term.worst)


@dataclass(frozen=True, repr=False)
class LossSum(_Combined):
    """ρ(t) = Σ factor · loss(t), as built by ``+`` and ``*``. Open scales share one estimate."""

    pairs: tuple[tuple[float, Loss], ...]

    @classmethod
    def of(cls, *pairs: tuple[Any, Any]) -> LossSum:
        """The sum, flattened and without the losses whose factor is zero."""
        flat: list[tuple[float, Loss]] = []
        for given, loss in pairs:
            factor = as_number(given, "the factor of a loss")
            if factor < 0:
                raise InputError(f"the factor of a loss must be zero or more, but it is {factor:g}")
            inner = loss.pairs if isinstance(loss, LossSum) else ((1.0, as_loss(loss)),)
            flat += [(factor * own, one) for own, one in inner if factor]
        return cls(tuple(flat))

    def __repr__(self) -> str:
        words = (f"{factor:g} * " * (factor != 1) + repr(loss) for factor, loss in self.pairs)
        return " + ".join(words) or "0"

    def curve(self) -> Curve:
        curves = (loss.curve().scaled(1.0, math.log(factor)) for factor, loss in self.pairs)
        return _merged(reduce(add, curves))

    def value(self, t: Any) -> Array:
        return sum((f * loss.value(t) for f, loss in self.pairs), np.zeros(np.shape(t)))

    def influence(self, t: Any) -> Array:
        return sum((f * loss.influence(t) for f, loss in self.pairs), np.zeros(np.shape(t)))

    def expression(self, t: Any, weights: Array) -> Any:
        return reduce(add, (factor * loss.expression(t, weights) for factor, loss in self.pairs))

    def majorant(self, t: Array) -> Loss:
        return self._changed(lambda loss: loss.majorant(t))

    def check(self, problem: Problem) -> None:
        if not self.pairs:
            raise InputError("the loss is multiplied by 0, which leaves nothing to fit")
        for _, loss in self.pairs:
            loss.check(problem)

    def terms(self, problem: Problem) -> list[Term]:
        if len(self.pairs) == 1:
            factor, loss = self.pairs[0]
            return [_times(term, factor) for term in loss.terms(problem)]
        seen = problem if problem.cov is None else _on_rows(problem, slice(None), self)
        # A curve holds its constants within about 1e±150, so a far common factor goes to the rows.
        top = max(factor for factor, _ in self.pairs)
        common = 1.0 if 1e-30 < top < 1e30 else top
        shared, others = [], []
        for factor, loss in self.pairs:
            for term in loss.terms(seen):
                is_plain = term.shares_rows(seen.whitened) and term.weights is seen.row_weights
                if term.curve and is_plain and not term.worst:
                    shared.append(term.curve.scaled(1.0, math.log(factor) - math.log(common)))
                else:
                    others.append(_times(term, factor))
        first = [replace(seen.whitened, curve=_merged(reduce(add, shared)))] if shared else []
        return self._arranged([t if common == 1 else _times(t, common) for t in first] + others)


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(_Combined):
    """A loss for each group of observations.

    Parameters
    ----------
    pairs : list of (rows, loss)
        Rows are indices, a slice or a mask. Each row must be in exactly one block. Open scales
        share one estimate, so give `sigma` where the groups differ in precision.

    Notes
    -----
    `value` and `influence` take one t for each row. Given any other t, they show the first block.

    Examples
    --------
    >>> import robustcvx as rc
    >>> trusted_and_not = rc.Blocks([([0, 1], rc.L2()), ([2], rc.L1())])
    >>> rc.fit([1, 1, 1], [1, 2, 900], trusted_and_not).x.round(9)
    array([2.])
    """

    pairs: tuple[tuple[Any, Loss], ...]
    # The rows of the latest problem, since open slices would fit a plot's grid as well.
    _rows: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        given = list(self.pairs) if isinstance(self.pairs, Iterable) else []
        if not given or not all(isinstance(p, list | tuple) and len(p) == 2 for p in given):
            raise InputError(f"Blocks takes a list of (rows, loss) pairs, not {self.pairs!r}")
        pairs = ((copy.deepcopy(rows), as_loss(loss)) for rows, loss in given)
        object.__setattr__(self, "pairs", tuple(pairs))

    @property
    def masks(self) -> tuple[Any, ...]:
        # An inner loss sees only its block, so its masks are not on A's rows.
        return tuple(rows for rows, _ in self.pairs if is_mask(rows))

    def __repr__(self) -> str:
        return f"Blocks({', '.join(repr(loss) for _, loss in self.pairs)})"

    def members(self, count: int) -> list[tuple[Indices, Loss]]:
        """Each block's rows, of `count` in all, and its loss."""
        found = [
            (as_rows(rows, f"Blocks: block {index}", count), loss)
            for index, (rows, loss) in enumerate(self.pairs)
        ]
        uses = np.bincount(np.concatenate([rows for rows, _ in found]), minlength=count)
        for wrong, fault in ((uses > 1, "stand more than once"), (uses == 0, "are in no block")):
            if wrong.any():
                raise InputError(f"Blocks: rows {listing(np.flatnonzero(wrong))} {fault}")
        return [(rows, loss) for rows, loss in found if len(rows)]

    def _by_row(self, t: Any, method: str) -> Array:
        t = np.asarray(t, dtype=float)
        is_by_row = t.ndim == 1 and self._rows in (0, len(t))
        try:
            members = self.members(len(t)) if is_by_row else []
        except InputError:
            members = []
        if not members:
            return getattr(self.pairs[0][1], method)(t)
        result = np.zeros(len(t))
        for rows, loss in members:
            result[rows] = getattr(loss, method)(t[rows])
        return result

    def value(self, t: Any) -> Array:
        return self._by_row(t, "value")

    def influence(self, t: Any) -> Array:
        return self._by_row(t, "influence")

    def _in_use(self, weights: Array) -> list[tuple[Indices, Loss]]:
        return [(rows, loss) for rows, loss in self.members(len(weights)) if weights[rows].any()]

    def expression(self, t: Any, weights: Array) -> Any:
        costs = (loss.expression(t[rows], weights[rows]) for rows, loss in self._in_use(weights))
        return reduce(add, costs)

    def majorant(self, t: Array) -> Loss:
        return Blocks(tuple((rows, loss.majorant(t[rows])) for rows, loss in self.members(len(t))))

    def check(self, problem: Problem) -> None:
        for rows, loss in self._in_use(problem.row_weights):
            _on_rows(problem, rows, loss)
        object.__setattr__(self, "_rows", len(problem.y))

    def terms(self, problem: Problem) -> list[Term]:
        terms = [
            replace(term, rows=None if term.rows is None else rows[term.rows])
            for rows, loss in self._in_use(problem.row_weights)
            for term in loss.terms(_on_rows(problem, rows, loss))
        ]
        return self._arranged(terms)


def _on_rows(problem: Problem, rows: Indices | slice, loss: Loss) -> Problem:
    """Some of the rows that a loss sees, as a problem of their own."""
    seen = problem.whitened
    return Problem(seen.matrix[rows], seen.offset[rows], loss, weights=seen.weights[rows])


def _times(term: Term, factor: float) -> Term:
    coupling = None if term.coupling is None else term.coupling / math.sqrt(factor)
    return replace(term, weights=factor * term.weights, coupling=coupling)


def _merged(curve: Curve) -> Curve:
    """The same curve with one piece for each kink and each parabola, since pieces cost time."""
    parts: dict[object, Part] = {}
    for index, part in enumerate(curve.parts):
        if not isinstance(part, Piece) or (part.softness and (part.low, part.high) != (-INF, INF)):
            parts[index] = part
            continue
        key = part.knot, bool(part.softness)
        twin = parts.get(key)
        if isinstance(twin, Piece):
            softness = part.softness and 1 / (1 / part.softness + 1 / twin.softness)
            part = Piece(part.low + twin.low, part.high + twin.high, part.knot, softness)
        parts[key] = part
    return Curve(tuple(parts.values()), curve.constant)
