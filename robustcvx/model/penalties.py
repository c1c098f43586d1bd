"""Penalties on the unknowns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.affine import gather
from robustcvx.model.checks import as_number, as_vector, require
from robustcvx.model.curve import Curve
from robustcvx.model.expressions import as_convex, call
from robustcvx.model.groups import Groups, as_groups
from robustcvx.model.labels import check_order, column_labels
from robustcvx.model.losses import ABSOLUTE, SQUARE
from robustcvx.model.observations import Observations
from robustcvx.model.snapshot import Snapshot
from robustcvx.model.term import Term


class Penalty:
    """A convex function of x that is added to the objective. Penalties add and scale."""

    # NumPy's numbers must leave ``number * penalty`` to `__rmul__`.
    __array_ufunc__ = None
    is_custom = False
    _labels: tuple[tuple[str, ...], ...] = ()

    @property
    def summands(self) -> tuple[Penalty, ...]:
        """The single penalties that this one adds up."""
        return (self,)

    def terms(self, data: Observations) -> list[Term]:
        """The penalty as curves on affine rows."""
        raise NotImplementedError

    def expression(self, x: Any) -> Any:
        """The penalty of a cvxpy vector x. The references solve this, and not the terms."""
        raise NotImplementedError

    def check(self, data: Observations) -> None:
        """Refuse a problem that this penalty does not match."""
        raise NotImplementedError

    def snapshot(self, data: Observations) -> Penalty:
        """The penalty as it stands, which nothing can change later."""
        return self

    def scaled(self, factor: float) -> Penalty:
        """The penalty times a factor of zero or more."""
        twin = copy.copy(self)
        vars(twin)["alpha"] = factor * vars(self)["alpha"]
        return twin

    def __mul__(self, factor: float) -> Penalty:
        number = as_number(factor, "the factor of a penalty")
        if number < 0:
            raise InputError(f"the factor of a penalty must be zero or more, but it is {number:g}")
        return self.scaled(number)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Penalty:
        return PenaltySum(self.summands + as_penalty(other).summands)

    def __radd__(self, other: Any) -> Penalty:
        # Python's sum starts from 0.
        return self if isinstance(other, int) and other == 0 else as_penalty(other) + self


def as_penalty(penalty: Any) -> Penalty:
    """A Penalty from one, from a callable x -> expression, or from a list of those."""
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, list | tuple):
        return PenaltySum(tuple(one for item in penalty for one in as_penalty(item).summands))
    if callable(penalty) and not (isinstance(penalty, type) and issubclass(penalty, Penalty)):
        return CustomPenalty(penalty)
    raise InputError(
        f"penalty must be Lasso(alpha), Ridge(alpha), their sum or a callable, not {penalty!r}"
    )


@dataclass(frozen=True, eq=False)
class PenaltySum(Penalty):
    """Several penalties, added."""

    parts: tuple[Penalty, ...]

    @property
    def summands(self) -> tuple[Penalty, ...]:
        return self.parts

    def scaled(self, factor: float) -> Penalty:
        return PenaltySum(tuple(part.scaled(factor) for part in self.parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, eq=False)
class _Coefficientwise(Penalty):
    alpha: Any
    _curve: ClassVar[Curve]

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}: alpha"
        alpha = as_vector(self.alpha, name, each="column", scalar=True)
        require(alpha >= 0, alpha, name, "zero or more", "column")
        object.__setattr__(self, "_labels", column_labels(self.alpha))
        object.__setattr__(self, "alpha", alpha if alpha.ndim else float(alpha))

    def _stated(self, x: Any, atom: Callable[[Any], Any]) -> Any:
        alpha = np.broadcast_to(self.alpha, x.shape)
        used = np.flatnonzero(alpha)
        return alpha[used] @ atom(x[used]) if len(used) else 0 * x[0]

    def _strengths(self, data: Observations) -> Array:
        name = f"{type(self).__name__}: alpha"
        return as_vector(self.alpha, name, data.A.shape[1], each="column", scalar=True)

    def check(self, data: Observations) -> None:
        check_order(type(self).__name__, self._labels, data.names)
        self._strengths(data)

    def terms(self, data: Observations) -> list[Term]:
        alpha = self._strengths(data)
        rows = -sp.eye_array(len(alpha), format="csr")
        return [Term(rows, np.zeros(len(alpha)), alpha, self._curve, label=type(self).__name__)]


class Lasso(_Coefficientwise):
    """The penalty Σ αⱼ |xⱼ|, which sets small coefficients to exactly zero.

    Parameters
    ----------
    alpha : float or array
        One strength, or one for each coefficient. Give an intercept 0.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([[1, 0], [0, 1]], [3, 0.5], rc.L2(), penalty=rc.Lasso(1)).x.round(9)
    array([2., 0.])
    """

    _curve = ABSOLUTE

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return self._stated(x, cp.abs)


class Ridge(_Coefficientwise):
    """The penalty Σ αⱼ xⱼ²/2.

    Parameters
    ----------
    alpha : float or array
        One strength, or one for each coefficient. Give an intercept 0.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([[1, 0], [0, 1]], [3, 0.5], rc.L2(), penalty=rc.Ridge(1)).x.round(9)
    array([1.5 , 0.25])
    """

    _curve = SQUARE

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return self._stated(x, cp.square) / 2


@dataclass(frozen=True, eq=False)
class GroupLasso(Penalty):
    """The penalty Σ α_g ‖x_g‖, which sets whole groups of coefficients to exactly zero.

    Parameters
    ----------
    alpha : float or array
        One strength, or one for each group. It is common to let it grow as the root of the size.
    groups : int, labels or list of lists
        A size, such as 3 for consecutive triples; a label for each column, with the groups in the
        order of the sorted labels; or each group's column numbers. Lists may overlap, and may
        leave out columns, such as an intercept, which then go free.

    Examples
    --------
    >>> import numpy as np
    >>> import robustcvx as rc
    >>> rc.fit(np.eye(4), [3, 4, 0.3, 0.4], rc.L2(), penalty=rc.GroupLasso(1, 2)).x.round(3) + 0
    array([2.4, 3.2, 0. , 0. ])
    """

    alpha: Any
    groups: Any

    def __post_init__(self) -> None:
        alpha = as_vector(self.alpha, "GroupLasso: alpha", each="group", scalar=True)
        require(alpha >= 0, alpha, "GroupLasso: alpha", "zero or more", "group")
        vars(self).update(
            _labels=column_labels(self.groups),
            alpha=alpha if alpha.ndim else float(alpha),
            groups=copy.deepcopy(self.groups),
        )

    def members(self, size: int) -> tuple[Groups, Array]:
        """The groups of `size` coefficients, and the strength of each."""
        groups = as_groups(self.groups, "GroupLasso: groups", size, "column")
        name = "GroupLasso: alpha"
        return groups, as_vector(self.alpha, name, len(groups), each="group", scalar=True)

    def check(self, data: Observations) -> None:
        check_order("GroupLasso: groups", self._labels, data.names)
        self.members(data.A.shape[1])

    def expression(self, x: Any) -> Any:
        groups, alpha = self.members(x.size)
        return alpha @ groups.stated_lengths(x)

    def terms(self, data: Observations) -> list[Term]:
        size = data.A.shape[1]
        groups, alpha = self.members(size)
        count, owners = len(groups.members), groups.owners
        rows = gather(groups.members, size, -np.ones(count))
        return [
            Term(rows, np.zeros(count), alpha[owners], ABSOLUTE, label="GroupLasso", groups=owners)
        ]


@dataclass(frozen=True)
class CustomPenalty(Penalty):
    """A callable x -> convex expression."""

    f: Callable[[Any], Any]
    is_custom = True

    def scaled(self, factor: float) -> Penalty:
        return replace(self, f=partial(_multiple, factor, self.f))

    def terms(self, data: Observations) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import penalty_terms

        x = cp.Variable(data.A.shape[1], name="x")
        return penalty_terms(self.expression(x), x)

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.sum(as_convex(call(self.f, "the penalty", x), "the penalty"))

    def check(self, data: Observations) -> None:
        import cvxpy as cp

        self.expression(cp.Variable(data.A.shape[1], name="x"))

    def snapshot(self, data: Observations) -> Penalty:
        return replace(self, f=Snapshot.of(self.f, data.A.shape[1]))


def _multiple(factor: float, f: Callable[[Any], Any], x: Any) -> Any:
    return factor * f(x)
