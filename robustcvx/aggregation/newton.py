"""Newton's method on a reduced problem without limits, in the preconditioned unknowns ξ.

The step solves (Gᵀ diag(w φ″) G + H) h = Gᵀ(w φ′) + descent − H ξ, and a line search follows. On
a piecewise quadratic it ends exactly: K. Madsen and H. B. Nielsen, "Finite algorithms for robust
linear regression", BIT 30 (1990), 682–699. A redescending φ has φ′(t)/t in place of φ″, which
makes the step one of iteratively reweighted least squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustcvx.aggregation.reduced import ReducedProblem, newton_weights
from robustcvx.arrays import Array
from robustcvx.linalg.matrices import gram
from robustcvx.linalg.normal import cholesky_solve, regularised_cholesky
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece

# A direction without curvature gets this share of the mean, and so a long step that is cut back.
_RIDGE = 1e-9
# The line search ends once no more than this share of the slope along the line is left.
_SLOPE_LEFT = 0.25


class Block(NamedTuple):
    """Σ weights · curve(t − G ξ)."""

    G: Array
    t: Array
    weights: Array
    curve: Curve


@dataclass(frozen=True, eq=False)
class SmoothSum:
    """The sum of the blocks, − descent · ξ + ξᵀ hessian ξ/2. The curves have continuous slopes."""

    blocks: tuple[Block, ...]
    descent: Array
    hessian: Array | None = None

    @staticmethod
    def of(reduced: ReducedProblem, G: Array, t: Array) -> SmoothSum:
        """The smooth parts and the aggregate of a problem whose rows are t − G ξ."""
        transform = reduced.preconditioner.transform
        descent = np.zeros(G.shape[1]) if reduced.descent is None else reduced.descent @ transform
        blocks = (Block(G[own], t[own], weights, curve) for curve, own, weights in reduced.smooth)
        return SmoothSum(tuple(blocks), descent, reduced.hessian)

    def expanded(self, point: Array) -> SmoothSum:
        """The sum with its blocks replaced by their Taylor series to second order."""
        if not self.blocks:
            return self
        ts = self._residuals(point)
        hessian = self._hessian(ts)
        return SmoothSum((), self._descent(point, ts) + hessian @ point, hessian)

    def minimise(self, start: Array, tol: float, most: int = 60) -> tuple[Array | None, bool]:
        """Where at most `most` steps lead, and whether the last was below `tol`.

        The point is None if the function falls without end.
        """
        point, ts, factor = start, self._residuals(start), None
        first = self.blocks[0]
        is_steep = len(self.blocks) == len(first.curve.parts) == 1 and first.curve.exponent > 2
        with np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore"):
            for _ in range(most):
                descent = self._descent(point, ts)
                # The last step's factor is good enough to tell that hardly anything is left.
                if factor is not None and tol > 1e-6:
                    step = cholesky_solve(factor, descent)
                    if self._is_below(step, first.G @ step, tol / 2):
                        return point + step, True
                hessian = self._hessian(ts)
                if not np.isfinite(hessian.sum() + descent.sum()):
                    return None, False
                hessian.flat[:: len(hessian) + 1] += _RIDGE * hessian.trace() / len(hessian) or 1.0
                factor = regularised_cholesky(hessian)
                step = cholesky_solve(factor, descent)
                changes = [block.G @ step for block in self.blocks]
                if self._is_below(step, changes[0], tol):
                    return point + step, True
                fall = float(descent @ step)
                # A steep loss hardly feels a direction that only moves small residuals.
                if is_steep and fall <= tol**2 * (first.weights @ first.curve.value(ts[0])):
                    return point, True
                length = self._length(point, ts, step, changes, fall)
                if not np.isfinite(length):
                    return None, False
                point = point + length * step
                ts = [t - length * change for t, change in zip(ts, changes, strict=True)]
        return point, False

    def _residuals(self, point: Array) -> list[Array]:
        return [block.t - block.G @ point for block in self.blocks]

    def _aggregated_descent(self, point: Array) -> Array:
        return self.descent if self.hessian is None else self.descent - self.hessian @ point

    def _descent(self, point: Array, ts: list[Array]) -> Array:
        pairs = zip(self.blocks, ts, strict=True)
        own = ((block.weights * block.curve.slope(t)) @ block.G for block, t in pairs)
        return sum(own, self._aggregated_descent(point))

    def _hessian(self, ts: list[Array]) -> Array:
        size = len(self.descent)
        hessian = np.zeros((size, size)) if self.hessian is None else self.hessian.copy()
        for (G, _, weights, curve), t in zip(self.blocks, ts, strict=True):
            bends = weights * newton_weights(curve, t)
            if len(curved := (bends != 0).nonzero()[0]) < len(bends):
                G, bends = G.take(curved, axis=0), bends[curved]
            hessian += gram(G * np.sqrt(bends)[:, None])
        return hessian

    def _is_below(self, step: Array, change: Array, tol: float) -> bool:
        """Whether a step moves a typical residual by less than `tol`, the aggregated ones too."""
        others = 0.0 if self.hessian is None and len(self.blocks) == 1 else step @ step
        return bool(max(change @ change / max(len(change), 1), others) <= tol**2)

    def _length(
        self, point: Array, ts: list[Array], step: Array, changes: list[Array], fall: float
    ) -> float:
        """A step length at which most of the slope along the line is gone."""
        force = float(self._aggregated_descent(point) @ step)
        bend = 0.0 if self.hessian is None else float(step @ self.hessian @ step)
        lines = [
            (block.curve, t, change, block.weights * change)
            for block, t, change in zip(self.blocks, ts, changes, strict=True)
        ]
        short, long, length, before, after = 0.0, math.inf, 1.0, fall, -math.inf
        # Along a direction without curvature the step is far too long to start from.
        width, reach = _width(self.blocks[0].curve), float(np.abs(changes[0]).max(initial=0.0))
        length = 4 * width / reach if reach > 1e5 * width else 1.0
        for trial in range(70):
            left = force - length * bend
            left += sum(float(f.slope(t - length * d) @ forces) for f, t, d, forces in lines)
            if abs(left) <= _SLOPE_LEFT * fall:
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


def _width(curve: Curve) -> float:
    """The range of t over which a curve bends, where it is straight on both sides of that."""
    if not (curve.is_piecewise and curve.is_robust):
        return math.inf
    ends = [end for part in curve.parts if isinstance(part, Piece) for end in part.breakpoints]
    return max(ends) - min(ends) or math.inf


def tolerance_for(reduced: ReducedProblem, tol: float) -> float:
    """`tol`, as a share of the narrowest bend in the loss where that is below a unit."""
    return tol * min([1.0, *(_width(summand.curve) / 2 for summand in reduced.smooth)])
