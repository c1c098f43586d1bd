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
    """Each name, with its loss and its penalty."""
    worst, free = count // 20, cp.Variable(count)
    return {
        f"sum of the {worst} largest": (lambda t: cp.sum_largest(cp.abs(t), worst), None),
        "sum of norms of pairs": (lambda t: cp.sum(lengths(t, 2)), None),
        "Huber of norms of pairs": (lambda t: cp.sum(cp.huber(lengths(t, 2), 2)), None),
        "largest norm of a pair": (lambda t: cp.max(lengths(t, 2)), None),
        "L1 with a group lasso": (cp.norm1, lambda x: count / 4 * cp.sum(lengths(x, 4))),
        "square-root lasso": (cp.norm, lambda x: 3 * cp.norm1(x)),
        "Fuchs' QP": (lambda t: cp.sum_squares(t - free) / 2 + cp.norm1(free), None),
    }


def plain(A, y, loss, penalty):
    x = cp.Variable(A.shape[1])
    objective = loss(y - A @ x) + (penalty(x) if penalty else 0)
    return cp.Problem(cp.Minimize(objective)).solve("CLARABEL")


def compare(A, y, name, loss, penalty):
    ours, fit = timed(lambda: rc.fit(A, y, rc.Custom(loss), penalty=penalty), 10)
    theirs, objective = timed(lambda: plain(A, y, loss, penalty), 2)
    is_equal = abs(fit.objective / objective - 1) <= 1e-6
    ratio = f"{theirs / ours:.1f} ×{'' if is_equal else ', objectives differ'}"
    return name, fit.status, f"{1e3 * ours:.0f} ms", f"{theirs:.2f} s", ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    A, y = dense((2_000 if is_quick(__doc__) else 10_000, 20))
    header = [f"Declaration, {len(y):,} × 20", "Status", "Time", "cvxpy with Clarabel", "Speed-up"]
    print_table(header, (compare(A, y, name, *case) for name, case in cases(len(y)).items()))
