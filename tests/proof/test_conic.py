"""The certificate from the cone programme."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from robustcvx.driver.driver import Driver
from robustcvx.proof.certificate import Evaluation
from robustcvx.proof.conic import ConicBound
from robustcvx.solvers.reference.cones import ConeProduct
from robustcvx.standardise.layout import Layout
from tests.proof.criteria import CRITERIA, ROWS, A, Y, declared, plain

pytestmark = pytest.mark.filterwarnings("ignore:.*being approximated")
DIRECTION = np.array([0, 1, -1, 1, 0.5, -1.5])


def spoilt(fit):
    return fit.x + 0.02 * np.median(np.abs(fit.residuals)) * DIRECTION


@pytest.mark.parametrize("name", CRITERIA)
def test_each_criterion_is_optimal_at_plain_cvxpys_objective(name):
    right = plain(name)
    for problem in declared(name), declared(name, conic=True):
        fit = rc.solve(problem)
        assert fit.status == "optimal" and fit.objective == pytest.approx(right, rel=1e-6)
    assert fit.solver == "clarabel"
    assert rc.certify(problem, fit.x).ok and not rc.certify(problem, spoilt(fit)).ok


@pytest.mark.parametrize("name", CRITERIA)
def test_the_proof_holds_in_odd_units_beside_a_huge_outlier(name):
    unit = 1e-7 if len(name) % 2 else 1e7
    problem = declared(name, unit, outlier=1e11, conic=True)
    fit = rc.solve(problem)
    assert fit.status == "optimal" and not rc.certify(problem, spoilt(fit)).ok


@pytest.mark.parametrize("name", ["Owen", "Fuchs", "nuclear norm", "entropy"])
def test_a_robust_fit_does_not_depend_on_how_far_out_the_outlier_is(name):
    near, far = rc.solve(declared(name)), rc.solve(declared(name, 1e-3, 1e18, conic=True))
    assert far.status == "optimal" and far.x * 1e3 == pytest.approx(near.x, abs=2e-4)


def test_the_gap_is_the_true_excess_over_about_the_objective():
    y = A @ np.arange(6) + np.sin(np.arange(ROWS) ** 2)
    x = cp.Variable(6)
    objective = cp.pnorm(y - A @ x, 3)
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    x.value = x.value + 0.01 * DIRECTION
    problem = rc.Problem(A, y, rc.Custom(lambda t: cp.pnorm(t, 3)))
    assert rc.certify(problem, x.value).gap == pytest.approx(objective.value / least - 1, rel=0.01)


@pytest.mark.parametrize("name", ["points", "entropy", "nuclear norm", "power cone"])
def test_no_dual_point_however_wrong_gives_a_bound_above_the_optimum(name):
    layout, rng = Layout(declared(name, conic=True)), np.random.default_rng(0)
    answer = Driver(layout).solve("clarabel")
    programme, point = answer.outcome.conic
    worse = answer.evaluation.x + 0.01 * DIRECTION
    true_gap = Evaluation(layout, worse).certificate(answer.bound, 1e-6).gap
    for error in (1e-7, 1e-4, 1e-2, 1.0):
        for z in point.z * (1 + error), point.z + error * rng.normal(size=len(point.z)):
            bound = ConicBound(programme, replace(point, z=z))
            task = answer.evaluation.task
            assert bound.lowest(task) <= programme.objective(point.v) + 1e-8
            assert Evaluation(layout, worse).certificate(bound, 1e-6).gap >= min(true_gap, 1) / 100


def test_points_put_into_a_cone_and_its_dual_never_have_a_negative_product():
    powers = np.array([[0.3, 0.7]]), np.array([[0.2, 0.3, 0.5]])
    rng = np.random.default_rng(0)
    cones = ConeProduct(1, 2, np.array([1, 4]), (3,), 2, powers)
    for _ in range(300):
        s, z = rng.normal(size=(2, cones.sizes.sum())) * 10.0 ** rng.uniform(-1, 1, (2, 1))
        s, z = cones.inside(s), cones.inside(z, dual=True)
        assert np.add.reduceat(s * z, cones.starts).min() >= -1e-12
        assert cones.inside(s) == pytest.approx(s)
        assert cones.inside(z, dual=True) == pytest.approx(z)


def test_a_perfect_fit_is_certified_though_it_has_no_size():
    fit = rc.fit(A[:6], Y[:6], rc.Custom(lambda t: cp.pnorm(t, 3)))
    assert fit.status == "optimal" and fit.x == pytest.approx(np.linalg.solve(A[:6], Y[:6]))
    assert not rc.certify(fit.problem, fit.x + 1e-9).ok


def test_a_penalty_on_an_intercept_beside_timestamps_is_solved_in_the_users_unknowns():
    design = np.c_[A[:, :3], 1.7e9 + 60 * np.arange(ROWS)]
    fit = rc.fit(design, Y, rc.L1(), penalty=lambda x: cp.normNuc(cp.reshape(x, (2, 2), "C")))
    x, units = cp.Variable(4), np.array([1, 1, 1, 1e-9])
    scaled = cp.multiply(units, x)
    objective = cp.norm1(Y - design * units @ x) + cp.normNuc(cp.reshape(scaled, (2, 2), "C"))
    right = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert fit.status == "optimal" and fit.objective == pytest.approx(right, rel=1e-6)


def test_a_limit_that_has_no_formula_is_still_judged():
    from cvxpy.transforms.partial_optimize import partial_optimize

    def within_reach(x, r):
        u = cp.Variable(6)
        distance = cp.Problem(cp.Minimize(cp.norm1(x - u)), [cp.norm_inf(u) <= 0.1])
        return [partial_optimize(distance, [u]) <= 0.1]

    problem = rc.Problem(A, Y, rc.L1(), constraints=[within_reach])
    fit = rc.solve(problem)
    assert fit.status == "optimal"
    assert np.maximum(np.abs(fit.x) - 0.1, 0).sum() == pytest.approx(0.1)
    assert not rc.certify(problem, rc.fit(A, Y, rc.L1()).x).ok


def test_owens_huber_may_be_written_as_a_perspective():
    def owen(t):
        scale = cp.Variable(nonneg=True)
        return (ROWS * scale + cp.perspective(cp.sum(cp.huber(t, 1.345)), scale)) / 2

    fit = rc.fit(A, Y, rc.Custom(owen))
    assert fit.status == "optimal" and fit.objective == pytest.approx(plain("Owen"), rel=1e-6)
    assert rc.certify(fit.problem, fit.x).ok and not rc.certify(fit.problem, spoilt(fit)).ok


def test_an_x_outside_the_domain_or_a_cone_is_rejected_whatever_the_atoms_say():
    barrier = rc.Problem(
        A, Y, rc.L1(), penalty=lambda x: cp.sum(cp.inv_pos(x)) + cp.normNuc(x[:, None])
    )
    x = rc.solve(barrier).x
    x[2] = -1e-13
    assert not rc.certify(barrier, x).ok
    free = rc.fit(A, Y, rc.L1()).x
    assert rc.certify(declared("matrix inequality"), free).violation > 0.01


@pytest.mark.parametrize("solver", ["auto", "clarabel", "ecos"])
def test_the_users_own_variables_are_joint_and_get_their_values(solver):
    shifts, x = cp.Variable(ROWS), cp.Variable(6)
    joint = cp.Problem(cp.Minimize(cp.sum_squares(Y - A @ x - shifts)), [cp.norm1(shifts) <= 20])
    right, right_shifts = joint.solve("CLARABEL"), shifts.value.copy()
    shifts.value = None
    problem = rc.Problem(
        A,
        Y,
        rc.Custom(lambda t: cp.sum_squares(t - shifts)),
        constraints=[lambda x, r: [cp.norm1(shifts) <= 20]],
    )
    fit = rc.solve(problem, solver)
    assert fit.objective == pytest.approx(right, rel=1e-6)
    assert rc.certify(problem, fit.x).ok and not rc.certify(problem, spoilt(fit)).ok
    assert shifts.value == pytest.approx(right_shifts, abs=1e-3)


def test_a_variable_with_attributes_gets_its_value():
    cover = cp.Variable((2, 2), PSD=True)
    target = np.array([[1.0, 2.0], [2.0, 1.0]])
    fit = rc.fit(A, Y, rc.L1(), penalty=lambda x: cp.sum_squares(cover - target) + cp.norm1(x))
    # The nearest semidefinite matrix keeps the eigenvalue 3 and drops −1.
    assert fit.status == "optimal" and cover.value == pytest.approx(np.full((2, 2), 1.5), abs=1e-3)


def test_a_fit_that_the_penalty_drags_far_from_its_start_is_the_true_optimum():
    y = A @ [1, 2, 0, 0, -1, 3] + 1e-4 * np.sin(np.arange(ROWS) ** 2) + 10 * (np.arange(ROWS) < 4)

    def penalty(x):
        return 30 * cp.normNuc(cp.reshape(x, (2, 3), order="C"))

    x = cp.Variable(6)
    right = cp.Problem(cp.Minimize(cp.norm1(y - A @ x) + penalty(x))).solve("CLARABEL")
    fit = rc.fit(A, y, rc.L1(), penalty=penalty)
    assert fit.status == "optimal" and fit.objective == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("name", ["Owen", "entropy", "nuclear norm", "power cone"])
def test_to_cvxpy_keeps_the_optimum_in_every_kind_of_cone(name):
    problem = declared(name, 1e5, outlier=1e9)
    stated, x = rc.to_cvxpy(problem)
    stated.solve("CLARABEL", tol_feas=1e-7)
    assert x.value / 1e5 == pytest.approx(rc.solve(declared(name)).x, abs=2e-3)
