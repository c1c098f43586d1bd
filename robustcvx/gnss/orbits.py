"""Satellite orbits and clocks from Keplerian elements, by the GPS interface specification."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.gnss.geodesy import EARTH_ROTATION, LIGHT_SPEED, WEEK
from robustcvx.gnss.text import read_text

ELEMENTS = (
    *("sqrt_a", "e", "m0", "delta_n", "omega0", "i0", "omega", "omega_dot", "idot"),
    *("cuc", "cus", "crc", "crs", "cic", "cis"),
)
CLOCK = ("af0", "af1", "af2")
# toe and toc are seconds from the start of `week`.
ORBIT = np.dtype(
    [(name, float) for name in ("prn", "health", "week", "toe", "toc", *ELEMENTS, *CLOCK)]
)

_GRAVITY = 3.986005e14
# An ephemeris is fitted to four hours; a minute more covers its issue just before the hour.
_VALID_FOR = 7260.0
_YUMA_FIELDS = {
    "id": "prn",
    "health": "health",
    "eccentricity": "e",
    "time of applicability": "toe",
    "orbital inclination": "i0",
    "rate of right ascen": "omega_dot",
    "sqrt": "sqrt_a",
    "right ascen at": "omega0",
    "argument of perigee": "omega",
    "mean anom": "m0",
    "week": "week",
}


def satellite_name(prn: float) -> str:
    return f"G{int(prn):02d}"


def orbit_state(orbits: np.ndarray, week: int, time: Array) -> tuple[Array, Array]:
    """Earth-fixed positions, and clock offsets in seconds, `time` seconds into `week`."""
    time = time + (week - orbits["week"]) * WEEK
    age = time - orbits["toe"]
    e, axis = orbits["e"], orbits["sqrt_a"] ** 2
    mean = orbits["m0"] + (np.sqrt(_GRAVITY / axis**3) + orbits["delta_n"]) * age
    eccentric = mean + e * np.sin(mean)
    # Newton's method on Kepler's equation: three steps reach rounding error for e up to 0.1.
    for _ in range(3):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    sine, cosine = np.sin(eccentric), np.cos(eccentric)
    angle = np.arctan2(np.sqrt(1 - e**2) * sine, cosine - e) + orbits["omega"]

    sine2, cosine2 = np.sin(2 * angle), np.cos(2 * angle)
    angle = angle + orbits["cus"] * sine2 + orbits["cuc"] * cosine2
    radius = axis * (1 - e * cosine) + orbits["crs"] * sine2 + orbits["crc"] * cosine2
    tilt = orbits["i0"] + orbits["idot"] * age + orbits["cis"] * sine2 + orbits["cic"] * cosine2
    node = orbits["omega0"] + orbits["omega_dot"] * age - EARTH_ROTATION * time
    along, across = radius * np.cos(angle), radius * np.sin(angle)
    flat = across * np.cos(tilt)
    x, y = along * np.cos(node) - flat * np.sin(node), along * np.sin(node) + flat * np.cos(node)

    since = time - orbits["toc"]
    relativity = -2 * np.sqrt(_GRAVITY * axis) * e * sine / LIGHT_SPEED**2
    clock = orbits["af0"] + since * (orbits["af1"] + since * orbits["af2"]) + relativity
    return np.stack([x, y, across * np.sin(tilt)], axis=-1), clock


def nearest_orbits(
    orbits: np.ndarray, prns: Indices, week: int, time: Array
) -> tuple[Indices, Mask]:
    """For each time and satellite, the nearest ephemeris, and whether it is near enough."""
    toe = orbits["toe"] + (orbits["week"] - week) * WEEK
    chosen = np.zeros((len(time), len(prns)), dtype=np.intp)
    found = np.zeros(chosen.shape, dtype=bool)
    for column, prn in enumerate(prns):
        own = np.flatnonzero(orbits["prn"] == prn)
        if own.size:
            ages = np.abs(time[:, None] - toe[own])
            chosen[:, column] = own[ages.argmin(axis=1)]
            found[:, column] = ages.min(axis=1) <= _VALID_FOR
    return chosen, found


def nominal_constellation() -> np.ndarray:
    """Thirty satellites on circular orbits of GPS size: six planes at 55°, evenly filled."""
    plane, slot = np.divmod(np.arange(30), 5)
    orbits = np.zeros(30, ORBIT)
    orbits["prn"] = np.arange(1, 31)
    orbits["week"] = 964
    orbits["sqrt_a"] = np.sqrt(26_559_710.0)
    orbits["i0"] = np.radians(55.0)
    orbits["omega0"] = np.radians(60.0 * plane)
    orbits["m0"] = np.radians(72.0 * slot + 12.0 * plane)
    return orbits


def read_yuma(path: str | Path) -> np.ndarray:
    """The healthy satellites of a YUMA almanac."""
    records: list[dict[str, float]] = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        label, colon, value = re.sub(r"\s+", " ", line).strip().lower().partition(":")
        field = next((name for key, name in _YUMA_FIELDS.items() if label.startswith(key)), None)
        if field == "prn" and colon:
            records.append({})
        if field and colon and records:
            try:
                records[-1][field] = float(value.replace("d", "e"))
            except ValueError:
                raise InputError(f"{path}, line {number}: {value.strip()!r} is no number") from None
    orbits = np.zeros(len(records), ORBIT)
    for row, record in enumerate(records):
        for key, field in _YUMA_FIELDS.items():
            if field not in record:
                name = satellite_name(record["prn"])
                raise InputError(f"{path} is truncated or damaged: {name} has no '{key}' line")
            orbits[field][row] = record[field]
    orbits = orbits[(orbits["health"] == 0) & is_plausible(orbits)]
    if not len(orbits):
        raise InputError(f"{path} is not a YUMA almanac with any healthy satellite")
    return orbits


def is_plausible(orbits: np.ndarray) -> Mask:
    """Which records describe an orbit of about the size and shape of a GPS one."""
    return (np.abs(orbits["sqrt_a"] - 5150) < 500) & (orbits["e"] >= 0) & (orbits["e"] < 0.1)
