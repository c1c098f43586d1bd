"""Constants of GPS and WGS 84, GPS time, and local axes."""

from __future__ import annotations

from datetime import datetime, timedelta

import numpy as np

from robustcvx.arrays import Array

LIGHT_SPEED = 299_792_458.0
L1_FREQUENCY = 1575.42e6
WAVELENGTH = LIGHT_SPEED / L1_FREQUENCY
EARTH_ROTATION = 7.2921151467e-5
DAY = 86_400.0
WEEK = 7 * DAY
GPS_START = datetime(1980, 1, 6)

_AXIS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def to_ecef(latitude: float, longitude: float, height: float) -> Array:
    """Earth-centred coordinates in metres, from angles in radians."""
    normal = _AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across = (normal + height) * np.cos(latitude)
    along = (normal * (1 - _ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), along])


def to_geodetic(position: Array) -> tuple[Array, Array, Array]:
    """Latitude and longitude in radians, and ellipsoidal height, of points along the last axis."""
    x, y, z = np.moveaxis(position, -1, 0)
    across = np.hypot(x, y)
    latitude = np.arctan2(z, across * (1 - _ECCENTRICITY_SQUARED))
    for _ in range(4):
        sine = np.sin(latitude)
        normal = _AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * normal * sine, across)
    height = across * np.cos(latitude) + z * np.sin(latitude) - _AXIS**2 / normal
    return latitude, np.arctan2(y, x), height


def local_axes(position: Array) -> Array:
    """For each point, the matrix whose rows are its east, north and up."""
    latitude, longitude, _ = to_geodetic(position)
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    level = np.cos(latitude)
    up = np.stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def calendar(week: int, time: float) -> str:
    """GPS time as a date and time of day."""
    return str(GPS_START + timedelta(weeks=int(week), seconds=round(time)))
