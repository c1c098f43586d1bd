"""The declaration of a fit."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import scale_rows
from robustcvx.model.checks import as_matrix, as_vector, is_mask, require
from robustcvx.model.constraints import Constraint, MaxShift
from robustcvx.model.covariance import Covariance
from robustcvx.model.custom import CustomConstraint
from robustcvx.model.losses import Loss
from robustcvx.model.penalties import Penalty, as_penalty
from robustcvx.model.term import Term
from robustcvx.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Stored):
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
        Known standard deviations.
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

    A: Matrix
    y: Any
    loss: Loss
    _: KW_ONLY
    sigma: Any = None
    cov: Any = None
    weights: Any = None
    constraints: Any = ()
    penalty: Any = None
    names: Any = None

    def __post_init__(self) -> None:
        check_alignment(self.A, y=self.y, sigma=self.sigma, weights=self.weights)
        names = as_names(self.names if self.names is not None else getattr(self.A, "columns", None))
        A = as_matrix(self.A, "A", names)
        count, size = A.shape
        if names is not None and len(names) != size:
            raise InputError(f"names has {len(names)} entries, but A has {size} columns")
        checked = {"A": A, "names": names, "y": as_vector(self.y, "y", count)}
        if self.sigma is not None:
            if self.cov is not None:
                raise InputError("give sigma or cov, not both")
            checked["sigma"] = sigma = as_vector(self.sigma, "sigma", count, scalar=True)
            require(sigma > 0, sigma, "sigma", "positive")
        if self.weights is not None:
            checked["weights"] = weights = as_vector(self.weights, "weights", count, scalar=True)
            require(weights >= 0, weights, "weights", "zero or more")
            if not weights.any():
                raise InputError("weights are all zero, which leaves no observation")
        checked["loss"] = as_loss(self.loss)
        checked["constraints"] = as_constraints(self.constraints)
        checked["penalty"] = None if self.penalty is None else as_penalty(self.penalty)
        shifts = [item.rows for item in checked["constraints"] if isinstance(item, MaxShift)]
        for mask in (*checked["loss"].masks, *filter(is_mask, shifts)):
            check_alignment(self.A, **{"a mask of rows": mask})
        self.__dict__.update(checked)
        if self.covariance is not None:
            self.__dict__["cov"] = self.covariance.matrix
        for declared in (self.loss, *self.constraints, *self.penalties):
            declared.check(self)

    def __repr__(self) -> str:
        extras = [type(item).__name__ for item in (*self.constraints, *self.penalties)]
        count, size = self.A.shape
        return f"Problem({', '.join([f'{count} × {size}', repr(self.loss), *extras])})"

    def with_loss(self, loss: Loss) -> Problem:
        """The same data and constraints under another loss, without checking the data again."""
        twin = copy.copy(self)
        twin.__dict__["loss"] = as_loss(loss)
        return twin

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        """The single penalties that `penalty` adds up."""
        return () if self.penalty is None else self.penalty.summands

    @property
    def labels(self) -> tuple[str, ...]:
        """`names`, or x0, x1, … where there are none."""
        return self.names or tuple(f"x{column}" for column in range(self.A.shape[1]))

    @property
    def has_callables(self) -> bool:
        """Whether any part is declared as a cvxpy expression."""
        return any(item.is_custom for item in (self.loss, *self.constraints, *self.penalties))

    @property
    def has_known_precision(self) -> bool:
        """Whether `sigma` or `cov` is given."""
        return self.sigma is not None or self.cov is not None

    @property
    def estimates_scale(self) -> bool:
        """Whether the loss's scale has to be estimated with the fit."""
        return self.loss.has_free_scale and not self.has_known_precision

    @cached_property
    def row_weights(self) -> Array:
        """`weights`, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def covariance(self) -> Covariance | None:
        """`cov`, taken apart."""
        return None if self.cov is None else Covariance(self.cov, self.row_weights)

    @property
    def deviations(self) -> Array | None:
        """The standard deviation of each observation, from `sigma` or `cov`."""
        return self.sigma if self.covariance is None else self.covariance.sigma

    @cached_property
    def standardised(self) -> Term:
        """The rows r/σ, as a term without a curve."""
        matrix, offset, sigma = self.A, self.y, self.deviations
        if sigma is not None:
            matrix, offset = scale_rows(matrix, 1 / sigma), offset * (1 / sigma)
        return Term(matrix, offset, self.row_weights, rows=np.arange(len(offset)))

    @cached_property
    def whitened(self) -> Term:
        """The rows that a loss sees: r/σ, or cov^(−1/2) r."""
        if self.covariance is None:
            return self.standardised
        root = self.covariance.inverse_root()
        return Term(root @ self.A, root @ self.y, self.row_weights, rows=np.arange(len(self.y)))


def as_loss(loss: Any) -> Loss:
    """Check that `loss` is one, and say what was probably meant if it is not."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise InputError(f"loss is the class {loss.__name__}; call it, as in {loss.__name__}()")
    hint = "wrap a function in Custom(...)" if callable(loss) else "use L1(), Huber() or the like"
    raise InputError(f"loss cannot be {loss!r}: {hint}")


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


def as_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with a name for each column, not {names!r}")
    # A repeated name gets a number, as pandas gives it in a file, so that no coefficient is lost.
    unique: dict[str, None] = {}
    for name in map(str, names):
        numbered = (f"{name}.{number}" for number in itertools.count(1))
        unique[next(n for n in itertools.chain([name], numbered) if n not in unique)] = None
    return tuple(unique)


def check_alignment(A: Any, **columns: Any) -> None:
    """Rows are matched by position, so refuse pandas objects whose labels say otherwise."""
    index: Any = getattr(A, "index", None)
    if not hasattr(index, "equals") or hasattr(A, "dask"):
        return
    for name, column in columns.items():
        other: Any = getattr(column, "index", None)
        if not hasattr(other, "equals") or index.equals(other):
            continue
        if len(other) == len(index) and other.isin(index).all():
            raise InputError(f"{name} has A's row labels in another order; reindex it to match")
