"""An axis with some parameters free and the others held, as a model for `fit_nonlinear`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InfeasibleError
from robustcvx.fitting.result import Fit
from robustcvx.methods.nonlinear.fit import fit_nonlinear_quietly
from robustcvx.model.constraints import Bounds
from robustcvx.model.losses import Loss
from robustcvx.survey.alignment.arc import Arc, Feet
from robustcvx.survey.alignment.clothoids import WholeCurve

PARAMETERS = ("offset", "rotation", "curvature", "entry", "entry_squared", "exit", "exit_squared")
# As a share of the transitions' length: enough of an arc to give the derivatives full rank. If an
# arc is better than none, a fit from there converges within so many steps.
_SHORT_ARC, _TRIAL_STEPS = 0.1, 12


@dataclass(frozen=True)
class AxisModel:
    """An axis in the frame with this `origin` and unit `heading`, and its `free` parameters.

    `without_arc` ties the exit transition to the end of the entry transition.
    """

    origin: complex
    heading: complex
    axis: Arc | WholeCurve
    free: tuple[str, ...]
    without_arc: bool = False

    @property
    def reached(self) -> tuple[bool, bool]:
        """Whether the entry and the exit transition are part of the model."""
        return "entry" in self.free, "exit" in self.free or self.without_arc

    def local(self, points: Any) -> Any:
        return (points - self.origin) / self.heading

    def holding(self, **values: float) -> AxisModel:
        """The model with these parameters no longer free."""
        free = tuple(name for name in self.free if name not in values)
        return replace(self, axis=replace(self.axis, **values), free=free)  # type: ignore[arg-type]

    def with_radius(self, radius: float | None) -> AxisModel:
        """The model with its radius held, curving the way it does."""
        if radius is None:
            return self
        axis, held = self.axis, math.copysign(1 / radius, self.axis.curvature)
        if isinstance(axis, WholeCurve) and all(self.reached):
            # The straights stay as they are if the curve still turns as far.
            growth = (axis.exit - axis.entry) * (axis.curvature / held - 1) / 2
            axis = replace(axis, entry=axis.entry - growth, exit=axis.exit + growth)
        return replace(self, axis=axis).holding(curvature=held)

    def at(self, unknowns: Array) -> AxisModel:
        values: dict[str, Any] = dict(zip(self.free, unknowns.tolist(), strict=True))
        axis = replace(self.axis, **values)
        if self.without_arc and isinstance(axis, WholeCurve):
            axis = replace(axis, exit=axis.entry + axis.lengths.mean())
        return replace(self, axis=axis)

    def fit(self, points: Any, loss: Loss, constraints: Any = (), **options: Any) -> Fitted:
        """The fit from the present parameters. Its residuals are the shifts to the left."""
        local = self.local(points)

        @lru_cache(maxsize=2)
        def project(unknowns: tuple[float, ...]) -> tuple[AxisModel, Feet]:
            model = self.at(np.array(unknowns))
            return model, model.axis.feet(local)

        def jacobian(unknowns: Array) -> Array:
            model, feet = project(tuple(unknowns))
            return model._jacobian(local, feet)

        lower = np.array([0 if name.endswith("squared") else -np.inf for name in self.free])
        # Only the shifts matter. As y, the points' reach tells the fit how much is rounding.
        reach = np.abs(local) + np.median(np.abs(local))
        fit, notices = fit_nonlinear_quietly(
            lambda unknowns: reach + project(tuple(unknowns))[1].offsets,
            reach,
            [getattr(self.axis, name) for name in self.free],
            loss,
            jacobian=jacobian,
            constraints=[*constraints, *([Bounds(lower=lower)] if (lower == 0).any() else [])],
            names=self.free,
            **options,
        )
        return Fitted(*project(tuple(fit.x)), fit, notices)

    def _jacobian(self, local: Any, feet: Feet) -> Array:
        columns = dict(zip(PARAMETERS, self.axis.jacobian(local, feet).T, strict=False))
        if self.without_arc and isinstance(self.axis, WholeCurve):
            rates = (1, *(0.25 / self.axis.lengths))
            for name, rate in zip(("entry", "entry_squared", "exit_squared"), rates, strict=True):
                columns[name] = columns[name] + rate * columns["exit"]
        return np.column_stack([columns[name] for name in self.free])


@dataclass(frozen=True)
class Fitted:
    """A model at its fitted parameters, with the points' feet and the warnings not yet raised."""

    model: AxisModel
    feet: Feet
    fit: Fit
    notices: list[Warning]


def fit_axis(start: AxisModel, points: Any, loss: Loss, **options: Any) -> Fitted:
    """`start.fit`, in which the length of a whole curve's arc is not negative.

    Transitions that overlap make nearly the same curve as shorter ones with an arc where the
    overlap was, so a fit that ends there continues from that curve. Between the two, where the arc
    vanishes, the derivatives lose rank, and that case is a model of its own.
    """

    def fit(model: AxisModel, max_iter: int | None = None) -> Fitted:
        return model.fit(points, loss, max_iter=max_iter, **options)

    if start.without_arc:
        try:
            tied = fit(start)
        except InfeasibleError:
            return fit_axis(_with_short_arc(start), points, loss, **options)
        if not loss.is_convex:
            # Its reweighting takes hundreds of solves in a direction so poorly determined.
            return tied
        found = fit(_with_short_arc(tied.model), _TRIAL_STEPS)
        better = _is_proper(found) and found.fit.objective < tied.fit.objective
        return found if better else tied
    found = fit(start)
    if all(start.reached) and _arc_length(found) < 0:
        found = fit(_with_joints_sorted(found.model))
    if not all(start.reached) or _is_proper(found):
        return found
    curve: Any = found.model.axis
    meeting = replace(curve, entry=curve.entry + _arc_length(found) / 2)
    tied = fit(replace(found.model, axis=meeting, without_arc=True).holding(exit=curve.exit))
    return tied if _arc_length(found) < 0 or tied.fit.objective <= found.fit.objective else found


def _is_proper(found: Fitted) -> bool:
    return found.fit.status == "stationary" and _arc_length(found) >= 0


def _with_short_arc(model: AxisModel) -> AxisModel:
    curve: Any = model.axis
    parted = replace(curve, exit=curve.entry + (1 + _SHORT_ARC) * curve.lengths.mean())
    free = tuple(name for name in PARAMETERS if name in (*model.free, "exit"))
    return replace(model, axis=parted, free=free, without_arc=False)


def _arc_length(found: Fitted) -> float:
    curve: Any = found.model.axis
    return float(curve.joints[2] - curve.joints[1])


def _with_joints_sorted(model: AxisModel) -> AxisModel:
    """The curve that has the same joints in their proper order, and turns as far."""
    curve: Any = model.axis
    ends = np.sort(curve.joints).reshape(2, 2)
    (entry, leaving), (first, second) = ends.mean(axis=1), np.ptp(ends, axis=1) ** 2
    curvature = curve.curvature * (curve.exit - curve.entry) / (leaving - entry)
    other = WholeCurve(
        curve.offset, curve.rotation, curvature, entry, first, leaving, second, curve.extent
    )
    return model.at(np.array([getattr(other, name) for name in model.free]))
