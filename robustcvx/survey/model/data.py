"""A survey network: points, observations and their covariances."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robustcvx.arrays import Indices, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.survey.model.covariance import checked_covariance
from robustcvx.survey.model.earth import USUAL_REFRACTION, projection
from robustcvx.survey.model.instrument import Instrument
from robustcvx.survey.model.records import (
    ANGLE_UNITS,
    ANGULAR,
    AXES,
    DEGREE,
    METRE,
    NEEDS,
    LeftOut,
    Mark,
    Observation,
    compass,
    number,
    point_id,
    sexagesimal,
    unpacked,
)

# Sights that graze hot or frozen ground reach coefficients of several units, but hardly this.
_LARGEST_REFRACTION = 10


class NetworkData:
    """The points and observations of a network as they were given. See `Network`."""

    # Defaults, which also complete a network that release 0.1 pickled.
    crs: str | None = None
    curvature = False
    refraction = 0.0
    instrument = Instrument()
    _is_packed = False
    _skips_undeclared = False
    # Whether a reader made up the coordinates, for a field file that has none.
    _is_local = False
    _frame_notes: tuple[str, ...] = ()

    def __init__(
        self,
        *,
        axes: str | None = None,
        clockwise: bool = True,
        angle_unit: str = "gon",
        sigma0: float = 1.0,
        rescale: bool = True,
        confidence: float = 0.95,
        description: str = "",
        crs: Any = None,
        curvature: bool | None = None,
        refraction: float | None = None,
        instrument: Instrument | None = None,
    ) -> None:
        self._set_earth(crs, curvature, refraction)
        if axes is None:
            axes = "ne" if self.crs is None else projection(self.crs).axes
        compass(axes)
        self._read_angles_in(angle_unit)
        if instrument is not None:
            if not isinstance(instrument, Instrument):
                raise InputError(f"instrument must be an Instrument, not {instrument!r}")
            self.instrument = instrument
        if number(sigma0, "sigma0") <= 0:
            raise InputError(f"the a priori standard deviation must be positive, not {sigma0}")
        if not 0 < confidence < 1:
            raise InputError(f"the confidence level must lie between 0 and 1, not {confidence}")
        self.axes, self.clockwise = axes, clockwise
        self.sigma0, self.rescale, self.confidence = sigma0, rescale, confidence
        self.description = description
        self._marks: dict[str, Mark] = {}
        self._observations: list[Observation] = []
        self._correlations: list[tuple[Indices, Matrix]] = []
        self._correlated: set[int] = set()
        self._notes: list[str] = []
        self._unread: list[LeftOut] = []

    def _read_angles_in(self, unit: str) -> None:
        """DDD.MMSS is a way to write degrees, and results are in decimal ones."""
        if unit not in (*ANGLE_UNITS, "dms"):
            raise InputError(f"angle_unit must be gon, deg or dms, not {unit!r}")
        self.angle_unit, self._is_packed = unit.replace("dms", "deg"), unit == "dms"

    def _set_earth(self, crs: Any, curvature: bool | None, refraction: float | None) -> None:
        is_implied = crs is not None or refraction is not None
        if curvature is not None and not curvature and is_implied:
            raise InputError("crs and refraction model the curved earth, so curvature must be on")
        if crs is not None:
            self.crs = str(crs)
            projection(self.crs)
        self.curvature = bool(curvature or is_implied)
        if self.curvature:
            self.refraction = number(
                USUAL_REFRACTION if refraction is None else refraction, "refraction"
            )
            if abs(self.refraction) > _LARGEST_REFRACTION:
                raise InputError(f"refraction is a coefficient such as 0.13, not {refraction}")

    def __repr__(self) -> str:
        return f"<Network of {len(self._marks)} points and {len(self._observations)} observations>"

    def add_point(
        self,
        id: object,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        *,
        fix: str = "",
        datum: str = "",
        geoid: float | None = None,
        deflection: tuple[float, float] | None = None,
    ) -> None:
        """Declare a point. Coordinates that are not fixed are start values, and may be left out.

        `fix` ("xy", "z" or "xyz") holds coordinates constant. `datum` names those that define
        the datum of a free network, by moving least from the values given here.

        On the curved earth, `geoid` is the geoid's height above the ellipsoid in metres, which
        makes z a height above the geoid. `deflection` is that of the vertical, (ξ, η) to the north
        and east, in arc seconds. Both are interpolated for the points that lack them.

        Parameters
        ----------
        id
            The point's name.
        x, y, z : float, optional
            Its coordinates, in metres.
        """
        name = point_id(id)
        if name in self._marks:
            raise InputError(f"point {name} is declared twice")
        if (x is None) != (y is None):
            raise InputError(f"point {name} needs both x and y, or neither")
        if deflection is not None and np.shape(deflection) != (2,):
            raise InputError(f"the deflection at point {name} must be a pair (ξ, η)")
        if not self.curvature and (geoid is not None or deflection is not None):
            raise InputError(f"the geoid at point {name} needs a crs, or curvature")
        height, xi, eta = (
            math.nan if part is None else number(part, f"the geoid at point {name}")
            for part in (geoid, *((None, None) if deflection is None else deflection))
        )
        mark = Mark(geoid=(height, xi, eta))
        for column, value in enumerate((x, y, z)):
            if value is not None:
                mark.position[column] = number(value, f"{AXES[column]} of point {name}")
        for option, role, axes in (("datum", "datum", datum), ("fix", "fixed", fix)):
            if not isinstance(axes, str) or axes.lower() not in ("", "xy", "z", "xyz"):
                raise InputError(f"{option} of point {name} must be xy, z or xyz, not {axes!r}")
            mark.roles.update(dict.fromkeys(axes.lower(), role))
        for axis in fix.lower():
            if math.isnan(mark.position[AXES.index(axis)]):
                raise InputError(f"point {name} is fixed in {axis} but has no {axis}")
        self._marks[name] = mark

    def add(
        self,
        kind: str,
        station: object,
        target: object,
        value: float | str,
        *,
        stdev: float | None = None,
        backsight: object = None,
        setup: object = None,
        instrument_height: float = 0.0,
        target_height: float = 0.0,
        length: float | None = None,
    ) -> int:
        """Add one observation and return its row, counted from 0.

        Parameters
        ----------
        kind : str
            "dh", "distance" (horizontal), "e-distance" (on the ellipsoid), "direction", "angle",
            "azimuth", "s-distance", "z-angle", a vector's "dx", "dy" or "dz", or the station's
            own "x", "y" or "z", for which `target` is None.
        stdev : float, optional
            In mm, cc or arc seconds. By default it is that of the network's `instrument`.
        backsight : optional
            The point that an "angle" is measured from.
        setup : optional
            A label. Directions with the same station and label share one orientation unknown.
        instrument_height, target_height : float
            In metres. They apply to slope distances and zenith angles.
        length : float, optional
            Of a levelling line, in metres, for the instrument's deviation per √km.
        station, target
            The points' ids.
        value : float or str
            In metres, or in the network's `angle_unit`.
        """
        if kind not in NEEDS:
            raise InputError(
                f"{kind!r} is no kind of observation; use {listing(NEEDS, len(NEEDS))}"
            )
        if (kind == "angle") != (backsight is not None):
            raise InputError("an angle needs a backsight, and no other kind takes one")
        if kind in AXES and target is not None:
            raise InputError(f"an observed {kind} belongs to one point and takes no target")
        unit = ANGLE_UNITS[self.angle_unit] if kind in ANGULAR else METRE
        if kind in ANGULAR and (degrees := sexagesimal(value)) is not None:
            unit, value = DEGREE, degrees
        elif kind in ANGULAR and self._is_packed:
            value = unpacked(value, f"the {kind}")
        value, centring = number(value, f"the value of the {kind}"), 0.0
        if stdev is None:
            stdev = self.instrument._stdev(kind, abs(value), unit, length)
            centring = self.instrument.centring * METRE.fine_size
        above = number(instrument_height, "the instrument height")
        new = Observation(
            kind,
            point_id(station),
            None if kind in AXES else point_id(target),
            value * unit.size,
            number(stdev, f"the standard deviation of the {kind}") * unit.fine_size,
            unit,
            None if backsight is None else point_id(backsight),
            None if setup is None else str(setup),
            number(target_height, "the target height") - above,
            instrument_height=above,
            centring=centring,
        )
        if new.sigma <= 0:
            raise InputError(f"{new} needs a positive standard deviation, not {stdev}")
        if kind.endswith("distance") and new.value <= 0:
            raise InputError(f"{new} must be positive, not {value}")
        if new.station in (new.target, new.backsight):
            raise InputError(f"{new} goes from a point to itself")
        self._observations.append(new)
        return len(self._observations) - 1

    def add_vector(
        self, station: object, target: object, vector: ArrayLike, *, cov: ArrayLike
    ) -> list[int]:
        """Add a GNSS vector (dx, dy, dz) with its 3 × 3 covariance in mm², and return its rows.

        With a `crs` it is geocentric. Otherwise it is the difference of the coordinates.

        Parameters
        ----------
        station, target
            The ids of the points at its two ends.
        vector : array
            From `station` to `target`, in metres.
        cov : array
            Its covariance.
        """
        parts = np.ravel(vector)
        if len(parts) != 3:
            raise InputError(f"a vector has three components, not {len(parts)}")
        values = [number(part, "a component of the vector") for part in parts]
        checked = checked_covariance(cov, 3)
        rows = [
            self.add(f"d{axis}", station, target, value, stdev=1.0)
            for axis, value in zip(AXES, values, strict=True)
        ]
        self.correlate(rows, checked)
        return rows

    def correlate(self, rows: Sequence[int], cov: ArrayLike) -> None:
        """Give these rows a joint covariance, in the products of their units (mm², mm·cc, ...).

        Its diagonal replaces their standard deviations.

        Parameters
        ----------
        rows : list of int
            As `add` returned them.
        cov : array
            A row and a column for each.
        """
        if len(set(rows)) != len(rows) or not all(0 <= i < len(self._observations) for i in rows):
            raise InputError(f"rows must be distinct rows of the network, not {listing(rows)}")
        if again := self._correlated.intersection(rows):
            raise InputError(f"rows {listing(sorted(again))} already have a covariance")
        matrix = checked_covariance(cov, len(rows))
        deviations = np.sqrt(matrix.diagonal())
        for row, deviation in zip(rows, deviations, strict=True):
            old = self._observations[row]
            self._observations[row] = replace(old, sigma=deviation * old.unit.fine_size, centring=0)
        self._correlated.update(rows)
        if matrix.nnz > len(rows):
            shrink = sparse.diags_array(1 / deviations)
            self._correlations.append((np.array(rows), (shrink @ matrix @ shrink).tocoo()))

    def rows(self, *kinds: str) -> list[int]:
        """The rows that hold these kinds of observation, as `MaxShift(limit, rows=...)` takes."""
        if unknown := set(kinds) - set(NEEDS):
            raise InputError(f"{listing(unknown)} is no kind of observation")
        return [row for row, given in enumerate(self._observations) if given.kind in kinds]

    def _copy(self) -> Self:
        """A copy that later additions to either network do not reach."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin
