import numpy as np
import pytest
import scipy.optimize

import robustcvx as rc
from tests.data import regression

A, Y = regression(50, 3, seed=1)
LOSSES = [
    rc.L2(),
    rc.L1(),
    rc.Quantile(0.8),
    rc.Huber(),
    rc.Huber(1, 1),
    *map(rc.Power, (1.5, 8, 100)),
    rc.Minimax(),
]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("blunder", [0, 1e12])
def test_a_slightly_perturbed_optimum_is_rejected(loss, blunder):
    y = Y.copy()
    y[5] += blunder
    problem = rc.Problem(A, y, loss)
    fit = rc.solve(problem)
    assert rc.certify(problem, fit.x).ok
    step = 0.01 * np.median(np.abs(fit.residuals))
    for direction in (*np.eye(3), *-np.eye(3)):
        assert not rc.certify(problem, fit.x + step * direction).ok


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1(), rc.Huber(1, 1), rc.Power(3)], ids=repr)
def test_the_gap_is_the_true_excess_over_the_robust_size(loss):
    y = A @ [1, 2, 3] + np.sin(np.arange(50) ** 2)

    def objective(x):
        return loss.value(y - A @ x).sum()

    best = scipy.optimize.minimize(objective, [1, 2, 3], method="Nelder-Mead", tol=1e-12)
    x = best.x + 0.05
    certificate = rc.certify(rc.Problem(A, y, loss), x)
    # No residual here is large, so the robust size is the objective, give or take its floor.
    assert certificate.gap == pytest.approx((objective(x) - best.fun) / objective(x), rel=0.01)


def test_a_violated_limit_fails_however_low_the_objective():
    free = rc.fit(A, Y, rc.L2())
    limit = 0.999 * np.abs(free.residuals).max()
    certificate = rc.certify(rc.Problem(A, Y, rc.L2(), constraints=[rc.MaxShift(limit)]), free.x)
    assert certificate.violation > 1e-3 and not certificate.ok


def test_a_bound_counts_even_where_the_fit_barely_feels_it():
    design = A * [1, 1e-12, 1]
    problem = rc.Problem(
        design, Y, rc.L1(), constraints=[rc.Bounds([None, -1, None], [None, 1, None])]
    )
    x = rc.solve(problem).x
    assert abs(x[1]) <= 1
    assert not rc.certify(problem, x * [1, 0, 1] + [0, 50, 0]).ok


def test_a_fit_at_another_scale_is_not_hubers_fixed_point():
    fit = rc.fit(A, Y, rc.Huber())
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.6744897502, rel=1e-9)
    assert not rc.certify(fit.problem, rc.fit(A, Y, rc.Huber(scale=1.5 * fit.scale)).x).ok


def test_a_constant_row_cannot_hide_an_error_under_a_high_power():
    problem = rc.Problem([0, 1, 1], [1e3, 0, 2], rc.Power(12))
    assert rc.solve(problem).x == pytest.approx([1])
    assert not rc.certify(problem, [1.1]).ok
