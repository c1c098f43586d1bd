"""What standard errors and a summary cost, against the fit itself and against least squares.

python -m benchmarks.inference [--quick]
"""

from dataclasses import replace

import numpy as np

import robustcvx as rc
from benchmarks.common import dense, is_quick, levelling_grid, print_table, timed


def row(form, A, y, sigma, loss):
    problem = rc.Problem(A, y, loss, sigma=sigma)
    base, fit = timed(lambda: rc.solve(problem))
    # A copy starts without what the fit has cached.
    errors, summary = timed(lambda: replace(fit).standard_errors)[0], timed(fit.summary)[0]
    size = f"{form}, {A.shape[0]:,} × {A.shape[1]:,}"
    speed = ""
    if form == "dense":
        ours = timed(lambda: rc.fit(A, y, loss).summary(), 3)[0]
        speed = f"{timed(lambda: np.linalg.lstsq(A, y), 3)[0] / ours:.2f}"
    return size, type(loss).__name__, f"{errors / base:.2g}", f"{summary / base:.2g}", speed


def main():
    quick = is_quick(__doc__)
    cases = [
        ("dense", *dense((50_000 if quick else 1_000_000, 20)), None),
        ("sparse", *levelling_grid(60 if quick else 250)),
    ]
    print_table(
        [
            "Problem",
            "Loss",
            "Time of `standard_errors` ÷ the fit's",
            "Time of `summary()` ÷ the fit's",
            "Speed-up of fit and `summary()` against `lstsq`",
        ],
        (row(*case, loss) for case in cases for loss in (rc.Huber(), rc.L1())),
    )


if __name__ == "__main__":
    main()
