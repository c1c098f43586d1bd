"""Which rows a pass keeps: all that are near a knot or a limit, and a thinning sample beyond.

The band of sure rows is Portnoy and Koenker's (see the package). Each other row is kept with a
known chance, so that it can stand for 1/chance rows: D. G. Horvitz and D. J. Thompson,
"A generalization of sampling without replacement from a finite universe", J. Amer. Statist.
Assoc. 47 (1952), 663–685.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from robustcvx.aggregation.criterion import distances
from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.scaling import Scaling
from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.parts import INF

NO_ROWS: Indices = np.zeros(0, dtype=np.intp)
# Hardly any residual moves by more than this many times the typical move, and most by the next.
_SAFE_ERRORS, _ROUGH_ERRORS = 3.2, 1.5
# With less than this share of the rows on one side of a fit, that side is sampled more densely.
_THIN_TAIL = 0.2


@dataclass(frozen=True)
class Band:
    """Keeps a row at distance d with chance rate · min(1, width/d)⁴, and a tie at `tie_rate`."""

    width: float
    rate: float = 1.0
    tie_rate: float = 1.0

    @staticmethod
    def of(distances: Array, counts: Array, tied: Mask, budget: float, error: float) -> Band:
        """The band that keeps about `budget` rows, going by a sample's distances.

        It is as wide as residuals that are off by about `error` will move. If a few times the
        budget, and a fifth of all rows at most, buy every row that may change side, it takes them.
        """
        tie_rate = min(budget / 2 / max(float(counts @ tied), 1.0), 1.0)
        usable = np.flatnonzero(~tied & (distances < 1e60))
        if not len(usable):
            return Band(1.0, 1.0, tie_rate)
        order = usable[np.argsort(distances[usable])]
        distances, counts = np.maximum(distances[order], 1e-60), counts[order]
        powers = np.square(np.square(distances))
        kept = np.cumsum(counts) - counts + powers * np.cumsum((counts / powers)[::-1])[::-1]
        if kept[-1] <= budget:
            return Band(1e3 * float(distances[-1]), 1.0, tie_rate)
        distances, kept = np.append(0.0, distances), np.append(0.0, kept)
        width = float(np.interp(budget, kept, distances))
        rough, safe = np.interp([_ROUGH_ERRORS * error, _SAFE_ERRORS * error], distances, kept)
        if safe <= min(3 * budget, max(budget, counts.sum() / 5)):
            return Band(max(width, _SAFE_ERRORS * error), 1.0, tie_rate)
        return Band(max(width, _ROUGH_ERRORS * error), min(budget / rough, 1.0), tie_rate)

    def chances(self, distances: Array, squares: Array | float, boost: Array | float) -> Array:
        """Each row's chance. A row of squared length `squares` has a band that much wider."""
        ratio = distances * distances
        np.divide(self.width**2 * squares, ratio, out=ratio)
        np.minimum(ratio, 1.0, out=ratio)
        ratio *= ratio
        if self.rate < 1:
            ratio *= np.minimum(self.rate * boost, 1.0)
        return ratio


def knot_distances(scaling: Scaling, rows: Rows, t: Array) -> Array | None:
    """How far each t is from the nearest knot of its loss, if any loss has one."""
    if scaling.criterion.is_minimax or not any(loss.knots for loss in scaling.losses):
        return None
    if len(scaling.losses) == 1:
        return distances(t, scaling.losses[0].knots)
    found = np.full(len(t), INF)
    for loss, own in scaling.by_kind(rows):
        if loss.knots:
            found[own] = distances(t[own], loss.knots)
    return found


def slacks(scaling: Scaling, rows: Rows, t: Array, peak: float) -> Array | None:
    """How far each t is inside its limits, and below the `peak` that a steep loss looks at."""
    slack = peak / scaling.unit - np.abs(t) if scaling.criterion.exponent > 2 else None
    if rows.lower is not None and rows.upper is not None:
        lower, upper = (rows.standardised(side / scaling.unit) for side in (rows.lower, rows.upper))
        inside = np.minimum(upper - t, t - lower)
        slack = inside if slack is None else np.minimum(slack, inside)
    return slack


@dataclass(frozen=True, eq=False)
class Selection:
    """The rule of one pass. Each row has at least the chance `floor`; `pinned` rows are kept."""

    scaling: Scaling
    leverage: Leverage | None
    floor: float
    seed: int
    peak: float = 0.0
    knots: Band | None = None
    limits: Band | None = None
    pinned: Indices = field(default_factory=lambda: NO_ROWS)

    @property
    def samples_ties(self) -> bool:
        """Whether too many rows lie on a knot to keep them all."""
        return self.knots is not None and self.knots.tie_rate < 1

    def fitted(self, pilot: Rows, x: Array, budget: float, error: float) -> Selection:
        """The selection with bands that keep about `budget` rows at x."""
        scaling, counts = self.scaling, pilot.counts
        assert counts is not None
        t = pilot.residuals(x, scaling.unit)
        lengths = 1.0 if self.leverage is None else np.sqrt(self.leverage.squares(pilot))

        def band(distances: Array | None, budget: float, error: float = 0.0) -> Band | None:
            if distances is None:
                return None
            tied = distances <= scaling.tie
            found = Band.of(distances / lengths, counts, tied, budget, error)
            return found if are_many_ties(tied, x) else replace(found, tie_rate=1.0)

        knots = band(knot_distances(scaling, pilot, t), budget, error)
        limits = band(slacks(scaling, pilot, t, self.peak), budget / 3)
        return replace(self, knots=knots, limits=limits)

    def worst(self, rows: Rows, x: Array, slack: Array | None) -> list[int]:
        """The rows that tell whether all of a block's limits hold at x, and by how much not."""
        if slack is None or not len(beyond := np.flatnonzero(slack < 0)):
            return []
        excess = -slack[beyond] - rows.take(beyond).noise(x) / self.scaling.unit
        return [beyond[excess.argmax()], int(slack.argmin())]

    def pick(self, rows: Rows, x: Array, t: Array, needed: list[int]) -> tuple[Indices, Array]:
        """The rows of a block to keep, with those `needed`, and the chance that each had."""
        scaling, criterion = self.scaling, self.scaling.criterion
        squares: Array | float = 1.0
        boost: Array | float = 1.0
        if self.leverage is not None:
            squares = self.leverage.squares(rows)
            boost = self.leverage.boosts(rows, squares)
        apart = knot_distances(scaling, rows, t)
        if self.knots is None or apart is None:
            chance = np.zeros(len(t))
        else:
            chance = self.knots.chances(apart, squares, boost)
            if self.samples_ties:
                np.minimum(chance, (apart > scaling.tie) + self.knots.tie_rate * boost, out=chance)
        slack = slacks(scaling, rows, t, self.peak)
        if self.limits is not None and slack is not None:
            near = self.limits.chances(slack, squares, boost)
            near = np.where(slack <= scaling.tie, self.limits.tie_rate * boost, near)
            chance = np.maximum(chance, near)
            chance[needed + self.worst(rows, x, slack)] = 1.0
            if 2 < criterion.exponent < INF:
                chance[np.abs(t) > 2 * self.peak / scaling.unit] = 1.0
        np.maximum(chance, self.floor * boost, out=chance)
        if criterion.tail < _THIN_TAIL:
            # Only the few rows on its thinner side keep a quantile fit from drifting off that way.
            loss, tie = scaling.losses[0], scaling.tie
            is_below = loss.curve.high < -loss.curve.low
            thin = t < loss.kinks[0] - tie if is_below else t > loss.kinks[-1] + tie
            np.maximum(chance, thin * (2 * self.floor / criterion.tail), out=chance)
        if len(self.pinned):
            chance[rows.places_of(self.pinned)] = 1.0
        places = np.flatnonzero(rows.draws(self.seed) < chance)
        return places, np.minimum(chance[places], 1.0)


def are_many_ties(tied: Mask, x: Array) -> bool:
    """Whether ties are the data's own. Any exact fit passes through as many rows as x is long."""
    return bool(np.count_nonzero(tied) > 2 * len(x) + 2)
