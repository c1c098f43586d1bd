"""A survey network: points, observations and their covariances."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robustcvx.arrays import Indices, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.survey.covariance import checked_covariance
from robustcvx.survey.records import (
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

if TYPE_CHECKING:
    from robustcvx.model.losses import Loss
    from robustcvx.survey.result import Adjustment


class Network:
    """Points and the observations between them, in a local Cartesian frame with z up.

    Coordinates and lengths are in metres and their standard deviations in millimetres. Angles are
    in gon with standard deviations in cc (0.0001 gon), or in degrees with arc seconds.

    Parameters
    ----------
    axes : str
        The compass directions of +x and +y: "ne" has x north and y east, "en" the reverse.
    clockwise : bool
        The sense in which angles grow.
    angle_unit : {"gon", "deg"}
        For angles given as numbers. Text such as "12-05-07.5" is always in degrees.
    sigma0 : float
        The a priori standard deviation of unit weight. Weights are sigma0² C⁻¹.
    rescale : bool
        Whether reported precisions are scaled by the a posteriori estimate of sigma0.
    confidence : float
        The level of the global test.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=100.0, fix="z")
    >>> network.add_point("B")
    >>> for rise in (1.501, 1.499, 1.500, 1.560, 1.502):
    ...     _ = network.add("dh", "A", "B", rise, stdev=1.0)
    >>> result = network.adjust(rc.L1())
    >>> round(result.points["B"].z, 4), list(result.outliers.index)
    (101.501, [3])
    """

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

    def adjust(
        self,
        loss: Loss,
        solver: Any = "auto",
        constraints: Sequence[Any] = (),
        *,
        reject: bool = False,
        significance: float = 0.001,
        skip_unusable: bool = False,
        max_iter: int | None = None,
    ) -> Adjustment:
        """Minimise Σ ρ(residual / stdev) over the coordinates and orientations.

        Parameters
        ----------
        loss, solver
            As for `robustcvx.fit`.
        constraints
            `MaxShift` limits the residuals, in metres and radians, with rows counted as `add`
            counts them. Other constraints see the corrections to the start values.
        reject : bool
            Find the blunders with `loss`, then adjust by least squares without them.
        significance : float
            The chance that a good observation is flagged.
        skip_unusable : bool
            Leave out undeclared ids and points that cannot be determined, and list them in
            `left_out`, instead of raising an error.
        max_iter : int, optional
            The most linearisations.
        """
        from robustcvx.survey.adjusting import adjust
        from robustcvx.survey.solving import Options

        options = Options(loss, solver, constraints, reject, significance, skip_unusable, max_iter)
        return adjust(self._copy(), options)

    def _copy(self) -> Network:
        """A copy that later additions to either network do not reach."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin
