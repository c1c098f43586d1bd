"""Newton's method on a model without limits, in the frame's unknowns ξ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.aggregation.model import Model
from robustcvx.aggregation.survey import cross_product
from robustcvx.arrays import Array, Mask
from robustcvx.linalg.normal import cholesky_solve, regularised_cholesky
from robustcvx.model.parts import Piece, PowerPiece


@dataclass(frozen=True, eq=False)
class Bowl:
    """Σ weights φ(t − G ξ) − pull · ξ + ξᵀ stiffness ξ/2, for a φ with a continuous slope."""

    G: Array
    t: Array
    weights: Array
    pull: Array
    stiffness: Array | None = None

    @staticmethod
    def of(model: Model) -> Bowl:
        rows, transform = model.rows, model.frame.transform
        t = rows.residuals(model.anchor, model.gauge.unit)
        pull = np.zeros(transform.shape[1]) if model.pull is None else model.pull @ transform
        return Bowl(rows.image(transform), t, rows.mass, pull, model.stiffness)

    def symmetric(self, part: Piece | PowerPiece, lengths: Array | None) -> Bowl:
        """The same sum for a kinked `part`, written with φ = |t| and rows over their `lengths`."""
        middle = (part.high + part.low) / 2
        pull = self.pull + middle * self.weights @ self.G if middle else self.pull
        weights = self.weights * (part.high - middle)
        if lengths is None:
            return Bowl(self.G, self.t, weights, pull)
        return Bowl(self.G / lengths[:, None], self.t / lengths, weights * lengths, pull)

    def folded(self, keep: Mask, z: Array) -> Bowl:
        """The sum on the rows to `keep`, with the others held at their slopes z."""
        pull, rows = self.pull + np.where(keep, 0.0, self.weights * z) @ self.G, keep.nonzero()[0]
        return Bowl(self.G.take(rows, axis=0), self.t[rows], self.weights[rows], pull)

    def minimise(
        self, part: Piece | PowerPiece, start: Array, tol: float, most: int = 60
    ) -> tuple[Array | None, bool]:
        """Where at most `most` steps lead, and whether the last was below `tol`.

        The point is None if the function falls without end.
        """
        point, t, factor = start, self.t - self.G @ start, None
        is_steep = isinstance(part, PowerPiece) and part.exponent > 2
        with np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore"):
            for _ in range(most):
                force = self.pull if self.stiffness is None else self.pull - self.stiffness @ point
                descent = force + (self.weights * part.slope(t)) @ self.G
                # The last step's factor is good enough to tell that hardly anything is left.
                if factor is not None and tol > 1e-6:
                    step = cholesky_solve(factor, descent)
                    if self._is_below(step, self.G @ step, tol / 2):
                        return point + step, True
                hessian = self._hessian(part, t)
                if not np.isfinite(hessian.sum() + descent.sum()):
                    return None, False
                factor = regularised_cholesky(hessian)
                step = cholesky_solve(factor, descent)
                change = self.G @ step
                if self._is_below(step, change, tol):
                    return point + step, True
                fall = float(descent @ step)
                # A steep loss hardly feels a direction that only moves small residuals.
                if is_steep and fall <= tol**2 * (self.weights @ part.value(t)):
                    return point, True
                length = self._length(part, t, step, change, float(force @ step), fall)
                if not np.isfinite(length):
                    return None, False
                point, t = point + length * step, t - length * change
        return point, False

    def _is_below(self, step: Array, change: Array, tol: float) -> bool:
        """Whether a step moves a typical residual by less than `tol`, the folded ones too."""
        folded = 0.0 if self.stiffness is None else step @ step
        return bool(max(change @ change / max(len(change), 1), folded) <= tol**2)

    def _hessian(self, part: Piece | PowerPiece, t: Array) -> Array:
        if isinstance(part, Piece):
            free = t / part.softness
            inside = np.flatnonzero((free >= part.low) & (free <= part.high))
            G, bend = self.G.take(inside, axis=0), self.weights[inside] / part.softness
        else:
            G, bend = self.G, self.weights * part.curvature(np.maximum(np.abs(t), 1e-12))
        hessian = cross_product(G * np.sqrt(bend)[:, None])
        if self.stiffness is not None:
            hessian += self.stiffness
        # A direction without curvature gets a long step, which the line search cuts back.
        hessian.flat[:: len(hessian) + 1] += 1e-9 * hessian.trace() / len(hessian) or 1.0
        return hessian

    def _length(
        self,
        part: Piece | PowerPiece,
        t: Array,
        step: Array,
        change: Array,
        force: float,
        fall: float,
    ) -> float:
        """A step length at which most of the slope along the line is gone."""
        bend = 0.0 if self.stiffness is None else float(step @ self.stiffness @ step)
        pulls = self.weights * change
        short, long, length, before, after = 0.0, math.inf, 1.0, fall, -math.inf
        if isinstance(part, Piece):
            # Along a direction without curvature the step is far too long to start from.
            width, reach = (part.high - part.low) * part.softness, float(np.abs(change).max())
            length = 4 * width / reach if reach > 1e5 * width else 1.0
        for trial in range(70):
            left = force - length * bend + float(part.slope(t - length * change) @ pulls)
            if abs(left) <= 0.25 * fall:
                return length
            if left > 0:
                short, before = length, left
            else:
                long, after = length, left
            if long == math.inf:
                length *= 2.0 if trial < 3 else 4.0
            elif not short and trial:
                length = long / 8
            else:
                share = before / (before - after) if math.isfinite(after) else 0.0
                length = short + (long - short) * min(max(share, 0.2), 0.8)
        return short if long < math.inf else math.inf
