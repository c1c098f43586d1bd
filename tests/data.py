"""Seeded data, and the losses written out from their definitions."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import robustcvx as rc


def regression(rows=60, columns=4, seed=0):
    """An intercept, normal columns, unit noise and a tenth of the rows shifted."""
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    y = A @ rng.normal(size=columns) + rng.normal(size=rows)
    y[::10] += rng.normal(8, 4, len(y[::10]))
    return A, y


def levelling(side, seed=0, *, free=False):
    """Height differences on a grid with one diagonal. Point 0 is the datum unless `free`."""
    rng = np.random.default_rng(seed)
    point = np.arange(side * side).reshape(side, side)
    start = np.r_[point[:, :-1].ravel(), point[:-1].ravel(), point[:-1, :-1].ravel()]
    end = np.r_[point[:, 1:].ravel(), point[1:].ravel(), point[1:, 1:].ravel()]
    identity = sp.eye_array(side * side, format="csr")
    A = (identity[end] - identity[start])[:, 0 if free else 1 :]
    sigma = rng.uniform(1e-3, 3e-3, len(start))
    y = A @ rng.normal(100, 10, A.shape[1]) + sigma * rng.normal(size=len(start))
    y[::40] += 0.05
    return A, y, sigma


def written_out(loss, t, weights):
    """The loss as a user would write it in cvxpy."""
    match loss:
        case rc.L2():
            return weights @ cp.square(t) / 2
        case rc.L1():
            return weights @ cp.abs(t)
        case rc.Quantile(tau=tau):
            return weights @ cp.maximum(tau * t, (tau - 1) * t)
        case rc.Huber(threshold=threshold, scale=scale):
            return weights @ cp.huber(t, threshold * (scale or 1)) / 2
        case rc.Power(m=m):
            return weights @ cp.power(cp.abs(t), m)
        case rc.Minimax():
            return cp.max(cp.abs(t[weights > 0]))


def plain_optimum(objective, constraints=(), tol=1e-9):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_iter=200)
    assert problem.status == "optimal"
    return problem.value
