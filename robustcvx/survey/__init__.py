"""Survey networks and alignments."""

from robustcvx.survey.adjusting import NetworkWarning
from robustcvx.survey.alignment import Alignment, align
from robustcvx.survey.network import Network
from robustcvx.survey.reading import read_network
from robustcvx.survey.result import Adjustment, GlobalTest, Point

__all__ = [
    "Adjustment",
    "Alignment",
    "GlobalTest",
    "Network",
    "NetworkWarning",
    "Point",
    "align",
    "read_network",
]
