"""Total least squares with outliers in any column, and with a sigma for each cell."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import robustcvx as rc
from robustcvx.estimators import RobustTLSRegressor

TRUTH = np.array([0.5, 0.3])
# Pearson's points with York's weights. York, Evensen, Martínez and Delgado (2004) give the line.
X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
SX = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SY = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
LINE, YORK = pd.DataFrame({"one": 1.0, "x": X}), [5.4799, -0.4805]


def table(rng, sigma=0.1, count=100):
    true = rng.normal(size=(count, 2))
    return np.c_[true, true @ TRUTH] + sigma * rng.normal(size=(count, 3))


@pytest.mark.parametrize("column", range(3))
def test_mm_withstands_gross_errors_in_any_column(column):
    rng, errors, clean = np.random.default_rng(column), [], []
    for size in np.logspace(0.5, 6, 6):
        C = table(rng)
        C[:13, column] += size
        fit = rc.robust_tls(C[:, :2], C[:, 2], method="mm")
        errors.append(fit.x - TRUTH)
        clean.append(rc.tls(C[13:, :2], C[13:, 2]).x - TRUTH)
    assert np.linalg.norm(errors) < 2 * np.linalg.norm(clean)
    assert fit.outliers[:13].tolist() == [[row, column] for row in range(13)]
    assert fit.outlier_sizes[:13] == pytest.approx(1e6, abs=2)
    assert (C[:, :2] + fit.correction_A) @ fit.x == pytest.approx(C[:, 2] + fit.correction_y)
    assert fit.status == "stationary" and fit.crosscheck().agree


def test_the_default_warns_when_it_is_captured_and_only_then():
    for seed in range(5):
        C = table(np.random.default_rng(seed))
        with warnings.catch_warnings(action="error"):
            C[1, 2] += 100
            rc.robust_tls(C[:, :2], C[:, 2], sigma=0.1)
        C[0, 0] += 100
        with pytest.warns(UserWarning, match="method='mm'"):
            rc.robust_tls(C[:, :2], C[:, 2], sigma=0.1)


def test_the_bootstrap_of_mm_has_the_spread_of_the_clean_rows():
    C = table(np.random.default_rng(0), count=300)
    C[:90, 0] += 50
    errors = rc.robust_tls(C[:, :2], C[:, 2], method="mm").inference(draws=100).standard_errors
    assert errors == pytest.approx(0.1 * np.sqrt((1 + TRUTH @ TRUTH) / 210), rel=0.3)


def test_an_exact_fit_with_a_wrong_cell():
    a = np.r_[100.0, 1:10]
    with pytest.warns(UserWarning, match="exact fit: 9 of the 10"):
        fit = rc.robust_tls(a, 2 * np.arange(10.0), method="mm")
    assert fit.x == pytest.approx(2) and fit.scale == 0 and fit.outliers.tolist() == [[0, 0]]


@pytest.mark.parametrize(
    "sigma",
    [[0, SX, SY], np.c_[0 * SX, SX, SY], {"y": SY, "x": SX}, pd.DataFrame({"y": SY, "x": SX})],
)
def test_yorks_line(sigma):
    fit = rc.tls(LINE, Y, sigma=sigma, exact_columns=["one"])
    assert fit.x == pytest.approx(YORK, abs=1e-4)
    assert 2 * fit.objective / 8 == pytest.approx(1.483, abs=1e-3)  # their mean square deviation


def test_the_estimator_takes_a_method_and_a_sigma_for_each_cell():
    model = RobustTLSRegressor(threshold=np.inf).fit(X[:, None], Y, sigma=[SX, SY])
    assert [model.intercept_, *model.coef_] == pytest.approx(YORK, abs=1e-4)
    C = table(np.random.default_rng(0))
    C[:13, 1] += 50
    model = RobustTLSRegressor(method="mm").fit(C[:, :2], C[:, 2])
    assert model.coef_ == pytest.approx(TRUTH, abs=0.05) and model.outliers_[:13].all()


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_a_sigma_for_each_cell_against_general_solvers(seed):
    rng = np.random.default_rng(seed)
    sigma = 0.05 * np.exp(0.7 * rng.normal(size=(30, 3)))
    C = table(rng, sigma, 30)

    def cost(x):
        return np.sum((C @ np.r_[x, -1]) ** 2 / (sigma**2 @ np.r_[x, -1] ** 2)) / 2

    least = minimize(cost, TRUTH)
    assert rc.tls(C[:, :2], C[:, 2], sigma=sigma).x == pytest.approx(least.x, abs=1e-5)
    for method in ("huber", "mm"):
        fit = rc.robust_tls(C[:, :2], C[:, 2], sigma=sigma, method=method)
        assert fit.status == "stationary" and fit.crosscheck().agree


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": [0, SX[:5], SY]}, "sigma for column 'x' has 5"),
        ({"sigma": [0, SX, -SY]}, "sigma for y must be zero or more"),
        ({"sigma": [0, 0 * SX, SY]}, "exact_columns"),
        ({"sigma": [0, SX * (X > 0), SY * (X > 0)]}, "some noisy cell"),
        ({"sigma": np.ones((10, 2))}, "must be 10 × 3"),
        ({"method": "lts"}, "'huber' or 'mm'"),
    ],
)
def test_refusals_name_their_cause(options, cause):
    with pytest.raises(rc.InputError, match=cause):
        rc.robust_tls(LINE, Y, exact_columns=[0], **options)
