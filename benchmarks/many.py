"""Many small fits in one call, against loops of pinball-qr and of our own single fit.

python -m benchmarks.many [--quick]
"""

import warnings

import numpy as np
import pinball
from pinball.linear.solvers import get_solver

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed

LOSSES = (rc.L1(), rc.Quantile(0.1), rc.L2(), rc.Huber(), rc.Power(8), rc.Minimax())


def pinball_loops(A, Y):
    """Each way to loop over the problems: its name and the function."""

    def estimator(method):
        model = pinball.QuantileRegressor(tau=0.5, method=method, fit_intercept=False)
        return lambda: [model.fit(a, y).coef_ for a, y in zip(A, Y, strict=True)]

    bare = get_solver("fn")
    return [
        *((f"pinball-qr `{name}`", estimator(name)) for name in ("pfn", "br", "fn")),
        (
            "pinball-qr's bare `fn` solver, without its estimator",
            lambda: [bare.solve(a, y, 0.5).coefficients for a, y in zip(A, Y, strict=True)],
        ),
    ]


def rows(count):
    (A, Y), sample = dense((count, 50, 5)), count // 20
    ours, fits = timed(lambda: rc.fit_many(A, Y, rc.L1()), 3)
    for name, loop in pinball_loops(A, Y):
        theirs, x = timed(loop)
        sums = np.abs(Y - np.einsum("kmn,kn->km", A, np.array(x))).sum(axis=1)
        excess = (sums / fits.objective - 1).max()
        yield f"L1, {name}", f"{theirs / ours:.1f} ×", f"{excess:.0e}"
    for loss in LOSSES:
        ours, fits = timed(lambda loss=loss: rc.fit_many(A, Y, loss))
        # A sample of the problems stands for the whole loop.
        loop, single = timed(lambda loss=loss: [rc.fit(A[k], Y[k], loss) for k in range(sample)])
        excess = max(fit.objective / fits.objective[k] - 1 for k, fit in enumerate(single))
        yield f"{loss!r}, `rc.fit`", f"{loop / sample * count / ours:.0f} ×", f"{excess:.0e}"


def main():
    count = 1000 if is_quick(__doc__) else 10_000
    warnings.filterwarnings("ignore", module="pinball")
    columns = ["Speed-up of `fit_many`", "The loop's objective excess"]
    print_table([f"A loop of {count:,} fits of 50 × 5", *columns], rows(count))


if __name__ == "__main__":
    main()
