"""A working set of columns, held to the general certificate over all columns and to peers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, QuantileRegressor

import robustcvx as rc
from robustcvx import kernels
from robustcvx.engine.wide.gap import relative_gap
from robustcvx.engine.wide.restricted import by_engine
from robustcvx.engine.wide.statement import Statement

needs_kernels = pytest.mark.skipif(not kernels.available(), reason="the kernels are not built")
KINDS = ["plain", "correlated", "ties", "repeated", "sparse", "gross", "offset", "units", "weights"]
COMPILED = [rc.Huber(scale=1), rc.Huber(), rc.L1(), rc.Quantile(0.8), rc.LogCosh()]
HALVES = rc.Blocks([(slice(0, 20), rc.L1()), (slice(20, 40), rc.L2())])
OTHERS = [rc.L2(), rc.Power(4), rc.Minimax(), rc.DeadZone(0.5), rc.Berhu(1), HALVES]


def wide(kind="plain", seed=0, rows=40, size=120):
    """A, y and the other arguments, with a free intercept."""
    rng = np.random.default_rng(seed)
    A, alpha, options = rng.normal(size=(rows, size)), np.r_[0, np.full(size - 1, 3.0)], {}
    if kind == "correlated":
        A, alpha = 0.1 * A + rng.normal(size=(rows, 1)) + 5, alpha / 10
    elif kind in ("ties", "sparse"):
        A, alpha = (A > 0.5) * (1.0 if kind == "ties" else A), alpha / 3
    elif kind == "repeated":
        A[:, 50:60] = A[:, 1:11]
    A[:, 0] = 1
    y = 2 * A[:, :6] @ rng.normal(size=6) + rng.normal(size=rows) + 20 * (rng.random(rows) < 0.1)
    y = {"ties": y.round(), "gross": np.r_[1e20, y[1:]], "offset": y + 1e9}.get(kind, y)
    if kind == "units":
        units = 10 ** rng.uniform(-6, 6, size)
        A, alpha = A * units, alpha * units
    elif kind == "weights":
        options = {"weights": rng.integers(0, 3, rows), "sigma": rng.uniform(0.5, 2, rows)}
    return sp.csr_array(A) if kind == "sparse" else A, y, {"penalty": rc.Lasso(alpha), **options}


def check(fit):
    assert fit.status == "optimal" and "working set" in fit.message
    assert rc.certify(fit.problem, fit.x, tol=1e-9).ok


@needs_kernels
@settings(max_examples=45)
@given(st.sampled_from(KINDS), st.integers(0, 1000), st.sampled_from(COMPILED))
def test_the_general_certificate_holds_over_all_columns(kind, seed, loss):
    A, y, options = wide(kind, seed)
    check(rc.fit(A, y, loss, **options))


@pytest.mark.parametrize("loss", OTHERS, ids=repr)
@pytest.mark.parametrize("kind", ["plain", "sparse"])
def test_any_loss(loss, kind):
    A, y, options = wide(kind)
    fit = rc.fit(A, y, loss, **options)
    check(fit)
    whole = rc.fit(A, y, loss, solver="interior-point", **options)
    assert fit.objective == pytest.approx(whole.objective, rel=1e-8)


@pytest.mark.parametrize("loss", [rc.Minimax(), rc.Huber(), HALVES, 5 * rc.L1()], ids=repr)
@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_engines_dual_point_meets_the_lasso_on_the_support(loss, is_correlated):
    A, y, _ = wide(size=12)
    cov = 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40))) if is_correlated else None
    statement = Statement.of(rc.Problem(A, 1e3 * y, loss, cov=cov, penalty=rc.Lasso(0.05)))
    found = by_engine(statement, np.arange(12), 1e-9)
    used = np.abs(found.x) > 1e-3
    expected = 0.05 * np.sign(found.x[used])
    assert used.any() and statement.gradient(found.z)[used] == pytest.approx(expected, rel=1e-4)


@needs_kernels
@given(st.integers(0, 1000), st.floats(-7, -1), st.sampled_from([0.0, 2.0]), st.booleans())
def test_the_gap_of_a_spoilt_answer_covers_its_excess(seed, digits, ridge, spoils_dual):
    (A, y, _), rng, loss = wide(seed=seed), np.random.default_rng(seed), rc.Huber(scale=1)
    best = rc.fit(A, y, loss, penalty=rc.Lasso(3) + rc.Ridge(ridge))
    statement = Statement.of(best.problem)
    x = best.x + 10**digits * rng.normal(size=120) * (rng.random(120) < 0.1)
    z = loss.influence(y - A @ x if spoils_dual else best.residuals)
    gap = relative_gap(statement.columns(np.arange(120)), loss.curve(), y, x, z)
    objective = loss.value(y - A @ x).sum() + 3 * np.abs(x).sum() + ridge * x @ x / 2
    assert gap >= (objective - best.objective) / objective - 1e-12


def test_scikit_learn_agrees():
    A, y, _ = wide(rows=50, size=300)
    net = ElasticNet(0.2, l1_ratio=0.7, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, y)
    fit = rc.fit(A, y, rc.L2(), penalty=rc.Lasso(50 * 0.14) + rc.Ridge(50 * 0.06))
    assert fit.x == pytest.approx(net.coef_, abs=1e-8)
    assert ((fit.x == 0) == (net.coef_ == 0)).all()
    peer = QuantileRegressor(quantile=0.3, alpha=0.05, fit_intercept=False).fit(A, y)
    fit = rc.fit(A, y, rc.Quantile(0.3), penalty=rc.Lasso(50 * 0.05))
    assert fit.x == pytest.approx(peer.coef_, abs=1e-7)
    assert np.count_nonzero(fit.x) == np.count_nonzero(np.abs(peer.coef_) > 1e-9)


def test_any_spelling_of_the_lasso_and_any_start():
    A, y, _ = wide()
    expected = rc.fit(A, y, rc.Huber(scale=1), penalty=rc.Lasso(3)).x
    for options in ({"penalty": lambda x: 1.5 * cp.norm1(2 * x)}, {"x0": np.full(120, 1e3)}):
        fit = rc.fit(A, y, rc.Huber(scale=1), **{"penalty": rc.Lasso(3), **options})
        check(fit)
        assert fit.x == pytest.approx(expected, abs=1e-7)


def test_other_declarations_keep_all_columns():
    A, y, _ = wide()
    for options in (
        {"penalty": lambda x: cp.norm1(x - 1)},
        {"penalty": lambda x: cp.sum(cp.pos(x)) + cp.norm1(x)},
        {"penalty": rc.Lasso(3), "constraints": rc.Bounds(0, None)},
    ):
        assert Statement.of(rc.Problem(A, y, rc.L1(), **options)) is None


def test_dependent_free_columns_are_still_named():
    A, y, _ = wide()
    A[:, 1] = 2
    with pytest.warns(rc.RankWarning, match="columns 0, 1"):
        rc.fit(A, y, rc.Huber(scale=1), penalty=rc.Lasso(np.r_[0, 0, np.ones(118)]))
