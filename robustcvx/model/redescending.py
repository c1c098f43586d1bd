"""Losses whose influence falls back towards zero, so that gross errors have no say at all.

They are not convex. Each weight falls with |t|, so the weighted parabola through a point lies
above the loss, and at a fixed scale a sequence of weighted least squares fits descends.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import outlyingness
from robustcvx.model.checks import as_positive
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import SQUARE, Huber
from robustcvx.model.observations import Observations
from robustcvx.model.parts import Smooth, central_difference
from robustcvx.model.scaled import ScaledLoss
from robustcvx.model.term import Term

# Rows of less weight only hold x still, in the directions that no other row determines.
LEAST_WEIGHT = 1e-8
# A row with a cell this many typical sizes out would hold x too firmly at that weight.
_FAR = 100.0


@dataclass(frozen=True)
class Redescending(ScaledLoss):
    """ρ(t) = scale² ρ₁(|t|/scale). A new one defines its rising constants, ρ₁ and ρ₁′(u)/u."""

    scale: float | str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check_scale()
        for name in self._constants:
            object.__setattr__(self, name, as_positive(getattr(self, name), name))
        for low, high in pairwise(self._constants):
            if getattr(self, low) >= getattr(self, high):
                raise InputError(f"{low} must be less than {high} in {self!r}")

    @property
    def _constants(self) -> list[str]:
        return [item.name for item in fields(self) if item.name != "scale"]

    def __repr__(self) -> str:
        words = (f"{name}={getattr(self, name)!r}" for name in (*self._constants, "scale"))
        return f"{type(self).__name__}({', '.join(words)})"

    def _rho(self, u: Array) -> Array:
        raise NotImplementedError

    def _weight(self, u: Array) -> Array:
        raise NotImplementedError

    def _size(self, t: Any) -> Array:
        return np.minimum(np.abs(np.asarray(t, dtype=float)) / (self.given_scale or 1.0), 1e150)

    def weight(self, t: Any) -> Array:
        """ρ′(t)/t, entry by entry: 1 for a row that counts in full, 0 for a rejected one."""
        return self._weight(self._size(t))

    def value(self, t: Any) -> Array:
        return (self.given_scale or 1.0) ** 2 * self._rho(self._size(t))

    def influence(self, t: Any) -> Array:
        return self.weight(t) * np.asarray(t, dtype=float)

    @property
    def is_convex(self) -> bool:
        return False

    def start(self) -> Loss:
        return Huber(scale=self.scale)

    def majorant(self, t: Array) -> Loss:
        return Reweighted(self.weight(t), t, self.value(t))

    def curve(self) -> Curve:
        shape = self.value, self.influence, self._curvature
        return Curve.of(Smooth(*shape, None, (0.0, 0.0), is_convex=False))

    def _curvature(self, t: Array) -> Array:
        return central_difference(self.influence, t, self.given_scale or 1.0)

    def terms(self, data: Observations) -> list[Term]:
        raise InputError(
            f"{type(self).__name__} is not convex, so no fit under it can be proved optimal or "
            "stated in cvxpy; fit and solve find a stationary point"
        )


def least_weights(matrix: Matrix) -> Array:
    """The weight with which each row holds x once it is rejected.

    The hold grows with a row's squared length, so a row that is far out has that much less.
    """
    return LEAST_WEIGHT / np.maximum(outlyingness(matrix) / _FAR, 1.0) ** 2


def majorant_of(curve: Curve, t: Array, least: Array | float = LEAST_WEIGHT) -> tuple[Array, Array]:
    """The factor and the centre of each parabola that touches a redescending curve at t."""
    top = float(curve.curvature(np.zeros(1))[0])
    weights = np.divide(curve.slope(t), t, out=np.full(len(t), top), where=t != 0) / top
    held, centres = _held(weights, t, least)
    return top * held, centres


def _held(weights: Array, t: Array, least: Array | float) -> tuple[Array, Array]:
    """The weights, raised to the least, and where each parabola then has its own slope at t."""
    return np.maximum(weights, least), t * np.maximum(1 - weights / least, 0.0)


@dataclass(frozen=True, eq=False)
class Reweighted(Loss):
    """Σ factorsᵢ tᵢ²/2, raised to meet `values` at `anchor`, and faintly held there if rejected."""

    factors: Array
    anchor: Array
    values: Array

    def _shaped(self, weights: Array, least: Array | float) -> tuple[Array, Array, Curve]:
        factors, centres = _held(self.factors, self.anchor, least)
        held = weights * factors
        rest = weights @ self.values - held @ SQUARE.value(self.anchor - centres)
        return held, centres, replace(SQUARE, constant=float(rest / held.sum()))

    def expression(self, t: Any, weights: Array) -> Any:
        held, centres, curve = self._shaped(weights, LEAST_WEIGHT)
        return held @ curve.expression(t - centres)

    def terms(self, data: Observations) -> list[Term]:
        seen, rejects = data.whitened, (self.factors < LEAST_WEIGHT).any()
        least = least_weights(seen.matrix) if rejects else LEAST_WEIGHT
        weights, centres, curve = self._shaped(seen.weights, least)
        offset = seen.offset - centres if centres.any() else seen.offset
        return [replace(seen, offset=offset, weights=weights, curve=curve)]


@dataclass(frozen=True, repr=False)
class Tukey(Redescending):
    """Tukey's biweight: the weight is (1 − (u/c)²)² up to c = threshold, and 0 beyond.

    Here u = |t|/scale. The fit is a sequence of convex fits from a Huber start, or from `x0`, and
    its status is "stationary".

    Parameters
    ----------
    threshold : float
        The default keeps 95% of least squares' efficiency on normal errors.
    scale : float or "estimate", optional
        As for `Huber`: by default 1 where `sigma` or `cov` is given, and otherwise estimated as
        median|t|/0.67449, iterated with the fit.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 1, 1, 1], [1, 2, 3, 90], rc.Tukey())
    >>> fit.x.round(6), fit.status
    (array([2.]), 'stationary')
    """

    threshold: float = 4.685

    @property
    def bisquare_threshold(self) -> float:
        return self.threshold

    def _rho(self, u: Array) -> Array:
        share = np.minimum(u / self.threshold, 1.0) ** 2
        return self.threshold**2 / 6 * share * (3 - 3 * share + share**2)

    def _weight(self, u: Array) -> Array:
        return (1 - np.minimum(u / self.threshold, 1.0) ** 2) ** 2


@dataclass(frozen=True, repr=False)
class Hampel(Redescending):
    """Hampel's three parts: the influence rises as u to a, stays to b, and falls to 0 at c.

    See `Tukey` for u, `scale` and the way it is fitted.

    Parameters
    ----------
    a, b, c : float
        The three corners, in scales.
    scale : float or "estimate", optional
        As for `Huber`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.Hampel().influence([1, 3, 6, 9])
    array([1., 2., 1., 0.])
    """

    a: float = 2.0
    b: float = 4.0
    c: float = 8.0

    def _rho(self, u: Array) -> Array:
        inner, fall = np.minimum(u, self.a), np.clip(u, self.b, self.c) - self.b
        level = np.clip(u, self.a, self.c) - self.a
        return inner**2 / 2 + self.a * (level - fall**2 / (2 * (self.c - self.b)))

    def _weight(self, u: Array) -> Array:
        return self.a / np.maximum(u, self.a) * np.clip((self.c - u) / (self.c - self.b), 0, 1)


@dataclass(frozen=True, repr=False)
class Cauchy(Redescending):
    """The Cauchy loss: the weight is 1/(1 + (u/c)²) with c = threshold, and never quite 0.

    The default keeps 95% efficiency. See `Tukey` for u, `scale` and the way it is fitted.

    Parameters
    ----------
    threshold : float
        Where the weight is ½, in scales.
    scale : float or "estimate", optional
        As for `Huber`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.Cauchy(2).weight([0, 2, 6])
    array([1. , 0.5, 0.1])
    """

    threshold: float = 2.385

    def _rho(self, u: Array) -> Array:
        return self.threshold**2 / 2 * np.log1p((u / self.threshold) ** 2)

    def _weight(self, u: Array) -> Array:
        return 1 / (1 + (u / self.threshold) ** 2)


@dataclass(frozen=True, repr=False)
class Danish(Redescending):
    """The Danish method: the weight is 1 up to c = threshold, and exp(1 − (u/c)²) beyond.

    Of the method's variants, this one has no jump at c. See `Tukey` for u, `scale` and the way
    it is fitted.

    Parameters
    ----------
    threshold : float
        Where the weight begins to fall, in scales.
    scale : float or "estimate", optional
        As for `Huber`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.Danish(2).weight([1, 2, 4]).round(4)
    array([1.    , 1.    , 0.0498])
    """

    threshold: float = 2.0

    def _rho(self, u: Array) -> Array:
        return (np.minimum(u, self.threshold) ** 2 + self.threshold**2 * (1 - self._weight(u))) / 2

    def _weight(self, u: Array) -> Array:
        return np.exp(1 - np.maximum(u / self.threshold, 1.0) ** 2)


@dataclass(frozen=True, repr=False)
class IGG3(Redescending):
    """The IGG III scheme: the weight is 1 up to k0, (k0/u) ((k1 − u)/(k1 − k0))² up to k1, then 0.

    See `Tukey` for u, `scale` and the way it is fitted.

    Parameters
    ----------
    k0, k1 : float
        Where the weight begins to fall, and where it reaches 0, in scales.
    scale : float or "estimate", optional
        As for `Huber`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.IGG3(1, 3).weight([1, 2, 3])
    array([1.   , 0.125, 0.   ])
    """

    k0: float = 1.5
    k1: float = 3.0

    def _left(self, u: Array) -> Array:
        return np.clip((self.k1 - u) / (self.k1 - self.k0), 0, 1)

    def _rho(self, u: Array) -> Array:
        beyond = self.k0 * (self.k1 - self.k0) / 3 * (1 - self._left(u) ** 3)
        return np.minimum(u, self.k0) ** 2 / 2 + beyond

    def _weight(self, u: Array) -> Array:
        return self.k0 / np.maximum(u, self.k0) * self._left(u) ** 2
