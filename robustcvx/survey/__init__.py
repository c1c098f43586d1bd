"""Survey networks and alignments."""

from robustcvx.survey.alignment import Alignment, AlignmentWarning, align
from robustcvx.survey.assessment.loops import Loop
from robustcvx.survey.assessment.records import GlobalTest, Point
from robustcvx.survey.estimation.variances import VarianceFactor
from robustcvx.survey.formats.reading import read_network
from robustcvx.survey.model.instrument import Instrument
from robustcvx.survey.movement.comparison import Comparison, compare
from robustcvx.survey.movement.helmert import Helmert, helmert
from robustcvx.survey.network import Network
from robustcvx.survey.result import Adjustment, NetworkWarning

__all__ = [
    "Adjustment",
    "Alignment",
    "AlignmentWarning",
    "Comparison",
    "GlobalTest",
    "Helmert",
    "Instrument",
    "Loop",
    "Network",
    "NetworkWarning",
    "Point",
    "VarianceFactor",
    "align",
    "compare",
    "helmert",
    "read_network",
]
