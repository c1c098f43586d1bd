import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (rc.L1(), {}),
        (rc.Huber(), {}),
        (rc.Huber(), {"cov": np.eye(40) + 0.5}),
        (rc.Minimax(), {"penalty": rc.Lasso(0.1)}),
        (rc.Tukey(), {}),
        (rc.Tukey(), {"constraints": [rc.MaxShift(28)]}),
        (rc.Custom(cp.huber), {}),
        (rc.Custom(cp.abs), {"constraints": [lambda x, r: cp.norm1(x) <= 3]}),
        (rc.Custom(cp.norm), {}),
    ],
)
def test_it_names_the_solver_that_then_runs(data, loss, options):
    problem = rc.Problem(*data, loss, **options)
    explanation, fit = rc.explain(problem), rc.solve(problem)
    assert explanation.solver == fit.solver and fit.solver in str(explanation)
    assert explanation.native == (fit.solver != "clarabel")


def test_every_obstacle_is_named_with_its_atom(data):
    problem = rc.Problem(
        *data,
        rc.Custom(lambda t: cp.sum_largest(cp.square(t), 3)),
        penalty=lambda x: cp.norm(x[:2], 3) + cp.norm(x[2:]),
        constraints=[rc.Bounds(-9, 9), lambda x, r: cp.sqrt(x[0]) >= 1],
    )
    loss, penalty, constraint = rc.explain(problem).obstacles
    assert "the loss" in loss and "sum_largest" in loss
    assert "the penalty" in penalty and "norm" in penalty
    assert "constraints[1]" in constraint and "power" in constraint
    assert "interior-point" not in rc.explain(problem).solvers


def test_it_shows_the_pieces(data):
    loss = rc.Custom(lambda t: cp.pos(cp.abs(t) - 0.5) + 0.1 * cp.huber(t, 2))
    text = str(rc.explain(rc.Problem(*data, loss)))
    assert "kink at -0.5 + parabola from -2 to 2 + kink at 0.5" in text
