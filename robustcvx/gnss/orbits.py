"""Satellite orbits and clocks from broadcast ephemerides, by each system's specification."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.gnss.geodesy import LIGHT_SPEED, WEEK
from robustcvx.gnss.systems import ALL_SYSTEMS, SYSTEMS

ELEMENTS = (
    *("sqrt_a", "e", "m0", "delta_n", "omega0", "i0", "omega", "omega_dot", "idot"),
    *("cuc", "cus", "crc", "crs", "cic", "cis"),
)
CLOCK = ("af0", "af1", "af2")
# `system` indexes ALL_SYSTEMS, and toe and toc are GPS seconds from the start of `week`.
# GLONASS has no elements, but a `state` (position, velocity, lunisolar acceleration) and a channel.
_NUMBERS = ("prn", "health", "week", "toe", "toc", "group_delay", "channel", *ELEMENTS, *CLOCK)
ORBIT = np.dtype(
    [("system", np.intp), *((name, float) for name in _NUMBERS), ("state", float, (3, 3))]
)

_GLONASS, _GALILEO, _BEIDOU = map(ALL_SYSTEMS.index, "REC")
_GRAVITY, _ROTATION, _TIME_LAG, _VALID_FOR = np.array(
    [(s.gravity, s.rotation, s.time_lag, s.valid_for) for s in SYSTEMS.values()]
).T
# PZ-90's second zonal harmonic times the square of its equatorial radius.
_OBLATENESS = 1.0826257e-3 * 6_378_136.0**2
# Seconds. Runge-Kutta steps of this length keep a GLONASS orbit to a millimetre.
_STEP = 60.0
# BeiDou gives the elements of its geostationary satellites in a frame inclinationed by this angle.
_GEOSTATIONARY_TILT = np.radians(-5.0)
# A Galileo ephemeris is fitted to the hours after its reference time, and is poor before it.
_EARLY_PENALTY = 4.0


def satellite_name(prn: float, system: int = 0) -> str:
    return f"{ALL_SYSTEMS[system]}{int(prn):02d}"


def records_of(orbits: np.ndarray, name: str) -> Indices:
    """Where a satellite's ephemerides are."""
    in_system = orbits["system"] == ALL_SYSTEMS.index(name[0])
    return np.flatnonzero(in_system & (orbits["prn"] == int(name[1:])))


def orbit_state(
    orbits: np.ndarray, chosen: Indices, week: int, time: Array | float
) -> tuple[Array, Array]:
    """Earth-fixed positions, and clock offsets in seconds, `time` GPS seconds into `week`.

    `chosen` indexes `orbits`, and broadcasts against `time`.
    """
    chosen, time = np.broadcast_arrays(chosen, time + (week - orbits["week"][chosen]) * WEEK)
    since = time - orbits["toc"][chosen]
    af0, af1, af2 = (orbits[name][chosen] for name in CLOCK)
    clock = af0 + since * (af1 + since * af2)
    age, position = time - orbits["toe"][chosen], np.empty((*time.shape, 3))
    glonass = orbits["system"][chosen] == _GLONASS
    if glonass.any():
        position[glonass] = _integrated(orbits["state"], chosen[glonass], age[glonass])
    position[~glonass], relativity = _keplerian(orbits, chosen[~glonass], age[~glonass])
    clock[~glonass] += relativity
    return position, clock


def _keplerian(records: np.ndarray, chosen: Indices, age: Array) -> tuple[Array, Array]:
    """Positions and the clocks' relativistic terms (IS-GPS-200, table 20-IV)."""
    orbits = {name: records[name][chosen] for name in ("system", "prn", "toe", *ELEMENTS)}
    system = orbits["system"]
    e, axis, gravity = orbits["e"], orbits["sqrt_a"] ** 2, _GRAVITY[system]
    mean = orbits["m0"] + (np.sqrt(gravity / axis**3) + orbits["delta_n"]) * age
    eccentric = mean + e * np.sin(mean)
    # Newton's method on Kepler's equation: three steps reach rounding error for e up to 0.2.
    for _ in range(3):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    sine, cosine = np.sin(eccentric), np.cos(eccentric)
    angle = np.arctan2(np.sqrt(1 - e**2) * sine, cosine - e) + orbits["omega"]

    sine2, cosine2 = np.sin(2 * angle), np.cos(2 * angle)
    angle = angle + orbits["cus"] * sine2 + orbits["cuc"] * cosine2
    radius = axis * (1 - e * cosine) + orbits["crs"] * sine2 + orbits["crc"] * cosine2
    inclination = (
        orbits["i0"] + orbits["idot"] * age + orbits["cis"] * sine2 + orbits["cic"] * cosine2
    )
    rotation = _ROTATION[system]
    node = orbits["omega0"] + orbits["omega_dot"] * age
    node -= rotation * (orbits["toe"] - _TIME_LAG[system])
    along, across = radius * np.cos(angle), radius * np.sin(angle)
    position = rotated(
        np.c_[along, across * np.cos(inclination), across * np.sin(inclination)], -node
    )
    inclinationed = (system == _BEIDOU) & ((orbits["prn"] <= 5) | (orbits["prn"] >= 59))
    # With the axes in the order y, z, x, the same rotation is about x.
    position[inclinationed] = rotated(position[inclinationed][:, [1, 2, 0]], _GEOSTATIONARY_TILT)[
        :, [2, 0, 1]
    ]
    relativity = -2 * np.sqrt(gravity * axis) * e * sine / LIGHT_SPEED**2
    return rotated(position, rotation * age), relativity


def rotated(position: Array, angle: Array) -> Array:
    """Coordinates after the frame has turned by this angle about z, as the Earth does."""
    x, y, z = position.T
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.stack([cosine * x + sine * y, cosine * y - sine * x, z], axis=1)


def _integrated(states: Array, chosen: Indices, age: Array) -> Array:
    """GLONASS positions: whole steps for each ephemeris, then a part of one for each time."""
    used, which = np.unique(chosen, return_inverse=True)
    steps = np.round(age / _STEP).astype(np.intp)
    nodes = [states[used]]
    for _ in range(steps.max(initial=0)):
        nodes.append(_runge_kutta(nodes[-1], _STEP))
    for _ in range(-(first := steps.min(initial=0))):
        nodes.insert(0, _runge_kutta(nodes[0], -_STEP))
    nearest = np.array(nodes)[steps - first, which]
    return _runge_kutta(nearest, (age - _STEP * steps)[:, None, None])[:, 0]


def _runge_kutta(state: Array, step: Array | float) -> Array:
    first = _derivative(state)
    second = _derivative(state + step / 2 * first)
    third = _derivative(state + step / 2 * second)
    return state + step / 6 * (first + 2 * (second + third) + _derivative(state + step * third))


def _derivative(state: Array) -> Array:
    """The equations of motion in the rotating frame (GLONASS ICD 5.1, appendix A.3.1.2)."""
    (x, y, z), (vx, vy, _) = state[:, 0].T, state[:, 1].T
    rotation, square = _ROTATION[_GLONASS], x * x + y * y + z * z
    central = _GRAVITY[_GLONASS] / (square * np.sqrt(square))
    zonal = 1.5 * _OBLATENESS * central / square
    radial = -central - zonal * (1 - 5 * z * z / square)
    rate = np.zeros_like(state)
    rate[:, :2] = state[:, 1:]
    rate[:, 1, 0] += (radial + rotation**2) * x + 2 * rotation * vy
    rate[:, 1, 1] += (radial + rotation**2) * y - 2 * rotation * vx
    rate[:, 1, 2] += (radial - 2 * zonal) * z
    return rate


def nearest_orbits(
    orbits: np.ndarray, satellites: Sequence[str], week: int, time: Array
) -> tuple[Indices, Mask]:
    """For each time and satellite, the nearest ephemeris, and whether it is near enough."""
    toe = orbits["toe"] + (orbits["week"] - week) * WEEK
    chosen = np.zeros((len(time), len(satellites)), dtype=np.intp)
    found = np.zeros(chosen.shape, dtype=bool)
    for column, name in enumerate(satellites):
        own = records_of(orbits, name)
        if not own.size:
            continue
        # Of records with one reference time, the first counts.
        times, firsts = np.unique(toe[own], return_index=True)
        system = orbits["system"][own[0]]
        later = np.searchsorted(times, time).clip(max=len(times) - 1)
        neighbours = np.array([(later - 1).clip(0), later])
        ages = time - times[neighbours]
        ages = np.maximum(ages, -ages * (_EARLY_PENALTY if system == _GALILEO else 1))
        chosen[:, column] = own[firsts[np.where(ages[0] <= ages[1], *neighbours)]]
        found[:, column] = ages.min(axis=0) <= _VALID_FOR[system]
    return chosen, found


def is_plausible(orbits: np.ndarray) -> Mask:
    """Which records describe an orbit between 20,000 and 45,000 km from the Earth's centre."""
    glonass = orbits["system"] == _GLONASS
    radius = np.where(glonass, np.linalg.norm(orbits["state"][:, 0], axis=1), orbits["sqrt_a"] ** 2)
    return (radius > 2e7) & (radius < 4.5e7) & (orbits["e"] >= 0) & (orbits["e"] < 0.2)
