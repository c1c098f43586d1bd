"""More convex losses, each a few parts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_number, as_positive
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import ABSOLUTE, SQUARE, as_tau
from robustcvx.model.parts import INF, Piece, Smooth


@dataclass(frozen=True)
class DeadZone(Loss):
    """ρ(t) = max(|t| − width, 0): residuals within a tolerance cost nothing.

    Parameters
    ----------
    width : float
        The tolerance on each side of zero. A width of 0 gives `L1`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.DeadZone(1).value([-3, 0.5, 2])
    array([2., 0., 1.])
    """

    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", as_number(self.width, "width"))
        if self.width < 0:
            raise InputError(f"width must be zero or more, but it is {self.width:g}")

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return cp.pos(cp.abs(t) - self.width)

    def curve(self) -> Curve:
        if not self.width:
            return ABSOLUTE
        return Curve.of(Piece(-1.0, 0.0, -self.width), Piece(0.0, 1.0, self.width))


@dataclass(frozen=True)
class Berhu(Loss):
    """The reverse Huber loss: ρ(t) = |t| up to c = threshold, and (t² + c²)/(2c) beyond.

    It fits many rows exactly and holds down the largest residuals, so it is not robust.

    Parameters
    ----------
    threshold : float
        c, in units of `sigma`, or of y where there is none.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.Berhu(1).value([0.5, 3])
    array([0.5, 5. ])
    """

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", as_positive(self.threshold, "threshold"))

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return cp.abs(t) + cp.square(cp.pos(cp.abs(t) - self.threshold)) / (2 * self.threshold)

    def curve(self) -> Curve:
        c = self.threshold
        return ABSOLUTE + Curve.of(Piece(-INF, 0.0, -c, c), Piece(0.0, INF, c, c))


@dataclass(frozen=True)
class Expectile(Loss):
    """Asymmetric least squares: ρ(t) = τ t² for t > 0, and (1 − τ) t² below.

    Parameters
    ----------
    tau : float
        Between 0 and 1. At 0.5 this is `L2`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1], [0, 10], rc.Expectile(0.9)).x.round(9)
    array([9.])
    """

    tau: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", as_tau(self.tau))

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return self.tau * cp.square(cp.pos(t)) + (1 - self.tau) * cp.square(cp.neg(t))

    def curve(self) -> Curve:
        if self.tau == 0.5:
            return SQUARE
        both = Piece(-INF, INF, softness=0.5 / min(self.tau, 1 - self.tau))
        low, high = (0.0, INF) if self.tau > 0.5 else (-INF, 0.0)
        return Curve.of(both, Piece(low, high, softness=0.5 / abs(2 * self.tau - 1)))


@dataclass(frozen=True)
class LogCosh(Loss):
    """ρ(t) = log cosh t: like t²/2 near zero and like |t| far out, and smooth throughout.

    It turns at |t| ≈ 1, so give `sigma` where the noise is not of that size.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [-1, 1, 1e9], rc.LogCosh()).x.round(4)
    array([1.0337])
    """

    def formula(self, t: Any) -> Any:
        return _stated_log_cosh(t)

    def curve(self) -> Curve:
        return Curve.of(Smooth(_log_cosh, np.tanh, _sech_squared, _stated_log_cosh, (-1.0, 1.0)))


def _log_cosh(t: Array) -> Array:
    # cosh t − 1 = 2 sinh²(t/2) keeps its digits near zero; beyond 20 the loss is straight.
    size = np.abs(t)
    near = np.minimum(size, 20.0)
    return np.log1p(2 * np.sinh(near / 2) ** 2) + (size - near)


def _sech_squared(t: Array) -> Array:
    decay = np.exp(-2 * np.abs(t))
    return 4 * decay / (1 + decay) ** 2


def _stated_log_cosh(t: Any) -> Any:
    import cvxpy as cp

    return cp.logistic(2 * t) - t - math.log(2)
