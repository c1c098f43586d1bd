import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from tests.data import plain_optimum, regression

A, Y = regression(40, 3)


def failure(*constraints, loss=None, unit=1.0, **options):
    with pytest.raises(rc.InfeasibleError) as caught:
        rc.fit(A, unit * Y, loss or rc.L2(), constraints=constraints, **options)
    return caught.value


@pytest.mark.parametrize(
    "loss", [rc.L2(), rc.L1(), rc.Huber(), rc.Power(6), rc.Minimax()], ids=repr
)
@pytest.mark.parametrize("solver", ["auto", "ecos"])
@pytest.mark.parametrize(("share", "unit"), [(0.1, 1e-9), (0.9999, 1.0)])
def test_the_rows_in_conflict_are_those_that_set_the_minimax_fit(loss, solver, share, unit):
    x = cp.Variable(3)
    least = plain_optimum(cp.max(cp.abs(Y - A @ x)))
    sigma = unit * np.linspace(1, 2, 40)
    error = failure(
        rc.MaxShift(share * least * unit), loss=loss, unit=unit, solver=solver, sigma=sigma
    )
    assert error.smallest_limit == pytest.approx(least * unit, rel=1e-7)
    assert error.rows == tuple(np.flatnonzero(np.abs(Y - A @ x.value) > least - 1e-6))
    assert ", ".join(map(str, error.rows)) in str(error)


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1(), rc.Huber(), rc.Power(4)], ids=repr)
def test_the_smallest_limit_can_be_met(loss):
    error = failure(rc.MaxShift(0.1))
    for limit in (error.smallest_limit, float(str(error).split()[-1])):
        fit = rc.fit(A, Y, loss, constraints=[rc.MaxShift(limit)])
        assert np.abs(fit.residuals).max() <= limit * (1 + 1e-9)


def test_other_constraints_raise_the_smallest_limit():
    x = cp.Variable(3)
    least = plain_optimum(cp.max(cp.abs(Y - A @ x)[:20]), [x <= -1])
    error = failure(rc.MaxShift(1, rows=slice(20)), rc.Bounds(upper=-1))
    assert error.smallest_limit == pytest.approx(least, rel=1e-7) and "Bounds on x0" in str(error)


def test_a_conflict_without_a_shift_limit():
    error = failure(
        rc.Bounds(lower=1), rc.Linear([1, 1, 0], upper=1), rc.MaxShift(100), names=list("abc")
    )
    assert error.smallest_limit is None
    assert "Bounds on a, b and Linear row 0" in str(error)
    assert "Linear rows 0, 1" in str(failure(rc.Linear([[1, 1, 0], [2, 2, 0]], [1, 3], [1, 3])))


def test_a_conflict_with_a_cone():
    x = cp.Variable(3)
    least = plain_optimum(cp.max(cp.abs(Y - A @ x)), [cp.norm(x) <= 0.1])
    error = failure(rc.MaxShift(0.95 * least), lambda x, r: [cp.norm(x) <= 0.1])
    assert error.smallest_limit == pytest.approx(least, rel=1e-6)
