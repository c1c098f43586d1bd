"""Blocks of rows, and the sources that run a pass over them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.linalg.matrices import magnitudes
from robustcvx.standardise.sizes import ROUNDING

Summary = TypeVar("Summary")

# A block of this many cells stays in the cache between A x and zᵀA.
_BLOCK_CELLS = 300 << 10
# A longer vector would be mapped afresh for every operation where malloc is set up as by Dask.
_MOST_ROWS = 15 << 10
_SMALL_PRODUCT = 1_000_000
_PER_ROW = ("A", "y", "sigma", "weights", "lower", "upper", "kinds", "ids", "counts")


@dataclass(frozen=True, eq=False)
class Rows:
    """Some observations, in the user's units. `lower` and `upper` limit their residuals.

    `kinds` say which of a criterion's losses each row has. `ids` are their row numbers, which run
    on from `first` if there are none. In a sample, each row stands for `counts` rows. With
    `members`, the rows are those of A at these places, and are copied a block at a time.
    """

    A: Array
    y: Array
    sigma: Array | None = None
    weights: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    kinds: Indices | None = None
    ids: Indices | None = None
    counts: Array | None = None
    first: int = 0
    members: Indices | None = None

    def __len__(self) -> int:
        return len(self.y)

    def _columns(self) -> dict[str, Any]:
        return {name: value for name in _PER_ROW if (value := getattr(self, name)) is not None}

    def take(self, places: Indices, counts: Array | None = None) -> Rows:
        """A copy of the rows at rising `places`."""
        in_A = places if self.members is None else self.members[places]
        columns = {
            name: _taken(values, in_A if name == "A" else places)
            for name, values in self._columns().items()
        }
        columns.setdefault("ids", places + self.first)
        return Rows(**(columns if counts is None else {**columns, "counts": counts}))

    def restricted(self, members: Indices) -> Rows:
        """The rows at any `members`, without a copy of A."""
        columns = {name: v[members] for name, v in self._columns().items() if name != "A"}
        if (np.diff(members) == 1).all():
            return Rows(self.A[members[0] : members[-1] + 1], **columns)
        return Rows(self.A, **columns, members=members)

    def spaced(self, step: int) -> Rows:
        """Every `step`-th row."""
        return self if step == 1 else self.take(np.arange(0, len(self), step))

    def blocks(self) -> Iterator[Rows]:
        """The rows that have a weight, in pieces that fit the cache."""
        columns, size = self._columns(), self.A.shape[1]
        step = min(max(_BLOCK_CELLS // size, 8 * size), _MOST_ROWS)
        for start in range(0, len(self), step):
            cut = {name: values[start : start + step] for name, values in columns.items()}
            if self.members is not None:
                cut["A"] = _taken(self.A, self.members[start : start + step])
            if len(block := Rows(**cut, first=self.first + start).in_use()):
                yield block

    def in_use(self) -> Rows:
        """Without the rows of zero weight."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    @property
    def kind(self) -> int:
        """The first row's kind, which is that of all rows in a block."""
        return 0 if self.kinds is None or not len(self) else int(self.kinds[0])

    @property
    def numbers(self) -> Indices:
        """Each row's number among all rows."""
        return np.arange(self.first, self.first + len(self)) if self.ids is None else self.ids

    def places_of(self, ids: Indices) -> Indices:
        """Where those of the sorted `ids` are that are here."""
        if self.ids is None:
            start, stop = ids.searchsorted([self.first, self.first + len(self)])
            return ids[start:stop] - self.first
        places = np.minimum(self.ids.searchsorted(ids), len(self) - 1)
        return places[self.ids[places] == ids]

    def draws(self, seed: int) -> Array:
        """A pseudo-random number in (0, 1) for each row of a block, the same in every run."""
        first = self.first if self.ids is None else int(self.ids[0])
        start = ((first + 1) * 0x9E3779B97F4A7C15 + seed * 0xD1B54A32D192ED03 >> 40) % _MOST_ROWS
        return _uniforms()[start : start + len(self)]

    def standardised(self, values: Array) -> Array:
        """A vector or a matrix with each row divided by its σ."""
        return values if self.sigma is None else (values.T / self.sigma).T

    def residuals(self, x: Array, unit: float = 1.0) -> Array:
        """(y − A x)/σ, in multiples of `unit`."""
        t = self.A @ x
        np.subtract(self.y, t, out=t)
        t *= 1 / unit
        return self.standardised(t)

    def noise(self, x: Array) -> Array:
        """A bound on the rounding in (y − A x)/σ."""
        return np.abs(self.standardised(ROUNDING * (np.abs(self.y) + magnitudes(self.A, x))))

    def image(self, directions: Array) -> Array:
        """A @ directions, over σ."""
        return self.standardised(multiply(self.A, directions))

    def weighted(self, values: Array) -> Array:
        """The values times the rows' weights."""
        return values if self.weights is None else values * self.weights

    def total(self, values: Array | Mask) -> float:
        """Σ weights · values."""
        return float(values.sum() if self.weights is None else values @ self.weights)

    def adjoint(self, z: Array) -> Array:
        """Σ z · a/σ over the rows a of A."""
        return self.standardised(z) @ self.A

    @property
    def mass(self) -> Array:
        """The weight that each row stands for."""
        return self.weighted(np.ones(len(self)) if self.counts is None else self.counts)

    def counted(self, counts: Array | float = 1.0) -> Rows:
        """The rows with `counts` multiplied into their weights."""
        return replace(self, weights=self.weighted(np.ones(len(self)) * counts), counts=None)


def _taken(values: Any, places: Indices) -> Any:
    # ndarray.take is the faster, but would first copy a whole matrix that is not row-major.
    return values.take(places, axis=0) if values.flags.c_contiguous else values[places]


def multiply(matrix: Array, other: Array) -> Array:
    """matrix @ other, for a tall matrix in pieces so small that BLAS does not repack them."""
    step = _SMALL_PRODUCT // other.size if other.ndim == 2 and other.size else 0
    if not 500 < step < len(matrix):
        return matrix @ other
    product = np.empty((len(matrix), other.shape[1]))
    for start in range(0, len(matrix), step):
        np.matmul(matrix[start : start + step], other, out=product[start : start + step])
    return product


@cache
def _uniforms() -> Array:
    return np.random.default_rng(0).uniform(1e-12, 1.0, 2 * _MOST_ROWS)


def add_up(parts: Sequence[Any]) -> Any:
    """Merge the summaries of blocks: rows are joined, lists chained, and numbers added.

    A named tuple is merged field by field, and None stands for nothing.
    """
    parts = [part for part in parts if part is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    first = parts[0]
    if isinstance(first, Rows):
        names = first._columns()
        joined: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in names}
        return Rows(**joined)
    if isinstance(first, tuple):
        return type(first)(*map(add_up, zip(*parts, strict=True)))
    if isinstance(first, list):
        return [item for part in parts for item in part]
    with np.errstate(over="ignore", invalid="ignore"):
        return sum(parts[1:], first)


def scan_rows(rows: Rows, summarise: Callable[[Rows], Summary]) -> Summary:
    """Summarise each block of `rows`, and add up."""
    # A far outlier's square or power may overflow; such a row is kept and judged on its own.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore"):
        return add_up([summarise(block) for block in rows.blocks()])


class Source(ABC):
    """All rows of a problem, wherever they are. `passes` counts how often they were read."""

    passes = 0

    @abstractmethod
    def scan(self, summarise: Callable[[Rows], Summary]) -> Summary:
        """One pass: the sum of the blocks' summaries, in the order of the rows."""

    def residuals(self, x: Array) -> Any:
        """y − A x, not yet computed, where the rows are not in memory."""
        raise NotImplementedError

    def moments(self) -> Any:
        """The moments of the rows, if the pass that checks their values has found them."""
        return None

    def spaced_sample(self, count: int) -> Rows | None:
        """About `count` rows from all over the data, if they can be had without a pass."""
        return None


class InMemory(Source):
    """Rows that are views of the user's arrays, one view for each kind."""

    def __init__(self, *views: Rows) -> None:
        self.views, self._samples = views, dict[int, Rows]()
        self.count = sum(map(len, views))

    def scan(self, summarise: Callable[[Rows], Summary]) -> Summary:
        self.passes += 1
        return add_up([scan_rows(view, summarise) for view in self.views])

    def spaced_sample(self, count: int) -> Rows:
        if count not in self._samples:
            shares = (-(-count * len(view) // self.count) for view in self.views)
            self._samples[count] = add_up(list(map(_stratified, self.views, shares)))
        return self._samples[count]


def _stratified(rows: Rows, count: int) -> Rows:
    """One row at random from each stretch: sorted rows are covered, and no period can alias."""
    count = min(count, len(rows))
    edges = np.arange(count + 1) * len(rows) // count
    lengths = np.diff(edges)
    places = edges[:-1] + (np.random.default_rng(0).random(count) * lengths).astype(np.intp)
    return rows.take(places, lengths.astype(float)).in_use()
