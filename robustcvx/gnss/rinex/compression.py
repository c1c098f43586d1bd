"""The text of a receiver's file, however it was compressed or encoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

from robustcvx.errors import InputError, listing
from robustcvx.tables.extras import require


def read_text(path: str | Path) -> str:
    """ASCII text with plain line ends. Compression is told from the content, not the name."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        data = _decompressed(data, path)
    except InputError:
        raise
    except (EOFError, OSError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00").replace("\xa0", " ")
    # Other characters occur only in names and comments. One byte each keeps the columns in place.
    return text.encode("ascii", errors="replace").decode("ascii")


def _decompressed(data: bytes, path: str | Path) -> bytes:
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files ({listing(names, 4)}); unpack it")
        data = archive.read(names[0])
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    if data.startswith(b"BZh"):
        return bz2.decompress(data)
    if data.startswith(b"\x1f\x9d"):
        return require("ncompress", "reading .Z files", "gnss").decompress(data)
    return data
