"""Cellmer and Bobojć's iterates, Fuchs' routes to Huber's estimate, and Chang and Guo's Newton."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import toeplitz

import robustcvx as rc
from tests.cases import levelling


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(60), rng.normal(size=(60, 3))]
    return A, A @ [1, 2, 3, 4] + rng.normal(size=60) + 12 * (np.arange(60) % 10 == 0)


@pytest.mark.parametrize("m", [4, 6, 8, 10, 12])
def test_cellmers_tables_3_and_4(example, m):
    paper = example("cellmer_power")
    for data, first, table in paper.TABLES.values():
        printed = np.array([first, *table[m]])
        ours = paper.iterates(*data, m)[: len(printed)]
        assert ours[:, :-1].round(4) == pytest.approx(printed[:, :-1], abs=1e-12)
        # The paper rounds twice: 17.46 mm stands as 0.018.
        assert ours[:, -1] == pytest.approx(printed[:, -1], abs=0.55e-3)


@pytest.mark.parametrize("m", [4, 8, 12])
@pytest.mark.parametrize("name", ["THROUGH_ORIGIN", "WITH_OFFSET"])
def test_cellmers_undamped_process_does_not_converge(example, name, m):
    A, y = getattr(example("cellmer_power"), name)
    with pytest.warns(rc.ConvergenceWarning, match="did not settle"):
        fit = rc.fit(A, y, rc.Power(m), solver=rc.solvers.IRLS(damping=1), max_iter=300)
    assert fit.status == "iteration_limit"


def test_damped_process_and_newton_reach_cellmers_optimum(example):
    for solver in ("irls", rc.solvers.IRLS(damping=0.1), "newton"):
        fit = rc.fit(*example("cellmer_power").WITH_OFFSET, rc.Power(8), solver=solver)
        assert fit.x == pytest.approx([0.1007300, 0.4072712], abs=6e-8)


@pytest.mark.parametrize("solver", ["osqp", "clarabel", "alternating", "irls", "newton"])
def test_fuchs_conditions_8_and_9(data, solver):
    (A, y), h = data, 1.345
    fit = rc.fit(A, y, rc.Huber(h, scale=1), solver=solver)
    B = np.c_[A, np.eye(len(y))[:, fit.outliers]]
    Z, signs = np.r_[fit.x, fit.outlier_sizes], np.r_[np.zeros(4), np.sign(fit.outlier_sizes)]
    assert len(fit.outliers) >= 6
    assert pytest.approx(np.linalg.solve(B.T @ B, B.T @ y - h * signs), abs=1e-6) == Z
    assert np.abs(np.delete(y - B @ Z, fit.outliers)).max() < h


@pytest.mark.parametrize("loss", [rc.Huber(), rc.Huber(scale=0.5)])
def test_fuchs_four_routes_give_one_estimate(data, loss):
    expected = rc.fit(*data, loss, solver="osqp")
    for solver in ("alternating", "irls", "newton"):
        fit = rc.fit(*data, loss, solver=solver)
        assert fit.x == pytest.approx(expected.x, abs=1e-6)
        assert fit.outliers.tolist() == expected.outliers.tolist()


def test_the_alternation_takes_the_papers_steps(data):
    (A, y), u = data, 0.0
    fit = rc.fit(A, y, rc.Huber(1, scale=1), solver="alternating", keep_iterates=True)
    for x in fit.history.iterates[:20]:
        assert x == pytest.approx(np.linalg.pinv(A) @ (y - u), abs=1e-11)
        u = np.maximum(y - A @ x - 1, 0) + np.minimum(y - A @ x + 1, 0)


def test_irls_takes_the_papers_steps_with_a_new_scale_each_time(data):
    (A, y), w = data, np.ones(60)
    for x in rc.fit(A, y, rc.Huber(), solver="irls", keep_iterates=True).history.iterates[:8]:
        assert x == pytest.approx(np.linalg.solve(A.T * w @ A, A.T * w @ y), abs=1e-7)
        r = np.abs(y - A @ x)
        h = 1.345 * np.median(r) / 0.6744897502
        w = h / np.maximum(h, r)


def test_momentum_is_faster_and_still_descends(data):
    loss = rc.Huber(0.05, scale=1)
    plain = rc.fit(*data, loss, solver=rc.solvers.Alternating(accelerate=False))
    fast = rc.fit(*data, loss, solver="alternating")
    assert fast.iterations < plain.iterations / 2
    assert fast.x == pytest.approx(plain.x, abs=1e-8)
    assert np.diff(fast.history.objective).max() < 1e-12


@pytest.mark.parametrize("kind", ["dense", "blocks", "network", "weights", "gross"])
def test_alternation_with_a_covariance(data, kind):
    A, y = data
    if kind == "network":
        A, y = levelling(11, np.random.default_rng(1))
        y = 1000 * y
    cov, weights = toeplitz(0.7 ** np.arange(len(y))), None
    if kind in ("blocks", "network"):
        cov = sp.block_diag([cov[:4, :4]] * 10 + [2 * sp.eye_array(len(y) - 40)], format="csr")
    if kind == "weights":
        weights = np.arange(60) % 3
    loud = np.where(np.arange(len(y)) == 10, 1e20, y) if kind == "gross" else y
    fit = rc.fit(A, loud, rc.Huber(), cov=cov, weights=weights, solver="alternating")
    expected = rc.fit(A, y, rc.Huber(), cov=cov, weights=weights, solver="clarabel")
    assert fit.status == "optimal"
    assert np.diff(fit.history.objective).max() <= 1e-12 * fit.objective
    if kind == "network":
        assert fit.objective == pytest.approx(expected.objective, rel=1e-6)
    else:
        assert fit.x == pytest.approx(expected.x, abs=1e-5)


@pytest.mark.parametrize("solver", ["newton", "alternating"])
@pytest.mark.parametrize("threshold", [1e-4, 1e-8])
def test_a_tiny_threshold_gives_the_l1_fit(data, solver, threshold):
    fit = rc.fit(*data, rc.Huber(threshold, scale=1), solver=solver)
    assert fit.x == pytest.approx(rc.fit(*data, rc.L1(), solver="highs").x, abs=10 * threshold)


def test_newton_starts_with_no_row_inside_the_threshold(data):
    fit = rc.fit(*data, rc.Huber(scale=1), solver="newton", x0=[1e3, 0, 0, 0])
    assert fit.x == pytest.approx(rc.fit(*data, rc.Huber(scale=1), solver="osqp").x, abs=1e-6)
    assert np.diff(fit.history.objective).max() < 1e-9
