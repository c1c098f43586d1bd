import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy.integrate import quad
from scipy.optimize import minimize

import robustcvx as rc

ALL = [rc.Tukey, rc.Hampel, rc.Cauchy, rc.Danish, rc.IGG3]
NORMS = sm.robust.norms


@pytest.mark.parametrize(
    ("loss", "norm"), [(rc.Tukey(), NORMS.TukeyBiweight()), (rc.Hampel(), NORMS.Hampel())]
)
@pytest.mark.parametrize("solver", ["auto", "irls", "newton", "clarabel"])
def test_stack_loss_equals_statsmodels(loss, norm, solver):
    table = sm.datasets.stackloss.load()
    A, y = sm.add_constant(np.asarray(table.exog)), np.asarray(table.endog)
    start = rc.fit(A, y, rc.Huber()).x
    peer = sm.RLM(y, A, M=norm).fit(start_params=start, conv="coefs", tol=1e-12, maxiter=1000)
    fit = rc.fit(A, y, loss, solver=solver)
    assert fit.status == "stationary"
    np.testing.assert_allclose(fit.x, peer.params, rtol=0, atol=1e-5)
    assert fit.scale == pytest.approx(peer.scale, abs=1e-5)


@pytest.mark.parametrize("kind", ALL)
def test_value_is_the_integral_of_influence(kind):
    loss = kind(scale=0.7)
    for end in (-0.3, 1.2, 1.9, -3.1, 5.0, 20.0):
        area = quad(loss.influence, 0, end, limit=400, epsabs=1e-10)[0]
        assert loss.value(end) == pytest.approx(area, abs=1e-6)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_gradient_vanishes_and_gross_errors_have_no_say(data, kind, form):
    A, y = data
    y[20] = 1e12
    fit = rc.fit(form(A), y, kind())
    loss = kind(scale=fit.scale)
    assert np.abs(loss.influence(fit.residuals) @ A).max() < 1e-7
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.67448975)
    assert fit.objective == pytest.approx(loss.value(fit.residuals).sum())
    assert {3, 11, 20, 37} <= set(fit.outliers) and fit.unique is None


def test_the_objective_falls_at_a_fixed_scale(data):
    fit = rc.fit(*data, rc.Tukey(), sigma=1, keep_iterates=True)
    assert (np.diff(fit.history.objective) <= 1e-12).all()
    np.testing.assert_array_equal(fit.history.iterates[-1], fit.x)


def test_bounds_and_a_penalty_agree_with_a_local_search(data):
    A, y = data
    loss = rc.Tukey(scale=1.0) + 0.01 * rc.L2()
    fit = rc.fit(A, y, loss, constraints=[rc.Bounds(lower=-1.5)], penalty=rc.Ridge(2))
    peer = minimize(
        lambda x: loss.value(y - A @ x).sum() + x @ x, fit.x + 0.1, bounds=[(-1.5, None)] * 4, tol=0
    )
    assert fit.status == "stationary" and fit.objective == pytest.approx(peer.fun, rel=1e-9)
    np.testing.assert_allclose(fit.x, peer.x, atol=1e-5)


def test_a_rejected_row_keeps_its_shift_limit(data):
    A, y = data
    limit = abs(rc.fit(A, y, rc.Tukey()).residuals[20]) - 0.5
    fit = rc.fit(A, y, rc.Tukey(), constraints=[rc.MaxShift(limit)])
    assert fit.status == "stationary" and fit.residuals[20] == pytest.approx(limit)


def test_a_weight_of_two_is_the_row_twice(data):
    A, y = data
    weights = np.arange(40) % 3
    twice = rc.fit(np.repeat(A, weights, axis=0), np.repeat(y, weights), rc.Tukey())
    np.testing.assert_allclose(rc.fit(A, y, rc.Tukey(), weights=weights).x, twice.x, atol=1e-8)


def test_a_scale_that_cycles_is_held(data):
    (A, y), weights = data, np.arange(40) % 3
    fit = rc.fit(A, y, rc.Tukey(), weights=weights)
    assert fit.status == "stationary" and "held" in fit.message
    assert np.abs(weights * rc.Tukey(scale=fit.scale).influence(fit.residuals) @ A).max() < 1e-7


def test_an_exact_majority_is_fitted_exactly(data):
    A, _ = data
    y = A @ [1.0, 2, 3, 4] + 50 * (np.arange(40) < 6)
    fit = rc.fit(A, y, rc.Tukey())
    np.testing.assert_allclose(fit.x, [1, 2, 3, 4], atol=1e-9)
    assert (fit.status, fit.scale, list(fit.outliers)) == ("stationary", 0, [0, 1, 2, 3, 4, 5])


def test_unknowns_left_without_rows_are_named():
    A, y = [[1, 0]] * 5 + [[0, 1]] * 2, [0, 0.1, -0.1, 0.2, 0, 100, 200]
    with pytest.warns(rc.RankWarning, match="do not determine b"):
        rc.fit(A, y, rc.Tukey(), sigma=1, names=["a", "b"], x0=[0, 150])
    with pytest.warns(rc.RankWarning, match="every row is rejected"):
        rc.fit([1, 1], [0, 100], rc.Tukey(), sigma=1, x0=[50])


def test_the_limit_on_fits_warns(data):
    with pytest.warns(rc.ConvergenceWarning):
        assert rc.fit(*data, rc.Tukey(), max_iter=2).status == "iteration_limit"


def test_nothing_calls_a_nonconvex_fit_optimal(data):
    with pytest.raises(rc.InputError, match="Tukey is not convex"):
        rc.certify(rc.Problem(*data, rc.Tukey()), np.zeros(4))


@pytest.mark.parametrize(
    "make", [lambda: rc.Tukey(0), lambda: rc.Hampel(3, 2, 8), lambda: rc.IGG3(scale=-1)]
)
def test_bad_constants_are_refused(make):
    with pytest.raises(rc.InputError, match="must be"):
        make()


@pytest.mark.parametrize("size", [1e6, 1e9, 1e15])
@pytest.mark.parametrize(
    "options", [{}, {"constraints": [rc.Bounds(upper=9)]}], ids=["free", "bounded"]
)
def test_a_rejected_row_that_is_far_out_in_A_does_not_hold_x_at_its_start(data, size, options):
    A, y = data
    expected = rc.fit(A[1:], y[1:], rc.Tukey(scale=1)).x
    A[0, 1] = size
    fit = rc.fit(A, y, rc.Tukey(scale=1), x0=expected + 0.3, **options)
    assert fit.status == "stationary"
    np.testing.assert_allclose(fit.x, expected, atol=1e-8)
