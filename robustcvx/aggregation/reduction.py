"""One pass at a point: keep the rows that the selection picks, and aggregate all the others.

With t = (y − a·x)/σ and a step d, a row's loss is φ(t) − φ′(t) a·d/σ + φ″(t) (a·d/σ)²/2 as long
as t passes no knot, and exactly so if φ is piecewise. So one vector and one matrix stand for all
such rows. Their slopes are also their dual values, so the same pass serves the certificate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustcvx.aggregation.criterion import RowLoss, distances
from robustcvx.aggregation.median import Middle, Window
from robustcvx.aggregation.preconditioner import Preconditioner
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.scaling import Scaling
from robustcvx.aggregation.selection import Selection, slacks
from robustcvx.arrays import Array, Indices
from robustcvx.model.curve import Curve
from robustcvx.model.parts import INF, Part, Piece, PowerPiece
from robustcvx.solvers.duality import row_gaps

# A row's gap below this, in the size of one row's loss, is counted at its bound without a look.
_NEGLIGIBLE_GAP = 1e-12


class Aggregate(NamedTuple):
    """What a pass finds, in its scaling's units.

    `objective` is over all rows, and so is `size`, that of the judged point under a steep loss.
    The rest is over those that are not `kept`, each at its dual value z: `descent` is Σ w z a/σ,
    and `gap` the sum of their duality gaps. A pass with second derivatives also has `hessian`, in
    the preconditioned unknowns, and `scale_descent`, the derivative of `descent` by log scale.
    """

    kept: Rows
    objective: float = 0.0
    size: float = 0.0
    gap: float = 0.0
    descent: Array | None = None
    scale_descent: Array | None = None
    hessian: Array | None = None
    middle: Middle | None = None


class Duals(NamedTuple):
    """Some rows' dual values under the piecewise linear and the smooth parts of their loss."""

    polyline: Array | None
    smooth: Array | None

    def total(self) -> Array:
        first, *rest = (z for z in self if z is not None)
        return first + rest[0] if rest else first


@dataclass(frozen=True, eq=False)
class Reduction:
    """A pass at `anchor`, as a function from a block of rows to its `Aggregate`.

    A smooth part has its slope at `anchor` + `remainder`, a step too short to add to the anchor.
    At a kink, a row a takes the slope clip(−a · `multiplier`, −1, 1) of the way from the middle
    of the jump to its end. With `judged`, the pass also measures what these dual values prove
    about that point. With `zero_duals` they are all 0, which proves a perfect fit.
    """

    anchor: Array
    selection: Selection
    preconditioner: Preconditioner
    remainder: Array | None = None
    multiplier: Array | None = None
    judged: Array | None = None
    window: Window | None = None
    with_hessian: bool = False
    zero_duals: bool = False

    @property
    def scaling(self) -> Scaling:
        return self.selection.scaling

    def duals(self, loss: RowLoss, rows: Rows, t: Array) -> tuple[Duals, float]:
        """The dual values of rows of one kind, from their t at the anchor, and their objective."""
        if self.zero_duals:
            return Duals(None, np.zeros(len(t))), rows.total(loss.curve.value(t))
        moved = t if self.remainder is None else t - rows.image(self.remainder / self.scaling.unit)
        found: list[Array | None] = []
        objective = loss.constant and loss.constant * float(rows.mass.sum())
        for curve in (loss.polyline, loss.smooth):
            total = None
            for part in () if curve is None else curve.parts:
                if curve is loss.smooth:
                    z, is_slope = part.slope(moved), moved is t
                else:
                    z, is_slope = self._at_kink(part, rows, t), not self.selection.samples_ties
                objective += _total(part, rows, t, z) if is_slope else rows.total(part.value(t))
                total = z if total is None else total + z
            found.append(total)
        return Duals(*found), objective

    def _at_kink(self, part: Part, rows: Rows, t: Array) -> Array:
        assert isinstance(part, Piece)
        middle, half = (part.high + part.low) / 2, (part.high - part.low) / 2
        shifted = t - part.knot if part.knot else t
        if self.selection.samples_ties:
            # Any residual but a tie saturates the clip. This has no branch to mispredict.
            signs = shifted.clip(-1, 1) * (np.abs(shifted) > self.scaling.tie) * 1e100
            if self.multiplier is not None:
                signs -= rows.image(self.multiplier)
            z = half * signs.clip(-1, 1)
        else:
            z = np.copysign(half, shifted)
        return z + middle if middle else z

    def __call__(self, rows: Rows) -> Aggregate:
        scaling, selection = self.scaling, self.selection
        loss, t = scaling.losses[rows.kind], rows.residuals(self.anchor, scaling.unit)
        seen, needed = t, []
        if self.judged is not None and self.judged is not self.anchor:
            seen = rows.residuals(self.judged, scaling.unit)
            for peak in {selection.peak, INF}:
                needed += selection.worst(rows, self.judged, slacks(scaling, rows, seen, peak))
        places, chances = selection.pick(rows, self.anchor, t, needed)
        kept = rows.take(places, 1 / chances)
        if scaling.criterion.is_minimax:
            return Aggregate(kept)
        duals, objective = self.duals(loss, rows, t)
        size = gap = 0.0
        if self.judged is not None:
            if scaling.criterion.exponent > 2:
                parts = Curve(loss.curve.parts)
                is_known = seen is t and not loss.constant
                size = objective if is_known else rows.total(parts.value(seen))
            gap = self._gap(loss, rows, t, seen, duals, places)

        def summed(z: Array) -> Array:
            z[places] = 0.0
            return rows.adjoint(rows.weighted(z))

        by_scale = middle = hessian = None
        if self.window is not None:
            middle = self.window.gather(rows, np.abs(t) * scaling.unit)
        if self.with_hessian and loss.smooth is not None:
            curvature = curvatures(loss.smooth, t, scaling.tie)
            if loss.scaled:
                by_scale = summed(scale_slopes(loss, t, duals.smooth, curvature))
            curvature[places] = 0.0
            hessian = self._hessian(rows, curvature)
        return Aggregate(
            kept, objective, size, gap, summed(duals.total()), by_scale, hessian, middle
        )

    def _hessian(self, rows: Rows, curvature: Array) -> Array:
        curved = (curvature != 0).nonzero()[0]
        if len(curved) and (curvature[curved] == curvature[curved[0]]).all():
            # Picking the rows out is faster than scaling them.
            return curvature[curved[0]] * self.preconditioner.gram(rows.take(curved))
        return self.preconditioner.gram(rows, curvature)

    def _gap(
        self, loss: RowLoss, rows: Rows, t: Array, seen: Array, duals: Duals, kept: Indices
    ) -> float:
        """The aggregated rows' gap at the judged point, where they have the residuals `seen`.

        A dual value z is the slope at some point u, so its gap is at most |φ′(seen) − z||seen − u|.
        The remainder is within the rounding of t, which a gap allows for.
        """
        assert self.judged is not None
        scaling, has_ties = self.scaling, self.selection.samples_ties and bool(loss.kinks)
        if seen is t and not (has_ties or self.zero_duals):
            return 0.0
        if self.zero_duals:
            gaps = np.where(loss.curve.slope(seen) == 0, 0.0, INF)
        else:
            reach = np.abs(seen - t)
            if has_ties:
                reach += np.minimum(distances(t, loss.kinks), scaling.tie)
            pairs: Any = zip((loss.polyline, loss.smooth), duals, strict=True)
            gaps = reach * sum(np.abs(curve.slope(seen) - z) for curve, z in pairs if curve)
        gaps[kept] = 0.0
        showing = np.flatnonzero(~(gaps <= _NEGLIGIBLE_GAP))
        if len(showing) and loss.curve.is_convex:
            noise = rows.take(showing).noise(self.judged) / scaling.unit + scaling.floor
            gaps[showing] = row_gaps(loss.curve, seen[showing], duals.total()[showing], noise)
        return rows.total(gaps)


def _total(part: Part, rows: Rows, t: Array, z: Array) -> float:
    """Σ weights · part(t), from the part's slopes z where that is faster."""
    if not isinstance(part, Piece | PowerPiece):
        return rows.total(part.value(t))
    forces = rows.weighted(z)
    work = float(forces @ (t - part.knot if part.knot else t))
    if isinstance(part, PowerPiece):
        return work / part.exponent
    return work - float(part.softness and part.softness / 2 * (forces @ z))


def curvatures(curve: Curve, t: Array, tie: float) -> Array:
    """φ″(t). A power below 2 has no bound at its knot, and is taken a `tie` away from it."""

    def own(part: Part) -> Array:
        if not (isinstance(part, PowerPiece) and part.exponent < 2):
            return part.curvature(t)
        shifted = t - part.knot
        away = np.copysign(np.maximum(np.abs(shifted), tie), shifted)
        return PowerPiece(part.exponent, part.left, part.right).curvature(away)

    first, *rest = map(own, curve.parts)
    return sum(rest, first)


def scale_slopes(
    loss: RowLoss, t: Array, slopes: Array | None = None, curvature: Array | None = None
) -> Array:
    """s ∂ψ/∂s = ψ − t ψ′, for ψ(t) = s ψ₁(t/s). `slopes` and `curvature` are the whole loss's."""
    curve, is_whole = Curve(loss.scaled), not loss.fixed
    slopes = slopes if is_whole and slopes is not None else curve.slope(t)
    curvature = curvature if is_whole and curvature is not None else curve.curvature(t)
    return slopes - t * curvature
