"""The median of |r| over all rows, from the few that lie near it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array
from robustcvx.fitting.sizes import weighted_median
from robustcvx.fitting.tall.rows import Rows, Source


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
    def around(median: float, pilot: Rows, x: Array, share: float) -> Window:
        sizes, ranks = _distribution(pilot, x)
        rank = np.interp(median, sizes, ranks)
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
            places, weights = places[firsts], np.bincount(groups, weights)
        lighter = np.count_nonzero(below) if rows.weights is None else rows.weights @ below
        return Middle(replace(rows.take(places), weights=weights), float(lighter))


def _distribution(pilot: Rows, x: Array) -> tuple[Array, Array]:
    sizes = np.abs(pilot.residuals(x))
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
        mass = rows.mass
        sizes = np.r_[-np.inf, np.abs(rows.residuals(x)), np.inf]
        median = weighted_median(sizes, np.r_[below, mass, self.weight - below - mass.sum()])
        return median if self.window.low <= median <= self.window.high else None

    def expected(self, x: Array) -> tuple[float, bool]:
        """The median at x, and whether it is likely to be exact."""
        window, (rows, below) = self.window, self.middle
        moves = np.abs(rows.image(x - self.anchor))
        if len(rows) and moves.mean() <= (window.high - window.low) / 6:
            median = self.exact(x)
            if median is not None:
                return median, True
        # The pass has shown by how much the pilot's ranks are off.
        known = self.exact(self.anchor)
        size, rank = (window.low, below / self.weight) if known is None else (known, 0.5)
        sizes, ranks = _distribution(self.pilot, self.anchor)
        wanted = np.interp(size, sizes, ranks) + 0.5 - rank
        sizes, ranks = _distribution(self.pilot, x)
        return float(np.interp(wanted, ranks, sizes)), False


def find_median(source: Source, pilot: Rows, weight: float, x: Array, share: float) -> float:
    """The median of |r|/σ at x, in two or three passes."""
    sizes, ranks = _distribution(pilot, x)
    guess = float(np.interp(0.5, ranks, sizes))
    while True:
        share = 2 * share
        window = Window.around(guess, pilot, x, share) if share < 1 else Window(0.0, np.inf, 1.0)
        medians = Medians(window, source.scan(partial(_gather, window, x)), weight, pilot, x)
        guess, is_exact = medians.expected(x)
        if is_exact:
            return guess


def _gather(window: Window, x: Array, rows: Rows) -> Middle:
    return window.gather(rows, np.abs(rows.residuals(x)))
