"""Take a convex spline apart into as few of the interior point's pieces as possible."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import INF, Piece
from robustcvx.model.translate.alignment import SAME, cleaned_sum, squeezed
from robustcvx.model.translate.spline import Spline


@dataclass(frozen=True, eq=False)
class Pieces:
    """A `Piece` for each row, with low ≤ 0 ≤ high. Both are zero on a row that has none."""

    low: Array
    high: Array
    knot: Array
    softness: Array

    def slope_at_zero(self) -> Array:
        soft = np.clip(-self.knot / self.softness, self.low, self.high)
        return np.where(self.softness > 0, soft, np.where(self.knot <= 0, self.high, self.low))

    def value_at_zero(self) -> Array:
        slope = self.slope_at_zero()
        return -slope * (self.knot + self.softness * slope / 2)

    def plus_line(self, slope: Array) -> Pieces:
        """The pieces plus a line, up to a constant."""
        low, high = cleaned_sum(self.low, slope), cleaned_sum(self.high, slope)
        return Pieces(low, high, cleaned_sum(self.knot, -self.softness * slope), self.softness)

    def single(self) -> Piece:
        """The piece that all rows share."""
        return Piece(*(float(v[0]) for v in (self.low, self.high, self.knot, self.softness)))


def take_apart(spline: Spline) -> tuple[list[Pieces], Array]:
    """The pieces, and the slope of the line that is left over. A constant is left over too."""
    found = [*_kinks(spline), *_bends(spline)]
    rest = spline.at(np.zeros((1, 1)))[:, 0, 1]
    for pieces in found:
        rest = cleaned_sum(rest, -pieces.slope_at_zero())
    # Each piece rises from slope 0. Those on the left take up the fall, so none cancels another.
    found.sort(key=lambda p: float(np.nan_to_num(np.median(p.knot + p.softness * p.high / 2))))
    for index, pieces in enumerate(found):
        is_whole = (pieces.low == -INF) & (pieces.high == INF)
        share = np.clip(rest, -pieces.high, 0.0) * (pieces.high < INF)
        share = np.where(is_whole, rest, share * (pieces.low == 0))
        found[index], rest = pieces.plus_line(share), cleaned_sum(rest, -share)
    return found, rest


def _kinks(spline: Spline) -> list[Pieces]:
    found = []
    for index, place in enumerate(spline.breaks.T):
        knot = np.where(place < INF, place, 0.0)
        sides = spline.coefficients[:, index : index + 2]
        straight, bent = sides[..., 1], 2 * sides[..., 2] * knot[:, None]
        jump = np.diff(straight + bent)[:, 0]
        jump[jump <= 100 * SAME * (np.abs(straight) + np.abs(bent)).sum(axis=1)] = 0.0
        if jump.any():
            found.append(Pieces(np.zeros(len(jump)), jump, knot, np.zeros(len(jump))))
    return found


def _bends(spline: Spline) -> list[Pieces]:
    """Peel the curvature off in layers, each as wide as it can be."""
    start, end = spline.edges
    left = np.maximum(2 * spline.coefficients[..., 2], 0.0)
    found = []
    while (bent := left > 0).any():
        begun = np.logical_or.accumulate(bent, axis=1)
        run = begun & ~np.logical_or.accumulate(begun & ~bent, axis=1)
        height = np.where(run, left, INF).min(axis=1)
        a, b = np.where(run, start, INF).min(axis=1), np.where(run, end, -INF).max(axis=1)
        left = np.where(run, cleaned_sum(left, -height[:, None]), left)
        has = run.any(axis=1)
        knot = np.where(has & (a > -INF), a, np.where(has & (b < INF), b, 0.0))
        low, high = (np.where(has, height * (edge - knot), 0.0) for edge in (a, b))
        found.append(Pieces(low, high, knot, np.where(has, 1 / height, 1.0)))
    return found


@dataclass(frozen=True, eq=False)
class Shaped:
    """weights · piece(stretch · (s − knot)) on some of the rows."""

    index: Indices
    piece: Piece
    weights: Array
    stretch: Array
    knot: Array


def shared_shapes(pieces: Pieces) -> list[Shaped]:
    """Pieces that differ by row, as one piece on rows that are shifted, stretched and weighted."""
    whole = _shape(pieces, np.flatnonzero(pieces.low < pieces.high))
    if whole is not None:
        return [whole]
    # One side of a piece always has the same shape, once endless ones are set apart.
    zero, shapes = np.zeros(len(pieces.low)), []
    for side in (replace(pieces, high=zero), replace(pieces, low=zero)):
        width = side.high - side.low
        for chosen in ((width > 0) & (width < INF), width == INF):
            shapes.append(_shape(side, np.flatnonzero(chosen)) if chosen.any() else None)
    return [shape for shape in shapes if shape is not None]


def _shape(pieces: Pieces, index: Indices) -> Shaped | None:
    ends = np.column_stack([pieces.low[index], pieces.high[index]])
    softness, knot = pieces.softness[index], pieces.knot[index]
    span = np.where(np.isfinite(ends), np.abs(ends), 0.0).max(axis=1)
    ratios = squeezed(ends / np.where(span > 0, span, 1.0)[:, None])
    if len(ratios) > 1:
        return None
    low, high = ratios[0].tolist()
    stretch = np.ones(len(index))
    if not softness.any():
        return Shaped(index, Piece(low, high), span, stretch, knot)
    reach = float(np.median(softness * span))
    if reach:
        low, high, stretch = low * reach, high * reach, reach / (softness * span)
    return Shaped(index, Piece(low, high, softness=1.0), 1 / (softness * stretch**2), stretch, knot)
