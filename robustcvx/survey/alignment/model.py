"""An axis with some parameters free and the others held, as a model for `fit_nonlinear`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.fitting.result import Fit
from robustcvx.methods.nonlinear.fit import fit_nonlinear_quietly
from robustcvx.model.constraints import Bounds
from robustcvx.model.losses import Loss
from robustcvx.survey.alignment.arc import Arc, Feet
from robustcvx.survey.alignment.clothoids import WholeCurve

PARAMETERS = ("offset", "rotation", "curvature", "entry", "entry_squared", "exit", "exit_squared")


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
        return self.holding(curvature=math.copysign(1 / radius, self.axis.curvature))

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
