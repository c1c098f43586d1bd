"""Rows that sum up a table or remark on it, and so are no observations."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.tables.clean import Column, NumberCells
from robustcvx.tables.numerals import TEXT, is_number, to_numbers
from robustcvx.tables.options import tell

_TOTAL = r"(?:grand |sub-?)?totals?|sum|summe|zwischensumme|gesamt|somme|suma|totale"
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    _TOTAL: np.sum,
    "mean|average|avg|mittelwert|moyenne": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    r"sd|std|st(?:d|andard)?\.? ?dev(?:iation)?": partial(np.std, ddof=1),
    "count": len,
}
_LABEL = r"(?:{})\.?(?: ?\(.*\))?:?"
_SUBTOTAL = re.compile("(?:.+ )?" + _LABEL.format(_TOTAL), re.IGNORECASE)
# The fewest rows whose sum an unlabelled last row does not equal by chance.
_TELLING_ROWS = 4


def end_of_data(columns: list[Column], lines: Indices, source: str) -> int:
    """How many rows come before the notes and the statistics at the foot of a table."""
    end = len(lines)
    while end > 1 and len(columns) > 1 and _is_note(_filled(columns, end - 1)):
        end -= 1
        tell(f"{source}: left out the note on line {lines[end]}")
    first = end
    while first > max(2, end - len(_STATISTICS)) and _statistic(columns, first - 1):
        first -= 1
    # Labels such as Max can be names, so the figures must bear the labels out.
    for start in range(first, end):
        if all(_sums_up(columns, start, row) for row in range(start, end)):
            for row in range(start, end):
                tell(
                    f"{source}: left out the {_filled(columns, row)[0]!r} row on line {lines[row]}"
                )
            end = start
            break
    _tell_of_kept([cells[:end] for cells in columns], lines, source)
    return end


def _filled(columns: list[Column], row: int) -> list[str]:
    return [cells[row] for cells in columns if cells[row]]


def _is_note(filled: list[str]) -> bool:
    return len(filled) == 1 and " " in filled[0] and not is_number(filled[0])


def _statistic(columns: list[Column], row: int) -> Callable[[Array], Any] | None:
    """The statistic that a row's first cell names."""
    label = next(iter(_filled(columns, row)), "").casefold()
    named = (f for words, f in _STATISTICS.items() if re.fullmatch(_LABEL.format(words), label))
    return next(named, None) if len(columns) > 1 else None


def _sums_up(columns: list[Column], count: int, row: int) -> bool:
    """Whether a row holds its statistic of the first `count` rows, give or take rounding."""
    statistic = _statistic(columns, row)
    assert statistic is not None
    found = [
        _holds(cells[:count], cells[row], statistic, 5e-3)
        for cells in columns
        if is_number(cells[row])
    ]
    # A true observation often equals an extreme or a median in one column.
    return any(found) if statistic in (np.sum, np.mean) else len(found) > 1 and all(found)


def _holds(above: Column, cell: str, statistic: Callable[[Array], Any], tol: float) -> bool:
    for mark in ".,":
        if isinstance(above, NumberCells):
            (last,), bad = to_numbers(np.array([cell], dtype=TEXT), above.mark)
            values = above.values
        else:
            values, bad = to_numbers(np.append(above, [cell]), mark)
            values, last = values[:-1], values[-1]
        rows = values[np.isfinite(values)]
        if len(rows) > 1 and not bad.any():
            return bool(np.isclose(statistic(rows), last, rtol=tol, atol=0))
    return False


def _tell_of_kept(columns: list[Column], lines: Indices, source: str) -> None:
    """Name the rows that stay in the data though they look like totals."""
    last = len(columns[0]) - 1
    suspects = {last} if _statistic(columns, last) in (np.sum, np.mean) else set()
    if len(columns) > 1 and not isinstance(columns[0], NumberCells):
        labels = columns[0].tolist()
        if totals := {word for word in set(labels) if word >= "A" and _SUBTOTAL.fullmatch(word)}:
            suspects |= {row for row, label in enumerate(labels) if label in totals}
    if suspects:
        row, more = min(suspects), f" (the first of {len(suspects):,})" * (len(suspects) > 1)
        label = _filled(columns, row)[0]
        tell(f"{source}: line {lines[row]} is labelled {label!r}{more}, but kept as data")
    elif last >= _TELLING_ROWS:
        figures = [cells for cells in columns if is_number(cells[last])]
        is_sum = (_holds(cells[:last], cells[last], np.sum, 1e-6) for cells in figures)
        if len(figures) > 1 and all(is_sum):
            tell(f"{source}: line {lines[last]} is the sum of the rows above it, but kept as data")
