"""Relative GPS positioning by recursive Huber estimation (Chang and Guo, 2005)."""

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

__all__ = [
    "Epoch",
    "Fix",
    "Positioner",
    "RinexWarning",
    "Simulation",
    "Skipped",
    "Track",
    "format_pos",
    "mark_slips",
    "position",
    "read_rinex",
    "screen_code",
    "simulate",
    "to_problem",
]
