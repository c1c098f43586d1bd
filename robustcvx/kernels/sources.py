"""Tell whether a compiled module was built from the sources that lie beside it now.

After an update of a checkout, an old module would be called with arguments that it misreads.
setup.py runs this file too, so it imports nothing from the package.
"""

from __future__ import annotations

import re
import zlib
from pathlib import Path

_INCLUDED = re.compile(
    rb'^from robustcvx\.kernels\.(\w+) cimport|^cdef extern from "(\w+\.h)"', re.M
)


def checksum(source: Path) -> int:
    """A checksum of a Cython file and of the files in its folder that it includes."""
    text = source.read_bytes()
    total = zlib.crc32(text)
    for declarations, header in _INCLUDED.findall(text):
        included = source.with_name((header or declarations + b".pxd").decode())
        if included.exists():
            total = zlib.crc32(str(checksum(included)).encode(), total)
    return total


def record(module: Path, source: Path) -> None:
    """Note beside `module` that it was built from `source`."""
    module.with_suffix(".checksum").write_text(str(checksum(source)))


def matches(module: Path, source: Path) -> bool:
    """Whether `module` exists and was built from `source` as it is now."""
    note = module.with_suffix(".checksum")
    return module.exists() and note.exists() and note.read_text() == str(checksum(source))
