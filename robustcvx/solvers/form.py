"""The standard form that every native solver works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.linalg.matrices import column_squares, row_squares
from robustcvx.linalg.normal import Normal, normal_equations
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Part, safe_exp

# In the size of the objective, no residual counts for more than this many units.
_COUNTED_UNITS = 10.0


class Design:
    """A well-conditioned matrix G, with what is worth computing from it only once.

    `metric` holds the row weights under which its columns were balanced.
    """

    def __init__(self, G: Matrix, metric: Array, normal: Normal | None = None) -> None:
        self.G, self.metric = G, metric
        if normal is not None:
            self.__dict__["normal"] = normal

    @cached_property
    def normal(self) -> Normal:
        """The normal equations. They are shared, so factor before you solve."""
        return normal_equations(self.G)

    @cached_property
    def transposed(self) -> Matrix:
        """Gᵀ. For z @ G, SciPy would build it anew each time."""
        return self.G.T

    @cached_property
    def column_lengths(self) -> Array:
        return np.sqrt(column_squares(self.G, self.metric))

    @cached_property
    def row_lengths(self) -> Array:
        return np.sqrt(row_squares(self.G))


@dataclass(frozen=True)
class Group:
    """Consecutive rows under one curve. `observed` is false for a penalty's rows."""

    rows: slice
    curve: Curve
    observed: bool = True


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise Σ weightsᵢ φ(tᵢ) subject to lower ≤ t ≤ upper, where t = b − G x.

    φ is the curve of the row's group; rows in no group only carry limits. G has independent
    columns, x = 0 is a good start, and typical t and φ are about one, though outliers may be 1e20.
    A dual point z has one entry a row, with Gᵀz = 0 and zᵢ = weightsᵢ φ′(tᵢ) plus the multiplier
    of the row's limit. `noise` bounds the rounding error in each entry of b.
    """

    design: Design
    b: Array
    weights: Array
    groups: tuple[Group, ...]
    noise: Array
    lower: Array | None = None
    upper: Array | None = None

    @property
    def G(self) -> Matrix:
        return self.design.G

    @property
    def plain_part(self) -> Part | None:
        """The curve's only part, if all rows share it and there is no limit; else None."""
        if self.lower is not None or len(self.groups) != 1:
            return None
        parts = self.groups[0].curve.parts
        return parts[0] if len(parts) == 1 else None

    @property
    def is_piecewise(self) -> bool:
        """Whether this is a quadratic programme."""
        return all(group.curve.is_piecewise for group in self.groups)

    @property
    def is_linear(self) -> bool:
        """Whether this is a linear programme."""
        return all(group.curve.is_linear for group in self.groups)

    def residuals(self, x: Array) -> Array:
        return self.b - self.G @ x

    def moved(self, x: Array) -> Form:
        """The same problem with its origin at x."""
        return replace(self, b=self.residuals(x))

    def objective(self, t: Array) -> float:
        return sum(float(self.weights[g.rows] @ g.curve.value(t[g.rows])) for g in self.groups)

    def slopes(self, t: Array, side: int = 1) -> Array:
        """weights · φ′(t), from the right (`side` 1) or the left (−1)."""
        slopes = np.zeros(len(t))
        for group in self.groups:
            slopes[group.rows] = self.weights[group.rows] * group.curve.slope(t[group.rows], side)
        return slopes

    def within_limits(self, t: Array) -> Array:
        """t, with each entry moved inside its limits."""
        if self.lower is None or self.upper is None:
            return t
        return np.minimum(np.maximum(t, self.lower), self.upper)

    def size(self, t: Array) -> float:
        """A size of the objective at t that no outlier or offset can inflate.

        Gaps are measured against it: against the objective, one y of 1e12 would hide any error.
        """
        total = 0.0
        for group in self.groups:
            curve, values, weights = group.curve, t[group.rows], self.weights[group.rows]
            if not group.observed:
                reach = _COUNTED_UNITS * self.design.row_lengths[group.rows]
                sizes = np.minimum(curve.magnitude(values), np.abs(curve.slope(values)) * reach)
            elif curve.exponent > 2 and len(curve.parts) == 1:
                sizes = curve.magnitude(values)
            else:
                # The floor serves losses that are zero on all rows, as in a wide dead zone.
                floor = 1e-3 * safe_exp(min(part.log_size(1.0) for part in curve.parts))
                counted = np.minimum(np.maximum(values, -_COUNTED_UNITS), _COUNTED_UNITS)
                sizes = curve.magnitude(counted) + floor
            total += float(weights @ sizes)
        return max(total, 1e-290)
