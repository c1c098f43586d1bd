"""Patterns in a result that point to a mistake in the set-up, and not to single blunders."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.screening import named_points

# In radians, or as a share of the network's extent.
_GROSS = 0.01
_ANGLES = {
    "horizontal angles": (
        ("direction", "angle", "azimuth"),
        "their unit and sense, where x and y point, and whether faces or setups are mixed",
    ),
    "zenith angles": (("z-angle",), "their unit, and that they count from the zenith"),
}


def angle_alarms(equations: Equations, x: Array) -> list[str]:
    """Signs that the angles were read in the wrong unit or frame."""
    found, gross = [], np.abs(equations.residuals(x)) > _GROSS
    kinds = np.array([given.kind for given in equations.observations])
    for name, (members, advice) in _ANGLES.items():
        off = gross[np.isin(kinds, members)]
        if off.sum() >= max(3, len(off) / 4):
            found.append(
                f"{off.sum():,} of {len(off):,} {name} are off by more than half a degree. "
                f"So many are seldom blunders: check {advice}."
            )
    return found


def datum_moves(equations: Equations, x: Array) -> Array:
    """How far each point's datum coordinates lie from those given, in metres."""
    given = np.array([mark.position for mark in equations.network._marks.values()])
    moves = np.nan_to_num(equations.positions(x) - given)
    return moves * (equations.free & (equations.roles == "datum"))


def datum_alarms(equations: Equations, x: Array) -> list[str]:
    """A free network follows a mistyped datum point, or lies mirrored, and no residual shows it."""
    moves = np.hypot(*datum_moves(equations, x)[:, :2].T)
    if not moves.any():
        return []
    extent = np.hypot(*np.ptp(equations.positions(x)[equations.needed[:, 0], :2], axis=0))
    if not moves.max() > 2 * _GROSS * extent:
        return []
    return [
        f"Datum point {equations.ids[moves.argmax()]} lies {moves.max():,.3f} m from its given "
        "position. Check the coordinates of the datum points: they place the whole network, "
        "which may also be mirrored."
    ]


def doubtful_points(equations: Equations, rejected: Mask) -> list[str]:
    """Name the points at which half of the observations or more are blunders."""
    names = [equations.ids[at] for at in np.flatnonzero(equations.points_mostly_in(rejected))]
    if not names:
        return []
    return [
        f"Half or more of the observations of {named_points(names)} are blunders. "
        "The point may be at fault: check its given coordinates, its id and its centring."
    ]
