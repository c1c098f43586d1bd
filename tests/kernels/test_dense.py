"""The compiled solvers and their gap, held to the general engine and its certificate."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx import kernels
from robustcvx.engine.request import Request
from robustcvx.engine.small import kernel_criterion, solve_small
from robustcvx.kernels import dense
from tests.cases import awkward_inputs, random_problem
from tests.data import regression

pytestmark = pytest.mark.skipif(not kernels.available(), reason="the kernels are not built")

LINEAR = [rc.L1(), rc.Quantile(0.1), rc.DeadZone(0.5), rc.Minimax(), 3 * rc.Quantile(0.7) + rc.L1()]
SMOOTH = [rc.L2(), rc.Huber(), rc.Huber(scale=0.5), rc.Power(1.5), rc.Power(8), rc.Expectile(0.8)]
AWKWARD = {name: case for name, case in awkward_inputs().items() if "sparse" not in name}
DEPENDENT = {"duplicate column", "zero column", "zero matrix", "wide"}
losses = st.sampled_from(LINEAR + SMOOTH)
# Every fifth problem is sparse.
seeds = st.integers(0, 10_000).filter(lambda seed: seed % 5 != 3)


def compiled(problem, x0=None):
    return solve_small(problem, Request(x0=x0))


@settings(max_examples=150)
@given(seeds, losses, st.booleans(), st.sampled_from([0, 0, 4, 9, 14]))
def test_what_the_kernel_proves_the_general_certificate_proves(seed, loss, is_warm, digits):
    A, y, options = random_problem(seed)
    if digits:
        options = {"weights": np.where(np.arange(len(y)) <= seed % 3, 10.0**digits, 1)}
    problem = rc.Problem(A, y, loss, **options)
    found = compiled(problem, np.ones(A.shape[1]) if is_warm else None)
    assume(found is not None)
    assert rc.certify(problem, found.x, tol=1e-9).ok
    rounding = 1e-14 * (np.abs(y) + np.abs(A) @ np.abs(found.x))
    assert (np.abs(y - A @ found.x - found.residuals) <= rounding).all()


@settings(max_examples=150)
@given(st.integers(0, 1000), losses, st.floats(-7, 0), st.sampled_from([0, 1e12]))
def test_the_kernels_gap_is_never_below_the_general_one(seed, loss, digits, outlier):
    (A, y), rng = regression(40, 3, seed), np.random.default_rng(seed)
    y[0] += outlier
    problem = rc.Problem(A, y, loss, weights=rng.integers(1, 4, 40))
    best, criterion = rc.solve(problem, max_iter=1000), kernel_criterion(problem)
    x = best.x + 10**digits * np.median(np.abs(best.residuals)) * rng.normal(size=3)
    gap = kernels.compiled("_dense").gap_of(
        problem.A, problem.y, problem.weights, criterion.table, criterion.method, x
    )
    assume(gap is not None)
    assert gap >= 0.99 * rc.certify(problem, x, tol=1e-13).gap - 1e-11


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_inputs_are_proved_or_handed_on(name):
    A, y, options = AWKWARD[name]
    for loss in [*LINEAR, *SMOOTH, rc.Power(60)]:
        problem = rc.Problem(A, y, loss, **options)
        found = compiled(problem)
        if name in DEPENDENT:
            assert found is None
        elif loss in LINEAR or found is not None:
            assert rc.certify(problem, found.x, tol=1e-9).ok, loss


@pytest.mark.parametrize("loss", LINEAR + SMOOTH, ids=repr)
@pytest.mark.parametrize("kind", ["plain", "ties", "skewed", "mostly zero"])
def test_a_working_set_of_rows_finds_the_optimum_of_all(loss, kind):
    A, y = regression(1500, 6)
    if kind == "ties":
        A, y = A.round(), (y / 3).round()
    elif kind == "skewed":
        A, y = np.exp(A), y * np.exp(A[:, 1])
    elif kind == "mostly zero":
        y = np.maximum(y - np.quantile(y, 0.7), 0)
    problem = rc.Problem(A, y, loss)
    found, general = compiled(problem), rc.solve(problem, "interior-point")
    assert found.objective == pytest.approx(general.objective, rel=1e-8)
    assert found.history[-1] == found.objective and len(found.history) == found.iterations


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(scale=1), rc.Power(4)], ids=repr)
def test_the_history_falls_from_below_the_starts_objective(loss):
    A, y = regression()
    steps = compiled(rc.Problem(A, y, loss), np.zeros(4)).history.objective
    assert steps[0] < loss.value(y).sum() and (np.diff(steps) < 1e-9 * steps[-1]).all()
    assert steps[-2] == pytest.approx(steps[-1], rel=0.05)


def test_a_declared_loss_gets_the_kernel_with_its_constant():
    A, y = regression()
    found = compiled(rc.Problem(A, y, rc.Custom(lambda t: cp.maximum(2 * t, 1 - t, 0.8))))
    r = y - A @ found.x
    assert found.objective == pytest.approx(np.maximum(np.maximum(2 * r, 1 - r), 0.8).sum())
    assert rc.certify(found.problem, found.x, tol=1e-9).ok


@pytest.mark.parametrize(
    "loss",
    [
        rc.Berhu(1),
        rc.LogCosh(),
        rc.Tukey(),
        rc.Huber() + rc.L2(),
        rc.Minimax() + rc.L1(),
        rc.Blocks(((slice(0, 30), rc.L1()), (slice(30, 60), rc.L2()))),
    ],
    ids=repr,
)
def test_what_is_not_one_table_is_not_taken(loss):
    assert kernel_criterion(rc.Problem(*regression(), loss)) is None


def test_any_memory_layout_gives_the_same_bits():
    A, y = regression(3000, 30)
    expected = rc.fit(A, y, rc.L1()).x
    unaligned = np.frombuffer(b"0" + A.tobytes(), offset=1).reshape(A.shape)
    for view in (np.asfortranarray(A), A[::-1].copy()[::-1], A.repeat(2, axis=1)[:, ::2]):
        assert (rc.fit(view, y, rc.L1()).x == expected).all()
    assert rc.fit(unaligned, y, rc.L1()).x == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")
def test_results_do_not_depend_on_the_threads(monkeypatch):
    A, y = regression(2000, 5)
    found = []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        quantiles = rc.fit_quantiles(A.round(), y.round(), np.arange(1, 40) / 40)
        errors = quantiles[0.5].inference("bootstrap", draws=30).standard_errors
        found.append((quantiles.x.tobytes(), errors.tobytes()))
    assert found[0] == found[1]


def test_a_batch_of_unequal_arrays_is_refused():
    criterion = kernel_criterion(rc.Problem(*regression(), rc.L1()))
    with pytest.raises(ValueError, match="do not match"):
        dense.solve_batch(np.ones((2, 5, 1)), np.ones((2, 4)), None, None, [criterion], 1e-9)
