"""A sweep of a parameter reuses what has not changed, and nothing else."""

import gc
import weakref

import cvxpy as cp
import pytest

import robustcvx as rc
from robustcvx.model.translate import binding
from robustcvx.solvers.reference import statement
from tests.data import regression

A, Y = regression(40, 4)
PENALTIES = {
    "groups": lambda a, x: a * cp.norm(x[:2]) + a * cp.norm(x[2:]),
    "elastic": lambda a, x: 2 * a * cp.norm1(x) + cp.sum_squares(x),
    "inside": lambda a, x: cp.norm1(x - a / 10),
    "nuclear": lambda a, x: a * cp.normNuc(cp.reshape(x, (2, 2), order="C")),
}


def plain(penalty, threshold=1.0, most=1e3):
    x = cp.Variable(4)
    objective = cp.sum(cp.huber(Y - A @ x, threshold)) + penalty(x)
    return cp.Problem(cp.Minimize(objective), [x <= most]).solve("CLARABEL")


@pytest.mark.parametrize("name", PENALTIES)
def test_each_value_of_a_sweep_has_its_own_optimum(name):
    a, h, most = (cp.Parameter(nonneg=True, value=1.0) for _ in range(3))
    problem = rc.Problem(
        A,
        Y,
        rc.Custom(lambda t: cp.huber(t, h)),
        penalty=lambda x: PENALTIES[name](a, x),
        constraints=[lambda x, r: [x <= most]],
    )
    for values in (1e3, 1, 9), (10, 1, 9), (0, 1, 9), (3, 2, 9), (3, 2, 0.1):
        a.value, h.value, most.value = values
        right = plain(lambda x: PENALTIES[name](a.value, x), *values[1:])
        fit = rc.solve(problem)
        assert fit.status == "optimal" and fit.objective == pytest.approx(right, rel=1e-6)


def test_a_change_in_anything_else_that_a_callable_reads_is_seen():
    a, centre = cp.Parameter(nonneg=True, value=5.0), [0.0]
    for norm in cp.norm1, lambda x: cp.pnorm(x, 3):
        penalty = lambda x, norm=norm: a * norm(x - centre[0])  # noqa: E731
        problem = rc.Problem(A, Y, rc.Custom(cp.huber), penalty=penalty)
        for centre[0] in 0.0, 2.0:
            assert rc.solve(problem).objective == pytest.approx(plain(penalty), rel=1e-6)


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(1) or real(*args))
    return calls


def test_a_strength_is_translated_once_and_the_solve_starts_from_the_last(monkeypatch):
    translations = counted(monkeypatch, binding, "penalty_terms")
    a = cp.Parameter(nonneg=True, value=1.0)
    problem = rc.Problem(A, Y, rc.Huber(), penalty=lambda x: PENALTIES["groups"](a, x))
    rc.solve(problem)
    starts = counted(monkeypatch, rc.driver.driver, "rough_fit")
    for a.value in 2.0, 3.0:
        rc.solve(problem)
    assert (len(translations), len(starts)) == (1, 0)


def test_a_cone_programme_is_kept_while_its_problem_lives():
    a = cp.Parameter(nonneg=True, value=1.0)
    problem = rc.Problem(A, Y, rc.L1(), penalty=lambda x: PENALTIES["nuclear"](a, x))
    first = statement.Statement.of(problem)
    a.value = 2.0
    rc.solve(problem)
    assert statement.Statement.of(problem) is first
    watched = weakref.ref(problem)
    del problem
    gc.collect()
    assert watched() is None


def test_a_loss_that_cvxpy_cannot_state_may_stand_beside_a_parameter():
    a, half_square = cp.Parameter(nonneg=True), rc.SmoothLoss(lambda t: t**2 / 2, lambda t: t)
    a.value = 1.0
    problem = rc.Problem(A, Y, half_square + rc.Custom(lambda t: a * cp.abs(t)))
    for a.value in 1.0, 5.0:
        right = rc.fit(A, Y, rc.L2() + a.value * rc.L1())
        assert rc.solve(problem).objective == pytest.approx(right.objective)
