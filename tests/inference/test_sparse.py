"""With many sparse unknowns the covariance is never formed, but gives the same figures."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import robustcvx as rc
from robustcvx.inference import clusters as clustering
from robustcvx.inference import covariance, design


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
@pytest.mark.parametrize("clusters", [25, 400])
@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber()])
def test_sparse_factors_equal_the_dense_formulas(loss, clusters, monkeypatch):
    for module in (clustering, covariance, design):
        monkeypatch.setattr(module, "DENSE_UNKNOWNS", 10)
    monkeypatch.setattr(covariance, "_FEW_SOLVES", 30)
    rng, rows = np.random.default_rng(0), np.arange(900)
    dummies = sp.csr_array((np.ones(900), (rows, rows % 60)))
    time = 1.7e9 + rng.uniform(0, 1e5, 900)
    A = sp.hstack([np.c_[time, rng.standard_normal(900), np.ones(900)], dummies])
    y, labels = rng.standard_t(4, 900), rng.integers(clusters, size=900)
    fit, dense = (rc.fit(matrix, y, loss) for matrix in (A, A.toarray()))
    assert np.isfinite(fit.standard_errors).sum() == 2
    assert_allclose(fit.leverage, dense.leverage, rtol=1e-6)
    for options in ({}, {"kind": "sandwich"}, {"clusters": labels}):
        assert_allclose(fit.covariance(**options), dense.covariance(**options), rtol=1e-5)
        ours, theirs = (f.inference(**options).standard_errors for f in (fit, dense))
        assert_allclose(ours, theirs, rtol=1e-5)
        ours, theirs = (f.predict(A, interval="confidence", **options) for f in (fit, dense))
        assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).standard_errors, fit.standard_errors)


def test_a_levelling_line_of_20_000_points():
    size = 20_000
    A = sp.eye_array(size) - sp.eye_array(size, k=-1)
    fit = rc.fit(A, np.ones(size), rc.L2(), sigma=0.002)
    assert_allclose(fit.standard_errors, 0.002 * np.sqrt(np.arange(1, size + 1)), rtol=1e-6)
    assert "and 19980 more coefficients" in fit.summary()
    with pytest.raises(rc.InputError, match=r"3\.2 GB"):
        fit.covariance()
