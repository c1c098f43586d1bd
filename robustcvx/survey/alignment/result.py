"""What an alignment returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.fitting.result import Fit

JOINT_NAMES = ("TS", "SC", "CS", "ST")


class AlignmentWarning(UserWarning):
    """The points do not determine every element of a curve, or one of them seems mistyped."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """A fitted line, arc or curve. Left and right are seen travelling in the order of the points.

    Attributes
    ----------
    shifts : ndarray
        How far each point must move to lie on it: positive to the left, negative to the right.
    chainage : ndarray
        Each point's distance along it, from the first point.
    x, y : ndarray
        The points after their shifts.
    azimuth : float
        Its direction at the first point, in degrees clockwise from north.
    curvature : float
        One over the arc's `radius`: positive in a left-hand curve, and 0 for a line.
    centre : tuple of float, or None
        The arc's centre.
    left, right : ndarray
        The limits on each shift; infinite where there is none.
    fit : Fit
        The nonlinear fit, whose residuals are the shifts, and then those of the points `through`.
    transitions : tuple of float
        A whole curve's two clothoids' lengths. NaN for one that the points do not reach.
    joints : tuple of float
        The chainages of its four joints: straight to clothoid (TS), clothoid to arc (SC), arc to
        clothoid (CS) and clothoid to straight (ST).
    joint_positions : tuple
        Their x and y.
    shape : str
        "line", "arc" or "curve".
    axes : str
        The compass directions of +x and +y.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import align
    >>> arc = align([500, 400, 300, 0], [0, 300, 400, 500], rc.L2(), shape="arc")
    >>> round(arc.radius, 3), arc.chainage.round(1).tolist()
    (500.0, [0.0, 321.8, 463.6, 785.4])
    """

    shape: str
    axes: str
    shifts: Array
    chainage: Array
    x: Array
    y: Array
    azimuth: float
    curvature: float
    centre: tuple[float, float] | None
    left: Array
    right: Array
    fit: Fit
    transitions: tuple[float, ...] = ()
    joints: tuple[float, ...] = ()
    joint_positions: tuple[tuple[float, float], ...] = ()

    @property
    def radius(self) -> float:
        """The arc's radius; infinite for a line."""
        return 1 / abs(self.curvature) if self.curvature else math.inf

    @property
    def max_shift(self) -> float:
        """The largest shift to either side."""
        return float(np.abs(self.shifts).max())

    @property
    def at_limit(self) -> np.ndarray:
        """Which points use all the room that they have on one side."""
        room = np.minimum(self.left - self.shifts, self.right + self.shifts)
        return room <= 1e-5 * self.max_shift
