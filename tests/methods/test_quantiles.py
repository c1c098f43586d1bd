"""Several quantiles in one call."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings(
    "ignore::robustcvx.errors.InferenceWarning", "ignore:::cvxpy"
)

TAUS = [0.1, 0.2, 0.3, 0.5, 0.6]


def data(seed=0, rows=40):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(rows), rng.standard_normal((rows, 3))]
    return A, A.sum(axis=1) + rng.standard_t(3, rows)


def joint_optimum(A, y, points, weights=1.0, extra=lambda X, R: (0, [])):
    """Bondell, Reich and Wang's linear programme, written out with every limit."""
    X = cp.Variable((A.shape[1], len(TAUS)))
    R = y[:, None] - A @ X
    costs = [cp.multiply(weights, cp.pos(R[:, k]) + (t - 1) * R[:, k]) for k, t in enumerate(TAUS)]
    penalty, limits = extra(X, R)
    rising = points @ (X[:, 1:] - X[:, :-1]) >= 0
    return cp.Problem(cp.Minimize(cp.sum(sum(costs)) + penalty), [rising, *limits]).solve("HIGHS")


def test_separate_fits_in_the_order_given():
    A, y = data()
    fits = rc.fit_quantiles(A, y, [0.62, 0.11, 0.31])
    singles = [rc.fit(A, y, rc.Quantile(tau)) for tau in fits.taus]
    assert_allclose(fits.x, [fit.x for fit in singles])
    assert_allclose(fits.standard_errors, [fit.standard_errors for fit in singles])
    assert_allclose(fits.predict(A)[:, 1], fits[0.11].predict(A))
    assert fits.confidence_intervals(kind="nid").shape == (3, 4, 2)
    with pytest.raises(KeyError, match=r"0\.62, 0\.11"):
        fits[0.5]


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans())
def test_noncrossing_is_the_joint_optimum(seed, sparse):
    A, y = data(seed)
    fits = rc.fit_quantiles(sp.csr_array(A) if sparse else A, y, TAUS, noncrossing=True)
    assert fits.status == "optimal" and not len(fits.crossings)
    assert np.diff(fits.predict(A)).min() > -1e-8
    assert fits.objective == pytest.approx(joint_optimum(A, y, A), rel=1e-8)


def test_crossings_are_reported():
    A, y = data()
    fits = rc.fit_quantiles(A, y, TAUS[::-1])
    expected = np.flatnonzero((np.diff(fits.predict(A)) > 1e-6).any(axis=1))
    assert len(expected) and fits.crossings.tolist() == expected.tolist()


def test_further_points_weights_limits_and_a_penalty():
    A, y = data()
    weights, sigma, far = np.arange(40) % 3, np.linspace(1, 2, 40), A * [1, 4, 4, 4]
    limits = [rc.Bounds(upper=1.1), rc.Linear([0, 1, 1, 0], lower=2), rc.MaxShift(upper=4.3)]
    options = {"weights": weights, "sigma": sigma, "constraints": limits, "penalty": rc.Lasso(0.5)}
    fits = rc.fit_quantiles(A, y, TAUS, noncrossing=far, **options)

    def extra(X, R):
        return 0.5 * cp.sum(cp.abs(X)), [X <= 1.1, X[1] + X[2] >= 2, R[weights > 0] <= 4.3]

    expected = joint_optimum(A, y, np.r_[A[weights > 0], far], weights / sigma, extra)
    assert fits.objective == pytest.approx(expected, rel=1e-8)


def test_a_cubic_in_the_year():
    t, y = np.arange(60.0), data(rows=60)[1]
    raw, centred = (np.vander(v, 4) for v in (1960 + t, t / 30 - 1))
    fits = rc.fit_quantiles(raw, y, TAUS, noncrossing=True)
    assert fits.objective == pytest.approx(joint_optimum(centred, y, centred), rel=1e-7)


def test_a_quantile_that_rests_on_its_neighbour_needs_the_bootstrap():
    A, y = data()
    fits = rc.fit_quantiles(A, y, [0.3, 0.35], noncrossing=True)
    assert all(rc.certify(fit.problem, fit.x).ok for fit in fits)
    assert "active constraint" in fits.summary()
    low, high = (fit.inference("bootstrap", draws=12) for fit in fits)
    # Both are refitted together, so the order holds at the mean row of every resample.
    assert ((high.draws - low.draws) @ A.mean(axis=0)).min() > -1e-6
    assert 0.05 < low.standard_errors.min() < low.standard_errors.max() < 1


@pytest.mark.parametrize("taus", [[], [0.5, 0.5], [0.5, 1], [10, 90], "median"])
def test_bad_quantiles(taus):
    with pytest.raises(rc.InputError, match="tau"):
        rc.fit_quantiles(*data(), taus)


def test_folding_far_rows_keeps_the_optimum():
    A, y = data(rows=600)
    y, weights, sigma = y * np.exp(A[:, 1]), np.arange(600) % 3, np.linspace(1, 2, 600)
    far = 30 * A[:8]
    fits = rc.fit_quantiles(A, y, TAUS, noncrossing=far, weights=weights, sigma=sigma)
    expected = joint_optimum(A, y, np.r_[A[weights > 0], far], weights / sigma)
    assert fits.status == "optimal" and fits.objective == pytest.approx(expected, rel=1e-8)
