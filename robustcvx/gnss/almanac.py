"""Coarse GPS orbits for simulations: a nominal constellation, or a YUMA almanac."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from robustcvx.errors import InputError
from robustcvx.gnss.orbits import ORBIT, is_plausible, satellite_name
from robustcvx.gnss.rinex.compression import read_text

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
