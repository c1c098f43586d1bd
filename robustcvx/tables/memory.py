"""Refusing a design that would exhaust the memory, before any of it is built."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from robustcvx.errors import InputError

_COPIES = 4  # of the design, while it is built, standardised and solved
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MOST_COLUMNS_WITHOUT_ROWS = 1000


def check_size(rows: int, columns: int, stored_per_row: int, cause: str = "") -> None:
    """Raise `InputError`, with the size, if such a design cannot be fitted."""
    size = 8 * rows * stored_per_row
    shape = f"the design would have {rows:,} rows and about {columns:,} columns ({_bytes(size)})"
    if _COPIES * size > (memory := total_memory()):
        raise InputError(f"{shape}, too large to fit in {_bytes(memory)} of memory{cause}")
    # Nearly square, it costs the cube of its size, and reproduces the data whatever they are.
    if cause and columns > max(0.75 * rows, _MOST_COLUMNS_WITHOUT_ROWS):
        raise InputError(f"{shape}, too large for so few rows{cause}")


def total_memory() -> int:
    """The machine's or the container's memory in bytes, or 16 GB where the system will not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=16 * 10**9)


def _bytes(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
