"""Tell rounding from a real difference, and find the affine vectors that move together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Matrix
from robustcvx.linalg.matrices import scale_rows
from robustcvx.model.affine import Affine, tidy

#: Numbers this close, relatively, differ only by the rounding in a few operations.
SAME = 1e-13
#: Places this close are one. Around a Unix time, places that differ by `SAME` are far apart.
SAME_PLACE = 4 * EPS


def squeezed(values: Array, tolerance: Any = SAME) -> Array:
    """The first row alone, if all rows are the same."""
    first = values[:1]
    with np.errstate(invalid="ignore"):
        same = (values == first) | (np.abs(values - first) < tolerance * np.abs(first))
    return first if same.all() else values


def cleaned_sum(first: Any, second: Any, tolerance: Any = SAME) -> Array:
    """The sum, with exact zeros where the terms cancel."""
    total = first + second
    return np.where(np.abs(total) < tolerance * np.abs(first), 0.0, total)


def align(
    vectors: Sequence[Affine], *, keep_shift: bool = False
) -> tuple[Affine, list[tuple[Array, Array]]] | None:
    """One vector s, and for each given one the α and β that make it α s + β, row by row.

    α and β have one entry where all rows share them. None if there is no such s. With
    `keep_shift`, s is zero where the first vector is.
    """
    moving = [vector for vector in vectors if vector.matrix.nnz] or [vectors[0]]
    first = moving[0]
    direction, covered = first.direction, first.lead != 0
    for vector in moving[1:]:
        both = covered & (vector.lead != 0)
        mine, theirs = direction, vector.direction
        if not both.all():
            mine, theirs = (tidy(scale_rows(matrix, both * 1.0)) for matrix in (mine, theirs))
            direction = tidy(direction + scale_rows(vector.direction, ~covered * 1.0))
            covered = covered | (vector.lead != 0)
        if not _is_same(mine, theirs):
            return None
    scale, shift = np.ones(len(first)), np.zeros(len(first))
    if first.lead.all():
        shifts = [squeezed(v.constant / v.lead, SAME_PLACE) for v in moving if v.lead.all()]
        # Rows keep the first vector's own scale and shift, unless all lie around the plain ones.
        uniform = np.concatenate(shifts) if all(len(one) == 1 for one in shifts) else None
        if keep_shift or uniform is None or uniform.min() > 0 or uniform.max() < 0:
            shift = first.constant / first.lead
        if len(squeezed(first.lead)) > 1:
            scale = first.lead
    base = Affine(direction, shift).times(scale)
    slopes = [vector.lead / scale for vector in vectors]
    return base, [
        (squeezed(slope), _intercept(vector.constant, slope * base.constant))
        for vector, slope in zip(vectors, slopes, strict=True)
    ]


def _intercept(constant: Array, explained: Array) -> Array:
    rest = cleaned_sum(constant, -explained, SAME_PLACE)
    # Row by row, the difference carries the rounding of its terms.
    rounding = 1e-15 * (np.abs(explained) + np.abs(explained[:1]))
    return rest[:1] if (np.abs(rest - rest[:1]) <= rounding).all() else squeezed(rest, SAME_PLACE)


def _is_same(first: Matrix, second: Matrix) -> bool:
    return (
        np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
        and bool((np.abs(first.data - second.data) <= SAME * np.abs(first.data)).all())
    )
