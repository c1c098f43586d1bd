"""From files to a trajectory: find a first path, fit, linearise again, and fit for good."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.engine.solve import find_solution
from robustcvx.errors import ConvergenceWarning, warn
from robustcvx.gnss.geodesy import local_axes
from robustcvx.gnss.options import check_elevation_mask, check_positive
from robustcvx.gnss.rinex.header import Paths, RinexWarning
from robustcvx.gnss.session import Position, read_session
from robustcvx.gnss.trajectory.consistency import sound_phase
from robustcvx.gnss.trajectory.loss import MOST_ASYMMETRIC, code_loss, criterion
from robustcvx.gnss.trajectory.measurements import (
    Measurements,
    base_corrections,
    first_path,
    linearise,
)
from robustcvx.gnss.trajectory.model import POSITION, STATES, Design, Noise, design
from robustcvx.gnss.trajectory.result import Setting, Trajectory, solve_trajectory
from robustcvx.model.loss import as_loss
from robustcvx.model.losses import Huber
from robustcvx.model.problem import Problem
from robustcvx.progress import progress

# Metres. A fit this near to where it was linearised is good to linearise at: 1 km bends a range
# by 3 cm, and turns Doppler's direction by 0.15 m/s, which moves the next path by metres.
_NEAR_ENOUGH = 1000.0
_MOST_LINEARISATIONS = 6
# The trial fits only place the path and show the tails, so they need few digits.
_TRIAL_TOL = 1e-4
# A change of phase this many standard deviations from the trial fit has a slip.
_SLIP = 5.0
# Metres. Reflections do not lengthen half of all ranges by this, but a second's error in time does.
_WORST_MISFIT = 50.0


def fit_trajectory(
    rover: Paths,
    navigation: Paths,
    *,
    base: Paths | None = None,
    base_position: Position | None = None,
    loss: Any = None,
    systems: str = "all",
    elevation_mask: float = 10.0,
    antenna_height: float = 0.0,
    code_sigma: float = 0.42,
    doppler_sigma: float = 0.03,
    acceleration: float = 1.0,
) -> Trajectory:
    """A receiver's whole path among buildings, as one sparse robust fit.

    It minimises Σ ρ(r/σ) over the position, velocity, clock and drift of every epoch. The rows
    are code, Doppler, changes of phase, and the steps of the motion and of the clock. A
    measurement's σ is multiplied by √(1 + 1/sin² elevation), and below a C/N0 of 45 dB-Hz by
    10^((45 − C/N0)/20).

    Parameters
    ----------
    rover, navigation : path or list of paths
        RINEX observations and broadcast ephemerides, plain or compressed.
    base : path or list of paths, optional
        A base station's observations, which correct the code wherever they cover it.
    base_position : sequence of three floats, optional
        The base antenna in ECEF metres. By default its file's header is used, with a warning.
    loss : Loss, optional
        For code, Doppler and phase. The default is Huber's, and for the code it is flatter above
        zero as far as the data show reflections. `Trajectory.refit` can change any row's loss.
    systems : str
        "all", or any of G (GPS), R (GLONASS), E (Galileo), C (BeiDou) and J (QZSS).
    elevation_mask : float
        Satellites below this many degrees are left out.
    antenna_height : float
        The path is of the point this many metres below the antenna.
    code_sigma, doppler_sigma : float
        The σ of code in metres, and of Doppler in metres a second.
    acceleration : float
        The standard deviation of the velocity's change over one second, in metres a second.

    Examples
    --------
    >>> track = fit_trajectory("rover.obs", "brdc.nav")  # doctest: +SKIP
    >>> squares = track.refit(loss=rc.L2())  # doctest: +SKIP
    """
    noise = Noise(code_sigma, doppler_sigma, acceleration)
    for name, value in zip(("code_sigma", "doppler_sigma", "acceleration"), noise, strict=True):
        check_positive(name, value)
    check_elevation_mask(elevation_mask)
    loss = None if loss is None else as_loss(loss)
    with progress():
        session = read_session(
            rover,
            base,
            navigation,
            systems=systems,
            base_position=base_position,
            antenna_height=antenna_height,
            differences=False,
        )
        corrections, path = base_corrections(session), first_path(session)
        session.warn()
        origin = path[0].round() if session.base is None else session.base.position
        lowest_sine, satellites = np.sin(np.radians(elevation_mask)), session.satellites

        data = linearise(session, corrections, path, origin, lowest_sine)
        for _ in range(_MOST_LINEARISATIONS):
            rows = design(data, satellites, sound_phase(data), noise)
            states, residuals = _trial_fit(rows, len(path))
            before, path = path, origin + states[:, POSITION] @ local_axes(origin)
            tails, slips = residuals[rows.rows["code"]], _slips(rows, data, residuals)
            data = linearise(session, corrections, path, origin, lowest_sine)
            if np.linalg.norm(path - before, axis=1)[data.epoch].max() < _NEAR_ENOUGH:
                break
        else:
            warn(ConvergenceWarning("the path did not settle; parts have too few satellites"))

        code = rows.rows["code"]
        if (misfit := np.median(np.abs(tails) * rows.sigma[code])) > _WORST_MISFIT:
            warn(
                RinexWarning(
                    f"the code misses the path by a median of {misfit:,.0f} m, so the positions "
                    "are unreliable; check that the time tags are in GPS time, and the ephemerides"
                )
            )

        phased = sound_phase(data)
        rows = design(data, satellites, phased[~np.isin(_keys(data, phased), slips)], noise)
        losses = (code_loss(tails), Huber()) if loss is None else (loss, loss)
        problem = Problem(
            rows.A,
            rows.y,
            criterion(rows.rows, *losses),
            sigma=rows.sigma,
            names=rows.names(len(path)),
        )
        setting = Setting(rows, data, satellites, origin, session.rover.week)
        del session, corrections
        return solve_trajectory(problem, setting)


def _trial_fit(rows: Design, count: int) -> tuple[Array, Array]:
    """Each epoch's states and the standardised residuals, with reflections taken for granted.

    A symmetric loss would move towards them, and hide the very skew that is to be measured.
    """
    problem = Problem(
        rows.A, rows.y, criterion(rows.rows, MOST_ASYMMETRIC, Huber()), sigma=rows.sigma
    )
    solution = find_solution(problem, tol=_TRIAL_TOL)[0]
    return solution.x[: count * len(STATES)].reshape(count, -1), solution.residuals / rows.sigma


def _slips(rows: Design, data: Measurements, residuals: Array) -> Indices:
    phase = rows.rows["phase"]
    return _keys(data, rows.entry[phase][np.abs(residuals[phase]) > _SLIP])


def _keys(data: Measurements, entries: Indices) -> Indices:
    """Numbers for measurements that hold from one linearisation to the next."""
    return data.satellite[entries] * len(data.time) + data.epoch[entries]
