"""Finding the header among titles, comments and units, from a file's first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from robustcvx.tables.names import loose
from robustcvx.tables.numerals import is_missing, is_number
from robustcvx.tables.options import ReadOptions

Record: TypeAlias = tuple[int, list[str]]  # a line number and the cells that start on that line

SAMPLE_ROWS = 400
COMMENT = re.compile(r"(?:#+(?!N/A|NV\b|[A-Z/0]+[!?])|//|%(?=\s))\s*")
_UNIT = re.compile(
    r"\[.*\]|\((?![-+\d.,\s]*\d[\d.,\s]*\)).*\)|[kcdmµμn]?(?:m|g|s|l|Pa|W|V|A|N|J|Hz|gon)[23²³]?(?:/\w+)?"
    r"|°[CFK]?|deg\w*|rad|cc|ft|in|lbs?|h|min|sec|ppm|years?|days?|met(?:er|re)s?|[%$€£K]|EUR|USD"
)
_RULE = re.compile(r"[-=_+:| ]*[-=_]{3}[-=_+:| ]*|```\w*")


@dataclass(frozen=True)
class Heading:
    """Where a table begins.

    `header` is None if no row names the columns. The data are the rows after line `after`.
    `quality` ranks the readings of one text with different separators. `stray` are the lines
    above the header that look like data.
    """

    header: list[str] | None
    after: int
    width: int
    quality: float
    stray: tuple[int, ...] = ()


def find_heading(records: Sequence[Record], options: ReadOptions, expect: Sequence[str]) -> Heading:
    """Work out the heading from the first rows of a file."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in records]
    rows = [(line, cells) for line, cells in rows if any(cells) and not is_rule(cells)]
    plain = [cells for _, cells in rows if not COMMENT.match(cells[0])]
    body = _typical_rows(plain if len(plain) > 1 else [cells for _, cells in rows])
    if not body:
        return Heading(None, 0, 0, -1.0)
    width = len(body[0])
    numeric = [j for j in range(width) if _mostly_numbers([cells[j] for cells in body])]

    header: Record | None
    if options.header_line is not None:
        header = next((row for row in rows if row[0] == options.header_line), None)
    else:
        header = _naming(rows, options.names or expect, width, numeric)
        if header and options.names and _is_data(header[1], width, numeric):
            header = None
        if header is None and options.names is None:
            header = _above_data(rows, width, numeric)

    if header is None:
        names = None
        after = next((line - 1 for line, cells in rows if _is_data(cells, width, numeric)), 0)
    else:
        after, names = header[0], _names(header[1], width)
        below = next((row for row in rows if row[0] > after), None)
        if below is not None and _is_units(below[1], numeric):
            after = below[0]

    regular = sum(line > after and len(cells) == width for line, cells in rows) / len(rows)
    filled = sum(any(cells[j] for cells in body) for j in range(width))
    quality = regular + len(numeric) / filled + (0.5 if width > 1 else 0 if numeric else -2)
    if names is not None:
        fits = 2 if _span(names) <= width <= len(names) else width == len(names) + 1
        quality += fits + _count_named(names, expect)
    elif options.names is not None:
        quality += 2 * (len(options.names) == filled)
    above = rows[: rows.index(header)] if header else []
    stray = (n for n, cells in above if len(cells) == width and _is_data(cells, width, numeric))
    return Heading(names, after, width, quality, tuple(stray) if len(numeric) > 1 else ())


def is_rule(cells: Sequence[str]) -> bool:
    """Whether a row is a line drawn with dashes, or the fence of a Markdown block."""
    return any(len(cell) > 2 for cell in cells) and bool(_RULE.fullmatch("".join(cells)))


def _typical_rows(rows: list[list[str]]) -> list[list[str]]:
    """The later rows that have the commonest width. Titles and headers come earlier."""
    counted = [cells for cells in rows if any(map(is_number, cells))] or rows
    later = counted[len(counted) // 3 :]
    widths = Counter(map(len, later))
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    return [cells for cells in later if len(cells) == width][-40:]


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


def _span(cells: Sequence[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _names(cells: list[str], width: int) -> list[str]:
    """A header's names, without the comment sign that NumPy and gnuplot put before them."""
    sign = COMMENT.match(cells[0])
    if sign is None:
        return cells
    first = cells[0][sign.end() :]
    if not first:
        return cells[1:] if len(cells) > width else cells
    return [first, *cells[1:]]


def _count_named(names: Sequence[str], expect: Sequence[str]) -> int:
    return len({loose(name) for name in names if name} & {loose(name) for name in expect})


def _is_data(cells: list[str], width: int, numeric: list[int]) -> bool:
    if 2 * len(cells) <= width or COMMENT.match(cells[0]):
        return False
    present = [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]
    return 2 * len(present) > len(numeric) and all(map(is_number, present))


def _is_units(cells: list[str], numeric: list[int]) -> bool:
    present = [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]
    return bool(present) and all(_UNIT.fullmatch(cell) for cell in present)


def _covers(names: list[str], width: int, numeric: list[int]) -> bool:
    """Whether there is a name for most numeric columns. R and pandas leave the first unnamed."""
    if len(names) == width - 1 and width > 2:
        names = ["", *names]
    needed = [j for j in numeric or range(width) if j > 0] or [0]
    named = sum(j < len(names) and bool(names[j]) for j in needed)
    return 2 * named > len(needed)


def _naming(
    rows: list[Record], expect: Sequence[str], width: int, numeric: list[int]
) -> Record | None:
    """The row that has most of the expected names, if it could be the header."""
    best, best_rank, data_rows = None, None, 0
    for line, cells in rows[:100] if expect else ():
        names = _names(cells, width)
        count = _count_named(names, expect)
        fits = _span(names) <= width <= len(names) + 1
        # A title can mention the columns, but seldom has the table's width. A row of data can
        # hold one name as a label, but then other rows of data come before it.
        several = count > 1 and (fits or 2 * count > len(names))
        # A word after numbers is a value, as of a point that is fixed in "z".
        leading = [names[0], *filter(is_number, names[1:])]
        is_value = _is_data(cells, width, numeric) and not _count_named(leading, expect)
        is_first = fits and not (data_rows or is_value)
        if several or (count and is_first and _covers(names, width, numeric)):
            wordy = not any(map(is_number, names))
            rank = (count, fits, wordy, not COMMENT.match(cells[0]), -data_rows, line)
            if best_rank is None or rank > best_rank:
                best, best_rank = (line, cells), rank
        data_rows += _is_data(cells, width, numeric)
    return best


def _above_data(rows: list[Record], width: int, numeric: list[int]) -> Record | None:
    """The last row of words, as wide as the table, before the numbers begin."""
    best, best_rank = None, None
    for line, cells in rows:
        if best is not None and _is_data(cells, width, numeric):
            break
        names = _names(cells, width)
        if not _covers(names, width, numeric):
            continue
        shift = int(len(names) == width - 1)
        over_numbers = [names[j - shift] for j in numeric if 0 <= j - shift < len(names)]
        words = sum(not is_number(cell) and not is_missing(cell) for cell in over_numbers)
        if numeric and not words:
            if _is_data(cells, width, numeric) and line - rows[0][0] > 20:
                break
            continue
        rank = (
            _span(names) <= width,
            not _is_units(cells, numeric),
            words,
            not COMMENT.match(cells[0]),
            line if numeric else -line,
        )
        if best_rank is None or rank > best_rank:
            best, best_rank = (line, cells), rank
    if best is None:
        return None
    # Numbers above the chosen row would be lost: one or two are a title's, more are data.
    above = sum(_is_data(cells, width, numeric) for line, cells in rows if line < best[0])
    all_words = not any(is_number(cell) for cell in best[1])
    return best if above == 0 or (above <= 2 and all_words) else None
