"""Callables that tie rows together run natively, and reach plain cvxpy's optimum."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc

ROWS, SIZE = 36, 4
u, noise, bound, sizes = cp.Variable(ROWS), cp.Variable(ROWS), cp.Variable(), cp.Variable(SIZE)
above, below = cp.Variable(ROWS, nonneg=True), cp.Variable(ROWS, bounds=[0, 50])

# Some of these losses ignore the intercept.
pytestmark = pytest.mark.filterwarnings("ignore:column 0 is zero or has no effect")


def lengths(vector, size=2):
    return cp.norm(cp.reshape(vector, (vector.size // size, size), order="C"), axis=1)


def squares(t):
    return cp.sum_squares(t) / 2


#: The loss, the penalty and the constraint of each.
CRITERIA = {
    "sum of the largest": (lambda t: cp.sum_largest(cp.abs(t), 5), None, None),
    "both tails": (lambda t: cp.sum_largest(t, 2.5) / 2.5 - cp.sum_smallest(t, 2) / 2, None, None),
    "cvar of a dead zone": (lambda t: cp.cvar(cp.pos(cp.abs(t) - 0.5), 0.8), None, None),
    "uneven floors": (lambda t: cp.sum_largest(cp.abs(t) + np.arange(ROWS), 9), None, None),
    "one-sided": (lambda t: cp.max(t) + cp.norm1(t) / 20, None, None),
    "rank loss": (lambda t: cp.dotsort(t, np.linspace(-1, 1, ROWS)), None, None),
    "range": (lambda t: cp.max(t) - cp.min(t), None, None),
    "own location": (lambda t: cp.norm(t - bound), None, None),
    "SLOPE": (squares, lambda x: cp.dotsort(cp.abs(x), [1, 4, 9]), None),
    "Huber of triples": (lambda t: cp.huber(lengths(t, 3), 1.5), None, None),
    "power of pairs": (lambda t: lengths(t) ** 3, None, None),
    "longest pairs": (lambda t: cp.sum_largest(lengths(t), 4), None, None),
    "square-root lasso": (cp.norm, lambda x: 1.3 * cp.norm1(x), None),
    "group lasso": (cp.norm1, lambda x: 9 * lengths(x), None),
    "nested": (lambda t: cp.norm(cp.hstack([cp.norm(t[:9]), cp.norm1(t[9:])])), None, None),
    "ball": (cp.norm1, None, lambda x, r: [cp.norm(x) <= 1, cp.sum(x) == 1]),
    "squared ball": (cp.norm1, None, lambda x, r: [cp.sum_squares(x - 1) <= 1]),
    "cone": (squares, None, lambda x, r: [cp.norm(x[1:]) <= x[0] / 2]),
    "limited sum": (squares, None, lambda x, r: [cp.sum_largest(cp.abs(x), 2) <= 1.5]),
    "Fuchs": (lambda t: squares(t - u) + 1.3 * cp.norm1(u), None, None),
    "linear programme": (lambda t: above + below, None, lambda x, r: [r == above - below]),
    "tied by a limit": (lambda t: squares(noise) + cp.norm1(u), None, lambda x, r: r == noise + u),
    "shared": (lambda t: cp.norm1(t) + 3 * bound, None, lambda x, r: [cp.abs(x) <= bound]),
    "in a limit alone": (squares, None, lambda x, r: [cp.abs(x) <= sizes, cp.sum(sizes) <= 2]),
}


def data(seed=0, rows=ROWS, size=SIZE):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(rows), rng.normal(size=(rows, size - 1))]
    return A, A[:, :2] @ [1, 2] + rng.standard_t(3, rows)


def native(A, y, loss, penalty=None, limit=None):
    constraints = [limit] if limit else []
    fit = rc.fit(
        A, y, rc.Custom(loss), penalty=penalty, constraints=constraints, solver="interior-point"
    )
    assert fit.status == "optimal"
    return fit


def plain(A, y, loss, penalty=None, limit=None):
    x = cp.Variable(A.shape[1])
    objective = cp.sum(loss(y - A @ x)) + (cp.sum(penalty(x)) if penalty else 0)
    limits = limit(x, y - A @ x) if limit else []
    limits = limits if isinstance(limits, list) else [limits]
    return cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")


@pytest.mark.parametrize("name", CRITERIA)
def test_the_optimum_is_cvxpys_and_a_spoilt_x_is_rejected(name):
    A, y = data()
    fit = native(A, y, *CRITERIA[name])
    assert fit.objective == pytest.approx(plain(A, y, *CRITERIA[name]), rel=1e-6)
    assert rc.certify(fit.problem, fit.x).ok
    assert not rc.certify(fit.problem, 1.01 * fit.x + [0, 0.01, 0, 0.01]).ok


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from(sorted(CRITERIA)), st.integers(1, 99))
def test_on_sparse_designs(name, seed):
    A, y = data(seed)
    A[:, 1:] *= np.random.default_rng(seed).random((ROWS, SIZE - 1)) < 0.5
    fit = native(sp.csr_array(A), y, *CRITERIA[name])
    assert fit.objective == pytest.approx(plain(A, y, *CRITERIA[name]), rel=1e-6)


@pytest.mark.parametrize("name", ["sum of the largest", "longest pairs", "nested", "both tails"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_homogeneous_loss_does_not_depend_on_units(name, unit):
    (A, y), columns = data(), np.geomspace(1, 1e8, SIZE)
    scaled = native(A * columns, unit * y, *CRITERIA[name])
    assert scaled.objective == pytest.approx(unit * native(A, y, *CRITERIA[name]).objective, 1e-8)


@pytest.mark.parametrize("name", ["sum of the largest", "Huber of triples", "Fuchs", "ball"])
def test_a_gross_outlier_pulls_no_harder_than_a_large_one(name):
    (A, y), first = data(), np.arange(ROWS) == 0
    large, gross = (native(A, y + size * first, *CRITERIA[name]) for size in (1e7, 1e12))
    assert gross.x == pytest.approx(large.x, abs=1e-4)
    assert not rc.certify(gross.problem, 0.99 * gross.x + [0, 0.01, 0, 0]).ok


def test_own_variables_hold_the_solution():
    A, y = data()
    fit = native(A, y, *CRITERIA["Fuchs"])
    assert fit.x == pytest.approx(rc.fit(A, y, rc.Huber(1.3, scale=1)).x, abs=1e-8)
    assert u.value == pytest.approx(fit.residuals - fit.residuals.clip(-1.3, 1.3), abs=1e-8)


def test_explaining_leaves_own_variables_alone():
    bound.value = 7.0
    rc.explain(rc.Problem(*data(), rc.Custom(lambda t: bound + cp.sum(cp.pos(cp.abs(t) - bound)))))
    assert bound.value == 7


def test_many_own_variables_beside_a_dense_design():
    A, y = data(rows=1500, size=6)
    outliers = cp.Variable(1500)
    fit = native(A, y, lambda t: squares(t - outliers) + cp.norm1(outliers))
    assert fit.x == pytest.approx(rc.fit(A, y, rc.Huber(1, scale=1)).x, abs=1e-8)


def test_a_long_norm_on_a_sparse_design_is_least_squares():
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.eye_array(90), sp.random_array((300, 90), density=0.03, rng=rng)])
    y = rng.normal(size=390)
    expected = np.linalg.lstsq(A.toarray(), y, rcond=None)[0]
    assert native(A, y, cp.norm).x == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("radius", [1e4, 1e8, 1e14])
def test_a_ball_that_is_far_off_changes_nothing(radius):
    fit = native(*data(), cp.norm1, None, lambda x, r: [cp.norm(x) <= radius])
    assert fit.objective == pytest.approx(plain(*data(), cp.norm1), rel=1e-7)


def test_a_ball_that_misses_the_bounds_is_named():
    with pytest.raises(rc.InfeasibleError, match=r"Bounds on x0.* and constraints\[1\]"):
        rc.fit(*data(), rc.L1(), constraints=[rc.Bounds(1), lambda x, r: cp.norm(x) <= 1.9])


@pytest.mark.parametrize("price", [1e8, 1e16, 1e24])
@pytest.mark.parametrize("size", [cp.norm, cp.abs, cp.sum])
def test_a_steep_penalty_that_is_idle_hides_no_error(price, size):
    A, y = data()
    fit = rc.fit(A, y, rc.L2(), penalty=lambda x: price * cp.pos(size(x) - 50))
    assert fit.x == pytest.approx(np.linalg.lstsq(A, y, rcond=None)[0], abs=1e-8)
    assert fit.status == "optimal" and not rc.certify(fit.problem, fit.x + 0.01).ok
