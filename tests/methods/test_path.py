"""Paths of penalties, and the estimator that cross-validates one."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.model_selection import GroupKFold
from sklearn.utils.estimator_checks import check_estimator

import robustcvx as rc
from robustcvx.estimators import RobustRegressorCV
from robustcvx.estimators.cross_validated import trimmed_losses
from robustcvx.report import plot_path
from tests.data import regression

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.SpeedWarning")
A, Y = regression(50, 8)
FREE_INTERCEPT = rc.Lasso(np.r_[0, np.ones(7)])
LOSSES = [rc.L1(), rc.Quantile(0.2), rc.Huber(), rc.Huber(scale=1), rc.L2(), rc.Minimax()]


@pytest.mark.parametrize("shape", [(50, 8), (20, 150)])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_least_squares_follows_scikit_learns_path(shape, kind):
    X, y = regression(*shape)
    path = rc.fit_path(kind(X), y, rc.L2(), rc.Lasso(1), count=12)
    assert path.alphas[0] == pytest.approx(np.abs(y @ X).max(), rel=1e-5)
    expected = lasso_path(X, y, alphas=path.alphas / len(y), tol=1e-14, max_iter=10**5)[1]
    assert path.x == pytest.approx(expected.T, abs=1e-7)
    assert path.predict(X[:3]) == pytest.approx(X[:3] @ expected, abs=1e-6)


@given(st.integers(0, 1000), st.sampled_from(LOSSES), st.sampled_from([6, 60]))
def test_a_path_starts_at_the_last_zero_and_is_certified(seed, loss, size):
    X, y = regression(30, size, seed)
    penalty = rc.Lasso(np.r_[0, np.linspace(1, 2, size - 1)])
    path = rc.fit_path(X, y + 100, loss, penalty, count=5, ratio=0.05)
    assert not path.x[0, 1:].any() and (path.status == "optimal").all()
    assert rc.fit(X, y + 100, loss, penalty=0.99 * path.alphas[0] * penalty).x[1:].any()
    for alpha, fit in zip(path.alphas, path, strict=True):
        assert fit.problem.penalty.alpha == pytest.approx(alpha * penalty.alpha)
        assert rc.certify(fit.problem, fit.x, tol=1e-9).ok


@pytest.mark.parametrize(
    ("loss", "penalty", "options"),
    [
        (rc.Huber(scale=1), rc.GroupLasso(1, [[1, 2, 3], [4, 5, 6, 7]]), {}),
        (rc.L1(), FREE_INTERCEPT, {"constraints": rc.Bounds(0, None)}),
        (rc.L2(), lambda x: cp.norm2(x[1:]), {}),
    ],
)
def test_other_declarations_start_at_zero_too(loss, penalty, options):
    path = rc.fit_path(A, Y, loss, penalty, count=3, ratio=0.5, **options)
    assert np.abs(path.x[0, 1:]).max() < 1e-7 < 1e-3 < np.abs(path.x[1, 1:]).max()


def test_a_ridge_runs_from_nearly_zero_to_nearly_free():
    path = rc.fit_path(A, Y, rc.L2(), rc.Ridge(1), count=4)
    free = np.linalg.lstsq(A, Y)[0]
    assert np.abs(path.x[0]).max() < 1e-3 * np.abs(free).max()
    assert path.x[-1] == pytest.approx(free, abs=0.02)
    for alpha, x in zip(path.alphas, path.x, strict=True):
        assert x == pytest.approx(np.linalg.solve(A.T @ A + alpha * np.eye(8), Y @ A), abs=1e-7)


def test_given_alphas_are_sorted_and_may_end_at_zero():
    frame = pd.DataFrame(A, columns=list("abcdefgh"))
    path = rc.fit_path(frame, Y, rc.L1(), FREE_INTERCEPT, alphas=[0, 5, 1])
    assert path.alphas.tolist() == [5, 1, 0] and list(path[0].coefficients) == list("abcdefgh")
    assert path.objective[-1] == pytest.approx(rc.fit(A, Y, rc.L1()).objective)
    assert (pickle.loads(pickle.dumps(path)).x == path.x).all()


def test_one_warning_names_the_unproved_fits():
    with pytest.warns(rc.ConvergenceWarning, match="fits 0, 1 of the path") as caught:
        path = rc.fit_path(A, Y, rc.L1(), FREE_INTERCEPT, alphas=[2, 1], max_iter=1)
    assert len(caught) == 1 and set(path.status) == {"iteration_limit"}


@pytest.mark.parametrize(
    ("penalty", "options", "cause"),
    [
        (None, {}, "needs a penalty"),
        (rc.Lasso(0), {}, "zero on every coefficient"),
        (rc.Lasso([1, 2]), {}, "2 entries"),
        (rc.Lasso(1), {"count": 0}, "count"),
        (rc.Lasso(1), {"ratio": 2}, "ratio"),
        (rc.Lasso(1), {"alphas": [1, -1]}, "place 1 has -1"),
        (rc.Lasso(1), {"alphas": []}, "empty"),
        (rc.Lasso(1), {"solver": "simplx"}, "did you mean"),
    ],
)
def test_bad_input_is_named(penalty, options, cause):
    with pytest.raises(rc.InputError, match=cause):
        rc.fit_path(A, Y, rc.L1(), penalty, **options)


def test_the_plot_draws_the_penalised_coefficients():
    path = rc.fit_path(A, Y, rc.Huber(), FREE_INTERCEPT, count=6, names=list("_bcdefg$"))
    figure = plot_path(path)
    figure.draw_without_rendering()
    drawn = sorted(line.get_ydata()[-1] for line in figure.axes[0].lines)
    assert drawn == sorted(path.x[-1, 1:])


def test_without_trimming_least_squares_chooses_as_scikit_learn_does():
    X = A[:, 1:]
    ours = RobustRegressorCV(rc.L2(), count=15, trim=0).fit(X, Y)
    theirs = LassoCV(alphas=ours.alphas_ / 50, tol=1e-12).fit(X, Y)
    assert 2 * ours.cv_losses_ == pytest.approx(theirs.mse_path_.mean(axis=1))
    assert ours.alpha_ == pytest.approx(50 * theirs.alpha_)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-7)


def test_the_size_of_outliers_does_not_move_the_choice():
    rng = np.random.default_rng(0)
    X, is_wrong = rng.normal(size=(60, 30)), np.arange(60) % 10 == 0
    y = X[:, :3] @ [4, -3, 2] + 0.5 * rng.normal(size=60)
    # Under a far weaker penalty, thirty columns would fit the outliers themselves.
    model = RobustRegressorCV(count=10, ratio=0.03, cv=GroupKFold(3))
    found = [
        model.fit(X, y + size * is_wrong, groups=np.arange(60) % 7).coef_ for size in (1e3, 1e20)
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-6)
    assert found[0] == pytest.approx(np.r_[4, -3, 2, np.zeros(27)], abs=0.5)


def test_trimming_counts_a_weight_as_repeated_rows():
    t, weights = np.array([[1.0, -2, 3, 100]]), np.array([2.0, 1, 5, 2])
    assert trimmed_losses(rc.L1(), t, weights, 0.3) == pytest.approx([(2 * 1 + 2 + 4 * 3) / 7])


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
def test_scikit_learns_own_checks():
    model = RobustRegressorCV(rc.Huber(scale=1), count=3, cv=2)
    results = check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_a_high_breakdown_path_needs_alphas():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 2))
    y = A @ [2, 1] + 0.1 * rng.normal(size=40)
    A[:6, 0] += 10
    with pytest.raises(rc.InputError, match="give alphas"):
        rc.fit_path(A, y, rc.MM(), rc.Lasso(1))
    path = rc.fit_path(A, y, rc.MM(samples=20), rc.Lasso(1), alphas=[1e-3])
    assert path.x[-1] == pytest.approx([2, 1], abs=0.1)
