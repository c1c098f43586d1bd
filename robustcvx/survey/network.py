"""A survey network that can be adjusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from robustcvx.model.losses import Loss
from robustcvx.survey.estimation.adjusting import initial_state
from robustcvx.survey.estimation.solving import Options
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.result import Adjustment, conclude


class Network(NetworkData):
    """Points and the observations between them, with z up, in flat space or on the earth.

    Coordinates and lengths are in metres and their standard deviations in millimetres. Angles are
    in gon with standard deviations in cc (0.0001 gon), or in degrees with arc seconds.

    Parameters
    ----------
    axes : str, optional
        The compass directions of +x and +y: "ne" has x north and y east, "en" the reverse.
        By default they are those of `crs`, or else "ne".
    clockwise : bool
        The sense in which angles grow.
    angle_unit : {"gon", "deg", "dms"}
        For angles given as numbers; "dms" is DDD.MMSS. Text such as "12-05-07.5" is in degrees.
    sigma0 : float
        The a priori standard deviation of unit weight. Weights are sigma0² C⁻¹.
    rescale : bool
        Whether reported precisions are scaled by the a posteriori estimate of sigma0.
    confidence : float
        The level of the global test.
    crs : optional
        A projected coordinate reference system in metres, in any form that pyproj takes, such as
        "EPSG:25832". Observations are then as measured, on its ellipsoid, and vectors geocentric.
        Heights are ellipsoidal unless points have a `geoid` height.
    curvature : bool, optional
        Put a local network on a sphere. `crs` and `refraction` imply it.
    refraction : float, optional
        The coefficient k, which lessens a zenith angle by k d / 2R. On the earth it is 0.13 by
        default.
    instrument : Instrument, optional
        Gives the standard deviations of the observations that are added without one.
    description : str
        A note that is kept with the network.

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
        reweight: bool = False,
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
        reweight : bool
            Multiply each kind's variances by its estimated variance factor, and adjust again.
        """
        options = Options(
            loss, solver, constraints, reject, significance, skip_unusable, max_iter, reweight
        )
        return conclude(initial_state(self._copy(), options))
