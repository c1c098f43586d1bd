"""Fits in which something is next to nothing: a penalty, the residuals, or a column."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import robustcvx as rc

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


@pytest.mark.parametrize(
    "loss",
    [
        lambda t: cp.dotsort(t, np.linspace(-1, 1, ROWS)),
        lambda t: cp.max(t) - cp.min(t),
        lambda t: cp.norm(t - cp.mean(t), 3),
    ],
)
def test_an_intercept_that_the_loss_ignores_is_reported(loss, recwarn):
    rc.fit(A, y, rc.Custom(loss), constraints=[rc.Bounds(-5, 5)])
    rc.fit(A, y, rc.Custom(loss), penalty=rc.Ridge(1))
    rc.fit(A[:, 1:], y, rc.Custom(loss))
    assert not recwarn.list
    with pytest.warns(rc.RankWarning, match="constant column 0"):
        rc.fit(A, y, rc.Custom(loss))
