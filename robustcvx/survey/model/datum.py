"""The datum of a free network.

The network is solved with just enough coordinates held to remove its defect, which any loss and
solver can do. It is then moved, with no change to any residual, until its datum coordinates are
as near their start values as they can be.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.linearised import Linearised


@dataclass(frozen=True)
class Datum:
    """Free motions at the start values, and the unknowns that define, hold and are solved for."""

    motions: Array
    defining: Mask
    held: Indices
    solved: Indices

    @classmethod
    def of(cls, equations: Equations, motions: Array) -> Datum:
        defining = np.zeros(equations.size, bool)
        defining[: equations.coordinates] = equations.roles[equations.free] == "datum"
        held = np.zeros(0, np.intp)
        if defect := motions.shape[1]:
            held = linalg.qr(motions[: equations.coordinates].T, mode="r", pivoting=True)[1][
                :defect
            ]
        return cls(motions, defining, held, np.setdiff1d(np.arange(equations.size), held))

    @property
    def defect(self) -> int:
        return len(self.held)

    def unresolved(self) -> Array:
        """The free motions that move no datum coordinate."""
        if not (self.defect and self.defining.any()):
            return self.motions
        _, values, mix = np.linalg.svd(np.linalg.qr(self.motions[self.defining], "r"))
        return self.motions @ mix[np.count_nonzero(values > 1e-7) :].T

    def conditions(self) -> Array:
        """C such that C x = 0 states the datum."""
        return self.motions.T * self.defining

    def linearise(self, equations: Equations, x: Array, without: Mask | None = None) -> Linearised:
        return Linearised(
            equations.jacobian(x)[:, self.solved],
            equations.pattern()[:, self.solved],
            equations.cov,
            equations.residuals(x),
            np.zeros(len(equations.rows), bool) if without is None else without,
        )

    def settle(self, equations: Equations, x: Array) -> Array:
        """The unknowns with the same residuals as x whose datum coordinates move least."""
        x, wanted = x.copy(), equations.residuals(x)
        for _ in range(12 if self.defect else 0):
            system = self.linearise(equations, x)
            step = np.zeros(len(x))
            # A motion along the tangent changes the residuals in second order; take that back.
            step[self.solved] = system.estimate(system.misclosures - wanted)
            motions = self.motions_at(equations, x, system)
            step -= motions @ np.linalg.lstsq(motions[self.defining], (x + step)[self.defining])[0]
            x += step
            if np.abs(equations.residuals(x) - wanted).max() < 1e-10 and np.abs(step).max() < 1e-2:
                break
        return x

    def point_covariances(self, equations: Equations, x: Array, system: Linearised) -> Array:
        """The 3 × 3 a priori covariance of every point, in this datum."""
        place = np.full(equations.size + 1, -1)
        place[self.solved] = np.arange(len(self.solved))
        columns = place[equations.column]
        i, j = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
        blocks, present = np.zeros(i.shape), (i >= 0) & (j >= 0)
        if present.any():
            blocks[present] = system.cofactors[i[present], j[present]]
        if self.defect:
            # The S-transformation (I − G H) Q (I − G H)ᵀ, block by block.
            motions = self.motions_at(equations, x, system)
            measure = linalg.pinv(motions * self.defining[:, None])
            spread = np.zeros(motions.shape)
            spread[self.solved] = system.inverse.solve(measure.T[self.solved])
            spread -= motions @ (measure @ spread) / 2
            free = equations.free[:, :, None]
            cross = (motions[equations.column] * free) @ (spread[equations.column] * free).mT
            blocks -= cross + cross.mT
        return blocks

    def motions_at(self, equations: Equations, x: Array, system: Linearised) -> Array:
        """The free motions of the network as it lies at x."""
        motions = np.zeros((equations.size, self.defect))
        motions[self.held] = np.eye(self.defect)
        motions[self.solved] = -system.estimate(equations.jacobian(x)[:, self.held].toarray())
        return motions
