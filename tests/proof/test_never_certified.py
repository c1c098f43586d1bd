"""A spoilt or infeasible x is never certified. The right values come from SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

import robustcvx as rc

seeded = settings(max_examples=20, deadline=None, derandomize=True)
seeds = st.integers(0, 10_000)
pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.RankWarning")
NON_NEGATIVE = {
    "Bounds": lambda size: rc.Bounds(lower=0),
    "Linear": lambda size: rc.Linear(np.eye(size), lower=0),
    "callable": lambda size: lambda x, r: [x >= 0],
    "conic": lambda size: lambda x, r: [x >= 0, cp.geo_mean(x[:2] + 1) >= 0.5],
}


def decays(size, seed):
    times, true = np.linspace(0, 5, 60), np.zeros(size)
    true[[1, size - 2]] = 1
    A = np.exp(-times[:, None] / np.geomspace(0.1, 5, size))
    return A, A @ true + 0.01 * np.random.default_rng(seed).normal(size=60)


def least_absolute(A, y, weights, lower=None):
    (count, size), eye = A.shape, np.eye(len(y))
    bounds = [(lower, None)] * size + [(0, None)] * 2 * count
    costs = np.r_[np.zeros(size), weights, weights]
    return linprog(costs, A_eq=np.c_[A, eye, -eye], b_eq=y, bounds=bounds).x[:size]


@seeded
@given(
    seeds,
    st.integers(6, 24),
    st.sampled_from(list(NON_NEGATIVE)),
    st.sampled_from(["auto", "ecos", "clarabel"]),
)
def test_non_negative_fits_of_decays_reach_linprogs_optimum(seed, size, spelling, solver):
    A, y = decays(size, seed)
    fit = rc.fit(A, y, rc.L1(), constraints=[NON_NEGATIVE[spelling](size)], solver=solver)
    right = np.abs(y - A @ least_absolute(A, y, np.ones(60), 0)).sum()
    assert fit.status == "optimal" and fit.x.min() > -1e-7
    assert fit.objective == pytest.approx(right, rel=1e-6)


@seeded
@given(seeds, st.integers(5, 11), st.sampled_from(list(NON_NEGATIVE)), st.sampled_from([0, 1e7]))
def test_a_negative_x_fails_however_little_the_fit_feels_it(seed, digits, spelling, offset):
    rng = np.random.default_rng(seed)
    column, other, noise = rng.normal(size=(3, 40))
    A = np.c_[column, column + 10.0**-digits * other, np.ones(40)]
    y = 2 * column + noise + 5 + offset
    problem = rc.Problem(A, y, rc.L2(), constraints=[NON_NEGATIVE[spelling](3)])
    x = nnls(A, y)[0]
    assert rc.certify(problem, x).ok
    step = x[1] + 0.01
    assert rc.certify(problem, x + np.array([step, -step, 0])).violation > 1e-4


@seeded
@given(seeds, st.integers(3, 14), st.booleans())
def test_a_faint_penalty_decides_inside_a_dead_zone(seed, digits, is_conic):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(40), rng.normal(size=(40, 2))]
    y = A @ [1, 2, 3] + rng.uniform(-1, 1, 40)
    limits = [lambda x, r: [cp.lambda_max(cp.diag(0 * x)) <= 1]] * is_conic
    problem = rc.Problem(A, y, rc.DeadZone(2), penalty=rc.Ridge(10.0**-digits), constraints=limits)
    # The true coefficients are inside the zone, and so are these shorter ones.
    assert np.abs(y - A @ [0.5, 2, 3]).max() < 2
    assert not rc.certify(problem, [1, 2, 3]).ok
    assert rc.certify(rc.Problem(A, y, rc.DeadZone(2), constraints=limits), [1, 2, 3]).ok


@seeded
@given(seeds, st.integers(0, 14), st.booleans(), st.booleans())
def test_heavy_rows_do_not_hide_an_error_in_the_rest(seed, digits, do_conflict, is_conic):
    rng = np.random.default_rng(seed)
    A, y = np.c_[np.ones(30), rng.normal(size=(30, 2))], rng.normal(size=30)
    A[:2], y[:2] = [1, 0, 0], [-1.0 * do_conflict, 1.0 * do_conflict]
    weights = np.r_[[10.0**digits] * 2, np.ones(28)]
    limits = [lambda x, r: [cp.lambda_max(cp.diag(0 * x)) <= 1]] * is_conic
    problem = rc.Problem(A, y, rc.L1(), weights=weights, constraints=limits)
    # Beyond 100, more weight changes nothing: the heavy rows are then as good as limits.
    x = least_absolute(A, y, np.minimum(weights, 100))
    assert not rc.certify(problem, x + np.array([0, 0.3, -0.3])).ok
    assert rc.certify(problem, x).ok or (do_conflict and digits > 6)


@seeded
@given(seeds, st.integers(1, 6))
def test_with_weights_over_many_decades_the_gap_is_no_less_than_the_excess(seed, decades):
    rng = np.random.default_rng(seed)
    A, y = np.c_[np.ones(30), rng.normal(size=(30, 2))], rng.normal(size=30)
    weights = 10.0 ** rng.uniform(-decades, decades, 30)
    roots = np.sqrt(weights)
    best = np.linalg.lstsq(A * roots[:, None], y * roots)[0]
    x = best + 10.0 ** rng.uniform(-4, 0) * rng.normal(size=3)
    share = weights @ (A @ (x - best)) ** 2 / (weights @ (y - A @ x) ** 2)
    assert rc.certify(rc.Problem(A, y, rc.L2(), weights=weights), x).gap >= 0.99 * share


@pytest.mark.parametrize("tilt", [1e-5, 1e-8, 1e-10])
def test_slopes_that_only_nearly_balance_prove_nothing(tilt):
    # The optimum is 2, and x = 1 is above it by `tilt`, in an objective of 2.
    problem = rc.Problem([1, 1], [0, 2], rc.L1(), weights=[1, 1 + tilt])
    assert rc.certify(problem, [1.0], tol=1e-13).gap == pytest.approx(tilt / 2, rel=0.05)


def test_a_faint_penalty_decides_on_tall_data_too():
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(60_000), rng.uniform(-1, 1, 60_000)]
    y = A @ [1, 2] + rng.uniform(-1, 1, 60_000)
    problem = rc.Problem(A, y, rc.DeadZone(2), penalty=rc.Ridge(1e-8))
    assert not rc.certify(problem, [1, 2]).ok
