import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import robustcvx as rc
from robustcvx import kernels
from tests.cases import levelling


def stream(kind, m=2400):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(m), rng.normal(size=(m, 3))]
    sigma = rng.uniform(0.1, 5, m)
    y = A @ [1, 2, 3, 4] + sigma * rng.standard_t(2, m)
    if kind == "ties":
        return A.round(), y.round(), np.ones(m)
    if kind == "sorted":
        return (v[np.argsort(y)] for v in (A, y, sigma))
    if kind == "jump":
        y[m // 3 :] += 50
    if kind == "gross":
        y[::97] = 1e20
    if kind == "timestamps":
        A[:, 1] = 1.7e9 + 60 * np.arange(m)
    if kind == "rare column":
        A[:, 3] = np.arange(m) % 500 < 2
    return sp.csr_array(A) if kind == "sparse" else A, y, sigma


@pytest.mark.parametrize(
    "kind", ["plain", "ties", "sorted", "jump", "gross", "timestamps", "rare column", "sparse"]
)
@pytest.mark.parametrize("solver", ["auto", "dikin"])
def test_it_equals_the_batch_optimum_after_every_group(kind, solver):
    (A, y, sigma), recursion = stream(kind), rc.RecursiveL1(solver=solver)
    is_compiled = solver == "auto" and kind != "sparse" and kernels.available()
    for end in range(100, len(y) + 1, 100):
        fit = recursion.update(A[end - 100 : end], y[end - 100 : end], sigma[end - 100 : end])
        batch = rc.fit(A[:end], y[:end], rc.L1(), sigma=sigma[:end], solver="simplex")
        assert (fit.status, len(fit.residuals)) == ("optimal", end)
        assert fit.solver == ("simplex" if is_compiled else "dikin")
        assert fit.objective == pytest.approx(batch.objective, rel=1e-9)
        assert rc.certify(batch.problem, fit.x, tol=1e-9).ok


def test_a_network_that_is_undetermined_at_first():
    (A, y), recursion = levelling(11, np.random.default_rng(1)), rc.RecursiveL1()
    with pytest.warns(rc.RankWarning):
        recursion.update(A[:60], y[:60], 1e-3)
    fit = recursion.update(A[60:], y[60:], 1e-3)
    assert sp.issparse(fit.problem.A)
    assert fit.objective == pytest.approx(rc.fit(A, y, rc.L1(), sigma=1e-3).objective, rel=1e-8)


def test_single_rows_after_a_wild_first_one():
    recursion = rc.RecursiveL1()
    with pytest.warns(rc.RankWarning):
        recursion.update([1, 2.5], 1e20)
    for t in range(6):
        fit = recursion.update([1, t], 1 + 2 * t)
    assert fit.x == pytest.approx([1, 2], abs=1e-9)


@pytest.mark.parametrize(
    ("A", "y", "sigma", "cause"),
    [
        ([[1, 2, 3]], [1], None, "3 columns"),
        ([[1]], [1], None, "1 columns"),
        ([[1, 2]], [np.nan], None, "NaN in row 0"),
        ([[1, 2]], [1, 2], None, "y has 2"),
        ([[1, 2]], [1], 0, "sigma"),
        (np.zeros((0, 2)), [], None, "empty"),
    ],
)
def test_a_rejected_group_changes_nothing(A, y, sigma, cause):
    recursion = rc.RecursiveL1()
    before = recursion.update([[1, 0], [1, 1], [1, 2]], [1, 3, 9])
    with pytest.raises(rc.InputError, match=cause):
        recursion.update(A, y, sigma)
    assert recursion.fit is before
    assert recursion.update([[1, 3], [1, 4]], [7, 9]).x == pytest.approx([1, 2])


def test_a_warning_turned_error_changes_nothing():
    recursion = rc.RecursiveL1()
    with warnings.catch_warnings(), pytest.raises(rc.RankWarning):
        warnings.simplefilter("error")
        recursion.update([[1, 0]], [1])
    assert recursion.fit is None


def test_it_keeps_its_own_rows_and_copies_are_independent():
    A, y, _ = stream("plain", 20_000)
    recursion, buffer = rc.RecursiveL1(), A[:-20].copy()
    recursion.update(buffer, y[:-20])
    buffer[:] = 0
    recursion.update(A[-20:-10], y[-20:-10])
    twins = copy.copy(recursion), pickle.loads(pickle.dumps(recursion))
    fit = recursion.update(A[-10:], y[-10:])
    for twin in twins:
        assert len(twin.update(-A[:10], y[:10]).residuals) == 20_000
    assert np.array_equal(fit.problem.A, A)


def test_columns_are_matched_by_name_and_sigma_may_come_late():
    recursion = rc.RecursiveL1()
    recursion.update(pd.DataFrame({"a": [1, 1, 1], "b": [0, 1, 2]}), [0, 0, 0])
    fit = recursion.update(pd.DataFrame({"b": [3, 4], "a": [1, 1]}), [7, 9], sigma=0.01)
    assert fit.coefficients == pytest.approx({"a": 1, "b": 2})
