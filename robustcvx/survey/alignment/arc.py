"""The geometry of a circular arc, of which a line is the case without curvature.

Positions are complex numbers, east + i north, so that multiplying by i turns to the left.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Mask

# A point this many times farther from the middle than most is taken for a mistyped one.
_FAR = 5


@dataclass(frozen=True)
class Feet:
    """Where the perpendiculars from some points meet an axis, and how far left the points lie."""

    chainage: Array
    tangents: Any
    offsets: Array


@dataclass(frozen=True)
class Arc:
    """An arc by its offset, rotation and curvature at the origin of a frame that lies along it.

    Unlike a centre and a radius, these stay well determined as the arc straightens.
    """

    offset: float
    rotation: float
    curvature: float

    @property
    def centre(self) -> complex:
        return 1j * cmath.rect(1, self.rotation) * (self.offset + 1 / self.curvature)

    def feet(self, points: Any) -> Feet:
        at, curvature = self._local(points), self.curvature
        along = _chainage(at, curvature)
        offsets = (2 * at.imag - curvature * np.abs(at) ** 2) / (1 + abs(1 + 1j * curvature * at))
        return Feet(along, np.exp(1j * (self.rotation + curvature * along)), offsets)

    def jacobian(self, points: Any, feet: Feet) -> Array:
        """The derivatives of the points' offsets by the three parameters."""
        at, curvature = self._local(points), self.curvature
        columns = [
            curvature * at.imag - 1,
            -at.real * (1 + curvature * self.offset),
            (feet.offsets**2 - np.abs(at) ** 2) / 2,
        ]
        from_centre = np.maximum(np.abs(1 + 1j * curvature * at), 1e-12)
        return np.column_stack(columns) / from_centre[:, None]

    def _local(self, points: Any) -> Any:
        """The points along (real) and to the left of (imaginary) the tangent."""
        return points * cmath.rect(1, -self.rotation) - 1j * self.offset


def _chainage(local: Any, curvature: float) -> Array:
    if not curvature:
        return local.real
    turned = np.angle(1 + 1j * curvature * local)
    steps = np.diff(whole := np.unwrap(turned))
    if (steps >= 0).all() or (steps <= 0).all():
        return whole / curvature
    # Points out of order are counted round from the widest gap, which keeps a long arc whole.
    ranked = np.sort(turned)
    first = ranked[(np.argmax(np.diff(ranked, append=ranked[0] + math.tau)) + 1) % len(ranked)]
    return np.where(turned < first, turned + math.tau, turned) / curvature


def is_near(points: Any) -> Mask:
    """Which points lie with the rest, unlike one with a mistyped coordinate."""
    spread = np.abs(points - complex(np.median(points.real), np.median(points.imag)))
    near = spread <= _FAR * np.median(spread)
    return near if len(np.unique(points[near])) >= 3 else np.ones(len(points), bool)


def algebraic_arc(points: Any, *, straight: bool = False) -> tuple[complex, complex, float]:
    """A point on the arc, its unit tangent and its curvature, from Taubin's algebraic fit.

    References
    ----------
    Taubin, G. (1991). Estimation of planar curves, surfaces, and nonplanar space curves defined
    by implicit equations. IEEE Transactions on Pattern Analysis and Machine Intelligence 13,
    1115-1138.
    """
    near = points[is_near(points)]
    centre, scale = near.mean(), near.std()
    unit = (near - centre) / scale
    # The circle is a(|z|² − 1)/2 + bx + cy = 0, with a² + b² + c² = 1.
    columns = [(np.abs(unit) ** 2 - 1) / 2, unit.real, unit.imag][straight:]
    bend, b, c = (0.0, *np.linalg.svd(np.linalg.qr(np.column_stack(columns), "r"))[2][-1])[-3:]
    anchor = unit[np.argmin(np.abs(unit))]
    slope = bend * anchor + complex(b, c)
    level = bend * (abs(anchor) ** 2 - 1) / 2 + b * anchor.real + c * anchor.imag
    normal = slope / abs(slope) if slope else 1
    origin = centre + scale * (anchor - normal * 2 * level / (1 + abs(slope)))
    heading, curvature = normal / 1j, -bend / scale
    along = _chainage((near - origin) / heading, curvature)
    forwards = np.sign(np.diff(along)).sum() or along[-1] - along[0]
    return (origin, heading, curvature) if forwards >= 0 else (origin, -heading, -curvature)
