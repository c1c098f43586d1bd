"""The scale and the flagged rows of a fit, as `fitting.outliers` defines them, by passes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.fitting.outliers import FLAGGED_SCALES, Screening
from robustcvx.fitting.sizes import NORMAL_MEDIAN, typical_size
from robustcvx.fitting.tall.median import find_median
from robustcvx.fitting.tall.rows import Rows, Source
from robustcvx.fitting.tall.search import Search
from robustcvx.model.losses import L1, Huber, Loss, Quantile


class _Flagged(NamedTuple):
    rows: list[Indices]
    sizes: list[Array]


@dataclass(frozen=True, eq=False)
class Screen:
    """Flags the rows with |t − centre| above `cutoff`. Under Huber's loss it `trims` that off."""

    x: Array
    level: float
    trims: bool
    centre: float = 0.0
    scale: float = 1.0
    cutoff: float = 0.0

    @staticmethod
    def of(search: Search, loss: Loss, is_known: bool, fitted_scale: float | None) -> Screen:
        x, pilot = search.point.x, search.pilot
        level = typical_size(pilot.y - pilot.A @ x, 0.0, len(x), search.ruler.y_spread)
        screen = Screen(x, level, isinstance(loss, Huber))
        if isinstance(loss, Huber):
            scale = (loss.scale or 1.0) if fitted_scale is None else fitted_scale
            return replace(screen, scale=scale, cutoff=scale and loss.threshold * scale)
        source, census = search.source, search.census
        if isinstance(loss, Quantile) and loss.tau != 0.5:
            screen = replace(screen, centre=find_median(source, pilot, census, screen.centred))
        if not is_known:
            skipped = len(x) if isinstance(loss, L1 | Quantile) and census.rows > len(x) else 0
            median = find_median(source, pilot, census, screen.distances, skipped)
            screen = replace(screen, scale=median / NORMAL_MEDIAN)
        return replace(screen, cutoff=FLAGGED_SCALES * screen.scale)

    def centred(self, rows: Rows) -> Array:
        return rows.residuals(self.x) - self.centre

    def distances(self, rows: Rows) -> Array:
        return np.abs(self.centred(rows))

    def _flag(self, rows: Rows) -> _Flagged:
        rows = rows.take(np.flatnonzero(self.distances(rows) > self.cutoff))
        t, sigma = rows.residuals(self.x), 1.0 if rows.sigma is None else rows.sigma
        sizes = sigma * (t - np.sign(t) * self.cutoff if self.trims else t)
        real = np.abs(sizes) > 4 * sigma * rows.noise(self.x) + 1e-8 * self.level
        return _Flagged([rows.numbers[real]], [sizes[real]])

    def run(self, source: Source) -> Screening:
        rows, sizes = source.scan(self._flag)
        return Screening(self.scale, np.concatenate(rows), np.concatenate(sizes))
