"""A straight line or a circular arc through surveyed points, by perpendicular shifts."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustcvx.arrays import Array
from robustcvx.errors import InfeasibleError, InputError, listing
from robustcvx.fitting.result import Fit
from robustcvx.methods.nonlinear.fit import fit_nonlinear
from robustcvx.model.checks import as_vector
from robustcvx.model.constraints import MaxShift
from robustcvx.model.losses import Loss
from robustcvx.survey.model.records import compass

_UNKNOWNS = {"line": ("offset", "rotation"), "arc": ("offset", "rotation", "curvature")}


@dataclass(frozen=True, eq=False)
class Alignment:
    """A fitted line or arc. Left and right are seen when travelling in the order of the points.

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
        One over the radius: positive in a left-hand curve, and 0 for a line.
    centre : tuple of float, or None
        An arc's centre.
    left, right : ndarray
        The limits on each shift; infinite where there is none.
    fit : Fit
        The nonlinear fit, whose residuals are the shifts.

    Examples
    --------
    >>> import robustcvx as rc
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

    @property
    def radius(self) -> float:
        return 1 / abs(self.curvature) if self.curvature else math.inf

    @property
    def max_shift(self) -> float:
        return float(np.abs(self.shifts).max())

    @property
    def at_limit(self) -> np.ndarray:
        """Which points use all the room that they have on one side."""
        room = np.minimum(self.left - self.shifts, self.right + self.shifts)
        return room <= 1e-5 * self.max_shift


def align(
    x: ArrayLike,
    y: ArrayLike,
    loss: Loss,
    *,
    shape: str = "line",
    left: ArrayLike | None = None,
    right: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    axes: str = "en",
    ids: Sequence[str] | None = None,
    solver: Any = "auto",
) -> Alignment:
    """Minimise Σ ρ(shiftᵢ / sigmaᵢ) over all lines or arcs, with −rightᵢ ≤ shiftᵢ ≤ leftᵢ.

    Parameters
    ----------
    x, y : array
        The surveyed points, in the order of travel.
    loss : Loss
        `Power(m)` and `Minimax()` keep the largest shift small; `L1()` moves the fewest points.
    shape : {"line", "arc"}
    left, right : float or array, optional
        How far each point may move to that side. Infinity is no limit, and a negative limit
        forces a move to the other side.
    axes : str
        The compass directions of +x and +y, which decide what is left.
    ids : list of str, optional
        The points' names, for messages.

    Raises
    ------
    InfeasibleError
        Naming the points whose limits conflict.

    Examples
    --------
    >>> import robustcvx as rc
    >>> line = align([0, 0.02, 0], [0, 10, 20], rc.Minimax())
    >>> line.shifts.round(6)
    array([-0.01,  0.01, -0.01])
    """
    if shape not in _UNKNOWNS:
        raise InputError(f"shape must be line or arc, not {shape!r}")
    given = as_vector(x, "x")
    to_compass = compass(axes)
    north, east = to_compass @ [given, as_vector(y, "y", len(given))]
    points, count = east + 1j * north, len(given)
    if len(np.unique(points)) < (size := len(_UNKNOWNS[shape])):
        raise InputError(f"{'an arc' if size == 3 else 'a line'} needs {size} distinct points")
    names = [str(name) for name in (range(count) if ids is None else ids)]
    if len(names) != count:
        raise InputError(f"ids has {len(names)} entries, but there are {count} points")
    to_left, to_right = _room(left, "left", count), _room(right, "right", count)
    closed = (to_left < -to_right) | np.isneginf(np.minimum(to_left, to_right))
    if crossed := [names[at] for at in np.flatnonzero(closed)]:
        raise InputError(f"the left and right limits leave no room at point {listing(crossed)}")

    origin, heading, bend = _first_guess(points, shape)
    curve = _Curve((points - origin) / heading)
    limited = np.isfinite([to_left, to_right]).any()
    # Only the shifts matter. As y, the points' reach tells the fit how much of them is rounding.
    reach = np.abs(curve.points) + np.median(np.abs(curve.points))
    try:
        fit = fit_nonlinear(
            lambda unknowns: reach + curve.offsets(unknowns),
            reach,
            [0, 0, bend][:size],
            loss,
            jacobian=curve.jacobian,
            sigma=sigma,
            constraints=[MaxShift(lower=-to_right, upper=to_left)] if limited else [],
            names=_UNKNOWNS[shape],
            solver=solver,
        )
    except InfeasibleError as error:
        message = f"no {shape} meets the limits; in conflict are points "
        message += listing(names[row] for row in error.rows)
        if error.smallest_limit is not None:
            message += f". The smallest limit that all can share is {error.smallest_limit:.6g}"
        raise InfeasibleError(
            message, rows=error.rows, smallest_limit=error.smallest_limit
        ) from None

    offset, rotation, curvature = (*fit.x, 0.0)[:3]
    heading *= cmath.rect(1, rotation)
    along = _chainage(curve.local(fit.x), curvature)
    tangents = heading * np.exp(1j * curvature * along)

    def in_axes(at: Any) -> Array:
        return to_compass.T @ [at.imag, at.real]

    centre = in_axes(origin + 1j * heading * (offset + 1 / curvature)) if curvature else None
    moved_x, moved_y = in_axes(points + 1j * tangents * fit.residuals)
    return Alignment(
        shape=shape,
        axes=axes,
        shifts=fit.residuals,
        chainage=along - along[0],
        x=moved_x,
        y=moved_y,
        azimuth=(90 - math.degrees(cmath.phase(tangents[0]))) % 360,
        curvature=float(curvature),
        centre=None if centre is None else (float(centre[0]), float(centre[1])),
        left=to_left,
        right=to_right,
        fit=fit,
    )


def _room(limit: ArrayLike | None, side: str, count: int) -> Array:
    given = np.inf if limit is None else limit
    return np.broadcast_to(as_vector(given, side, count, scalar=True, infinite=True), count)


@dataclass
class _Curve:
    """Signed distances to an arc given by offset, rotation and curvature.

    Unlike a centre and a radius, these stay well determined as the arc straightens.
    """

    points: Any

    def local(self, unknowns: Array) -> Any:
        """The points along (real) and to the left of (imaginary) the tangent."""
        return self.points * cmath.rect(1, -unknowns[1]) - 1j * unknowns[0]

    def offsets(self, unknowns: Array) -> Array:
        at, curvature = self.local(unknowns), (*unknowns, 0.0)[2]
        return (2 * at.imag - curvature * np.abs(at) ** 2) / (1 + np.abs(1 + 1j * curvature * at))

    def jacobian(self, unknowns: Array) -> Array:
        at, curvature = self.local(unknowns), (*unknowns, 0.0)[2]
        columns = [
            curvature * at.imag - 1,
            -at.real * (1 + curvature * unknowns[0]),
            (self.offsets(unknowns) ** 2 - np.abs(at) ** 2) / 2,
        ]
        from_centre = np.maximum(np.abs(1 + 1j * curvature * at), 1e-12)
        return np.column_stack(columns[: len(unknowns)]) / from_centre[:, None]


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


def _first_guess(points: Any, shape: str) -> tuple[complex, complex, float]:
    """A point on the curve, its unit tangent and its curvature, from an algebraic fit.

    Points far from the rest, such as a mistyped coordinate, take no part in it.
    """
    middle = complex(np.median(points.real), np.median(points.imag))
    spread = np.abs(points - middle)
    near = points[spread <= 5 * np.median(spread)]
    near = near if len(np.unique(near)) >= 3 else points
    centre, scale = near.mean(), near.std()
    unit = (near - centre) / scale
    # Taubin's circle: a(|z|² − 1)/2 + bx + cy = 0, with a² + b² + c² = 1.
    columns = [(np.abs(unit) ** 2 - 1) / 2, unit.real, unit.imag][shape == "line" :]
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
