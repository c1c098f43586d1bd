"""Which function of its own residual each row adds to the objective."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError
from robustcvx.inference.sample import Sample
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Part, Piece, PowerPiece
from robustcvx.model.term import Untranslatable

BOOTSTRAP = "use kind='bootstrap'"


def row_curves(sample: Sample) -> list[tuple[Indices | slice, Curve]]:
    """The groups of the sample's rows that share a loss, each with its curve."""
    loss = sample.problem.loss
    if loss.is_minimax:
        raise InputError(f"a minimax fit rests on a few rows, so no formula holds; {BOOTSTRAP}")
    if sample.problem.estimates_scale:
        if not sample.fit.scale:
            raise InputError(
                "more than half of the residuals are zero, so the scale is 0 and no formula "
                f"holds; give sigma, or {BOOTSTRAP}"
            )
        loss = loss.at_scale(sample.fit.scale)
    try:
        curves = loss.row_curves(len(sample.problem.y))
    except Untranslatable as obstacle:
        raise InputError(f"{obstacle}, so no formula is known for it; {BOOTSTRAP}") from None
    if len(curves) == 1:
        return [(slice(None), curves[0][1])]
    every = np.arange(len(sample.problem.y))
    groups = ((np.flatnonzero(np.isin(sample.rows, every[rows])), curve) for rows, curve in curves)
    return [(rows, curve) for rows, curve in groups if len(rows)]


def has_unbounded_curvature(curve: Curve) -> bool:
    """Whether ψ′ is infinite somewhere, as at a kink or for a power below 2."""
    return any(map(is_sharp, curve.parts))


def is_sharp(part: Part) -> bool:
    """Whether this part's ψ′ is infinite somewhere."""
    if isinstance(part, PowerPiece):
        return part.exponent < 2
    return isinstance(part, Piece) and part.is_kink
