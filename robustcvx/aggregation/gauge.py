"""What is minimised, and the units in which one pass measures it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustcvx.aggregation.rows import Rows
from robustcvx.arrays import Array
from robustcvx.model.constraints import Bounds, Constraint, Linear, MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L1, L2, Huber, Minimax, Power, Quantile
from robustcvx.model.parts import INF, Piece, PowerPiece
from robustcvx.model.penalties import Lasso, Ridge
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.standardise.sizes import ROUNDING, lower_median, noise_floor, spread, typical_size

LOSSES = (L1, L2, Quantile, Huber, Power, Minimax)
CONSTRAINTS = (MaxShift, Bounds, Linear)
PENALTIES = (Lasso, Ridge)


@dataclass(frozen=True, eq=False)
class Goal:
    """A problem without its rows. Shift limits travel with the rows, so they are not here."""

    loss: Loss
    constraints: tuple[Constraint, ...] = ()
    penalties: tuple[Lasso | Ridge, ...] = ()
    estimates_scale: bool = False

    @cached_property
    def part(self) -> Piece | PowerPiece:
        """The loss's one part, at a scale of 1."""
        part = self.loss.curve().parts[0]
        assert isinstance(part, Piece | PowerPiece)
        return part

    @cached_property
    def is_minimax(self) -> bool:
        return isinstance(self.loss, Minimax)

    @cached_property
    def has_kink(self) -> bool:
        """Whether this is an L1 or a quantile fit."""
        return isinstance(self.part, Piece) and self.part.is_kink and not self.is_minimax

    @cached_property
    def is_quadratic(self) -> bool:
        return isinstance(self.part, Piece) and self.part.high == INF

    @cached_property
    def exponent(self) -> float:
        """How steeply the loss rises: infinite for minimax, and 2 unless it is a power."""
        return INF if self.is_minimax else getattr(self.part, "exponent", 2.0)

    @property
    def is_piecewise(self) -> bool:
        """Whether the loss is piecewise linear-quadratic, so that a model can be exact."""
        return isinstance(self.part, Piece)

    @cached_property
    def tail(self) -> float:
        """The share of the rows on the thinner side of the fit."""
        if not self.has_kink:
            return 0.5
        return min(self.part.high, -self.part.low) / (self.part.high - self.part.low)

    def penalty_at(self, x: Array) -> float:
        return sum(
            float(np.sum(p.alpha * (np.abs(x) if isinstance(p, Lasso) else x**2 / 2)))
            for p in self.penalties
        )


@dataclass(frozen=True, eq=False)
class Gauge:
    """Residuals are measured in `unit`, and the objective in exp(`log_factor`).

    `noise` is the rounding in a typical residual, and `floor` the part of it that every row is
    allowed. Residuals that differ by no more than `tie` count as equal. All three are in `unit`.
    """

    goal: Goal
    unit: float
    log_factor: float
    scale: float | None
    noise: float
    floor: float
    tie: float

    @cached_property
    def curve(self) -> Curve:
        """The loss, in these units."""
        return _curve(self.goal, self.scale).scaled(self.unit, -self.log_factor)

    @property
    def part(self) -> Piece | PowerPiece:
        part = self.curve.parts[0]
        assert isinstance(part, Piece | PowerPiece)
        return part

    @cached_property
    def corner(self) -> float:
        """The |t| at which the loss bends most sharply, and infinity if it does nowhere."""
        goal, part = self.goal, self.part
        if goal.has_kink or goal.exponent < 2:
            return 0.0
        return part.high * part.softness if isinstance(part, Piece) and part.softness else INF

    @property
    def is_sharp(self) -> bool:
        """Whether the loss is close to |t| on the scale of the residuals."""
        return self.corner < 0.2 and (self.goal.is_piecewise or self.goal.exponent < 1.3)

    def at_scale(self, scale: float | None) -> Gauge:
        return self if scale == self.scale else replace(self, scale=scale)

    def in_user_units(self, objective: float) -> float:
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            return float(np.exp(np.log(objective) + self.log_factor))


def _curve(goal: Goal, scale: float | None) -> Curve:
    return (goal.loss if scale is None else goal.loss.at_scale(scale)).curve()


class Ruler:
    """Makes gauges from the pilot sample, as `Layout` does from all rows."""

    def __init__(self, goal: Goal, pilot: Rows) -> None:
        self.goal = goal
        weights = pilot.weights
        # Rows of negligible weight have no say in what is typical.
        if weights is not None and weights.min() <= 1e-6 * weights.mean():
            pilot = pilot.take(np.flatnonzero(weights > 1e-6 * weights.mean()))
        self.rows, y = pilot, pilot.standardised(pilot.y)
        self.few = pilot.spaced(len(pilot) // 300 + 1)
        step = 1 if goal.exponent > 2 else len(pilot) // (1000 + 5 * pilot.A.shape[1]) or 1
        self._some = pilot.spaced(step)
        self.y_spread, self.floor = spread(y, pilot.A.shape[1]), noise_floor(y)
        self._cap, corner = self.y_spread, float(np.abs(goal.loss.curve().breakpoints).max())
        if not self.floor:
            # Most of y is zero. Those rows are fitted no better than the others allow, and the
            # spread may be that of outliers alone.
            self.floor = ROUNDING * min(self.y_spread, float(np.abs(y).max()))
            if corner and not goal.estimates_scale:
                self._cap = min(self.y_spread, 1e3 * corner)

    def at(self, x: Array, scale: float | None, peak: float = 0.0) -> Gauge:
        """The gauge at x. `peak` is the largest residual known, which a steep loss goes by."""
        t, noise = self._some.residuals(x), np.sort(self.few.noise(x)) + self.floor
        typical = float(noise[(len(noise) - 1) // 2])
        if self.goal.exponent > 2:
            unit = max(float(np.abs(t).max()), peak, typical) or 1.0
        else:
            unit = typical_size(t, typical, len(x), self._cap)
        tie = max(noise[int(0.99 * (len(noise) - 1))] / unit, 1e-11)
        log_factor = _curve(self.goal, scale).log_size(unit)
        return Gauge(self.goal, unit, log_factor, scale, typical / unit, self.floor / unit, tie)

    def size(self, gauge: Gauge, x: Array, weight: float) -> float:
        """The robust size of the loss over rows of this total weight, as the pilot shows it."""
        rows, groups = self.rows, (Group(slice(None), gauge.curve),)
        t, mass = rows.residuals(x, gauge.unit), rows.mass
        return Form(Design(rows.A, mass), t, mass, groups, t).size(t) * weight / mass.sum()

    def first_scale(self, x: Array) -> float:
        """A scale to start from, which is not zero."""
        level = self.at(x, None).unit
        median = lower_median(np.abs(self.rows.residuals(x)))
        return math.sqrt(2) * (median if median > 1e-3 * level else level)
