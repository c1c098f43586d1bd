"""CVaR, losses on groups, the group lasso and limits on lengths."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import robustcvx as rc

rng = np.random.default_rng(0)
A = np.c_[np.ones(40), rng.normal(size=(40, 3))]
Y = A @ [1, 2, 0, 0] + rng.normal(size=40) + 20 * (np.arange(40) == 6)


def locate(points, loss, **options):
    fit = rc.fit(np.tile(np.eye(2), (len(points), 1)), np.ravel(points), loss, **options)
    assert fit.status in ("optimal", "stationary")
    return fit


@pytest.mark.parametrize("level", [0, 0.5, 0.83, 0.999])
def test_cvar_is_rockafellar_and_uryasevs_programme(level):
    weights, ones, eye = np.arange(40) % 3, np.ones((40, 1)), np.eye(40)
    costs = np.r_[np.zeros(4), 1, weights / weights.sum() / (1 - level)]
    rows = np.block([[-A, -ones, -eye], [A, -ones, -eye]])
    expected = linprog(costs, rows, np.r_[-Y, Y], bounds=[(None, None)] * 5 + [(0, None)] * 40)
    fit = rc.fit(A, Y, rc.CVaR(level), weights=weights)
    assert fit.status == "optimal" and fit.objective == pytest.approx(expected.fun, rel=1e-8)


def test_the_geometric_median_of_a_quadrilateral_is_where_its_diagonals_cross():
    fit = locate([[0, 0], [4, 0], [6, 3], [0, 4]], rc.Grouped(rc.L1(), 2))
    assert fit.x == pytest.approx([8 / 3, 4 / 3], abs=1e-8)


def test_that_of_a_blunt_triangle_is_its_blunt_corner():
    fit = locate([[-5, 0], [0, 1], [5, 0]], rc.Grouped(rc.L1(), 2))
    assert fit.x == pytest.approx([0, 1], abs=1e-8)


def test_the_smallest_circle_around_a_right_triangle_has_its_hypotenuse_as_diameter():
    fit = locate([[0, 0], [6, 0], [0, 8], [2, 2]], rc.Grouped(rc.Minimax(), 2))
    assert fit.objective == pytest.approx(5, abs=1e-8)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.sampled_from([rc.L1(), rc.Huber(scale=1), rc.CVaR(0.7), rc.Power(3), rc.Tukey(scale=1)]),
    st.floats(0.1, 6),
    st.integers(0, 99),
)
def test_a_fit_on_groups_turns_with_the_axes(loss, angle, seed):
    points = np.random.default_rng(seed).standard_t(3, (15, 2))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    one, other = (locate(p, rc.Grouped(loss, 2)) for p in (points, points @ turn))
    assert one.x @ turn == pytest.approx(other.x, abs=1e-5)


@pytest.mark.parametrize(
    "loss",
    [rc.L2(), rc.Quantile(0.3), rc.Expectile(0.8), rc.LogCosh(), rc.DeadZone(1), rc.Berhu(1)],
    ids=repr,
)
def test_the_references_agree_on_uneven_groups_with_weights(loss):
    labels = np.random.default_rng(1).integers(0, 15, 40)
    problem = rc.Problem(A, Y, rc.Grouped(loss, labels), weights=labels % 3)
    assert rc.crosscheck(problem, ["interior-point", "clarabel"]).agree


def test_groups_of_one_row_change_nothing():
    expected = rc.fit(A, Y, rc.Huber())
    fit = rc.fit(A, Y, rc.Grouped(rc.Huber(), 1))
    assert (*fit.x, fit.scale) == pytest.approx((*expected.x, expected.scale), abs=1e-6)


def test_every_way_to_give_groups_is_the_same():
    table = np.arange(40).reshape(20, 2)
    ways = 2, table, table[::-1].tolist(), np.repeat(list("abcdefghijklmnopqrst"), 2)
    objectives = [rc.fit(A, Y, rc.Grouped(rc.L1(), groups)).objective for groups in ways]
    assert objectives == pytest.approx([objectives[0]] * 4, rel=1e-9)


def test_a_group_is_flagged_and_resampled_whole():
    fit = pickle.loads(pickle.dumps(rc.fit(A, Y, rc.Grouped(rc.Huber(2), 2), sigma=1.5)))
    assert fit.outliers.tolist() == [6, 7]
    alone = fit.inference("bootstrap", draws=20, seed=0)
    given = fit.inference("bootstrap", draws=20, seed=0, clusters=np.arange(40) // 2)
    assert alone.covariance() == pytest.approx(given.covariance())


def test_the_group_lasso_shrinks_each_group_towards_exact_zero():
    y, alpha = np.array([7.0, 3, 4, 0.3, 0.4]), [1, 0.6]
    fit = rc.fit(np.eye(5), y, rc.L2(), penalty=rc.GroupLasso(alpha, [[1, 2], [3, 4]]))
    # On an orthonormal design, x_g = y_g (1 − α/‖y_g‖), or zero.
    assert fit.x[:3] == pytest.approx([7, 2.4, 3.2], abs=1e-8) and not fit.x[3:].any()


def test_a_limit_on_a_length_is_a_circle():
    near_origin = rc.MaxShift(1, groups=[[0, 1]])
    fit = locate([[0, 0], [6, 8]], rc.L2(), constraints=[near_origin])
    assert fit.x == pytest.approx([0.6, 0.8], abs=1e-8)
    assert rc.crosscheck(fit.problem, ["interior-point", "clarabel"]).agree
    assert not rc.certify(fit.problem, [0.7, 0.8]).ok


def test_circles_that_do_not_meet_tell_the_radius_that_would():
    with pytest.raises(rc.InfeasibleError, match="groups of rows 0, 2") as caught:
        locate([[0, 0], [6, 8], [3, 3]], rc.L1(), constraints=[rc.MaxShift(4, groups=2)])
    assert caught.value.smallest_limit == pytest.approx(5, rel=1e-7)


def test_a_nonlinear_fit_takes_them():
    options = {"constraints": [rc.MaxShift(18, groups=2)], "penalty": rc.GroupLasso(0.1, 2)}
    loss = rc.Grouped(rc.L1(), 2)
    fit = rc.fit_nonlinear(lambda x: A @ x, Y, np.zeros(4), loss, **options)
    assert fit.objective == pytest.approx(rc.fit(A, Y, loss, **options).objective, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"loss": rc.CVaR(1)}, "below 1"),
        (lambda: {"loss": rc.Grouped(rc.L1(), 3)}, "40 rows do not split into groups of 3"),
        (lambda: {"loss": rc.Grouped(rc.L1(), [1, 2])}, "2 labels, but there are 40 rows"),
        (lambda: {"loss": rc.Grouped(rc.L1(), [np.nan] * 40)}, "no label in row 0"),
        (lambda: {"loss": rc.Grouped(rc.L1(), [range(39)])}, "rows 39 are in no group"),
        (lambda: {"loss": rc.Grouped(rc.L1(), 2), "weights": 1 + np.arange(40)}, "weights differ"),
        (lambda: {"loss": rc.Grouped(rc.Custom(lambda t: (t - 1) ** 2), 2)}, "rises from 0"),
        (lambda: {"penalty": rc.GroupLasso([1, 2, 3], 2)}, "3 entries, but there are 2 groups"),
        (lambda: {"penalty": rc.GroupLasso(1, [[0, 0]])}, "names 0 twice"),
        (lambda: {"constraints": [rc.MaxShift(lower=0, groups=2)]}, "takes a limit"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.fit(A, Y, **{"loss": rc.L1(), **options()})
