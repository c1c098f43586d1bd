"""The median of |r| over all rows, from the few that lie near it.

A sample brackets it, and a pass keeps the rows in between: R. W. Floyd and R. L. Rivest,
"Expected time bounds for selection", Commun. ACM 18 (1975), 165–172.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.sketch import Sketch
from robustcvx.arrays import Array
from robustcvx.standardise.sizes import weighted_median

# Among a million rows, hardly one moves by more than this many times the mean move.
_SAFE_MOVES = 5.0
# The rows in a window are copied, so it grows by no more than this factor, and to this share.
_MOST_WIDENING, _WIDEST_SHARE = 3.0, 0.05


class Middle(NamedTuple):
    """The rows whose |r| lies in a window, and the weight of those below it."""

    rows: Rows
    below: float


@dataclass(frozen=True)
class Window:
    """A range of |r| that should hold the median, and about `share` of the weight."""

    low: float
    high: float
    share: float

    @staticmethod
    def around(median: float, pilot: Rows, x: Array, share: float, error: float) -> Window:
        """A window of at least `share`, and wider if residuals may move by `error`."""
        sizes, ranks = _distribution(pilot, np.abs(pilot.residuals(x)))
        reach = _SAFE_MOVES * error
        below, rank, above = np.interp([median - reach, median, median + reach], sizes, ranks)
        share = max(share, min(above - below, _MOST_WIDENING * share, _WIDEST_SHARE))
        low, high = np.interp([rank - share / 2, rank + share / 2], ranks, sizes)
        return Window(min(low, median) * (1 - 1e-9), max(high, median) * (1 + 1e-9), share)

    def gather(self, rows: Rows, sizes: Array) -> Middle:
        """One block's share, from its |r|."""
        below = sizes < self.low
        places = np.flatnonzero((sizes <= self.high) ^ below)
        weights = np.ones(len(places)) if rows.weights is None else rows.weights[places]
        if len(places) > 4 * self.share * len(rows):
            # Discrete data repeat their residuals, and one row can stand for all its repeats.
            _, firsts, groups = np.unique(sizes[places], return_index=True, return_inverse=True)
            places, weights = places[firsts], np.bincount(groups, weights).astype(float)
        lighter = np.count_nonzero(below) if rows.weights is None else rows.weights @ below
        return Middle(replace(rows.take(places), weights=weights), float(lighter))


def _distribution(pilot: Rows, sizes: Array) -> tuple[Array, Array]:
    order = np.argsort(sizes)
    mass = pilot.mass[order]
    return sizes[order], (np.cumsum(mass) - mass / 2) / mass.sum()


@dataclass(frozen=True, eq=False)
class Medians:
    """What a pass at `anchor` tells of the median there and nearby."""

    window: Window
    middle: Middle
    weight: float
    pilot: Rows
    anchor: Array

    def exact(self, x: Array) -> float | None:
        """The median at x if no row has entered the window, and None if it is outside."""
        rows, below = self.middle
        mass, sizes = rows.mass, np.abs(rows.residuals(x))
        above = self.weight - below - mass.sum()
        # Selection is several times faster than sorting, and needs weights that are all 1.
        excess, is_even = round(below - above), (mass == 1).all() and below % 1 == above % 1 == 0
        if is_even and abs(excess) < len(sizes):
            median = weighted_median(
                np.r_[sizes, np.full(abs(excess), -np.inf if excess > 0 else np.inf)]
            )
        else:
            median = weighted_median(np.r_[-np.inf, sizes, np.inf], np.r_[below, mass, above])
        return median if self.window.low <= median <= self.window.high else None

    @cached_property
    def _pilot_rank(self) -> float:
        """The rank in the pilot that the median of all rows has, as the pass has shown."""
        known, below = self.exact(self.anchor), self.middle.below / self.weight
        size, rank = (self.window.low, below) if known is None else (known, 0.5)
        sizes, ranks = _distribution(self.pilot, np.abs(self.pilot.residuals(self.anchor)))
        return float(np.interp(size, sizes, ranks)) + 0.5 - rank

    def expected(self, x: Array) -> tuple[float, bool]:
        """The median at x, and whether it is likely to be exact."""
        window, rows = self.window, self.middle.rows
        moves = np.abs(rows.spaced(len(rows) // 2000 + 1).image(x - self.anchor))
        is_wide = len(rows) and 2 * _SAFE_MOVES * moves.mean() <= window.high - window.low
        if is_wide and (median := self.exact(x)) is not None:
            return median, True
        sizes, ranks = _distribution(self.pilot, np.abs(self.pilot.residuals(x)))
        return float(np.interp(self._pilot_rank, ranks, sizes)), False


def find_median(sketch: Sketch, values: Callable[[Rows], Array], lost: float = 0.0) -> float:
    """The median of `values` over all rows but the lowest of weight `lost`, mostly in one pass."""
    sizes, ranks = _distribution(sketch.pilot, values(sketch.pilot))
    margin = 2 / math.sqrt(len(sketch.pilot))
    while True:
        low, high = np.interp([0.5 - margin, 0.5 + margin], ranks, sizes, -np.inf, np.inf)
        found = sketch.source.scan(partial(_between, values, low, high))
        inside, weights = np.concatenate(found.values), np.concatenate(found.weights)
        above = sketch.moments.weight - found.below - weights.sum()
        median = weighted_median(
            np.r_[-np.inf, inside, np.inf], np.r_[found.below - lost, weights, above]
        )
        if math.isfinite(median) or margin > 1:
            return median
        margin *= 3


class _Between(NamedTuple):
    values: list[Array]
    weights: list[Array]
    below: float


def _between(values: Callable[[Rows], Array], low: float, high: float, rows: Rows) -> _Between:
    found, mass = values(rows), rows.mass
    inside = (found >= low) & (found <= high)
    distinct, groups = np.unique(found[inside], return_inverse=True)
    return _Between(
        [distinct], [np.bincount(groups, mass[inside]).astype(float)], float(mass @ (found < low))
    )
