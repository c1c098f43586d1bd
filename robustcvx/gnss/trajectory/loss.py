"""The criterion of a trajectory. Reflections only lengthen a range, so the code's is one-sided."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.gnss.options import is_robust
from robustcvx.model.checks import as_positive
from robustcvx.model.combined import Blocks
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L2, Huber
from robustcvx.model.parts import Piece

_THRESHOLD = Huber().threshold
# The tails are measured at these quantiles, which need about this many residuals.
_TAILS, _FEWEST = (0.05, 0.5, 0.95), 100
# With a still flatter upper side, the fit would rest on the few shortest ranges.
_MOST_ASYMMETRY = 3.0


@dataclass(frozen=True)
class AsymmetricHuber(Loss):
    """ρ(t) = t²/2 from −below to above, and linear beyond: its slope is t, clipped to that range.

    Parameters
    ----------
    below, above : float
        The thresholds for negative and for positive t. Both are positive.

    Examples
    --------
    >>> AsymmetricHuber(2, 0.5).value([-3, 0.5, 3])
    array([4.   , 0.125, 1.375])
    """

    below: float
    above: float

    def __post_init__(self) -> None:
        for name in ("below", "above"):
            object.__setattr__(self, name, as_positive(getattr(self, name), name))

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return (cp.huber(cp.neg(t), self.below) + cp.huber(cp.pos(t), self.above)) / 2

    def curve(self) -> Curve:
        return Curve.of(Piece(-self.below, self.above, softness=1.0))


MOST_ASYMMETRIC = AsymmetricHuber(_THRESHOLD, _THRESHOLD / _MOST_ASYMMETRY)


def code_loss(residuals: Array) -> Loss:
    """Huber's loss, flatter above zero by as much as the residuals' upper tail is the longer.

    An exponential tail of mean length m has a log-likelihood of slope 1/m, so the two slopes stand
    in the inverse ratio of the tails. Under an open sky they are equal.
    """
    low, middle, high = np.quantile(residuals, _TAILS)
    # Tails within the threshold are noise, and say nothing of reflections.
    ratio = max(high - middle, _THRESHOLD) / max(middle - low, _THRESHOLD)
    ratio = 1.0 if len(residuals) < _FEWEST else float(np.clip(ratio, 1, _MOST_ASYMMETRY))
    return AsymmetricHuber(_THRESHOLD, round(_THRESHOLD / ratio, 3))


def criterion(rows: dict[str, slice], code: Loss, others: Loss) -> Loss:
    """`others` is for Doppler and phase. The dynamics stay convex, to hold the track together."""
    dynamics = Huber() if is_robust(code) else L2()
    return Blocks(
        (
            (rows["code"], code),
            (slice(rows["doppler"].start, rows["phase"].stop), others),
            (slice(rows["motion"].start, rows["clock"].stop), dynamics),
            (rows["prior"], L2()),
        )
    )
