"""A declared criterion, against the same declaration in plain cvxpy on each back end.

Our time covers the input checks, the translation and the certificate. A back end counts if its x
is feasible and its objective is within 1e-6 of ours; one that runs past the cap is stopped.
"""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import robustcvx as rc
from benchmarks.common import capped, dense, is_quick, print_table, timed

BACK_ENDS = ("CLARABEL", "ECOS", "SCS", "OSQP", "HIGHS")
CAP = 10.0
CASES = {
    "dead zone + 0.1 Huber, x ≥ 0": lambda t: cp.pos(cp.abs(t) - 0.5) + 0.1 * cp.huber(t, 2),
    "squared dead zone": lambda t: cp.square(cp.pos(cp.abs(t) - 0.5)),
    "reverse Huber": lambda t: cp.abs(t) + cp.square(cp.pos(cp.abs(t) - 1)) / 2,
    "Huber, active MaxShift": lambda t: cp.huber(t, 1.345) / 2,
}


def active_limit(A, y):
    """Halfway between the least possible largest shift and that of the free fit."""
    free = np.abs(rc.fit(A, y, rc.Huber(scale=1)).residuals).max()
    return (free + rc.fit(A, y, rc.Minimax()).objective) / 2


def plain(back_end, f, A, y, is_bounded, limit):
    x = cp.Variable(A.shape[1])
    r = y - A @ x
    constraints = [x >= 0] * is_bounded + ([cp.abs(r) <= limit] if limit else [])
    cp.Problem(cp.Minimize(cp.sum(f(r))), constraints).solve(back_end)
    return x.value


def compare(name, A, y):
    f, is_bounded = CASES[name], "x ≥ 0" in name
    limit = active_limit(A, y) if "MaxShift" in name else None
    constraints = [rc.Bounds(lower=0)] * is_bounded + ([rc.MaxShift(limit)] if limit else [])
    ours, fit = timed(lambda: rc.fit(A, y, rc.Custom(f), constraints=constraints), 20)

    def is_right(x):
        if x is None or (is_bounded and x.min() < -1e-6):
            return False
        r = y - A @ x
        excess = cp.sum(f(cp.Constant(r))).value / fit.objective - 1
        return excess <= 1e-6 and np.abs(r).max() <= (limit or np.inf) * (1 + 1e-6)

    peer, theirs = f"none within {CAP:g} s", CAP
    for back_end in BACK_ENDS:
        try:
            # Only a faster back end matters, so the best so far caps the rest.
            seconds, _, x = capped(partial(plain, back_end, f, A, y, is_bounded, limit), theirs + 1)
        except (TimeoutError, cp.SolverError, ValueError):
            continue
        if seconds < theirs and is_right(x):
            peer, theirs = f"{back_end}, {seconds:.2f} s", seconds
    ratio = f"{'> ' * (theirs == CAP)}{theirs / ours:.0f} ×"
    return name, f"{fit.solver}, {fit.status}", f"{1e3 * ours:.0f} ms", peer, ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    A, y = dense((2_000 if is_quick(__doc__) else 10_000, 20))
    header = [f"Declaration, {len(y):,} × 20", "Our solver", "Time", "Fastest cvxpy", "Speed-up"]
    print_table(header, (compare(name, A, y) for name in CASES))
