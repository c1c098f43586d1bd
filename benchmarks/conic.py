"""What only cvxpy can solve, proof included, and sweeps of a parameter, against plain cvxpy.

Plain cvxpy uses Clarabel. In a sweep it keeps its problem, and so compiles it only once.
"""

import warnings

import cvxpy as cp
import numpy as np

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed

VALUES = 50


def owen(t):
    scale, outliers = cp.Variable(), cp.Variable(t.size)
    return (t.size * scale + cp.quad_over_lin(t - outliers, scale)) / 2 + 1.345 * cp.norm1(outliers)


def nuclear(x):
    return cp.normNuc(cp.reshape(x, (4, -1), order="C"))


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (-1, 4), order="C"), axis=1))


# Each has a loss, a penalty and constraints.
SOLVES = {
    "L1 + nuclear norm": (cp.abs, lambda x: 20 * nuclear(x), None),
    "Owen's Huber with joint scale": (owen, None, None),
    "Least squares + entropy on the simplex": (
        cp.square,
        lambda x: -100 * cp.sum(cp.entr(x)),
        lambda x, r: [cp.sum(x) == 1],
    ),
    "Soft maximum of the residuals": (lambda t: cp.log_sum_exp(cp.hstack([t, -t])), None, None),
}
SWEEPS = {
    "Least squares + group lasso": (cp.square, groups),
    "Huber + lasso": (cp.huber, cp.norm1),
    "L1 + nuclear norm": (cp.abs, nuclear),
}


def stated(A, y, loss, penalty, limits):
    x = cp.Variable(A.shape[1])
    objective = cp.sum(loss(y - A @ x)) + (penalty(x) if penalty else 0)
    return cp.Problem(cp.Minimize(objective), limits(x, y - A @ x) if limits else [])


def optimum(problem):
    """The back end's own value: cvxpy's is infinite where x misses a domain by its rounding."""
    problem.solve("CLARABEL")
    return problem.solution.opt_val


def declared(A, y, loss, penalty, limits):
    return rc.Problem(A, y, rc.Custom(loss), penalty=penalty, constraints=limits)


def row(name, A, ours, theirs, fits, objectives):
    miss = max(abs(fit.objective / right - 1) for fit, right in zip(fits, objectives, strict=True))
    statuses = ", ".join(sorted({fit.status for fit in fits}))
    ratio = f"{theirs / ours:.2f} ×{'' if miss < 1e-5 else ', objectives differ'}"
    size = f"{A.shape[0]:,} × {A.shape[1]}"
    return name, size, f"{fits[-1].solver}, {statuses}", f"{ours:.2f} s", f"{theirs:.2f} s", ratio


def single(name, A, y):
    ours, fit = timed(lambda: rc.solve(declared(A, y, *SOLVES[name])), 2)
    theirs, objective = timed(lambda: optimum(stated(A, y, *SOLVES[name])), 2)
    return row(name, A, ours, theirs, [fit], [objective])


def sweep(name, A, y):
    strength, (loss, norm) = cp.Parameter(nonneg=True, value=1.0), SWEEPS[name]

    def each(build, solve):
        problem, results = build(A, y, loss, lambda x: strength * norm(x), None), []
        for strength.value in np.geomspace(len(y), len(y) / 1000, VALUES):
            results.append(solve(problem))
        return results

    ours, fits = timed(lambda: each(declared, rc.solve))
    theirs, objectives = timed(lambda: each(stated, optimum))
    return row(f"{name}, {VALUES} values", A, ours, theirs, fits, objectives)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    large = dense((1_000 if is_quick(__doc__) else 10_000, 20))
    middle, small = dense((2_000, 20)), dense((200, 20))
    rc.solve(declared(*small, *SOLVES["L1 + nuclear norm"]))

    def rows():
        yield from (single(name, *data) for data in (large, small) for name in SOLVES)
        yield from (sweep(name, *data) for data in (middle, small) for name in SWEEPS)

    print_table(["Declaration", "Size", "Our solver", "Time", "Plain cvxpy", "Speed-up"], rows())
