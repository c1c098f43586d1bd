"""Callables whose constants or data are far from the size of one."""

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from robustcvx.driver.driver import Driver
from robustcvx.driver.infeasible import diagnose
from robustcvx.model.term import Untranslatable
from robustcvx.standardise.layout import Layout


def plain(cost, size=4):
    x = cp.Variable(size)
    best = cp.Problem(cp.Minimize(cost(x))).solve("CLARABEL")
    return x.value, best


@pytest.mark.parametrize("unit", [10, 30])
def test_an_exponential_side_does_not_blind_the_certificate(data, unit):
    A, y = data[0], unit * np.clip(data[1], -9, 9)
    problem = rc.Problem(A, y, rc.Custom(lambda t: cp.exp(t) - t))
    x, best = plain(lambda x: cp.sum(cp.exp(y - A @ x) - (y - A @ x)))
    fit = rc.solve(problem)
    assert fit.status == "optimal" and fit.objective == pytest.approx(best, rel=1e-6)
    assert not rc.certify(problem, x + np.array([unit / 10, 0, 0, 0])).ok


@pytest.mark.parametrize(
    ("f", "centre"),
    [
        (lambda s, t: cp.exp(s) - s, -50.0),
        (lambda s, t: cp.exp(s) + cp.neg(s) + 1e-12 * cp.abs(t), -50.0),
        (lambda s, t: cp.square(cp.exp(s / 2)) + cp.abs(s) + 1e-12 * cp.abs(t), -45.0),
        (lambda s, t: cp.pos(cp.square(s) - 0.5), 5e6 + 0.123),
        (lambda s, t: cp.maximum(cp.square(s), 0.5), 5e6 + 0.123),
        (lambda s, t: cp.maximum(cp.square(s), -1e-20 * t + 0.5), 5e6 + 0.123),
    ],
)
def test_a_loss_far_off_centre_only_moves_the_intercept(data, f, centre):
    A, y = data
    x, best = plain(lambda x: cp.sum(f(y - A @ x, 0)))
    fit = rc.fit(A, y + centre, rc.Custom(lambda t: f(t - centre, t)))
    assert fit.status == "optimal" and fit.objective == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(fit.x, x, atol=1e-3)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_quadratic_form_keeps_its_entries_in_small_units(data, correlation):
    (A, y), units = data, np.array([1e-6, 1, 1e6, 1])
    prior = 10 * (np.eye(4) + correlation)
    stated = cp.psd_wrap(prior * np.outer(units, units))
    fit = rc.fit(A * units, y, rc.L2(), penalty=lambda x: cp.quad_form(x, stated) / 2)
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.x * units, np.linalg.solve(A.T @ A + prior, A.T @ y), rtol=1e-6)


@pytest.mark.parametrize("f", [lambda t: cp.abs(t - cp.mean(t)), lambda t: cp.abs(cp.cumsum(t))])
def test_rows_that_would_fill_a_huge_square_are_left_to_cvxpy(f):
    rng = np.random.default_rng(0)
    problem = rc.Problem(rng.normal(size=(7000, 1)), rng.normal(size=7000), rc.Custom(f))
    with pytest.raises(Untranslatable, match="too many rows"):
        problem.loss.terms(problem)


@pytest.mark.parametrize(
    ("loss", "limits"),
    [
        (rc.Custom(lambda t: cp.sum_largest(cp.abs(t), 30)), []),
        (rc.LogCosh(), [lambda x, r: cp.norm(x) <= 3]),
    ],
)
def test_a_back_ends_word_alone_makes_no_conflict(data, loss, limits):
    # x = 0 meets these, but an outlier of this size makes Clarabel say "infeasible".
    problem = rc.Problem(data[0], data[1] + 1e12 * (np.arange(40) == 3), loss, constraints=limits)
    assert diagnose(Driver(Layout(problem)), back_end_agrees=True) is None


@pytest.mark.parametrize("factor", [1e5, 1e22])
def test_a_factor_on_an_exponential_only_moves_the_intercept(data, factor):
    A, y = data
    x, _ = plain(lambda x: cp.sum(cp.exp(y - A @ x) - (y - A @ x)))
    problem = rc.Problem(A, y, rc.Custom(lambda t: factor * cp.exp(t) - t))
    shift = np.array([np.log(factor), 0, 0, 0])
    assert not rc.certify(problem, x + shift + 0.05).ok
    np.testing.assert_allclose(rc.solve(problem).x, x + shift, atol=1e-3)


@pytest.mark.parametrize("limits", [[], [rc.Bounds(lower=-1e6)]])
def test_an_optimum_far_from_the_start_is_reached(limits):
    # Quadratic above and straight below: one outlier drags the fit thousands of sigmas away.
    rng = np.random.default_rng(0)
    A, y = np.c_[np.ones(3000), rng.standard_t(3, (3000, 6))], rng.standard_cauchy(3000)
    y[7] = 15_000
    loss = rc.Custom(lambda t: cp.square(cp.pos(t)) - t)
    fit = rc.fit(A, y, loss, constraints=limits, solver="interior-point")
    slopes = 2 * np.maximum(y - A @ fit.x, 0) - 1
    assert fit.status == "optimal"
    np.testing.assert_allclose(slopes @ A, 0, atol=1e-4)


@pytest.mark.parametrize("seed", [14, 15, 21])
def test_a_dead_zone_that_few_rows_leave_does_not_jam_the_interior_point(seed):
    rng = np.random.default_rng(seed)
    A, y = np.c_[np.ones(10_000), rng.normal(size=(10_000, 9))], rng.normal(size=10_000)
    y[:30] = rng.standard_cauchy(30).clip(-20, 20) * 100
    loss = rc.Custom(lambda t: cp.square(cp.pos(cp.abs(t) - 100)))
    assert rc.fit(A, y, loss, solver="interior-point").status == "optimal"
