"""Constraints and penalties of a problem, restated for a larger one that holds it as a part."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.model.constraints import Bounds, Constraint, CustomConstraint, Linear, MaxShift
from robustcvx.model.penalties import CustomPenalty, GroupLasso, Penalty
from robustcvx.model.problem import Problem


def embed(
    part: Problem, shape: tuple[int, int], first_row: int, first_column: int
) -> tuple[list[Constraint], list[Penalty]]:
    """The constraints and penalties, where `part.A` starts at this cell of a larger matrix."""
    count, size = part.A.shape
    rows, columns = slice(first_row, first_row + count), slice(first_column, first_column + size)

    def padded(values: Any, missing: float) -> Array:
        whole = np.full(shape[1], missing)
        whole[columns] = values
        return whole

    def constraint(item: Constraint) -> Constraint:
        if isinstance(item, Bounds):
            return Bounds(padded(item.lower, -np.inf), padded(item.upper, np.inf))
        if isinstance(item, Linear):
            place = sp.eye_array(size, shape[1], k=first_column, format="csr")
            return Linear(item.C @ place, item.lower, item.upper)
        if isinstance(item, MaxShift):
            if count == shape[0]:
                return item
            if item.groups is not None:
                groups, radii = item.radii(part)
                members = np.split(first_row + groups.members, groups.starts[1:])
                return MaxShift(radii, groups=members) if len(groups) else MaxShift(np.inf)
            lower, upper = item.interval(part)
            return MaxShift(rows=rows, lower=lower, upper=upper)
        assert isinstance(item, CustomConstraint)
        return CustomConstraint(_OnPart(item.f, columns, rows), item.label)

    def penalty(item: Any) -> Penalty:
        if isinstance(item, CustomPenalty):
            return CustomPenalty(_OnPart(item.f, columns, rows))
        if isinstance(item, GroupLasso):
            groups, alpha = item.members(size)
            return GroupLasso(alpha, np.split(first_column + groups.members, groups.starts[1:]))
        return type(item)(padded(item.alpha, 0.0))

    return [*map(constraint, part.constraints)], [*map(penalty, part.penalties)]


class _OnPart:
    """A callable of x, or of x and r, applied to their slices. Unlike a closure it pickles."""

    def __init__(self, function: Any, *slices: slice) -> None:
        self.function, self.slices = function, slices

    def __call__(self, *vectors: Any) -> Any:
        return self.function(*(v[part] for v, part in zip(vectors, self.slices, strict=False)))
