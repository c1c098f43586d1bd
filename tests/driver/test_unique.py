"""`fit.unique` against the width of the optimal set, which two more linear programmes measure."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import robustcvx as rc
from tests.cases import random_problem


def width(A, y, weights, tau):
    m, n = A.shape
    rows = {"A_eq": sp.hstack([sp.csr_array(A), sp.eye(m), -sp.eye(m)]), "b_eq": y}
    cost, free = np.r_[np.zeros(n), weights * tau, weights * (1 - tau)], [(None, None)] * n
    reduced = linprog(cost, bounds=free + [(0, None)] * 2 * m, **rows).lower.marginals[n:]
    face = free + [(0, 0 if value > 1e-9 else None) for value in reduced]
    along = np.r_[np.random.default_rng(0).normal(size=n), np.zeros(2 * m)]
    return -sum(linprog(side * along, bounds=face, **rows).fun for side in (1, -1))


def test_against_linear_programmes():
    answers = []
    for seed in (seed for seed in range(100) if seed % 5 != 4):
        (A, y, options), tau = random_problem(seed), (0.5, 0.25)[seed // 5 % 2]
        answers.append(width(A, y, options.get("weights", np.ones(len(y))), tau) < 1e-8)
        solver = ("simplex", "dikin", "auto")[seed % 3]
        assert rc.fit(A, y, rc.Quantile(tau), solver=solver, **options).unique == answers[-1], seed
    assert 10 < sum(answers) < len(answers) - 10


@pytest.mark.parametrize("solver", ["simplex", "dikin", "interior-point", "ecos", "highs"])
@pytest.mark.parametrize(
    ("y", "unique"),
    [([0, 1], False), ([0, 1, 1, 2], True), ([0, 1, 1 + 1e-6, 2], False), ([0, 1, 2, 1e20], False)],
)
def test_a_median_whichever_solver_found_it(solver, y, unique):
    assert rc.fit(np.ones(len(y)), y, rc.L1(), solver=solver).unique is unique


def test_rounding_does_not_change_the_answer():
    A, y, _ = random_problem(136)
    assert rc.fit(A, y + A @ np.full(A.shape[1], 1e6), rc.L1()).unique is True
    A = np.random.default_rng(0).normal(size=(3, 3))
    assert rc.fit(A, [1, 2, 3], rc.L1()).unique is True
