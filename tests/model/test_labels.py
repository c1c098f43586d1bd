"""Labelled data never meet by position, and other libraries' tables work as pandas' do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import robustcvx as rc
from robustcvx.estimators import RobustRegressor

RANDOM = np.random.default_rng(0)
INDEX = pd.Index([f"p{k}" for k in range(24)])
X = pd.DataFrame({"one": 1.0, "a": RANDOM.normal(size=24)}, index=INDEX)
Y = 2 * X.a + RANDOM.normal(size=24)
ONES = pd.Series(1.0, INDEX)
COV = pd.DataFrame(np.eye(24), INDEX, INDEX)
CLUSTERS = pd.Series(np.arange(24) // 2, INDEX)
L2 = rc.L2()

CALLS = {
    "y": lambda move: rc.fit(X, move(Y), L2),
    "sigma": lambda move: rc.fit(X.to_numpy(), Y, L2, sigma=move(ONES)),
    "weights": lambda move: rc.fit_quantiles(X, Y, [0.3, 0.6], weights=move(ONES)),
    "cov": lambda move: rc.fit(X, Y, L2, cov=move(COV)),
    "cov, along": lambda move: rc.fit(X, Y, L2, cov=move(COV).T),
    "clusters": lambda move: rc.fit(X, Y, L2).inference(clusters=move(CLUSTERS)),
    "clusters has": lambda move: rc.fit(X, Y, L2).inference(clusters=[CLUSTERS, move(CLUSTERS)]),
    "clusters h": lambda move: rc.tls(X, Y).inference(clusters=move(CLUSTERS), draws=10),
    "MaxShift": lambda move: rc.fit(X, Y, L2, constraints=rc.MaxShift(move(9 * ONES))),
    "MaxShift has": lambda move: rc.fit(
        X, Y, L2, constraints=rc.MaxShift(upper=move(9 * ONES[2:9]), rows=slice(2, 9))
    ),
    "a mask": lambda move: rc.fit(X, Y, L2, constraints=rc.MaxShift(9, rows=move(Y > 0))),
    "y has": lambda move: rc.robust_tls(X, move(Y)),
    "y h": lambda move: rc.RecursiveL1().update(X, move(Y)),
    "Y": lambda move: rc.fit_many(X, move(Y).to_frame().T, L2),
    "sigma has": lambda move: rc.fit_nonlinear(X.to_numpy().dot, Y, [0, 0], L2, sigma=move(ONES)),
    "sample_weight": lambda move: RobustRegressor().fit(X[["a"]], Y, move(ONES)),
    "sigma h": lambda move: RobustRegressor().fit(X[["a"]], Y, sigma=move(ONES)),
    "weights has": lambda move: rc.fit_formula("y ~ a", X.assign(y=Y), weights=move(ONES)),
}


@pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")
@pytest.mark.parametrize("argument", CALLS)
def test_other_labels_are_refused_by_the_arguments_name(argument):
    CALLS[argument](lambda values: values)
    for move in (lambda v: v.iloc[::-1], lambda v: v.rename(index={"p3": "q"})):
        with pytest.raises(rc.InputError, match=f"^{argument}.*row labels"):
            CALLS[argument](move)


def test_equal_labels_of_another_type_are_accepted():
    assert rc.fit(X, Y.set_axis(pd.CategoricalIndex(INDEX)), L2).status == "optimal"


def test_a_bound_under_another_columns_name_is_refused():
    with pytest.raises(rc.InputError, match="'a' where A has the column 'one'"):
        rc.fit(X, Y, L2, constraints=rc.Bounds(pd.Series({"a": 0, "b": 0})))


@pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")
@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pa.record_batch])
def test_other_tables_work_as_a_dataframe(make):
    columns = {name: X[name].to_numpy() for name in X}
    A, turned = make(columns), make(dict(reversed(columns.items())))
    more = make({"y": Y.to_numpy(), "g": [f"g{k}" for k in CLUSTERS], "w": [2] * 24})
    fit, peer = rc.fit(A, more["y"], rc.L1(), weights=more["w"]), rc.fit(X, Y, rc.L1(), weights=2)
    assert fit.coefficients == pytest.approx(peer.coefficients)
    assert_allclose(fit.predict(turned), peer.predict(X))
    assert_allclose(fit.covariance(clusters=more["g"]), peer.covariance(clusters=CLUSTERS))
    assert rc.tls(A, Y).coefficients == pytest.approx(rc.tls(X, Y).coefficients)
    assert_allclose(rc.fit_many(A, [Y], rc.L1()).x[0], peer.x)
    assert_allclose(rc.fit_quantiles(A, Y, [0.5]).predict(turned)[:, 0], peer.predict(X))
    recursive = rc.RecursiveL1()
    recursive.update(A, Y)
    assert recursive.update(turned, Y).coefficients == pytest.approx(peer.coefficients)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_faults_in_other_tables_are_named(make):
    with pytest.raises(rc.InputError, match="NaN in row 1, column 'a'"):
        rc.fit(make({"a": [1, None, 3]}), [1, 2, 3], L2)
    with pytest.raises(rc.InputError, match="column 'a' of A is not numeric"):
        rc.fit(make({"a": ["1", "2", "3"]}), [1, 2, 3], L2)
    with pytest.raises(rc.InputError, match="collect it first"):
        rc.fit(pl.LazyFrame({"a": [1, 2, 3]}), [1, 2, 3], L2)
