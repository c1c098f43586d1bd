"""The interior point's variables, and their share of a Newton step, for each kind of row.

A `Piece` is the largest z (t − knot) − softness z²/2 over low ≤ z ≤ high, and a limit is the same
with one infinite bound. So z is a slope at t if, with a pair of slacks for each finite bound,

    t − knot − softness z = Σ sign · primal_slack,    dual_slack = sign · (bound − z),
    primal_slack · dual_slack = 0,                    both ≥ 0.

The central path has μ in place of that 0. Linearising, and eliminating the slacks, leaves
dz = hessian · dt + shift, with 1/hessian = softness + Σ primal_slack/dual_slack. Every kind of row
comes to that shape, so a step needs only GᵀDG.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.linalg.matrices import as_slice
from robustcvx.model.parts import INF, Part, Piece, PowerPiece
from robustcvx.solvers.form import Form

RowIndex = slice | Indices
# Starting this much further inside than the objective suggests saves a fifth of the steps.
_INITIAL_MU = 5.0
# Limits that must move the fit need far larger multipliers than the loss has slopes.
_INFEASIBLE_START = 30.0
# Gondzio's corrector pushes the products to within this factor of their target.
_NEIGHBOURHOOD = 10.0


@dataclass
class Side:
    """One bound on z, and its two slacks.

    Under a power p < 2 the bound itself moves, as p · coefficient · primal_slack^(p − 1): that
    keeps the curvature finite where t is zero.
    """

    sign: float
    bound: float
    dual_slack: Array
    primal_slack: Array
    power: tuple[float, float] | None = None
    d_dual: Array = field(init=False)
    d_primal: Array = field(init=False)

    def products(self, primal: float, dual: float) -> Array:
        """The slacks' products after steps of these lengths."""
        return (self.dual_slack + dual * self.d_dual) * (self.primal_slack + primal * self.d_primal)

    def correction(self, primal: float, dual: float, mu: float) -> Array:
        """What would bring those products into the neighbourhood of μ."""
        products, most = self.products(primal, dual), _NEIGHBOURHOOD * mu
        return np.maximum(products.clip(mu / _NEIGHBOURHOOD, most) - products, -most)


class Barrier:
    """A piece or a limit on some rows."""

    def __init__(
        self,
        rows: RowIndex,
        weights: Array,
        knot: Array | float,
        softness: float,
        z: Array,
        sides: list[Side],
    ) -> None:
        self.rows, self.weights, self.knot, self.softness = rows, weights, knot, softness
        self.z, self.sides = z, sides

    def linearise(self, t: Array) -> None:
        """Set `hessian`, and `shift` for the affine step, which aims at zero products."""
        residual = t[self.rows] - self.knot
        if self.softness:
            residual -= self.softness * self.z
        self._inverses: list[Array] = []
        self._ratios: list[Array] = []
        self._moving_bounds: list[tuple[Array, Array, Array] | None] = []
        for side in self.sides:
            inverse, moving = 1 / side.dual_slack, None
            if side.power is not None:
                exponent, coefficient = side.power
                slack = side.primal_slack
                bound = exponent * coefficient * slack ** (exponent - 1)
                rate = (exponent - 1) * bound / slack
                inverse = 1 / (side.dual_slack + rate * slack)
                lag = bound - side.sign * self.z - side.dual_slack
                moving = (rate * slack - lag) * slack * inverse, rate, lag
                residual -= side.sign * moving[0]
            self._inverses.append(inverse)
            self._ratios.append(side.primal_slack * inverse)
            self._moving_bounds.append(moving)
        self.hessian = 1 / sum(self._ratios[1:], self._ratios[0] + self.softness)
        self._residual = residual
        self._aims: list[Array] | None = None
        self.shift = self.hessian * residual

    def aim(self, targets: list[Array]) -> None:
        """Set `shift` for a step that aims each side's products at its targets."""
        self._aims = [
            target * inverse for target, inverse in zip(targets, self._inverses, strict=True)
        ]
        residual = self._residual
        for side, aim in zip(self.sides, self._aims, strict=True):
            residual = residual - aim if side.sign > 0 else residual + aim
        self.shift = self.hessian * residual

    def follow(self, dt: Array) -> None:
        """Find the step of every variable here from the step of t."""
        self.dz = self.hessian * dt[self.rows] + self.shift
        back = -self.dz
        for index, side in enumerate(self.sides):
            side.d_dual = back if side.sign > 0 else self.dz
            side.d_primal = self._ratios[index] * (self.dz if side.sign > 0 else back)
            side.d_primal -= side.primal_slack
            if self._aims is not None:
                side.d_primal += self._aims[index]
            if (moving := self._moving_bounds[index]) is not None:
                side.d_primal += moving[0]
                side.d_dual = side.d_dual + moving[1] * side.d_primal + moving[2]

    def advance(self, primal: float, dual: float) -> None:
        self.z = self.z + dual * self.dz
        for side in self.sides:
            side.dual_slack = side.dual_slack + dual * side.d_dual
            side.primal_slack = side.primal_slack + primal * side.d_primal


class Differentiable:
    """A part with a continuous slope, which needs no variables of its own."""

    def __init__(self, rows: RowIndex, weights: Array, part: Part) -> None:
        self.rows, self.weights, self.part = rows, weights, part

    def linearise(self, t: Array) -> None:
        self.z, self.hessian = self.part.slope(t[self.rows]), self.part.curvature(t[self.rows])

    def above_tangent(self, t: Array, dt: Array) -> float:
        """How far the part rises above its tangent over the step dt, beyond rounding."""
        before, after = self.part.value(t[self.rows]), self.part.value(t[self.rows] + dt[self.rows])
        with np.errstate(invalid="ignore", over="ignore"):
            rise = after - before - self.z * dt[self.rows] - 1e-14 * np.abs(before)
            return float(self.weights @ rise)


class Equality:
    """Rows held at `knot` by an augmented Lagrangian, whose multiplier z follows each step."""

    def __init__(self, rows: Indices, knot: Array) -> None:
        self.rows, self.knot = rows, knot
        self.weights, self.z = np.ones(len(rows)), np.zeros(len(rows))

    def linearise(self, t: Array, penalty: Array) -> None:
        self.hessian, self.shift = penalty, penalty * (t[self.rows] - self.knot)

    def advance(self, dt: Array, dual: float) -> None:
        self.z = self.z + dual * (self.hessian * dt[self.rows] + self.shift)


def initial_mu(form: Form, t: Array) -> float:
    """The barrier parameter to start from: a few times the objective's size for each barrier."""
    size = form.size(t)
    count = sum(
        float(form.weights[group.rows].sum())
        for group in form.groups
        for part in group.curve.parts
        if _needs_barrier(part)
    )
    if limits := _inequalities(form):
        count += sum(len(knot) for *_, knot in limits)
        # The limits may have to balance the loss's whole gradient, which an outlier can make huge.
        size = max(size, float(np.abs(form.slopes(t) @ form.G).max(initial=0.0)))
        if (form.within_limits(t) != t).any():
            size *= _INFEASIBLE_START
    if form.cones is not None:
        count += float(form.weights[form.cones.heads].sum())
    return _INITIAL_MU * size / max(count, 1.0)


def starting_variables(
    form: Form, t: Array, mu: float, least_slack: float
) -> tuple[list[Barrier], list[Differentiable], Equality | None]:
    """Every row's variables at t, with each product at μ."""
    barriers, smooth, equality = [], [], None
    for group in form.groups:
        rows, weights = group.rows, form.weights[group.rows]
        for part in group.curve.parts:
            if not _needs_barrier(part):
                smooth.append(Differentiable(rows, weights, part))
            elif isinstance(part, PowerPiece):
                barriers.append(_start_power(rows, weights, part, t[rows] - part.knot, mu))
            elif isinstance(part, Piece):
                barriers.append(_start_piece(rows, weights, part, t[rows] - part.knot, mu))
    for sign, where, knot in _inequalities(form):
        slack = np.maximum(sign * (t[where] - knot), least_slack)
        side = Side(sign, 0.0, mu / slack, slack)
        z = -sign * side.dual_slack
        barriers.append(Barrier(where, np.ones(len(knot)), knot, 0.0, z, [side]))
    if form.lower is not None and (equal := form.lower == form.upper).any():
        equality = Equality(np.flatnonzero(equal), form.lower[equal])
    return barriers, smooth, equality


def _inequalities(form: Form) -> list[tuple[float, RowIndex, Array]]:
    """For lower and upper limits: the sign of the slack, the rows and their limits."""
    if form.lower is None or form.upper is None:
        return []
    found = []
    for sign, limit in ((1.0, form.lower), (-1.0, form.upper)):
        if len(rows := np.flatnonzero(np.isfinite(limit) & (form.lower != form.upper))):
            found.append((sign, as_slice(rows), limit[rows]))
    return found


def _needs_barrier(part: Part) -> bool:
    if isinstance(part, Piece):
        return part.low < part.high and (part.low > -INF or part.high < INF)
    return isinstance(part, PowerPiece) and part.exponent < 2


def _start_piece(rows: RowIndex, weights: Array, part: Piece, t: Array, mu: float) -> Barrier:
    width, softness = part.high - part.low, part.softness
    sides = []
    for sign, bound in ((1.0, part.high), (-1.0, part.low)):
        if abs(bound) < INF:
            # Solve primal_slack − softness · dual_slack = past, with their product at μ.
            past = sign * (t - softness * bound)
            larger = (np.abs(past) + np.hypot(past, 2 * np.sqrt(softness * mu))) / 2
            slack = np.where(past >= 0, larger, softness * mu / np.maximum(larger, 1e-300))
            slack = np.maximum(slack, 2 * mu / width)
            sides.append(Side(sign, bound, mu / slack, slack))
    first, last = sides[0], sides[-1]
    z = first.bound - first.sign * first.dual_slack
    if len(sides) == 2:
        upper = first.dual_slack <= last.dual_slack
        z = np.where(upper, z, last.bound + last.dual_slack)
        first.dual_slack, last.dual_slack = (
            np.where(upper, first.dual_slack, width - last.dual_slack),
            np.where(upper, width - first.dual_slack, last.dual_slack),
        )
        for side in sides:
            side.primal_slack = mu / side.dual_slack
    if softness:
        # Far from both bounds, z as a difference from one of them would be all rounding.
        is_far = np.minimum(first.dual_slack, last.dual_slack) > 1e6 * (1 + np.abs(t)) / softness
        z = np.where(is_far, t / softness, z)
    return Barrier(rows, weights, part.knot, softness, z, sides)


def _start_power(rows: RowIndex, weights: Array, part: PowerPiece, t: Array, mu: float) -> Barrier:
    sides = []
    margin = (mu / max(part.left, part.right)) ** (1 / part.exponent)
    for sign, coefficient in ((1.0, part.right), (-1.0, part.left)):
        slack = np.maximum(sign * t, 0.0) + margin
        sides.append(Side(sign, 0.0, mu / slack, slack, (part.exponent, coefficient)))
    return Barrier(rows, weights, part.knot, 0.0, part.slope(t + part.knot), sides)
