"""The interior point's variables, and their share of a Newton step, for each kind of row.

Every kind linearises to dz = stiffness · dt + pull, so that a step needs only GᵀDG.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import INF, Part, Piece, PowerPiece
from robustcvx.solvers.form import Form

Rows = slice | Indices
# Starting this much further inside than the objective suggests saves a fifth of the steps.
_ROOMINESS = 5.0
# Limits that must move the fit need far larger multipliers than the loss has slopes.
_OUTSIDE = 30.0


@dataclass
class Side:
    """One bound on z. `room` is z's distance from it and `excess` is how far t has gone past.

    Their product goes to zero. Under a power p < 2 the bound itself moves, as
    p · coefficient · excess^(p − 1): that keeps the curvature finite where t is zero.
    """

    sign: float
    bound: float
    room: Array
    excess: Array
    power: tuple[float, float] | None = None
    d_room: Array = field(init=False)
    d_excess: Array = field(init=False)

    def correction(self, primal: float, dual: float, centre: float) -> Array:
        """What would bring the products after steps of these lengths within tenfold of `centre`."""
        products = (self.room + dual * self.d_room) * (self.excess + primal * self.d_excess)
        return np.maximum(products.clip(centre / 10, 10 * centre) - products, -10 * centre)


class Barrier:
    """A piece or a limit on some rows: t − knot − softness z = Σ sign · excess."""

    def __init__(
        self,
        rows: Rows,
        weights: Array,
        knot: Array | float,
        softness: float,
        z: Array,
        sides: list[Side],
    ) -> None:
        self.rows, self.weights, self.knot, self.softness = rows, weights, knot, softness
        self.z, self.sides = z, sides

    def linearise(self, t: Array) -> None:
        """Set `stiffness`, and `pull` for a step that aims at zero products."""
        miss = t[self.rows] - self.knot
        if self.softness:
            miss -= self.softness * self.z
        self._inverses: list[Array] = []
        self._ratios: list[Array] = []
        self._drifts: list[tuple[Array, Array, Array] | None] = []
        for side in self.sides:
            inverse, drift = 1 / side.room, None
            if side.power is not None:
                exponent, coefficient = side.power
                bound = exponent * coefficient * side.excess ** (exponent - 1)
                bend = (exponent - 1) * bound / side.excess
                inverse = 1 / (side.room + bend * side.excess)
                lag = bound - side.sign * self.z - side.room
                drift = (bend * side.excess - lag) * side.excess * inverse, bend, lag
                miss -= side.sign * drift[0]
            self._inverses.append(inverse)
            self._ratios.append(side.excess * inverse)
            self._drifts.append(drift)
        self.stiffness = 1 / sum(self._ratios[1:], self._ratios[0] + self.softness)
        self._miss = miss
        self._aims: list[Array] | None = None
        self.pull = self.stiffness * miss

    def aim(self, targets: list[Array]) -> None:
        """Set `pull` for a step that aims each side's product at its target."""
        self._aims = [
            target * inverse for target, inverse in zip(targets, self._inverses, strict=True)
        ]
        miss = self._miss
        for side, aim in zip(self.sides, self._aims, strict=True):
            miss = miss - aim if side.sign > 0 else miss + aim
        self.pull = self.stiffness * miss

    def follow(self, dt: Array) -> None:
        """Find the step of every variable here from the step of t."""
        self.dz = self.stiffness * dt[self.rows] + self.pull
        back = -self.dz
        for index, side in enumerate(self.sides):
            side.d_room = back if side.sign > 0 else self.dz
            side.d_excess = self._ratios[index] * (self.dz if side.sign > 0 else back)
            side.d_excess -= side.excess
            if self._aims is not None:
                side.d_excess += self._aims[index]
            drift = self._drifts[index]
            if drift is not None:
                side.d_excess += drift[0]
                side.d_room = side.d_room + drift[1] * side.d_excess + drift[2]

    def advance(self, primal: float, dual: float) -> None:
        self.z = self.z + dual * self.dz
        for side in self.sides:
            side.room = side.room + dual * side.d_room
            side.excess = side.excess + primal * side.d_excess


class Differentiable:
    """A part with a continuous slope, which needs no variables of its own."""

    def __init__(self, rows: Rows, weights: Array, part: Part) -> None:
        self.rows, self.weights, self.part = rows, weights, part

    def linearise(self, t: Array) -> None:
        self.z, self.stiffness = self.part.slope(t[self.rows]), self.part.curvature(t[self.rows])

    def surplus(self, t: Array, dt: Array) -> float:
        """How far the part rises above its tangent over the step dt, beyond rounding."""
        before, after = self.part.value(t[self.rows]), self.part.value(t[self.rows] + dt[self.rows])
        with np.errstate(invalid="ignore", over="ignore"):
            rise = after - before - self.z * dt[self.rows] - 1e-14 * np.abs(before)
            return float(self.weights @ rise)


class Equality:
    """Rows held at `knot` by a stiff spring whose force z is updated after each step."""

    def __init__(self, rows: Indices, knot: Array) -> None:
        self.rows, self.knot = rows, knot
        self.weights, self.z = np.ones(len(rows)), np.zeros(len(rows))

    def linearise(self, t: Array, stiffness: Array) -> None:
        self.stiffness, self.pull = stiffness, stiffness * (t[self.rows] - self.knot)

    def advance(self, dt: Array, dual: float) -> None:
        self.z = self.z + dual * (self.stiffness * dt[self.rows] + self.pull)


def set_up(
    form: Form, boldness: float
) -> tuple[list[Barrier], list[Differentiable], Equality | None]:
    """Start every variable near the central path at x = 0."""
    t = form.b
    barriers, smooth, equality = [], [], None
    pieces = []
    for group in form.groups:
        weights = form.weights[group.rows]
        for part in group.curve.parts:
            if _needs_barrier(part):
                pieces.append((group.rows, weights, part))
            else:
                smooth.append(Differentiable(group.rows, weights, part))
    limits = []
    if form.lower is not None and form.upper is not None:
        equal = form.lower == form.upper
        if equal.any():
            equality = Equality(np.flatnonzero(equal), form.lower[equal])
        for sign, limit in ((1.0, form.lower), (-1.0, form.upper)):
            rows = np.flatnonzero(np.isfinite(limit) & ~equal)
            if len(rows):
                limits.append((sign, _compact(rows), limit[rows]))
    count = sum(weights.sum() for _, weights, _ in pieces) + sum(len(k) for *_, k in limits)
    size = form.size(t)
    if limits:
        # The limits may have to hold the whole pull of the loss, which an outlier can make huge.
        size = max(size, float(np.abs(form.slopes(t) @ form.G).max(initial=0.0)))
        if (form.within_limits(t) != t).any():
            size *= _OUTSIDE
    product = boldness * _ROOMINESS * size / max(count, 1.0)
    for span, weights, part in pieces:
        start = _start_power if isinstance(part, PowerPiece) else _start_piece
        barriers.append(start(span, weights, part, t[span] - part.knot, product))  # type: ignore[arg-type,union-attr]
    for sign, where, knot in limits:
        excess = np.maximum(sign * (t[where] - knot), np.sqrt(boldness))
        side = Side(sign, 0.0, product / excess, excess)
        barriers.append(Barrier(where, np.ones(len(knot)), knot, 0.0, -sign * side.room, [side]))
    return barriers, smooth, equality


def _compact(rows: Indices) -> Rows:
    """A slice where the rows are consecutive, since that spares a copy at every use."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def _needs_barrier(part: Part) -> bool:
    if isinstance(part, Piece):
        return part.low < part.high and (part.low > -INF or part.high < INF)
    return isinstance(part, PowerPiece) and part.exponent < 2


def _start_piece(rows: Rows, weights: Array, part: Piece, t: Array, product: float) -> Barrier:
    width, softness = part.high - part.low, part.softness
    sides = []
    for sign, bound in ((1.0, part.high), (-1.0, part.low)):
        if abs(bound) < INF:
            # Solve excess − softness · room = past, with room · excess = product.
            past = sign * (t - softness * bound)
            larger = (np.abs(past) + np.hypot(past, 2 * np.sqrt(softness * product))) / 2
            excess = np.where(past >= 0, larger, softness * product / np.maximum(larger, 1e-300))
            excess = np.maximum(excess, 2 * product / width)
            sides.append(Side(sign, bound, product / excess, excess))
    first, last = sides[0], sides[-1]
    z = first.bound - first.sign * first.room
    if len(sides) == 2:
        upper = first.room <= last.room
        z = np.where(upper, z, last.bound + last.room)
        first.room, last.room = (
            np.where(upper, first.room, width - last.room),
            np.where(upper, width - first.room, last.room),
        )
        for side in sides:
            side.excess = product / side.room
    if softness:
        # Far from both bounds, z as a difference from one of them would be all rounding.
        z = np.where(
            np.minimum(first.room, last.room) > 1e6 * (1 + np.abs(t)) / softness, t / softness, z
        )
    return Barrier(rows, weights, part.knot, softness, z, sides)


def _start_power(rows: Rows, weights: Array, part: PowerPiece, t: Array, product: float) -> Barrier:
    sides = []
    margin = (product / max(part.left, part.right)) ** (1 / part.exponent)
    for sign, coefficient in ((1.0, part.right), (-1.0, part.left)):
        excess = np.maximum(sign * t, 0.0) + margin
        sides.append(Side(sign, 0.0, product / excess, excess, (part.exponent, coefficient)))
    z = part.slope(t + part.knot)
    return Barrier(rows, weights, part.knot, 0.0, z, sides)
