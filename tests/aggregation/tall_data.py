"""Tall data of many kinds, and the general certificate, which looks at all rows at once."""

import numpy as np

import robustcvx as rc
from robustcvx.driver.driver import Driver
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout

COUNT, SIZE = 12_000, 5


def draw(kind="plain", count=COUNT, size=SIZE, seed=0):
    """A, y and further arguments of a fit."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(count), rng.standard_normal((count, size - 1))]
    x, noise, options = rng.standard_normal(size), rng.standard_t(3, count), {}
    groups = rng.integers(0, size, count)
    match kind:
        case "rare dummy":
            A[:, -1], x[-1] = np.arange(count) % (count // 5) == 7, 1e3
        case "heavy tails":
            A[:, 1:] = rng.standard_cauchy((count, size - 1))
        case "unequal groups":
            A, noise = np.eye(size)[groups], noise * 5.0**groups
        case "ties":
            x, noise = 0 * x, noise.round()
        case "tied groups":
            A, x, noise = np.eye(size)[groups], x.round(), noise.round()
        case "ties in a subspace":
            A[groups < 3, 2:], x[:2], noise[groups < 3] = 0, 0, noise[groups < 3].round()
        case "duplicate rows":
            A, noise = A[np.arange(count) % 150], noise[np.arange(count) % 150]
        case "perfect":
            noise *= 0
        case "mostly perfect":
            noise[groups > 0] = 0
        case "offset":
            x[0] = 1e9
        case "tiny":
            x, noise, A[:, 1] = x * 1e-9, noise * 1e-9, A[:, 1] * 1e-9
        case "timestamps":
            A[:, 1], x[1] = 1.7e9 + np.arange(count), 1e-3
        case "cubic in the year":
            A[:, :4], x[1:4] = np.vander(rng.uniform(1990, 2025, count), 4)[:, ::-1], 1e-4
        case "weights":
            options["weights"] = rng.choice([0, 1e-13, 1, 3], count, p=[0.1, 0.3, 0.3, 0.3])
        case "sigma":
            options["sigma"] = np.exp(rng.standard_normal(count))
            noise *= options["sigma"]
        case "limits":
            limits = rc.MaxShift(0.98 * np.abs(noise).max()), rc.Bounds(upper=x + 0.5)
            options["constraints"] = [*limits, rc.Linear(np.ones(size), x.sum(), x.sum())]
        case "penalty":
            options["penalty"] = rc.Lasso(0.05 * count) + rc.Ridge(1.0)
        case "one column":
            A, x = A[:, :1], x[:1]
        case "float32, column-major":
            A = np.asfortranarray(A, dtype=np.float32)
    y = A @ x + noise
    order = np.argsort(y) if kind == "sorted" else slice(None)
    return A[order], y[order], options


KINDS = [
    *("plain", "sorted", "rare dummy", "heavy tails", "unequal groups", "ties", "tied groups"),
    *("ties in a subspace", "duplicate rows", "perfect", "mostly perfect", "offset", "tiny"),
    *("timestamps", "cubic in the year", "weights", "sigma", "limits", "penalty", "one column"),
    "float32, column-major",
]


def by_all_rows(problem, x, tol=1e-9):
    layout = Layout(problem)
    return Driver(layout).judge(Evaluation(layout, x), tol)


def passes(fit):
    assert fit.message.endswith("passes over the rows")
    return int(fit.message.split()[0])
