"""Criteria that tie rows together, against the same declaration in plain cvxpy with Clarabel.

Our time covers the input checks, the translation and the certificate.
"""

import warnings

import cvxpy as cp

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed


def lengths(vector, size):
    return cp.norm(cp.reshape(vector, (vector.size // size, size), order="C"), axis=1)


def cases(count):
    """Each name, with its loss, its penalty and the speed-up that it should reach."""
    worst, free = count // 20, cp.Variable(count)
    return {
        f"sum of the {worst} largest": (lambda t: cp.sum_largest(cp.abs(t), worst), None, 50),
        "sum of norms of pairs": (lambda t: cp.sum(lengths(t, 2)), None, 10),
        "Huber of norms of pairs": (lambda t: cp.sum(cp.huber(lengths(t, 2), 2)), None, 1),
        "largest norm of a pair": (lambda t: cp.max(lengths(t, 2)), None, 1),
        "L1 with a group lasso": (cp.norm1, lambda x: count / 4 * cp.sum(lengths(x, 4)), 1),
        "square-root lasso": (cp.norm, lambda x: 3 * cp.norm1(x), 1),
        "Fuchs' QP": (lambda t: cp.sum_squares(t - free) / 2 + cp.norm1(free), None, 1),
    }


def plain(A, y, loss, penalty):
    x = cp.Variable(A.shape[1])
    objective = loss(y - A @ x) + (penalty(x) if penalty else 0)
    return cp.Problem(cp.Minimize(objective)).solve("CLARABEL")


def compare(A, y, name, loss, penalty, target):
    ours, fit = timed(lambda: rc.fit(A, y, rc.Custom(loss), penalty=penalty), 10)
    theirs, objective = timed(lambda: plain(A, y, loss, penalty), 2)
    is_right = fit.status == "optimal" and abs(fit.objective / objective - 1) <= 1e-6
    ratio = f"{theirs / ours:.0f} ×{'' if is_right and theirs / ours >= target else ', missed'}"
    return name, fit.status, f"{1e3 * ours:.0f} ms", f"{theirs:.2f} s", ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    A, y = dense((2_000 if is_quick(__doc__) else 10_000, 20))
    header = [f"Declaration, {len(y):,} × 20", "Status", "Time", "cvxpy with Clarabel", "Speed-up"]
    print_table(header, (compare(A, y, name, *case) for name, case in cases(len(y)).items()))
