"""The cost of recursive GPS positioning: against cvxpy, and with a window as the epochs grow.

python -m benchmarks.gnss [--quick]
"""

import tracemalloc

import cvxpy as cp
import numpy as np

from benchmarks.common import is_quick, print_table, timed
from robustcvx import gnss

WINDOW = 50


def cvxpy_seconds(epochs):
    """One batch solve by Clarabel, without the time to assemble the matrix, and its position."""
    problem = gnss.to_problem(epochs)
    A, y = problem.A.multiply(1 / problem.sigma[:, None]).tocsr(), problem.y / problem.sigma
    x = cp.Variable(A.shape[1])
    batch = cp.Problem(cp.Minimize(cp.sum(cp.huber(y - A @ x, 1.5))))
    spent = timed(lambda: batch.solve("CLARABEL"))[0]
    return spent, x.value[4 * len(epochs) - 3 : 4 * len(epochs)]


def working_memory(epochs):
    """The most bytes held at once while the epochs stream through a window."""
    tracemalloc.start()
    positioner = gnss.Positioner(window=WINDOW)
    for epoch in epochs:
        positioner.update(epoch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    count, short = (100, 100) if is_quick(__doc__) else (500, 1000)
    epochs = gnss.simulate(10 * short).epochs

    cvxpy_seconds(epochs[:2])
    ours, track = timed(lambda: gnss.position(epochs[:count]), 3)
    # The midpoints of ten equal stretches stand for all the epochs.
    samples = range(count // 20, count, count // 10)
    spent, positions = zip(*(cvxpy_seconds(epochs[:k]) for k in samples), strict=True)
    gain = np.mean(spent) * count / ours
    apart = np.linalg.norm(track.baseline[np.array(samples) - 1] - positions, axis=1).max()

    few, _ = timed(lambda: gnss.position(epochs[:short], window=WINDOW), 3)
    many, _ = timed(lambda: gnss.position(epochs, window=WINDOW), 2)
    memory = working_memory(epochs) / working_memory(epochs[:short])

    longer = f"at {10 * short:,} epochs ÷ that at {short:,}, with a window of {WINDOW}"
    rows = [
        (f"Speed-up against cvxpy at each of {count} epochs", f"{gain:.0f} ×"),
        ("Largest distance between their positions, at tol = 1 mm", f"{1000 * apart:.2f} mm"),
        (f"Time {longer}", f"{many / few:.1f} ×"),
        (f"Working memory {longer}", f"{memory:.2f} ×"),
    ]
    print_table(("Recursive baseline, eight GPS satellites", "Measured"), rows)


if __name__ == "__main__":
    main()
