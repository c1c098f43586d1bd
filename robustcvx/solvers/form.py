"""The standard form that every native solver works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.linalg.matrices import column_squares, row_squares
from robustcvx.linalg.normal import Normal, normal_equations
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Part, safe_exp
from robustcvx.solvers.cones import ConeNormal, Cones

# In the size of the objective, no residual counts for more than this many units.
COUNTED_UNITS = 10.0
_PROXIMAL = 1e-10


class Design:
    """A well-conditioned matrix G, with what is worth computing from it only once.

    `metric` holds the row weights under which its columns were balanced. A sparse G may start
    with `dense_width` dense columns, which then keep a dense system of their own.
    """

    def __init__(
        self, G: Matrix, metric: Array, normal: Normal | None = None, *, dense_width: int = 0
    ) -> None:
        self.G, self.metric, self.dense_width = G, metric, dense_width
        if normal is not None:
            self.__dict__["normal"] = normal

    @cached_property
    def normal(self) -> Normal:
        """The normal equations. They are shared, so factor before you solve."""
        return normal_equations(self.G, self.dense_width)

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

    With `cones`, some rows of t also have the length of others added to them. The `proximal` rows
    cost nothing: a solver gives them a trace of curvature, in case no other row holds a direction.

    Attributes
    ----------
    b, weights : array
        An entry for each row.
    lower, upper : array or None
        The limits on t, if there are any.
    """

    design: Design
    b: Array
    weights: Array
    groups: tuple[Group, ...]
    noise: Array
    lower: Array | None = None
    upper: Array | None = None
    cones: Cones | None = None
    proximal: Indices | None = None

    @property
    def G(self) -> Matrix:
        """The standardised design."""
        return self.design.G

    @property
    def plain_part(self) -> Part | None:
        """The curve's only part, if all rows share it and there is no limit; else None."""
        has_other_rows = self.cones is not None or self.proximal is not None
        if self.lower is not None or has_other_rows or len(self.groups) != 1:
            return None
        parts = self.groups[0].curve.parts
        return parts[0] if len(parts) == 1 else None

    @cached_property
    def has_piecewise_curves(self) -> bool:
        return all(group.curve.is_piecewise for group in self.groups)

    @property
    def is_piecewise(self) -> bool:
        """Whether this is a quadratic programme."""
        return self.cones is None and self.has_piecewise_curves

    @cached_property
    def is_linear(self) -> bool:
        """Whether this is a linear programme."""
        return self.cones is None and all(group.curve.is_linear for group in self.groups)

    @cached_property
    def cone_normal(self) -> ConeNormal:
        """The normal equations with cones. They are shared, so factor before you solve."""
        assert self.cones is not None
        return ConeNormal(self.G, self.cones, self.design.row_lengths, self.design.dense_width)

    def with_lengths(self, affine: Array) -> Array:
        """t, from b − G x."""
        return affine if self.cones is None else self.cones.with_lengths(affine)

    @cached_property
    def at_origin(self) -> Array:
        """t at x = 0."""
        return self.with_lengths(self.b)

    def residuals(self, x: Array) -> Array:
        """t at x."""
        return self.with_lengths(self.b - self.G @ x)

    def select(self, kept: Mask, columns: slice | None = None) -> Form:
        """The form on some of its rows and columns. A cone is kept or dropped whole."""
        rows, before = np.flatnonzero(kept), np.concatenate([[0], np.cumsum(kept)])
        G, width = self.G[rows], self.design.dense_width
        if columns is not None:
            G, width = G[:, columns], 0
        groups = tuple(
            replace(group, rows=slice(int(before[start]), int(before[stop])))
            for group in self.groups
            for start, stop, _ in [group.rows.indices(len(kept))]
            if before[stop] > before[start]
        )
        cones = None
        if self.cones is not None and kept[self.cones.heads].any():
            left = self.cones.select(kept[self.cones.heads])
            cones = Cones(before[left.heads], before[left.tails], left.sizes)
        lower = upper = None
        if self.lower is not None and self.upper is not None:
            lower, upper = self.lower[rows], self.upper[rows]
        design = Design(G, self.design.metric[rows], dense_width=width)
        b, weights, noise = self.b[rows], self.weights[rows], self.noise[rows]
        proximal = None if self.proximal is None else before[self.proximal[kept[self.proximal]]]
        return Form(design, b, weights, groups, noise, lower, upper, cones, proximal)

    def moved(self, x: Array) -> Form:
        """The same problem with its origin at x."""
        return replace(self, b=self.b - self.G @ x)

    def objective(self, t: Array) -> float:
        """Σ weightsᵢ φ(tᵢ)."""
        return sum(float(self.weights[g.rows] @ g.curve.value(t[g.rows])) for g in self.groups)

    def slopes(self, t: Array, side: int = 1) -> Array:
        """weights · φ′(t), from the right (`side` 1) or the left (−1)."""
        slopes = np.zeros(len(t))
        for group in self.groups:
            slopes[group.rows] = self.weights[group.rows] * group.curve.slope(t[group.rows], side)
        if (cones := self.cones) is not None:
            slopes[cones.tails] = slopes[cones.heads][cones.owners] * cones.polar(t[cones.tails])[1]
        return slopes

    @cached_property
    def proximal_curvature(self) -> float:
        """Enough that the rounding in a gradient moves x by little, and too little to slow it."""
        return _PROXIMAL * self.size(self.at_origin) / len(self.b)

    def curvatures(self, t: Array) -> Array:
        """weights · φ″(t)."""
        curvatures = np.zeros(len(t))
        for group in self.groups:
            curvatures[group.rows] = self.weights[group.rows] * group.curve.curvature(t[group.rows])
        if self.proximal is not None:
            curvatures[self.proximal] = self.proximal_curvature
        return curvatures

    def within_limits(self, t: Array) -> Array:
        """t, with each entry moved inside its limits."""
        if self.lower is None or self.upper is None:
            return t
        return np.minimum(np.maximum(t, self.lower), self.upper)

    @cached_property
    def _reaches(self) -> Array:
        """How far a unit step of x can move each row."""
        return self.with_lengths(self.design.row_lengths)

    @cached_property
    def _units(self) -> Array:
        """The size of each row, where ordinary residuals are one."""
        return np.maximum(self.with_lengths(np.ones(len(self.b))) - 1, 1.0)

    def size(self, t: Array, *, floored: bool = True) -> float:
        """A size of the objective at t that no outlier or offset can inflate.

        Gaps are measured against it: against the objective, one y of 1e12 would hide any error.
        """
        total = 0.0
        for group in self.groups:
            curve, values, weights = group.curve, t[group.rows], self.weights[group.rows]
            if not group.observed:
                reach = COUNTED_UNITS * self._reaches[group.rows]
                sizes = np.minimum(curve.magnitude(values), np.abs(curve.slope(values)) * reach)
            elif curve.exponent > 2 and len(curve.parts) == 1:
                sizes = curve.magnitude(values)
            else:
                # The floor lets a solver stop where the loss is zero on all rows.
                floor = 1e-3 * floored * safe_exp(min(part.log_size(1.0) for part in curve.parts))
                most = COUNTED_UNITS * (1.0 if self.cones is None else self._units[group.rows])
                counted = np.minimum(np.maximum(values, -most), most)
                sizes = curve.magnitude(counted) + floor
            total += float(weights @ sizes)
        return max(total, 1e-290)
