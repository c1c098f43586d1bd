"""Seeded problems that are hard on solvers: ties, degeneracy, sparsity and bad scaling."""

import numpy as np
import scipy.sparse as sp

KINDS = ("plain", "ties", "degenerate", "sparse", "ill-scaled")


def levelling(side, rng):
    """The design of a side × side levelling grid with one diagonal, less its first point."""
    index = np.arange(side * side).reshape(side, side)
    pairs = [
        (index[:, :-1], index[:, 1:]),
        (index[:-1], index[1:]),
        (index[:-1, :-1], index[1:, 1:]),
    ]
    start, end = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
    points = sp.eye_array(side * side, format="csr")
    A = sp.csr_array((points[end] - points[start])[:, 1:])
    noise = rng.normal(size=len(start)) + 30 * (rng.random(len(start)) < 0.03)
    return A, A @ rng.uniform(0, 100, A.shape[1]) + 1e-3 * noise


def random_problem(seed):
    """A, y and further arguments, of the kind KINDS[seed % 5]."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % 5], int(rng.integers(1, 9))
    m = n + int(rng.integers(n + 2, 120))
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    y = A @ rng.normal(size=n) + rng.normal(size=m) + 20 * (rng.random(m) < 0.1)
    if kind == "ties":
        A[:, 1:] = rng.integers(0, 3, size=(m, n - 1))
        A[:n] = np.tri(n)
        y = rng.integers(0, 4, size=m).astype(float)
    elif kind == "degenerate":
        y = A @ rng.integers(-3, 4, size=n) + rng.normal(size=m) * (rng.random(m) < 0.45)
        twice = rng.integers(0, m, size=m // 2)
        A, y = np.vstack([A, A[twice]]), np.r_[y, y[twice]]
    elif kind == "sparse":
        A, y = levelling(int(rng.integers(3, 12)), rng)
        y = y.round(3) if seed % 2 else y
    elif kind == "ill-scaled":
        A = A * 10.0 ** rng.uniform(-8, 8, size=n)
        y = (y + 10.0 ** rng.uniform(0, 7)) * 10.0 ** rng.uniform(-8, 8)
    options = {"weights": rng.integers(1, 4, size=len(y))} if seed % 3 == 0 else {}
    return A, y, options


def awkward_inputs():
    """Inputs by name, on which general tools go wrong without a word."""
    rng = np.random.default_rng(7)
    m = 40
    A = np.column_stack([np.ones(m), rng.normal(size=(m, 2))])
    noise = rng.normal(size=m) + 15 * (np.arange(m) % 9 == 0)
    y, line, row = A @ [1, 2, 3] + noise, A @ [1, 2, 3], np.arange(m)
    years = 1980.0 + row
    lone = np.column_stack([A, row < 3])
    grid = levelling(11, rng)
    return {
        "tiny y": (A, y * 1e-9, {}),
        "huge y": (A, y * 1e9, {}),
        "tiny column": (A * [1, 1e-9, 1], y, {}),
        "huge column": (A * [1, 1e9, 1], y, {}),
        "offset": (A, y + 1e9, {}),
        "timestamps": (np.column_stack([A, 1.7e9 + 60 * row]), y, {}),
        "cubic in the year": (np.vander(years, 4), y, {}),
        "earth-centred": (A, A @ [4e6, 3e5, 5e6] + 1e-3 * noise, {}),
        "outlier 1e12": (A, np.where(row == 5, 1e12, y), {}),
        "outlier -1e20": (A, np.where(row == 5, -1e20, y), {}),
        "perfect": (A, line, {}),
        "zero y": (A, 0 * y, {}),
        "mostly exact": (A, np.where(row % 4 == 0, y, line), {}),
        "ties": (A.round(), (y / 4).round(), {}),
        "duplicate rows": (np.tile(A, (3, 1)), np.tile(y, 3), {}),
        "square": (A[:3], y[:3], {}),
        "one row": (A[:1, :1], y[:1], {}),
        "one column": (A[:, 1], y, {}),
        "zero rows": (A * (row > 4)[:, None], y, {}),
        "duplicate column": (A[:, [0, 1, 1, 2]], y, {}),
        "zero column": (np.column_stack([A, 0 * y]), y, {}),
        "zero matrix": (0 * A, y, {}),
        "wide": (A[:2], y[:2], {}),
        "zero weights": (A, y, {"weights": row % 3}),
        "all weights tiny": (A, y, {"weights": 1e-13}),
        "some weights tiny": (A, y, {"weights": np.where(row % 2, 1e-13, 1)}),
        "tiny weights alone see a column": (lone, y, {"weights": np.where(row < 3, 1e-13, 1)}),
        "unequal sigma": (A, y, {"sigma": 10.0 ** rng.uniform(-3, 3, m)}),
        "integers": (A.round().astype(int).tolist(), y.round().astype(int)[:, None], {}),
        "float32": (np.asfortranarray(A, dtype=np.float32), y.astype(np.float32), {}),
        "sparse": (*grid, {}),
        "sparse with outlier 1e12": (grid[0], np.where(np.arange(320) == 50, 1e12, grid[1]), {}),
        "sparse without datum": (sp.hstack([grid[0], -grid[0].sum(axis=1)[:, None]]), grid[1], {}),
    }
