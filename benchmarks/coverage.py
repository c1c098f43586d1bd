"""How often 95% intervals hold the true coefficients, in seeded simulations."""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
from scipy import stats

import robustcvx as rc

ROWS, COLUMNS = 240, 6
GROUPS = np.arange(ROWS) // 4
CASES = [
    ("L2()", rc.L2(), "normal", stats.norm()),
    ("Huber()", rc.Huber(), "t₃", stats.t(3)),
    ("L1()", rc.L1(), "t₃", stats.t(3)),
    ("Quantile(0.8)", rc.Quantile(0.8), "normal", stats.norm(-stats.norm.ppf(0.8))),
    ("Power(1.3)", rc.Power(1.3), "t₅", stats.t(5)),
    ("Power(4)", rc.Power(4), "normal", stats.norm()),
    ("Power(8)", rc.Power(8), "normal", stats.norm()),
    ("Power(8)", rc.Power(8), "uniform", stats.uniform(-1, 2)),
]
FORMULAS = ("classical", "sandwich", "clustered", "nid", "ker")


def coverage(loss: Any, errors: Any, kinds: list[str], samples: int) -> dict[str, float]:
    """The share of the intervals of each kind that hold the truth, which is 0."""
    random, hits = np.random.default_rng(0), []
    for sample in range(samples):
        A = np.c_[np.ones(ROWS), random.uniform(-1, 1, (ROWS, COLUMNS - 1))]
        fit = rc.fit(A, errors.rvs(size=ROWS, random_state=random), loss)
        options = {"clustered": {"clusters": GROUPS}, "bootstrap": {"draws": 99, "seed": sample}}
        ends = [fit.confidence_intervals(kind=kind, **options.get(kind, {})) for kind in kinds]
        hits.append((np.prod(ends, axis=2) < 0).mean(axis=1))
    return dict(zip(kinds, np.mean(hits, axis=0), strict=True))


def default_row(loss: Any, rows: int, columns: int, samples: int) -> str:
    """Under equal and unequal spread: how often the default holds a slope, and warns."""
    cells = []
    for is_unequal in (False, True):
        random, found = np.random.default_rng(0), []
        for _ in range(samples):
            x = random.lognormal(size=rows)
            A = np.c_[np.ones(rows), x, random.normal(size=(rows, columns - 2))]
            errors = rc.fit(A, random.normal(size=rows) * (0.2 + x) ** is_unequal, loss).inference()
            found.append((errors.confidence_intervals()[1].prod() < 0, bool(errors.notes)))
        cells += [f"{share:.1%}" for share in np.mean(found, axis=0)]
    return f"| `{type(loss).__name__}()` | {rows} × {columns} | {' | '.join(cells)} |"


def print_defaults(samples: int) -> None:
    print("| Loss | Size | Equal: covers | warns | Unequal: covers | warns |")
    print("|---|---|---:|---:|---:|---:|")
    for loss in (rc.Huber(), rc.L1()):
        for size in ((35, 2), (60, 5), (200, 3)):
            print(default_row(loss, *size, samples), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--bootstrap", action="store_true", help="this kind alone; takes minutes")
    parser.add_argument("--default", action="store_true", help="under equal and unequal spread")
    given = parser.parse_args()
    columns = ["bootstrap"] if given.bootstrap else list(FORMULAS)
    samples = (100 if given.bootstrap else 400) // (20 if given.quick else 1)
    warnings.simplefilter("ignore", rc.InferenceWarning)
    if given.default:
        return print_defaults(samples)
    print(f"| Loss | Errors | {' | '.join(columns)} |\n|---|---|{'---:|' * len(columns)}")
    for name, loss, noise, errors in CASES:
        is_quantile = isinstance(loss, rc.L1 | rc.Quantile)
        kinds = [kind for kind in columns if is_quantile or kind not in ("nid", "ker")]
        found = coverage(loss, errors, kinds, samples)
        cells = (f"{found[kind]:.1%}" if kind in found else "" for kind in columns)
        print(f"| `{name}` | {noise} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
