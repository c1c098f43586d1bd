"""Tall fits on unfriendly data, their extra memory, and their time on ten times the rows."""

import tracemalloc

import numpy as np

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed

LOSSES = {"L1": rc.L1(), "Huber": rc.Huber()}
KINDS = (
    "rows sorted by y",
    "periodic rows",
    "a dummy that is 1 in five rows",
    "Cauchy columns",
    "heteroscedastic noise",
    "integer y",
    "integer y, a third of the residuals zero",
    "integer y in 20 groups",
)


def unfriendly(kind, shape):
    """The usual dense data, made worse in one way."""
    A, y = dense(shape)
    rng, (count, size) = np.random.default_rng(1), shape
    x = rc.fit(A, y, rc.Huber()).x
    noise = y - A @ x
    match KINDS.index(kind):
        case 0:
            order = np.argsort(y)
            return A[order], y[order]
        case 1:
            A, noise = A[np.arange(count) % 100], noise + 3 * np.sin(np.arange(count) * np.pi / 25)
        case 2:
            A[:, -1], x[-1] = 0, 1e3
            A[rng.choice(count, 5, replace=False), -1] = 1
        case 3:
            A[:, 1:] = rng.standard_cauchy((count, size - 1))
        case 4:
            noise *= np.exp(1.5 * A[:, 1])
        case 5:
            return A, y.round()
        case 6:
            return A, noise.round()
        case 7:
            A = np.eye(size)[rng.integers(0, size, count)]
            return A, (A @ x + noise).round()
    return A, A @ x + noise


def measure(A, y, loss, repeats):
    """The least time, and the passes of a fit that must be certified and the same every time."""
    first = rc.fit(A, y, loss)
    seconds, fit = timed(lambda: rc.fit(A, y, loss), repeats)
    if fit.status != "optimal" or not np.array_equal(fit.x, first.x):
        raise SystemExit(f"{loss!r} is {fit.status}, or differs between runs")
    return seconds, fit.message.split()[0] if "passes" in fit.message else "all rows"


def slowdowns(shapes, repeats):
    usual = {
        (shape, name): measure(*dense(shape), loss, repeats)
        for shape in shapes
        for name, loss in LOSSES.items()
    }

    def cell(found, shape, name):
        return f"{found[0] / usual[shape, name][0]:.1f}× ({found[1]})"

    yield ["usual data", *(cell(found, *key) for key, found in usual.items())]
    for kind in KINDS:
        row = [kind]
        for shape in shapes:
            A, y = unfriendly(kind, shape)
            row += [cell(measure(A, y, loss, repeats), shape, n) for n, loss in LOSSES.items()]
        yield row
    tails = [cell(measure(*dense(s), rc.Quantile(0.01), repeats), s, "L1") for s in shapes]
    yield ["τ = 0.01, against L1", *(text for tail in tails for text in (tail, "-"))]


def extra_copies(A, y, loss, **options):
    tracemalloc.start()
    rc.fit(A, y, loss, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / A.nbytes:.2f}"


def growth(count):
    (A, y), small = dense((10 * count, 20)), slice(count)
    spread = {"sigma": np.linspace(1, 2, count), "weights": np.arange(count) % 3}
    for name, loss in {**LOSSES, "L2": rc.L2(), "ℓ8": rc.Power(8), "minimax": rc.Minimax()}.items():
        short, long = measure(A[small], y[small], loss, 4), measure(A, y, loss, 4)
        copies = (extra_copies(A[small], y[small], loss, **given) for given in ({}, spread))
        yield [name, *copies, f"{long[0] / short[0]:.1f}×"]


if __name__ == "__main__":
    counts = [100_000] if is_quick(__doc__) else [100_000, 1_000_000]
    print(
        "Time ÷ that on the usual data, with 20 columns. In brackets, the passes over the rows:\n"
    )
    header = ["Data", *(f"{name}, {count:,}" for count in counts for name in LOSSES)]
    print_table(header, slowdowns([(count, 20) for count in counts], 3))
    print(f"\nAt {counts[-1]:,} × 20:\n")
    header = [
        "Loss",
        "Extra memory, in copies of A",
        "With sigma and weights",
        "Time on ten times the rows",
    ]
    print_table(header, growth(counts[-1]))
