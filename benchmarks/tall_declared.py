"""Declared losses on tall data, against the built-in Huber loss in the same run."""

import tracemalloc

import cvxpy as cp

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed

NESTED = rc.Custom(lambda t: cp.huber(cp.pos(cp.abs(t) - 0.2), 1))
CASES = {
    "`Huber()`": {"loss": rc.Huber()},
    "`L1()`": {"loss": rc.L1()},
    "`Custom(cp.abs)`": {"loss": rc.Custom(cp.abs)},
    "`DeadZone(0.5)`": {"loss": rc.DeadZone(0.5)},
    "`Berhu(1)`": {"loss": rc.Berhu(1)},
    "`LogCosh()`": {"loss": rc.LogCosh()},
    "`Expectile(0.9)`": {"loss": rc.Expectile(0.9)},
    "`L1() + 0.1 * L2()`": {"loss": rc.L1() + 0.1 * rc.L2()},
    "Huber of a dead zone, with a total variation penalty": {
        "loss": NESTED,
        "penalty": lambda x: cp.norm1(cp.diff(x)),
    },
    "`Tukey()`": {"loss": rc.Tukey()},
}


def measure(A, y, declaration, repeats):
    seconds, fit = timed(lambda: rc.fit(A, y, **declaration), repeats)
    if not fit.certificate.ok:
        raise SystemExit(f"{declaration} is {fit.status}")
    tracemalloc.start()
    rc.fit(A, y, **declaration)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, fit.message.split()[0], peak / A.nbytes


def rows(count, repeats):
    A, y = dense((count, 20))
    found = {name: measure(A, y, declaration, repeats) for name, declaration in CASES.items()}
    huber = found["`Huber()`"][0]
    for name, (seconds, passes, copies) in found.items():
        yield [name, f"{1e3 * seconds:.0f} ms", f"{seconds / huber:.2f}", passes, f"{copies:.2f}"]


if __name__ == "__main__":
    count = 100_000 if is_quick(__doc__) else 1_000_000
    header = [f"Loss, at {count:,} × 20", "Time", "Time ÷ Huber's", "Passes", "Extra copies of A"]
    print_table(header, rows(count, 5))
