"""A line, an arc or a whole curve through surveyed points, by perpendicular shifts."""

from robustcvx.survey.alignment.fit import align
from robustcvx.survey.alignment.result import Alignment, AlignmentWarning

__all__ = ["Alignment", "AlignmentWarning", "align"]
