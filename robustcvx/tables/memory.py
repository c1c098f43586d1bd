"""Refusing a design that would exhaust the memory, before any of it is built."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from robustcvx.errors import InputError

_COPIES = 4  # of the design, while it is built, standardised and solved
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_UNKNOWN_MEMORY = 16 * 10**9
_MOST_COLUMNS_WITHOUT_ROWS = 1000


def check_size(rows: int, columns: int, stored_per_row: int, cause: str = "") -> None:
    """Raise `InputError`, with the size, if such a design cannot be fitted."""
    size = 8 * rows * stored_per_row
    shape = f"the design would have {rows:,} rows and about {columns:,} columns ({_bytes(size)})"
    memory, limit = memory_limit()
    if _COPIES * size > memory:
        need = f"fitting it takes about {_bytes(_COPIES * size)}"
        raise InputError(f"{shape}, too large: {need}, and {limit}{cause}")
    # Nearly square, it costs the cube of its size, and reproduces the data whatever they are.
    if cause and columns > max(0.75 * rows, _MOST_COLUMNS_WITHOUT_ROWS):
        raise InputError(f"{shape}, too large for so few rows{cause}")


def memory_limit() -> tuple[int, str]:
    """The least of the limits on memory, in bytes and as a clause that says whose it is."""
    size, owner = min(_limits(), default=(_UNKNOWN_MEMORY, "the machine is assumed to have"))
    return size, f"{owner} {_bytes(size)}"


def _limits() -> Iterator[tuple[int, str]]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine has"
    with suppress(ImportError):
        import resource

        for flag, kind in (("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)):
            if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield size, f"ulimit {flag} allows"
    # A batch job's limit is on a control group below the root, and a container's on the root.
    groups = {Path()}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                yield int((_CONTROL_GROUPS / file).read_text()), "the container or job may use"


def _bytes(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
