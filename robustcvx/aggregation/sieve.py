"""Which rows a pass keeps: all that are near a corner or a limit, and a thinning sample beyond."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from robustcvx.aggregation.gauge import Gauge
from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.rows import Rows
from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.parts import INF

NO_ROWS: Indices = np.zeros(0, dtype=np.intp)
# Hardly any residual moves by more than this many times the typical move.
SAFE_ERRORS = 3.2


@dataclass(frozen=True)
class Net:
    """Catches a row at distance d with chance rate · min(1, reach/d)⁴, and a tie at `tie_rate`."""

    reach: float
    rate: float = 1.0
    tie_rate: float = 1.0

    @staticmethod
    def cast(distances: Array, counts: Array, tied: Mask, budget: float, error: float) -> Net:
        """The net that catches about `budget` rows, going by a sample's distances.

        It reaches as far as residuals that are off by about `error` will move. If a few times the
        budget, and a fifth of all rows at most, buy every row that may change side, it takes them.
        """
        tie_rate = min(budget / 2 / max(float(counts @ tied), 1.0), 1.0)
        usable = np.flatnonzero(~tied & (distances < 1e60))
        if not len(usable):
            return Net(1.0, 1.0, tie_rate)
        order = usable[np.argsort(distances[usable])]
        distances, counts = np.maximum(distances[order], 1e-60), counts[order]
        powers = np.square(np.square(distances))
        caught = np.cumsum(counts) - counts + powers * np.cumsum((counts / powers)[::-1])[::-1]
        if caught[-1] <= budget:
            return Net(1e3 * float(distances[-1]), 1.0, tie_rate)
        distances, caught = np.append(0.0, distances), np.append(0.0, caught)
        reach = float(np.interp(budget, caught, distances))
        rough, safe = np.interp([1.5 * error, SAFE_ERRORS * error], distances, caught)
        if safe <= min(3 * budget, max(budget, counts.sum() / 5)):
            return Net(max(reach, SAFE_ERRORS * error), 1.0, tie_rate)
        return Net(max(reach, 1.5 * error), min(budget / rough, 1.0), tie_rate)

    def chances(self, distances: Array, squares: Array | float, boost: Array | float) -> Array:
        ratio = distances * distances
        np.divide(self.reach**2 * squares, ratio, out=ratio)
        np.minimum(ratio, 1.0, out=ratio)
        ratio *= ratio
        if self.rate < 1:
            ratio *= np.minimum(self.rate * boost, 1.0)
        return ratio


def corner_distances(gauge: Gauge, t: Array) -> Array | None:
    """The signed distance of each t from where the loss bends sharply, if it does anywhere."""
    if gauge.corner == INF:
        return None
    return np.abs(t) - gauge.corner if gauge.corner else t


def slacks(gauge: Gauge, rows: Rows, t: Array, peak: float) -> Array | None:
    """How far each t is inside its limits, and below the `peak` that a steep loss looks at."""
    slack = peak / gauge.unit - np.abs(t) if gauge.goal.exponent > 2 else None
    if rows.lower is not None and rows.upper is not None:
        lower, upper = (rows.standardised(side / gauge.unit) for side in (rows.lower, rows.upper))
        inside = np.minimum(upper - t, t - lower)
        slack = inside if slack is None else np.minimum(slack, inside)
    return slack


@dataclass(frozen=True, eq=False)
class Sieve:
    """The rule of one pass. Each row has at least the chance `floor`; `pinned` rows are kept."""

    gauge: Gauge
    leverage: Leverage | None
    floor: float
    salt: int
    peak: float = 0.0
    corners: Net | None = None
    limits: Net | None = None
    pinned: Indices = field(default_factory=lambda: NO_ROWS)

    @property
    def thins_ties(self) -> bool:
        return self.corners is not None and self.corners.tie_rate < 1

    def fitted(self, pilot: Rows, x: Array, budget: float, error: float) -> Sieve:
        """The sieve with nets that catch about `budget` rows at x."""
        gauge, counts = self.gauge, pilot.counts
        assert counts is not None
        t = pilot.residuals(x, gauge.unit)
        lengths = 1.0 if self.leverage is None else np.sqrt(self.leverage.squares(pilot))

        def cast(distances: Array, budget: float, error: float = 0.0) -> Net:
            tied = distances <= gauge.tie
            net = Net.cast(distances / lengths, counts, tied, budget, error)
            # A fit to the pilot passes through some of its rows, which says nothing of the others.
            return net if tied.sum() > 2 * len(x) + 2 else replace(net, tie_rate=1.0)

        corners, slack = corner_distances(gauge, t), slacks(gauge, pilot, t, self.peak)
        return replace(
            self,
            corners=None if corners is None else cast(np.abs(corners), budget, error),
            limits=None if slack is None else cast(slack, budget / 3),
        )

    def worst(self, rows: Rows, x: Array, slack: Array | None) -> list[int]:
        """The rows that tell whether all of a block's limits hold at x, and by how much not."""
        if slack is None or not len(beyond := np.flatnonzero(slack < 0)):
            return []
        excess = -slack[beyond] - rows.take(beyond).noise(x) / self.gauge.unit
        return [beyond[excess.argmax()], int(slack.argmin())]

    def pick(self, rows: Rows, x: Array, t: Array, needed: list[int]) -> tuple[Indices, Array]:
        """The rows of a block to keep, with those `needed`, and the chance that each had."""
        gauge = self.gauge
        squares: Array | float = 1.0
        boost: Array | float = 1.0
        if self.leverage is not None:
            squares = self.leverage.squares(rows)
            boost = self.leverage.boosts(rows, squares)
        corners = corner_distances(gauge, t)
        if self.corners is None or corners is None:
            chance = np.zeros(len(t))
        else:
            chance = self.corners.chances(corners, squares, boost)
            if self.thins_ties:
                apart = np.abs(corners) > gauge.tie
                np.minimum(chance, apart + self.corners.tie_rate * boost, out=chance)
        slack = slacks(gauge, rows, t, self.peak)
        if self.limits is not None and slack is not None:
            near = self.limits.chances(slack, squares, boost)
            near = np.where(slack <= gauge.tie, self.limits.tie_rate * boost, near)
            chance = np.maximum(chance, near)
            chance[needed + self.worst(rows, x, slack)] = 1.0
            if 2 < gauge.goal.exponent < INF:
                chance[np.abs(t) > 2 * self.peak / gauge.unit] = 1.0
        np.maximum(chance, self.floor * boost, out=chance)
        if (tail := gauge.goal.tail) < 0.2:
            # Only the few rows on its thinner side keep a quantile fit from drifting off that way.
            thin = t < 0 if gauge.part.high < -gauge.part.low else t > 0
            thin &= np.abs(t) > gauge.tie
            np.maximum(chance, thin * (2 * self.floor / tail), out=chance)
        if len(self.pinned):
            chance[rows.places_of(self.pinned)] = 1.0
        places = np.flatnonzero(rows.draws(self.salt) < chance)
        return places, np.minimum(chance[places], 1.0)
