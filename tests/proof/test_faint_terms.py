"""Fits in which something is next to nothing: a penalty, the residuals, or a column."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import robustcvx as rc
from robustcvx.proof.dual_correction import bound_and_charge

ROWS = 60
_rng = np.random.default_rng(3)
A = np.c_[np.ones(ROWS), _rng.normal(size=(ROWS, 2))]
y = A @ [1, 2, 3] + _rng.normal(size=ROWS)
LEAST_SQUARES = np.linalg.lstsq(A, y, rcond=None)[0]


def test_a_faint_conic_penalty_is_certified():
    fit = rc.fit(
        A, y, rc.Custom(lambda t: cp.square(t / 2)), penalty=lambda x: 1e-9 * cp.norm(x, 3)
    )
    assert (fit.status, fit.solver) == ("optimal", "clarabel")
    assert fit.x == pytest.approx(LEAST_SQUARES, abs=1e-6)
    assert not rc.certify(fit.problem, fit.x + 0.01).ok


@pytest.mark.parametrize("unit", [1e-9, 1e-12, 1e-20])
@pytest.mark.parametrize(
    "loss", [lambda t: cp.logistic(t) + cp.logistic(-t), lambda t: cp.exp(t) - t - 1]
)
def test_a_smooth_loss_on_tiny_residuals_is_least_squares(loss, unit):
    fit = rc.fit(A, unit * y, rc.Custom(loss))
    assert fit.status == "optimal"
    assert fit.x / unit == pytest.approx(LEAST_SQUARES, abs=1e-7)
    assert not rc.certify(fit.problem, fit.x + 0.01 * unit).ok


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_column_that_cancels_is_not_fitted(kind):
    with pytest.warns(rc.RankWarning, match="column 0"):
        fit = rc.fit(kind(A), y, rc.Custom(lambda t: cp.square(t - cp.mean(t))))
    assert fit.x == pytest.approx([0, *LEAST_SQUARES[1:]], abs=1e-9)


IGNORING_LEVEL = [
    lambda t: cp.dotsort(t, np.linspace(-1, 1, ROWS)),
    lambda t: cp.max(t) - cp.min(t),
    lambda t: cp.norm(t - cp.mean(t), 3),
]


@pytest.mark.parametrize("loss", IGNORING_LEVEL)
def test_an_intercept_that_the_loss_ignores_is_reported(loss):
    held = rc.fit(A, y, rc.Custom(loss), constraints=[lambda x, r: cp.sum(r) == 0])
    assert held.residuals.mean() == pytest.approx(0, abs=1e-6)
    with pytest.warns(rc.RankWarning, match="column 0 .* no effect"):
        assert rc.fit(A, y, rc.Custom(loss)).objective == pytest.approx(held.objective, rel=1e-6)


@pytest.mark.parametrize("loss", IGNORING_LEVEL)
@pytest.mark.parametrize("level", [1e3, 1e10])
def test_a_level_that_the_loss_ignores_hides_no_error(loss, level):
    fit, plain = (rc.fit(A[:, 1:], y + shift, rc.Custom(loss)) for shift in (level, 0))
    assert fit.status == "optimal" and fit.x == pytest.approx(plain.x, abs=1e-3)
    assert not rc.certify(fit.problem, fit.x + 0.03).ok


def test_a_level_that_the_loss_sees_only_far_out_is_kept():
    loss = rc.Custom(lambda t: cp.max(t) - cp.min(t) + cp.pos(cp.abs(cp.mean(t)) - 1e3))
    assert abs(rc.fit(A, y + 1e6, loss).residuals.mean()) <= 1e3 + 1e-3


@pytest.mark.parametrize(("p", "shift"), [(3, 6e6), (1, 1e10), (2, 1e10)])
def test_a_level_that_a_variable_takes_up_hides_no_error(p, shift):
    level = cp.Variable()
    loss = rc.Custom(lambda t: cp.norm(t - level, p))
    x = rc.fit(A[:, 1:], y, loss).x
    assert not rc.certify(rc.Problem(A[:, 1:], y + shift, loss), x + 0.03).ok


def test_the_conic_bound_does_not_move_with_a_variable_that_has_no_curvature():
    # The least v with v ≥ 1 is 1. A z that is 10% off must prove no more, wherever v has drifted.
    one = np.ones(1)
    programme = SimpleNamespace(P=np.zeros((1, 1)), b=-one, dual_residual=lambda v, z: 1 - z)
    value, charge = bound_and_charge(programme, 1e9 * one, 0.9 * one, one, 10 * one)
    assert (value, charge) == pytest.approx((1, 1))


def test_a_column_that_is_constant_but_for_rounding_is_not_fitted():
    basis, loss = np.linalg.qr(A)[0], rc.Custom(IGNORING_LEVEL[0])
    with pytest.warns(rc.RankWarning, match="column 0"):
        fit = rc.fit(basis, y, loss)
    assert fit.objective == pytest.approx(rc.fit(A[:, 1:], y, loss).objective, rel=1e-9)
