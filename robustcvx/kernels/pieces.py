"""A curve as the table that `pieces.pxd` reads."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece, PowerPiece


def table_of(curve: Curve) -> Array | None:
    """A row (low, high, knot, softness, exponent) for each part; the constant is left out.

    None if a part is a Python function, which compiled code cannot call.
    """
    rows = []
    for part in curve.parts:
        if isinstance(part, Piece):
            rows.append((part.low, part.high, part.knot, part.softness, 0.0))
        elif isinstance(part, PowerPiece):
            rows.append((part.left, part.right, part.knot, 0.0, part.exponent))
        else:
            return None
    return np.array(rows, dtype=np.float64)
