"""Groups of rows or of coefficients, and their Euclidean lengths."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.model.checks import as_rows

# The squares of smaller numbers come close to underflow.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Groups:
    """`members` lists the entries of a vector, group after group. No group is empty."""

    members: Indices
    sizes: Indices

    @classmethod
    def runs(cls, sizes: Indices) -> Groups:
        """Consecutive entries, in runs of these sizes."""
        return cls(np.arange(sizes.sum()), sizes)

    @classmethod
    def of_runs(cls, labels: Indices) -> Groups:
        """Consecutive entries, in runs of equal labels."""
        ends = np.flatnonzero(labels[1:] != labels[:-1]) + 1
        return cls.runs(np.diff(ends, prepend=0, append=len(labels)))

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Indices:
        """Where each group starts in `members`."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> Indices:
        """The group of each of `members`."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def largest(self, values: Array) -> Array:
        """The largest value in each group."""
        return np.maximum.reduceat(values[self.members], self.starts)

    def lengths(self, values: Array) -> Array:
        """The Euclidean length of each group."""
        return run_lengths(values.take(self.members), self.owners, len(self))

    def among(self, kept: Mask) -> tuple[Groups, Indices]:
        """The groups with only the `members` that are kept, and the numbers of those left."""
        sizes = np.bincount(self.owners[kept], minlength=len(self))
        return Groups(self.members[kept], sizes[sizes > 0]), np.flatnonzero(sizes)

    def stated_lengths(self, vector: Any) -> Any:
        """`lengths` of a cvxpy vector, with one atom for all groups of a size."""
        import cvxpy as cp

        norms, order = [], np.argsort(self.sizes, kind="stable")
        for size in np.unique(self.sizes):
            table = self.members[self.starts[self.sizes == size, None] + np.arange(size)]
            cells = cp.reshape(vector[table.ravel()], table.shape, order="C")
            norms.append(cp.norm(cells, 2, axis=1))
        return norms[0] if len(norms) == 1 else cp.hstack(norms)[np.argsort(order)]


def run_lengths(values: Array, owners: Indices, count: int) -> Array:
    """The Euclidean length of each of `count` runs of values, numbered by `owners`."""
    with np.errstate(over="ignore", under="ignore"):
        lengths = np.sqrt(np.bincount(owners, values * values, count))
    if not count or _TINY < lengths.max(initial=0.0) < np.inf:
        return lengths
    # Much slower, but nothing is squared.
    return np.hypot.reduceat(np.abs(values), np.searchsorted(owners, np.arange(count)))


def as_groups(given: Any, name: str, count: int, each: str = "row") -> Groups:
    """Groups of `count` entries from a size, a label for each entry, or a list of index lists.

    Groups that are given by label come in the order of their sorted labels.
    """
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        if given < 1 or count % int(given):
            raise InputError(f"{name}: {count} {each}s do not split into groups of {given}")
        return Groups.runs(np.full(count // int(given), int(given)))
    if isinstance(given, str | dict | set) or not hasattr(given, "__len__") or not len(given):
        raise InputError(
            f"{name} must be a size, a label for each {each}, or a list of lists of {each} "
            f"numbers, not {given!r}"
        )
    if getattr(given, "ndim", 1) == 2:
        return _from_table(np.asarray(given), name, count)
    if has_index_lists(given):
        lists = [as_rows(rows, f"{name}[{place}]", count) for place, rows in enumerate(given)]
        sizes = np.array([len(rows) for rows in lists])
        if not sizes.all():
            raise InputError(f"{name}[{sizes.argmin()}] is empty")
        return _without_repeats(Groups(np.concatenate(lists), sizes), name, count)
    return _from_labels(np.asarray(given), name, count, each)


def has_index_lists(given: Any) -> bool:
    """Whether groups are given by the numbers of their members."""
    is_list = isinstance(given, list | tuple) and any(map(_is_index_list, given))
    return is_list or getattr(given, "ndim", 1) == 2


def has_labels_for(given: Any, count: int) -> bool:
    """Whether groups are given by a label for each of `count` entries."""
    return not has_index_lists(given) and np.shape(given) == (count,)


def _is_index_list(item: Any) -> bool:
    return isinstance(item, slice) or (np.iterable(item) and not isinstance(item, str | bytes))


def _from_table(table: Any, name: str, count: int) -> Groups:
    if table.dtype.kind not in "iu" or table.shape[1] < 2:
        raise InputError(f"{name} as a table needs two or more indices in each line")
    members = as_rows(table.ravel(), name, count)
    return _without_repeats(Groups(members, np.full(len(table), table.shape[1])), name, count)


def _without_repeats(groups: Groups, name: str, count: int) -> Groups:
    keys = np.sort(groups.owners * count + groups.members)
    if len(twice := keys[1:][np.diff(keys) == 0]):
        raise InputError(f"{name}[{twice[0] // count}] names {twice[0] % count} twice")
    return groups


def _from_labels(labels: Any, name: str, count: int, each: str) -> Groups:
    if labels.shape != (count,):
        raise InputError(f"{name} has {labels.size} labels, but there are {count} {each}s")
    try:
        if (missing := (labels != labels) | (labels == np.array(None))).any():
            raise InputError(f"{name} has no label in {each} {missing.argmax()}")
        owners = np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError(f"{name} has labels that are missing or of several kinds") from None
    return Groups(np.argsort(owners, kind="stable"), np.bincount(owners))
