"""Checks that a network's model of the earth, and its angle unit, suit its data."""

from __future__ import annotations

import math

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.earth import MEAN_RADIUS, USUAL_REFRACTION, projection
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.records import DEGREE, METRE, compass
from robustcvx.survey.model.space import given_centre

# A z beyond this, in metres, is no height but a geocentric coordinate.
_HIGHEST = 10_000
# A decimal angle passes for DDD.MMSS with a chance of 0.6², so five in a row do once in 165 times.
_ENOUGH_ANGLES = 5
# Outside a shaft, few sights are this near to the vertical.
_STEEP = math.radians(30)


def check_location(network: NetworkData) -> list[str]:
    """Refuse coordinates that their reference system does not cover, and say what is assumed."""
    marks = network._marks.values()
    if network.crs is None or all(math.isnan(mark.position[0]) for mark in marks):
        return []
    system, turn, centre = projection(network.crs), compass(network.axes), given_centre(network)[:2]
    notes = []
    if not system.covers(turn @ centre):
        where = f"x = {centre[0]:.0f}, y = {centre[1]:.0f} with axes {network.axes}"
        if system.covers(turn @ centre[::-1]):
            raise InputError(
                f"{where} lies outside {system.name}, but inside if x and y are exchanged; "
                f"give axes {network.axes[::-1]}"
            )
        if np.isnan(system.geographic((turn @ centre)[None])).any():
            raise InputError(f"{where} lies outside what {system.name} can project")
        notes.append(f"{where} lies far outside the area of {system.name}. Check the system.")
    has_heights = network.rows("z") or not all(math.isnan(mark.position[2]) for mark in marks)
    if not has_heights and network.rows("distance", "s-distance"):
        notes.append(
            "No point has a height, so distances are taken as measured on the ellipsoid. "
            "Each 100 m of height would shorten them by 16 ppm: give a rough height."
        )
    return notes


def curvature_alarms(equations: Equations, x: Array) -> list[str]:
    """Say so if the flat model neglects more of some sight than its standard deviation.

    Curvature less refraction adds (1 − k) d / 2R to a zenith angle. The plumb lines diverge, so a
    length d at a height h above the network's centre is longer by d h / R.
    """
    if equations.network.curvature:
        return []
    positions = equations.positions(x)
    start, end = positions[equations.station], positions[equations.target]
    level = np.nan_to_num(np.hypot(*(end - start)[:, :2].T))
    kinds = np.array([given.kind for given in equations.observations])
    neglect = (kinds == "z-angle") * (1 - USUAL_REFRACTION) * level / (2 * MEAN_RADIUS)
    lengths = np.isin(kinds, ("distance", "s-distance")) & (np.abs(start[:, 2]) < _HIGHEST)
    if lengths.any():
        height = np.fmax(start[:, 2], -np.inf) - np.median(start[lengths, 2])
        height += np.nan_to_num(end[:, 2] - start[:, 2]) / 2 * (kinds == "s-distance")
        neglect[lengths] = np.abs(height[lengths]) * level[lengths] / MEAN_RADIUS
    excess = neglect / equations.sigma
    if not (count := int(np.count_nonzero(excess > 1))):
        return []
    worst = excess.argmax()
    size = neglect[worst] * (level[worst] if kinds[worst] == "z-angle" else 1) / METRE.fine_size
    return [
        f"The earth's curvature is neglected, but exceeds the standard deviation of {count:,} "
        f"sight{'s' * (count > 1)}: {size:,.1f} mm in {equations.observations[worst]}. Unless they "
        "are already reduced, use --curvature or --crs (curvature=True or crs= in Python)."
    ]


def steep_sight_alarms(network: NetworkData) -> list[str]:
    """Say so if the zenith angles look like elevations, which no redundancy need show."""
    angles = np.array([o.value for o in network._observations if o.kind == "z-angle"])
    steep = np.count_nonzero(np.abs(np.sin(angles)) < math.sin(_STEEP))
    if 2 * steep <= len(angles):
        return []
    return [
        f"{steep:,} of {len(angles):,} zenith angles lie within 30° of the vertical. If they count "
        "from the horizon, subtract them from 90° or 100 gon."
    ]


def packed_angle_alarms(network: NetworkData) -> list[str]:
    """Say so if all decimal degrees could be degrees, minutes and seconds."""
    degrees = {abs(o.value) / DEGREE.size for o in network._observations if o.unit == DEGREE}
    fractions = [f"{value:.9f}"[-9:] for value in degrees]
    # Round values fit either reading, and converted ones have endless digits.
    telling = [digits for digits in fractions if int(digits[2:])]
    if len(telling) < _ENOUGH_ANGLES or any(
        d[0] > "5" or d[2] > "5" or int(d[7:]) for d in telling
    ):
        return []
    return [
        f"All {len(degrees):,} angles in decimal degrees look like DDD.MMSS, with no minutes or "
        'seconds above 59. If they are, use --angle-unit dms (angle_unit="dms" in Python).'
    ]
