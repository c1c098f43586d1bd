"""The data and the clocks that the benchmarks share."""

import argparse
import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp


def is_quick(description):
    """Read the one option that most benchmarks have."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="smaller problems")
    return parser.parse_args().quick


def dense(shape, seed=0):
    """An intercept, Gaussian columns, unit noise, and a tenth of the rows shifted by N(10, 20²)."""
    rng = np.random.default_rng(seed)
    A, rows = rng.normal(size=shape), shape[:-1]
    A[..., 0] = 1
    shifts = (rng.random(rows) < 0.1) * rng.normal(10, 20, rows)
    return A, A @ rng.normal(size=shape[-1]) + rng.normal(size=rows) + shifts


def few_effects(shape, count=20, seed=0):
    """The columns and errors of `dense`, with only the first `count` coefficients not zero."""
    A, rng, rows = dense(shape, seed)[0], np.random.default_rng(seed + 1), shape[0]
    signal = A[:, :count] @ rng.normal(size=count)
    return A, signal + rng.normal(size=rows) + (rng.random(rows) < 0.1) * rng.normal(10, 20, rows)


def levelling_grid(side, seed=0):
    """Height differences on a square grid with one diagonal: sigmas of 1 to 3 mm, 2% blunders."""
    rng = np.random.default_rng(seed)
    point = np.arange(side * side).reshape(side, side)
    start = np.r_[point[:, :-1].ravel(), point[:-1].ravel(), point[:-1, :-1].ravel()]
    end = np.r_[point[:, 1:].ravel(), point[1:].ravel(), point[1:, 1:].ravel()]
    identity, count = sp.eye_array(side * side, format="csr"), len(start)
    A, sigma = (identity[end] - identity[start])[:, 1:], rng.uniform(1e-3, 3e-3, count)
    blunders = (rng.random(count) < 0.02) * rng.normal(0, 0.1, count)
    return A, A @ rng.normal(0, 10, A.shape[1]) + sigma * rng.normal(size=count) + blunders, sigma


def timed(work, repeats=1):
    """The least wall time of some runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def _megabytes(field):
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found.group(1)) / 1024 if found else np.nan


def _measure(pipe, work, warm_up):
    try:
        warm_up()
        pipe.send("ready")
        before = _megabytes("VmRSS")
        first, result = timed(work)
        memory = _megabytes("VmHWM") - before
        pipe.send("solved")
        # Short runs are repeated for about two seconds.
        again = timed(work, min(int(2 / first) + 1, 200))[0] if first < 4 else first
        pipe.send((min(first, again), memory, result))
    except Exception as error:
        pipe.send(error)


def capped(work, cap, warm_up=lambda: None):
    """Run `work` in a process of its own: its least wall time, its extra peak MB, and its result.

    Raises TimeoutError if one run takes more than `cap` seconds.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_measure, args=(sender, work, warm_up))
    child.start()
    sender.close()
    try:
        for wait in (120, cap, 60):
            if not receiver.poll(wait):
                raise TimeoutError
            message = receiver.recv()
            if isinstance(message, Exception):
                raise message
        return message
    finally:
        child.kill()
        child.join()


def print_table(header, rows):
    """Print rows of cells as Markdown, each as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
