"""What an adjustment returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from robustcvx.survey.records import LeftOut

if TYPE_CHECKING:
    import pandas as pd

    from robustcvx.fitting.result import Fit
    from robustcvx.survey.adjusting import State
    from robustcvx.survey.network import Network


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


@dataclass(frozen=True, eq=False, repr=False)
class Adjustment:
    """An adjusted network.

    Attributes
    ----------
    points : dict of str to Point
        The adjusted and the fixed points.
    observations : DataFrame
        A row for each observation used, under its row number in the network. `observed` and
        `adjusted` are in `unit`. `stdev`, `residual` (observed minus adjusted), `blunder` and
        `detectable` are in `error_unit`. `redundancy`, `normalised` and `test` have none. `flag`
        is "blunder", "alternative", "suspect", "unchecked" or empty.
    dof, sum_of_squares
        The degrees of freedom and vᵀPv of `fit`, with P = sigma0² C⁻¹.
    defect : int
        The datum defect of a free network.
    global_test : GlobalTest or None
        None where there is no redundancy.
    left_out : tuple
        Each entry has `what`, `reason` and `row`.
    notes : tuple of str
        What else a reader of the result must know.
    fit : Fit
        The nonlinear fit, in metres and radians. Its unknowns are corrections to the start values;
        in a free network they are those of a minimal datum.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = [network.add("dh", "A", "B", rise, stdev=2) for rise in (1.999, 2.001, 2.000, 2.050)]
    >>> result = network.adjust(rc.Huber(), reject=True)
    >>> round(result.points["B"].z, 4), result.outliers["blunder"].round(1).to_dict()
    (12.0, {3: 50.0})
    """

    points: dict[str, Point]
    observations: pd.DataFrame
    dof: int
    sum_of_squares: float
    defect: int
    global_test: GlobalTest | None
    left_out: tuple[LeftOut, ...]
    notes: tuple[str, ...]
    fit: Fit
    _state: State = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"<Adjustment of {len(self.points)} points and {len(self.observations)} observations: "
            f"{self.dof} degrees of freedom, {len(self.outliers)} flagged, {self.fit.status}>"
        )

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows of `observations` flagged "blunder", "alternative" or "suspect"."""
        table = self.observations
        return table[table["flag"].isin(["blunder", "alternative", "suspect"])]

    @property
    def unchecked(self) -> pd.DataFrame:
        """The rows of `observations` in which no blunder could show."""
        return self.observations[self.observations["flag"] == "unchecked"]

    def add(self, group: Network) -> Adjustment:
        """The adjustment of this network together with a further group of observations.

        `group` needs to declare only its new points. The loss and options stay the same. Under
        `L1`, the recursive algorithm continues from the present solution. This result is unchanged.

        Examples
        --------
        >>> import robustcvx as rc
        >>> from robustcvx.survey import Network
        >>> monday, tuesday = Network(), Network()
        >>> monday.add_point("A", z=10.0, fix="z")
        >>> monday.add_point("B")
        >>> _ = monday.add("dh", "A", "B", 2.050, stdev=1)
        >>> _ = tuesday.add("dh", "A", "B", 2.001, stdev=1)
        >>> _ = tuesday.add("dh", "B", "A", -2.000, stdev=1)
        >>> round(monday.adjust(rc.L1()).add(tuesday).points["B"].z, 4)
        12.001
        """
        from robustcvx.survey.groups import add_group

        return add_group(self._state, group)
