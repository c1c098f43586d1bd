"""Names and row labels decide what meets what, whatever holds them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import robustcvx as rc
from robustcvx.estimators import RobustRegressor, RobustTLSRegressor

RANDOM = np.random.default_rng(8)
X = pd.DataFrame({"a": RANDOM.normal(size=60)})
Y = 2 * X["a"] + RANDOM.normal(size=60)


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_a_table_of_sigmas_is_matched_by_name(library, maker):
    sigma = RANDOM.uniform(0.5, 1, 60)
    table = getattr(pytest.importorskip(library), maker)({"y": sigma, "a": 9 * sigma})
    shuffled = np.argsort(sigma)
    A, y = X.set_axis(shuffled), Y.set_axis(shuffled)
    assert rc.tls(A, y, sigma=table).x == pytest.approx(rc.tls(A, y, sigma=[9 * sigma, sigma]).x)


def test_lists_of_labelled_problems_are_checked():
    with pytest.raises(rc.InputError, match=r"Y\[1\] has A\[1\]'s row labels in another order"):
        rc.fit_many([X, X], [Y, Y[::-1]], rc.L1())
    with pytest.raises(rc.InputError, match=r"Y\[1\] has the data's row labels in another order"):
        rc.fit_many(X, [Y, Y[::-1]], rc.L1())
    with pytest.raises(rc.InputError, match=r"weights\[0\] has Y\[0\]'s row labels"):
        rc.fit_many(X.to_numpy(), [Y], rc.L1(), weights=[Y.abs()[::-1]])
    # Each problem may have rows of its own.
    first, second = rc.fit_many([X, X[::-1]], [Y, Y[::-1]], rc.L1()).x
    assert first == pytest.approx(second)


@pytest.mark.parametrize("estimator", [RobustRegressor, RobustTLSRegressor])
def test_a_score_refuses_other_labels(estimator):
    with pytest.raises(rc.InputError, match="y has X's row labels in another order"):
        estimator().fit(X, Y).score(X, Y[::-1])


@pytest.mark.parametrize("holder", [list, np.array, pd.Series, pd.Categorical])
def test_clusters_that_differ_only_in_composition_are_one(holder):
    labels = [unicodedata.normalize("NFC" if i < 30 else "NFD", f"é{i % 20}") for i in range(60)]
    fit = rc.fit(X, Y, rc.L2())
    expected = fit.inference(clusters=np.arange(60) % 20).standard_errors
    assert fit.inference(clusters=holder(labels)).standard_errors == pytest.approx(expected)
