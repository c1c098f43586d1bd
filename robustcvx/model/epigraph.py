"""Terms that tie rows together, written as separable ones in auxiliary unknowns.

A convex function such as a maximum is the least u that lies above it, and the pairs (t, u) that do
are its epigraph (Boyd and Vandenberghe, Convex Optimization, Cambridge, 2004, section 4.1.3). Where
the objective and the limits rise with u, putting u in the function's place changes no optimum.

Everything here is affine in v = (t, u): a term's own rows, then the auxiliary unknowns. An unknown
with a `Definition` has a best value in closed form. One without is free: it is a variable of the
user's, or the noise of correlated rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Indices
from robustcvx.errors import Untranslatable
from robustcvx.linalg.matrices import magnitudes
from robustcvx.model.affine import Affine
from robustcvx.model.curve import Curve
from robustcvx.model.groups import Groups
from robustcvx.model.parts import Piece

LINE = Curve.of(Piece(1.0, 1.0))
POSITIVE_PART = Curve.of(Piece(0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Cost:
    """weights @ curve(rows); with `worst`, the largest of those products."""

    rows: Affine
    weights: Array
    curve: Curve
    worst: bool = False

    def total(self, values: Array) -> float:
        weighted = (self.weights * values)[self.weights > 0]
        return float(weighted.max() if self.worst else weighted.sum())


@dataclass(frozen=True, eq=False)
class Limit:
    """lower ≤ rows ≤ upper. For messages, `entries` numbers the rows as the user does."""

    rows: Affine
    lower: Array
    upper: Array
    entries: Indices | None = None
    label: str = ""


@dataclass(frozen=True, eq=False)
class Definition:
    """The unknowns in `columns` of v, each a function of one run of the `arguments`."""

    arguments: Affine
    runs: Groups
    columns: Indices

    def best(self, values: Array) -> Array:
        """The unknowns for these values of the arguments."""
        raise NotImplementedError

    def rounding(self, values: Array, best: Array, noise: Array) -> Array:
        """The rounding in `best`: that of the argument which it equals."""
        return self.runs.largest(noise * (values == best[self.runs.owners]))


class Largest(Definition):
    """u ≥ each argument."""

    def best(self, values: Array) -> Array:
        return self.runs.largest(values)


class Length(Definition):
    """u ≥ the Euclidean length of the arguments."""

    def best(self, values: Array) -> Array:
        return self.runs.lengths(values)

    def rounding(self, values: Array, best: Array, noise: Array) -> Array:
        return self.runs.lengths(noise)


@dataclass(frozen=True, eq=False)
class Threshold(Definition):
    """The u that minimises mass · u + Σ weights · max(argument − u, 0). Nothing limits it.

    That least value is the weighted sum of the largest arguments, up to a total weight of `mass`
    (Rockafellar and Uryasev, "Optimization of conditional value-at-risk", Journal of Risk 2, 2000).
    """

    weights: Array
    mass: Array

    def best(self, values: Array) -> Array:
        runs = self.runs
        if len(runs) == 1 and (self.weights == self.weights[0]).all():
            place = max(len(values) - math.ceil(self.mass[0] / self.weights[0]), 0)
            return np.partition(values, place)[place : place + 1]
        order = np.lexsort((-values, runs.owners))
        above = np.concatenate([[0.0], np.cumsum(self.weights[order])])
        places = np.searchsorted(above[1:], above[runs.starts] + self.mass)
        return values[order[np.clip(places, runs.starts, runs.starts + runs.sizes - 1)]]


class Unknowns:
    """Hands out the columns of v from `used` up to `width`, and keeps their definitions."""

    def __init__(self, used: int, width: int) -> None:
        self.used, self.width = used, width
        self.definitions: list[Definition] = []

    def define(self, kind: type[Definition], rows: Affine, sizes: Indices, *more: Array) -> Affine:
        """New unknowns, one for each run of `rows`."""
        if self.used + len(sizes) > self.width:
            raise Untranslatable("terms that tie several rows together")
        columns = self.used + np.arange(len(sizes))
        self.used += len(sizes)
        self.definitions.append(kind(rows, Groups.runs(sizes), columns, *more))
        return Affine.unknowns(columns, self.width)

    def largest(self, lines: Sequence[Affine], owners: Indices) -> Affine:
        """An unknown above all entries of the lines that have the same owner."""
        return self.define(Largest, *_by_owner(lines, owners)[:2])

    def threshold(
        self, lines: Sequence[Affine], owners: Indices, weights: Array, mass: Array
    ) -> tuple[Affine, list[Affine]]:
        """The `Threshold` of each owner's entries in the lines, and each line less it."""
        rows, sizes, order = _by_owner(lines, owners)
        level = self.define(Threshold, rows, sizes, np.tile(weights, len(lines))[order], mass)
        lowered = level.times(-1.0).take(owners)
        return level, [line + lowered for line in lines]


def _by_owner(lines: Sequence[Affine], owners: Indices) -> tuple[Affine, Indices, Indices]:
    order = np.argsort(np.tile(owners, len(lines)), kind="stable")
    return Affine.stacked(lines).take(order), np.bincount(owners) * len(lines), order


def settle(definitions: Sequence[Definition], v: Array, noise: Array | None = None) -> Array:
    """Set each defined unknown in v to its best, and its rounding in `noise`. Returns v."""
    for one in definitions:
        v[one.columns] = best = one.best(values := one.arguments.value(v))
        if noise is not None:
            own = magnitudes(one.arguments.matrix, noise) + EPS * np.abs(one.arguments.constant)
            noise[one.columns] = one.rounding(values, best, own)
    return v


@dataclass(frozen=True, eq=False)
class Epigraph:
    """The least sum of the costs in `blocks` over u, subject to its limits and the definitions.

    `variables` holds each of the user's own cvxpy variables, with its columns in v.
    """

    blocks: tuple[Cost | Limit, ...]
    definitions: tuple[Definition, ...] = ()
    variables: tuple[tuple[Any, Indices], ...] = ()

    @property
    def width(self) -> int:
        return self.blocks[0].rows.matrix.shape[1]

    @property
    def costs(self) -> list[Cost]:
        return [block for block in self.blocks if isinstance(block, Cost)]

    def times(self, factor: float) -> Epigraph:
        blocks = (
            replace(block, weights=factor * block.weights) if isinstance(block, Cost) else block
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def at(self, t: Array) -> Array:
        """v for these rows, with any free unknown at zero."""
        return settle(self.definitions, np.concatenate([t, np.zeros(self.width - len(t))]))
