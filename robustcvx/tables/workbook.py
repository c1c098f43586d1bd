"""Reading a table from an xlsx workbook."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from robustcvx.errors import InputError, listing
from robustcvx.tables.body import gather
from robustcvx.tables.extras import require
from robustcvx.tables.heading import SAMPLE_ROWS, Heading, Record, find_heading
from robustcvx.tables.names import matches, suggestion
from robustcvx.tables.options import ReadOptions, tell
from robustcvx.tables.table import Table


class _Number(str):
    """A cell that the workbook holds as a number, so that no decimal convention applies to it."""


def read_workbook(data: bytes, source: str, options: ReadOptions, expect: Sequence[str]) -> Table:
    """Read the chosen worksheet, or the only one that can be meant."""
    openpyxl = require("openpyxl", f"reading {source}")
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheet, heading = _choose_sheet(book.worksheets, source, options, expect)
        rows = dict(_records(sheet))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, in zip and XML alike
        raise InputError(f"{source} is not a readable xlsx workbook ({error})") from None

    body = gather(rows.items(), heading, options, source, "")
    stored = {}
    for j, position in enumerate(body.positions):
        cells = (rows[line][position] if position < len(rows[line]) else "" for line in body.lines)
        stored[j] = np.array([float(c) if isinstance(c, _Number) else np.nan for c in cells])
    return Table(
        source, body.names, body.lines, body.cells, "row", "", options.decimal, stored, body.unnamed
    )


def _choose_sheet(
    sheets: list[Any], source: str, options: ReadOptions, expect: Sequence[str]
) -> tuple[Any, Heading]:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        found = matches(options.sheet, titles)
        if not found and options.sheet.isdecimal() and 1 <= int(options.sheet) <= len(sheets):
            found = [int(options.sheet) - 1]
        if not found:
            hint = suggestion(options.sheet, titles) or "."
            raise InputError(
                f"{source} has no sheet {options.sheet!r}{hint} Its sheets: {listing(titles)}"
            )
        return sheets[found[0]], _layout(sheets[found[0]], options, expect)

    def named(heading: Heading) -> tuple[bool, int]:
        header = heading.header or []
        return heading.header is not None, sum(bool(matches(name, header)) for name in expect)

    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    laid_out = [(sheet, _layout(sheet, options, expect)) for sheet in shown]
    filled = [pair for pair in laid_out if pair[1].width] or laid_out[:1]
    most = max(named(heading) for _, heading in filled)
    best = [pair for pair in filled if named(pair[1]) == most]
    if len(best) > 1:
        names = listing(repr(sheet.title) for sheet, _ in best)
        raise InputError(f"{source} has tables on the sheets {names}; choose one with --sheet")
    if len(filled) > 1:
        tell(f"{source}: read the sheet {best[0][0].title!r}; --sheet chooses another")
    return best[0]


def _layout(sheet: Any, options: ReadOptions, expect: Sequence[str]) -> Heading:
    sample = list(islice(_records(sheet), SAMPLE_ROWS + (options.header_line or 0)))
    width = max((len(cells) for _, cells in sample), default=0)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in sample]
    return find_heading(padded, options, expect)


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return _Number(str(value).zfill(len(cell.number_format)))  # 7 shown as 007
    return _Number(repr(value).removesuffix(".0"))
