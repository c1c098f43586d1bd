"""Losses that judge several rows together: the mean of the worst, and the length of a group."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing
from robustcvx.model.checks import as_number
from robustcvx.model.curve import Curve
from robustcvx.model.groups import Groups, as_groups
from robustcvx.model.loss import Loss, as_loss
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.observations import Observations
from robustcvx.model.redescending import Reweighted
from robustcvx.model.term import Term, Untranslatable


@dataclass(frozen=True)
class CVaR(Loss):
    """The conditional value at risk: the mean of the largest |t|, those beyond a quantile.

    It is the least s + Σ wᵢ max(|tᵢ| − s, 0) / ((1 − level) Σ wᵢ) over s (Rockafellar and
    Uryasev, "Optimization of conditional value-at-risk", Journal of Risk 2, 2000). It lies between
    `L1` and `Minimax`, and unlike `L1` it is a mean, which matters beside a penalty.

    Parameters
    ----------
    level : float
        From 0 up to, but not including, 1. At 0.95 the worst 5% of the rows count.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 1, 1, 1], [0, 1, 2, 10], rc.CVaR(0.5))
    >>> round(fit.objective, 6)
    5.0
    """

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", as_number(self.level, "level"))
        if not 0 <= self.level < 1:
            raise InputError(f"level must be at least 0 and below 1, but it is {self.level:g}")

    @property
    def ties_rows(self) -> bool:
        return True

    def curve(self) -> Curve:
        raise Untranslatable("CVaR is not one function of each t")

    def value(self, t: Any) -> Array:
        """|t|, of which the largest count."""
        return np.abs(np.asarray(t, dtype=float))

    def influence(self, t: Any) -> Array:
        return np.sign(np.asarray(t, dtype=float))

    def expression(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        used = np.flatnonzero(weights)
        sizes, shares = cp.abs(t[used]), weights[used] / weights.sum()
        if (shares == shares[0]).all():
            return cp.cvar(sizes, self.level)
        quantile = cp.Variable(name="value_at_risk")
        return quantile + shares @ cp.pos(sizes - quantile) / (1 - self.level)

    def terms(self, data: Observations) -> list[Term]:
        seen, share = data.whitened, 1 - self.level
        weights = seen.weights / (share * seen.weights.sum())
        return [replace(seen, weights=weights, curve=ABSOLUTE, tail=share)]


@dataclass(frozen=True, eq=False, repr=False)
class Grouped(Loss):
    """A loss of the Euclidean length of each group of rows: Σ w_g ρ(‖t_g‖).

    The coordinates of a point then stand or fall together, and the fit does not depend on the
    direction of the axes. Under a `cov` with a block for each group, ‖t_g‖ is Mahalanobis' length.

    Parameters
    ----------
    loss : Loss
        ρ, which must not fall as the length grows. An estimated scale is that of a single row.
    groups : int, labels or list of lists
        A size, such as 2 for consecutive pairs; a label for each row; or each group's row numbers.
        Each row must be in exactly one group. The rows of a group share one weight, but a weight
        of 0 leaves a row out of the length.

    Notes
    -----
    `value` and `influence` show ρ itself, as for a group with one row. `Fit.outliers` holds all
    rows of a group that is too long, and the bootstrap draws whole groups.

    Examples
    --------
    The geometric median of four points:

    >>> import numpy as np
    >>> import robustcvx as rc
    >>> points = np.array([[0, 0], [2, 0], [0, 2], [90, 90]])
    >>> fit = rc.fit(np.tile(np.eye(2), (4, 1)), points.ravel(), rc.Grouped(rc.L1(), 2))
    >>> fit.x.round(3)
    array([1., 1.])
    """

    loss: Loss
    groups: Any
    # The rows that have a weight, once it is bound to data in which some have none.
    _used: Any = field(default=None, init=False)

    def __post_init__(self) -> None:
        vars(self).update(loss=as_loss(self.loss), groups=copy.deepcopy(self.groups))
        if self.loss.is_high_breakdown:
            raise InputError(f"Grouped cannot take {self.loss!r}, which is a scale of single rows")

    def __repr__(self) -> str:
        return f"Grouped({self.loss!r}, {self.groups if isinstance(self.groups, int) else '…'})"

    def members(self, weights: Array) -> tuple[Groups, Array]:
        """The groups, without rows of weight 0, and the weight of each."""
        count = len(weights)
        groups = as_groups(self.groups, "Grouped: groups", count)
        uses = np.bincount(groups.members, minlength=count)
        for wrong, fault in ((uses > 1, "stand more than once"), (uses == 0, "are in no group")):
            if wrong.any():
                raise InputError(f"Grouped: rows {listing(np.flatnonzero(wrong))} {fault}")
        groups, _ = groups.among(weights[groups.members] > 0)
        shared = groups.largest(weights)
        if len(uneven := np.flatnonzero(shared != -groups.largest(-weights))):
            rows = listing(groups.members[groups.owners == uneven[0]])
            raise InputError(
                f"Grouped: rows {rows} are one group, but their weights differ; give sigma for "
                "rows of unequal precision"
            )
        return groups, shared

    def _changed(self, change: Callable[[Loss], Loss]) -> Loss:
        twin = copy.copy(self)
        vars(twin)["loss"] = change(self.loss)
        return twin

    def _lengths(self, data: Observations) -> Observations:
        weights = self.members(data.row_weights)[1]
        return Observations.blank(len(weights), weights)

    def bound(self, data: Observations) -> Loss:
        twin = self._changed(lambda loss: loss.bound(self._lengths(data)))
        vars(twin)["_used"] = None if data.row_weights.all() else data.row_weights > 0
        return twin

    def snapshot(self, data: Observations) -> Loss:
        held = self.loss.snapshot(self._lengths(data))
        return self if held is self.loss else self._changed(lambda _: held)

    @property
    def is_custom(self) -> bool:
        return self.loss.is_custom

    @property
    def is_minimax(self) -> bool:
        return self.loss.is_minimax

    @property
    def ties_rows(self) -> bool:
        return True

    @property
    def picks_rows(self) -> bool:
        return True

    @property
    def is_convex(self) -> bool:
        return self.loss.is_convex

    @property
    def has_free_scale(self) -> bool:
        return self.loss.has_free_scale

    @property
    def asks_for_scale(self) -> bool:
        return self.loss.asks_for_scale

    @property
    def given_scale(self) -> float | None:
        return self.loss.given_scale

    @property
    def masks(self) -> tuple[Any, ...]:
        return (self.groups,) if hasattr(self.groups, "dtype") else ()

    def at_scale(self, scale: float) -> Loss:
        return self._changed(lambda loss: loss.at_scale(scale))

    def start(self) -> Loss:
        return self._changed(lambda loss: loss.start())

    def row_groups(self, count: int) -> Indices:
        groups = as_groups(self.groups, "Grouped: groups", count)
        return groups.owners[np.argsort(groups.members)]

    def curve(self) -> Curve:
        raise Untranslatable("a loss on groups is not one function of each t")

    def value(self, t: Any) -> Array:
        return self.loss.value(np.abs(t))

    def influence(self, t: Any) -> Array:
        return np.sign(t) * self.loss.influence(np.abs(t))

    def expression(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        groups, shared = self.members(weights)
        lengths = groups.stated_lengths(t)
        if (stated := self.loss.expression(lengths, shared)).is_convex():
            return stated
        # cvxpy cannot tell that this formula rises.
        curves = self.loss.row_curves(len(groups))
        steepest = max(curve.high for _, curve in curves)
        if steepest == np.inf:
            return sum(shared[k] @ curve.on_lengths().expression(lengths[k]) for k, curve in curves)
        # At a price above every slope, the best u is no shorter than the length.
        u = cp.Variable(len(groups), nonneg=True, name="length")
        return self.loss.expression(u, shared) + 2 * steepest * shared @ cp.pos(lengths - u)

    def terms(self, data: Observations) -> list[Term]:
        groups, weights = self.members(data.row_weights)
        lengths, seen = Observations.blank(len(groups), weights), data.whitened
        if not np.array_equal(groups.members, np.arange(len(data.y))):
            rows = groups.members
            seen = Term(seen.matrix[rows], seen.offset[rows], seen.weights[rows], rows=rows)
        terms = []
        for term in self.loss.terms(lengths):
            self._check_rising(term)
            shared = np.zeros(len(groups))
            np.add.at(shared, np.asarray(term.rows), term.weights)
            on_rows = replace(term, matrix=seen.matrix, offset=seen.offset, rows=seen.rows)
            terms.append(replace(on_rows, weights=shared[groups.owners], groups=groups.owners))
        return terms

    def _check_rising(self, term: Term) -> None:
        """A rising convex function of a length is convex, and no other need be."""
        is_plain = term.stated is None and term.groups is None and term.rows is not None
        if not is_plain or term.offset.any() or (term.matrix != 1).any():
            raise InputError(
                f"Grouped needs a loss that treats each length alike, which {self.loss!r} does "
                "not; write the whole criterion as Custom, with cp.norm"
            )
        assert term.curve is not None
        if term.curve.slope(np.zeros(1))[0] < -1e-12 * abs(term.curve.slope(np.ones(1))[0]):
            raise InputError(f"Grouped needs a loss that rises from 0, but {self.loss!r} falls")

    def majorant(self, t: Array) -> Loss:
        """ρ(‖t‖) lies below the parabola in ‖t‖² that touches it, and that is a sum over rows."""
        if self.is_convex:
            return self
        groups = as_groups(self.groups, "Grouped: groups", len(t))
        counted = t if self._used is None else np.where(self._used, t, 0.0)
        inner = self.loss.majorant(groups.lengths(counted))
        if not isinstance(inner, Reweighted):
            raise InputError(f"Grouped takes a redescending loss only alone, not {self.loss!r}")
        owners = self.row_groups(len(t))
        sizes = groups.sizes if self._used is None else np.bincount(owners, self._used).clip(1)
        return Reweighted(inner.factors[owners], t, (inner.values / sizes)[owners])
