"""A declared criterion, against the same declaration in plain cvxpy on each back end.

Our time covers the input checks, the translation and the certificate. A back end counts if its x
is feasible and its objective is within 1e-6 of ours; one that runs past the cap is stopped.
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import robustcvx as rc

BACK_ENDS = ("CLARABEL", "ECOS", "SCS", "OSQP", "HIGHS")
TARGET = 30
CASES: dict[str, tuple[Callable[[Any], Any], bool]] = {
    "dead zone + 0.1 Huber, x ≥ 0": (
        lambda t: cp.pos(cp.abs(t) - 0.5) + 0.1 * cp.huber(t, 2),
        False,
    ),
    "squared dead zone": (lambda t: cp.square(cp.pos(cp.abs(t) - 0.5)), False),
    "reverse Huber": (lambda t: cp.abs(t) + cp.square(cp.pos(cp.abs(t) - 1)) / 2, False),
    "Huber, active MaxShift": (lambda t: cp.huber(t, 1.345) / 2, True),
}


def make_data(count: int, size: int) -> tuple[Any, Any]:
    """An intercept, Gaussian columns, unit noise, and 10% of the rows shifted by N(10, 20²)."""
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(count), rng.standard_normal((count, size - 1))]
    gross = (rng.random(count) < 0.1) * rng.normal(10, 20, count)
    return A, A @ rng.standard_normal(size) + rng.standard_normal(count) + gross


def active_limit(A: Any, y: Any) -> float:
    """Halfway between the least possible largest shift and that of the free fit."""
    free = np.abs(rc.fit(A, y, rc.Huber(scale=1)).residuals).max()
    return float(free + rc.fit(A, y, rc.Minimax()).objective) / 2


def _plain(pipe: Any, name: str, back_end: str, A: Any, y: Any, limit: float | None) -> None:
    warnings.simplefilter("ignore")
    began, x = time.process_time(), cp.Variable(A.shape[1])
    r = y - A @ x
    constraints = [x >= 0] * ("x ≥ 0" in name) + ([cp.abs(r) <= limit] if limit else [])
    try:
        cp.Problem(cp.Minimize(cp.sum(CASES[name][0](r))), constraints).solve(back_end)
    except (cp.SolverError, ValueError):
        x.value = None
    pipe.send((time.process_time() - began, x.value))


def plain(cap: float, *arguments: Any) -> tuple[float, Any]:
    """The CPU time and x of plain cvxpy, or no x if it failed or ran past the cap."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.Process(target=_plain, args=(sender, *arguments))
    child.start()
    result = receiver.recv() if receiver.poll(cap) else (cap, None)
    child.kill()
    child.join()
    return result


def compare(name: str, A: Any, y: Any, cap: float) -> list[str]:
    f, is_limited = CASES[name]
    limit, is_bounded = active_limit(A, y) if is_limited else None, "x ≥ 0" in name
    constraints = [rc.Bounds(lower=0)] * is_bounded + ([rc.MaxShift(limit)] if limit else [])
    ours = np.inf
    for _ in range(5):
        began = time.process_time()
        fit = rc.fit(A, y, rc.Custom(f), constraints=constraints)
        ours = min(ours, time.process_time() - began)
    times = {}
    for back_end in BACK_ENDS:
        # Only a faster back end matters, so the best so far caps the rest.
        wait = min([cap, *(1.1 * seconds + 0.1 for seconds in times.values())])
        seconds, x = plain(wait, name, back_end, A, y, limit)
        if x is None or (is_bounded and x.min() < -1e-6):
            continue
        r = y - A @ x
        excess = cp.sum(f(cp.Constant(r))).value / fit.objective - 1
        if excess <= 1e-6 and np.abs(r).max() <= (limit or np.inf) * (1 + 1e-6):
            times[back_end] = seconds
    best = min(times, key=times.__getitem__, default=None)
    ratio = (cap if best is None else times[best]) / ours
    peer = f"none within {cap:g} s" if best is None else f"{best} {times[best]:.2f} s"
    verdict = "met" if ratio >= TARGET and fit.status == "optimal" else "missed"
    figure = f"{'> ' * (best is None)}{ratio:.0f}×"
    return [name, f"{fit.solver}, {fit.status}", f"{ours:.3f} s", peer, figure, verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2,000 rows in place of 10,000")
    parser.add_argument("--cap", type=float, default=6.0, help="seconds for each back end")
    options = parser.parse_args()
    A, y = make_data(2_000 if options.quick else 10_000, 20)
    print(f"| Declaration, {len(y):,} × 20 | Ours | Time | Fastest cvxpy | Ratio | {TARGET}× |")
    print("|---|---|--:|---|--:|---|")
    for name in CASES:
        print(f"| {' | '.join(compare(name, A, y, options.cap))} |", flush=True)


if __name__ == "__main__":
    main()
