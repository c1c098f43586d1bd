"""The adjusted points and the global test."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Point:
    """A point after the adjustment, in the network's axes. What it lacks is None.

    Attributes
    ----------
    x, y, z : float or None
        In metres.
    fixed : str
        The axes that were held, such as "xy".
    sx_mm, sy_mm, sz_mm : float or None
        Standard deviations of the adjusted coordinates.
    major_mm, minor_mm : float or None
        The semi-axes of the standard error ellipse.
    azimuth : float or None
        Of the major axis: from north, in the network's sense and `angle_unit`.
    id : str
        Its name.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = [network.add("dh", "A", "B", rise, stdev=2) for rise in (1.999, 2.003)]
    >>> point = network.adjust(rc.L2()).points["B"]
    >>> point.x, round(point.z, 4), round(point.sz_mm, 1)
    (None, 12.001, 2.0)
    """

    id: str
    x: float | None
    y: float | None
    z: float | None
    fixed: str
    sx_mm: float | None
    sy_mm: float | None
    sz_mm: float | None
    major_mm: float | None
    minor_mm: float | None
    azimuth: float | None


@dataclass(frozen=True)
class GlobalTest:
    """The two-sided χ² test of least squares, without the observations found to be blunders.

    `ratio` is the a posteriori over the a priori standard deviation of unit weight. It has
    `passed` if it lies between `lower` and `upper`.

    Attributes
    ----------
    dof : int
        The test's degrees of freedom.
    confidence : float
        The chance that it passes where the stated deviations are right.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = [network.add("dh", "A", "B", rise, stdev=2) for rise in (1.998, 2.000, 2.002)]
    >>> test = network.adjust(rc.L2()).global_test
    >>> round(test.ratio, 3), test.dof, test.passed
    (1.0, 2, True)
    """

    ratio: float
    lower: float
    upper: float
    passed: bool
    dof: int
    confidence: float
