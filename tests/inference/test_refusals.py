"""What is said where a formula does not hold, and what the summary shows."""

import pickle
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings("error::robustcvx.errors.InferenceWarning")

RNG = np.random.default_rng(0)
A = np.c_[np.ones(60), np.linspace(-1, 1, 60)]
Y = A @ [1, 2] + RNG.standard_normal(60)


@pytest.mark.parametrize(
    ("loss", "options", "cause"),
    [
        (rc.Huber(), {"constraints": [rc.Bounds(upper=1.5)]}, "active constraint .Bounds"),
        (rc.L1(), {"constraints": [rc.Linear([1, 1], lower=4)]}, "active constraint .Linear"),
        (rc.L2(), {"constraints": [rc.MaxShift(upper=1.5)]}, "active constraint .MaxShift"),
        (rc.L2(), {"constraints": [lambda x, r: [x[1] <= 1]]}, "active constraint"),
        (rc.L1(), {"penalty": rc.Ridge(1)}, "penalty"),
        (rc.Minimax(), {}, "minimax"),
        (rc.Custom(lambda t: cp.sum_largest(cp.abs(t), 30)), {}, "no formula"),
    ],
)
def test_a_formula_that_does_not_hold_points_to_the_bootstrap(loss, options, cause):
    fit = rc.fit(A, Y, loss, **options)
    with pytest.raises(rc.InputError, match=rf"{cause}.*bootstrap"):
        fit.covariance()
    assert "no standard errors" in fit.summary()
    on_extremes = "MaxShift" in cause or cause == "minimax"
    with pytest.warns(rc.InferenceWarning, match="rough guide") if on_extremes else nullcontext():
        errors = fit.inference("bootstrap", draws=15).standard_errors
    assert 0.03 < errors.max() < 1


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_only_active_limits_matter(solver):
    free = rc.fit(A, Y, rc.L2())
    loose = [rc.Bounds(upper=free.x + 0.01), rc.MaxShift(9)]
    fit = rc.fit(A, Y, rc.L2(), constraints=loose, penalty=rc.Lasso(0), solver=solver)
    assert_allclose(fit.standard_errors, free.standard_errors, rtol=1e-6)
    tight = rc.fit(A, Y, rc.L2(), constraints=[rc.Bounds(upper=free.x - 0.01)], solver=solver)
    with pytest.raises(rc.InputError, match="active"):
        tight.covariance()


def test_extreme_quantiles():
    with pytest.warns(rc.InferenceWarning, match=r"about 3 of the 60 rows.*200 rows or more"):
        rc.fit(A, Y, rc.Quantile(0.95)).covariance()
    with pytest.raises(rc.InputError, match="too few for any standard error"):
        rc.fit(A, Y, rc.Quantile(0.001)).covariance()


@pytest.mark.parametrize(
    ("y", "loss", "options", "doubt"),
    [
        (Y, rc.L2(), {"sigma": 0.1}, "times as large as sigma"),
        (Y, rc.L2(), {"weights": np.full(60, 0.3)}, "Weights count rows"),
        (np.round(RNG.standard_normal(60) / 2), rc.L1(), {}, "ties"),
        (Y, rc.Power(20), {}, "steep loss"),
    ],
)
def test_doubts_are_raised_and_shown(y, loss, options, doubt):
    fit = rc.fit(A, y, loss, **options)
    with pytest.warns(rc.InferenceWarning, match=doubt):
        fit.covariance()
    assert doubt in " ".join(fit.summary().split())


def test_no_spare_rows():
    with pytest.raises(rc.InputError, match=r"no degree of freedom.*give sigma"):
        rc.fit(np.eye(2), [1, 2], rc.L2()).covariance()
    assert_allclose(rc.fit(np.eye(2), [1, 2], rc.L2(), sigma=3).standard_errors, 3)
    with pytest.raises(rc.InputError, match="weights count rows"):
        rc.fit(A, Y, rc.L2(), weights=1 / 60).covariance()


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1(), rc.Huber(), rc.Power(3), rc.Power(1.5)])
@pytest.mark.parametrize("y", [A @ [1, 2], np.zeros(60)])
def test_an_exact_fit_has_a_summary(loss, y):
    assert "nan" not in rc.fit(A, y, loss).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "robust"}, "kind must be one of"),
        ({"kind": "clustered"}, "needs clusters"),
        ({"kind": "classical", "clusters": range(60)}, "clusters go with"),
        ({"clusters": [1, 2]}, "each of the 60 rows"),
        ({"clusters": [1] * 60}, "one cluster"),
        ({"clusters": [*range(59), None]}, "missing label in row 59"),
        ({"kind": "nid"}, "L1 and Quantile"),
        ({"kind": "a-priori"}, "needs sigma"),
        ({"kind": "bootstrap", "draws": 1}, "draws"),
        ({"kind": "bootstrap", "seed": "a"}, "seed"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_options(options, message):
    fit = rc.fit(A, Y, rc.Huber())
    for method in (fit.confidence_intervals, fit.summary):
        with pytest.raises(rc.InputError, match=message):
            method(**options)


def test_clusters_must_not_split_correlated_rows():
    fit = rc.fit(A, Y, rc.Huber(), cov=np.kron(np.eye(30), [[1, 0.5], [0.5, 1]]))
    with pytest.raises(rc.InputError, match="links rows 2 and 3"):
        fit.covariance(clusters=np.arange(60) // 3)
    assert_allclose(fit.covariance(clusters=np.arange(60) // 2), fit.covariance("sandwich"))


def test_prediction_options():
    fit = rc.fit(A, Y, rc.L2(), sigma=np.linspace(0.9, 1.1, 60))
    with pytest.raises(rc.InputError, match="give sigma for the new rows"):
        fit.predict(A, interval="prediction")
    with pytest.raises(rc.InputError, match="need interval"):
        fit.predict(A, level=0.9)
    with pytest.raises(rc.InputError, match="interval must be"):
        fit.predict(A, interval="mean")


def test_the_summary_warns_of_an_outlier_in_a():
    assert "outliers in A" not in " ".join(rc.fit(A, Y, rc.L1()).summary().split())
    wrong = A.copy()
    wrong[7, 1] = 100
    fit = rc.fit(wrong, Y, rc.L1())
    assert 7 not in fit.outliers
    assert "High leverage in row 7. This fit does not resist outliers in A" in fit.summary()


def test_names_stay_text():
    summary = rc.fit(A, Y, rc.L2(), names=["<script>", "a\x1b[2J"]).summary()
    assert "\x1b" not in summary and "<script>" in summary
    assert "<script>" not in summary._repr_html_() and ">&lt;script" in summary._repr_html_()


def test_nothing_is_computed_until_asked_for():
    fit = rc.fit(A, Y, rc.Huber())
    fit.predict(A), repr(fit), fit.outliers
    assert not {"_sample", "_inferences"} & set(vars(fit))


def test_errors_that_the_first_release_pickled_still_open():
    fit = rc.fit([1, 1, 1, 1], [1, 2, 4, 5], rc.L2())
    stored = pickle.dumps(fit.inference(), protocol=0)
    for now, then in {
        b".inference.result": b".fitting.inference.result",
        b".inference.design\nPreconditionedDesign": b".fitting.inference.frame\nFrame",
        b".inference.covariance\nDenseCovariance": b".fitting.inference.spread\nDenseSpread",
        b"V_design\n": b"V_frame\n",
    }.items():
        assert now in stored
        stored = stored.replace(now, then)
    assert pickle.loads(stored).standard_errors == pytest.approx([(10 / 3 / 4) ** 0.5])
