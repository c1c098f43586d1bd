"""One catalogue of problems, crossed with every solver that takes each."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import robustcvx as rc
from tests.data import plain_optimum, regression, written_out

A, Y = regression(40, 3)
SIGMA = np.linspace(1, 3, 40)
WEIGHTS = np.tile([1.0, 2.0, 0.0, 0.5], 10)
COV = np.kron(np.eye(10), 0.6 ** np.abs(np.subtract.outer(range(4), range(4))))
COV *= np.outer(SIGMA, SIGMA)
_x = cp.Variable(3)
LIMIT = 1.15 * plain_optimum(cp.max(cp.abs(Y - A @ _x)))

LOSSES = [
    rc.L2(),
    rc.L1(),
    rc.Quantile(0.2),
    rc.Huber(1.345, 0.8),
    rc.Power(1.5),
    rc.Power(4),
    rc.Minimax(),
]
# The options, then the same constraints and penalty in plain cvxpy.
VARIANTS = {
    "plain": ({}, lambda x, r: ([], 0)),
    "weighted": ({"sigma": SIGMA, "weights": WEIGHTS}, lambda x, r: ([], 0)),
    "shift": (
        {"sigma": SIGMA, "constraints": [rc.MaxShift(LIMIT)]},
        lambda x, r: ([cp.abs(r) <= LIMIT], 0),
    ),
    "signed shift": (
        {"constraints": [rc.MaxShift(rows=[1, 2, 3], lower=[0.1, -0.2, None], upper=0.3)]},
        lambda x, r: ([r[1] >= 0.1, r[2] >= -0.2, r[1:4] <= 0.3], 0),
    ),
    "bounds and equality": (
        {"constraints": [rc.Bounds(-0.2, [None, 0.1, 1]), rc.Linear([1, 1, 1], 2, 2)]},
        lambda x, r: ([x >= -0.2, x[1] <= 0.1, x[2] <= 1, cp.sum(x) == 2], 0),
    ),
    "elastic net": (
        {"penalty": rc.Lasso([0, 3, 3]) + rc.Ridge(0.5)},
        lambda x, r: ([], 3 * cp.norm1(x[1:]) + 0.25 * cp.sum_squares(x)),
    ),
    "cov": ({"cov": COV, "constraints": [rc.Bounds(upper=0.5)]}, lambda x, r: ([x <= 0.5], 0)),
}


def expected_objective(loss, variant):
    options, extras = VARIANTS[variant]
    x = cp.Variable(3)
    r = Y - A @ x
    constraints, penalty = extras(x, r)
    t, weights = r / options.get("sigma", 1.0), options.get("weights", np.ones(40))
    if "cov" in options:
        whiten = np.linalg.inv(scipy.linalg.sqrtm(COV))
        if isinstance(loss, rc.Huber):
            u = cp.Variable(40)
            cost = cp.sum_squares(whiten @ (r - u)) / 2 + 1.345 * 0.8 * cp.norm1(u / SIGMA)
            return plain_optimum(cost, constraints)
        t = whiten @ r
    if isinstance(loss, rc.Power) and loss.m > 2:
        # Plain cvxpy is accurate only where the residuals are near one.
        return 5**loss.m * plain_optimum(
            written_out(loss, t / 5, weights) + penalty / 5**loss.m, constraints
        )
    return plain_optimum(written_out(loss, t, weights) + penalty, constraints)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_every_solver_reaches_the_optimum(loss, variant):
    expected = expected_objective(loss, variant)
    comparison = rc.crosscheck(rc.Problem(A, Y, loss, **VARIANTS[variant][0]))
    # Schlossmacher's reweighting is known to fail on L1; it only has to say so.
    rows = [row for row in comparison.rows if row.solver != "irls" or row.status == "optimal"]
    assert {"interior-point", "clarabel", "ecos", "scs"} <= {row.solver for row in rows}
    for row in rows:
        assert (row.solver, row.status) == (row.solver, "optimal")
        assert row.objective == pytest.approx(expected, rel=1e-6), row.solver
    assert comparison.agree


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_sparse_engines_reach_the_optimum(loss, variant, always_sparse):
    fit = rc.fit(sp.csc_matrix(A), Y, loss, **VARIANTS[variant][0])
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(expected_objective(loss, variant), rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_to_cvxpy_can_be_extended(loss):
    stated, x = rc.to_cvxpy(rc.Problem(A * [1, 1e-6, 1], Y + 1e6, loss))
    cp.Problem(stated.objective, [*stated.constraints, x[2] == 2]).solve("CLARABEL")
    z = cp.Variable(3)
    expected = plain_optimum(written_out(loss, (Y - A @ z) / 4, np.ones(40)), [z[2] == 2])
    if not isinstance(loss, rc.Huber):
        r = cp.Constant((Y + 1e6 - A * [1, 1e-6, 1] @ x.value) / 4)
        assert written_out(loss, r, np.ones(40)).value == pytest.approx(expected, rel=1e-5)
    else:
        assert x.value[0] - 1e6 == pytest.approx(
            rc.fit(A[:, :2], Y - 2 * A[:, 2], loss).x[0], abs=1e-4
        )
    assert x.value[2] == pytest.approx(2)


def test_a_named_solver_refuses_with_those_that_can():
    with pytest.raises(rc.InputError, match=r"'newton' cannot solve.*interior-point.*highs"):
        rc.fit(A, Y, rc.L1(), solver="newton")
    with pytest.raises(rc.InputError, match="'osqp' cannot solve"):
        rc.fit(A, Y, rc.Power(3), solver="osqp")
    with pytest.raises(rc.InputError, match="did you mean 'clarabel'"):
        rc.fit(A, Y, rc.L1(), solver="clarable")


@pytest.mark.parametrize("solver", ["interior-point", "newton", "clarabel", "ecos"])
def test_an_iteration_limit_is_reported(solver):
    with pytest.warns(rc.ConvergenceWarning, match="iteration limit"):
        fit = rc.fit(A, Y, rc.Power(8), solver=solver, max_iter=2)
    assert (fit.status, fit.certificate.ok) == ("iteration_limit", False)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "osqp"])
@pytest.mark.parametrize("options", [{"sigma": SIGMA}, {"cov": COV}], ids=["sigma", "cov"])
def test_outliers_are_fuchs_outlier_variables(solver, options):
    x, u = cp.Variable(3), cp.Variable(40)
    whiten = np.linalg.inv(scipy.linalg.sqrtm(options.get("cov", np.diag(SIGMA**2))))
    plain_optimum(
        cp.sum_squares(whiten @ (Y - A @ x - u)) / 2 + 1.345 * cp.norm1(u / SIGMA), tol=1e-12
    )
    fit = rc.fit(A, Y, rc.Huber(), solver=solver, **options)
    assert fit.outliers.tolist() == np.flatnonzero(np.abs(u.value) > 1e-5).tolist() != []
    assert fit.outlier_sizes == pytest.approx(u.value[fit.outliers], abs=1e-5)


def test_lasso_zeros_and_active_bounds_are_exact():
    fit = rc.fit(
        A, Y, rc.Huber(), penalty=rc.Lasso([0, 1e3, 0]), constraints=[rc.Bounds(upper=[0.1, 9, 9])]
    )
    assert fit.x[:2].tolist() == [0.1, 0.0]


@pytest.mark.parametrize("loss", [rc.L1(), rc.Quantile(0.25)], ids=repr)
@pytest.mark.parametrize("solver", ["auto", "interior-point"])
@pytest.mark.parametrize("seed", range(8))
def test_l1_and_quantile_end_on_a_vertex(loss, solver, seed):
    # Groups of four make the optimum a whole face.
    design = np.kron(np.eye(5), np.ones((4, 1))) if seed % 2 else regression(20, 5, seed)[0]
    y = np.random.default_rng(seed).normal(size=20)
    fit = rc.fit(design, y, loss, solver=solver)
    assert np.linalg.matrix_rank(design[np.abs(fit.residuals) < 1e-14]) == 5
    assert fit.unique == (seed % 2 == 0)


@pytest.mark.parametrize("m", [1.01, 1.3, 2.5, 12, 100])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_newton_takes_any_power_without_overflow(m, unit):
    fit = rc.fit(A, unit * Y, rc.Power(m), solver="newton")
    x = cp.Variable(3)
    least = plain_optimum(cp.pnorm((Y - A @ x) / 4, m, approx=False))
    assert np.linalg.norm(fit.residuals / unit / 4, m) == pytest.approx(least, rel=1e-7)
