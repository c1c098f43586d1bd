"""The normal equations with cones, and the short cuts before the interior point."""

import numpy as np
import pytest
import scipy.sparse as sp

import robustcvx as rc
from robustcvx.linalg.normal import normal_equations
from robustcvx.solvers.cones import ConeHessian, ConeNormal, Cones


@pytest.mark.parametrize("kind", ["dense", "sparse", "dense beside sparse"])
def test_the_mixed_rows_give_the_blocks_quadratic_form(kind):
    rng = np.random.default_rng(0)
    cones = Cones(np.array([0, 2, 3]), 5 + np.arange(45), np.array([2, 40, 3]))
    G = rng.normal(size=(50, 8))
    G[2] = 0
    hessian, D = ConeHessian.around(cones, rng.uniform(1, 2, 50)), np.zeros((50, 50))
    D[[1, 4], [1, 4]] = hessian.diagonal[[1, 4]]
    for cone, head in enumerate(cones.heads):
        tail, q, e = cones.tails[cones.owners == cone], np.zeros(50), np.eye(50)[head]
        q[tail] = rng.normal(size=len(tail))
        q /= np.linalg.norm(q)
        across, radial, coupling = rng.uniform(0.1, 2, 3)
        hessian.diagonal[tail], hessian.direction[tail] = across, q[tail]
        hessian.radial[head], hessian.coupling[head] = radial, coupling
        D += hessian.diagonal[head] * np.outer(e + coupling * q, e + coupling * q)
        D += (radial - across) * np.outer(q, q) + across * np.diag(q != 0)
    matrix = G if kind == "dense" else sp.csr_array(G)
    normal = ConeNormal(matrix, cones, np.linalg.norm(G, axis=1), 3 * ("beside" in kind))
    normal.factor(hessian)
    v, dt = rng.normal(size=8), rng.normal(size=50)
    assert normal.solve(G.T @ D @ G @ v) == pytest.approx(v, abs=1e-8)
    assert hessian.times(dt) == pytest.approx(D @ dt)


def test_eliminating_sparse_columns_keeps_the_light_rows_digits():
    rng = np.random.default_rng(0)
    dense, weights = rng.normal(size=(30, 3)), np.r_[np.full(30, 1e14), np.ones(30)]
    matrix = sp.block_array([[dense, sp.eye_array(30)], [None, sp.eye_array(30)]], format="csr")
    normal = normal_equations(matrix, dense_width=3)
    normal.factor(weights)
    # The heavy rows make u = −G x, which leaves GᵀG x on the light ones.
    expected = np.linalg.solve(dense.T @ dense, np.ones(3))
    assert normal.solve(np.r_[np.ones(3), np.zeros(30)])[:3] == pytest.approx(expected, rel=1e-2)


def tall(seed):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(4000), rng.normal(size=(4000, 3))]
    return A, A.sum(axis=1) + rng.normal(size=4000) + 30 * (rng.random(4000) < 0.1)


@pytest.mark.parametrize(
    "loss", [rc.CVaR(0.97), rc.Minimax(), rc.Grouped(rc.Minimax(), 2)], ids=repr
)
def test_a_working_set_ends_at_the_optimum_of_all_rows(loss, monkeypatch):
    fit = rc.fit(*tall(0), loss, solver="interior-point")
    monkeypatch.setattr("robustcvx.solvers.working_set._LEAST_ROWS", np.inf)
    whole = rc.fit(*tall(0), loss, solver="interior-point")
    assert fit.status == whole.status == "optimal"
    assert fit.objective == pytest.approx(whole.objective, rel=1e-9)


@pytest.mark.parametrize("repeats", [0, 30])
def test_newtons_method_finds_a_geometric_median_also_at_a_data_point(repeats):
    points = np.random.default_rng(0).normal(size=(400, 2))
    points[:repeats] = 0.01
    fit = rc.fit(np.tile(np.eye(2), (400, 1)), points.ravel(), rc.Grouped(rc.L1(), 2))
    # The unit vectors to the other points add up to no more than the points at the median.
    others = (points - fit.x)[repeats:]
    pull = (others / np.linalg.norm(others, axis=1)[:, None]).sum(axis=0)
    assert fit.status == "optimal" and np.linalg.norm(pull) <= repeats + 1e-7
    assert not repeats or fit.x == pytest.approx([0.01, 0.01], abs=1e-8)


@pytest.mark.parametrize("loss", [rc.L1(), rc.Minimax()], ids=repr)
def test_a_network_with_many_optima_is_certified(loss):
    """Most lengths in a network can trade against their neighbours at next to no cost."""
    point, rng = np.arange(400).reshape(20, 20), np.random.default_rng(0)
    start = np.r_[point[:, :-1].ravel(), point[:-1].ravel(), point[:-1, :-1].ravel()]
    end = np.r_[point[:, 1:].ravel(), point[1:].ravel(), point[1:, 1:].ravel()]
    identity = sp.eye_array(400, format="csr")
    A = sp.kron((identity[end] - identity[start])[:, 1:], sp.eye_array(2), format="csr")
    fit = rc.fit(A, rng.standard_t(2, A.shape[0]), rc.Grouped(loss, 2), solver="interior-point")
    assert fit.status == "optimal" and fit.iterations < 40
