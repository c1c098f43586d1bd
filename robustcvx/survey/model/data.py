"""A survey network: points, observations and their covariances."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robustcvx.arrays import Indices, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.survey.model.covariance import checked_covariance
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
)


class NetworkData:
    """The points and observations of a network as they were given. See `Network`."""

    def __init__(
        self,
        *,
        axes: str = "ne",
        clockwise: bool = True,
        angle_unit: str = "gon",
        sigma0: float = 1.0,
        rescale: bool = True,
        confidence: float = 0.95,
        description: str = "",
    ) -> None:
        compass(axes)
        if angle_unit not in ANGLE_UNITS:
            raise InputError(f"angle_unit must be gon or deg, not {angle_unit!r}")
        if number(sigma0, "sigma0") <= 0:
            raise InputError(f"the a priori standard deviation must be positive, not {sigma0}")
        if not 0 < confidence < 1:
            raise InputError(f"the confidence level must lie between 0 and 1, not {confidence}")
        self.axes, self.clockwise, self.angle_unit = axes, clockwise, angle_unit
        self.sigma0, self.rescale, self.confidence = sigma0, rescale, confidence
        self.description = description
        self._marks: dict[str, Mark] = {}
        self._observations: list[Observation] = []
        self._correlations: list[tuple[Indices, Matrix]] = []
        self._correlated: set[int] = set()
        self._notes: list[str] = []
        self._unread: list[LeftOut] = []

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
    ) -> None:
        """Declare a point. Coordinates that are not fixed are start values, and may be left out.

        `fix` ("xy", "z" or "xyz") holds coordinates constant. `datum` names those that define
        the datum of a free network, by moving least from the values given here.
        """
        name = point_id(id)
        if name in self._marks:
            raise InputError(f"point {name} is declared twice")
        if (x is None) != (y is None):
            raise InputError(f"point {name} needs both x and y, or neither")
        mark = Mark()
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
        stdev: float,
        backsight: object = None,
        setup: object = None,
        instrument_height: float = 0.0,
        target_height: float = 0.0,
    ) -> int:
        """Add one observation and return its row, counted from 0.

        Parameters
        ----------
        kind : str
            "dh", "distance" (horizontal), "direction", "angle", "azimuth", "s-distance",
            "z-angle", a vector's "dx", "dy" or "dz", or the station's own "x", "y" or "z", for
            which `target` is None.
        stdev : float
            In mm, cc or arc seconds.
        backsight : optional
            The point that an "angle" is measured from.
        setup : optional
            A label. Directions with the same station and label share one orientation unknown.
        instrument_height, target_height : float
            In metres. They apply to slope distances and zenith angles.
        """
        if kind not in NEEDS:
            raise InputError(f"{kind!r} is no kind of observation; use {listing(NEEDS, 13)}")
        if (kind == "angle") != (backsight is not None):
            raise InputError("an angle needs a backsight, and no other kind takes one")
        if kind in AXES and target is not None:
            raise InputError(f"an observed {kind} belongs to one point and takes no target")
        unit = ANGLE_UNITS[self.angle_unit] if kind in ANGULAR else METRE
        if kind in ANGULAR and (degrees := sexagesimal(value)) is not None:
            unit, value = DEGREE, degrees
        new = Observation(
            kind,
            point_id(station),
            None if kind in AXES else point_id(target),
            number(value, f"the value of the {kind}") * unit.size,
            number(stdev, f"the standard deviation of the {kind}") * unit.fine_size,
            unit,
            None if backsight is None else point_id(backsight),
            None if setup is None else str(setup),
            number(target_height, "the target height")
            - number(instrument_height, "the instrument height"),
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
        """Add a GNSS vector (dx, dy, dz) with its 3 × 3 covariance in mm², and return its rows."""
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
        """
        if len(set(rows)) != len(rows) or not all(0 <= i < len(self._observations) for i in rows):
            raise InputError(f"rows must be distinct rows of the network, not {listing(rows)}")
        if again := self._correlated.intersection(rows):
            raise InputError(f"rows {listing(sorted(again))} already have a covariance")
        matrix = checked_covariance(cov, len(rows))
        deviations = np.sqrt(matrix.diagonal())
        for row, deviation in zip(rows, deviations, strict=True):
            old = self._observations[row]
            self._observations[row] = replace(old, sigma=deviation * old.unit.fine_size)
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
