"""The geometry of a whole curve: straight, clothoid, arc, clothoid, straight.

Along a clothoid the curvature changes at a constant rate. With h(s; m, L) the ramp that rises
from 0 to 1 over the length L about the chainage m, and H its integral, the whole curve has

    curvature  k (h₁ − h₂),    heading  θ(s) = θ₀ + k [H₁ − H₂]₀ˢ,    position  ∫₀ˢ exp(iθ) du.

A change δθ of the headings moves the point at s to the left by Re(exp(−iθ(s)) ∫₀ˢ δθ exp(iθ) du),
which gives every derivative as one more integral of the same kind.

A transition sets the arc in from the straight by k L²/24, and does little else. So the unknown is
L² and not L, by which the derivative would vanish where there is no transition.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from robustcvx.arrays import EPS, Array
from robustcvx.survey.alignment.arc import Feet

# Gauss-Legendre with five nodes is exact to rounding on a panel that turns by 0.1 rad or less.
# The panels' ends are also where the search for a foot starts.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_PANELS = 256
# As a share of the surveyed length: a ramp needs some width for its integrals to be taken.
SHORTEST = 1e-7
_MOST_NEWTON_STEPS = 12


def ramp(chainage: Any, middle: Any, length: Any, integrals: int = 0) -> Array:
    """The ramp h, or its first or second integral from the far left."""
    past = chainage - middle
    risen = np.clip(past / length + 0.5, 0, 1)
    if integrals == 0:
        return risen
    if integrals == 1:
        return np.where(risen < 1, length * risen**2 / 2, past)
    return np.where(risen < 1, length**2 * risen**3 / 6, past**2 / 2 + length**2 / 24)


@dataclass(frozen=True)
class WholeCurve:
    """A curve by its offset and rotation at chainage 0, its arc's curvature and its transitions.

    `entry` and `exit` are the chainages of the transitions' middles. `extent` holds those between
    which the points lie, roughly.
    """

    offset: float
    rotation: float
    curvature: float
    entry: float
    entry_squared: float
    exit: float
    exit_squared: float
    extent: tuple[float, float]

    @cached_property
    def lengths(self) -> Array:
        """Of the two transitions."""
        least = SHORTEST * (self.extent[1] - self.extent[0])
        return np.sqrt(np.maximum([self.entry_squared, self.exit_squared], least**2))

    @cached_property
    def joints(self) -> Array:
        """The chainages at which one element ends and the next begins."""
        return (np.array([[self.entry], [self.exit]]) + np.outer(self.lengths, [-0.5, 0.5])).ravel()

    @property
    def centre(self) -> complex:
        on_arc = np.clip([0.0], *self.joints[1:3])
        return complex((self.positions(on_arc) + 1j * self.tangents(on_arc) / self.curvature)[0])

    def tangents(self, chainage: Array) -> Any:
        turned = self._ramps(chainage, 1) - self._ramps(np.zeros(1), 1)
        return np.exp(1j * (self.rotation + self.curvature * turned))

    def positions(self, chainage: Array) -> Any:
        return 1j * self.offset + self._integral(self.tangents, self._at_edges, chainage)

    def feet(self, points: Any) -> Feet:
        """By Newton's method on the chainage, from the nearest end of a panel."""
        corners = 1j * self.offset + self._at_edges
        inside = (self._edges >= self.extent[0]) & (self._edges <= self.extent[1])
        tree = scipy.spatial.KDTree(np.column_stack([corners.real, corners.imag])[inside])
        along = self._edges[inside][tree.query(np.column_stack([points.real, points.imag]))[1]]
        # An error e along the curve changes the offset by k e²/2, so half the digits are enough.
        enough = math.sqrt(EPS) * (self.extent[1] - self.extent[0])
        for _ in range(_MOST_NEWTON_STEPS):
            local = (points - self.positions(along)) / self.tangents(along)
            # Near the centre of curvature, Newton's step would have no bound.
            rate = np.maximum(1 - self.curvature * self._ramps(along) * local.imag, 0.1)
            along = along + local.real / rate
            if np.abs(local.real).max() <= enough:
                break
        return Feet(along, self.tangents(along), local.imag)

    def jacobian(self, points: Any, feet: Feet) -> Array:
        """The derivatives of the points' offsets by the seven parameters."""

        def integrands(chainage: Array) -> Any:
            return self._heading_derivatives(chainage) * self.tangents(chainage)

        moves = self._integral(integrands, self._cumulative(integrands), feet.chainage)
        # The headings are held at chainage 0, which takes a rotation off each of the others.
        moves[1:] -= self._heading_derivatives(np.zeros(1))[1:] * moves[0]
        return -np.column_stack([feet.tangents.real, *(moves / feet.tangents).real])

    def _ramps(self, chainage: Array, integrals: int = 0) -> Array:
        rising = ramp(chainage, self.entry, self.lengths[0], integrals)
        return rising - ramp(chainage, self.exit, self.lengths[1], integrals)

    def _heading_derivatives(self, chainage: Array) -> Array:
        """By all parameters but the offset: ∂H/∂m = −h, and ∂H/∂L² = h(1 − h)/4L."""
        rows = [np.ones_like(chainage), self._ramps(chainage, 1)]
        for sign, middle, length in zip(
            (1, -1), (self.entry, self.exit), self.lengths, strict=True
        ):
            risen, factor = ramp(chainage, middle, length), sign * self.curvature
            rows += [-factor * risen, factor * risen * (1 - risen) / (4 * length)]
        return np.array(rows)

    @cached_property
    def _edges(self) -> Array:
        """The ends of the panels, none of which spans a joint."""
        return np.unique(np.r_[np.linspace(*self.extent, _PANELS), self.joints, 0])

    @cached_property
    def _at_edges(self) -> Any:
        return self._cumulative(self.tangents)

    def _cumulative(self, function: Callable[[Array], Any]) -> Any:
        """The integral from chainage 0 to each edge."""
        starts = np.r_[self._edges[0], self._edges[:-1]]
        sums = np.cumsum(_quadrature(function, starts, self._edges), axis=-1)
        return sums - sums[..., self._edges == 0]

    def _integral(self, function: Callable[[Array], Any], at_edges: Any, chainage: Array) -> Any:
        panel = np.maximum(np.searchsorted(self._edges, chainage, "right") - 1, 0)
        return at_edges[..., panel] + _quadrature(function, self._edges[panel], chainage)


def _quadrature(function: Callable[[Array], Any], start: Array, end: Array) -> Any:
    half = (end - start) / 2
    return half * (function((start + half)[:, None] + half[:, None] * _NODES) @ _WEIGHTS)
