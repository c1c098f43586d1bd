"""Data are matched by position, so labels that say otherwise are refused."""

from __future__ import annotations

from typing import Any

from robustcvx.errors import InputError
from robustcvx.model.frames import column_names


def row_labels(values: Any) -> Any:
    """The index of a pandas object that is in memory, and None for anything else."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") and not hasattr(values, "dask") else None


def shared_labels(known: Any = None, /, **arguments: Any) -> Any:
    """The row labels of the arguments that have any, which must all agree with those `known`."""
    owner = "the data"
    for name, values in arguments.items():
        labels = row_labels(values)
        if known is None:
            known, owner = labels, name
        else:
            check_labels(name, labels, known, owner)
    return known


def check_labels(name: str, labels: Any, known: Any, owner: str = "the data") -> None:
    """Refuse labels that differ. Another length is left to the check of the shapes."""
    if labels is None or known is None or len(labels) != len(known) or known.equals(labels):
        return
    # Equal labels may be held in different types, such as categories and plain text.
    pairs = enumerate(zip(labels.tolist(), known.tolist(), strict=True))
    differing = next(((row, a, b) for row, (a, b) in pairs if not _is_same(a, b)), None)
    if differing is None:
        return
    if set(labels) == set(known):
        raise InputError(f"{name} has {owner}'s row labels in another order; reindex it to match")
    row, own, other = differing
    raise InputError(
        f"{name} has other row labels than {owner}: in row {row} it has {own!r}, not {other!r}. "
        "Reindex it to match, or use .to_numpy() to match by position"
    )


def _is_same(one: Any, other: Any) -> bool:
    try:
        return one is other or bool(one == other or (one != one and other != other))
    except TypeError:  # pandas' NA is neither equal nor unequal to anything.
        return False


def column_labels(*given: Any) -> tuple[tuple[str, ...], ...]:
    """The labels that any Series or table among `given` has for the coefficients."""
    found = (row_labels(item) if (own := column_names(item)) is None else own for item in given)
    return tuple(tuple(map(str, labels)) for labels in found if labels is not None)


def check_order(owner: str, labels: tuple[tuple[str, ...], ...], names: Any) -> None:
    """Refuse labels for the coefficients that put one of A's column names in another place."""
    for order in labels if names is not None else ():
        if order == names or len(order) != len(names):
            continue
        if sorted(order) == sorted(names):
            raise InputError(f"{owner} has A's column names in another order; reindex it to match")
        if set(order) & set(names):
            own, other = next(pair for pair in zip(order, names, strict=True) if pair[0] != pair[1])
            raise InputError(f"{owner} has {own!r} where A has the column {other!r}")
