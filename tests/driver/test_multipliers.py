"""Dual values are the derivatives of the optimum by the limits."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from tests.data import regression

A, Y = regression(30, 3)
SIGMA = np.linspace(0.5, 2, 30)
LOSSES = [rc.L2(), rc.L1(), rc.Huber(1, 1), rc.Power(3), rc.Grouped(rc.L1(), 2)]
TO_CVXPY = [lambda x, r: [cp.lambda_max(cp.diag(0 * x)) <= 1]]


def limits(shift=0.0, bound=0.0, line=0.0):
    return [
        rc.MaxShift(500.0),
        rc.MaxShift(upper=shift - 40, rows=[10]),
        rc.Bounds([None, None, 30 - bound]),
        rc.Linear([[0, 1, 1], [1, 0, 0]], [1 + line, -90], [1 + line, 90]),
    ]


@pytest.mark.parametrize("extra", [[], TO_CVXPY], ids=["native", "cvxpy"])
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_each_is_the_fall_of_the_objective_as_its_limit_is_relaxed(loss, extra):
    def fall(name):
        ends = (
            rc.fit(A, Y, loss, sigma=SIGMA, constraints=limits(**{name: h})) for h in (-1e-4, 1e-4)
        )
        return np.subtract(*(end.objective for end in ends)) / 2e-4

    fit = rc.fit(A, Y, loss, sigma=SIGMA, constraints=limits() + extra)
    loose, shift, bound, line = fit.duals[:4]
    assert not loose.any() and np.flatnonzero(shift).tolist() == [10] and line[1] == 0
    assert shift[10] == pytest.approx(fall("shift"), rel=1e-3)
    assert bound == pytest.approx([0, 0, -fall("bound")], rel=1e-3)
    assert line[0] == pytest.approx(fall("line"), rel=1e-3)


@pytest.mark.parametrize("extra", [[], TO_CVXPY], ids=["native", "cvxpy"])
def test_a_circle_has_one_value_in_the_users_units(extra):
    # A point at distance d from its observation is held within r: the cost (d − r)²/2σ² falls.
    held = rc.MaxShift(2e-3, rows=[0, 1], groups=2)
    design, y = np.tile(np.eye(2), (2, 1)), [0, 0, 6e-3, 8e-3]
    fit = rc.fit(design, y, rc.L2(), sigma=1e-3, constraints=[held, *extra])
    assert fit.duals[0] == pytest.approx([6e3, 6e3, 0, 0], rel=1e-4)


def test_a_callable_gets_cvxpys_own_values():
    def constraints(x, r):
        return [cp.sum_squares(x) <= 0.5, x >= 0, cp.sum(r) == 20]

    x = cp.Variable(3)
    stated = constraints(x, Y - A @ x)
    cp.Problem(cp.Minimize(cp.sum_squares(Y - A @ x) / 2), stated).solve("CLARABEL")
    (found,) = rc.fit(A, Y, rc.L2(), constraints=[constraints]).duals
    for value, limit in zip(found, stated, strict=True):
        assert value == pytest.approx(np.squeeze(limit.dual_value), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.Tukey()], ids=repr)
def test_they_balance_the_slope_at_an_estimated_scale_and_survive_a_pickle(loss):
    fit = pickle.loads(pickle.dumps(rc.fit(A, Y, loss, constraints=[rc.Bounds([None, 1, None])])))
    pull = loss.at_scale(fit.scale).influence(fit.residuals) @ A
    assert fit.duals[0][1] < 0 and fit.duals[0] == pytest.approx(pull, abs=1e-5)
    assert rc.fit(A, Y, loss).duals == ()
