"""The one way in for every table."""

from __future__ import annotations

import gzip
import os
import re
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path

from robustcvx.errors import InputError
from robustcvx.tables.body import Body, gather, gather_clean
from robustcvx.tables.decoding import decode
from robustcvx.tables.delimited import choose_separator, split
from robustcvx.tables.heading import SAMPLE_ROWS
from robustcvx.tables.names import suggestion
from robustcvx.tables.options import ReadOptions
from robustcvx.tables.parquet import read_parquet
from robustcvx.tables.table import Table
from robustcvx.tables.workbook import read_workbook

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LONG_TEXT = 100_000  # characters, below which loading Arrow takes longer than it saves
_HEAD_LINES = 10 * SAMPLE_ROWS


def read_table(
    path: str | os.PathLike[str], options: ReadOptions | None = None, *, expect: Sequence[str] = ()
) -> Table:
    """Read CSV, TSV, space-separated text, xlsx or Parquet, as people save them.

    The content decides the format, not the file's name.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped, or ``-`` for standard input.
    options : ReadOptions, optional
        Settles what the file leaves in doubt.
    expect : sequence of str
        Names that the columns may have. None is required; they help to tell the header from a
        title, and to choose the code page and the worksheet.

    Raises
    ------
    InputError
        With the line and the cause, and the option that settles an ambiguity.

    Examples
    --------
    >>> file = getfixture("tmp_path") / "points.csv"
    >>> _ = file.write_text("Levelling, day 2\\n\\nPoint;Height\\n007;12,5\\n008;1.013,25\\n")
    >>> table = read_table(file, expect=["point", "height"])
    >>> table.text("point"), table.numbers("height").tolist(), table.lines.tolist()
    (['007', '008'], [12.5, 1013.25], [4, 5])
    """
    options = options or ReadOptions()
    source = "standard input" if str(path) == "-" else str(path)
    data = read_bytes(path, source)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, source, options, expect)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:4096]):
        return read_parquet(data, source, options.decimal)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{source} is an old or encrypted Excel file; save it as xlsx or CSV")

    text = decode(data, source, options.encoding, expect)
    # Plain ASCII need not be encoded again for the fast parser.
    is_plain = text.isascii() and len(text) == len(data) and b"\r" not in data and data.isascii()
    plain = data if is_plain and options.encoding is None else None
    del data
    body, separator = _read_text(text, plain, source, options, expect)
    decimal, unnamed = options.decimal, body.unnamed
    return Table(
        source, body.names, body.lines, body.cells, "line", separator, decimal, {}, unnamed
    )


def _read_text(
    text: str, plain: bytes | None, source: str, options: ReadOptions, expect: Sequence[str]
) -> tuple[Body, str]:
    if len(text) > _LONG_TEXT:
        head = re.match(
            rf"(?:.*\n){{,{min(_HEAD_LINES + (options.header_line or 0), len(text))}}}", text
        )
        assert head is not None
        separator, heading = choose_separator(head[0].split("\n"), source, options, expect)
        encoded = plain or text.encode(errors="surrogatepass")
        if body := gather_clean(encoded, heading, options, source, separator):
            return body, separator
    lines = text.split("\n")
    separator, heading = choose_separator(lines, source, options, expect)
    return gather(split(lines, separator, source), heading, options, source, separator), separator


def read_bytes(path: str | os.PathLike[str], source: str) -> bytes:
    """The content of a file or of standard input, unzipped. `source` names it in errors."""
    file = Path(path)
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else file.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except FileNotFoundError:
        beside = os.listdir(file.parent) if file.parent.is_dir() else []
        raise InputError(f"{source} does not exist{suggestion(file.name, beside)}") from None
    except IsADirectoryError:
        raise InputError(f"{source} is a folder, not a table") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{source} is a damaged or truncated gzip file") from None
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
