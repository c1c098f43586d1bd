"""The arguments of `fit_many`, checked."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.model.checks import as_floats, as_matrix
from robustcvx.model.frames import as_pandas, column_names
from robustcvx.model.labels import shared_labels
from robustcvx.model.problem import Problem, as_loss


class Problems:
    """Problems of one shape. `sigma` and `weights` have a row for each, or one row for all."""

    def __init__(self, A: Any, Y: Any, loss: Any, sigma: Any, weights: Any) -> None:
        self.loss, self.names = as_loss(loss), column_names(A)
        self.Y = np.array(as_floats(Y, "Y"), order="C")
        if self.Y.ndim != 2 or not self.Y.size:
            raise InputError(
                f"Y must be a matrix with a row for each problem, but its shape is {self.Y.shape}"
            )
        _require(np.isfinite(self.Y), self.Y, "Y", "finite")
        self.A = self._design(A)
        _check_labels(A, {"Y": Y, "sigma": sigma, "weights": weights})
        self.sigma, self.weights = self._by_row(sigma, "sigma"), self._by_row(weights, "weights")
        if self.sigma is not None:
            _require(self.sigma > 0, self.sigma, "sigma", "positive")
        if self.weights is not None:
            _require(self.weights >= 0, self.weights, "weights", "zero or more")
            empty = np.flatnonzero(~self.weights.any(axis=1))
            if len(empty):
                raise InputError(f"weights are all zero in problem {empty[0]}")

    @property
    def is_stack(self) -> bool:
        """Whether each problem has its own A."""
        return self.A.ndim == 3

    def _design(self, given: Any) -> Matrix:
        count, rows = self.Y.shape
        given = as_pandas(given, "A")
        A = given if sp.issparse(given) or self.names is not None else as_floats(given, "A")
        if A.ndim <= 2:
            A = as_matrix(A, "A", None if self.names is None else list(map(str, self.names)))
        elif A.ndim > 3 or not A.size or sp.issparse(A):
            raise InputError(
                f"A must be a matrix or a dense stack of them, but its shape is {A.shape}"
            )
        elif len(A) != count:
            raise InputError(f"A is a stack of {len(A)} matrices, but Y has {count} rows")
        else:
            _require(np.isfinite(A), A, "A", "finite")
        if A.shape[-2] != rows:
            hint = "; Y takes a row for each problem, so transpose it" * (A.shape[-2] == count)
            raise InputError(
                f"A has {A.shape[-2]} rows, but each row of Y has {rows} entries{hint}"
            )
        return A

    def _by_row(self, given: Any, name: str) -> Array | None:
        if given is None:
            return None
        values, (count, rows) = np.array(as_floats(given, name)), self.Y.shape
        if values.shape not in ((), (rows,), (1, rows), (count, 1), (count, rows)):
            raise InputError(
                f"{name} must be one number, or have the shape ({rows},), ({count}, 1) or "
                f"({count}, {rows}), but its shape is {values.shape}"
            )
        values = np.atleast_2d(values)
        _require(np.isfinite(values), values, name, "finite")
        return np.broadcast_to(values, (len(values), rows))

    def problem(self, k: int) -> Problem:
        """One of the problems, on its own."""
        sigma, weights = (None if v is None else v[k % len(v)] for v in (self.sigma, self.weights))
        A = self.A[k] if self.is_stack else self.A
        return Problem(A, self.Y[k], self.loss, sigma=sigma, weights=weights, names=self.names)


def _check_labels(A: Any, given: dict[str, Any]) -> None:
    """A problem's observations run along a DataFrame's columns, or along an item of a list."""
    labelled = {name: values for name, values in given.items() if hasattr(values, "iloc")}
    known = shared_labels(A=A, **{name: values.T for name, values in labelled.items()})
    shared_labels(**{name: values for name, values in labelled.items() if values.ndim == 2})
    lists = {name: v for name, v in {"A": A, **given}.items() if isinstance(v, list | tuple)}
    for k, items in enumerate(zip_longest(*lists.values())):
        if any(hasattr(item, "iloc") for item in items):
            shared_labels(known, **{f"{n}[{k}]": v for n, v in zip(lists, items, strict=True)})


def _require(holds: Mask, values: Array, name: str, rule: str) -> None:
    """Refuse the first of `values` for which a rule does not hold, by problem, row and column."""
    if not holds.all():
        place = np.unravel_index(holds.argmin(), holds.shape)
        words = [
            f"{axis} {i}" for axis, i in zip(("problem", "row", "column"), place, strict=False)
        ]
        value = "NaN" if np.isnan(values[place]) else f"{values[place]:g}"
        raise InputError(f"{name} must be {rule}, but {', '.join(words)} has {value}")
