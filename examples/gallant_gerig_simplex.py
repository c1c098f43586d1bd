"""Gallant and Gerig's two counterexamples to L1 fitting by reweighted least squares.

They are from "Comments on computing minimum absolute deviations regressions by iterative least
squares regressions and by linear programming", Institute of Statistics Mimeograph 911 (1974).
"""

import warnings

import numpy as np

import robustcvx as rc

T = 0.01


def compare(y, irls, paper):
    problem = rc.Problem(np.ones(len(y)), y, rc.L1())
    with warnings.catch_warnings():
        # The failure is the point here; the status shows it.
        warnings.simplefilter("ignore", rc.ConvergenceWarning)
        reweighted = rc.solve(problem, irls, keep_iterates=True)
    print(f"y = {y}, median {np.median(y):g}")
    print(f"  the paper's steps  {paper}")
    print(f"  our steps          {(reweighted.history.iterates[:2, 0].round(9) + 0).tolist()}")
    for fit in (reweighted, rc.solve(problem, "simplex"), rc.solve(problem, "dikin")):
        print(f"  {fit.solver:<8}{round(fit.x[0], 9) + 0:13.9f}  {fit.status}")


def main():
    print("The first step is right, and the second leaves it:")
    compare([-1, -1, 0, 0, 2], rc.solvers.IRLS(), [0.0, -0.4])
    print("\nThe steps settle on the wrong answer:")
    compare([-1, 3 * T, 1], rc.solvers.IRLS(zero_threshold=2.5 * T), [T, T])


if __name__ == "__main__":
    main()
