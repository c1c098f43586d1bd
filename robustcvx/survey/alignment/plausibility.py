"""What looks mistyped before an alignment is fitted, and what its points leave open."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustcvx.errors import InputError, listing
from robustcvx.survey.alignment.model import AxisModel
from robustcvx.survey.alignment.result import Alignment, AlignmentWarning

SIDES = ("entry", "exit")
# A point farther off than the track is long, and this many times farther than most, is mistyped.
_MISTYPED = 100
# So is a radius that is out by this factor, and also moves a typical point by these metres. A flat
# curve does not show its radius, and may be given any.
_RADIUS_FACTOR, _RADIUS_SHIFT = 2.0, 1.0


def mistyped_points(start: AxisModel, points: Any) -> dict[int, float]:
    """The rows and offsets of points so far off that they swing the axis under any convex loss."""
    local = start.local(points)
    offsets = start.axis.feet(local).offsets
    limit = max(2 * np.median(np.abs(local)), _MISTYPED * np.median(np.abs(offsets)))
    return {int(at): float(offsets[at]) for at in np.flatnonzero(np.abs(offsets) > limit)}


def mistyped_notices(offsets: dict[int, float], names: list[str], shape: str) -> list[Warning]:
    if not offsets:
        return []
    points, farthest = listing(names[at] for at in offsets), max(map(abs, offsets.values()))
    effect = "is left out of the loss" if shape == "curve" else "may distort the fit"
    message = f"point {points} lies up to {farthest:,.0f} m off and {effect}"
    return [AlignmentWarning(f"{message}; check its coordinates")]


def check_radius(free: AxisModel, radius: float | None, points: Any) -> None:
    """Refuse to hold a radius with which a whole curve cannot follow the points."""
    curvature = abs(free.axis.curvature)
    if radius is None or 1 / _RADIUS_FACTOR <= radius * curvature <= _RADIUS_FACTOR:
        return
    before, after = (
        np.median(np.abs(model.axis.feet(model.local(points)).offsets))
        for model in (free, free.with_radius(radius))
    )
    if after - before > _RADIUS_SHIFT:
        shown = f"a radius near {1 / curvature:,.0f} m" if curvature else "no curve"
        raise InputError(
            f"the points show {shown}, so no curve of {radius:g} m follows them; check the radius"
        )


def doubts(result: Alignment) -> list[Warning]:
    """What the points leave open about a whole curve."""
    if not result.joints:
        return []
    along, (ts, sc, cs, st), notes = result.chainage, result.joints, []
    for side, length, outside in zip(
        SIDES, result.transitions, (along < ts, along > st), strict=True
    ):
        if math.isnan(length):
            notes.append(
                f"the points show no {side} transition, so the arc runs to their end there"
            )
        elif outside.sum() < 2:
            notes.append(
                f"fewer than two points lie on the {side} straight, so the length of that "
                "transition is extrapolated"
            )
    if sc > along.max() or cs < along.min():
        notes.append("the points do not reach the arc, so its radius is extrapolated")
    return [AlignmentWarning(note) for note in notes]
