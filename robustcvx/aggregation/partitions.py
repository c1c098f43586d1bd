"""Rows that live in the partitions of Dask arrays or DataFrames."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustcvx.aggregation.preconditioner import Moments, moments_of
from robustcvx.aggregation.rows import Rows, Source, Summary, add_up, scan_rows
from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_floats
from robustcvx.model.labels import shared_labels

# How many partial sums one task adds up.
_FAN_IN = 16


def is_lazy(*values: Any) -> bool:
    """Whether any of the values is a Dask collection."""
    return any(hasattr(type(value), "__dask_graph__") for value in values)


@dataclass(frozen=True)
class Reader:
    """Turns one partition of each column into `Rows`. `numbers` are the same on all rows."""

    columns: tuple[str, ...]
    numbers: dict[str, float]
    names: tuple[str, ...] | None
    only_presence: bool

    def arrays(self, index: int, *pieces: Any) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        shared_labels(**dict(zip(self.columns, pieces, strict=True)))
        for name, piece in zip(self.columns, pieces, strict=True):
            values = as_floats(piece, f"partition {index} of {name}")
            if name == "A":
                values = values[:, None] if values.ndim == 1 else values
            elif len(values) != len(arrays["A"]):
                raise InputError(
                    f"partition {index} has {len(arrays['A'])} rows of A but {len(values)} of "
                    f"{name}: they must be partitioned alike"
                )
            arrays[name] = values if name == "A" else values.reshape(-1)
        return arrays

    def rows(self, arrays: dict[str, Any], first: int) -> Rows:
        count = len(arrays["y"])
        whole: dict[str, Any] = {k: np.broadcast_to(v, (count,)) for k, v in self.numbers.items()}
        rows = Rows(**arrays, **whole, first=first)
        if self.only_presence and rows.weights is not None:
            return replace(rows, weights=np.sign(rows.weights))
        return rows

    def fault(self, arrays: dict[str, Array]) -> tuple[str, int, str] | None:
        """What is wrong with the first bad value, its row, and its column."""
        for name, values in arrays.items():
            if not (finite := np.isfinite(values)).all():
                row, *column = map(int, np.unravel_index(finite.argmin(), values.shape))
                word = "NaN" if math.isnan(values[row, *column]) else "infinity"
                labels = [repr(self.names[j]) if self.names else j for j in column]
                return f"{name} has {word}", row, "".join(f", column {j}" for j in labels)
            if name in ("sigma", "weights"):
                bad = values <= 0 if name == "sigma" else values < 0
                if bad.any():
                    rule, row = "positive" if name == "sigma" else "zero or more", int(bad.argmax())
                    return f"{name} must be {rule}, but is {values[row]:g}", row, ""
        return None


class _Checked(NamedTuple):
    lengths: list[int]
    faults: list[tuple[int, str, int, str]]
    moments: Moments | None


def _check(reader: Reader, index: int, *pieces: Any) -> _Checked:
    arrays = reader.arrays(index, *pieces)
    if fault := reader.fault(arrays):
        return _Checked([len(arrays["y"])], [(index, *fault)], None)
    return _Checked([len(arrays["y"])], [], scan_rows(reader.rows(arrays, 0), moments_of))


def _read(reader: Reader, index: int, first: int, length: int, *pieces: Any) -> Rows:
    rows = reader.rows(reader.arrays(index, *pieces), first)
    if len(rows) != length:
        raise InputError(f"partition {index} had {length} rows and now has {len(rows)}")
    return rows


def _scan(summarise: Callable[[Rows], Summary], *partition: Any) -> Summary:
    return scan_rows(_read(*partition), summarise)


def _residuals(x: Array, *partition: Any) -> Array:
    rows = _read(*partition)
    return rows.y - rows.A @ x


def _merge(*parts: Any) -> Any:
    return add_up(parts)


class Partitions(Source):
    """Each pass is one Dask computation that keeps no state, so a lost worker costs only time."""

    def __init__(self, columns: dict[str, Any], reader: Reader) -> None:
        import dask

        self._reader = dask.delayed(reader, traverse=False)
        pieces = {name: _pieces(_like(columns["A"], v, name)) for name, v in columns.items()}
        for name, found in pieces.items():
            if len(found) != len(pieces["A"]):
                raise InputError(
                    f"A has {len(pieces['A'])} partitions but {name} has {len(found)}: "
                    "they must be partitioned alike"
                )
        self._pieces = list(zip(*pieces.values(), strict=True))

    def _total(self, function: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Any:
        import dask

        self.passes += 1
        parts = [dask.delayed(function)(*each) for each in arguments]
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_merge)(*parts[k : k + _FAN_IN]) for k in starts]
        return parts[0].compute()

    @cached_property
    def _checked(self) -> _Checked:
        return self._total(_check, [(self._reader, k, *p) for k, p in enumerate(self._pieces)])

    @property
    def count(self) -> int:
        """The number of rows, with those of zero weight."""
        return sum(self._checked.lengths)

    def moments(self) -> Moments:
        """The first pass, which also checks every value."""
        lengths, faults, moments = self._checked
        if faults:
            index, what, row, column = faults[0]
            raise InputError(
                f"{what} in partition {index}, row {row}{column} "
                f"(row {sum(lengths[:index]) + row} of all)"
            )
        if not sum(lengths):
            raise InputError("A is empty: it has no rows")
        if moments is None:
            raise InputError("weights are all zero, which leaves no observation")
        return moments

    def _filled(self) -> list[tuple[Any, ...]]:
        """The arguments of `_read` for each partition that has rows."""
        lengths = self._checked.lengths
        firsts = np.cumsum([0, *lengths]).tolist()
        return [
            (self._reader, index, firsts[index], lengths[index], *pieces)
            for index, pieces in enumerate(self._pieces)
            if lengths[index]
        ]

    def scan(self, summarise: Callable[[Rows], Summary]) -> Summary:
        import dask

        shared = dask.delayed(_Opaque(summarise), traverse=False)
        return self._total(_scan, [(shared, *partition) for partition in self._filled()])

    def residuals(self, x: Array) -> Any:
        """y − A x as a Dask array, with a chunk for each partition that has rows."""
        import dask
        import dask.array as da

        chunks = [
            da.from_delayed(dask.delayed(_residuals)(x, *partition), (partition[3],), float)
            for partition in self._filled()
        ]
        return da.concatenate(chunks)


class _Opaque:
    """Keeps Dask from taking a pass apart in search of tasks."""

    def __init__(self, function: Callable[[Rows], Any]) -> None:
        self.function = function

    def __call__(self, rows: Rows) -> Any:
        return self.function(rows)


def _is_array(values: Any) -> bool:
    return hasattr(type(values), "chunks")


def _like(A: Any, values: Any, name: str) -> Any:
    """A column cut where A is, if the lengths of both are known."""
    import dask.array as da

    knows_lengths = _is_array(A) and not math.isnan(A.shape[0])
    if not is_lazy(values):
        if not knows_lengths:
            raise InputError(f"{name} is in memory, so it cannot be matched to A's partitions")
        values = da.from_array(values, chunks=-1, name=False)
    if not _is_array(values):
        return values
    if knows_lengths and not math.isnan(values.shape[0]):
        if values.shape[0] != A.shape[0]:
            raise InputError(f"{name} has {len(values)} entries, but there are {len(A)} rows")
        if values.chunks[0] != A.chunks[0]:
            values = values.rechunk({0: A.chunks[0]})
    return values.rechunk({1: -1}) if values.ndim == 2 and values.numblocks[1] > 1 else values


def _pieces(values: Any) -> list[Any]:
    # Optimised apart, A and y would not share their tasks, and might be partitioned differently.
    if _is_array(values):
        return values.to_delayed(optimize_graph=False).ravel().tolist()
    return values.simplify().to_delayed(optimize_graph=False)
