"""Each named solver against the references, for accuracy and speed.

python -m benchmarks.named [--quick]
"""

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table
from robustcvx.solvers.registry import SOLVERS

LOSSES = {"L1": rc.L1(), "Huber": rc.Huber(scale=1), "ℓ8": rc.Power(8)}


def cell(row):
    if row.x is None:
        return "" if row.status == "refused" else row.status
    status = "" if row.status == "optimal" else f", {row.status}"
    return f"{1e3 * row.seconds:,.0f} ms, {max(row.excess, 0):.0e}{status}".replace("0e+00", "0")


def main():
    A, y = dense((300, 5) if is_quick(__doc__) else (2_000, 20))
    rc.crosscheck(rc.Problem(A[:30], y[:30], rc.Huber(scale=1)))
    columns = [
        rc.crosscheck(rc.Problem(A, y, loss), list(SOLVERS)).rows for loss in LOSSES.values()
    ]
    rows = ([f"`{rows[0].solver}`", *map(cell, rows)] for rows in zip(*columns, strict=True))
    print_table([f"Time and objective excess, {len(y):,} × {A.shape[1]}", *LOSSES], rows)


if __name__ == "__main__":
    main()
