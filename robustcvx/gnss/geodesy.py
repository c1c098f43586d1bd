"""Constants of GPS and WGS 84, local axes, and the troposphere."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array

LIGHT_SPEED = 299_792_458.0
WAVELENGTH = LIGHT_SPEED / 1575.42e6
EARTH_ROTATION = 7.2921151467e-5
WEEK = 604_800.0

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


def zenith_delay(height: Array) -> Array:
    """Saastamoinen's tropospheric delay in metres, for a standard atmosphere at 50% humidity."""
    height = np.clip(height, -1000.0, 40_000.0)
    pressure = 1013.25 * (1 - 2.2557e-5 * height) ** 5.2568
    kelvin = np.maximum(288.15 - 0.0065 * height, 216.65)
    vapour = 0.5 * 6.108 * np.exp((17.15 * kelvin - 4684.0) / (kelvin - 38.45))
    return 0.002277 * (pressure + (1255.0 / kelvin + 0.05) * vapour)


def slant_factor(sine: Array) -> Array:
    """Black and Eisner's ratio of slant to zenith delay, from the sine of the elevation."""
    return 1.001 / np.sqrt(0.002001 + sine**2)
