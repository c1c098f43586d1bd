"""Ordinary data on which solvers go silently wrong. Each answer follows from a well-scaled twin."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import robustcvx as rc
from tests.data import regression

A, Y = regression(41, 3, seed=3)
ROBUST = [rc.L1(), rc.Quantile(0.3), rc.Huber()]
LOSSES = [*ROBUST, rc.Power(1.5), rc.Power(8)]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=repr)


@pytest.fixture(params=["auto", "interior-point", "sparse", "cvxpy"])
def fit(request):
    """Fit by one of the paths, and insist on a certificate."""
    sparse = request.param == "sparse"
    if sparse:
        request.getfixturevalue("always_sparse")

    def run(A, y, loss, **options):
        A, solver = (sp.csr_array(np.array(A)), "auto") if sparse else (A, request.param)
        result = rc.fit(A, y, loss, solver=solver, **options)
        assert result.status == "optimal" and result.certificate.ok
        return result

    return run


def same_residuals(result, twin, unit=1.0):
    assert result.residuals / unit == pytest.approx(twin.residuals, abs=2e-4)


@every_loss
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units(fit, loss, factor):
    twin = rc.fit(A, Y, loss)
    assert fit(A, Y * factor, loss).x / factor == pytest.approx(twin.x, abs=1e-4)
    assert fit(A * [1, factor, 1], Y, loss).x * [1, factor, 1] == pytest.approx(twin.x, abs=1e-4)


@every_loss
def test_offsets(fit, loss):
    twin = rc.fit(A, Y, loss)
    same_residuals(fit(A, Y + 1e9, loss), twin)
    earth = np.array([3.9e6, 1.1e6, 4.9e6])
    same_residuals(fit(A, A @ earth + Y / 100, loss), twin, unit=0.01)


@every_loss
def test_timestamps_and_calendar_years(fit, loss):
    step = np.arange(41.0)
    same_residuals(fit(np.c_[A, 1.7e9 + step], Y, loss), rc.fit(np.c_[A, step], Y, loss))
    cubic = fit(np.vander(1985 + step, 4), Y, loss)
    same_residuals(cubic, rc.fit(np.vander(step / 20 - 1, 4), Y, loss))


@pytest.mark.parametrize("loss", ROBUST, ids=repr)
@pytest.mark.parametrize("blunder", [1e12, -1e20])
def test_one_huge_outlier(fit, loss, blunder):
    wild, tame = Y.copy(), Y.copy()
    wild[7], tame[7] = blunder, np.sign(blunder) * 100
    result = fit(A, wild, loss)
    assert result.x == pytest.approx(rc.fit(A, tame, loss).x, abs=1e-6)
    assert 7 in result.outliers


@every_loss
def test_exact_data(fit, loss):
    x = np.array([0.3, -1.7, 2.9])
    perfect = fit(A, A @ x, loss)
    assert perfect.x == pytest.approx(x, abs=1e-12)
    assert len(perfect.outliers) == 0
    assert fit(A[:3], Y[:3], loss).x == pytest.approx(np.linalg.solve(A[:3], Y[:3]), abs=1e-10)
    assert not fit(A, np.zeros(41), loss).x.any()


@pytest.mark.parametrize("loss", ROBUST, ids=repr)
def test_most_residuals_zero(fit, loss):
    x = np.array([0.3, -1.7, 2.9])
    y = A @ x
    y[[2, 11, 30, 33]] += [5, -7, 9, 4]
    result = fit(A, y, loss)
    assert result.x == pytest.approx(x, abs=1e-7)
    assert result.outliers.tolist() == [2, 11, 30, 33]
    assert result.scale == pytest.approx(0, abs=1e-7)


@every_loss
def test_ties_duplicates_and_weights(fit, loss):
    counts = np.arange(41) % 3
    design, y = np.round(A), np.round(Y)
    repeated = fit(np.repeat(design, counts, axis=0), np.repeat(y, counts), loss)
    assert fit(design, y, loss, weights=counts).objective == pytest.approx(
        repeated.objective, rel=1e-6
    )
    same_residuals(fit(A, Y, loss, weights=np.full(41, 1e-13)), rc.fit(A, Y, loss))
    faint = fit(A, Y, loss, weights=np.where(np.arange(41) < 31, 1, 1e-13))
    assert faint.x == pytest.approx(rc.fit(A[:31], Y[:31], loss).x, abs=1e-4)


def test_one_column_gives_the_sample_quantile(fit):
    assert fit(np.ones((41, 1)), Y, rc.L1()).x == pytest.approx([np.median(Y)])
    assert fit(np.ones((41, 1)), Y, rc.Quantile(0.3)).x == pytest.approx([np.sort(Y)[12]])


@every_loss
def test_dependent_columns_are_named(fit, loss):
    twin = rc.fit(A, Y, loss)
    with pytest.warns(rc.RankWarning, match="columns 'b', 'again' are"):
        same_residuals(fit(np.c_[A, A[:, 1]], Y, loss, names=["a", "b", "c", "again"]), twin)
    with pytest.warns(rc.RankWarning, match="column 3 is zero"):
        same_residuals(fit(np.c_[A, np.zeros(41)], Y, loss), twin)
    with pytest.warns(rc.RankWarning, match="columns 0, 1, 2"):
        assert fit(A[:2], Y[:2], loss).residuals == pytest.approx([0, 0], abs=1e-10)


def test_all_columns_zero(fit):
    with pytest.warns(rc.RankWarning):
        assert fit(np.zeros((41, 2)), Y, rc.L1()).objective == pytest.approx(np.abs(Y).sum())


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("loss", LOSSES[::2], ids=repr)
@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int32),
        lambda a: a.astype(np.float32),
        read_only,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: a.reshape(len(a), -1),
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Int64"),
    ],
)
def test_containers(loss, convert):
    design, y = np.round(10 * A), np.round(10 * Y)
    given = convert(design), convert(y)
    result = rc.fit(*given, loss)
    assert result.objective == pytest.approx(rc.fit(design, y, loss).objective, rel=1e-12)
    assert np.array_equal(np.asarray(given[0], dtype=float), design)
    assert np.array_equal(result.problem.A, design) and np.array_equal(result.problem.y, y)
