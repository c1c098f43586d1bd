"""Gathering the rows below a header into columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError, listing
from robustcvx.linalg.matrices import BLOCK_CELLS
from robustcvx.tables.clean import Column, as_text, split_clean
from robustcvx.tables.heading import COMMENT, Heading, Record, is_rule
from robustcvx.tables.names import tidy
from robustcvx.tables.numerals import TEXT, Cells, is_number
from robustcvx.tables.options import MissingHeaderError, ReadOptions, tell
from robustcvx.tables.summaries import end_of_data

_BLOCK_ROWS = 2048
_DIGITS = re.compile(r"\d+(?:\.\d*)?")
_SPLIT_NUMBER = re.compile(r"(?:^|,)[-+−]?\d+,\d")


class Body(NamedTuple):
    """Columns of trimmed cells, with each row's line and each column's position in the file.

    `unnamed` are the names that were made up for columns without one.
    """

    names: list[str]
    cells: list[Column]
    lines: Indices
    positions: list[int]
    unnamed: frozenset[str]


def gather(
    records: Iterable[Record], heading: Heading, options: ReadOptions, source: str, separator: str
) -> Body:
    """Collect the data rows, leaving out comments, rules, totals and empty columns.

    `separator` is empty for a worksheet, whose cells cannot slip out of their columns.
    """
    names = _column_names(heading, options, source, separator)
    width, first_name = len(names), heading.header[0] if heading.header else None
    blocks: list[list[Cells]] = []
    block: list[list[str]] = []
    lines: list[int] = []
    short: list[int] = []
    comments: list[int] = []
    long: list[tuple[int, list[str]]] = []
    for line, cells in records:
        if line <= heading.after or not cells:
            continue
        # Nearly every row is whole and starts with a number or a word, and needs no closer look.
        first = cells[0].strip()
        if len(cells) != width or not first.lstrip("-")[:1].isalnum() or first == first_name:
            cells = [cell.strip() for cell in cells]
            if not any(cells) or is_rule(cells) or cells == heading.header:
                continue
            if _is_comment(cells, width, block):
                comments.append(line)
                continue
            if len(cells) != width:
                _check_width(cells, names, f"{source}, line {line}", separator)
                if separator and any(names[len(cells) :]):
                    short.append(line)
                if separator == "," and len(cells) > max(width, heading.width):
                    long.append((line, cells))
                cells = (cells + [""] * width)[:width]
        if len(block) == _BLOCK_ROWS:
            blocks.append(_transpose(block))
            block = []
        block.append(cells)
        lines.append(line)

    if not lines:
        raise InputError(f"{source} has a header but no rows of data")
    blocks.append(_transpose(block))
    columns: list[Column] = [_unwrap(np.concatenate(parts)) for parts in zip(*blocks, strict=True)]
    body = _finished(names, columns, np.array(lines, dtype=np.intp), long, source, separator)
    _tell_of_stray(heading, options, source)
    if comments:
        tell(f"{source}: skipped as comments: {at_lines(comments)}")
    if short := [line for line in short if line <= body.lines[-1]]:
        tell(f"{source}: too few cells on {at_lines(short)}; the last columns count as empty there")
    return body


def gather_clean(
    data: bytes, heading: Heading, options: ReadOptions, source: str, separator: str
) -> Body | None:
    """`gather` for UTF-8, much faster, or None unless every line below the header is a row."""
    if len(options.names or heading.header or ()) != heading.width:
        return None
    start, end = 0, len(data)
    for _ in range(heading.after):
        start = data.index(b"\n", start) + 1
    while end > start and data[end - 1] == ord("\n"):
        end -= 1
    # Blank lines often stand between the header and the rows.
    first = heading.after + 1
    while start < end and data[start] == ord("\n"):
        start, first = start + 1, first + 1
    letters = np.frombuffer(data, np.uint8)[start:end]
    pieces = np.array_split(letters, len(letters) // BLOCK_CELLS + 1)
    count = sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces) + 1
    columns = split_clean(memoryview(data)[start:end], count, heading, separator)
    if not columns:
        return None
    names = _column_names(heading, options, source, separator)
    body = _finished(names, columns, np.arange(first, first + count), [], source, separator)
    _tell_of_stray(heading, options, source)
    return body


def _finished(
    names: list[str],
    columns: list[Column],
    lines: Indices,
    long: list[Record],
    source: str,
    separator: str,
) -> Body:
    """Without the totals at the foot, and without empty columns."""
    end = end_of_data(columns, lines, source)
    columns, lines = [cells[:end] for cells in columns], lines[:end]
    if separator == ",":
        _check_split_numbers(names, columns, lines, long, source)
    kept = [j for j, c in enumerate(columns) if names[j] or c[0] or (as_text(c) != "").any()]
    unnamed = {j: f"column{j + 1}" for j in kept if not names[j]}
    names = [unnamed.get(j, names[j]) for j in kept]
    return Body(names, [columns[j] for j in kept], lines, kept, frozenset(unnamed.values()))


def _tell_of_stray(heading: Heading, options: ReadOptions, source: str) -> None:
    if heading.stray and options.header_line is None:
        tell(f"{source}: left out the numbers above the header, on {at_lines(heading.stray)}")


def at_lines(lines: Sequence[int] | Indices, word: str = "line") -> str:
    """Name some lines in a message.

    >>> at_lines([4]), at_lines([4, 9])
    ('line 4', 'lines 4, 9')
    """
    return f"{word}{'s' if len(lines) > 1 else ''} {listing(lines, 8)}"


def _column_names(heading: Heading, options: ReadOptions, source: str, separator: str) -> list[str]:
    if heading.width == 0:
        raise InputError(f"{source} is empty")
    names = options.names or heading.header
    if options.header_line is not None and heading.header is None:
        raise InputError(f"{source} has no names on line {options.header_line} (--header-line)")
    if names is None:
        error = MissingHeaderError(
            f"{source} has no header that names its columns; "
            "name them with --columns x,y,... or point to it with --header-line"
        )
        error.width = heading.width
        raise error
    names = [tidy(name) for name in names]
    if separator.isspace() and len(names) == heading.width - 1 and options.names is None:
        tell(f"{source}: the header is one name short, so the first column is taken as row labels")
        return ["", *names]
    return names if separator else names + [""] * (heading.width - len(names))


def _is_comment(cells: list[str], width: int, earlier: list[list[str]]) -> bool:
    """A row that starts with # is a comment, unless it can be a row with an id such as #12."""
    sign = COMMENT.match(cells[0])
    if sign is None:
        return False
    if len(cells) != width or not any(cells[1:]) or sign.group() != "#" or cells[0] == "#":
        return True
    return bool(earlier) and is_number(earlier[-1][0].strip()) and is_number(cells[0][1:])


def _check_width(cells: list[str], names: list[str], place: str, separator: str) -> None:
    spaced = separator.startswith(" ")
    if not separator or not (spaced or any(cells[len(names) :])):
        return
    if spaced:
        advice = "with spaces between cells, write NA for a gap and quote text that has spaces"
    elif separator == ",":
        advice = "quote cells that hold a comma, or give the --separator"
    else:
        advice = "check the line, or give the --separator or --header-line"
    raise InputError(f"{place} has {len(cells)} cells but the header has {len(names)}; {advice}")


def _check_split_numbers(
    names: list[str], columns: list[Column], lines: Indices, long: list[Record], source: str
) -> None:
    """An unquoted 3,5 or 1,001 is two cells, and empty last columns can hide the extra one."""
    advice = "if a comma in a number has split a cell, quote it"
    is_spare = (
        [2 * np.count_nonzero(cells != "") <= len(cells) for cells in columns] if long else []
    )
    for line, cells in long:
        last = max(j for j, cell in enumerate(cells) if cell)
        if is_spare[last] and _SPLIT_NUMBER.search(",".join(cells)):
            counts = f"{len(cells)} cells but the header has {len(names)}"
            raise InputError(f"{source}, line {line} has {counts}; {advice}")
    j = max(j for j, name in enumerate(names) if name or not j) + 1
    for row in np.flatnonzero(as_text(columns[j]) != "")[:1] if j < len(names) else ():
        cells = [column[row] for column in columns[: j + 1]]
        if _DIGITS.fullmatch(cells[-1]) and _SPLIT_NUMBER.search(",".join(cells)):
            tell(f"{source}, line {lines[row]}: {cells[-1]!r} lies beyond the last name; {advice}")


def _transpose(rows: list[list[str]]) -> list[Cells]:
    return [np.array(list(map(str.strip, cells)), dtype=TEXT) for cells in zip(*rows, strict=True)]


def _unwrap(cells: Cells) -> Cells:
    """Exports write ="007" so that a spreadsheet keeps the zeros."""
    for i in np.flatnonzero(np.strings.startswith(cells, '="')):
        if cells[i].endswith('"') and cells[i].count('"') == 2:
            cells[i] = cells[i][2:-1]
    return cells
