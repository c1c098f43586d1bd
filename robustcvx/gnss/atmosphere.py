"""Delays in the troposphere and the ionosphere."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.gnss.geodesy import DAY, LIGHT_SPEED

# A broadcast of middling solar activity (1 January 2004), for files that hold none.
TYPICAL_KLOBUCHAR = np.array(
    [[1.118e-8, -7.451e-9, -5.961e-8, 1.192e-7], [1.167e5, -2.294e5, -1.311e5, 1.049e6]]
)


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


def klobuchar_delay(
    coefficients: Array, latitude: Array, longitude: Array, sight: Array, time: Array
) -> Array:
    """The ionosphere's delay of GPS L1 code in metres, by IS-GPS-200, section 20.3.3.5.2.5.

    `coefficients` has the rows α and β, and `sight` unit vectors in east, north and up.
    The numbers below are the specification's, whose angles are in semicircles.
    """
    elevation = np.arcsin(sight[:, 2].clip(0, 1)) / np.pi
    azimuth = np.arctan2(sight[:, 0], sight[:, 1])
    central_angle = 0.0137 / (elevation + 0.11) - 0.022
    north = (latitude / np.pi + central_angle * np.cos(azimuth)).clip(-0.416, 0.416)
    east = longitude / np.pi + central_angle * np.sin(azimuth) / np.cos(np.pi * north)
    magnetic = north + 0.064 * np.cos(np.pi * (east - 1.617))
    amplitude, period = np.polynomial.polynomial.polyval(magnetic, coefficients.T)
    angle = 2 * np.pi * ((DAY / 2 * east + time) % DAY - 50_400) / np.maximum(period, 72_000)
    daytime = np.maximum(amplitude, 0) * (1 - angle**2 / 2 + angle**4 / 24) * (np.abs(angle) < 1.57)
    return LIGHT_SPEED * (1 + 16 * (0.53 - elevation) ** 3) * (5e-9 + daytime)
