"""Tables 3 and 4 of Cellmer and Bobojć (2021), beside our iterates.

The data and the printed iterates are from "Optimization method based on minimization m-order
central moments used in surveying engineering problems".
"""

import warnings

import numpy as np

import robustcvx as rc

X = np.arange(1.0, 11.0)
THROUGH_ORIGIN = X[:, None], [0.102, 0.196, 0.302, 0.405, 0.501, 0.603, 0.727, 0.799, 0.914, 0.998]
WITH_OFFSET = (
    np.column_stack([X, np.ones(10)]),
    [0.507, 0.603, 0.699, 0.801, 0.897, 1.006, 1.128, 1.202, 1.310, 1.401],
)
# For each m, the iterates after the first, which is least squares: a, (b,) the largest shift.
TABLE_3 = {
    4: [(0.1013, 0.018), (0.1012, 0.018), (0.1012, 0.018), (0.1012, 0.018)],
    6: [(0.1013, 0.018), (0.1014, 0.018), (0.1014, 0.018), (0.1014, 0.018)],
    8: [(0.1013, 0.018), (0.1014, 0.017), (0.1014, 0.017), (0.1014, 0.017)],
    10: [(0.1012, 0.019), (0.1014, 0.017), (0.1014, 0.017), (0.1014, 0.017)],
    12: [(0.1011, 0.019), (0.1014, 0.018), (0.1014, 0.017), (0.1014, 0.017)],
}
TABLE_4 = {
    4: [(0.1011, 0.4036, 0.017), (0.1009, 0.4042, 0.017), (0.1009, 0.4043, 0.017),
        (0.1009, 0.4043, 0.017), (0.1009, 0.4043, 0.017)],
    6: [(0.1010, 0.4036, 0.018), (0.1006, 0.4074, 0.016), (0.1008, 0.4065, 0.016),
        (0.1008, 0.4064, 0.016), (0.1008, 0.4064, 0.016)],
    8: [(0.1010, 0.4025, 0.019), (0.1004, 0.4090, 0.016), (0.1008, 0.4068, 0.016),
        (0.1007, 0.4073, 0.016), (0.1007, 0.4073, 0.016)],
    10: [(0.1010, 0.4014, 0.019), (0.1003, 0.4085, 0.017), (0.1010, 0.4052, 0.016),
         (0.1007, 0.4079, 0.015), (0.1007, 0.4077, 0.015)],
    12: [(0.1011, 0.4006, 0.020), (0.1004, 0.4074, 0.018), (0.1011, 0.4038, 0.016),
         (0.1005, 0.4089, 0.015), (0.1007, 0.4078, 0.015)],
}  # fmt: skip
TABLES = {
    "Table 3, y = ax": (THROUGH_ORIGIN, (0.1009, 0.021), TABLE_3),
    "Table 4, y = ax + b": (WITH_OFFSET, (0.1006, 0.4021, 0.022), TABLE_4),
}


def iterates(A, y, m):
    """x and the largest shift after each step of the damped process."""
    steps = rc.fit(A, y, rc.Power(m), solver="irls", keep_iterates=True).history.iterates
    return np.column_stack([steps, np.abs(y - steps @ A.T).max(axis=1)])


def main():
    for title, (data, first, table) in TABLES.items():
        print(f"{title}: the coefficients and the largest shift in metres, the paper's | ours")
        for m, printed in table.items():
            for step, rows in enumerate(zip([first, *printed], iterates(*data, m), strict=False)):
                paper = " ".join(f"{value:.4f}" for value in rows[0][:-1]) + f" {rows[0][-1]:.3f}"
                ours = " ".join(f"{value:.5f}" for value in rows[1])
                print(f"  m = {m:<3} step {step + 1}  {paper} | {ours}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.ConvergenceWarning)
        undamped = rc.fit(*THROUGH_ORIGIN, rc.Power(4), solver=rc.solvers.IRLS(damping=1))
    print(f"With k = 1 and m = 4: {undamped.status} ({undamped.message})")


if __name__ == "__main__":
    main()
