"""The papers' claims of speed: Dikin against a general simplex, and the recursion against Dikin.

python -m benchmarks.papers [--quick]
"""

import tracemalloc

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed


def against_highs(repeats):
    A, y = dense((2000, 20))
    identity = sp.eye_array(len(y))
    B = sp.hstack([sp.csc_array(A), sp.csc_array(-A), identity, -identity], format="csc")
    cost = np.r_[np.zeros(2 * A.shape[1]), np.ones(2 * len(y))]
    general, found = timed(lambda: linprog(cost, A_eq=B, b_eq=y, method="highs-ds"), repeats)
    for solver in ("dikin", "simplex"):
        ours, fit = timed(lambda solver=solver: rc.fit(A, y, rc.L1(), solver=solver), 5)
        work = f"Speed-up of `{solver}` against HiGHS' dual simplex, 2,000 × 20"
        yield work, f"{general / ours:.0f} ×", fit.objective / found.fun - 1


def recursion(size, groups):
    A, y = dense((20_000 + 100 * groups, size))
    state = rc.RecursiveL1(solver="dikin")
    state.update(A[:20_000], y[:20_000])
    update = batch = 0.0
    for end in range(20_100, len(y) + 1, 100):
        spent, fit = timed(lambda end=end: state.update(A[end - 100 : end], y[end - 100 : end]))
        again, whole = timed(lambda end=end: rc.fit(A[:end], y[:end], rc.L1(), solver="dikin"))
        update, batch = update + spent, batch + again
    work = f"Speed-up of an update by 100 rows against Dikin from scratch, 20,000 × {size}"
    return work, f"{batch / update:.1f} ×", fit.objective / whole.objective - 1


def total_least_squares(rows):
    A, y = dense((rows, 5))
    tracemalloc.start()
    rc.robust_tls(A, y, exact_columns=[0], sigma=[0, 0.1, 0.1, 0.1, 0.1, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    work = f"Peak memory of robust TLS, {rows:,} × 5"
    return work, f"{peak / 1e6:.0f} MB", None


def main():
    quick = is_quick(__doc__)
    rows = [
        *against_highs(1 if quick else 3),
        *(recursion(size, 3 if quick else 20) for size in (5, 20)),
        total_least_squares(20_000 if quick else 100_000),
    ]
    print_table(
        ["The papers' methods", "Measured", "Objective excess"],
        ([*row[:2], "" if row[2] is None else f"{row[2]:.0e}"] for row in rows),
    )


if __name__ == "__main__":
    main()
