"""Which function of its own residual each row adds to the objective."""

from __future__ import annotations

import math
from functools import reduce
from operator import add

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError
from robustcvx.inference.sample import Sample
from robustcvx.model.combined import Blocks, LossSum
from robustcvx.model.curve import Curve
from robustcvx.model.losses import Loss, Minimax
from robustcvx.model.term import Untranslatable

BOOTSTRAP = "use kind='bootstrap'"


def row_curves(sample: Sample) -> list[tuple[Indices | slice, Curve]]:
    """The groups of the sample's rows that share a loss, each with its curve."""
    loss = sample.loss
    if sample.problem.estimates_scale:
        loss = at_fitted_scale(loss, sample.fit.scale)
    if not isinstance(loss, Blocks):
        return [(slice(None), curve_of(loss))]
    members = loss.members(len(sample.problem.y))
    groups = ((np.flatnonzero(np.isin(sample.rows, rows)), own) for rows, own in members)
    return [(rows, curve_of(own)) for rows, own in groups if len(rows)]


def at_fitted_scale(loss: Loss, scale: float) -> Loss:
    """The loss with its estimated scale set."""
    if not scale:
        raise InputError(
            "more than half of the residuals are zero, so the scale is 0 and no formula holds; "
            f"give sigma, or {BOOTSTRAP}"
        )
    return loss.at_scale(scale)


def curve_of(loss: Loss) -> Curve:
    """ρ, where the loss is a sum of one function over its rows."""
    if isinstance(loss, Minimax):
        raise InputError(f"a minimax fit rests on a few rows, so no formula holds; {BOOTSTRAP}")
    if isinstance(loss, Blocks):
        raise InputError(f"no formula is known for Blocks inside another loss; {BOOTSTRAP}")
    if isinstance(loss, LossSum):
        return reduce(add, (curve_of(own).scaled(1.0, math.log(c)) for c, own in loss.pairs))
    try:
        return loss.curve()
    except Untranslatable as obstacle:
        raise InputError(f"{obstacle}, so no formula is known for it; {BOOTSTRAP}") from None
