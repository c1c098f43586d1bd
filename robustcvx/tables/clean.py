"""Splitting and converting regular rows with Arrow's parser.

Whatever could need a message, or could be read in two ways, is left to the line-by-line reader.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array
from robustcvx.kernels import run_batch
from robustcvx.tables.heading import COMMENT, Heading, is_rule
from robustcvx.tables.numerals import (
    EITHER_WAY,
    MISSING_NUMBERS,
    OTHER_MARK,
    TEXT,
    Cells,
    is_number,
    proven_mark,
)

_DELIMITERS = ("\t", ";", ",", "|")
_SWAP = bytes.maketrans(b".,", b",.")
_TRIAL_CELLS = 400  # of a column, before all of it is converted or searched


@dataclass(frozen=True)
class NumberCells:
    """A column of plain numbers and gaps. Its text stays with Arrow until it is asked for."""

    values: Array
    mark: str
    written: Any

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int | np.integer):
            return self.written[int(rows)].as_py()
        if isinstance(rows, slice):
            return NumberCells(self.values[rows], self.mark, self.written[rows])
        chosen = np.arange(len(self))[rows]
        return NumberCells(self.values[chosen], self.mark, self.written.take(chosen))

    def examples(self) -> Cells:
        """A few cells that show as much about the decimal mark as all of them do."""
        first = _texts(self.written[:_TRIAL_CELLS])
        if proven_mark(first, 1):
            return first
        import pyarrow.compute as compute

        is_marked = compute.match_substring(self.written, self.mark)
        marked = self.written.filter(is_marked)
        if not len(marked):
            return first
        whole = self.written.filter(compute.invert(is_marked))
        doubtful = compute.match_substring_regex(marked, f"^{EITHER_WAY.pattern}$")
        kinds = (
            marked.filter(doubtful),
            marked.filter(compute.invert(doubtful)),
            whole.filter(compute.match_substring_regex(whole, r"^\d{3}$")),
        )
        return np.concatenate([_texts(kind[:_TRIAL_CELLS]) for kind in kinds])


Column: TypeAlias = Cells | NumberCells


def as_text(column: Column) -> Cells:
    """A column's cells, as the line-by-line reader holds them."""
    return _texts(column.written) if isinstance(column, NumberCells) else column


def split_clean(rows: memoryview, count: int, heading: Heading, separator: str) -> list[Column]:
    """The columns of `count` lines of UTF-8, or none unless each line is a whole row of data."""
    if separator not in _DELIMITERS:
        return []
    try:
        import pyarrow as arrow
        import pyarrow.csv as csv
    except ImportError:
        return []
    names = [str(j) for j in range(heading.width)]
    try:
        table = csv.read_csv(
            arrow.BufferReader(arrow.py_buffer(rows)),
            csv.ReadOptions(column_names=names, block_size=1 << 22),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, arrow.string()), check_utf8=False),
        )
    except arrow.ArrowException:
        return []
    if table.num_rows != count:
        return []
    columns = run_batch(lambda j, _: _column(table[j]), heading.width, 1)
    texts = (table[j] for j, column in enumerate(columns) if not isinstance(column, NumberCells))
    # The two parsers differ on a quotation mark that does not begin its cell.
    if any(_has_quotes(written) for written in texts):
        return []
    return [] if _has_other_rows(table, columns[0], heading.header) else columns


def _has_quotes(written: Any) -> bool:
    return any(b'"' in bytes(chunk.buffers()[2] or b"") for chunk in written.chunks)


def _has_other_rows(table: Any, first: Column, header: list[str] | None) -> bool:
    """Whether a row is empty, a rule, perhaps a comment, or the header again."""
    name = header[0] if header else None
    if isinstance(first, NumberCells):
        if name and is_number(name):
            return True
        odd = np.isnan(first.values)
    else:
        import pyarrow.compute as compute

        is_plain = compute.ascii_is_alnum(compute.utf8_slice_codeunits(table[0], 0, 1))
        odd = ~is_plain.to_numpy() | compute.starts_with(table[0], name or "#").to_numpy()
    if not odd.any():
        return False
    rows = zip(*(_texts(written).tolist() for written in table.filter(odd).columns), strict=True)
    return any(
        not any(row) or is_rule(row) or COMMENT.match(row[0]) or list(row) == header for row in rows
    )


def _texts(written: Any) -> Cells:
    import pyarrow.compute as compute

    return compute.utf8_trim_whitespace(written).to_numpy(zero_copy_only=False).astype(TEXT)


def _with_marks_swapped(chunk: Any) -> Any:
    import pyarrow as arrow

    *layout, letters = chunk.buffers()
    buffers = [*layout, letters and arrow.py_buffer(letters.to_pybytes().translate(_SWAP))]
    return arrow.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _column(written: Any) -> Column:
    for mark in OTHER_MARK:
        with suppress(ValueError):  # which Arrow's failure to convert is
            _numbers(written[:_TRIAL_CELLS], mark)
            return _numbers(written, mark)
    return _texts(written)


def _numbers(written: Any, mark: str) -> NumberCells:
    """Raises ValueError unless every cell is a gap, or a finite number with only this mark."""
    import pyarrow as arrow
    import pyarrow.compute as compute

    def converted(cells: Any) -> Array:
        if mark == ",":
            cells = arrow.chunked_array(map(_with_marks_swapped, cells.chunks), cells.type)
        values = cells.cast(arrow.float64()).to_numpy()
        if np.count_nonzero(np.isfinite(values)) + cells.null_count < len(values):
            raise ValueError
        return values

    with suppress(ValueError):
        converted(written[:_TRIAL_CELLS])
        return NumberCells(converted(written), mark, written)
    written = compute.ascii_trim_whitespace(written)
    gaps = compute.is_in(compute.ascii_lower(written), arrow.array(sorted(MISSING_NUMBERS)))
    return NumberCells(converted(compute.if_else(gaps, None, written)), mark, written)
