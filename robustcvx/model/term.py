"""The common shape of a loss, a penalty and a constraint: a curve and limits on affine rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.model.curve import Curve


class Untranslatable(Exception):
    """A declaration that cannot be written as terms. The message names what prevents it."""


@dataclass(frozen=True, eq=False)
class Term:
    """Σ weightsᵢ curve(tᵢ) subject to lower ≤ t ≤ upper, where t = offset − matrix @ x.

    Attributes
    ----------
    curve : Curve or None
        None where the rows only carry limits. Equal limits make an equality.
    label : str
        What the user called it, for messages.
    rows : array or None
        The observation behind each row, where there is one.
    worst : bool
        The term is the largest |tᵢ| in place of the sum.
    coupling : matrix or None
        With this L, the term is the least ½‖e‖² + Σ weightsᵢ curve(tᵢ − (L e)ᵢ) over e; with no
        curve, the least ½‖e‖² with L e = t.
    translated : bool
        It was read from a cvxpy expression, which the references use in its place.
    """

    matrix: Matrix
    offset: Array
    weights: Array
    curve: Curve | None = None
    lower: Array | None = None
    upper: Array | None = None
    label: str = ""
    rows: Indices | None = None
    worst: bool = False
    coupling: Matrix | None = None
    translated: bool = False

    @classmethod
    def limits(cls, matrix: Matrix, offset: Array, lower: Array, upper: Array, label: str) -> Term:
        """The constraint lower ≤ offset − matrix @ x ≤ upper, without its unlimited rows."""
        count = len(offset)
        term = cls(matrix, offset, np.zeros(count), None, lower, upper, label, np.arange(count))
        return term.select(np.flatnonzero((lower > -np.inf) | (upper < np.inf)))

    @property
    def only_limits(self) -> bool:
        """Whether the term adds nothing to the objective."""
        return self.curve is None and self.coupling is None

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum over single rows. If not, `curve` alone does not give its value."""
        return not self.worst and self.coupling is None

    def shares_rows(self, other: Term) -> bool:
        """Whether both terms have the very same t."""
        return self.matrix is other.matrix and self.offset is other.offset

    def select(self, rows: Indices) -> Term:
        """The term on some of its rows, given in rising order without repeats."""
        if len(rows) == len(self.offset):
            return self
        names = ("matrix", "offset", "weights", "lower", "upper", "rows")
        whole = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[rows] for k, v in whole.items() if v is not None})
