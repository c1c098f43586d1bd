"""Survey networks and alignments."""

from robustcvx.survey.alignment import Alignment, AlignmentWarning, align
from robustcvx.survey.assessment.records import GlobalTest, Point
from robustcvx.survey.formats.reading import read_network
from robustcvx.survey.model.instrument import Instrument
from robustcvx.survey.network import Network
from robustcvx.survey.result import Adjustment, NetworkWarning

__all__ = [
    "Adjustment",
    "Alignment",
    "AlignmentWarning",
    "GlobalTest",
    "Instrument",
    "Network",
    "NetworkWarning",
    "Point",
    "align",
    "read_network",
]
