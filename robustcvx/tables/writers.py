"""Writing results: whole or not at all, never over an input, and with text kept as text."""

from __future__ import annotations

import csv
import io
import itertools
import math
import os
import re
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from robustcvx.errors import InputError
from robustcvx.tables.extras import require

Place: TypeAlias = str | os.PathLike[str]
Columns: TypeAlias = Mapping[str, Any]  # a name to a sequence or array; None and NaN are gaps

FIGURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")
# A spreadsheet set to another separator starts a new cell after one of these.
_FORMULA_INSIDE = re.compile(r'([;,\t\r\n][ "]*)(?=[=@]|[+-][^\d\s]|[+-][\d.]+[-+*/&^])')
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS = 1_048_576


def check_outputs(
    outputs: Iterable[Place | None],
    inputs: Iterable[Place | None] = (),
    *,
    figures: Iterable[Place | None] = (),
    printing: bool = False,
) -> None:
    """Refuse outputs that cannot be written, or that name an input or each other.

    Call it before the work, so that a mistake costs nothing. `figures` are further outputs,
    whose names must end in a picture format. None stands for an option that was not given.
    `printing` says that standard output is already in use, as it is for JSON.
    """
    outputs = list(outputs)
    if sum(str(path) == "-" for path in outputs) + printing > 1:
        raise InputError("two results would be mixed on standard output; send one to a file")
    pictures = [Path(path) for path in figures if path is not None]
    for path in pictures:
        if path.suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"cannot write a plot as {path}; end its name in .png, .svg or .pdf")
    sources = [source for source in inputs if source is not None]
    seen = set()
    for path in [Path(p) for p in outputs if p is not None and str(p) != "-"] + pictures:
        if path.suffix.lower() in (".xls", ".ods"):
            raise InputError(f"cannot write {path}; end its name in .csv, .tsv, .xlsx or .parquet")
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if _is_stream(path):
            continue
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
        if any(_is_part_of(target, source) for source in sources):
            raise InputError(f"{path} would overwrite an input; choose another name")
        if target in seen:
            raise InputError(f"{path} is named for two outputs; give each its own file")
        seen.add(target)


@contextmanager
def replacing(path: Place, *, inputs: Iterable[Place | None] = ()) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` only once it is complete.

    ``-`` is standard output. A device or pipe is written directly.
    """
    check_outputs([path], inputs)
    if str(path) == "-":
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        if _is_stream(Path(path)):
            with open(path, "wb") as stream:
                yield stream
            return
        with open(draft, "xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Place, text: str, *, inputs: Iterable[Place | None] = ()) -> None:
    """Write text, such as an HTML page, as UTF-8."""
    with replacing(path, inputs=inputs) as file:
        file.write(text.encode("utf-8", "replace"))


def write_figure(path: Place, figure: Any, *, inputs: Iterable[Place | None] = ()) -> None:
    """Write a matplotlib figure in the format that the name's ending asks for."""
    check_outputs([], figures=[path])
    with replacing(path, inputs=inputs) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def write_table(
    path: Place, columns: Columns | Iterable[Columns], *, inputs: Iterable[Place | None] = ()
) -> None:
    """Write columns as xlsx, Parquet or TSV if the name ends so, and otherwise as CSV.

    Numbers keep every digit. No text can become a formula in a spreadsheet. A table too long to
    hold may be given as an iterable of its parts.
    """
    suffix = Path(path).suffix.lower()
    tables = [columns] if isinstance(columns, Mapping) else columns
    with replacing(path, inputs=inputs) as file:
        if suffix == ".xlsx":
            _write_workbook(file, tables, path)
        elif suffix == ".parquet":
            _write_parquet(file, tables, path)
        else:
            _write_delimited(file, tables, "\t" if suffix == ".tsv" else ",")


def inert(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula.

    >>> inert("=1+1"), inert("-12"), inert("007")
    ("'=1+1", '-12', '007')
    """
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    return _FORMULA_INSIDE.sub(r"\1'", text)


def _is_stream(path: Path) -> bool:
    return (path.exists() and not path.is_file()) or str(path) in ("/dev/stdout", "/dev/stderr")


def _is_part_of(target: Path, source: Place) -> bool:
    try:
        if str(source) == "-":
            return os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
        if Path(source).is_dir():
            inside = target.is_relative_to(os.path.realpath(source))
            return inside and (target.exists() or target.suffix.lower() == ".parquet")
        return target.samefile(source)
    except (OSError, ValueError):
        return False


def _rows(columns: Columns, as_text: Callable[[str], Any]) -> Iterator[Sequence[Any]]:
    """The header and the rows, with None for a gap and every string passed through `as_text`."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return as_text(value) if isinstance(value, str) else value

    def cells(values: Any) -> Iterable[Any]:
        ready = isinstance(values, np.ndarray) and values.dtype.kind in "fiub"
        return values.tolist() if ready and np.isfinite(values).all() else map(plain, values)

    yield [as_text(name) for name in columns]
    yield from zip(*map(cells, columns.values()), strict=True)


def _write_delimited(file: IO[bytes], tables: Iterable[Columns], separator: str) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", errors="replace", newline="")
    try:
        # Only with this line ending does the csv module quote a lone carriage return.
        writer = csv.writer(_UnixLines(text), delimiter=separator, lineterminator="\r\n")
        writer.writerows(_joined(tables, inert))
    finally:
        text.detach()


def _joined(tables: Iterable[Columns], as_text: Callable[[str], Any]) -> Iterator[Sequence[Any]]:
    for k, columns in enumerate(tables):
        yield from itertools.islice(_rows(columns, as_text), min(k, 1), None)


class _UnixLines:
    def __init__(self, file: IO[str]) -> None:
        self._file = file

    def write(self, row: str) -> None:
        self._file.write(row[:-2] + "\n")


def _write_workbook(file: IO[bytes], tables: Iterable[Columns], path: Place) -> None:
    openpyxl = require("openpyxl", f"writing {path}")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("robustcvx")

    def as_text(value: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value))
        cell.data_type = "s"  # openpyxl takes a leading = for a formula
        cell.quotePrefix = bool(_FORMULA.match(value))  # and so would Excel, after an edit
        return cell

    held, count = [], 0
    for columns in tables:
        held.append(columns)
        count += max(map(len, columns.values()), default=0)
        if count >= _SHEET_ROWS:
            raise InputError(f"{path}: too many rows for a worksheet; write .csv or .parquet")
    for row in _joined(held, as_text):
        sheet.append(row)
    book.save(file)


def _write_parquet(file: IO[bytes], tables: Iterable[Columns], path: Place) -> None:
    arrow, parquet = (require(name, f"writing {path}") for name in ("pyarrow", "pyarrow.parquet"))
    parts = (arrow.table(dict(columns)) for columns in tables)
    first = next(parts)
    with parquet.ParquetWriter(file, first.schema) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)
