"""Solve the model of an L1 or quantile fit: round the kink off, then go to the vertex."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.descent import Bowl
from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.model import Model
from robustcvx.aggregation.steps import Step, Unsolved, solve_generally
from robustcvx.aggregation.vertex import find_vertex
from robustcvx.arrays import Array, Mask
from robustcvx.linalg.normal import cholesky_solve, regularised_cholesky
from robustcvx.model.parts import Piece, PowerPiece


def solve_kinked(model: Model, leverage: Leverage | None, exact_within: float) -> Step:
    """The minimum: exact if it has ties or moves the residuals by less than `exact_within`."""
    rows, gauge, frame = model.rows, model.gauge, model.frame
    count, fewest = len(rows), 2 * frame.rank + 50
    if not model.is_plain or count < 4 * fewest:
        return solve_generally(model, model.anchor)

    def restored(point: Array) -> Array:
        return model.anchor + gauge.unit * (frame.transform @ point)

    lengths = None if leverage is None else np.minimum(np.sqrt(leverage.squares(rows)), 1e3)
    bowl = Bowl.of(model).symmetric(gauge.part, lengths)
    # Rounding off more rows than the thinner side of the kink has would shift the minimum.
    above = np.count_nonzero(bowl.t > 0)
    thinner = count * gauge.goal.tail if model.pull is None else min(above, count - above)
    rough = max(int(thinner / 2.5), fewest)
    stages = [rough] if model.pull is not None else _stages(count // 2, rough)
    point, has_ties = _approach(bowl, stages, np.zeros(frame.rank))
    if point is not None and not has_ties:
        if np.linalg.norm(bowl.G @ point) > exact_within * math.sqrt(count):
            return Step(restored(point), "newton", False)
        if rough > 2 * fewest:
            point, has_ties = _narrow_in(bowl, point, rough, fewest)
    if point is None:
        raise Unsolved
    found = _settle_on_ties(bowl, point, rough, gauge.tie) if has_ties else None
    found = found or _solve_nearest(bowl, point, count if has_ties else 3 * fewest)
    if found is None:
        return solve_generally(model, restored(point))
    z = from_signs(gauge.part, found[1])
    is_basic = int(np.count_nonzero(np.abs(found[1]) < 1)) <= frame.rank
    return Step(restored(found[0]), "simplex" if is_basic else "newton", True, None, z, is_basic)


def from_signs(part: Piece | PowerPiece, signs: Array) -> Array:
    """A kinked part's dual values, from those of |t|."""
    return np.interp(signs, [-1.0, 1.0], [part.low, part.high])


def _stages(first: int, last: int) -> list[int]:
    steps = math.ceil(math.log(max(first / last, 1.0), 4))
    return [round(last * (first / last) ** (1 - k / steps)) for k in range(steps)] + [last]


def _approach(bowl: Bowl, counts: list[int], start: Array) -> tuple[Array | None, bool]:
    """Minimise with |t| rounded off over the `counts` nearest rows, one count after another.

    Also returns whether the rounding shrank far faster than the counts, which shows that many
    rows meet the kink at one point.
    """

    def width_of(count: int) -> float:
        return float(np.partition(np.abs(bowl.t - bowl.G @ point), count)[count])

    point, width = start, 0.0
    for count in counts:
        if (width := width_of(count)) <= 1e-10:
            return point, True
        reached, _ = bowl.minimise(Piece(-1.0, 1.0, softness=width), point, 0.25 * width, 12)
        if reached is None:
            return None, False
        point = reached
    return point, width_of(counts[-1] // 2) < 0.2 * width


def _narrow_in(bowl: Bowl, point: Array, rough: int, fewest: int) -> tuple[Array | None, bool]:
    """Go on from a rounding over `rough` rows to one over the `fewest`, with the others folded."""
    t = bowl.t - bowl.G @ point
    sizes, count = np.abs(t), max(rough, 4 * fewest - 1)
    inner = bowl.folded(sizes <= np.partition(sizes, count)[count], np.copysign(1.0, t))
    reached, has_ties = _approach(inner, _stages(rough // 2, fewest)[1:] or [fewest], point)
    if reached is None:
        return _approach(bowl, _stages(rough, fewest)[1:], point)
    return reached, has_ties


def _solve_nearest(bowl: Bowl, point: Array, count: int) -> tuple[Array, Array] | None:
    """Find the vertex on the rows nearest the kink, and take in more if any other changes side."""
    t = bowl.t - bowl.G @ point
    signs, sizes = np.copysign(1.0, t), np.abs(t)
    crossed = keep = np.zeros(len(t), dtype=bool)
    while not keep.all():
        edge = np.partition(sizes, count)[count] if 2 * count < len(t) else np.inf
        keep = keep | crossed | (sizes <= edge)
        inner = bowl.folded(keep, signs)
        found = find_vertex(inner.G, t[keep], inner.weights, inner.pull)
        count *= 3 if found is None else 2
        if found is not None:
            crossed = ((t - bowl.G @ found[0]) * signs < 0) & ~keep
            if not crossed.any():
                signs[keep] = found[1]
                return point + found[0], signs
    return None


def _settle_on_ties(bowl: Bowl, point: Array, count: int, tie: float) -> tuple[Array, Array] | None:
    """The point at which the nearest rows all meet the kink, if they can hold the others there."""
    for _ in range(5):
        t = bowl.t - bowl.G @ point
        near = np.argpartition(np.abs(t), count)[:count]
        G = bowl.G[near]
        point = point + cholesky_solve(regularised_cholesky(G.T @ G), t[near] @ G)
        if np.abs(t[near]).max() <= tie:
            t = bowl.t - bowl.G @ point
            signs = balancing_signs(bowl, t, np.abs(t) <= tie)
            return None if signs is None else (point, signs)
    return None


def balancing_signs(bowl: Bowl, t: Array, tied: Mask) -> Array | None:
    """Dual values of |t| that balance a symmetric bowl, with the `tied` rows free to take any."""
    signs = np.where(tied, 0.0, np.sign(t))
    ties = replace(bowl.folded(tied, signs), t=signs[tied])
    lean, is_done = ties.minimise(Piece(-1.0, 1.0, softness=1.0), 0 * bowl.pull, 1e-9, 15)
    if lean is None or not is_done:
        return None
    signs[tied] = np.clip(ties.G @ -lean, -1, 1)
    return signs


def tilt_for(model: Model, step: Step | None) -> Array | None:
    """A v with which the dual values clip(−a·v) on the tied rows balance the others.

    With a `step`, they are to pull as its dual values do, which allows for limits and penalties.
    """
    gauge, part, rows = model.gauge, model.gauge.part, model.rows
    t = rows.residuals(model.anchor if step is None else step.x, gauge.unit)
    tied = np.abs(t) <= gauge.tie
    if not tied.any():
        return None
    if step is None or step.z is None:
        ties = model.narrowed(tied, part.slope(t))
    else:
        pull = -rows.pull(np.where(tied, step.z, 0.0))
        ties = replace(model, rows=rows.take(np.flatnonzero(tied)), pull=pull)
    bowl = replace(Bowl.of(ties), t=np.zeros(len(ties.rows)))
    rounded = Piece(part.low, part.high, softness=1.0)
    point, is_done = bowl.minimise(rounded, np.zeros(model.frame.rank), 1e-5, 15)
    if point is None or (step is None and not is_done):
        return None
    return model.frame.transform @ point
