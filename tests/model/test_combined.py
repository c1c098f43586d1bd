"""Ready-made losses, sums and blocks, against the same objective written in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustcvx as rc

FIRST, REST = slice(15), slice(15, None)
CASES = {
    "dead zone": (rc.DeadZone(0.5), lambda t: cp.pos(cp.abs(t) - 0.5)),
    "berhu": (rc.Berhu(2), lambda t: cp.abs(t) + cp.square(cp.pos(cp.abs(t) - 2)) / 4),
    "expectile": (rc.Expectile(0.2), lambda t: 0.2 * cp.pos(t) ** 2 + 0.8 * cp.neg(t) ** 2),
    "log cosh": (rc.LogCosh(), lambda t: cp.log_sum_exp(cp.vstack([t, -t]), axis=0) - np.log(2)),
    "sum": (rc.L1() + 0.1 * rc.L2(), lambda t: cp.abs(t) + 0.05 * t**2),
    "merged": (
        sum([rc.L1(), rc.Quantile(0.9) * np.float64(2), rc.L2() / 4, rc.Power(2)]),
        lambda t: 2.8 * cp.pos(t) + 1.2 * cp.neg(t) + 1.125 * t**2,
    ),
    "powers": (rc.Power(1.5) + rc.Power(3) / 50, lambda t: cp.abs(t) ** 1.5 + cp.abs(t) ** 3 / 50),
    "minimax": (rc.L1() + 9 * rc.Minimax(), lambda t: cp.norm1(t) + 9 * cp.norm_inf(t)),
    "blocks": (
        rc.Blocks([(FIRST, rc.Huber(1, 1)), (np.arange(40) >= 15, 2 * rc.L1())]),
        lambda t: cp.sum(cp.huber(t[FIRST])) / 2 + 2 * cp.norm1(t[REST]),
    ),
    "steep block": (
        rc.Blocks([(FIRST, rc.Power(4)), (REST, rc.DeadZone(1))]),
        lambda t: cp.sum(t[FIRST] ** 4) + cp.sum(cp.pos(cp.abs(t[REST]) - 1)),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_the_optimum_is_plain_cvxpys(data, name, solver):
    (A, y), (loss, stated), x = data, CASES[name], cp.Variable(4)
    best = cp.Problem(cp.Minimize(cp.sum(stated((y - A @ x) / 2))), [x >= -1]).solve("CLARABEL")
    fit = rc.fit(A, y, loss, sigma=2, constraints=[rc.Bounds(lower=-1)], solver=solver)
    assert fit.status == "optimal" and fit.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", list(CASES)[:7])
def test_value_and_influence(name):
    (loss, stated), t = CASES[name], np.linspace(-5, 5, 14)
    np.testing.assert_allclose(loss.value(t), stated(cp.Constant(t)).value, atol=1e-12)
    slopes = (loss.value(t + 1e-6) - loss.value(t - 1e-6)) / 2e-6
    np.testing.assert_allclose(loss.influence(t), slopes, atol=1e-7)


def test_a_multiple_has_the_same_minimiser_under_a_covariance(data):
    cov = 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    once, thrice = (rc.fit(*data, factor * rc.Huber(), cov=cov) for factor in (1, 3))
    np.testing.assert_allclose(thrice.x, rc.fit(*data, rc.Huber(), cov=cov).x, atol=1e-8)
    np.testing.assert_array_equal(thrice.outliers, rc.fit(*data, rc.Huber(), cov=cov).outliers)
    assert thrice.objective == pytest.approx(3 * once.objective)


def test_open_scales_reach_one_fixed_point(data):
    split = rc.fit(*data, rc.Blocks([(FIRST, rc.Huber()), (REST, rc.Huber())]))
    np.testing.assert_allclose(split.x, rc.fit(*data, rc.Huber()).x, atol=1e-8)
    fit = rc.fit(*data, rc.Huber() + 0.1 * rc.L1())
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.67448975)
    fixed = rc.fit(*data, rc.Huber(scale=fit.scale) + 0.1 * rc.L1())
    np.testing.assert_allclose(fit.x, fixed.x, atol=1e-8)


def test_blocks_may_redescend(data):
    split = rc.fit(*data, rc.Blocks([(FIRST, rc.Tukey()), (REST, rc.Tukey())]))
    assert split.status == "stationary"
    np.testing.assert_allclose(split.x, rc.fit(*data, rc.Tukey()).x, atol=1e-6)


def test_blocks_give_each_row_its_own_value(data):
    blocks = rc.Blocks([([0, 2], rc.L2()), ([1], rc.L1())])
    assert blocks.value([4, 4, -4]).tolist() == [8, 4, 8]
    assert blocks.influence([4, 4, 4, 4]).tolist() == [4, 4, 4, 4]
    fitted = rc.Problem(*data, rc.Blocks([(FIRST, rc.L2()), (REST, rc.L1())])).loss
    assert fitted.value(np.full(40, 4)).tolist() == [8] * 15 + [4] * 25
    assert (fitted.value(np.full(99, 4)) == 8).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * rc.L1(), "zero or more"),
        (lambda: 0 * rc.L1(), "multiplied by 0"),
        (lambda: rc.L1() * rc.L2(), "must be a number"),
        (lambda: rc.L1() + rc.Lasso(1), "loss cannot be"),
        (lambda: rc.Blocks([rc.L1()]), "pairs"),
        (lambda: rc.Blocks([(slice(38), rc.L1())]), "rows 38, 39 are in no block"),
        (lambda: rc.Blocks([(slice(16), rc.L1()), (REST, rc.L2())]), "rows 15 stand more"),
        (lambda: rc.DeadZone(-1), "width"),
        (lambda: rc.Expectile(1), "tau"),
    ],
)
def test_mistakes_are_named(data, make, message):
    with pytest.raises(rc.InputError, match=message):
        rc.fit(*data, make())


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_a_common_factor_only_scales_the_objective(data, factor):
    A, y = data
    x = cp.Variable(4)
    best = cp.Problem(cp.Minimize(cp.norm1(y - A @ x) + cp.sum_squares(y - A @ x) / 2)).solve()
    fit = rc.fit(A, y, factor * (rc.L1() + rc.L2()))
    assert fit.objective / factor == pytest.approx(best, rel=1e-6)


def test_a_mask_with_the_labels_in_another_order_is_refused(data):
    A, mask = pd.DataFrame(data[0]), pd.Series(np.arange(40) < 15)

    def blocks(mask):
        return rc.Blocks([(mask, rc.L1()), (~mask, rc.L2())])

    by_position = rc.fit(*data, blocks(mask.to_numpy())).x
    np.testing.assert_allclose(rc.fit(A, data[1], blocks(mask)).x, by_position)
    with pytest.raises(rc.InputError, match="another order"):
        rc.Problem(A, data[1], 2 * blocks(mask[::-1]))
    with pytest.raises(rc.InputError, match="another order"):
        rc.Problem(A, data[1], rc.L1(), constraints=rc.MaxShift(9, rows=mask[::-1]))


@pytest.mark.parametrize("rows", [[[0], [1, 2]], slice("a", "b"), slice(None, None, 0)])
def test_rows_that_make_no_sense_are_named(data, rows):
    with pytest.raises(rc.InputError, match="block 0 must be"):
        rc.Problem(*data, rc.Blocks([(rows, rc.L1())]))
