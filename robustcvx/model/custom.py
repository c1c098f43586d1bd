"""Losses, constraints and penalties that the user writes as cvxpy expressions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.constraints import Constraint
from robustcvx.model.curve import Curve
from robustcvx.model.losses import Loss
from robustcvx.model.penalties import Penalty
from robustcvx.model.term import Term, Untranslatable

if TYPE_CHECKING:
    from robustcvx.model.problem import Problem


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
    >>> fit.x.round(9), fit.solver, fit.status
    (array([3.]), 'interior-point', 'optimal')
    """

    f: Callable[[Any], Any]
    # The rows of the latest problem: an f that takes no other number can still be plotted.
    _rows: int = field(default=0, init=False, compare=False)

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise InputError(f"Custom takes a function of the cvxpy vector t, not {self.f!r}")

    def __repr__(self) -> str:
        return f"Custom({getattr(self.f, '__name__', type(self.f).__name__)})"

    @property
    def is_custom(self) -> bool:
        return True

    def _stated(self, t: Any) -> Any:
        return _convex(_call(self.f, "the loss", t), "the loss")

    def _terms(self, seen: Term) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import loss_terms
        from robustcvx.model.translate.uniform import uniform_curve

        t = cp.Variable(len(seen.offset), name="t")
        if (curve := uniform_curve(self._stated(t), t)) is not None:
            return [replace(seen, curve=curve, translated=True)]
        return loss_terms(self._total(t, seen.weights), t, seen)

    def terms(self, problem: Problem) -> list[Term]:
        return self._terms(problem.whitened)

    def curve(self) -> Curve:
        count = self._rows or 2
        seen = Term(np.ones((count, 1)), np.zeros(count), np.ones(count))
        first, *rest = self._terms(seen)
        if rest or first.worst or not first.shares_rows(seen) or (first.weights != 1).any():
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

    def check(self, problem: Problem) -> None:
        import cvxpy as cp

        self._total(cp.Variable(len(problem.y), name="t"), problem.row_weights)
        object.__setattr__(self, "_rows", len(problem.y))


@dataclass(frozen=True)
class CustomPenalty(Penalty):
    """A callable x -> convex expression."""

    f: Callable[[Any], Any]
    is_custom = True

    def terms(self, problem: Problem) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import penalty_terms

        x = cp.Variable(problem.A.shape[1], name="x")
        return penalty_terms(self.expression(x), x)

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.sum(_convex(_call(self.f, "the penalty", x), "the penalty"))

    def check(self, problem: Problem) -> None:
        import cvxpy as cp

        self.expression(cp.Variable(problem.A.shape[1], name="x"))


@dataclass(frozen=True)
class CustomConstraint(Constraint):
    """A callable (x, r) -> list of cvxpy constraints."""

    f: Callable[[Any, Any], Any]
    label: str = "the constraint"
    is_custom = True

    def terms(self, problem: Problem) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import constraint_terms

        x, r = cp.Variable(problem.A.shape[1], name="x"), cp.Variable(len(problem.y), name="r")
        return constraint_terms(self.constraints(x, r), x, r, problem.A, problem.y, self.label)

    def constraints(self, x: Any, r: Any) -> list[Any]:
        import cvxpy as cp

        result = _call(self.f, self.label, x, r)
        items = list(result) if isinstance(result, list | tuple) else [result]
        for item in items:
            if not isinstance(item, cp.constraints.constraint.Constraint):
                raise InputError(f"{self.label} must return cvxpy constraints, not {item!r}")
            if not item.is_dcp():
                raise InputError(f"{self.label} is not convex: {item}")
            _check_parameters(item, self.label)
            _check_atoms(item, self.label)
            _check_reachable(item, self.label)
        return items

    def check(self, problem: Problem) -> None:
        import cvxpy as cp

        count, size = problem.A.shape
        self.constraints(cp.Variable(size, name="x"), cp.Variable(count, name="r"))


def _call(function: Callable[..., Any], label: str, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        names = ", ".join(f"a cvxpy vector of {argument.size}" for argument in arguments)
        cause = " ".join(str(error).split())
        raise InputError(f"{label} failed on {names}: {type(error).__name__}: {cause}") from error


def _convex(expression: Any, label: str) -> Any:
    import cvxpy as cp

    if not isinstance(expression, cp.Expression):
        raise InputError(f"{label} must return a cvxpy expression, not {type(expression).__name__}")
    if not expression.is_convex():
        raise InputError(
            f"{label} is not convex by cvxpy's rules, in the term {_culprit(expression)}"
        )
    _check_parameters(expression, label)
    _check_atoms(expression, label)
    return expression


def _culprit(expression: Any) -> Any:
    """The smallest term that keeps an expression from being convex."""
    import cvxpy as cp

    is_sum = isinstance(expression, cp.atoms.affine.add_expr.AddExpression)
    for argument in expression.args:
        if not argument.is_dcp() or (is_sum and not argument.is_convex()):
            return _culprit(argument)
    return expression


def _check_parameters(node: Any, label: str) -> None:
    for parameter in node.parameters():
        if parameter.value is None:
            raise InputError(f"in {label}, the parameter {parameter.name()} has no value")


def _cells(constant: Any) -> Any:
    value = constant.value
    return value.data if sp.issparse(value) else value


def _check_reachable(constraint: Any, label: str) -> None:
    """An infinite side may stand for no limit, but no number equals it or lies beyond it."""
    import cvxpy as cp

    if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return
    is_equality = isinstance(constraint, cp.constraints.Equality)
    for side, beyond in zip(constraint.args, (np.inf, -np.inf), strict=True):
        cells = _cells(side) if side.is_constant() else 0.0
        if np.any(np.isinf(cells) if is_equality else cells == beyond):
            raise InputError(f"{label} has an infinite limit that no number can meet")


def _check_atoms(node: Any, label: str) -> None:
    """Refuse what cvxpy would accept with a meaning that the user cannot have meant."""
    import cvxpy as cp
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.elementwise.power import Power

    if isinstance(node, cp.Constant) and np.isnan(_cells(node)).any():
        raise InputError(f"{label} has a constant with NaN in it")
    if isinstance(node, DivExpression | MulExpression) and not node.is_constant():
        factors = [_cells(factor) for factor in node.args if factor.is_constant()]
        if isinstance(node, DivExpression) and node.args[1].is_constant() and not np.all(factors):
            raise InputError(f"{label} divides by a constant with 0 in it")
        if isinstance(node, MulExpression) and any(np.isinf(cells).any() for cells in factors):
            raise InputError(f"{label} multiplies by a constant with infinity in it")
    if isinstance(node, Power) and not node.is_constant():
        exponent = float(node.p.value)
        if exponent > 1 and node.domain and not node.args[0].is_nonneg():
            raise InputError(
                f"in {label}, cvxpy would read {node} as also requiring {node.args[0]} ≥ 0; "
                "put cp.abs or cp.pos inside the power"
            )
    attributes = getattr(node, "attributes", {})
    if attributes.get("integer") or attributes.get("boolean"):
        raise InputError(f"{label} is not convex: the variable {node} takes whole numbers only")
    for argument in node.args:
        _check_atoms(argument, label)
