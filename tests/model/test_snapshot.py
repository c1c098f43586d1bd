"""A fit never changes after it is returned. The right values are the same fit's, read at once."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.parts import Piece


def readings(fit):
    loss = fit.problem.loss
    again = rc.solve(fit.problem).objective
    return np.r_[loss.value(fit.residuals), loss.value([-9, 0.1, 3]), fit.scale, again]


@pytest.mark.parametrize(
    "declare",
    [
        lambda p: {"loss": rc.Custom(lambda t: cp.huber(t, p))},
        lambda p: {"loss": rc.Custom(lambda t: cp.pos(cp.abs(t) - p)) + 0.1 * rc.L2()},
        lambda p: {"loss": rc.Custom(lambda t: cp.power(cp.abs(t), 1.5) * p + cp.abs(t))},
        lambda p: {
            "loss": rc.Blocks(
                [(slice(9), rc.Custom(lambda t: p * cp.abs(t))), (slice(9, None), rc.L2())]
            )
        },
        lambda p: {"loss": rc.L2(), "penalty": lambda x: p * cp.norm1(x)},
        lambda p: {"loss": rc.L2(), "constraints": [lambda x, r: [x <= p]]},
    ],
)
def test_a_later_value_of_a_parameter_reaches_the_problem_but_not_the_fit(data, declare):
    parameter = cp.Parameter(nonneg=True, value=0.3)
    problem = rc.Problem(*data, **declare(parameter))
    expected, kept = readings(rc.solve(problem)), rc.solve(problem)
    parameter.value = 50.0
    np.testing.assert_allclose(readings(kept), expected)
    assert rc.certify(kept.problem, kept.x).ok and not rc.certify(problem, kept.x).ok


def test_a_loop_variable_is_held_at_its_value(data):
    fits, expected = [], []
    for h in (0.3, 50.0):
        fits.append(rc.fit(*data, rc.Custom(lambda t: cp.huber(t, h))))  # noqa: B023
        expected.append(rc.fit(*data, rc.Huber(h, 1)).standard_errors)
    np.testing.assert_allclose([fit.standard_errors for fit in fits], expected, rtol=1e-6)


def test_a_users_own_loss_object_may_change(data):
    class Clipped(Loss):
        h = 0.3

        def __init__(self, h):
            self.h = h

        def curve(self):
            return Curve.of(Piece(-self.h, self.h, softness=1.0))

    loss = Clipped(0.3)
    expected, kept = readings(rc.fit(*data, loss)), rc.fit(*data, loss)
    loss.h = 50.0
    np.testing.assert_allclose(readings(kept), expected)


def test_blocks_keep_nothing_of_a_later_problem(data):
    A, y = data
    loss = rc.Blocks([(slice(10), rc.L2()), (slice(10, None), rc.L1())])
    fit = rc.fit(A, y, loss)
    rc.fit(A[:20], y[:20], loss)
    assert fit.problem.loss.value(fit.residuals).sum() == pytest.approx(fit.objective)


def test_a_fit_is_stored_by_its_fields_with_a_version(data):
    fit = rc.fit(*data, rc.Custom(cp.abs), sigma=2)
    expected = fit.standard_errors
    state = fit.__getstate__()
    assert state["__version__"] == 1 and not any(key.startswith("_s") for key in state)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).standard_errors, expected)
    with pytest.raises(pickle.UnpicklingError, match="later robustcvx"):
        object.__new__(rc.Fit).__setstate__(state | {"__version__": 2})
