"""Robustness weights, and the same errors for one objective however it is spelt."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustcvx as rc
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.parts import Piece

RANDOM = np.random.default_rng(3)
A = np.column_stack([np.ones(90), RANDOM.normal(size=(90, 2))])
Y = A @ [1, 2, 3] + RANDOM.standard_t(3, 90)
COV = np.kron(np.eye(30), 0.5 + np.diag([0.5, 1, 2]))


@dataclass(frozen=True)
class Absolute(Loss):
    def curve(self):
        return Curve.of(Piece(-3.0, 3.0))


@pytest.mark.parametrize(
    ("loss", "norm"),
    [(rc.Huber(), sm.robust.norms.HuberT()), (rc.Tukey(), sm.robust.norms.TukeyBiweight())],
)
def test_weights_are_those_of_statsmodels(loss, norm):
    peer = sm.RLM(Y, A, norm).fit(tol=1e-13, conv="coefs", maxiter=500)
    assert_allclose(rc.fit(A, Y, loss).robustness_weights, peer.weights, atol=1e-5)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.LogCosh(), rc.Power(4), rc.Expectile(0.8)])
def test_least_squares_with_these_weights_gives_the_fit(loss):
    fit = rc.fit(A, Y, loss)
    assert_allclose(rc.fit(A, Y, rc.L2(), weights=fit.robustness_weights).x, fit.x, atol=1e-4)


def test_weights_where_the_ratio_has_no_limit():
    fit = rc.fit([1, 1, 1, 1, 1], [0, 4.5, 5, 7, 15], rc.L1(), sigma=1)
    assert_allclose(fit.robustness_weights, [0.2, 1, 1, 0.5, 0.1])
    assert list(rc.fit([1, 1, 1], [1, 2, 9], rc.Minimax()).robustness_weights) == [1, 0, 1]
    assert list(rc.fit([1] * 4, [2, 2, 2, 9], rc.Huber()).robustness_weights) == [1, 1, 1, 0]


def test_each_block_has_its_own_weights():
    loss = rc.Blocks([([0, 1], rc.L2()), ([2], rc.Huber(1.0))])
    assert_allclose(rc.fit([1, 1, 1], [1, 2, 12], loss, sigma=1).robustness_weights, [1, 1, 0.1])


@pytest.mark.parametrize("options", [{}, {"cov": COV}])
@pytest.mark.parametrize(
    "spellings",
    [
        [rc.L1(), rc.Power(1), rc.Custom(cp.abs), Absolute(), rc.Quantile(0.5), rc.L1() + rc.L1()],
        [rc.L2(), rc.Power(2), rc.Custom(cp.square), rc.L2() + rc.Power(2)],
        [rc.Quantile(0.3), rc.Custom(lambda t: 3 * cp.pos(t) + 7 * cp.neg(t))],
    ],
)
def test_one_objective_has_one_set_of_errors(spellings, options):
    def figures(loss):
        fit = rc.fit(A, Y, loss, **options)
        errors = [fit.inference(kind).standard_errors for kind in (None, "classical", "sandwich")]
        return np.ravel([*errors, fit.predict(A[:3], interval="prediction", **new).upper])

    new = {"sigma": 1} if options else {}
    for loss in spellings[1:]:
        assert_allclose(figures(loss), figures(spellings[0]), rtol=1e-6, err_msg=repr(loss))


def test_a_loss_that_ties_rows_together_has_the_weights_of_its_gradient():
    assert_allclose(rc.fit(A, Y, rc.Custom(cp.norm2)).robustness_weights, 1.0)
    fit = rc.fit(A, Y, rc.CVaR(0.9))
    assert not fit.robustness_weights[np.argsort(np.abs(fit.residuals))[:70]].any()
    with pytest.raises(rc.InputError, match="sum over the rows"):
        _ = fit.pseudo_r_squared
