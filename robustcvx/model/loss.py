"""What every loss offers, and sums of losses."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.model.checks import as_number, as_positive
from robustcvx.model.curve import Curve
from robustcvx.model.observations import Observations
from robustcvx.model.parts import Part
from robustcvx.model.term import Term, Untranslatable


class Loss:
    """A criterion Σ weightsᵢ ρ(tᵢ). To add one, subclass this and define `curve`.

    The loss then has the native solvers, tall data, Dask, standard errors and the certificate.
    Define `formula` too, and `crosscheck` tests the curve against it. Those two, `value` and
    `influence` are the methods to rely on; the others are the library's own.

    Losses add, and scale by positive numbers: ``L1() + 0.1 * L2()``.

    Examples
    --------
    >>> import robustcvx as rc
    >>> class QuantileHuber(rc.Loss):
    ...     def curve(self):
    ...         return rc.Curve.of(rc.Piece(-0.25, 0.75, softness=1))
    >>> fit = rc.fit([1, 1, 1], [1, 2, 9], QuantileHuber())
    >>> fit.x.round(9), fit.status
    (array([8.5]), 'optimal')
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

    @property
    def is_high_breakdown(self) -> bool:
        """Whether it is a robust scale of all residuals, whose minimum has to be searched for."""
        return False

    @property
    def bisquare_threshold(self) -> float | None:
        """The constant of Tukey's bisquare function, if the loss is built on that alone."""
        return None

    def curve(self) -> Curve:
        """ρ as a sum of parts."""
        raise NotImplementedError(f"the loss {type(self).__name__} defines no curve")

    def row_curves(self, count: int) -> list[tuple[Indices | slice, Curve]]:
        """The groups of `count` rows that share a curve. Raises `Untranslatable` if none."""
        return [(slice(None), self.curve())]

    def row_groups(self, count: int) -> Indices | None:
        """A number for each of `count` rows, if rows with the same one stand or fall together."""
        return None

    def sole_curve(self, count: int) -> Curve | None:
        """The curve, if the loss is the sum of one curve over all of `count` rows."""
        try:
            (_, curve), *others = self.row_curves(count)
        except (Untranslatable, NotImplementedError, InputError):
            return None
        return None if others or self.is_minimax else curve

    @property
    def is_minimax(self) -> bool:
        """Whether it holds the largest of some rows' values, in place of their sum."""
        return False

    @property
    def ties_rows(self) -> bool:
        """Whether it is plain, without reading it as terms, that it is no sum over single rows."""
        return False

    @property
    def picks_rows(self) -> bool:
        """Whether it tells rows apart by their numbers."""
        return False

    @property
    def takes_covariance(self) -> bool:
        """Whether it has a form of its own under `cov`, in place of ρ at cov^(−1/2) r."""
        return False

    def value(self, t: Any) -> Array:
        """ρ(t), entry by entry. A scale that is still to be estimated counts as 1."""
        return self.curve().value(np.asarray(t, dtype=float))

    def influence(self, t: Any) -> Array:
        """ρ′(t), entry by entry, and the mean of both slopes at a kink."""
        curve, t = self.curve(), np.asarray(t, dtype=float)
        return (curve.slope(t, -1) + curve.slope(t, 1)) / 2

    def formula(self, t: Any) -> Any:
        """ρ of each entry of the cvxpy vector t.

        The references solve this. A loss that writes it out, apart from `curve`, has its curve
        tested by `crosscheck`.
        """
        return self.curve().expression(t)

    def expression(self, t: Any, weights: Array) -> Any:
        """Σ weightsᵢ ρ(tᵢ) for a cvxpy vector t."""
        used = np.flatnonzero(weights)
        return weights[used] @ self.formula(t if len(used) == len(weights) else t[used])

    @property
    def has_equivalent(self) -> bool:
        """Whether `equivalent` is there."""
        return False

    def equivalent(self, t: Any, weights: Array) -> Any:
        """A rising function of `expression` that a back end solves more easily."""
        raise NotImplementedError

    def correlated(self, t: Any, data: Observations) -> tuple[Any, list[Any]]:
        """Where it `takes_covariance`: its cvxpy expression in t = r/σ, and any constraints."""
        raise NotImplementedError

    def bound(self, data: Observations) -> Loss:
        """The loss for these rows, which is itself unless it needs their number; or a refusal."""
        return self

    def uniform(self, count: int) -> Loss:
        """What the loss does to each of `count` rows, as a loss that suits any number of them.

        It takes no memory for the rows. Raises `Untranslatable` if it treats them unequally.
        """
        if self.picks_rows or not (self.is_minimax or self.sole_curve(count)):
            raise Untranslatable("it is not one function of each t")
        return self

    def snapshot(self, data: Observations) -> Loss:
        """The loss as it stands, which nothing can change later."""
        is_frozen = is_dataclass(self) and self.__dataclass_params__.frozen
        return self if is_frozen else copy.deepcopy(self)

    @property
    def masks(self) -> tuple[Any, ...]:
        """The masks by which it picks rows, as given, so that their labels can be checked."""
        return ()

    def rows_seen(self, data: Observations) -> Term:
        """The rows t at which the loss's formula is taken."""
        return data.whitened

    def terms(self, data: Observations) -> list[Term]:
        """The loss on a problem's observations."""
        curve = self.curve()
        if not (
            isinstance(curve, Curve)
            and curve.parts
            and all(isinstance(p, Part) for p in curve.parts)
        ):
            name = type(self).__name__
            raise InputError(f"{name}.curve must return Curve.of(Piece(...), ...), not {curve!r}")
        return [replace(data.whitened, curve=curve)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def has_free_scale(self) -> bool:
        """Whether the loss has a scale that the user left open."""
        return False

    @property
    def asks_for_scale(self) -> bool:
        """Whether that scale is to be estimated even where `sigma` or `cov` is given."""
        return False

    @property
    def given_scale(self) -> float | None:
        """The scale that the user set, if the loss has one."""
        return None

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
        return LossSum.of((1.0, self), (1.0, other))

    def __radd__(self, other: Any) -> Loss:
        # Python's sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __mul__(self, factor: float) -> Loss:
        return LossSum.of((factor, self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Loss:
        return self * (1 / as_positive(divisor, "the divisor of a loss"))


def as_loss(loss: Any) -> Loss:
    """Check that `loss` is one, and say what was probably meant if it is not."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise InputError(f"loss is the class {loss.__name__}; call it, as in {loss.__name__}()")
    hint = "wrap a function in Custom(...)" if callable(loss) else "use L1(), Huber() or the like"
    raise InputError(f"loss cannot be {loss!r}: {hint}")


@dataclass(frozen=True, eq=False, repr=False)
class OneCurve(Loss):
    """The loss with a given curve."""

    shape: Curve
    name: str = "a curve"

    def __repr__(self) -> str:
        return self.name

    def curve(self) -> Curve:
        return self.shape


class Combined(Loss):
    """What sums and blocks share. `pairs` holds each loss with its factor or its rows."""

    pairs: tuple[tuple[Any, Loss], ...]

    def _changed(self, change: Callable[[Loss], Loss]) -> Loss:
        twin = copy.copy(self)
        twin.__dict__["pairs"] = tuple((key, change(loss)) for key, loss in self.pairs)
        return twin

    @property
    def is_custom(self) -> bool:
        return any(loss.is_custom for _, loss in self.pairs)

    @property
    def is_convex(self) -> bool:
        return all(loss.is_convex for _, loss in self.pairs)

    @property
    def ties_rows(self) -> bool:
        return any(loss.ties_rows for _, loss in self.pairs)

    @property
    def picks_rows(self) -> bool:
        return any(loss.picks_rows for _, loss in self.pairs)

    @property
    def is_minimax(self) -> bool:
        return any(loss.is_minimax for _, loss in self.pairs)

    @property
    def has_free_scale(self) -> bool:
        return any(loss.has_free_scale for _, loss in self.pairs)

    @property
    def asks_for_scale(self) -> bool:
        return any(loss.asks_for_scale for _, loss in self.pairs)

    @property
    def masks(self) -> tuple[Any, ...]:
        return tuple(mask for _, loss in self.pairs for mask in loss.masks)

    def at_scale(self, scale: float) -> Loss:
        return self._changed(lambda loss: loss.at_scale(scale))

    def start(self) -> Loss:
        return self._changed(lambda loss: loss.start())

    def _arranged(self, terms: list[Term]) -> list[Term]:
        marked = [replace(term, translated=self.is_custom) for term in terms]
        return sorted(marked, key=lambda term: not term.worst)


@dataclass(frozen=True, repr=False)
class LossSum(Combined):
    """ρ(t) = Σ factor · loss(t), as built by ``+`` and ``*``. Open scales share one estimate."""

    pairs: tuple[tuple[float, Loss], ...]

    @classmethod
    def of(cls, *pairs: tuple[Any, Any]) -> LossSum:
        """The sum, flattened and without the losses whose factor is zero."""
        flat: list[tuple[float, Loss]] = []
        for given, loss in pairs:
            factor = as_number(given, "the factor of a loss")
            if factor < 0:
                raise InputError(f"the factor of a loss must be zero or more, but it is {factor:g}")
            inner = loss.pairs if isinstance(loss, LossSum) else ((1.0, as_loss(loss)),)
            flat += [(factor * own, one) for own, one in inner if factor]
        return cls(tuple(flat))

    def __repr__(self) -> str:
        words = (f"{factor:g} * " * (factor != 1) + repr(loss) for factor, loss in self.pairs)
        return " + ".join(words) or "0"

    def curve(self) -> Curve:
        curves = (loss.curve().scaled(1.0, math.log(factor)) for factor, loss in self.pairs)
        return reduce(add, curves).merged()

    def row_groups(self, count: int) -> Indices | None:
        found = (loss.row_groups(count) for _, loss in self.pairs)
        return next((labels for labels in found if labels is not None), None)

    def row_curves(self, count: int) -> list[tuple[Indices | slice, Curve]]:
        groups: list[tuple[Any, list[Curve]]] = [(slice(None), [])]
        for factor, loss in self.pairs:
            groups = [
                (_shared_rows(rows, own), [*curves, curve.scaled(1.0, math.log(factor))])
                for own, curve in loss.row_curves(count)
                for rows, curves in groups
            ]
        return [(rows, reduce(add, curves).merged()) for rows, curves in groups if np.size(rows)]

    @property
    def takes_covariance(self) -> bool:
        return len(self.pairs) == 1 and self.pairs[0][1].takes_covariance

    def value(self, t: Any) -> Array:
        return sum((f * loss.value(t) for f, loss in self.pairs), np.zeros(np.shape(t)))

    def influence(self, t: Any) -> Array:
        return sum((f * loss.influence(t) for f, loss in self.pairs), np.zeros(np.shape(t)))

    def expression(self, t: Any, weights: Array) -> Any:
        return reduce(add, (factor * loss.expression(t, weights) for factor, loss in self.pairs))

    def correlated(self, t: Any, data: Observations) -> tuple[Any, list[Any]]:
        factor, loss = self.pairs[0]
        cost, constraints = loss.correlated(t, data)
        return factor * cost, constraints

    def majorant(self, t: Array) -> Loss:
        return self._changed(lambda loss: loss.majorant(t))

    def bound(self, data: Observations) -> Loss:
        if not self.pairs:
            raise InputError("the loss is multiplied by 0, which leaves nothing to fit")
        return self._changed(lambda loss: loss.bound(data))

    def uniform(self, count: int) -> Loss:
        return self._changed(lambda loss: loss.uniform(count))

    def snapshot(self, data: Observations) -> Loss:
        return self._changed(lambda loss: loss.snapshot(data))

    @property
    def given_scale(self) -> float | None:
        return self.pairs[0][1].given_scale if len(self.pairs) == 1 else None

    def terms(self, data: Observations) -> list[Term]:
        if len(self.pairs) == 1:
            factor, loss = self.pairs[0]
            return [term.times(factor) for term in loss.terms(data)]
        seen = data if data.cov is None else data.on_rows(slice(None))
        # A curve holds its constants within about 1e±150, so a far common factor goes to the rows.
        top = max(factor for factor, _ in self.pairs)
        common = 1.0 if 1e-30 < top < 1e30 else top
        shared, others = [], []
        for factor, loss in self.pairs:
            for term in loss.terms(seen):
                is_plain = term.shares_rows(seen.whitened) and term.weights is seen.row_weights
                if term.curve and is_plain and term.is_separable:
                    shared.append(term.curve.scaled(1.0, math.log(factor) - math.log(common)))
                else:
                    others.append(term.times(factor))
        first = [replace(seen.whitened, curve=reduce(add, shared).merged())] if shared else []
        return self._arranged([t if common == 1 else t.times(common) for t in first] + others)


def _shared_rows(one: Any, other: Any) -> Indices | slice:
    if isinstance(one, slice) or isinstance(other, slice):
        return other if isinstance(one, slice) else one
    return np.intersect1d(one, other)
