"""RobustRegressor as scikit-learn uses it."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, LinearRegression, QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robustcvx as rc
from robustcvx.estimators import RobustRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((80, 3))
Y = 100 + X @ [2, -1, 0] + RNG.standard_normal(80)
WEIGHTS = RNG.integers(0, 4, 80)


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
@pytest.mark.parametrize(
    "model",
    [
        RobustRegressor(),
        RobustRegressor(rc.L1(), penalty=rc.Ridge(0.1)),
        RobustRegressor(constraints=[rc.Bounds(lower=-2)]),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks(model):
    results = check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.coo_array])
@pytest.mark.parametrize(
    ("model", "peer"),
    [
        (RobustRegressor(rc.L2()), LinearRegression()),
        (RobustRegressor(rc.L2(), fit_intercept=False), LinearRegression(fit_intercept=False)),
        (RobustRegressor(rc.L2(), constraints=[rc.Bounds(0)]), LinearRegression(positive=True)),
        (RobustRegressor(rc.L2(), penalty=rc.Ridge(30)), Ridge(30)),
        (
            RobustRegressor(rc.L2(), penalty=rc.Lasso(20) + rc.Ridge(20)),
            ElasticNet(40 / WEIGHTS.sum(), tol=1e-12),
        ),
        (
            RobustRegressor(rc.Quantile(0.73), penalty=rc.Lasso(5)),
            QuantileRegressor(quantile=0.73, alpha=5 / WEIGHTS.sum()),
        ),
    ],
)
def test_equals_scikit_learn_with_a_free_intercept(model, peer, form):
    model.fit(form(X), Y, sample_weight=WEIGHTS), peer.fit(X, Y, sample_weight=WEIGHTS)
    assert_allclose(model.coef_, peer.coef_, atol=1e-6)
    assert_allclose(model.predict(form(X)), peer.predict(X), atol=1e-6)


def test_dependent_features_get_the_shortest_coefficients():
    one_hot = np.c_[X, np.eye(4)[np.arange(80) % 4]]
    with pytest.warns(rc.RankWarning, match="intercept"):
        model = RobustRegressor(rc.L2()).fit(one_hot, Y)
    assert_allclose(model.coef_, LinearRegression().fit(one_hot, Y).coef_, atol=1e-9)


def test_constraints_and_callables_see_only_coef():
    limits = [rc.Linear([1, 1, 1], 3, 3), rc.MaxShift(4)]
    declared = RobustRegressor(rc.L2(), constraints=limits, penalty=rc.Ridge([1, 2, 3])).fit(X, Y)
    written = RobustRegressor(
        rc.L2(),
        constraints=[lambda x, r: [cp.sum(x) == 3, cp.abs(r) <= 4]],
        penalty=lambda x: np.array([1, 2, 3]) @ cp.square(x) / 2,
    ).fit(X, Y)
    assert declared.coef_.sum() == pytest.approx(3)
    assert_allclose(written.coef_, declared.coef_, atol=1e-4)
    with pytest.raises(rc.InputError, match="4 entries, but there are 3 columns"):
        RobustRegressor(constraints=[rc.Bounds([0, 0, 0, 0])]).fit(X, Y)


def test_a_pipeline_in_a_grid_search():
    y = Y + 50 * (np.arange(80) % 8 == 0)
    pipeline = make_pipeline(StandardScaler(), RobustRegressor(penalty=rc.Ridge(1)))
    grid = [
        {"robustregressor__loss": [rc.L2()]},
        {"robustregressor__loss__threshold": [1, 30], "robustregressor__penalty__alpha": [0, 1e4]},
    ]
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error", cv=3).fit(X, y)
    best = search.best_estimator_[-1]
    assert (best.loss, best.penalty.alpha) == (rc.Huber(1), 0)
    assert best.outliers_[::8].all()
    assert pipeline[-1].loss is None and pipeline[-1].penalty.alpha == 1
    with pytest.raises(rc.InputError, match="has no tau"):
        best.set_params(loss__tau=0.5)


def test_feature_names_reach_the_summary_and_are_checked():
    frame = pd.DataFrame(X, columns=["wind", "rain", "sun"])
    model = RobustRegressor().fit(frame, Y)
    assert list(model.result_.coefficients) == ["intercept", "wind", "rain", "sun"]
    assert "rain" in model.result_.summary()
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["sun", "rain", "wind"]])


def test_a_feature_called_intercept_keeps_its_own_coefficient():
    model = RobustRegressor(rc.L1()).fit(pd.DataFrame({"intercept": [0, 1, 2.0]}), [1, 3, 5])
    assert model.result_.coefficients == pytest.approx({"intercept_": 1, "intercept": 2})
