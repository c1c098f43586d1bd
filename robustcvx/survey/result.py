"""What an adjustment returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from robustcvx.errors import SolverError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.linalg.threads import threads_for
from robustcvx.survey.assessment.datum_points import moved_datum_points
from robustcvx.survey.assessment.loops import Loop, levelling_loops
from robustcvx.survey.assessment.records import GlobalTest, Point
from robustcvx.survey.assessment.tables import (
    adjusted_points,
    global_test,
    has_converged,
    is_rescaled,
    notes_on,
    observation_table,
)
from robustcvx.survey.estimation.adjusting import State, estimate
from robustcvx.survey.estimation.blunders import Findings
from robustcvx.survey.estimation.groups import add_group
from robustcvx.survey.estimation.variances import VarianceFactor
from robustcvx.survey.model.covariance import inverse
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.records import LeftOut

if TYPE_CHECKING:
    import pandas as pd


class NetworkWarning(UserWarning):
    """A network was adjusted, but something in it was left out or assumed."""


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
    variance_factors : dict of str to VarianceFactor
        For each kind of observation that has redundancy, against the deviations as stated.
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
    variance_factors: dict[str, VarianceFactor] = field(kw_only=True)
    _state: State = field(kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 had no variance factors.
        vars(self).update({"variance_factors": {}} | state)

    def __repr__(self) -> str:
        return (
            f"<Adjustment of {len(self.points)} points and {len(self.observations)} observations: "
            f"{self.dof} degrees of freedom, {len(self.outliers)} flagged, {self.fit.status}>"
        )

    @property
    def converged(self) -> bool:
        """Whether the iteration reached a solution. If not, none of the figures can be used."""
        return has_converged(self.fit)

    @cached_property
    def loops(self) -> tuple[Loop, ...]:
        """Independent levelling loops with their closures, from the observations as given."""
        return levelling_loops(self._state.screening.equations, self._state.options.critical)

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows of `observations` flagged "blunder", "alternative" or "suspect"."""
        table = self.observations
        return table[table["flag"].isin(["blunder", "alternative", "suspect"])]

    @property
    def unchecked(self) -> pd.DataFrame:
        """The rows of `observations` in which no blunder could show."""
        return self.observations[self.observations["flag"] == "unchecked"]

    def add(self, group: NetworkData) -> Adjustment:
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
        return conclude(*add_group(self._state, group))


def conclude(state: State, fit: Fit | None = None) -> Adjustment:
    """Complete an adjustment from the start `state.x`, which solves it if `fit` is given."""
    try:
        with threads_for(0):
            result = _assessed(*estimate(state, fit))
    except np.linalg.LinAlgError:
        raise SolverError(
            "the adjustment did not converge: it ran into a geometry that leaves points "
            "undetermined. Look for a gross blunder with a robust loss, and check the approximate "
            "coordinates, the axes and the angle units"
        ) from None
    for note in result._state.screening.notes:
        warn(NetworkWarning(note))
    if result.left_out:
        shown = listing((f"{entry.what} ({entry.reason})" for entry in result.left_out), 3)
        warn(NetworkWarning(f"left out: {shown}"))
    return result


def _assessed(state: State, fit: Fit, findings: Findings) -> Adjustment:
    screening, system = state.screening, findings.system
    network, equations = screening.network, screening.equations
    test = global_test(system, network.confidence)
    scale = test.ratio if test and is_rescaled(network.rescale, test) else 1.0
    residuals = equations.residuals(state.x)
    weights = system.weights if state.options.reject else inverse(equations.cov)
    points = adjusted_points(state, system, scale)
    screening.notes += moved_datum_points(state, system, points)
    return Adjustment(
        points=points,
        observations=observation_table(state, findings, residuals, scale, test),
        dof=system.dof if state.options.reject else len(residuals) - system.design.shape[1],
        sum_of_squares=network.sigma0**2 * float(residuals @ (weights @ residuals)),
        defect=screening.datum.defect,
        global_test=test,
        left_out=tuple(screening.left_out),
        notes=(*screening.notes, *notes_on(state, fit, findings, test)),
        fit=fit,
        variance_factors=findings.factors,
        _state=state,
    )
