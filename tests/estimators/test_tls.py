"""RobustTLSRegressor as scikit-learn uses it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robustcvx as rc
from robustcvx.estimators import RobustTLSRegressor

RNG = np.random.default_rng(0)
TRUE = RNG.normal(0, 3, (60, 2))
X = TRUE + RNG.normal(0, [0.2, 0.4], (60, 2))
Y = 10 + TRUE @ [0.5, -0.3] + RNG.normal(0, 0.3, 60)
BLUNDERS = 4 * (np.arange(60) % 10 == 0)


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(RobustTLSRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_plain_tls_is_the_least_principal_axis(form):
    sigma, weights = np.array([0.2, 0.4, 0.3]), np.linspace(0, 2, 60)
    model = RobustTLSRegressor(threshold=np.inf, sigma=sigma).fit(form(X), Y, weights)
    axis = np.linalg.eigh(np.cov((np.c_[X, Y] / sigma).T, aweights=weights))[1][:, 0] / sigma
    assert_allclose(model.coef_, -axis[:2] / axis[2])
    assert weights @ (Y - model.predict(form(X))) == pytest.approx(0, abs=1e-9)


def test_a_weight_repeats_a_row():
    weights, y = np.arange(60) % 4, Y + BLUNDERS
    rows = np.repeat(np.arange(60), weights)
    weighted, repeated = (
        RobustTLSRegressor().fit(X, y, weights),
        RobustTLSRegressor().fit(X[rows], y[rows]),
    )
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-7)
    assert weighted.scale_ == pytest.approx(repeated.scale_)


def test_with_every_feature_exact_it_is_hubers_regression():
    frame, y = pd.DataFrame(X, columns=["a", "b"]), Y + BLUNDERS
    model = RobustTLSRegressor(scale=0.3, exact_columns=["a", "b"]).fit(frame, y)
    huber = rc.fit(np.c_[np.ones(60), X], y, rc.Huber(scale=0.3))
    assert_allclose([model.intercept_, *model.coef_], huber.x, rtol=1e-7)
    assert np.flatnonzero(model.outliers_).tolist() == huber.outliers.tolist()


def test_exact_dummies_that_add_up_to_the_intercept():
    dummies = np.eye(3)[np.arange(60) % 3]
    with pytest.warns(rc.RankWarning, match="'x4'"):
        model = RobustTLSRegressor(exact_columns=[2, 3, 4]).fit(np.c_[X, dummies], Y)
    reduced = RobustTLSRegressor(exact_columns=[2, 3]).fit(np.c_[X, dummies[:, 1:]], Y)
    assert_allclose(model.predict(np.c_[X, dummies]), reduced.predict(np.c_[X, dummies[:, 1:]]))


def test_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(with_std=False), RobustTLSRegressor(scale=0.3))
    grid = {"robusttlsregressor__threshold": [np.inf, 1.0]}
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error", cv=3)
    assert search.fit(X, Y + BLUNDERS).best_estimator_[-1].threshold == 1.0


def test_sigma_needs_an_entry_for_y():
    with pytest.raises(rc.InputError, match="then one for y"):
        RobustTLSRegressor(sigma=[1, 1]).fit(X, Y)
