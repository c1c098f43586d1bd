"""Keep BLAS threads out of work that they would slow down.

Products of vectors and of narrow matrices gain nothing from threads, and take ten times as long if
one of the threads has to wait for a busy core. The wheels of NumPy and SciPy also bring a BLAS
each, whose idle threads spin: calling the two in turn halves the speed of either.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
from threadpoolctl import ThreadpoolController

# From this many dense columns on, products are large enough for NumPy's threads to pay.
_WIDE = 100
_lock = threading.Lock()


@dataclass
class _Pool:
    """One BLAS library. The last of several overlapping holders gives it its threads back."""

    library: Any
    holders: int = 0
    threads: int = 1

    @property
    def is_scipys_own(self) -> bool:
        return bool({"scipy", "scipy.libs"} & set(Path(self.library.filepath).parts[-3:-1]))

    def hold(self) -> None:
        if not self.holders:
            self.threads = self.library.get_num_threads() or 1
            self.library.set_num_threads(1)
        self.holders += 1

    def release(self) -> None:
        self.holders -= 1
        if not self.holders:
            self.library.set_num_threads(self.threads)


@cache
def _pools() -> list[_Pool]:
    return [
        _Pool(found) for found in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


@contextmanager
def threads_for(width: int) -> Iterator[None]:
    """Limit the threads for work on dense matrices of up to `width` columns."""
    with _lock:
        held = [pool for pool in _pools() if width < _WIDE or pool.is_scipys_own]
        for pool in held:
            pool.hold()
    try:
        yield
    finally:
        with _lock:
            for pool in held:
                pool.release()
