"""The built-in losses ρ(t), where t is a residual over its standard deviation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import scale_rows
from robustcvx.model.checks import as_number, as_positive
from robustcvx.model.curve import Curve
from robustcvx.model.parts import INF, Piece, PowerPiece
from robustcvx.model.term import Term

if TYPE_CHECKING:
    from robustcvx.model.problem import Problem

SQUARE = Curve.of(Piece(-INF, INF, softness=1.0))
ABSOLUTE = Curve.of(Piece(-1.0, 1.0))


def as_tau(value: Any) -> float:
    """A share strictly between 0 and 1."""
    tau = as_number(value, "tau")
    if not 0 < tau < 1:
        raise InputError(f"tau must lie strictly between 0 and 1, but it is {tau:g}")
    return tau


class Loss:
    """A criterion ρ. A new built-in loss only defines `curve`.

    Losses add, and scale by positive numbers: ``L1() + 0.1 * L2()``.
    """

    # NumPy's numbers must leave ``number * loss`` to `__rmul__`.
    __array_ufunc__ = None

    @property
    def is_custom(self) -> bool:
        """Whether the references should solve `expression` in place of the terms."""
        return False

    @property
    def is_convex(self) -> bool:
        """Whether ρ is convex. If not, it is fitted through `start` and `majorant`."""
        return True

    def curve(self) -> Curve:
        """ρ as a sum of parts."""
        raise NotImplementedError

    def value(self, t: Any) -> Array:
        """ρ(t), entry by entry. A scale that is still to be estimated counts as 1."""
        return self.curve().value(np.asarray(t, dtype=float))

    def influence(self, t: Any) -> Array:
        """ρ′(t), entry by entry, and the mean of both slopes at a kink."""
        curve, t = self.curve(), np.asarray(t, dtype=float)
        return (curve.slope(t, -1) + curve.slope(t, 1)) / 2

    def expression(self, t: Any, weights: Array) -> Any:
        """Σ weightsᵢ ρ(tᵢ) for a cvxpy vector t."""
        return weights @ self.curve().expression(t)

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this loss cannot be used on."""

    @property
    def masks(self) -> tuple[Any, ...]:
        """The masks by which it picks rows, as given, so that their labels can be checked."""
        return ()

    def terms(self, problem: Problem) -> list[Term]:
        """The loss on a problem's observations."""
        return [replace(problem.whitened, curve=self.curve())]

    @property
    def has_free_scale(self) -> bool:
        """Whether the loss has a scale that the user left open."""
        return False

    def at_scale(self, scale: float) -> Loss:
        """The loss with every open scale set."""
        return self

    def start(self) -> Loss:
        """The convex loss whose fit this one starts from."""
        return self

    def majorant(self, t: Array) -> Loss:
        """A convex loss that, up to a constant, touches this one at t and lies above it."""
        return self

    def __add__(self, other: Any) -> Loss:
        from robustcvx.model.combined import LossSum

        return LossSum.of((1.0, self), (1.0, other))

    def __radd__(self, other: Any) -> Loss:
        # Python's sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __mul__(self, factor: float) -> Loss:
        from robustcvx.model.combined import LossSum

        return LossSum.of((factor, self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Loss:
        return self * (1 / as_positive(divisor, "the divisor of a loss"))


@dataclass(frozen=True)
class L2(Loss):
    """Least squares: ρ(t) = t²/2. With `cov`, generalised least squares.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L2()).x.round(9)
    array([4.])
    """

    def curve(self) -> Curve:
        return SQUARE

    def terms(self, problem: Problem) -> list[Term]:
        covariance = problem.covariance
        if covariance is None:
            return super().terms(problem)
        if covariance.is_banded:
            return _coupled_terms(problem, SQUARE, None)
        term = problem.standardised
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

    def curve(self) -> Curve:
        return Curve.of(Piece(self.tau - 1, self.tau))


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss: ρ(t) = t²/2 up to h = threshold · scale, and h|t| − h²/2 beyond.

    With `cov` the objective is Fuchs' ½‖r − u‖² in the metric cov⁻¹, plus h Σ|uᵢ|/σᵢ.

    Parameters
    ----------
    threshold : float
        In units of `scale`. The default keeps 95% of least squares' efficiency on normal errors.
    scale : float, optional
        By default 1 where `sigma` or `cov` is given. Otherwise it is median|r|/0.67449, iterated
        with the fit to its fixed point.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 1, 1], [1, 2, 9], rc.Huber(1.0), sigma=1)
    >>> fit.x.round(9), fit.outliers
    (array([2.]), array([2]))
    """

    threshold: float = 1.345
    scale: float | None = None

    def __post_init__(self) -> None:
        threshold = as_positive(self.threshold, "threshold", infinite=True)
        object.__setattr__(self, "threshold", threshold)
        if self.scale is not None:
            object.__setattr__(self, "scale", as_positive(self.scale, "scale"))

    @property
    def cutoff(self) -> float:
        """h, the size of t at which the loss turns linear."""
        return self.threshold * (self.scale or 1.0)

    @property
    def has_free_scale(self) -> bool:
        return self.scale is None

    def at_scale(self, scale: float) -> Huber:
        return replace(self, scale=scale) if self.scale is None else self

    def curve(self) -> Curve:
        return Curve.of(Piece(-self.cutoff, self.cutoff, softness=1.0))

    def terms(self, problem: Problem) -> list[Term]:
        if problem.covariance is None:
            return super().terms(problem)
        if self.cutoff == INF:
            return L2().terms(problem)
        return _coupled_terms(problem, self.curve(), Curve.of(Piece(-self.cutoff, self.cutoff)))


def _coupled_terms(problem: Problem, alone: Curve, outlier_cost: Curve | None) -> list[Term]:
    """Independent rows under their own curve, and correlated ones as noise L e plus outliers."""
    assert problem.covariance is not None
    term, linked = problem.standardised, problem.covariance.block_sizes > 1
    rows = np.flatnonzero(linked)
    coupling = problem.covariance.factor[rows][:, rows]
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

    def curve(self) -> Curve:
        return ABSOLUTE

    def expression(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        return cp.max(cp.abs(t[np.flatnonzero(weights)]))

    def terms(self, problem: Problem) -> list[Term]:
        term = problem.whitened
        return [replace(term, weights=np.sign(term.weights), curve=ABSOLUTE, worst=True)]
