"""One pass at a point: keep the rows that the sieve picks, and add up all the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustcvx.aggregation.gauge import Gauge
from robustcvx.aggregation.median import Middle, Window
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.sieve import Sieve, slacks
from robustcvx.aggregation.survey import Frame
from robustcvx.arrays import Array
from robustcvx.model.parts import INF, Piece
from robustcvx.solvers.duality import row_gaps


class Fold(NamedTuple):
    """What a pass finds, in its gauge's units.

    `objective` is over all rows, and so is `size`, that of the judged point under a steep loss.
    The rest is over those that are not `kept`, each at its dual value z: `pull` is Σ w z a/σ,
    `outer_pull` the part of that from beyond Huber's threshold, `stiffness` the Hessian in the
    frame, and `gap` the sum of their duality gaps.
    """

    kept: Rows
    objective: float = 0.0
    size: float = 0.0
    gap: float = 0.0
    pull: Array | None = None
    outer_pull: Array | None = None
    stiffness: Array | None = None
    middle: Middle | None = None


@dataclass(frozen=True, eq=False)
class Pass:
    """The recipe of a pass at `anchor`, which maps a block to its `Fold`.

    A row's dual value is the loss's slope at `anchor` + `tilt`. The tilt is a step too short to
    add to the anchor; at a kink it moves only the rows that are tied there. With `judged`, the
    pass also measures what these dual values prove about that point. If it `is_idle`, they are 0.
    """

    anchor: Array
    sieve: Sieve
    frame: Frame
    tilt: Array | None = None
    judged: Array | None = None
    window: Window | None = None
    with_stiffness: bool = False
    is_idle: bool = False

    @property
    def gauge(self) -> Gauge:
        return self.sieve.gauge

    def duals(self, rows: Rows, t: Array) -> Array:
        """The dual value of each row, from its residual at the anchor."""
        gauge, part = self.gauge, self.gauge.part
        if self.is_idle:
            return np.zeros(len(t))
        if not gauge.goal.has_kink:
            return part.slope(t if self.tilt is None else t - rows.image(self.tilt / gauge.unit))
        if self.sieve.thins_ties:
            # Any residual but a tie saturates the clip. This has no branch to mispredict.
            z = t.clip(-1, 1) * (np.abs(t) > gauge.tie) * 1e100
            return np.clip(
                z if self.tilt is None else z - rows.image(self.tilt), part.low, part.high
            )
        middle = (part.high + part.low) / 2
        z = np.copysign(part.high - middle, t)
        return z + middle if middle else z

    def __call__(self, rows: Rows) -> Fold:
        gauge, part = self.gauge, self.gauge.part
        t = rows.residuals(self.anchor, gauge.unit)
        seen, needed = t, []
        if self.judged is not None and self.judged is not self.anchor:
            seen = rows.residuals(self.judged, gauge.unit)
            for peak in {self.sieve.peak, INF}:
                needed += self.sieve.worst(rows, self.judged, slacks(gauge, rows, seen, peak))
        places, chances = self.sieve.pick(rows, self.anchor, t, needed)
        kept = rows.take(places, 1 / chances)
        if gauge.goal.is_minimax:
            return Fold(kept)
        z = self.duals(rows, t)
        objective = self._objective(rows, t, z)
        size = gap = 0.0
        if self.judged is not None:
            if gauge.goal.exponent > 2:
                size = objective if seen is t else rows.total(part.value(seen))
            if seen is not t or self.is_idle or self.tilt is not None or self.sieve.thins_ties:
                gap = self._gap(rows, seen, z, places)
        z[places] = 0.0
        outer = middle = stiffness = None
        if self.window is not None:
            middle = self.window.gather(rows, np.abs(t) * gauge.unit)
            outer = rows.pull(z * (np.abs(z) == part.high))
        if self.with_stiffness:
            stiffness = self._stiffness(rows, t, places)
        return Fold(kept, objective, size, gap, rows.pull(z), outer, stiffness, middle)

    def _objective(self, rows: Rows, t: Array, z: Array) -> float:
        part = self.gauge.part
        if self.is_idle or (self.tilt is not None and not self.gauge.goal.has_kink):
            return rows.total(part.value(t))
        if self.gauge.goal.has_kink and self.sieve.thins_ties:
            half = (part.high - part.low) / 2
            return half * rows.total(np.abs(t)) + (part.high - half) * rows.total(t)
        forces = rows.weighted(z)
        if isinstance(part, Piece):
            return float(forces @ t - (part.softness and part.softness / 2 * (forces @ z)))
        return float(forces @ t) / part.exponent

    def _gap(self, rows: Rows, t: Array, z: Array, kept: np.ndarray) -> float:
        gauge, part = self.gauge, self.gauge.part
        assert self.judged is not None
        if gauge.goal.has_kink and self.judged is self.anchor and not self.is_idle:
            # Only the ties can have a gap, and mostly too little to look into.
            sizes = np.abs(t)
            bound = (part.high - part.low) * rows.total(sizes * (sizes <= gauge.tie))
            if bound <= 1e-13 * rows.total(np.ones(len(t))):
                return bound
        if isinstance(part, Piece):
            # The gap of a piece in closed form. Only where it shows is rounding allowed for.
            slope = part.slope(t)
            gaps = np.abs((slope - z) * (t - part.softness / 2 * (slope + z)))
        else:
            gaps = np.where(part.slope(t) == z, 0.0, INF)
        gaps[kept] = 0.0
        showing = np.flatnonzero(~(gaps <= 1e-12))
        if len(showing):
            noise = rows.take(showing).noise(self.judged) / gauge.unit + gauge.floor
            gaps[showing] = row_gaps(gauge.curve, t[showing], z[showing], noise)
        return rows.total(gaps)

    def _stiffness(self, rows: Rows, t: Array, kept: np.ndarray) -> Array:
        part = self.gauge.part
        if isinstance(part, Piece):
            inside = np.abs(t) <= part.high * part.softness
            inside[kept] = False
            return self.frame.gram(rows.take(np.flatnonzero(inside))) / part.softness
        # Below the power 2 the curvature has no bound at zero, where ties may be.
        curvature = part.curvature(np.maximum(np.abs(t), self.gauge.tie))
        curvature[kept] = 0.0
        return self.frame.gram(rows, curvature)
