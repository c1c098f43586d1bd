"""Limits on the residuals and on the unknowns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import (
    as_floats,
    as_matrix,
    as_rows,
    is_mask,
    require,
)
from robustcvx.model.expressions import as_limits, call
from robustcvx.model.groups import Groups, as_groups, has_index_lists, has_labels_for
from robustcvx.model.intervals import as_interval, as_side, between, for_each, limited_entries
from robustcvx.model.labels import check_labels, check_order, column_labels, shared_labels
from robustcvx.model.observations import Observations
from robustcvx.model.snapshot import Snapshot
from robustcvx.model.term import Term


class Constraint:
    """A convex set that x must lie in."""

    is_custom = False
    _labels: tuple[tuple[str, ...], ...] = ()

    def terms(self, data: Observations) -> list[Term]:
        """The constraint as limits on affine rows."""
        raise NotImplementedError

    def statement(self, data: Observations, x: Any, r: Any) -> list[Any]:
        """The constraint on the cvxpy vectors x and r. The references solve this."""
        return [
            limit
            for term in self.terms(data)
            for limit in between(term.offset - term.matrix @ x, term.lower, term.upper)
        ]

    def count(self, data: Observations) -> int:
        """The number of rows or coefficients that it can limit."""
        return sum(len(term.offset) for term in self.terms(data))

    def multipliers(self, data: Observations, duals: list[Any]) -> Any:
        """One signed multiplier for each of those, from the dual values of its `statement`."""
        values, left = np.zeros(self.count(data)), iter(duals)
        for term in self.terms(data):
            rows = np.arange(len(term.offset)) if term.rows is None else term.rows
            for own, sign in zip(limited_entries(term.lower, term.upper), (1, -1, 1), strict=True):
                values[rows[own]] += sign * next(left) if len(own) else 0.0
        return values

    def check(self, data: Observations) -> None:
        """Refuse a problem that this constraint does not match."""
        raise NotImplementedError

    def snapshot(self, data: Observations) -> Constraint:
        """The constraint as it stands, which nothing can change later."""
        return self

    @property
    def masks(self) -> tuple[Any, ...]:
        """The masks by which it picks rows, as given, so that their labels can be checked."""
        return ()


def _freeze(instance: object, **values: Any) -> None:
    for name, value in values.items():
        is_scalar = isinstance(value, np.ndarray) and value.ndim == 0
        object.__setattr__(instance, name, float(value) if is_scalar else value)


@dataclass(frozen=True, eq=False)
class MaxShift(Constraint):
    """|rᵢ| ≤ limit, or lower ≤ rᵢ ≤ upper, for the residuals r = y − A x in y's units.

    Parameters
    ----------
    limit : float or array, optional
        One limit, or one for each limited row.
    rows : indices, slice or mask, optional
        The rows to limit. By default, all that have a weight above zero.
    lower, upper : float or array, optional
        Signed limits on each side, in place of `limit`.
    groups : int, labels or list of lists, optional
        Limit the Euclidean length of each group of residuals, so that a point may move within a
        circle. Give a size, such as 2 for consecutive pairs of the limited rows; a label for each
        row; or each group's row numbers. `limit` is then one number, or one for each group, in the
        order of the sorted labels.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L2(), constraints=[rc.MaxShift(4.5)]).x.round(9)
    array([4.5])
    """

    limit: Any = None
    rows: Any = None
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    groups: Any = None
    _row_labels = None

    def __post_init__(self) -> None:
        if (self.limit is None) == (self.lower is None and self.upper is None):
            raise InputError("MaxShift takes either a limit, or lower and upper")
        if self.groups is not None and self.limit is None:
            raise InputError("MaxShift on groups takes a limit, since a length has no sign")
        _freeze(self, rows=copy.deepcopy(self.rows), groups=copy.deepcopy(self.groups))
        sides = {f"MaxShift: {name}": getattr(self, name) for name in ("limit", "lower", "upper")}
        _freeze(self, _row_labels=shared_labels(**sides))
        if self.limit is None:
            lower, upper = as_interval("MaxShift", self.lower, self.upper, "row")
            _freeze(self, lower=lower, upper=upper)
        else:
            limit = as_side(self.limit, "MaxShift: limit", np.inf, "row")
            require(limit >= 0, limit, "MaxShift: limit", "zero or more")
            _freeze(self, limit=limit)

    @property
    def masks(self) -> tuple[Any, ...]:
        labels = (self.groups,) if hasattr(self.groups, "dtype") else ()
        return (self.rows, *labels) if is_mask(self.rows) else labels

    def radii(self, data: Observations) -> tuple[Groups, Array]:
        """The groups of rows that are limited, and the limit on the length of each."""
        count, name = len(data.y), "MaxShift: groups"
        rows = (
            np.arange(count) if self.rows is None else as_rows(self.rows, "MaxShift: rows", count)
        )
        if len(rows) < count and has_labels_for(self.groups, count):
            groups = as_groups(np.asarray(self.groups)[rows], name, len(rows))
        elif self.rows is not None and has_index_lists(self.groups):
            raise InputError("MaxShift takes no rows where groups lists the row numbers")
        else:
            groups = as_groups(self.groups, name, len(rows), "limited row")
        limits = for_each(np.asarray(self.limit), "MaxShift: limit", len(groups), "group")
        groups = Groups(rows[groups.members], groups.sizes)
        is_used = self.rows is not None or data.row_weights[groups.members] > 0
        groups, left = groups.among(np.isfinite(limits)[groups.owners] & is_used)
        return groups, limits[left]

    def interval(self, data: Observations) -> tuple[Array, Array]:
        """The lower and upper limit on every residual, infinite where there is none."""
        if self.groups is not None:
            raise InputError("a MaxShift on groups cannot be used here, only limits on single rows")
        count = len(data.y)
        sides = (self.lower, self.upper) if self.limit is None else (-self.limit, self.limit)
        lower, upper = (np.asarray(side) for side in sides)
        if self.rows is None:
            lower, upper = (for_each(side, "MaxShift", count, "row") for side in (lower, upper))
            if data.weights is None:
                return lower, upper
            used = data.weights > 0
            return np.where(used, lower, -np.inf), np.where(used, upper, np.inf)
        rows = as_rows(self.rows, "MaxShift: rows", count)
        limits = np.full(count, -np.inf), np.full(count, np.inf)
        for limit, side, tighten in zip(
            limits, (lower, upper), (np.maximum, np.minimum), strict=True
        ):
            for_all = side.shape == (count,) and len(rows) != count
            values = side[rows] if for_all else for_each(side, "MaxShift", len(rows), "limited row")
            tighten.at(limit, rows, values)
        return limits

    def check(self, data: Observations) -> None:
        (self.interval if self.groups is None else self.radii)(data)
        own, known = self._row_labels, data.row_labels
        if own is not None and known is not None and self.groups is None:
            rows = as_rows(slice(None) if self.rows is None else self.rows, "rows", len(known))
            check_labels("MaxShift", own, known[rows] if len(own) == len(rows) else known)

    def statement(self, data: Observations, x: Any, r: Any) -> list[Any]:
        if self.groups is None:
            return between(r, *self.interval(data))
        groups, limits = self.radii(data)
        return [groups.stated_lengths(r) <= limits] if len(groups) else []

    def count(self, data: Observations) -> int:
        return len(data.y)

    def multipliers(self, data: Observations, duals: list[Any]) -> Any:
        if self.groups is None or not duals:
            return super().multipliers(data, duals)
        values, groups = np.zeros(len(data.y)), self.radii(data)[0]
        values[groups.members] = duals[0][groups.owners]
        return values

    def terms(self, data: Observations) -> list[Term]:
        if self.groups is None:
            term = Term.limits(data.A, data.y, *self.interval(data), "MaxShift")
            return [replace(term, on="residuals")]
        groups, radii = self.radii(data)
        rows, upper = groups.members, radii[groups.owners]
        # A circle of no radius is a point, which is an equality on each row.
        lower = np.where(upper > 0, -np.inf, 0.0)
        term = Term.limits(data.A[rows], data.y[rows], lower, upper, "MaxShift")
        term = replace(term, rows=rows, on="residuals")
        circles = replace(term, groups=groups.owners).select(np.flatnonzero(upper > 0))
        return [
            one for one in (circles, term.select(np.flatnonzero(upper == 0))) if len(one.offset)
        ]


@dataclass(frozen=True, eq=False)
class Bounds(Constraint):
    """lower ≤ x ≤ upper.

    Parameters
    ----------
    lower, upper : float or array, optional
        One bound, or one for each coefficient. None or an infinity means no bound.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1(), constraints=[rc.Bounds(lower=3)]).x
    array([3.])
    """

    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        lower, upper = as_interval("Bounds", self.lower, self.upper, "column")
        _freeze(self, _labels=column_labels(self.lower, self.upper), lower=lower, upper=upper)

    def interval(self, size: int) -> tuple[Array, Array]:
        """The lower and upper bound on each of `size` coefficients."""
        lower = for_each(np.asarray(self.lower), "Bounds: lower", size, "column")
        return lower, for_each(np.asarray(self.upper), "Bounds: upper", size, "column")

    def check(self, data: Observations) -> None:
        check_order("Bounds", self._labels, data.names)
        self.interval(data.A.shape[1])

    def count(self, data: Observations) -> int:
        return int(data.A.shape[1])

    def terms(self, data: Observations) -> list[Term]:
        size = data.A.shape[1]
        rows = -sp.eye_array(size, format="csr")
        return [
            replace(
                Term.limits(rows, np.zeros(size), *self.interval(size), "Bounds"), on="coefficients"
            )
        ]


@dataclass(frozen=True, eq=False)
class Linear(Constraint):
    """lower ≤ C x ≤ upper. Equal bounds give an equality.

    Parameters
    ----------
    C : array or sparse matrix
        One row for each constraint. A vector is a single row.
    lower, upper : float or array, optional
        One bound, or one for each row of C.

    Examples
    --------
    >>> import robustcvx as rc
    >>> closed = rc.Linear([1, 1], lower=4, upper=4)
    >>> rc.fit([[1, 0], [0, 1]], [1, 2], rc.L2(), constraints=[closed]).x.round(9)
    array([1.5, 2.5])
    """

    C: Any
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Linear needs lower, upper or both")
        shared_labels(**{f"Linear: {side}": getattr(self, side) for side in ("lower", "upper")})
        given = self.C if sp.issparse(self.C) else as_floats(self.C, "Linear: C")
        matrix = as_matrix(given.reshape(1, -1) if given.ndim == 1 else given, "Linear: C")
        lower, upper = as_interval("Linear", self.lower, self.upper, "row")
        lower = for_each(lower, "Linear: lower", matrix.shape[0], "constraint row")
        upper = for_each(upper, "Linear: upper", matrix.shape[0], "constraint row")
        _freeze(self, _labels=column_labels(self.C), C=matrix, lower=lower, upper=upper)

    def check(self, data: Observations) -> None:
        check_order("Linear: C", self._labels, data.names)
        if self.C.shape[1] != data.A.shape[1]:
            raise InputError(
                f"Linear: C has {self.C.shape[1]} columns, but A has {data.A.shape[1]}"
            )

    def count(self, data: Observations) -> int:
        return len(self.lower)

    def terms(self, data: Observations) -> list[Term]:
        return [Term.limits(-self.C, np.zeros(len(self.lower)), self.lower, self.upper, "Linear")]


@dataclass(frozen=True)
class CustomConstraint(Constraint):
    """A callable (x, r) -> list of cvxpy constraints."""

    f: Callable[[Any, Any], Any]
    label: str = "the constraint"
    is_custom = True

    def terms(self, data: Observations) -> list[Term]:
        import cvxpy as cp

        from robustcvx.model.translate.binding import constraint_terms

        x, r = cp.Variable(data.A.shape[1], name="x"), cp.Variable(len(data.y), name="r")
        return constraint_terms(self.constraints(x, r), x, r, data.A, data.y, self.label)

    def constraints(self, x: Any, r: Any) -> list[Any]:
        return as_limits(call(self.f, self.label, x, r), self.label)

    def statement(self, data: Observations, x: Any, r: Any) -> list[Any]:
        return self.constraints(x, r)

    def multipliers(self, data: Observations, duals: list[Any]) -> Any:
        return duals

    def check(self, data: Observations) -> None:
        import cvxpy as cp

        count, size = data.A.shape
        self.constraints(cp.Variable(size, name="x"), cp.Variable(count, name="r"))

    def snapshot(self, data: Observations) -> Constraint:
        return replace(self, f=Snapshot.of(self.f, data.A.shape[1], len(data.y)))
