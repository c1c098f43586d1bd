"""The units in which a pass measures residuals and the objective. They come from the pilot."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustcvx.aggregation.criterion import Criterion, RowLoss
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.sketch import Sketch
from robustcvx.arrays import Array, Indices
from robustcvx.model.loss import OneCurve
from robustcvx.model.losses import ABSOLUTE, SQUARE
from robustcvx.model.problem import Problem
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import ROUNDING, lower_median

# Residuals this close, in units, are ties however exact the data: no solver here ends closer.
_LEAST_TIE = 1e-11


@dataclass(frozen=True, eq=False)
class Scaling:
    """Residuals are measured in `unit`, and the objective in exp(`log_factor`).

    `noise` is the rounding in a typical residual, and `floor` the part of it that every row is
    allowed. Residuals that differ by no more than `tie` count as equal. All three are in `unit`.
    """

    criterion: Criterion
    unit: float
    log_factor: float
    scale: float | None
    noise: float
    floor: float
    tie: float

    @cached_property
    def losses(self) -> list[RowLoss]:
        """The loss of each kind of row, in these units."""
        units = self.scale, self.unit, -self.log_factor
        return [loss.in_units(*units) for loss in self.criterion.losses]

    def by_kind(self, rows: Rows) -> Iterator[tuple[RowLoss, Indices | slice]]:
        """Each loss that some of the rows have, and their places."""
        if rows.kinds is None or (rows.kinds == rows.kinds[:1]).all():
            yield self.losses[rows.kind], slice(None)
            return
        for kind in np.unique(rows.kinds):
            yield self.losses[kind], np.flatnonzero(rows.kinds == kind)

    @property
    def is_sharp(self) -> bool:
        """Whether the loss is close to a kinked one on the scale of the residuals."""
        return not self.criterion.is_minimax and any(loss.is_sharp for loss in self.losses)

    def at_scale(self, scale: float | None) -> Scaling:
        return self if scale == self.scale else replace(self, scale=scale)

    def in_user_units(self, objective: float) -> float:
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            size = np.exp(np.log(abs(objective)) + self.log_factor)
        return math.copysign(float(size), objective)


class Units:
    """The standardisation of the pilot, which stands for that of all rows."""

    def __init__(self, criterion: Criterion, sketch: Sketch) -> None:
        self.criterion, self.pilot, self.weight = criterion, sketch.pilot, sketch.moments.weight
        # A thousand rows of an even sample show its typical sizes, but not its largest residual.
        step = len(self.pilot) // (1000 + 5 * sketch.preconditioner.rank) if sketch.is_even else 1
        self.rows = rows = self.pilot.spaced(step or 1)
        first, *rest = criterion.curves
        is_own = not rest and criterion.is_convex and criterion.exponent <= 2
        is_own &= not criterion.estimates_scale
        curve = first if is_own else ABSOLUTE if criterion.is_robust else SQUARE
        A, y = rows.standardised(rows.A), rows.standardised(rows.y)
        self.layout = layout = Layout(Problem(A, y, OneCurve(curve), weights=rows.mass))
        #: The rounding that every row is allowed, even one whose y is zero.
        self.floor = layout.noise_floor or ROUNDING * min(layout.y_spread, float(np.abs(y).max()))

    def at(self, x: Array, scale: float | None, peak: float = 0.0) -> Scaling:
        """The scaling at x. `peak` is the largest residual known, which a steep loss goes by."""
        t, noise = self.layout.residuals(x)
        last = len(noise) - 1
        typical, high = np.sort(noise)[[last // 2, int(0.99 * last)]].tolist()
        if self.criterion.exponent > 2:
            unit = max(float(np.abs(self.pilot.residuals(x)).max()), peak, typical) or 1.0
        else:
            unit = self.layout.level(t, noise)
        log_factor = max(loss.log_size(scale, unit) for loss in self.criterion.losses)
        rounding = typical / unit, self.floor / unit, max(high / unit, _LEAST_TIE)
        return Scaling(self.criterion, unit, log_factor, scale, *rounding)

    def size(self, scaling: Scaling, x: Array) -> float:
        """The robust size of the loss over all rows, as the pilot shows it."""
        A, t, mass = self.pilot.A, self.pilot.residuals(x, scaling.unit), self.pilot.mass
        total = 0.0
        for loss, own in scaling.by_kind(self.pilot):
            design, groups = Design(A[own], mass[own]), (Group(slice(None), loss.curve),)
            # Where the loss is flat, a floor would hide how far a faint penalty is from its least.
            form = Form(design, t[own], mass[own], groups, t[own])
            total += form.size(t[own], floored=not self.criterion.penalties)
        return total * self.weight / mass.sum()

    def first_scale(self, x: Array) -> float:
        """A scale to start from, which is not zero."""
        level = self.at(x, None).unit
        median = lower_median(np.abs(self.pilot.residuals(x)))
        return math.sqrt(2) * (median if median > 1e-3 * level else level)
