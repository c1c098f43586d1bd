"""Splitting text into rows and cells, and choosing the separator that does it best."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from robustcvx.errors import InputError
from robustcvx.tables.heading import SAMPLE_ROWS, Heading, Record, find_heading
from robustcvx.tables.options import SPACE, ReadOptions

WIDE_SPACE = "  "  # columns lined up with two or more spaces, whose cells may hold single ones
_ONE_COLUMN = "\x1f"
_SEPARATORS = ("\t", ";", ",", "|", SPACE, WIDE_SPACE, _ONE_COLUMN)  # in order of preference
_WORDS = {
    SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)'),
    WIDE_SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+(?: [^ \t]+)*)'),
}


def choose_separator(
    lines: Sequence[str], source: str, options: ReadOptions, expect: Sequence[str]
) -> tuple[str, Heading]:
    """The separator under which the first lines look most like a table, and that heading."""
    if options.separator is not None:
        candidates = [options.separator]
    else:
        head = "\n".join(islice(filter(str.strip, lines), SAMPLE_ROWS))
        spaced = head.replace("\t", WIDE_SPACE)
        candidates = [s for s in _SEPARATORS if s in head or s in spaced or s == _ONE_COLUMN]

    def heading(separator: str) -> Heading:
        sample: list[Record] = []
        try:
            filled = (row for row in split(lines, separator, source) if any(row[1]))
            sample.extend(islice(filled, SAMPLE_ROWS + (options.header_line or 0)))
        except InputError:
            pass  # judge by the rows before the fault; reading the file will report it
        return find_heading(sample, options, expect)

    return max(((s, heading(s)) for s in candidates), key=lambda pair: pair[1].quality)


def split(lines: Sequence[str], separator: str, source: str) -> Iterator[Record]:
    """Yield each row with the number of the line on which it starts."""
    if separator in _WORDS:
        words = _WORDS[separator]
        for number, line in enumerate(lines, 1):
            if separator == SPACE and '"' not in line and line.isascii():
                yield number, line.split()
            else:
                yield number, [b or q.replace('""', '"') for q, b in words.findall(line)]
        return

    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            end = reader.line_num
            if end > start + 1:
                # A stray quote would swallow rows unnoticed, so a cell of several lines must be
                # well formed.
                block = (line + "\n" for line in lines[start:end])
                list(csv.reader(block, delimiter=separator, skipinitialspace=True, strict=True))
            yield start + 1, cells
            start = end
    except csv.Error as error:
        cause = "a quotation mark is never closed" if '"' in lines[start] else str(error)
        raise InputError(f"{source}, line {start + 1}: {cause}") from None
