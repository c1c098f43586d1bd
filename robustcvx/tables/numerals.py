"""Numbers as people write them: either decimal mark, grouped thousands, any minus sign."""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from robustcvx.arrays import Array, Mask

Cells: TypeAlias = NDArray[Any]  # of TEXT
TEXT = np.dtypes.StringDType()

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n", "#nv"})
# In a column of labels these can be labels, so only among numbers do they stand for a gap.
MISSING_NUMBERS = MISSING_WORDS | {"none", "n.a.", "missing", "-nan", ".", "?", "-", "--", "—"}
_PLAIN_SIGNS = str.maketrans("−–‐‑‒’ʼ", "-----''", "\u200b\u200e\u200f\u2060")
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED = re.compile(r"[^.,a-zA-Z]*[.,].*")
_BLOCK = 4096
ZERO_PADDED = re.compile(r"0\d+")
OTHER_MARK = {".": ",", ",": "."}


def _grammar(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    # Indian grouping has pairs above the last three digits. A number has one kind of group mark,
    # so the comma of 652 300,000 is decimal.
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
        for group in map(re.escape, f" '{OTHER_MARK[decimal]}")
    )
    exponent = r"(?:[eE]|[dD](?=[+-]))([+-]?\d+)"  # Fortran writes 1.5D+03
    return re.compile(rf"([+-]?) ?(?={mark}?\d)(\d*|{grouped})(?:{mark}(\d*))?(?:{exponent})?")


_GRAMMARS = {mark: _grammar(mark) for mark in OTHER_MARK}


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell
    # Only spaces and full-width forms are folded: NFKC would also turn 10² into 102.
    return "".join(
        unicodedata.normalize("NFKC", c) if c.isspace() or "\uff00" < c < "\uff5f" else c
        for c in cell.translate(_PLAIN_SIGNS)
    )


def is_missing(cell: str) -> bool:
    """Whether a cell among numbers marks a gap."""
    return _plain(cell).lower() in MISSING_NUMBERS


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell, or NaN if it is no number with this decimal mark.

    >>> to_number("−1.234,5", ","), to_number("1 234.5", "."), to_number("1,23", ".")
    (-1234.5, 1234.5, nan)
    """
    match = _GRAMMARS[decimal].fullmatch(_plain(cell))
    if match is None:
        return math.nan
    sign, whole, fraction, exponent = match.groups("")
    if not whole.isdigit():
        whole = re.sub(r"\D", "", whole)
    return float(f"{sign}{whole}.{fraction}e{exponent or 0}")


def is_number(cell: str) -> bool:
    """Whether a cell is a number with one decimal mark or the other."""
    plain = _plain(cell)
    return any(grammar.fullmatch(plain) for grammar in _GRAMMARS.values())


def reads_either_way(cell: str) -> bool:
    """Whether a cell is like 1.234 or 1,234, which two conventions read differently."""
    return cell[-3:].isdigit() and EITHER_WAY.fullmatch(_plain(cell)) is not None


def proven_mark(cells: Cells, enough: int = 200) -> str | None:
    """The decimal mark that most cells need in order to be numbers, if any cell needs one."""
    votes = {".": 0, ",": 0}
    blocks = (cells[start : start + _BLOCK].tolist() for start in range(0, len(cells), _BLOCK))
    marked = (block for block in blocks if any(map("".join(block).__contains__, votes)))
    for cell in filter(_MARKED.fullmatch, chain.from_iterable(marked)):
        readable = [mark for mark in votes if not math.isnan(to_number(cell, mark))]
        if len(readable) == 1:
            votes[readable[0]] += 1
            if votes[readable[0]] == enough:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def to_numbers(cells: Cells, decimal: str) -> tuple[Array, Mask]:
    """Convert a column. Returns values, NaN where there is none, and which cells are bad."""
    values = np.full(len(cells), np.nan)
    for start in range(0, len(cells), _BLOCK):
        block = slice(start, start + _BLOCK)
        values[block] = _convert_block(cells[block], decimal)
    bad = ~np.isfinite(values)
    words = cells[bad].tolist()
    gaps = set(filter(is_missing, set(words)))
    bad[bad] = [word not in gaps for word in words]
    return values, bad


def _convert_block(cells: Cells, decimal: str) -> list[float]:
    words = cells.tolist()
    joined = "".join(words)
    # Python's own parser is ten times faster, but would accept 1_0 and ignore the convention.
    if "_" not in joined and OTHER_MARK[decimal] not in joined:
        with suppress(ValueError):
            pointed = words if decimal == "." else (word.replace(",", ".") for word in words)
            return list(map(float, pointed))
    known = {word: to_number(word, decimal) for word in set(words)}
    return [known[word] for word in words]
