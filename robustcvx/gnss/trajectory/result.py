"""A fitted trajectory."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, warn
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.gnss.geodesy import WEEK, local_axes
from robustcvx.gnss.track import DIFFERENTIAL, SINGLE, Positions, Skipped
from robustcvx.gnss.trajectory.covariance import position_covariances
from robustcvx.gnss.trajectory.measurements import Measurements
from robustcvx.gnss.trajectory.model import POSITION, STATES, VELOCITY, Design
from robustcvx.model.problem import Problem
from robustcvx.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_FLAG_BEYOND = 3.0
# Metres. A position whose horizontal standard deviation is beyond this says nothing.
_USELESS = 1000.0
# Reweighting converges linearly, and the last digits would take hundreds of fits for under 1 mm.
_STATIONARY_TOL = 1e-4


class Setting(NamedTuple):
    """What turns a solution of the problem into positions."""

    design: Design
    data: Measurements
    satellites: np.ndarray
    origin: Array
    week: int


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Positions):
    """A receiver's path from `fit_trajectory`, with a row for each epoch. Lengths are metres.

    Attributes
    ----------
    origin : ndarray, shape (3,)
        In ECEF: the base antenna, or without a base a rough position of the first epoch.
    epoch : ndarray of int
        Each row's index among the rover's epochs, as in `problem.names`.
    week, tow : ndarray
        GPS time.
    xyz : ndarray, shape (rows, 3)
        In ECEF. `enu` has east, north and up from the origin, in its horizon.
    velocity : ndarray, shape (rows, 3)
        East, north and up in that same horizon, in metres a second.
    covariance : ndarray, shape (rows, 3, 3)
        Of `xyz`, allowing for errors that last. `enu_sd` has the standard deviations of `enu`.
    satellites : ndarray of int
        How many were used. With none, the position rests on the motion before and after.
    corrected : ndarray of bool
        Whether a base corrected the epoch's code.
    flagged : list of tuple of str
        The satellites with a code residual beyond three standard deviations.
    skipped : list of Skipped
        The epochs that gave no position.
    fit : Fit
        The solution of `problem`, with its status and certificate.
    rows : dict of slice
        Where the problem has its rows of "code", "doppler", "phase", "motion", "clock" and "prior".

    Examples
    --------
    >>> track = fit_trajectory("rover.obs", "brdc.nav")  # doctest: +SKIP
    >>> track.enu[-1], track.enu_sd[-1], track.fit.status  # doctest: +SKIP
    """

    origin: Array
    epoch: Indices
    week: Indices
    tow: Array
    xyz: Array
    velocity: Array
    covariance: Array
    satellites: Indices
    corrected: np.ndarray
    flagged: list[tuple[str, ...]]
    skipped: list[Skipped]
    fit: Fit
    rows: dict[str, slice]
    _setting: Setting = field(kw_only=True)

    def __repr__(self) -> str:
        skipped = f"{len(self.skipped)} epochs skipped"
        return f"<Trajectory: {len(self)} positions, {skipped}, {self.fit.status}>"

    @property
    def problem(self) -> Problem:
        """The sparse problem that was solved. `columns` finds its unknowns."""
        return self.fit.problem

    @property
    def quality(self) -> Indices:
        """RTKLIB's Q: 4 for differential code, and 5 for a receiver on its own."""
        return np.where(self.corrected, DIFFERENTIAL, SINGLE)

    def columns(self, state: str) -> Indices:
        """Where the problem's x has this state for each row of the trajectory.

        The states are "east", "north", "up", "v_east", "v_north", "v_up", "clock" and "drift".
        """
        if state not in STATES:
            raise InputError(f"state must be one of {', '.join(STATES)}, not {state!r}")
        return len(STATES) * self.epoch + STATES.index(state)

    def refit(self, **changes: Any) -> Trajectory:
        """The same rows, fitted under another `loss`, `constraints`, `penalty` or `sigma`.

        These are `Problem`'s arguments. The covariance takes no account of limits or penalties.
        """
        problem = self.problem
        kept = {
            name: getattr(problem, name) for name in ("loss", "constraints", "penalty", "sigma")
        }
        if unknown := sorted(changes.keys() - kept.keys()):
            raise InputError(f"refit can change {', '.join(kept)}, but not {', '.join(unknown)}")
        changed = Problem(problem.A, problem.y, names=problem.names, **kept | changes)
        with progress():
            return solve_trajectory(changed, self._setting)

    def to_frame(self) -> pd.DataFrame:
        """The table that the command writes."""
        return super().to_frame().assign(**dict(zip(STATES[3:6], self.velocity.T, strict=True)))


def solve_trajectory(problem: Problem, setting: Setting) -> Trajectory:
    # The residuals need not be of the size that sigma states, so `solve` would warn in vain.
    fit, notices = solve_quietly(problem, tol=None if problem.loss.is_convex else _STATIONARY_TOL)
    for notice in notices:
        warn(notice)
    design, data, names, origin, week = setting
    count, axes = len(data.time), local_axes(origin)
    states = fit.x[: count * len(STATES)].reshape(count, -1)
    covariance = position_covariances(design, data, fit)
    satellites = np.bincount(data.epoch, minlength=count)
    code = design.rows["code"]
    flagged: list[tuple[str, ...]] = [()] * count
    far = np.abs(fit.residuals[code]) > _FLAG_BEYOND * design.sigma[code]
    labels = names.tolist()
    for epoch, satellite in zip(
        data.epoch[far].tolist(), data.satellite[far].tolist(), strict=True
    ):
        flagged[epoch] += (labels[satellite],)

    weeks, tows = np.divmod(data.time.round(3), WEEK)
    weeks, tows, epochs = week + weeks.astype(np.intp), tows.round(3), np.arange(count)
    inside = (epochs >= data.epoch.min()) & (epochs <= data.epoch.max())
    kept = inside & (covariance[:, 0, 0] + covariance[:, 1, 1] < _USELESS**2)
    if not kept.any():
        raise InputError("no epoch gives a position: too few satellites are above the mask")
    skipped = [
        Skipped(
            int(k), int(weeks[k]), float(tows[k]), "too few satellites, at and around this time"
        )
        for k in epochs[~kept]
    ]
    return Trajectory(
        origin=origin,
        epoch=epochs[kept],
        week=weeks[kept],
        tow=tows[kept],
        xyz=origin + states[kept][:, POSITION] @ axes,
        velocity=states[kept][:, VELOCITY],
        covariance=axes.T @ covariance[kept] @ axes,
        satellites=satellites[kept],
        corrected=(2 * np.bincount(data.epoch, data.corrected, count) > satellites)[kept],
        flagged=[flagged[k] for k in epochs[kept]],
        skipped=skipped,
        fit=fit,
        rows=design.rows,
        _setting=setting,
    )
