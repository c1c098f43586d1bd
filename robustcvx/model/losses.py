"""The built-in losses ρ(t), where t is a residual over its standard deviation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import scale_rows
from robustcvx.model.checks import as_number, as_positive
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.observations import Observations
from robustcvx.model.parts import INF, Piece, PowerPiece
from robustcvx.model.scaled import ScaledLoss
from robustcvx.model.term import Term

SQUARE = Curve.of(Piece(-INF, INF, softness=1.0))
ABSOLUTE = Curve.of(Piece(-1.0, 1.0))
# cvxpy writes a power as second-order cones, through a fraction this fine. Power cones would be
# exact, but Clarabel gives up on them for most high powers.
_DENOMINATOR = 1 << 16


def as_tau(value: Any) -> float:
    """A share strictly between 0 and 1."""
    tau = as_number(value, "tau")
    if not 0 < tau < 1:
        raise InputError(f"tau must lie strictly between 0 and 1, but it is {tau:g}")
    return tau


@dataclass(frozen=True)
class L2(Loss):
    """Least squares: ρ(t) = t²/2. With `cov`, generalised least squares.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L2()).x.round(9)
    array([4.])
    """

    @property
    def takes_covariance(self) -> bool:
        return True

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return cp.square(t) / 2

    def correlated(self, t: Any, data: Observations) -> tuple[Any, list[Any]]:
        cost, left = _less_noise(t, data)
        return cost, [left == 0]

    def curve(self) -> Curve:
        return SQUARE

    def terms(self, data: Observations) -> list[Term]:
        covariance = data.covariance
        if covariance is None:
            return super().terms(data)
        if covariance.is_banded:
            return _coupled_terms(data, SQUARE, None)
        term = data.standardised
        whiten = covariance.inverse_factor().multiply(np.sqrt(term.weights)).tocsr()
        matrix, offset = whiten @ term.matrix, whiten @ term.offset
        return [Term(matrix, offset, np.sign(term.weights), SQUARE, rows=term.rows)]


@dataclass(frozen=True)
class L1(Loss):
    """Least absolute deviations: ρ(t) = |t|.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1()).x.round(9)
    array([2.])
    """

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return cp.abs(t)

    def curve(self) -> Curve:
        return ABSOLUTE


@dataclass(frozen=True)
class Quantile(Loss):
    """Quantile regression: ρ(t) = max(τ t, (τ − 1) t).

    Parameters
    ----------
    tau : float
        The share of the observations that lies below the fit, between 0 and 1.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Quantile(0.9)).x.round(9)
    array([9.])
    """

    tau: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", as_tau(self.tau))

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return cp.maximum(self.tau * t, (self.tau - 1) * t)

    def curve(self) -> Curve:
        return Curve.of(Piece(self.tau - 1, self.tau))


@dataclass(frozen=True)
class Huber(ScaledLoss):
    """Huber's loss: ρ(t) = t²/2 up to h = threshold · scale, and h|t| − h²/2 beyond.

    With `cov` the objective is Fuchs' ½‖r − u‖² in the metric cov⁻¹, plus h Σ|uᵢ|/σᵢ.

    Parameters
    ----------
    threshold : float
        In units of `scale`. The default keeps 95% of least squares' efficiency on normal errors.
    scale : float or "estimate", optional
        With "estimate" it is median|t|/0.67449, iterated with the fit to its fixed point, and
        `sigma` or `cov` then count only up to a factor. By default it is 1 where either is given,
        and else estimated.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 1, 1], [1, 2, 9], rc.Huber(1.0), sigma=1)
    >>> fit.x.round(9), fit.outliers
    (array([2.]), array([2]))
    """

    threshold: float = 1.345
    scale: float | str | None = None

    def __post_init__(self) -> None:
        threshold = as_positive(self.threshold, "threshold", infinite=True)
        object.__setattr__(self, "threshold", threshold)
        self._check_scale()

    @property
    def takes_covariance(self) -> bool:
        return True

    @property
    def cutoff(self) -> float:
        """h, the size of t at which the loss turns linear."""
        return self.threshold * (self.given_scale or 1.0)

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        return (cp.square(t) if self.cutoff == INF else cp.huber(t, self.cutoff)) / 2

    def correlated(self, t: Any, data: Observations) -> tuple[Any, list[Any]]:
        if self.cutoff == INF:
            return L2().correlated(t, data)
        cost, outliers = _less_noise(t, data)
        weights = data.row_weights[data.row_weights > 0]
        return cost + self.cutoff * L1().expression(outliers, weights), []

    def curve(self) -> Curve:
        return Curve.of(Piece(-self.cutoff, self.cutoff, softness=1.0))

    def terms(self, data: Observations) -> list[Term]:
        if data.covariance is None:
            return super().terms(data)
        if self.cutoff == INF:
            return L2().terms(data)
        return _coupled_terms(data, self.curve(), Curve.of(Piece(-self.cutoff, self.cutoff)))


def _less_noise(t: Any, data: Observations) -> tuple[Any, Any]:
    """½‖e‖² for a new cvxpy vector e of white noise, and what L e leaves of the rows in use."""
    import cvxpy as cp

    assert data.covariance is not None
    used = np.flatnonzero(data.row_weights)
    factor = scale_rows(data.covariance.factor[used][:, used], 1 / np.sqrt(data.row_weights[used]))
    noise = cp.Variable(len(used), name="noise")
    return cp.sum_squares(noise) / 2, t[used] - factor @ noise


def _coupled_terms(data: Observations, alone: Curve, outlier_cost: Curve | None) -> list[Term]:
    """Independent rows under their own curve, and correlated ones as noise L e plus outliers."""
    assert data.covariance is not None
    term, linked = data.standardised, data.covariance.block_sizes > 1
    rows = np.flatnonzero(linked)
    coupling = data.covariance.factor[rows][:, rows]
    coupling = scale_rows(coupling, 1 / np.sqrt(term.weights[rows]))
    return [
        replace(term.select(np.flatnonzero(~linked)), curve=alone),
        replace(term.select(rows), curve=outlier_cost, coupling=coupling),
    ]


@dataclass(frozen=True)
class Power(Loss):
    """The ℓm criterion: ρ(t) = |t|^m. A large m holds down the largest residual.

    Parameters
    ----------
    m : float
        Any real number from 1 up.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Power(8)).x.round(2)
    array([4.96])
    """

    m: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", as_number(self.m, "m"))
        if self.m < 1:
            raise InputError(f"m must be at least 1 for |t|^m to be convex, but it is {self.m:g}")

    def formula(self, t: Any) -> Any:
        import cvxpy as cp

        if self.m in (1, 2):
            return cp.abs(t) if self.m == 1 else cp.square(t)
        return cp.power(cp.abs(t), self.m, max_denom=_DENOMINATOR)

    @property
    def has_equivalent(self) -> bool:
        return self.m not in (1, 2)

    def equivalent(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        # The norm has a far smaller range than its power.
        used = np.flatnonzero(weights)
        scaled = cp.multiply(weights[used] ** (1 / self.m), t[used])
        return cp.pnorm(scaled, self.m, max_denom=_DENOMINATOR)

    def curve(self) -> Curve:
        if self.m == 2:
            return Curve.of(Piece(-INF, INF, softness=0.5))
        return ABSOLUTE if self.m == 1 else Curve.of(PowerPiece(self.m))


@dataclass(frozen=True)
class Minimax(Loss):
    """The largest |t|, in place of a sum. Of the weights, only a zero has any effect.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.Minimax()).x.round(9)
    array([5.])
    """

    @property
    def is_minimax(self) -> bool:
        return True

    def curve(self) -> Curve:
        return ABSOLUTE

    def expression(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        return cp.max(cp.abs(t[np.flatnonzero(weights)]))

    def terms(self, data: Observations) -> list[Term]:
        term = data.whitened
        return [replace(term, weights=np.sign(term.weights), curve=ABSOLUTE, worst=True)]
