"""Satellite positioning: recursive baselines (Chang and Guo, 2005), and trajectories in cities."""

from robustcvx.gnss.batch import to_problem
from robustcvx.gnss.differences import read_rinex
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.pos import format_pos
from robustcvx.gnss.positioning import Positioner, position
from robustcvx.gnss.rinex.header import RinexWarning
from robustcvx.gnss.screening import screen_code
from robustcvx.gnss.simulation import Simulation, simulate
from robustcvx.gnss.slips import mark_slips
from robustcvx.gnss.track import Fix, Skipped, Track
from robustcvx.gnss.trajectory.estimate import fit_trajectory
from robustcvx.gnss.trajectory.loss import AsymmetricHuber
from robustcvx.gnss.trajectory.result import Trajectory

__all__ = [
    "AsymmetricHuber",
    "Epoch",
    "Fix",
    "Positioner",
    "RinexWarning",
    "Simulation",
    "Skipped",
    "Track",
    "Trajectory",
    "fit_trajectory",
    "format_pos",
    "mark_slips",
    "position",
    "read_rinex",
    "screen_code",
    "simulate",
    "to_problem",
]
