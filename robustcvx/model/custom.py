"""A loss that the user writes as a cvxpy expression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.constraints import CustomConstraint as CustomConstraint
from robustcvx.model.curve import Curve
from robustcvx.model.expressions import as_convex, call
from robustcvx.model.loss import Loss, OneCurve
from robustcvx.model.observations import Observations
from robustcvx.model.penalties import CustomPenalty as CustomPenalty
from robustcvx.model.snapshot import Snapshot, name_of
from robustcvx.model.term import Term, Untranslatable


@dataclass(frozen=True, repr=False)
class Custom(Loss):
    """A loss of your own: Σ weightsᵢ f(t)ᵢ, or f(t) itself where that is one number.

    Sums, scalings, shifts and nestings of cvxpy's elementwise atoms are solved natively and
    certified. Anything else goes to cvxpy; `explain` says which, and why.

    Parameters
    ----------
    f : callable
        Maps the cvxpy vector t = r/sigma to a convex expression.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import robustcvx as rc
    >>> squared_dead_zone = rc.Custom(lambda t: cp.square(cp.pos(cp.abs(t) - 1)))
    >>> fit = rc.fit([1, 1], [0, 6], squared_dead_zone)
    >>> fit.x.round(9), fit.status
    (array([3.]), 'optimal')
    """

    f: Callable[[Any], Any]
    # The number of rows that it is bound to: an f that takes no other can still be plotted.
    _rows: int = field(default=0, init=False, compare=False)
    _ties_rows: bool = field(default=False, init=False, compare=False)
    _ignores_level: bool = field(default=False, init=False, compare=False)

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise InputError(f"Custom takes a function of the cvxpy vector t, not {self.f!r}")

    def __repr__(self) -> str:
        return f"Custom({name_of(self.f)})"

    @property
    def is_custom(self) -> bool:
        return True

    @property
    def ties_rows(self) -> bool:
        return self._ties_rows

    def _stated(self, t: Any) -> Any:
        return as_convex(call(self.f, "the loss", t), "the loss")

    def _terms(self, seen: Term) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import loss_terms
        from robustcvx.model.translate.uniform import uniform_curve

        t = cp.Variable(len(seen.offset), name="t")
        if not self._ties_rows and (curve := uniform_curve(self._stated(t), t)) is not None:
            return [replace(seen, curve=curve, translated=True)]
        return loss_terms(self._total(t, seen.weights), t, seen)

    def rows_seen(self, data: Observations) -> Term:
        # A level that the loss ignores would pass for the size of the residuals, and hide errors.
        return data.centred if self._ignores_level else data.whitened

    def terms(self, data: Observations) -> list[Term]:
        return self._terms(self.rows_seen(data))

    def uniform(self, count: int) -> Loss:
        import cvxpy as cp

        from robustcvx.model.translate.uniform import uniform_curve

        t = cp.Variable(count, name="t")
        if (curve := uniform_curve(self._stated(t), t)) is None:
            raise Untranslatable("it is not one function of each t")
        return OneCurve(curve, repr(self))

    def curve(self) -> Curve:
        seen = Observations.blank(self._rows or 2).whitened
        first, *rest = self._terms(seen)
        if (
            rest
            or not first.is_separable
            or not first.shares_rows(seen)
            or (first.weights != 1).any()
        ):
            raise Untranslatable("the loss is not one function of each t")
        assert first.curve is not None
        return first.curve

    def _entrywise(self, t: Any, order: int) -> Array:
        from robustcvx.model.translate.entrywise import entrywise

        t = np.asarray(t, dtype=float)
        return entrywise(self._stated, t.ravel(), order, self._rows).reshape(t.shape)

    def value(self, t: Any) -> Array:
        return self._entrywise(t, 0)

    def influence(self, t: Any) -> Array:
        return self._entrywise(t, 1)

    def _total(self, t: Any, weights: Array) -> Any:
        """The weighted loss in the variable t."""
        import cvxpy as cp

        from robustcvx.model.translate.weighing import weighed

        value = self._stated(t)
        if (weights == 1).all():
            return cp.sum(value)
        try:
            return weighed(value, t, weights)
        except Untranslatable as obstacle:
            cause = f"{obstacle} ties several together"
        if not np.isin(weights, (0, 1)).all():
            raise InputError(
                f"weights other than 0 and 1 need a loss that is a sum over the rows, but {cause}"
            )
        try:
            return cp.sum(self._stated(t[np.flatnonzero(weights)]))
        except InputError as error:
            raise InputError(
                f"rows of weight 0 are left out of t, since {cause}; {error}"
            ) from None

    def expression(self, t: Any, weights: Array) -> Any:
        import cvxpy as cp

        from robustcvx.model.translate.weighing import without_rows

        if (weights == 1).all():
            return self._total(t, weights)
        plain = cp.Variable(len(weights), name="t")
        total = self._total(plain, weights)
        if weights.all():
            return total.tree_copy({id(plain): t})
        return without_rows(total, plain, t, weights > 0)

    def _with(self, f: Callable[[Any], Any], data: Observations) -> Custom:
        import cvxpy as cp

        from robustcvx.model.translate.level import ignores_level
        from robustcvx.model.translate.linear import ties_rows

        twin, t = replace(self, f=f), cp.Variable(len(data.y), name="t")
        total = twin._total(t, data.row_weights)
        vars(twin).update(_rows=len(data.y), _ties_rows=ties_rows(total))
        vars(twin)["_ignores_level"] = ignores_level(total, t)
        return twin

    def bound(self, data: Observations) -> Loss:
        return self._with(self.f, data)

    def snapshot(self, data: Observations) -> Loss:
        held = Snapshot.of(self.f, len(data.y))
        return self if held is self.f else self._with(held, data)
