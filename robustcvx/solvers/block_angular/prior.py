"""What the blocks that left the window knew about the shared unknowns."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.linalg.line_search import clipped_step
from robustcvx.solvers.block_angular import factors

# Scales a row down until no threshold clips it; its weight scales it back.
_NEVER_CLIPPED = 2.0**-300


class Prior:
    """The quadratic ½‖root · Δ‖² − descent · Δ in the change Δ from the current shared unknowns.

    A dropped block keeps its value, slope and curvature at the time it left: its active rows stay
    quadratic, and each of the others stays linear.
    """

    def __init__(self) -> None:
        self.root = np.zeros((0, 0))
        self.descent = np.zeros(0)
        self.empty = True

    def widen(self, size: int) -> None:
        self.root = factors.widened(self.root, size)
        self.descent = np.pad(self.descent, (0, size - len(self.descent)))

    def absorb(self, rows: Array, columns: Indices, descent: Array) -> None:
        self.root = factors.merged(self.root, rows, columns)
        self.descent[columns] += descent
        self.empty = self.empty and not columns.size

    def eliminate(self, gone: Mask) -> None:
        self.root, coupling = factors.eliminated(self.root, gone)
        self.descent = self.descent[~gone] - self.descent[gone] @ coupling

    def move(self, change: Array) -> None:
        if not self.empty:
            self.descent -= (self.root @ change) @ self.root

    def line_search(self, residuals: Array, fall: Array, threshold: float, change: Array) -> float:
        """The step that minimises the Huber objective of the residuals plus this quadratic."""
        curvature = 0.0 if self.empty else float(np.square(self.root @ change).sum())
        if not curvature:
            return clipped_step(residuals, fall, -threshold, threshold)
        # Along a line the quadratic is one more row, scaled to the others' line search.
        length = np.sqrt(curvature)
        weights = np.ones(len(fall) + 1)
        weights[-1] = _NEVER_CLIPPED**-2
        residuals = np.concatenate(
            (residuals, (_NEVER_CLIPPED * (self.descent @ change) / length,))
        )
        fall = np.concatenate((fall, (_NEVER_CLIPPED * length,)))
        return clipped_step(residuals, fall, -threshold, threshold, weights)
