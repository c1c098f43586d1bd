"""Relative GPS positioning by recursive Huber estimation (Chang and Guo, 2005)."""

from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.files import RinexWarning, read_rinex
from robustcvx.gnss.positioning import Positioner, position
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
    "mark_slips",
    "position",
    "read_rinex",
    "simulate",
]
