"""The fit of an alignment: its arguments, its limits and its result."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustcvx.arrays import Array
from robustcvx.errors import InfeasibleError, InputError, listing, warn
from robustcvx.model.checks import as_floats, as_number, as_positive, as_vector
from robustcvx.model.constraints import MaxShift
from robustcvx.model.labels import shared_labels
from robustcvx.model.loss import as_loss
from robustcvx.model.losses import Loss, Minimax
from robustcvx.survey.alignment.arc import Arc, algebraic_arc
from robustcvx.survey.alignment.clothoids import WholeCurve
from robustcvx.survey.alignment.joints import find_curve
from robustcvx.survey.alignment.model import PARAMETERS, AxisModel, Fitted, fit_axis
from robustcvx.survey.alignment.plausibility import (
    SIDES,
    check_radius,
    doubts,
    mistyped_notices,
    mistyped_points,
)
from robustcvx.survey.alignment.result import Alignment
from robustcvx.survey.model.records import compass

_SIZES = {"line": 2, "arc": 3, "curve": 7}


def align(
    x: ArrayLike,
    y: ArrayLike,
    loss: Loss,
    *,
    shape: str = "line",
    left: ArrayLike | None = None,
    right: ArrayLike | None = None,
    radius: float | None = None,
    transitions: float | Sequence[float | None] | None = None,
    through: Any = (),
    sigma: ArrayLike | None = None,
    axes: str = "en",
    ids: Sequence[str] | None = None,
    solver: Any = "auto",
) -> Alignment:
    """Minimise Σ ρ(shiftᵢ / sigmaᵢ) over all lines, arcs or curves, with −rightᵢ ≤ shiftᵢ ≤ leftᵢ.

    Parameters
    ----------
    x, y : array
        The surveyed points, in the order of travel.
    loss : Loss
        `Power(m)` and `Minimax()` keep the largest shift small; `L1()` moves the fewest points.
    shape : {"line", "arc", "curve"}
        A curve is a straight, a clothoid, an arc, a clothoid and a straight.
    left, right : float or array, optional
        How far each point may move to that side. Infinity is no limit, and a negative limit
        forces a move to the other side.
    radius : float, optional
        Hold the arc's radius. The points decide which way it turns.
    transitions : float or pair, optional
        Hold the lengths of a curve's clothoids. None in a pair leaves that one free.
    through : (x, y), id, or a list of these, optional
        Points that the alignment must pass through: any position, or a surveyed point's id.
    axes : str
        The compass directions of +x and +y, which decide what is left.
    ids : list of str, optional
        The points' names; by default "0", "1" and so on.
    sigma : float or array, optional
        The shifts' standard deviations.
    solver
        As for `fit`.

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
    >>> align([0, 0.02, 0], [0, 10, 20], rc.Minimax(), through="0").shifts.round(4) + 0
    array([ 0.    ,  0.0133, -0.0133])
    """
    if shape not in _SIZES:
        raise InputError(f"shape must be curve, line or arc, not {shape!r}")
    shared_labels(x=x, y=y)
    loss, given = as_loss(loss), as_vector(x, "x")
    points = _as_complex(given, as_vector(y, "y", len(given)), axes)
    names = [str(name) for name in (range(len(points)) if ids is None else ids)]
    if len(names) != len(points):
        raise InputError(f"ids has {len(names)} entries, but there are {len(points)} points")
    rows = _Rows.of(points, names, left, right, sigma).passing(through, axes)
    start = _start(shape, rows, radius, transitions)
    mistyped = mistyped_points(start, rows.points[: rows.count])
    if shape == "curve":
        # Its straights would swing round to such a point, and leave nothing of the curve.
        rows = rows.without(mistyped)
    try:
        found = rows.fit(start, loss, solver)
    except InfeasibleError as error:
        raise rows.conflict(error, shape, start) from None
    result = _result(shape, axes, rows, found)
    for notice in (*mistyped_notices(mistyped, names, shape), *doubts(result), *found.notices):
        warn(notice)
    return result


def _as_complex(x: Array, y: Array, axes: str) -> Any:
    north, east = compass(axes) @ [x, y]
    return east + 1j * north


@dataclass(frozen=True)
class _Rows:
    """The `count` surveyed points, followed by the positions to pass through, with their limits."""

    points: Any
    names: list[str]
    left: Array
    right: Array
    sigma: Array | None
    count: int
    left_out: tuple[int, ...] = ()

    @classmethod
    def of(cls, points: Any, names: list[str], left: Any, right: Any, sigma: Any) -> _Rows:
        count = len(points)

        def for_each(values: Any, name: str, **options: Any) -> Array:
            return np.broadcast_to(as_vector(values, name, count, scalar=True, **options), count)

        to_left = for_each(np.inf if left is None else left, "left", infinite=True)
        to_right = for_each(np.inf if right is None else right, "right", infinite=True)
        closed = (to_left < -to_right) | np.isneginf(np.minimum(to_left, to_right))
        if crossed := listing(names[at] for at in np.flatnonzero(closed)):
            raise InputError(f"the left and right limits leave no room at point {crossed}")
        sigma = None if sigma is None else for_each(sigma, "sigma")
        return cls(points, names, to_left, to_right, sigma, count)

    def passing(self, through: Any, axes: str) -> _Rows:
        """With a row of no room, and of no weight, for each point in `through`."""
        entries = [through] if isinstance(through, str) or not np.iterable(through) else [*through]
        if entries and not any(isinstance(one, str) or np.iterable(one) for one in entries):
            entries = [] if through is None else [entries]
        added: dict[complex, str] = {}
        for entry in entries:
            if isinstance(entry, str):
                if (matches := self.names.count(entry)) != 1:
                    raise InputError(f"through: {matches or 'no'} points have the id {entry!r}")
                added[self.points[self.names.index(entry)]] = f"{entry} (held)"
                continue
            pair = as_floats(entry, "through")
            if pair.shape != (2,) or not np.isfinite(pair).all():
                raise InputError(f"through takes pairs (x, y) and ids as text, not {entry!r}")
            added[_as_complex(pair[0], pair[1], axes)] = f"({pair[0]:.12g}, {pair[1]:.12g})"
        more = (0, len(added))
        return _Rows(
            np.r_[self.points, list(added)],
            [*self.names, *added.values()],
            np.pad(self.left, more),
            np.pad(self.right, more),
            None if self.sigma is None else np.pad(self.sigma, more, "median"),
            self.count,
        )

    def without(self, offsets: dict[int, float]) -> _Rows:
        """With no weight for these points, which lie so far to the left of the others' axis."""
        room = {at: self.left[at] if by < 0 else self.right[at] for at, by in offsets.items()}
        if rows := [at for at, by in offsets.items() if room[at] < abs(by) / 2]:
            names = listing(self.names[at] for at in rows)
            message = f"no curve meets the limits: point {names} lies up to "
            farthest = max(abs(offsets[at]) for at in rows)
            raise InfeasibleError(
                f"{message}{farthest:,.0f} m off; check its coordinates", rows=rows
            )
        return replace(self, left_out=tuple(offsets))

    def fit(self, start: AxisModel, loss: Loss, solver: Any = "auto") -> Fitted:
        surveyed = np.arange(len(self.points)) < self.count
        surveyed[list(self.left_out)] = False
        limits = MaxShift(rows=slice(None), lower=-self.right, upper=self.left)
        options = {
            "constraints": [limits] if np.isfinite([self.left, self.right]).any() else [],
            "weights": None if surveyed.all() else surveyed.astype(float),
            "sigma": self.sigma,
            "solver": solver,
        }
        return fit_axis(start, self.points, loss, **options)

    def conflict(self, error: InfeasibleError, shape: str, start: AxisModel) -> InfeasibleError:
        """The error in terms of the points."""
        names, limit = listing(self.names[row] for row in error.rows), error.smallest_limit
        rows = [row for row in error.rows if row < self.count]
        if self.count < len(self.points):
            if not rows:
                return InfeasibleError(f"no {shape} passes through all of {names}")
            limit = self._smallest_limit(start)
        message = f"no {shape} meets the limits; in conflict are points {names}"
        if limit is not None:
            message += f". The smallest limit that all can share is {limit:.6g}"
        return InfeasibleError(message, rows=rows, smallest_limit=limit)

    def _smallest_limit(self, start: AxisModel) -> float | None:
        """The least that the limited points can share, while the held ones stay held."""
        held = np.arange(len(self.points)) >= self.count
        kept = np.isfinite(self.left) | np.isfinite(self.right)
        kept[list(self.left_out)] = False
        room = np.where(held, 0, np.inf)[kept]
        count = int((kept & ~held).sum())
        rows = _Rows(self.points[kept], self.names, room, room, None, count)
        try:
            return float(np.abs(rows.fit(start, Minimax()).fit.residuals).max())
        except InfeasibleError:
            return None


def _start(shape: str, rows: _Rows, radius: Any, transitions: Any) -> AxisModel:
    """The model at its start values, with what the user gave held."""
    if radius is not None and shape == "line":
        raise InputError("a line has no radius to hold; choose the shape arc or curve")
    if transitions is not None and shape != "curve":
        raise InputError("only the shape curve has transitions to hold")
    radius = None if radius is None else as_positive(radius, "radius")
    squares = _held_squares(transitions)
    surveyed, size = rows.points[: rows.count], _SIZES[shape]
    # Positions to pass through help only where the surveyed points are too few.
    points = surveyed if len(np.unique(surveyed)) >= size else rows.points
    if len(np.unique(points)) < size:
        raise InputError(f"{'an' if shape == 'arc' else 'a'} {shape} needs {size} distinct points")
    if shape == "curve":
        free = find_curve(points)
        check_radius(free, radius, points)
        return free.with_radius(radius).holding(**squares)
    origin, heading, curvature = algebraic_arc(points, straight=shape == "line")
    return AxisModel(origin, heading, Arc(0, 0, curvature), PARAMETERS[:size]).with_radius(radius)


def _held_squares(transitions: Any) -> dict[str, float]:
    pair = list(transitions) if np.ndim(transitions) else [transitions] * 2
    if len(pair) != 2:
        raise InputError(f"transitions must be one length or two, not {len(pair)}")
    held = {}
    for side, given in zip(SIDES, pair, strict=True):
        if given is not None:
            if (length := as_number(given, "the length of a transition")) < 0:
                raise InputError(f"the length of a transition cannot be negative, as {length:g} is")
            held[f"{side}_squared"] = length**2
    return held


def _result(shape: str, axes: str, rows: _Rows, found: Fitted) -> Alignment:
    model, axis, surveyed = found.model, found.model.axis, slice(rows.count)
    shifts, along = found.fit.residuals[surveyed], found.feet.chainage[surveyed]
    tangents = model.heading * found.feet.tangents[surveyed]
    first = next(at for at in range(rows.count) if at not in rows.left_out)

    def in_axes(at: Any) -> Array:
        return compass(axes).T @ [at.imag, at.real]

    def position(local: complex) -> tuple[float, float]:
        x, y = in_axes(model.origin + model.heading * local).tolist()
        return x, y

    elements: dict[str, Any] = {}
    if isinstance(axis, WholeCurve):
        reached = np.where(model.reached, 1, np.nan)
        lengths = np.sqrt(np.maximum([axis.entry_squared, axis.exit_squared], 0))
        at_joints = axis.positions(axis.joints) * reached.repeat(2)
        elements = {
            "transitions": tuple((lengths * reached).tolist()),
            "joints": tuple((axis.joints * reached.repeat(2) - along[first]).tolist()),
            "joint_positions": tuple(map(position, at_joints)),
        }
    moved_x, moved_y = in_axes(rows.points[surveyed] + 1j * tangents * shifts)
    return Alignment(
        shape=shape,
        axes=axes,
        shifts=shifts,
        chainage=along - along[first],
        x=moved_x,
        y=moved_y,
        azimuth=(90 - math.degrees(cmath.phase(tangents[first]))) % 360,
        curvature=float(axis.curvature),
        centre=position(axis.centre) if axis.curvature else None,
        left=rows.left[surveyed],
        right=rows.right[surveyed],
        fit=found.fit,
        **elements,
    )
