"""The declaration of a fit."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from robustcvx.errors import InputError
from robustcvx.model.constraints import Constraint, CustomConstraint
from robustcvx.model.labels import check_labels, row_labels
from robustcvx.model.loss import Loss, as_loss
from robustcvx.model.observations import Observations
from robustcvx.model.penalties import Penalty, PenaltySum, as_penalty


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Observations):
    """Minimise Σ weightsᵢ ρ(rᵢ/sigmaᵢ) + penalty(x) over x, where r = y − A x.

    Parameters
    ----------
    A : array, sparse matrix or DataFrame
        The m × n design. No intercept is added. A large float64 array is used in place, not
        copied, so leave it unchanged while the problem or its fit is in use.
    y : array
        The m observations.
    loss : Loss
        ρ, such as ``L1()`` or ``Huber()``.
    sigma : float or array, optional
        Known standard deviations. If they are known only up to a factor, give the loss
        ``scale="estimate"``.
    cov : array or sparse matrix, optional
        The covariance of y, in place of `sigma`.
    weights : array, optional
        A weight of 2 counts a row twice, and 0 leaves it out.
    constraints : list, optional
        `MaxShift`, `Bounds`, `Linear`, or callables ``(x, r) -> list`` of cvxpy constraints.
    penalty : optional
        `Lasso`, `Ridge`, their sum, or a callable ``x -> expression``.
    names : list of str, optional
        The coefficients' names. By default, a DataFrame's column names.
    row_labels : pandas.Index, optional
        By default, the index of the pandas arguments. All labelled arguments must have the same.

    Raises
    ------
    InputError
        Naming the argument, row or column that cannot be used.

    Examples
    --------
    >>> import robustcvx as rc
    >>> problem = rc.Problem([[1, 0], [1, 1], [1, 2], [1, 3]], [0, 1, 9, 3], rc.L1())
    >>> rc.solve(problem).residuals.round(9) + 0
    array([0., 0., 7., 0.])
    """

    loss: Loss
    _: KW_ONLY
    constraints: Any = ()
    penalty: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        loss, constraints = as_loss(self.loss), as_constraints(self.constraints)
        penalty = None if self.penalty is None else as_penalty(self.penalty)
        for mask in (*loss.masks, *(mask for item in constraints for mask in item.masks)):
            check_labels("a mask of rows", row_labels(mask), self.row_labels)
        vars(self).update(loss=loss.bound(self), constraints=constraints, penalty=penalty)
        for item in (*self.constraints, *self.penalties):
            item.check(self)

    def __repr__(self) -> str:
        extras = [type(item).__name__ for item in (*self.constraints, *self.penalties)]
        count, size = self.A.shape
        return f"Problem({', '.join([f'{count} × {size}', repr(self.loss), *extras])})"

    def with_loss(self, loss: Loss) -> Problem:
        """The same data and constraints under another loss, without checking the data again."""
        twin = copy.copy(self)
        twin.__dict__["loss"] = as_loss(loss)
        return twin

    def with_penalty(self, penalty: Penalty) -> Problem:
        """The same under another penalty, which must suit these columns."""
        twin = copy.copy(self)
        twin.__dict__["penalty"] = penalty
        return twin

    def snapshot(self) -> Problem:
        """The problem as it stands, whatever happens later to a parameter or a user's object."""
        loss = self.loss.snapshot(self)
        if loss is self.loss and not self.has_callables:
            return self
        twin = self.with_loss(loss)
        vars(twin)["constraints"] = tuple(item.snapshot(self) for item in self.constraints)
        if parts := tuple(item.snapshot(self) for item in self.penalties):
            vars(twin)["penalty"] = PenaltySum(parts) if len(parts) > 1 else parts[0]
        return twin

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        """The single penalties that `penalty` adds up."""
        return () if self.penalty is None else self.penalty.summands

    @property
    def has_callables(self) -> bool:
        """Whether any part is declared as a cvxpy expression."""
        return any(item.is_custom for item in (self.loss, *self.constraints, *self.penalties))

    @property
    def has_known_precision(self) -> bool:
        """Whether `sigma` or `cov` is given, and not just up to a factor that is estimated."""
        is_given = self.sigma is not None or self.cov is not None
        return is_given and not self.loss.asks_for_scale

    @property
    def estimates_scale(self) -> bool:
        """Whether the loss's scale has to be estimated with the fit."""
        return self.loss.has_free_scale and not self.has_known_precision


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Constraints from None, one of them or a list. Callables are wrapped."""
    items = () if given is None else given if isinstance(given, Iterable) else (given,)
    constraints = []
    for index, item in enumerate(items):
        if isinstance(item, Constraint):
            constraints.append(item)
        elif callable(item) and not isinstance(item, type):
            constraints.append(CustomConstraint(item, f"constraints[{index}]"))
        else:
            raise InputError(
                f"constraints[{index}] must be MaxShift, Bounds, Linear or a callable "
                f"(x, r) -> list, not {item!r}"
            )
    return tuple(constraints)
