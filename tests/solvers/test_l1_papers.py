"""Khodabandeh and Amiri-Simkooei's tables, and Gallant and Gerig's counterexamples."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import null_space

import robustcvx as rc
from robustcvx.driver.driver import Driver
from robustcvx.standardise.layout import Layout
from tests.cases import levelling


@pytest.mark.parametrize("solver", ["dikin", "simplex", "ecos", "highs"])
@pytest.mark.parametrize(
    ("eighth", "total"),
    [(3.0172, 80.4), (3.0037, 93.9), (2.9997, 97.9)],
)
def test_table_1(example, solver, eighth, total):
    fit = rc.fit(*example("khodabandeh_l1").levelling(eighth), rc.L1(), sigma=10, solver=solver)
    assert (fit.status, fit.solver) == ("optimal", solver)
    assert np.abs(fit.residuals).sum() == pytest.approx(total, abs=1e-4)
    assert np.abs(fit.residuals).argmax() == 1
    assert fit.unique is False


@pytest.mark.parametrize("solver", ["newton", "ecos", "highs"])
def test_table_1_least_squares_column(example, solver):
    fit = rc.fit(*example("khodabandeh_l1").levelling(2.9997), rc.L2(), solver=solver)
    printed = [12.23, 39.05, 23.94, -2.24, -2.88, -15.11, -0.64, -26.18]
    assert fit.residuals == pytest.approx(printed, abs=0.03)
    assert np.abs(fit.residuals).sum() == pytest.approx(122.31, abs=0.005)


def test_table_2_does_not_drift(example):
    paper, recursion = example("khodabandeh_l1"), rc.RecursiveL1(solver="dikin")
    A, y = paper.trilateration()
    sums = [recursion.update(A[group], y[group]).objective for group in paper.GROUPS]
    assert sums == pytest.approx([110.05, 126.46, 183.33], abs=0.02)


def test_dikins_steps_are_those_of_the_full_projector():
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(12, 2)), rng.normal(size=12)
    problem = rc.Problem(A, y, rc.L1())
    start = Driver(Layout(problem)).first_task
    t = y - A @ start.centre
    parts = np.r_[np.maximum(t, 0), np.maximum(-t, 0)] + start.unit
    # With x free, u − v may change by anything in the range of A.
    constraints = null_space(A.T).T @ np.c_[np.eye(12), -np.eye(12)]
    for x in rc.solve(problem, "dikin", keep_iterates=True).history.iterates[:5]:
        free = null_space(constraints * parts)
        direction = -free @ (free.T @ parts)
        parts = parts * (1 + 0.9 / -direction.min() * direction)
        assert y - A @ x == pytest.approx(parts[:12] - parts[12:], abs=1e-10)


def test_each_simplex_step_descends_and_passes_many_vertices():
    rng = np.random.default_rng(1)
    A, y = rng.normal(size=(3000, 3)), rng.standard_cauchy(3000)
    fit = rc.fit(A, y, rc.L1(), solver="simplex", x0=[5, 5, 5], keep_iterates=True)
    residuals = y - fit.history.iterates @ A.T
    assert (np.diff(fit.history.objective) < 1e-9).all()
    assert ((np.abs(residuals[2:]) < 1e-7).sum(axis=1) == 3).all()
    crossed = np.count_nonzero(np.sign(y - A @ [5, 5, 5]) != np.sign(fit.residuals))
    assert fit.iterations < crossed / 20


def test_simplex_leaves_a_vertex_on_which_most_rows_meet():
    rng = np.random.default_rng(2)
    A = np.c_[np.ones(4000), rng.integers(0, 2, (4000, 7))]
    y = np.where(rng.random(4000) < 0.3, 0.0, A[:, 1] + rng.integers(0, 2, 4000))
    fit = rc.fit(A, y, rc.L1(), solver="simplex", x0=np.zeros(8))
    assert fit.objective == pytest.approx(rc.fit(A, y, rc.L1(), solver="highs").objective)


@pytest.mark.parametrize("solver", ["dikin", "simplex"])
def test_storage_is_far_below_m_squared(solver):
    rng = np.random.default_rng(3)
    A, y = rng.normal(size=(20_000, 5)), rng.normal(size=20_000)
    tracemalloc.start()
    rc.fit(A, y, rc.L1(), solver=solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * A.nbytes


def test_a_large_network_stays_sparse_or_is_refused():
    A, y = levelling(70, np.random.default_rng(4))
    with pytest.raises(rc.InputError, match=r"tableau is dense.*dikin"):
        rc.fit(A, y, rc.L1(), solver="simplex")
    assert rc.fit(A, y, rc.L1(), solver="dikin").status == "optimal"


@pytest.mark.parametrize(
    ("y", "irls", "steps"),
    [
        ([-1, -1, 0, 0, 2], "irls", [0, -0.4]),
        ([-1, 3e-7, 1], "irls", [1e-7, 1e-7]),
        ([-1, 0.03, 1], rc.solvers.IRLS(zero_threshold=0.025), [0.01, 0.01]),
    ],
)
def test_gallant_and_gerigs_counterexamples(y, irls, steps):
    problem = rc.Problem(np.ones(len(y)), y, rc.L1())
    with pytest.warns(rc.ConvergenceWarning):
        fit = rc.solve(problem, irls, keep_iterates=True)
    assert fit.status == "inaccurate"
    assert fit.history.iterates[:2, 0] == pytest.approx(steps, abs=1e-12)
    for solver in ("simplex", "dikin", "interior-point", "highs"):
        assert rc.solve(problem, solver).x == pytest.approx([np.median(y)], abs=1e-9)


def test_schlossmacher_hands_back_its_best_step():
    rng = np.random.default_rng(5)
    A, y = rng.normal(size=(60, 4)), rng.normal(size=60)
    with pytest.warns(rc.ConvergenceWarning, match="best step"):
        fit = rc.fit(A, y, rc.L1(), solver="irls")
    assert fit.objective == pytest.approx(min(fit.history))
    assert fit.objective < 1.001 * rc.fit(A, y, rc.L1(), solver="highs").objective
