"""Solve a reduced problem with kinks: round them off ever more finely, then end exactly.

Each kink is a multiple of |t − knot| plus a line. |t| is replaced by Huber's function of a
shrinking width: K. Madsen and H. B. Nielsen, "A finite smoothing algorithm for linear ℓ1
estimation", SIAM J. Optim. 3 (1993), 223–235. On the few rows that are then near a kink, a linear
programme ends by the simplex method, and any other by the method of multipliers: R. T. Rockafellar,
"Augmented Lagrangians and applications of the proximal point algorithm in convex programming",
Math. Oper. Res. 1 (1976), 97–116.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from robustcvx.aggregation.leverage import Leverage
from robustcvx.aggregation.newton import Block, SmoothSum
from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.aggregation.step import Step, Unsolved, solve_generally
from robustcvx.aggregation.vertex import find_vertex
from robustcvx.arrays import Array, Indices, Mask
from robustcvx.linalg.normal import cholesky_solve, regularised_cholesky
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece

# Each stage rounds off this many times fewer rows, which leaves Newton's method a few steps.
_SHRINK = 4
# Residuals below this many units are at the kink, as far as smoothing can tell.
_LEAST_WIDTH = 1e-10
# Tied rows balance the others if no more than this share of their own force is left over.
_IMBALANCE = 1e-9


def _huber(width: float) -> Curve:
    return Curve.of(Piece(-1.0, 1.0, softness=width))


@dataclass(frozen=True, eq=False)
class KinkedSum:
    """Σ weights |t − G ξ| + rest(ξ), with an entry of t for each kink of each row."""

    G: Array
    t: Array
    weights: Array
    rest: SmoothSum

    @staticmethod
    def of(reduced: ReducedProblem, t: Array) -> tuple[KinkedSum, Indices]:
        """The sum around the anchor, where the rows have t, and the row that each entry is of."""
        G, numbers = reduced.linearised[0], np.arange(len(t))
        rest, lines = SmoothSum.of(reduced, G, t), np.zeros(len(t))
        owners, shifted, halves = [numbers[:0]], [t[:0]], [t[:0]]
        for curve, own, weights in reduced.polylines:
            lines[own] = weights * (curve.low + curve.high) / 2
            for kink in curve.kinks:
                owners.append(numbers[own])
                shifted.append(t[own] - kink.knot)
                halves.append(weights * (kink.high - kink.low) / 2)
        rest = replace(rest, descent=rest.descent + lines @ G) if lines.any() else rest
        rows = np.concatenate(owners)
        G = G if len(owners) == 2 and len(rows) == len(t) else G.take(rows, axis=0)
        return KinkedSum(G, np.concatenate(shifted), np.concatenate(halves), rest), rows

    def residuals(self, point: Array) -> Array:
        return self.t - self.G @ point

    def smoothed(self, width: float) -> SmoothSum:
        block = Block(self.G, self.t, self.weights, _huber(width))
        return replace(self.rest, blocks=(block, *self.rest.blocks))

    def narrowed(self, keep: Mask, signs: Array) -> KinkedSum:
        """The sum on the entries to `keep`, with the others held at their `signs`."""
        descent = self.rest.descent + np.where(keep, 0.0, self.weights * signs) @ self.G
        own, rest = keep.nonzero()[0], replace(self.rest, descent=descent)
        return KinkedSum(self.G.take(own, axis=0), self.t[own], self.weights[own], rest)

    def solve_exactly(self, point: Array) -> tuple[Array, Array] | None:
        """The minimum near `point` and the dual values of |·| there, for a few entries."""
        if self.rest.blocks or self.rest.hessian is not None:
            return self._by_multipliers(point)
        found = find_vertex(self.G, self.residuals(point), self.weights, self.rest.descent)
        return None if found is None else (point + found[0], found[1])

    def _by_multipliers(self, point: Array) -> tuple[Array, Array] | None:
        sizes = np.abs(self.residuals(point))
        width = max(float(np.median(sizes)) / 10 if len(sizes) else 1.0, 1e-7)
        signs = np.clip(self.residuals(point) / width, -1, 1)
        for _ in range(25):
            shifted = replace(self, t=self.t + width * signs)
            reached, is_done = shifted.smoothed(width).minimise(point, 1e-13, 25)
            if reached is None:
                return None
            point, before = reached, signs
            signs = np.clip(shifted.residuals(point) / width, -1, 1)
            if is_done and width * np.abs(signs - before).max(initial=0.0) <= 1e-12:
                return point, signs
            width = max(width / 10, 1e-7)
        return None

    def balancing_signs(self, point: Array, tied: Mask) -> Array | None:
        """Dual values of |·| that make `point` a minimum, with the `tied` entries free."""
        signs = np.where(tied, 0.0, np.sign(self.residuals(point)))
        ties = replace(self, rest=self.rest.expanded(point)).narrowed(tied, signs)
        descent, hessian = ties.rest.descent, ties.rest.hessian
        descent = descent if hessian is None else descent - hessian @ point
        multiplier, is_done = _balance(ties.G, ties.weights, descent)
        if multiplier is None or not is_done:
            return None
        signs[tied] = np.clip(ties.G @ -multiplier, -1, 1)
        return signs


def _balance(G: Array, weights: Array, descent: Array) -> tuple[Array | None, bool]:
    """The v with Gᵀ(weights · clip(−G v, −1, 1)) = −descent, and whether that holds.

    Of all signs that balance the descent, these are the least.
    """
    block = Block(G, np.zeros(len(G)), weights, _huber(1.0))
    v, _ = SmoothSum((block,), descent).minimise(np.zeros(len(descent)), 1e-9, 15)
    if v is None:
        return None, False
    left = descent + (weights * np.clip(G @ -v, -1, 1)) @ G
    return v, bool(np.abs(left).max() <= _IMBALANCE * weights.sum())


def row_duals(reduced: ReducedProblem, t: Array, owners: Indices, forces: Array) -> Array:
    """Each row's weighted dual value, from its t and its entries' weighted signs."""
    z = np.bincount(owners, forces, len(t)).astype(float)
    for curve, own, weights in reduced.polylines:
        z[own] += weights * (curve.low + curve.high) / 2
    for curve, own, weights in reduced.smooth:
        z[own] += weights * curve.slope(t[own])
    return z


def solve_kinked(reduced: ReducedProblem, leverage: Leverage | None, exact_within: float) -> Step:
    """The minimum: exact if it has ties or moves the residuals by less than `exact_within`."""
    scaling, rank = reduced.scaling, reduced.preconditioner.rank
    # A rounding over fewer rows than this leaves Newton's matrix close to singular.
    fewest = 2 * rank + 50
    if not reduced.is_plain:
        return solve_generally(reduced, reduced.anchor)
    total, owners = KinkedSum.of(reduced, reduced.linearised[1])
    count, halves = len(owners), total.weights
    if count < 4 * fewest:
        return solve_generally(reduced, reduced.anchor)

    def restored(point: Array) -> Array:
        return reduced.anchor + scaling.unit * (reduced.preconditioner.transform @ point)

    if leverage is not None:
        # A long row moves further, so its rounding is that much wider.
        lengths = np.minimum(np.sqrt(leverage.squares(reduced.rows)), 1e3)[owners]
        total = KinkedSum(
            total.G / lengths[:, None], total.t / lengths, halves * lengths, total.rest
        )
    # Rounding off more rows than the thinner side of the kink has would shift the minimum.
    above, is_pilot = np.count_nonzero(total.t > 0), reduced.descent is None
    thinner = count * scaling.criterion.tail if is_pilot else min(above, count - above)
    rough = max(int(min(thinner, len(reduced.rows) / 2) / 2.5), fewest)
    stages = _stages(count // 2, rough) if is_pilot else [rough]
    point, has_ties = _approach(total, stages, np.zeros(rank))
    if point is not None and not has_ties:
        if np.linalg.norm(total.G @ point) > exact_within * math.sqrt(count):
            return Step(restored(point), "newton", False)
        if rough > 2 * fewest:
            point, has_ties = _narrow_in(total, point, rough, fewest)
    if point is None:
        raise Unsolved
    found = _settle_on_ties(total, point, rough, scaling.tie) if has_ties else None
    found = found or solve_nearest(total, point, count if has_ties else 3 * fewest)
    if found is None:
        return solve_generally(reduced, restored(point))
    x, signs = restored(found[0]), found[1]
    z = row_duals(reduced, reduced.residuals(x), owners, halves * signs)
    is_basic = int(np.count_nonzero(np.abs(signs) < 1)) <= rank
    is_vertex = is_basic and scaling.criterion.is_linear
    return Step(x, "simplex" if is_vertex else "newton", True, None, z, is_basic)


def _stages(first: int, last: int) -> list[int]:
    steps = math.ceil(math.log(max(first / last, 1.0), _SHRINK))
    return [round(last * (first / last) ** (1 - k / steps)) for k in range(steps)] + [last]


def _approach(total: KinkedSum, counts: list[int], start: Array) -> tuple[Array | None, bool]:
    """Minimise with |t| rounded off over the `counts` nearest entries, one count after another.

    Also returns whether the rounding shrank far faster than the counts, which shows that many
    rows meet the kink at one point.
    """

    def width_of(count: int) -> float:
        return float(np.partition(np.abs(total.residuals(point)), count)[count])

    point, width = start, 0.0
    for count in counts:
        if (width := width_of(count)) <= _LEAST_WIDTH:
            return point, True
        reached, _ = total.smoothed(width).minimise(point, 0.25 * min(width, 1.0), 12)
        if reached is None:
            return None, False
        point = reached
    return point, width_of(counts[-1] // 2) < 0.2 * width


def _narrow_in(
    total: KinkedSum, point: Array, rough: int, fewest: int
) -> tuple[Array | None, bool]:
    """Go on from a rounding over `rough` entries to one over the `fewest`, with the others held."""
    t = total.residuals(point)
    sizes, count = np.abs(t), max(rough, 4 * fewest - 1)
    inner = total.narrowed(sizes <= np.partition(sizes, count)[count], np.copysign(1.0, t))
    reached, has_ties = _approach(inner, _stages(rough // 2, fewest)[1:] or [fewest], point)
    if reached is None:
        return _approach(total, _stages(rough, fewest)[1:], point)
    return reached, has_ties


def solve_nearest(total: KinkedSum, point: Array, count: int) -> tuple[Array, Array] | None:
    """Solve on the entries nearest their kink, and take in more if any other changes side."""
    t = total.residuals(point)
    signs, sizes = np.copysign(1.0, t), np.abs(t)
    crossed = keep = np.zeros(len(t), dtype=bool)
    while not keep.all():
        edge = np.partition(sizes, count)[count] if 2 * count < len(t) else np.inf
        keep = keep | crossed | (sizes <= edge)
        found = total.narrowed(keep, signs).solve_exactly(point)
        count *= 3 if found is None else 2
        if found is not None:
            crossed = (total.residuals(found[0]) * signs < 0) & ~keep
            if not crossed.any():
                signs[keep] = found[1]
                return found[0], signs
    return None


def _settle_on_ties(
    total: KinkedSum, point: Array, count: int, tie: float
) -> tuple[Array, Array] | None:
    """The point at which the nearest rows all meet the kink, if they can hold the others there."""
    for _ in range(5):
        t = total.residuals(point)
        near = np.argpartition(np.abs(t), count)[:count]
        G = total.G[near]
        point = point + cholesky_solve(regularised_cholesky(G.T @ G), t[near] @ G)
        if np.abs(t[near]).max() <= tie:
            signs = total.balancing_signs(point, np.abs(total.residuals(point)) <= tie)
            return None if signs is None else (point, signs)
    return None


def tie_multiplier(reduced: ReducedProblem, step: Step | None) -> Array | None:
    """The multiplier of `Reduction` with which the tied rows balance the others at the anchor.

    With a `step`, they are to pull as its dual values do, which allows for limits and penalties.
    """
    rows, transform = reduced.rows, reduced.preconditioner.transform
    t = reduced.residuals(reduced.anchor if step is None else step.x)
    middle, half = reduced.slopes(t, reduced.scaling.tie)
    if not len(tied := np.flatnonzero(half)):
        return None
    if step is None or step.z is None:
        descent = rows.adjoint(middle) + (0.0 if reduced.descent is None else reduced.descent)
    else:
        descent = -rows.adjoint(np.where(half > 0, step.z - middle, 0.0))
    G = rows.take(tied).image(transform)
    point, is_done = _balance(G, half[tied], descent @ transform)
    return None if point is None or (step is None and not is_done) else transform @ point
