"""What standard errors and a summary cost, against the fit itself."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

import robustcvx as rc


def seconds(job: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    job(*arguments)
    return time.process_time() - start


def levelling_grid(side: int) -> Any:
    """Height differences between the neighbours of a square grid, and one known height."""
    steps, one = (
        sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side),
        sp.eye_array(side),
    )
    return sp.vstack([sp.kron(steps, one), sp.kron(one, steps), sp.eye_array(1, side**2)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick, random = parser.parse_args().quick, np.random.default_rng(0)
    tall = random.standard_normal((50_000 if quick else 1_000_000, 20))
    grid = levelling_grid(60 if quick else 317)
    print("| Problem | Loss | `standard_errors` ÷ fit | `summary()` ÷ fit |\n|---|---|---:|---:|")
    for form, A, sigma in (("dense", tall, None), ("sparse", grid, 1.0)):
        for loss in (rc.Huber(), rc.L1()):
            problem = rc.Problem(A, random.standard_t(5, A.shape[0]), loss, sigma=sigma)
            start = time.process_time()
            fit = rc.solve(problem)
            base = time.process_time() - start
            # A copy starts without what the fit has cached.
            errors = seconds(lambda one: one.standard_errors, replace(fit))
            summary = seconds(rc.Fit.summary, fit)
            size = f"{form}, {A.shape[0]:,} × {A.shape[1]:,}"
            print(
                f"| {size} | {type(loss).__name__} | {errors / base:.2g} | {summary / base:.2g} |"
            )


if __name__ == "__main__":
    main()
