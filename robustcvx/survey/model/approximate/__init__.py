"""Start values for the coordinates that were not given."""

from robustcvx.survey.model.approximate.choosing import approximate

__all__ = ["approximate"]
