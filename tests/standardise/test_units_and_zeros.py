"""Penalties in any unit, y that is mostly zero, and x that is huge where nothing sees it."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustcvx as rc
from tests.data import plain_optimum, regression

A, Y = regression(40, 3)
LOSSES = [rc.L1(), rc.L2(), rc.Huber(), rc.Power(4), rc.Minimax()]
PENALTIES = {
    "lasso": lambda units: rc.Lasso(5 / units),
    "ridge": lambda units: rc.Ridge(5 / units**2),
    "callable": lambda units: lambda x: 5 * cp.huber(cp.multiply(1 / units, x), 0.1),
}


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(
    ("unit", "columns"), [(1e-12, [1, 1, 1]), (1e6, [1, 1e-9, 1]), (1, [1, 1, 1e12])]
)
def test_a_penalised_fit_is_the_same_in_any_unit(loss, name, unit, columns):
    twin, units = (
        rc.fit(A, Y, loss, sigma=1, penalty=PENALTIES[name](np.ones(3))),
        unit / np.array(columns),
    )
    problem = rc.Problem(A * columns, Y * unit, loss, sigma=unit, penalty=PENALTIES[name](units))
    for solver in ["auto"] if name == "callable" else ["auto", "cvxpy"]:
        fit = rc.solve(problem, solver)
        assert fit.objective == pytest.approx(twin.objective, rel=1e-6)
    assert not rc.certify(problem, fit.x + 0.05 * units).ok


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1()], ids=repr)
def test_a_wide_lasso(loss):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 400))
    y, x = 3 * design[:, :3].sum(axis=1) + rng.normal(size=20), cp.Variable(400)
    expected = plain_optimum(loss.expression(y - design @ x, np.ones(20)) + 6 * cp.norm1(x))
    fit = rc.fit(design, y, loss, penalty=rc.Lasso(6))
    assert fit.objective == pytest.approx(expected, rel=1e-7)
    assert np.count_nonzero(fit.x) <= 20


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(), rc.Huber(scale=1)], ids=repr)
@pytest.mark.parametrize("solver", ["auto", "interior-point", "cvxpy"])
@pytest.mark.parametrize("wet_days", [False, True])
def test_fill_values_among_zeros(loss, solver, wet_days):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.normal(size=200)]
    y = wet_days * np.where(rng.random(200) < 0.7, 0, rng.exponential(1, 200))
    filled = np.arange(200) < (50 if wet_days else 1)
    tame = rc.fit(design, np.where(filled, 1e3, y), loss)
    fit = rc.fit(design, np.where(filled, 1e20, y), loss, solver=solver)
    assert fit.x == pytest.approx(tame.x, abs=1e-5)
    assert not rc.certify(fit.problem, fit.x + 0.1).ok


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(), rc.L2()], ids=repr)
@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_a_group_that_is_all_zeros(loss, solver):
    groups = np.eye(2)[(np.arange(40) < 9).astype(int)] @ [[1, 0], [1, 1]]
    fit = rc.fit(groups, groups[:, 1] * Y, loss, solver=solver)
    assert fit.x[0] == pytest.approx(0, abs=1e-7)


@pytest.mark.filterwarnings("ignore::robustcvx.RankWarning")
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_a_huge_x_along_a_null_direction_proves_nothing(loss):
    problem, wild = rc.Problem(np.c_[A, A[:, 1]], Y, loss), [0, 1e17, 0, -1e17]
    assert not rc.certify(problem, wild).ok
    assert rc.solve(problem, x0=wild).objective == pytest.approx(rc.fit(A, Y, loss).objective)


def test_an_offset_does_not_change_the_flags():
    for loss in (rc.Huber(), rc.L1()):
        flags = rc.fit(A, 1.7e9 + 1e-4 * Y, loss, sigma=1e-4).outliers
        assert flags.tolist() == rc.fit(A, Y, loss, sigma=1).outliers.tolist()
    assert rc.fit([1, 1, 1], [1, 2, 1e12], rc.L1()).outliers.tolist() == [2]


def test_the_scale_counts_weights_as_repeats():
    counts = np.arange(40) % 3
    repeated = rc.fit(np.repeat(A, counts, axis=0), np.repeat(Y, counts), rc.L1())
    assert rc.fit(A, Y, rc.L1(), weights=counts).scale == pytest.approx(repeated.scale)


def test_far_limits_are_none_and_near_ones_conflict_whatever_y_is():
    far = rc.fit(A, Y, rc.L1(), constraints=[rc.Bounds(-1e300, np.finfo(float).max)])
    assert far.x == pytest.approx(rc.fit(A, Y, rc.L1()).x)
    with pytest.raises(rc.InfeasibleError, match="Linear row 0"):
        rc.fit(
            A,
            np.r_[1e12, Y[1:]],
            rc.L2(),
            constraints=[rc.Bounds(0), rc.Linear([1, 1, 1], upper=-1)],
        )


def test_labels_in_another_order_are_not_taken_by_position():
    frame, shuffled = pd.DataFrame(A, columns=list("abc")), pd.Series({"c": 0.0, "b": 9, "a": 9})
    for options in ({"constraints": [rc.Bounds(upper=shuffled)]}, {"penalty": rc.Lasso(shuffled)}):
        with pytest.raises(rc.InputError, match="another order"):
            rc.fit(frame, Y, rc.L1(), **options)
    fit = rc.fit(frame, Y, rc.L1())
    assert fit.predict(shuffled) == pytest.approx([9 * fit.x[:2].sum()])


def test_a_repeated_name_loses_no_coefficient():
    frame = pd.DataFrame(A, columns=list("aba"))
    fit = rc.fit(frame, Y, rc.L1())
    assert fit.coefficients == dict(zip(["a", "b", "a.1"], fit.x, strict=True))
    assert fit.predict(frame) == pytest.approx(A @ fit.x)
