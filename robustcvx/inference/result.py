"""The uncertainty of a fit's coefficients, of one kind."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.inference.covariance import ParameterCovariance
from robustcvx.inference.design import PreconditionedDesign
from robustcvx.linalg.matrices import as_dense, column_peaks, product, scale_rows
from robustcvx.model.checks import as_number

_MOST_UNKNOWNS = 15_000
_BLOCK_CELLS = 1 << 22
# A hypothesis that adds this small a share to the others adds only rounding.
_DEPENDENT = 1e-12


class Inference(ABC):
    """Standard errors, intervals and tests of one kind, from `Fit.inference`.

    A coefficient that the data do not determine gets NaN.

    Attributes
    ----------
    kind : str
        Such as "sandwich": see `Fit.inference`.
    degrees_of_freedom : float
        Of the t distribution behind intervals and p-values; infinite for the normal.
    notes : tuple of str
        Reasons to doubt these figures. Each is also raised as an `InferenceWarning`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> errors = rc.fit([1, 1, 1, 1], [1, 2, 4, 5], rc.L2()).inference("classical")
    >>> errors.standard_errors.round(4), errors.p_values.round(4)
    (array([0.9129]), array([0.0462]))
    """

    def __init__(self, kind: str, x: Array, freedom: float, notes: Sequence[str]) -> None:
        self.kind, self.degrees_of_freedom, self.notes = kind, freedom, tuple(notes)
        self._x = x

    @abstractmethod
    def _deviations(self, rows: Matrix) -> Array:
        """The standard error of each row @ x."""

    @abstractmethod
    def _covariance(self, rows: Matrix) -> Array:
        """The covariance of rows @ x."""

    @abstractmethod
    def _influences(self, rows: Array) -> Array:
        """R with Rᵀ R = the covariance of rows @ x.

        Its rows stand for the same sources of noise in all quantile fits of the same data.
        """

    def _separated(self, C: Array, d: Array) -> tuple[Array, Array]:
        """The hypotheses C x = d, restated so that A does not make their estimates correlated."""
        return C, d

    def _bounds(self, rows: Matrix, level: float) -> Array:
        """The confidence interval of each row @ x."""
        return self._around(rows @ self._x, self._deviations(rows), level)

    def _around(self, centres: Array, deviations: Array, level: float) -> Array:
        reach = critical_value(level, self.degrees_of_freedom) * deviations
        return np.column_stack([centres - reach, centres + reach])

    @property
    def _identity(self) -> Matrix:
        return sp.eye_array(len(self._x), format="csr")

    @cached_property
    def _standard_errors(self) -> Array:
        return self._deviations(self._identity)

    @property
    def standard_errors(self) -> Array:
        """The root of the covariance's diagonal, found without forming the rest."""
        return self._standard_errors.copy()

    @property
    def p_values(self) -> Array:
        """For the two-sided test that a coefficient is 0, from x over its standard error."""
        return p_values(self._x, self._standard_errors, self.degrees_of_freedom)

    def covariance(self) -> Array:
        """The n × n covariance of x."""
        size = len(self._x)
        if size > _MOST_UNKNOWNS:
            raise InputError(
                f"the covariance of {size} coefficients would take {8e-9 * size**2:.1f} GB; "
                "standard_errors and the intervals of predict do not need it"
            )
        matrix = self._covariance(self._identity)
        return (matrix + matrix.T) / 2

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """The lower and upper end for each coefficient at this `level`, as an n × 2 array."""
        return self._around(self._x, self._standard_errors, level)

    def __repr__(self) -> str:
        return f"Inference({self.kind!r}, degrees_of_freedom={self.degrees_of_freedom:g})"


class FormulaInference(Inference):
    """The covariance factor² T V Tᵀ, where V is that of the design's unknowns."""

    def __init__(
        self,
        kind: str,
        x: Array,
        freedom: float,
        notes: Sequence[str],
        design: PreconditionedDesign,
        inner: ParameterCovariance,
        factor: float,
    ) -> None:
        super().__init__(kind, x, freedom, notes)
        self._design, self._inner, self._factor = design, inner, factor

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 stored two of them under other names.
        renamed = {"_frame": "_design", "_spread": "_inner"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    def _deviations(self, rows: Matrix) -> Array:
        moves = product(rows, self._design.transform)
        # Squares of very small or large units would leave the range of a float.
        peaks = column_peaks(sp.csr_array(moves.T) if sp.issparse(moves) else moves.T)
        variances = self._inner.variances(scale_rows(moves, 1 / np.where(peaks > 0, peaks, 1.0)))
        deviations = self._factor * peaks * np.sqrt(np.maximum(variances, 0.0))
        return np.where(self._design.undetermined(rows), np.nan, deviations)

    def _covariance(self, rows: Matrix) -> Array:
        moves = self._factor * (rows @ self._design.transform)
        matrix = moves @ self._inner.times(as_dense(moves).T)
        return _blanked(matrix, self._design.undetermined(rows))

    def _separated(self, C: Array, d: Array) -> tuple[Array, Array]:
        # An intercept and the slope of a timestamp are correlated to within rounding of 1.
        moves = as_dense(C @ self._design.transform)
        if len(C) > moves.shape[1] or self._design.undetermined(C).any():
            return C, d
        lower = np.asarray(np.linalg.qr(moves.T, mode="r")).T
        if (np.abs(lower.diagonal()) <= _DEPENDENT * np.abs(lower).max(axis=1)).any():
            return C, d
        both = solve_triangular(lower, np.column_stack([C, d]), lower=True)
        return both[:, :-1], both[:, -1]

    def _influences(self, rows: Array) -> Array:
        moves = self._factor * as_dense(rows @ self._design.transform)
        influences = self._inner.root(moves.T)
        return np.where(self._design.undetermined(rows), np.nan, influences)

    def _mean_variance_ratio(self, other: FormulaInference) -> float:
        """The mean eigenvalue of this covariance against another of the same fit."""
        identity = np.eye(self._design.rank)
        ratios = np.linalg.pinv(other._inner.times(identity)) @ self._inner.times(identity)
        return float(np.trace(ratios)) / max(len(identity), 1) * (self._factor / other._factor) ** 2


class BootstrapInference(Inference):
    """The spread of refits to resampled data, with percentile intervals."""

    def __init__(
        self,
        x: Array,
        draws: Array,
        units: float,
        freedom: float,
        notes: Sequence[str],
        undetermined: Callable[[Matrix], Mask],
    ) -> None:
        super().__init__("bootstrap", x, freedom, notes)
        #: The refitted coefficients, a row for each resample.
        self.draws = draws
        self._narrowness, self._undetermined = math.sqrt(units / freedom), undetermined

    def _each(self, rows: Matrix, statistic: Callable[[Array], Array]) -> Array:
        step = max(_BLOCK_CELLS // len(self.draws), 1)
        blocks = (rows[first : first + step] for first in range(0, rows.shape[0], step))
        result = np.concatenate([statistic(block @ self.draws.T) for block in blocks])
        result[self._undetermined(rows)] = np.nan
        return result

    def _deviations(self, rows: Matrix) -> Array:
        def deviation(values: Array) -> Array:
            ranges = np.ptp(values, axis=1, keepdims=True)
            shares = (values - values[:, :1]) / np.where(ranges > 0, ranges, 1.0)
            return ranges[:, 0] * shares.std(axis=1, ddof=1)

        return self._each(rows, deviation)

    def _covariance(self, rows: Matrix) -> Array:
        return _blanked(np.atleast_2d(np.cov(rows @ self.draws.T)), self._undetermined(rows))

    def _influences(self, rows: Array) -> Array:
        deviations = (
            (self.draws - self.draws.mean(axis=0)) @ rows.T / math.sqrt(len(self.draws) - 1)
        )
        return np.where(self._undetermined(rows), np.nan, deviations)

    def _bounds(self, rows: Matrix, level: float) -> Array:
        # Plain percentiles are too narrow in small samples, as z is against t.
        tail = ndtr(-self._narrowness * critical_value(level, self.degrees_of_freedom))
        ends = [tail, 1 - tail]
        return self._each(rows, lambda v: np.quantile(v, ends, axis=1, method="weibull").T)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        return self._bounds(self._identity, level)


def as_level(level: float) -> float:
    """A confidence level."""
    level = as_number(level, "level")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but it is {level:g}")
    return level


def critical_value(level: float, freedom: float) -> float:
    """The size of t that a share `level` of Student's distribution stays within."""
    upper = (1 + as_level(level)) / 2
    return float(ndtri(upper) if freedom == math.inf else stdtrit(freedom, upper))


def p_values(x: Array, errors: Array, freedom: float) -> Array:
    """Two-sided tail areas. A coefficient that cannot vary has none."""
    t = -np.abs(x) / np.where(errors > 0, errors, np.nan)
    return 2 * (ndtr(t) if freedom == math.inf else stdtr(freedom, t))


def _blanked(matrix: Array, undetermined: Mask) -> Array:
    matrix[undetermined] = matrix[:, undetermined] = np.nan
    return matrix
