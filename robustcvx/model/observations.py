"""The data of a fit, checked: what a loss, a penalty or a constraint is bound to."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import scale_rows, without_cancelled
from robustcvx.model.checks import as_matrix, as_vector, require
from robustcvx.model.covariance import Covariance
from robustcvx.model.frames import column_names
from robustcvx.model.labels import check_labels, row_labels, shared_labels
from robustcvx.model.term import Term
from robustcvx.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class Observations(Stored):
    """A, y and their precision. `Problem` describes the fields."""

    A: Matrix
    y: Any
    _: KW_ONLY
    sigma: Any = None
    cov: Any = None
    weights: Any = None
    names: Any = None
    row_labels: Any = None

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in ("A", "y", "sigma", "weights", "cov")}
        labels = shared_labels(self.row_labels, **given)
        if row_labels(self.cov) is not None:
            check_labels("cov, along its columns,", column_names(self.cov), labels)
        names = as_names(self.names if self.names is not None else column_names(self.A))
        A = as_matrix(self.A, "A", names)
        count, size = A.shape
        if names is not None and len(names) != size:
            raise InputError(f"names has {len(names)} entries, but A has {size} columns")
        checked = {"A": A, "names": names, "y": as_vector(self.y, "y", count)}
        checked["row_labels"] = labels if labels is not None and len(labels) == count else None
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
        self.__dict__.update(checked)
        if self.covariance is not None:
            self.__dict__["cov"] = self.covariance.matrix

    @staticmethod
    def blank(count: int, weights: Array | None = None) -> Observations:
        """Rows with t = 0 − 1 · x and no data, on which a loss shows what it does to each row."""
        blank = object.__new__(Observations)
        ones, zeros = np.broadcast_to(1.0, (count, 1)), np.broadcast_to(0.0, (count,))
        vars(blank).update(A=ones, y=zeros, weights=weights)
        if weights is None:
            vars(blank)["row_weights"] = ones[:, 0]
        return blank

    @property
    def labels(self) -> tuple[str, ...]:
        """`names`, or x0, x1, … where there are none."""
        return self.names or tuple(f"x{column}" for column in range(self.A.shape[1]))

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

    @cached_property
    def centred(self) -> Term:
        """The rows that a loss sees, each less the one that has the median y."""
        seen, used = self.whitened, np.flatnonzero(self.row_weights)
        middle = np.full(len(self.y), used[np.argsort(seen.offset[used])[len(used) // 2]])
        matrix, offset = (part - part[middle] for part in (seen.matrix, seen.offset))
        return replace(seen, matrix=without_cancelled(matrix, seen.matrix), offset=offset)

    def on_rows(self, rows: Indices | slice) -> Observations:
        """Some of the rows that a loss sees, as observations of their own."""
        seen = self.whitened
        return Observations(seen.matrix[rows], seen.offset[rows], weights=seen.weights[rows])


def as_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with a name for each column, not {names!r}")
    names = tuple(map(str, names))
    if len(set(names)) == len(names):
        return names
    # A repeated name gets a number, as pandas gives it in a file, so that no coefficient is lost.
    unique: dict[str, None] = {}
    for name in names:
        numbered = (f"{name}.{number}" for number in itertools.count(1))
        unique[next(n for n in itertools.chain([name], numbered) if n not in unique)] = None
    return tuple(unique)
