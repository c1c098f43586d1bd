"""Tables 1 and 2 of Khodabandeh and Amiri-Simkooei (2011), beside our numbers.

The observations and the printed sums are from "Recursive algorithm for L1 norm estimation in
linear models", Journal of Surveying Engineering 137(1).
"""

import numpy as np

import robustcvx as rc

# Table 1: from, to, height difference in metres. P1 is held.
LEVELLING = [
    (1, 2, 1.9888), (2, 3, 1.5062), (3, 4, 1.5827), (4, 5, -5.8090),
    (5, 1, 0.8014), (1, 3, 3.4286), (2, 5, -2.7815), (2, 4, 3.0172),
]  # fmt: skip
# The printed residuals do not follow from the printed observation 8, so there are three readings.
READINGS = {3.0172: "as printed", 3.0037: "L1 sum 93.86", 2.9997: "least-squares sum 122.29"}

# Table 2: from, to, distance in metres, in three groups. P1 and P2 are held.
DISTANCES = [
    (1, 3, 203.237), (1, 4, 120.083), (1, 5, 274.915), (1, 6, 229.005), (1, 7, 129.153),
    (2, 3, 147.634), (2, 4, 244.333), (2, 5, 95.359), (2, 6, 240.578), (2, 7, 283.081),
    (3, 4, 108.314), (3, 5, 193.800), (3, 6, 273.941), (3, 7, 252.880), (4, 5, 260.669),
    (4, 6, 283.370), (4, 7, 218.337), (5, 6, 152.313), (5, 7, 219.884), (6, 7, 113.619),
]  # fmt: skip
GROUPS = (slice(0, 15), slice(15, 17), slice(17, 20))
# The paper gives no coordinates. These fit its residuals.
POINTS = [
    (0, 0), (299.216, 0), (182.2, -90.0), (74.0, -94.6),
    (260.7, 87.2), (140.5, 180.8), (43.6, 121.6),
]  # fmt: skip


def levelling(eighth):
    """A and y in millimetres, for one reading of observation 8."""
    start, end, rise = np.array(LEVELLING).T
    points = np.eye(6)[:, 2:]
    return points[end.astype(int)] - points[start.astype(int)], 1000 * np.r_[rise[:7], eighth]


def trilateration():
    """A and y in millimetres, linearised at the least-squares coordinates."""
    points = np.array(POINTS, dtype=float)
    for _ in range(3):
        A, y = np.zeros((20, 7, 2)), np.zeros(20)
        for row, (start, end, distance) in enumerate(DISTANCES):
            arm = points[end - 1] - points[start - 1]
            A[row, end - 1], A[row, start - 1] = arm / np.hypot(*arm), -arm / np.hypot(*arm)
            y[row] = distance - np.hypot(*arm)
        A = A[:, 2:].reshape(20, 10)
        points[2:] += rc.fit(A, y, rc.L2()).x.reshape(5, 2)
    return A, 1000 * y


def main():
    solvers = ("dikin", "simplex", "ecos", "highs")
    print("Table 1: sums of absolute residuals, mm")
    print("observation 8" + "".join(f"{name:>9}" for name in (*solvers, "L2")) + "  paper")
    for eighth, paper in READINGS.items():
        A, y = levelling(eighth)
        fits = [rc.fit(A, y, rc.L1(), solver=name) for name in solvers] + [rc.fit(A, y, rc.L2())]
        sums = "".join(f"{np.abs(fit.residuals).sum():9.2f}" for fit in fits)
        print(f"{eighth:13.4f}{sums}  {paper}")
    print("Is the L1 optimum unique?", rc.fit(*levelling(3.0172), rc.L1()).unique)

    print("\nTable 2: sums of absolute residuals, mm")
    print("observations  recursive    batch")
    (A, y), recursion = trilateration(), rc.RecursiveL1(solver="dikin")
    for group in GROUPS:
        ours = recursion.update(A[group], y[group])
        batch = rc.fit(A[: group.stop], y[: group.stop], rc.L1(), solver="simplex")
        print(f"{group.stop:12}{ours.objective:11.2f}{batch.objective:9.2f}")
    print(f"{'paper, 20':>12}{183.6:11.1f}{183.4:9.1f}")


if __name__ == "__main__":
    main()
