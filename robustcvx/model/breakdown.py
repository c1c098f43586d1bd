"""Criteria that withstand bad values in A as well as in y: MM, S and least trimmed squares.

They are no sums over rows, and have many local minima. `engine/breakdown` searches for the lowest.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtri

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_number
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.observations import Observations
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import Redescending, Tukey
from robustcvx.model.residual_scales import MScale, ResidualScale, TrimmedSquares
from robustcvx.model.term import Term, Untranslatable
from robustcvx.model.tuning import (
    bisquare_efficiency,
    threshold_for_breakdown,
    threshold_for_efficiency,
    trimming_shortfall,
)


@dataclass(frozen=True, repr=False, kw_only=True)
class HighBreakdown(Loss):
    """What the three share: a scale of the residuals that a random search minimises."""

    samples: int | None = None
    seed: int = 0
    #: Whether the scale is smooth in the residuals, as formulas for standard errors need.
    has_smooth_scale = True

    def __post_init__(self) -> None:
        _check_whole(self.seed, "seed", 0)
        if self.samples is not None:
            _check_whole(self.samples, "samples", 1)

    def __repr__(self) -> str:
        values = ((item.name, getattr(self, item.name), item.default) for item in fields(self))
        words = (f"{name}={value!r}" for name, value, default in values if value != default)
        return f"{type(self).__name__}({', '.join(words)})"

    def criterion(self, weights: Array, unknowns: int) -> ResidualScale:
        """What the search minimises on rows with these weights."""
        raise NotImplementedError

    def reported_scale(self, criterion: ResidualScale, t: Array, unknowns: int) -> float:
        """The scale of a fit whose search ended at the residuals t."""
        return criterion.scale(t)

    @property
    def final_loss(self) -> Redescending | None:
        """The loss that is fitted after the search, from its x and at its scale, if one is."""
        return None

    @property
    def is_high_breakdown(self) -> bool:
        return True

    @property
    def is_convex(self) -> bool:
        return False

    @property
    def has_free_scale(self) -> bool:
        return True

    @property
    def asks_for_scale(self) -> bool:
        return True

    def bound(self, data: Observations) -> Loss:
        if data.covariance is not None and data.covariance.block_sizes.max() > 1:
            raise InputError(
                f"{type(self).__name__} cannot take correlated rows: undoing the correlation "
                "would spread each bad row over the others. Give sigma, or use Huber with cov"
            )
        return self

    def curve(self) -> Curve:
        return self.at_scale(1.0).curve()

    def value(self, t: Any) -> Array:
        return self.at_scale(1.0).value(t)

    def influence(self, t: Any) -> Array:
        return self.at_scale(1.0).influence(t)

    def terms(self, data: Observations) -> list[Term]:
        raise InputError(
            f"{type(self).__name__} is not convex, so no fit under it can be proved optimal or "
            "stated in cvxpy; fit and solve find a stationary point"
        )

    def start(self) -> NoReturn:
        raise InputError(
            f"{type(self).__name__} judges all rows of a linear fit together, so it cannot be "
            "scaled, added, put in Blocks or used for a nonlinear model; Tukey can"
        )

    def majorant(self, t: Array) -> NoReturn:
        self.start()


@dataclass(frozen=True, repr=False)
class S(HighBreakdown):
    """The S-estimate: minimise the scale s that solves Σ χ(tᵢ/s) = breakdown · (m − n).

    χ is the bisquare function, rising from 0 to 1, with the constant that makes s the standard
    deviation of normal errors. The objective is m s²/2. At a breakdown point of 0.5 the efficiency
    is only 29%, so prefer `MM` for estimates.

    Rousseeuw and Yohai (1984), "Robust regression by means of S-estimators", Lecture Notes in
    Statistics 26, 256-272.

    Parameters
    ----------
    breakdown : float
        The share of the rows that may be wrong in any way: at most 0.5.
    samples : int, optional
        The number of random starts. By default from 500 for large problems to 5,000 for small ones.
    seed : int
        Of the random starts. The same input and seed give the same fit.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 2, 3, 4, 5, 40], [2.1, 3.9, 6.1, 8.0, 9.9, 0], rc.S()).x.round(1)
    array([2.])
    """

    breakdown: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_between(self, "breakdown", 0.01, 0.5)

    def criterion(self, weights: Array, unknowns: int) -> MScale:
        share = self.breakdown * (1 - unknowns / row_count(weights))
        return MScale(weights, share, threshold_for_breakdown(self.breakdown))

    def at_scale(self, scale: float) -> Loss:
        return Tukey(threshold_for_breakdown(self.breakdown), scale=scale)


@dataclass(frozen=True, repr=False)
class MM(HighBreakdown):
    """The MM-estimate: up to half of the rows may be wrong, in A or y, at little cost if none is.

    An `S` estimate gives a start and a scale s. With s held fixed, the fit then descends on
    Σ ρ(tᵢ/s) with a wider bisquare ρ. ``fit.scale`` is s. The defaults are those of R's ``lmrob``.

    Yohai (1987), "High breakdown-point and high efficiency robust estimates for regression", Annals
    of Statistics 15, 642-656.

    Parameters
    ----------
    efficiency : float
        Against least squares, on normal errors. A lower one is less biased by outliers.
    breakdown, samples, seed
        Those of `S`.
    loss : redescending loss, optional
        The ρ of the last step in place of the bisquare, such as ``Hampel()``. If it has a `scale`
        of its own, that is used, and the S-estimate is only the start.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 2, 3, 4, 5, 40], [2.1, 3.9, 6.1, 8.0, 9.9, 0], rc.MM())
    >>> fit.x.round(1), fit.outliers, fit.status
    (array([2.]), array([5]), 'stationary')
    """

    efficiency: float = 0.95
    _: KW_ONLY
    breakdown: float = 0.5
    loss: Redescending | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_between(self, "breakdown", 0.01, 0.5)
        _check_between(self, "efficiency", 0.3, 0.999)
        if self.loss is not None and not isinstance(self.loss, Redescending):
            raise InputError(
                f"MM: loss must be redescending, such as Tukey() or Hampel(), not {self.loss!r}"
            )
        if self.loss is not None and self.efficiency != MM.efficiency:
            raise InputError("MM: give efficiency or loss, not both")
        narrowest = threshold_for_breakdown(self.breakdown)
        if self.loss is None and threshold_for_efficiency(self.efficiency) < narrowest:
            raise InputError(
                f"MM: at a breakdown point of {self.breakdown:g}, the S-estimate already has an "
                f"efficiency of {bisquare_efficiency(narrowest):.3f}; ask for more, or use S"
            )

    def criterion(self, weights: Array, unknowns: int) -> MScale:
        return S(self.breakdown).criterion(weights, unknowns)

    @property
    def final_loss(self) -> Redescending:
        return self.loss or Tukey(threshold_for_efficiency(self.efficiency))

    @property
    def has_free_scale(self) -> bool:
        return self.given_scale is None

    @property
    def asks_for_scale(self) -> bool:
        return self.given_scale is None

    @property
    def given_scale(self) -> float | None:
        return self.final_loss.given_scale

    def at_scale(self, scale: float) -> Loss:
        return self.final_loss.at_scale(scale)


@dataclass(frozen=True, repr=False)
class LTS(HighBreakdown):
    """Least trimmed squares: minimise Σ tᵢ²/2 over the h smallest residuals.

    This is the raw fit of R's ``ltsReg``, without its reweighting. Its efficiency is only 7% at the
    default coverage, so use it to find outliers, and `MM` for estimates.

    Rousseeuw (1984), "Least median of squares regression", Journal of the American Statistical
    Association 79, 871-880.

    Parameters
    ----------
    coverage : float
        From 0.5, for h = ⌊(m + n + 1)/2⌋, to 1, for h = m: ``ltsReg``'s alpha. A whole number
        above 1 is h itself.
    samples, seed
        Those of `S`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1, 1, 1], [1, 2, 3, 50, 70], rc.LTS()).x.round(9)
    array([2.])
    """

    coverage: float = 0.5
    has_smooth_scale = False

    def __post_init__(self) -> None:
        super().__post_init__()
        coverage = as_number(self.coverage, "LTS: coverage")
        if not (0.5 <= coverage <= 1 or (coverage > 1 and coverage.is_integer())):
            raise InputError(
                f"LTS: coverage must be from 0.5 to 1, or a whole number of rows, not {coverage:g}"
            )
        object.__setattr__(self, "coverage", int(coverage) if coverage > 1 else coverage)

    def criterion(self, weights: Array, unknowns: int) -> TrimmedSquares:
        count = row_count(weights)
        least = (count + unknowns + 1) // 2
        kept = math.floor(2 * least - count + 2 * (count - least) * self.coverage + 1e-9)
        if self.coverage > 1:
            kept = int(self.coverage)
            if not max(count / 2, unknowns + 1) <= kept <= count:
                raise InputError(
                    f"LTS: a coverage of {kept} rows must be at least half of the {count:g} rows, "
                    f"at most all of them, and more than the {unknowns} unknowns"
                )
        return TrimmedSquares(weights, 1.0 if self.coverage == 1 else min(kept / count, 1.0))

    def reported_scale(self, criterion: ResidualScale, t: Array, unknowns: int) -> float:
        count = row_count(criterion.weights)
        return criterion.scale(t) / trimming_shortfall(
            count, unknowns, self._alpha(count, unknowns)
        )

    def _alpha(self, count: float, unknowns: int) -> float:
        least = (count + unknowns + 1) // 2
        if self.coverage <= 1:
            return self.coverage
        return 1 - (count - self.coverage) / max(2 * (count - least), 1)

    def row_curves(self, count: int) -> NoReturn:
        raise Untranslatable("LTS is no sum of a function of each residual")

    def curve(self) -> NoReturn:
        self.start()

    @property
    def _edge(self) -> float:
        """Where many standard normal errors are trimmed."""
        return float(ndtri((1 + (self.coverage if self.coverage <= 1 else 0.5)) / 2))

    def value(self, t: Any) -> Array:
        return np.minimum(np.abs(t), self._edge) ** 2 / 2

    def influence(self, t: Any) -> Array:
        return np.where(np.abs(t) <= self._edge, t, 0.0)


def unknowns_of(problem: Problem, rank: int) -> int:
    """n, the rows that the unknowns use up: none where only a penalty makes the fit possible."""
    is_wide = problem.penalties and np.count_nonzero(problem.row_weights) <= 2 * rank
    return 0 if is_wide else rank


def row_count(weights: Array) -> float:
    """m, where a weight of 2 counts a row twice. Weights with a mean under 1 are only relative."""
    return max(float(weights.sum()), float(np.count_nonzero(weights)))


def _check_whole(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def _check_between(loss: Loss, name: str, low: float, high: float) -> None:
    value = as_number(getattr(loss, name), f"{type(loss).__name__}: {name}")
    if not low <= value <= high:
        raise InputError(
            f"{type(loss).__name__}: {name} must be from {low:g} to {high:g}, not {value:g}"
        )
    object.__setattr__(loss, name, value)
