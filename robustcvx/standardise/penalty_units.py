"""Restate a penalty's rows in the residuals' units, so that a fit does not depend on those of x."""

from __future__ import annotations

import math

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.curve import Curve
from robustcvx.model.parts import INF, Piece, PowerPiece

# No row is scaled by more than 1e30 from the length of an observation's.
_MOST_LOG_STRETCH = 69.0
# A long row hides the observations from the certificate, which is safe only if the penalty does
# outweigh them wherever x is. Other rows grow by 1e4 at most.
_SAFE_LOG_STRETCH = 9.2


def restated(
    curve: Curve,
    weights: Array,
    natural: Array,
    weight: float,
    match: tuple[float, float] | None,
    is_exact: bool = True,
) -> tuple[Array, Array, Curve]:
    """Factors for a penalty's rows, and the weights and curve that then give the same penalty.

    The rows count like observations of the given `weight`. `natural` holds the factors that would
    give each row an observation's length. With `match`, a unit and the logarithm of an
    observation's cost over it, each row is scaled to cost that too. A curve that only stands
    in for the penalty is not `is_exact`.
    """
    log_weights, degree, logs = np.log(weights / weight), _degree(curve), np.log(natural)
    if match is not None:
        unit, log_cost = match
        wanted: Array | float
        if degree is None:
            wanted = math.log(unit) - _log_unit(curve, log_cost - float(np.median(log_weights)))
        else:
            wanted = (log_weights + curve.log_size(unit) - log_cost) / degree
        most = _MOST_LOG_STRETCH if is_exact and _is_steep_all_round(curve) else _SAFE_LOG_STRETCH
        logs = np.clip(wanted, logs - _MOST_LOG_STRETCH, logs + most)
    if degree is None:
        logs = np.full(len(logs), np.median(logs))
        curve = curve.scaled(math.exp(-logs[0]), 0.0)
    else:
        log_weights = log_weights - degree * logs
    typical = float(np.median(log_weights))
    weights = weight * np.exp(np.clip(log_weights - typical, -300, 300))
    return np.exp(logs), weights, curve.scaled(1.0, typical)


def _is_steep_all_round(curve: Curve) -> bool:
    """Whether every part rises about equally to both sides of one common knot."""
    knots = set()
    for part in curve.parts:
        if not isinstance(part, Piece | PowerPiece):
            return False
        sides = (-part.low, part.high) if isinstance(part, Piece) else (part.left, part.right)
        if not min(sides) >= 1e-3 * max(sides):
            return False
        knots.add(part.knot)
    return len(knots) == 1


def _degree(curve: Curve) -> float | None:
    """d with φ(c t) = c^d φ(t), if there is one. Each row can then have a scale of its own."""
    part = curve.parts[0]
    if (
        len(curve.parts) > 1
        or curve.constant
        or not isinstance(part, Piece | PowerPiece)
        or part.knot
    ):
        return None
    if isinstance(part, PowerPiece):
        return part.exponent
    if not part.softness:
        return 1.0
    return 2.0 if part.low in (0, -INF) and part.high in (0, INF) else None


def _log_unit(curve: Curve, log_cost: float) -> float:
    """The logarithm of the unit over which the curve changes by exp(log_cost)."""
    low, high = -200.0, 200.0
    while high - low > 0.5:
        middle = (low + high) / 2
        # Part by part, since a curve that is flat over this unit gives its size as 1.
        is_below = all(part.log_size(math.exp(middle)) < log_cost for part in curve.parts)
        low, high = (middle, high) if is_below else (low, middle)
    return low
