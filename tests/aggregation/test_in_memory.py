"""Tall fits in memory. The judge is the general certificate, which looks at all rows at once."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import robustcvx as rc
from robustcvx.aggregation.vertex import find_vertex
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout
from tests.aggregation.tall_data import COUNT, KINDS, SIZE, by_all_rows, draw, passes

ROBUST = [rc.L1(), rc.Quantile(0.05), rc.Huber()]
LOSSES = [*ROBUST, rc.L2(), rc.Power(1.5), rc.Power(8), rc.Minimax()]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_the_general_certificate_accepts_the_fit(loss, kind):
    A, y, options = draw(kind)
    fit = rc.fit(A, y, loss, **options)
    assert fit.status == "optimal" and passes(fit) <= 12
    assert by_all_rows(fit.problem, fit.x).ok
    expected = Evaluation(Layout(fit.problem), fit.x).objective()
    assert fit.objective == pytest.approx(expected, rel=1e-7, abs=1e-9 * (kind == "perfect"))


def test_l1_ends_on_the_vertex_that_highs_finds():
    A, y, _ = draw()
    dual = linprog(-y, A_eq=A.T, b_eq=np.zeros(SIZE), bounds=(-1, 1))
    fit = rc.fit(A, y, rc.L1())
    np.testing.assert_allclose(fit.x, -dual.eqlin.marginals, atol=1e-9)
    assert np.count_nonzero(np.abs(fit.residuals) < 1e-13) == SIZE


def test_the_huber_scale_is_the_fixed_point():
    A, y, _ = draw(count=60_000)
    fit = rc.fit(A, y, rc.Huber())
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.6744897501960817)
    cutoff = 1.345 * fit.scale
    np.testing.assert_allclose(np.clip(fit.residuals, -cutoff, cutoff) @ A, 0, atol=1e-6)


@pytest.mark.parametrize("size", [1e12, 1e20])
@pytest.mark.parametrize("loss", ROBUST, ids=repr)
def test_a_gross_outlier_counts_as_a_moderate_one(loss, size):
    A, y, _ = draw()
    fits = [rc.fit(A, np.where(np.arange(COUNT) % 500, y, far), loss) for far in (1e3, size)]
    np.testing.assert_allclose(fits[1].x, fits[0].x, atol=1e-9)
    assert passes(fits[1]) and not rc.certify(fits[1].problem, fits[1].x + 1e-2).ok


@pytest.mark.parametrize("kind", ["plain", "ties", "limits", "penalty", "weights"])
@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(), rc.Power(8), rc.Minimax()], ids=repr)
def test_certify_gives_the_general_verdict(loss, kind):
    A, y, options = draw(kind)
    fit = rc.fit(A, y, loss, **options)
    assert rc.certify(fit.problem, fit.x, tol=1e-9).ok
    moved = fit.x + 0.01 * np.cos(np.arange(SIZE))
    found, expected = rc.certify(fit.problem, moved), by_all_rows(fit.problem, moved, 1e-6)
    assert not found.ok
    assert found.violation == pytest.approx(expected.violation, rel=0.2, abs=1e-12)
    if not expected.violation:
        assert found.gap == pytest.approx(expected.gap, rel=0.2)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_dependent_columns_are_named(loss):
    A, y, _ = draw()
    wide = np.c_[A, A[:, 1] / 3 + A[:, 2], np.zeros(COUNT)]
    with pytest.warns(rc.RankWarning, match="columns 1, 2, 5, 6 are"):
        fit = rc.fit(wide, y, loss)
    assert passes(fit) and fit.objective == pytest.approx(rc.fit(A, y, loss).objective, rel=1e-9)


def test_a_huge_x_along_an_unseen_direction_earns_no_allowance():
    A, y, _ = draw()
    problem = rc.Problem(np.c_[A, A[:, 1]], y, rc.L1())
    assert not rc.certify(problem, [0, 1e17, 0, 0, 0, -1e17]).ok


def test_one_huge_row_does_not_hide_the_rank():
    A, y, _ = draw()
    A[3], y[3] = A[3] * 1e15, y[3] * 1e15
    fit = rc.fit(A, y, rc.L1())
    assert passes(fit) <= 12 and by_all_rows(fit.problem, fit.x).ok


@pytest.mark.parametrize("rows", [None, slice(0, None, 3)])
def test_an_infeasible_limit_is_explained_as_in_the_general_path(rows):
    A, y, _ = draw()
    errors = []
    for solver in ("auto", "interior-point"):
        with pytest.raises(rc.InfeasibleError) as caught:
            rc.fit(A, y, rc.L2(), constraints=[rc.MaxShift(2.0, rows)], solver=solver)
        errors.append(caught.value)
    assert errors[0].smallest_limit == pytest.approx(errors[1].smallest_limit, rel=1e-9)
    assert errors[0].rows == errors[1].rows and str(errors[0]) == str(errors[1])


def test_bounds_in_conflict_are_named():
    A, y, _ = draw()
    limits = [rc.Bounds(upper=0), rc.Linear(np.eye(SIZE)[1], lower=1)]
    with pytest.raises(rc.InfeasibleError, match="Bounds on x1 and Linear row 0"):
        rc.fit(A, y, rc.L1(), constraints=limits)


def test_a_named_solver_is_not_replaced():
    A, y, _ = draw()
    fit = rc.fit(A, y, rc.L1(), solver="interior-point")
    assert fit.solver == "interior-point" and "passes" not in fit.message


def test_max_iter_counts_passes_and_the_status_is_honest():
    A, y, _ = draw(count=100_000)
    with pytest.warns(rc.ConvergenceWarning):
        fit = rc.fit(A, y, rc.L1(), max_iter=1, keep_iterates=True)
    assert (fit.status, fit.iterations, fit.certificate.ok) == ("iteration_limit", 1, False)
    np.testing.assert_array_equal(fit.history.iterates, [fit.x])


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_the_same_answer_every_time_in_under_one_copy(loss):
    A, y, options = draw("sigma", count=200_000, size=10)
    first = rc.fit(A, y, loss, **options)
    tracemalloc.start()
    second = rc.fit(A, y, loss, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(first.x, second.x)
    assert peak < A.nbytes


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(LOSSES), st.floats(-9, 9))
def test_reordering_and_rescaling_change_the_fit_as_they_should(seed, loss, decades):
    A, y, _ = draw(seed=seed)
    order, factor = np.random.default_rng(seed).permutation(COUNT), 10**decades
    moved = rc.fit(A[order], factor * y[order], loss)
    np.testing.assert_allclose(moved.x / factor, rc.fit(A, y, loss).x, atol=1e-6)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_exchanges_reach_the_linear_programmes_optimum(seed, has_ties):
    rng = np.random.default_rng(seed)
    G, t, weights = rng.standard_normal((60, 4)), rng.standard_normal(60), rng.uniform(1, 2, 60)
    G, t = (G.round(), t.round()) if has_ties else (G, t)
    linear = 20 * rng.standard_normal(4)
    dual = linprog(-t, A_eq=G.T, b_eq=-linear, bounds=np.c_[-weights, weights])
    found = find_vertex(G, t, weights, linear)
    assert (found is not None) == dual.success
    if found is not None:
        assert weights @ np.abs(t - G @ found[0]) - linear @ found[0] == pytest.approx(-dual.fun)
        np.testing.assert_allclose((weights * found[1]) @ G, -linear, atol=1e-9)
