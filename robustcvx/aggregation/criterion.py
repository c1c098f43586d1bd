"""What is minimised, without the rows, and what its curves tell the iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.constraints import Constraint
from robustcvx.model.curve import Curve
from robustcvx.model.losses import L2
from robustcvx.model.parts import INF, Part, Piece, PowerPiece
from robustcvx.model.penalties import Penalty
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout


@dataclass(frozen=True, eq=False)
class RowLoss:
    """ρ(t) = Σ fixed(t) + s² Σ scaled(t/s) + constant, where s is the estimated scale."""

    fixed: tuple[Part, ...]
    scaled: tuple[Part, ...] = ()
    constant: float = 0.0

    @staticmethod
    def of(curve: Curve) -> RowLoss:
        return RowLoss(curve.parts, (), curve.constant)

    def in_units(self, scale: float | None, unit: float, log_weight: float) -> RowLoss:
        """exp(log_weight) ρ(unit · t) at this scale."""
        scale = scale or 1.0
        return RowLoss(
            tuple(part.scaled(unit, log_weight) for part in self.fixed),
            tuple(p.scaled(unit / scale, log_weight + 2 * math.log(scale)) for p in self.scaled),
            self.constant and self.curve.scaled(unit, log_weight).constant,
        )

    def log_size(self, scale: float | None, unit: float) -> float:
        """The logarithm of the change in ρ over one `unit`."""
        scale = scale or 1.0
        sizes = [part.log_size(unit) for part in self.fixed]
        sizes += [part.log_size(unit / scale) + 2 * math.log(scale) for part in self.scaled]
        return max(sizes) if max(sizes) > -INF else 0.0

    @cached_property
    def curve(self) -> Curve:
        return Curve(self.fixed + self.scaled, self.constant)

    @cached_property
    def polyline(self) -> Curve | None:
        """The piecewise linear parts."""
        parts = tuple(part for part in self.curve.parts if _is_linear(part))
        return Curve(parts) if parts else None

    @cached_property
    def smooth(self) -> Curve | None:
        """The other parts, whose slope is continuous."""
        parts = tuple(part for part in self.curve.parts if not _is_linear(part))
        return Curve(parts) if parts else None

    @cached_property
    def kinks(self) -> list[float]:
        """The t at which the slope jumps."""
        return sorted({kink.knot for kink in self.curve.kinks})

    @cached_property
    def is_sharp(self) -> bool:
        """Whether the slope rises as abruptly as that of |t|^1.3 does, where t is about 1."""
        inner, outer = np.diff(self.curve.slope(np.array([[-0.2, 0.2], [-1.0, 1.0]])))[:, 0]
        return bool(self.kinks) or bool(inner > 0.2**0.3 * outer > 0)

    @cached_property
    def knots(self) -> list[float]:
        """The t across which no parabola can follow ρ."""
        found: set[float] = set()
        for part in self.curve.parts:
            if isinstance(part, Piece):
                found.update(part.breakpoints if part.low < part.high else ())
            elif isinstance(part, PowerPiece):
                found.update([part.knot] if part.exponent < 2 else ())
            elif self.is_sharp and not self.kinks:
                found.add(0.0)
        return sorted(found)


def _is_linear(part: Part) -> bool:
    return isinstance(part, Piece) and not part.softness


def distances(t: Array, knots: list[float]) -> Array:
    """How far each t is from the nearest of some sorted knots."""
    if knots[0] < 0 and knots == [-knot for knot in reversed(knots)]:
        t, knots = np.abs(t), [knot for knot in knots if knot >= 0]
    nearest = np.abs(t - knots[0] if knots[0] else t)
    for knot in knots[1:]:
        np.minimum(nearest, np.abs(t - knot), out=nearest)
    return nearest


@dataclass(frozen=True, eq=False)
class Criterion:
    """Σ weightsᵢ ρ(tᵢ) + penalties, under constraints on x. A row's kind is its place in `losses`.

    If it `is_minimax`, the largest ρ stands in place of the sum. Shift limits travel with the rows.
    """

    losses: tuple[RowLoss, ...]
    constraints: tuple[Constraint, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    estimates_scale: bool = False
    is_minimax: bool = False

    @cached_property
    def curves(self) -> list[Curve]:
        return [loss.curve for loss in self.losses]

    @cached_property
    def _parts(self) -> list[Part]:
        return [part for curve in self.curves for part in curve.parts]

    @cached_property
    def has_kinks(self) -> bool:
        return not self.is_minimax and any(curve.kinks for curve in self.curves)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the loss is piecewise linear, and so has no Hessian."""
        return all(curve.is_linear for curve in self.curves)

    @cached_property
    def is_piecewise(self) -> bool:
        """Whether the loss is piecewise linear-quadratic, so that aggregation can be exact."""
        return all(curve.is_piecewise for curve in self.curves)

    @cached_property
    def is_quadratic(self) -> bool:
        first, *rest = self._parts
        return not rest and isinstance(first, Piece) and (first.low, first.high) == (-INF, INF)

    @cached_property
    def is_convex(self) -> bool:
        return all(curve.is_convex for curve in self.curves)

    @cached_property
    def is_robust(self) -> bool:
        """Whether no row can pull without limit, or hardly more than under L1."""
        is_bounded = all(curve.is_robust for curve in self.curves)
        return self.exponent < 1.5 or (is_bounded and not self.is_minimax)

    @cached_property
    def exponent(self) -> float:
        """How steeply the loss rises: infinite for minimax, and 2 unless it is a lone power."""
        if self.is_minimax:
            return INF
        return self.curves[0].exponent if len(self._parts) == 1 else 2.0

    @cached_property
    def lowest_power(self) -> float:
        """Below 2, the curvature has no bound."""
        return min((p.exponent for p in self._parts if isinstance(p, PowerPiece)), default=2.0)

    @cached_property
    def tail(self) -> float:
        """The share of the rows on the thinner side of the fit, where the slopes tell it."""
        first, *rest = self.curves
        if rest or not (self.has_kinks and first.is_robust and first.low < 0 < first.high):
            return 0.5
        return min(first.high, -first.low) / (first.high - first.low)

    def at_scale(self, scale: float) -> Criterion:
        """The criterion with its scale held fixed."""
        losses = tuple(RowLoss.of(loss.in_units(scale, 1.0, 0.0).curve) for loss in self.losses)
        return replace(self, losses=losses, estimates_scale=False)

    @property
    def vanishes_with_scale(self) -> bool:
        """Whether the objective is a multiple of the scale s as that goes to 0."""
        is_scaled = not (self.penalties or any(loss.fixed for loss in self.losses))
        return is_scaled and self.is_convex and self.is_robust

    def at_zero_scale(self, least: float) -> Criterion:
        """The limit of ρ/s, such as L1 for Huber's loss, or else ρ at the `least` scale."""
        if not self.vanishes_with_scale:
            return self.at_scale(least)
        losses = tuple(RowLoss((Piece(curve.low, curve.high),)) for curve in self.curves)
        return replace(self, losses=losses, estimates_scale=False)

    def penalty_at(self, x: Array) -> float:
        """The penalties' share of the objective."""
        if not self.penalties:
            return 0.0
        if "_penalties" not in vars(self):
            alone = Problem(np.zeros((1, len(x))), [0.0], L2(), penalty=self.penalties)
            vars(self)["_penalties"] = Layout(alone)
        return Evaluation(vars(self)["_penalties"], x).objective()
