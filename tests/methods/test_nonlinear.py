import numpy as np
import pytest
from scipy import optimize, sparse

import robustcvx as rc
from tests import nist

T = np.linspace(0, 4, 30)
Y = 5 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(size=30) / 30
Y[[4, 20]] += [1.0, -0.6]
START = [1.0, 0.2, 0.0]


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2]


def slopes(x):
    return np.column_stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(30)])


@pytest.mark.parametrize("jacobian", [None, slopes, lambda x: sparse.csr_array(slopes(x))])
@pytest.mark.parametrize(("loss", "name"), [(rc.L2(), "linear"), (rc.Huber(1.0), "huber")])
def test_smooth_losses_equal_scipy(jacobian, loss, name):
    fit = rc.fit_nonlinear(decay, Y, START, loss, jacobian=jacobian, sigma=0.05)
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    peer = optimize.least_squares(lambda x: (Y - decay(x)) / 0.05, [5, 1, 0], loss=name, **tight)
    np.testing.assert_allclose(fit.x, peer.x, rtol=1e-5)
    np.testing.assert_array_equal(fit.residuals, Y - decay(fit.x))
    assert (fit.objective, fit.status) == (pytest.approx(peer.cost), "stationary")


@pytest.mark.parametrize(
    ("loss", "penalty", "objective"),
    [
        (rc.L1(), None, lambda r, x: np.abs(r).sum()),
        (rc.Minimax(), None, lambda r, x: np.abs(r).max()),
        (rc.Power(8), None, lambda r, x: (r**8).sum()),
        (rc.Quantile(0.8), None, lambda r, x: np.maximum(0.8 * r, -0.2 * r).sum()),
        (rc.L1(), rc.Lasso(0.5), lambda r, x: np.abs(r).sum() + np.abs(x).sum() / 2),
    ],
)
def test_a_direct_search_finds_nothing_better(loss, penalty, objective):
    fit = rc.fit_nonlinear(decay, Y, START, loss, penalty=penalty)
    peer = optimize.minimize(
        lambda x: objective(Y - decay(x), x), fit.x, method="Nelder-Mead", tol=1e-10
    )
    assert fit.objective == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_l1_settles_where_the_optimum_is_no_vertex(solver):
    # |a − b| stays at zero, and then 2 + (a − 1)² is smooth: full steps would jump for ever.
    def model(x):
        return np.array([10 * (x[0] - x[1]), (x[0] - 1) ** 2 + 2])

    fit = rc.fit_nonlinear(model, [0, 0], [4.0, -3.0], rc.L1(), solver=solver)
    assert (fit.objective, fit.status) == (pytest.approx(2, abs=1e-6), "stationary")


def test_the_estimated_scale_reaches_its_fixed_point():
    fit = rc.fit_nonlinear(decay, Y, START, rc.Huber())
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.67449, rel=1e-5)
    assert {4, 20} <= set(fit.outliers)


@pytest.mark.parametrize(
    "limit", [rc.MaxShift(0.6), lambda x, r: [r <= 0.6, r >= -0.6]], ids=["MaxShift", "callable"]
)
def test_limits_hold_on_the_true_residuals(limit):
    fit = rc.fit_nonlinear(decay, Y, START, rc.L2(), constraints=[limit])
    room = {"type": "ineq", "fun": lambda x: 0.36 - (Y - decay(x)) ** 2}
    peer = optimize.minimize(
        lambda x: ((Y - decay(x)) ** 2).sum() / 2, [5, 1, 0.4], constraints=room, tol=1e-12
    )
    assert np.abs(Y - decay(fit.x)).max() <= 0.6 + 1e-7
    assert fit.objective == pytest.approx(peer.fun, rel=1e-6)


def test_infeasible_limits_give_the_true_smallest_limit():
    best = rc.fit_nonlinear(decay, Y, START, rc.Minimax()).objective
    with pytest.raises(rc.InfeasibleError) as caught:
        rc.fit_nonlinear(decay, Y, START, rc.L2(), constraints=[rc.MaxShift(0.2)])
    assert caught.value.smallest_limit == pytest.approx(best, rel=1e-5)
    barely = rc.fit_nonlinear(decay, Y, START, rc.L2(), constraints=[rc.MaxShift(1.0001 * best)])
    assert barely.status == "stationary"


def test_bounds_from_a_start_outside_them():
    fit = rc.fit_nonlinear(decay, Y, START, rc.L2(), constraints=[rc.Bounds([0, 1.5, 0])])
    peer = optimize.least_squares(lambda x: Y - decay(x), [5, 2, 1], bounds=([0, 1.5, 0], np.inf))
    np.testing.assert_allclose(fit.x, peer.x, rtol=1e-5)


def test_steps_outside_the_models_domain_are_shortened():
    fit = rc.fit_nonlinear(lambda x: np.log(x[0] * (T + 1)), np.log(0.01 * (T + 1)), [9.0], rc.L1())
    assert fit.x[0] == pytest.approx(0.01)


def test_unknowns_of_very_different_sizes():
    units = np.array([1e9, 1e-7, 1.0])
    fit = rc.fit_nonlinear(lambda x: decay(x / units), Y, START * units, rc.L1())
    assert fit.objective == pytest.approx(rc.fit_nonlinear(decay, Y, START, rc.L1()).objective)


def test_a_wrong_jacobian_is_not_called_stationary():
    with pytest.warns(rc.ConvergenceWarning, match="jacobian"):
        fit = rc.fit_nonlinear(decay, Y, START, rc.L2(), jacobian=lambda x: -slopes(x))
    assert fit.status != "stationary"


@pytest.mark.parametrize(
    ("model", "jacobian", "message"),
    [
        (lambda x: decay(x)[1:], None, "29 .* 30"),
        (lambda x: decay(x) * np.nan, None, "model.* NaN"),
        (decay, lambda x: slopes(x).T, "jacobian.* 30 × 3"),
        (np.ones((30, 3)), None, "model must be a function"),
    ],
)
def test_bad_models(model, jacobian, message):
    with pytest.raises(rc.InputError, match=message):
        rc.fit_nonlinear(model, Y, START, rc.L1(), jacobian=jacobian)


@pytest.mark.parametrize("blur", [np.float32, lambda values: values.round(6)])
def test_a_model_with_few_digits(blur):
    fit = rc.fit_nonlinear(lambda x: blur(decay(x)), Y, START, rc.L2(), tol=1e-5)
    assert fit.x == pytest.approx(optimize.least_squares(lambda x: Y - decay(x), START).x, 1e-3)


@pytest.mark.parametrize("loss", [rc.L2(), rc.Power(4)], ids=repr)
def test_an_exact_implicit_fit_at_the_origin(loss):
    rim = 7 * np.exp(1j * np.linspace(0, 3, 9))
    fit = rc.fit_nonlinear(
        lambda x: np.hypot(rim.real - x[0], rim.imag - x[1]) - 7, np.zeros(9), [1, 1], loss
    )
    assert fit.status == "stationary" and np.abs(fit.x).max() < 1e-12


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", sorted(nist.MODELS))
def test_nists_certified_values(shared, name, start):
    model, y, starts, certified = nist.read(shared / "nist", name)
    fit = rc.fit_nonlinear(model, y, starts[start], rc.L2())
    assert fit.status == "stationary"
    np.testing.assert_allclose(fit.x, certified, rtol=1e-4)


def rising(x):
    return x[0] * (1 - np.exp(-x[1] * (T + 1)))


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1()], ids=repr)
@pytest.mark.parametrize("start", [[1, 1], [100, 25], [100, 5000]])
def test_a_plateau_is_avoided_or_left(start, loss):
    fit = rc.fit_nonlinear(rising, rising([200, 0.5]), start, loss)
    assert (fit.status, fit.x) == ("stationary", pytest.approx([200, 0.5]))


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
def test_an_optimum_at_infinity_is_a_plateau():
    # The data fall and the model can only rise, so the faster it saturates the better.
    with pytest.warns(rc.ConvergenceWarning, match="plateau.* rate"):
        fit = rc.fit_nonlinear(rising, 9 - T, [5, 1], rc.L2(), names=["level", "rate"])
    assert fit.status == "inaccurate"


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
@pytest.mark.parametrize("term", [np.square, np.zeros_like])
def test_a_vanishing_column_need_not_be_a_plateau(term):
    fit = rc.fit_nonlinear(lambda x: x[0] + term(x[1]) * T, 9 - T, [5, 1], rc.L2())
    assert (fit.status, fit.objective) == ("stationary", pytest.approx(15 * T.var(), rel=1e-5))


def test_a_peak_that_starts_far_from_the_data_is_found():
    def peak(x):
        return x[0] * np.exp(-(((T + 40 - x[1]) / x[2]) ** 2))

    fit = rc.fit_nonlinear(peak, peak([3, 42, 1]), [1, 9, 1], rc.L2())
    assert (fit.status, np.abs(fit.x)) == ("stationary", pytest.approx([3, 42, 1]))


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
def test_unknowns_that_run_off_together_are_not_stationary():
    def ratio(x):
        return x[0] / (1 + x[1] * (T + 1))

    # 1/t² is steeper than the model can be, and it is steepest as both unknowns grow for ever.
    with pytest.warns(rc.ConvergenceWarning):
        fit = rc.fit_nonlinear(ratio, (T + 1) ** -2, [1, 1], rc.L2(), constraints=[rc.Bounds(0)])
    assert fit.status != "stationary"
