"""The scale and the flagged rows of a fit, as `fitting.outliers` defines them, by passes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustcvx.aggregation.median import find_median
from robustcvx.aggregation.rows import Rows, Source
from robustcvx.aggregation.search import Search
from robustcvx.arrays import Array, Indices
from robustcvx.engine.outliers import FLAGGED_SCALES, Screening
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L1, Huber, Quantile
from robustcvx.standardise.sizes import NORMAL_MEDIAN, typical_size


class _Flagged(NamedTuple):
    rows: list[Indices]
    sizes: list[Array]


@dataclass(frozen=True, eq=False)
class Screen:
    """Flags the rows with |t − centre| above `cutoff`. Under Huber's loss it `trims` that off.

    A size within `least` of a row's own rounding is not flagged.
    """

    x: Array
    least: float
    trims: bool
    centre: float = 0.0
    scale: float = 1.0
    cutoff: float = 0.0

    @staticmethod
    def of(search: Search, loss: Loss, is_known: bool, fitted_scale: float | None) -> Screen:
        x, pilot = search.point.x, search.pilot
        level = typical_size(pilot.y - pilot.A @ x, 0.0, len(x), search.ruler.y_spread)
        screen = Screen(x, 1e-8 * level, isinstance(loss, Huber))
        if isinstance(loss, Huber):
            scale = (loss.given_scale or 1.0) if fitted_scale is None else fitted_scale
            screen = screen.at_scale(scale, 0.0 if is_known else search.ruler.floor)
            return replace(screen, cutoff=scale and loss.threshold * scale)
        source, census = search.source, search.census
        if isinstance(loss, Quantile) and loss.tau != 0.5:
            screen = replace(screen, centre=find_median(source, pilot, census, screen.centred))
        if not is_known:
            skipped = len(x) if isinstance(loss, L1 | Quantile) and census.rows > len(x) else 0
            # The trace of weight added below makes it the lower of two middle values.
            lost = skipped * min(census.weight / census.rows, 1.0) - 1e-11 * census.weight
            scale = find_median(source, pilot, census, screen.distances, lost) / NORMAL_MEDIAN
            screen = screen.at_scale(scale, search.ruler.floor)
        return replace(screen, cutoff=FLAGGED_SCALES * screen.scale)

    def at_scale(self, scale: float, floor: float) -> Screen:
        # Where most rows fit exactly, x is only as good as the rounding in all of them allows.
        return replace(self, scale=scale, least=self.least + 100 * floor * (scale <= 2 * floor))

    def centred(self, rows: Rows) -> Array:
        return rows.residuals(self.x) - self.centre

    def distances(self, rows: Rows) -> Array:
        return np.abs(self.centred(rows))

    def _flag(self, rows: Rows) -> _Flagged:
        rows = rows.take(np.flatnonzero(self.distances(rows) > self.cutoff))
        t, sigma = rows.residuals(self.x), 1.0 if rows.sigma is None else rows.sigma
        sizes = sigma * (t - np.sign(t) * self.cutoff if self.trims else t)
        real = np.abs(sizes) > sigma * rows.noise(self.x) + self.least
        return _Flagged([rows.numbers[real]], [sizes[real]])

    def run(self, source: Source) -> Screening:
        rows, sizes = source.scan(self._flag)
        return Screening(self.scale, np.concatenate(rows), np.concatenate(sizes))
