"""Where on the earth a pair of plan coordinates lies: by a map projection, or on a local sphere."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.survey.model.records import compass

MEAN_RADIUS = 6_371_000.0
# Gauss's coefficient of refraction, the usual one for daytime sights well above the ground.
USUAL_REFRACTION = 0.13
# Projections are often used a zone beyond their stated area. In degrees.
_MARGIN = 6.0


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid of revolution. Latitudes and longitudes are in radians."""

    semi_major: float
    eccentricity_squared: float = 0.0

    def geocentric(self, latitude: Array, longitude: Array, height: Array | float = 0.0) -> Array:
        """X, Y and Z, along the last axis."""
        e2, up = self.eccentricity_squared, horizon(latitude, longitude)[..., 2, :]
        prime_vertical = self.semi_major / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
        foot = prime_vertical[..., None] * up * [1, 1, 1 - e2]
        return foot + np.asarray(height)[..., None] * up

    def geodetic(self, geocentric: Array) -> tuple[Array, Array, Array]:
        """Latitude, longitude and height. Each turn of the iteration gains a factor of e²."""
        (x, y, z), e2 = geocentric.T, self.eccentricity_squared
        latitude, longitude = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
        for _ in range(8):
            prime_vertical = self.semi_major / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
            latitude = np.arctan2(z + e2 * prime_vertical * np.sin(latitude), np.hypot(x, y))
        above = geocentric - self.geocentric(latitude, longitude)
        return latitude, longitude, np.vecdot(above, horizon(latitude, longitude)[..., 2, :])

    def radius(self, latitude: Array) -> Array:
        """The Gaussian mean radius of curvature, √(MN)."""
        e2 = self.eccentricity_squared
        return self.semi_major * np.sqrt(1 - e2) / (1 - e2 * np.sin(latitude) ** 2)


def horizon(latitude: Array, longitude: Array) -> Array:
    """The geocentric unit vectors north, east and up, as the rows of a matrix for each place."""
    sin, cos = np.sin(latitude), np.cos(latitude)
    along, across = np.cos(longitude), np.sin(longitude)
    rows = (
        (-sin * along, -sin * across, cos),
        (-across, along, np.zeros_like(sin)),
        (cos * along, cos * across, sin),
    )
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


class Surface(Protocol):
    """The surface that plan coordinates lie on, and the z that it has."""

    ellipsoid: Ellipsoid
    level: float

    def geographic(self, plan: Array) -> tuple[Array, Array]:
        """Latitude and longitude of rows (north, east)."""


class LocalSphere:
    """A stereographic plane about `centre` (north, east), true to scale at the height `level`.

    The centre is put on the equator, where north stays parallel to the grid.
    """

    def __init__(self, centre: Array, level: float) -> None:
        self.ellipsoid, self.centre, self.level = Ellipsoid(MEAN_RADIUS + level), centre, level

    def geographic(self, plan: Array) -> tuple[Array, Array]:
        north, east = ((plan - self.centre) / (2 * self.ellipsoid.semi_major)).T
        outward = (1 - north**2 - east**2) / 2
        return np.arctan2(north, np.hypot(east, outward)), np.arctan2(east, outward)


def reference_system(name: Any) -> Any:
    """The `pyproj.CRS` of this name."""
    try:
        import pyproj
    except ImportError:
        raise InputError(
            "a coordinate reference system needs pyproj; "
            "in robustcvx's folder, run: pip install '.[crs]'"
        ) from None
    try:
        return pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{name!r} is no coordinate reference system; give a code such as EPSG:25832, "
            "a PROJ string or WKT"
        ) from None


class Projection:
    """A projected coordinate reference system. `axes` are its own, in its own order."""

    level = 0.0

    def __init__(self, name: Any) -> None:
        crs = reference_system(name)
        self.crs = crs = crs.source_crs if crs.is_bound else crs
        self.name = str(name) if crs.name == "unknown" else crs.name
        if crs.is_compound:
            raise InputError(
                f"{self.name} includes a height system. Give its projected part alone, and the "
                "geoid heights of the points"
            )
        if not crs.is_projected:
            raise InputError(
                f"{self.name} is not a map projection. Give a projected system, such as a UTM zone"
            )
        first, second = crs.axis_info[:2]
        if first.unit_conversion_factor != 1:
            raise InputError(
                f"{self.name} counts in {first.unit_name}, but a network is in metres. "
                "Give the system's metric version"
            )
        # About a pole both axes point along meridians, and only their names tell them apart.
        is_polar = first.direction == second.direction
        self.axes = "".join(
            (a.name if is_polar else a.direction)[0].lower() for a in (first, second)
        )
        self._compass = compass(self.axes)
        shape, geodetic = crs.ellipsoid, crs.geodetic_crs
        flattened = (shape.semi_minor_metre / shape.semi_major_metre) ** 2
        self.ellipsoid = Ellipsoid(shape.semi_major_metre, 1 - flattened)
        self._order = slice(None, None, 1 if geodetic.axis_info[0].direction == "north" else -1)
        self._radians = geodetic.axis_info[0].unit_conversion_factor
        self._meridian = crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor

        from pyproj import Transformer

        self._transformer = Transformer.from_crs(crs, geodetic)

    def geographic(self, plan: Array) -> tuple[Array, Array]:
        angles = np.array(self._transformer.transform(*(plan @ self._compass).T.tolist()))
        angles[~np.isfinite(angles)] = np.nan
        latitude, longitude = angles[self._order] * self._radians
        return latitude, longitude + self._meridian

    def plan(self, latitude: Array, longitude: Array) -> Array:
        """Rows (north, east): the inverse of `geographic`."""
        angles = np.array([latitude, longitude - self._meridian])[self._order] / self._radians
        first, second = angles.tolist()
        own = self._transformer.transform(first, second, direction="INVERSE")
        return np.transpose(own) @ self._compass.T

    def jacobian(self, plan: Array, height: float = 0.0) -> Array:
        """The change of X, Y and Z with north, east and height, at one place."""
        # Central differences over a metre: the rounding of X, Y and Z is 1e-9 of that.
        steps = np.vstack([np.eye(3), -np.eye(3)]) / 2
        ends = self.ellipsoid.geocentric(
            *self.geographic(plan + steps[:, :2]), height + steps[:, 2]
        )
        return (ends[:3] - ends[3:]).T

    def covers(self, plan: Array) -> bool:
        """Whether a place (north, east) lies in or near the area that the system is meant for."""
        latitude, longitude = np.degrees(self.geographic(plan[None]))[:, 0]
        if self.crs.area_of_use is None or np.isnan(latitude):
            return not np.isnan(latitude)
        west, south, east, north = self.crs.area_of_use.bounds
        width = (east - west) % 360 or 360
        is_between = (longitude - west + _MARGIN) % 360 <= width + 2 * _MARGIN
        return bool(is_between and south - _MARGIN <= latitude <= north + _MARGIN)


@functools.lru_cache(maxsize=8)
def projection(name: str) -> Projection:
    """The projection of this name. PROJ takes some milliseconds to look one up."""
    return Projection(name)
