"""A similarity transformation between pairs of points, as a declared fit.

The unknowns correct a start. With q the source points as the start maps them, less their middle,
the model is t + s R q. In the plane s R = [a, −b; b, a] is linear in a and b, so the fit is convex
and its optimum is proved. Otherwise R is Cayley's transform (I − K)⁻¹(I + K) of a skew matrix K,
whose derivative is (I − K)⁻¹ dK (I + R).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.methods.nonlinear.fit import fit_nonlinear_quietly
from robustcvx.model.constraints import MaxShift
from robustcvx.model.joint import Grouped
from robustcvx.model.loss import Loss
from robustcvx.model.problem import Problem
from robustcvx.survey.assessment.similarity import Similarity

# The skew matrices of unit turns, in the plane and about x, y and z.
_GENERATORS = {2: np.array([[[0.0, -1], [1, 0]]]), 3: np.cross(np.eye(3), np.eye(3)[:, None])}


@dataclass(frozen=True)
class Pairs:
    """Points in two systems, and a start. Only those `used` count in the loss."""

    source: Array
    target: Array
    start: Similarity
    rigid: bool
    sigma: Array | None
    used: Mask | None = None

    def lengths(self, similarity: Similarity) -> Array:
        """Of each point's residual."""
        return np.linalg.norm(self.target - similarity(self.source), axis=1)

    def linearised(self) -> tuple[Array, Array]:
        """The residuals at the start, and their derivatives."""
        misclosures = self.target - self._middle - self._reduced
        return misclosures.ravel(), self._jacobian(np.zeros(len(self._names)))

    def fit(
        self, loss: Loss, solver: Any, limits: Array | None = None
    ) -> tuple[Similarity, Fit, list[Warning]]:
        """The transformation, its fit, and the warnings not yet raised."""
        size = self.source.shape[1]
        options: dict[str, Any] = {
            "sigma": None if self.sigma is None else self.sigma.ravel(),
            "weights": None if self.used is None else self.used.repeat(size).astype(float),
            "constraints": [] if limits is None else [MaxShift(limits, slice(None), groups=size)],
            "names": self._names,
        }
        if self._is_linear:
            misclosures, design = self.linearised()
            problem = Problem(design, misclosures, Grouped(loss, size), **options)
            fit, notices = solve_quietly(problem, solver)
        else:
            # Only the residuals matter. As y, the coordinates' size tells how much is rounding.
            level = 2 * np.abs(self.target).max()
            fit, notices = fit_nonlinear_quietly(
                lambda unknowns: level + self._correction(unknowns)(self._reduced).ravel(),
                level + (self.target - self._middle).ravel(),
                np.zeros(len(self._names)),
                Grouped(loss, size),
                jacobian=self._jacobian,
                solver=solver,
                **options,
            )
        step = self._correction(fit.x)
        origin = self._middle + step((self.start.translation - self._middle)[None])[0]
        whole = Similarity(
            step.scale * self.start.scale, step.rotation @ self.start.rotation, origin
        )
        return whole, fit, list(notices)

    @property
    def _is_linear(self) -> bool:
        return self.source.shape[1] == 2 and not self.rigid

    @cached_property
    def _names(self) -> list[str]:
        axes = "xyz"[: self.source.shape[1]]
        turns = [f"rotation {axis}" for axis in axes] if len(axes) == 3 else ["rotation"]
        return [*(f"shift {axis}" for axis in axes), *turns, *["scale"] * (not self.rigid)]

    @cached_property
    def _middle(self) -> Array:
        return np.median(self.start(self.source), axis=0)

    @cached_property
    def _reduced(self) -> Array:
        return self.start(self.source) - self._middle

    def _half_skew(self, unknowns: Array) -> Array:
        """K, for unknowns that are the angles to first order."""
        generators = _GENERATORS[size := self.source.shape[1]]
        return np.tensordot(unknowns[size : size + len(generators)], generators, 1) / 2

    def _correction(self, unknowns: Array) -> Similarity:
        skew, scale = self._half_skew(unknowns), 1.0 if self.rigid else 1 + unknowns[-1]
        identity, shift = np.eye(len(skew)), unknowns[: len(skew)]
        if self._is_linear:
            length = np.hypot(scale, unknowns[2])
            return Similarity(length, (scale * identity + 2 * skew) / (length or 1), shift)
        rotation = np.linalg.solve(identity - skew, identity + skew).astype(float)
        return Similarity(scale, rotation, shift)

    def _jacobian(self, unknowns: Array) -> Array:
        step, skew = self._correction(unknowns), self._half_skew(unknowns)
        identity = np.eye(len(skew))
        turns = np.linalg.solve(identity - skew, _GENERATORS[len(skew)] / 2)
        matrices = [*(step.scale * turns @ (identity + step.rotation)), step.rotation]
        columns = [(self._reduced @ matrix.T).ravel() for matrix in matrices]
        shifts = np.tile(identity, (len(self.source), 1))
        return np.column_stack([shifts, *columns])[:, : len(unknowns)]
