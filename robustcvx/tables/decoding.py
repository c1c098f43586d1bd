"""From bytes to text."""

from __future__ import annotations

import codecs
import unicodedata
from collections.abc import Sequence

from robustcvx.errors import InputError
from robustcvx.tables.options import tell

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "iso8859-2", "mac-roman", "cp850", "cp852", "cp866"),
)
_HEAD = 65536


def decode(data: bytes, source: str, encoding: str | None, expect: Sequence[str] = ()) -> str:
    """Decode a text file, with every line ending turned into a newline.

    A file that is neither marked nor valid UTF-8 is in some code page. One that spells a name in
    `expect` is taken; failing that, Windows-1252 is assumed, and a warning says so.
    """
    encoding = encoding or _marked_encoding(data)
    if encoding is None and _is_binary(data[:_HEAD]):
        raise InputError(f"{source} is not a text table, an xlsx workbook or a Parquet file")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line}: this is not {encoding} text; name its --encoding"
            ) from None
        text = _from_code_page(data, source, expect)
    # Files joined end to end carry a mark in the middle, and DOS ended files with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\n" not in text:
        text = text.replace("\x85", "\n").replace("\u2028", "\n")
    return text


def _is_binary(head: bytes) -> bool:
    controls = sum(head.count(code) for code in range(9))
    return controls > max(1, len(head) / 200)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators in unmarked UTF-16 leave every second byte zero.
    even, odd = data[:_HEAD:2], data[1:_HEAD:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.4 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _from_code_page(data: bytes, source: str, expect: Sequence[str]) -> str:
    def folded(text: str) -> str:
        return unicodedata.normalize("NFC", text).casefold()

    def spelt(page: str) -> int:
        head = folded(data[:_HEAD].decode(page, "replace"))
        return sum(folded(name) in head for name in expect if not name.isascii())

    # Text in a code page hardly ever forms valid UTF-8 letters, so these mean UTF-8 with damage.
    as_utf8 = data.decode("utf-8", "replace")
    damaged = as_utf8.count("\ufffd")
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) > 2 * damaged:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        tell(f"{source} has bytes that are not UTF-8, first on line {line}; see --encoding")
        return data.decode("utf-8", "backslashreplace")

    page = max(_CODE_PAGES, key=spelt)
    try:
        text = data.decode(page)
    except UnicodeDecodeError:
        page = "latin-1"  # gives every byte its own letter, so distinct ids stay distinct
        text = data.decode(page)
    if not spelt(page):
        tell(f"{source} is not UTF-8 and was read as {page}; if names look wrong, give --encoding")
    return text
