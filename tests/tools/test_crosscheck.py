import numpy as np
import pytest

import robustcvx as rc
from tests.data import regression

A, Y = regression(30, 3)


def least_squares(problem):
    return np.linalg.lstsq(problem.A, problem.y)[0]


def test_a_users_solver_is_judged_like_any_other():
    right = rc.crosscheck(rc.Problem(A, Y, rc.L2()), ["ecos", least_squares])
    assert right.agree and [row.status for row in right.rows] == ["optimal", "optimal"]
    wrong = rc.crosscheck(rc.Problem(A, Y, rc.L1()), ["ecos", least_squares])
    reference, row = wrong.rows
    assert not wrong.agree and row.status == "inaccurate" and "least_squares" in wrong.verdict
    assert row.objective == pytest.approx(np.abs(Y - A @ row.x).sum())
    assert row.excess == pytest.approx(row.objective / reference.objective - 1, rel=0.5)


def test_a_huge_outlier_does_not_hide_a_wrong_answer():
    problem = rc.Problem(A, np.r_[1e20, Y[1:]], rc.L1())
    comparison = rc.crosscheck(problem, {"ours": "auto", "off": lambda p: rc.solve(p).x + 0.01})
    assert comparison.rows[0].objective == comparison.rows[1].objective
    assert not comparison.agree and comparison.rows[1].excess > 1e-4


def test_failures_are_rows():
    def raises(problem):
        raise ZeroDivisionError("\x1b[31mboom")

    def overwrites(problem):
        problem.y[:] = 0

    solvers = ["highs", "newton", raises, overwrites, lambda p: [np.nan] * 3, lambda p: [1.0]]
    comparison = rc.crosscheck(rc.Problem(A, Y, rc.L1()), solvers)
    assert [row.status for row in comparison.rows] == ["optimal", "refused", *["failed"] * 4]
    assert not comparison.agree
    assert "ZeroDivisionError" in str(comparison) and "\x1b" not in str(comparison)


def test_different_optima_agree():
    problem = rc.Problem(np.ones(4), [1, 2, 5, 9], rc.L1())
    comparison = rc.crosscheck(problem, ["auto", lambda p: [2.0], lambda p: [4.0]])
    assert comparison.agree and "optimum not unique" in str(comparison)
    assert "not unique" not in str(rc.crosscheck(rc.Problem(A, Y, rc.L1()), ["auto", "ecos"]))


def test_an_infeasible_answer_is_not_the_best():
    problem = rc.Problem(A, Y, rc.L2(), constraints=[rc.Bounds(upper=0)])
    comparison = rc.crosscheck(problem, [least_squares, "auto"])
    assert [row.agrees for row in comparison.rows] == [False, True]


PLANTED = [
    (rc.L2(), rc.Expectile(0.6)),
    (rc.L1(), rc.Quantile(0.7)),
    (rc.Quantile(0.3), rc.Quantile(0.7)),
    (rc.Huber(1, 1), rc.Huber(2, 1)),
    (rc.Power(3), rc.Power(4)),
    (rc.DeadZone(1), rc.DeadZone(2)),
    (rc.Berhu(1), rc.Berhu(3)),
    (rc.Expectile(0.8), rc.Expectile(0.7)),
    (rc.LogCosh(), rc.Huber(3, 1)),
]


@pytest.mark.parametrize(("loss", "other"), PLANTED, ids=repr)
def test_the_references_expose_a_wrong_curve(loss, other, monkeypatch):
    problem = rc.Problem(A, Y, loss)
    right = rc.crosscheck(problem, ["interior-point", "clarabel"])
    assert right.agree
    wrong = other.curve()
    monkeypatch.setattr(type(loss), "curve", lambda self: wrong)
    native, reference = rc.crosscheck(problem, ["interior-point", "clarabel"]).rows
    assert reference.x == pytest.approx(right.rows[0].x, abs=1e-3)
    assert native.agrees and not reference.agrees and not reference.gave_up


def test_the_default_list_counts_a_reference_that_converged_elsewhere(monkeypatch):
    problem = rc.Problem(A, Y, rc.L2(), penalty=rc.Ridge(20))
    assert rc.crosscheck(problem).agree
    monkeypatch.setattr(rc.Ridge, "_curve", rc.L1().curve())
    comparison = rc.crosscheck(problem)
    assert not comparison.agree and "clarabel" in comparison.verdict


def test_a_lone_solver_does_not_agree_with_itself():
    comparison = rc.crosscheck(rc.Problem(A, Y, rc.L1()), ["auto"])
    assert comparison.rows[0].status == "optimal"
    assert not comparison.agree and "none to agree with" in comparison.verdict


def test_a_huge_outlier_does_not_hide_an_error_in_a_cone_problem():
    import cvxpy as cp

    y = np.r_[1e13, Y[1:]]
    problem = rc.Problem(A, y, rc.Huber(scale=1), penalty=lambda x: 3 * cp.pnorm(x, 3))
    x = rc.solve(problem).x
    assert rc.crosscheck(problem, ["clarabel", "ecos", lambda p: x]).agree
    comparison = rc.crosscheck(problem, ["clarabel", lambda p: x + 0.05])
    assert not comparison.agree and comparison.rows[1].excess > 1e-4
