import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg

import robustcvx as rc
from tests.data import levelling


@pytest.fixture(params=["qdldl", "cholmod"], autouse=True)
def factor(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("cvxopt")
    threshold = 0 if request.param == "cholmod" else np.inf
    monkeypatch.setattr("robustcvx.linalg.sparse_factor._CHOLMOD_FROM", threshold)


def l1_by_highs(A, y, sigma):
    """The dual programme: the largest yᵀz with Aᵀz = 0 and |z| ≤ 1/σ."""
    y = y - A @ scipy.sparse.linalg.lsqr(A, y, atol=1e-12, btol=1e-12)[0]
    bounds = np.c_[-1 / sigma, 1 / sigma]
    return -scipy.optimize.linprog(-y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("equal_sigmas", [False, True])
def test_l1_on_a_levelling_grid_is_a_spanning_tree(equal_sigmas):
    A, y, sigma = levelling(20)
    sigma = np.full(len(y), 2e-3) if equal_sigmas else sigma
    fit = rc.fit(A, y, rc.L1(), sigma=sigma)
    assert fit.objective == pytest.approx(l1_by_highs(A, y, sigma), rel=1e-7)
    assert np.linalg.matrix_rank(A[np.abs(fit.residuals) < 1e-12].toarray()) == A.shape[1]
    assert fit.unique != equal_sigmas


@pytest.mark.parametrize(
    "loss", [rc.L2(), rc.L1(), rc.Huber(), rc.Power(4), rc.Minimax()], ids=repr
)
def test_a_free_network_warns_unless_a_dense_row_fixes_its_datum(loss):
    A, y, sigma = levelling(18, free=True)
    fixed = rc.fit(A[:, 1:], y, loss, sigma=sigma)
    with pytest.warns(rc.RankWarning, match="columns 0, 1, 2"):
        assert rc.fit(A, y, loss, sigma=sigma).objective == pytest.approx(fixed.objective, rel=1e-8)
    centred = rc.fit(A, y, loss, sigma=sigma, constraints=[rc.Linear(np.ones(324), 0, 0)])
    assert centred.objective == pytest.approx(fixed.objective, rel=1e-8)
    assert centred.x.sum() == pytest.approx(0, abs=1e-9)


def test_dense_columns_and_rows_are_not_spread():
    A, y, sigma = levelling(50)
    rng = np.random.default_rng(0)
    A = sp.hstack([A, 1.7e9 + np.arange(len(y))[:, None], np.ones((len(y), 1))], format="csr")
    row = rng.normal(size=(1, A.shape[1])) * (np.arange(A.shape[1]) < A.shape[1] - 2)
    A, y, sigma = sp.vstack([A, row]), np.r_[y, 0], np.r_[sigma, 1e3]
    tracemalloc.start()
    fit = rc.fit(A, y, rc.L1(), sigma=sigma)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.status == "optimal"
    assert peak < 8 * A.shape[1] ** 2 / 2


@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber(1e9)], ids=repr)
def test_a_banded_covariance_gives_generalised_least_squares(loss):
    A, y, sigma = levelling(14)
    cov = sp.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(len(y),) * 2) * np.outer(
        sigma, sigma
    )
    whiten = np.linalg.inv(np.linalg.cholesky(cov.toarray()))
    x, squares, *_ = np.linalg.lstsq(whiten @ A.toarray(), whiten @ y)
    fit = rc.fit(A, y, loss, cov=cov)
    assert fit.x == pytest.approx(x, abs=1e-8)
    assert fit.objective == pytest.approx(squares[0] / 2, rel=1e-8)


@pytest.mark.parametrize("solver", ["interior-point", "cvxpy"])
def test_what_an_l1_fit_leaves_over_can_be_fitted_again(solver):
    # More than half of this y is next to zero, without being zero.
    A, y, sigma = levelling(14)
    A, y, sigma = A[:364], y[:364], sigma[:364]
    first = rc.fit(A, y, rc.L1(), sigma=sigma)
    left = first.residuals + 1e-11 * np.cos(np.arange(364))
    again = rc.fit(A, left, rc.L1(), sigma=sigma, solver=solver)
    assert again.objective == pytest.approx(first.objective, rel=1e-6)


def test_thinning_the_factor_changes_no_answer(monkeypatch):
    A, y, sigma = levelling(25)
    monkeypatch.setattr("robustcvx.solvers.constraint_reduction._LEAST_UNKNOWNS", 0)
    fit = rc.fit(A, y, rc.L1(), sigma=sigma)
    assert fit.objective == pytest.approx(l1_by_highs(A, y, sigma), rel=1e-7)
