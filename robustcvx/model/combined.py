"""A loss for each block of rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing
from robustcvx.model.checks import as_rows, is_mask
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Combined, Loss, as_loss
from robustcvx.model.loss import LossSum as LossSum  # Release 0.1 pickled it under this module.
from robustcvx.model.observations import Observations
from robustcvx.model.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(Combined):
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
    # The number of rows that it is bound to, since open slices would fit a plot's grid as well.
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

    @property
    def picks_rows(self) -> bool:
        return True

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

    def row_curves(self, count: int) -> list[tuple[Indices | slice, Curve]]:
        return [
            (rows[own], curve)
            for rows, loss in self.members(count)
            for own, curve in loss.row_curves(len(rows))
        ]

    def row_groups(self, count: int) -> Indices | None:
        labels = np.arange(count)
        for rows, loss in self.members(count):
            if (own := loss.row_groups(len(rows))) is not None:
                labels[rows] = labels.max() + 1 + own
        return None if labels.max() < count else np.unique(labels, return_inverse=True)[1]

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

    def _each_on_its_rows(self, data: Observations, method: str) -> Loss:
        count, pairs = len(data.y), []
        self.members(count)
        for rows, loss in self.pairs:
            own = as_rows(rows, "Blocks", count)
            if len(own) and (weights := data.row_weights[own]).any():
                loss = getattr(loss, method)(Observations.blank(len(own), weights))
            pairs.append((rows, loss))
        twin = copy.copy(self)
        vars(twin).update(pairs=tuple(pairs), _rows=count)
        return twin

    def bound(self, data: Observations) -> Loss:
        return self._each_on_its_rows(data, "bound")

    def snapshot(self, data: Observations) -> Loss:
        return self._each_on_its_rows(data, "snapshot")

    def terms(self, data: Observations) -> list[Term]:
        terms = [
            replace(term, rows=None if term.rows is None else rows[term.rows])
            for rows, loss in self._in_use(data.row_weights)
            for term in loss.terms(data.on_rows(rows))
        ]
        return self._arranged(terms)
