"""Spread a batch of independent jobs over the cores."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def thread_count() -> int:
    """The cores that this process may use, or OMP_NUM_THREADS if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked)) if asked.isdecimal() else cores or 1)


def run_batch(work: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
    """Call `work(start, stop)` on consecutive ranges of `chunk` jobs, and list what it returns.

    `work` should release the GIL, and write only to its own jobs' places. The ranges and the order
    of the list are the same for any number of threads, so results are too. Ctrl-C takes effect
    when the running chunks end: give each some milliseconds of work.
    """
    chunk = max(chunk, 1)
    starts = range(0, count, chunk)
    stops = [min(start + chunk, count) for start in starts]
    threads = min(thread_count(), len(starts))
    if threads <= 1:
        return list(map(work, starts, stops))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="robustcvx")
    try:
        return list(pool.map(work, starts, stops))
    finally:
        pool.shutdown(cancel_futures=True)
