import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcvx as rc


def cloud(seed=0, m=80, n=3):
    """Noise of 0.1 in every cell, an intercept in column 0, and outliers in every tenth y."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    y = 5 + A @ rng.uniform(-0.8, 0.8, n) + rng.normal(0, 0.1, m) + 3 * (np.arange(m) % 10 == 0)
    return np.c_[np.ones(m), A + rng.normal(0, 0.1, (m, n))], y


def test_fuchs_simulation(example):
    paper, rng, errors = example("fuchs_tls"), np.random.default_rng(0), []
    for _ in range(1000):
        slope, a, y, *_ = paper.draw(rng)
        robust = rc.robust_tls(a, y, scale=0.1)
        assert robust.status == "stationary"
        assert np.diff(robust.history.objective).max(initial=0) < 1e-13
        normal = np.linalg.svd(np.c_[a, y], full_matrices=False)[2][-1]
        errors.append([robust.x[0] - slope, -normal[0] / normal[1] - slope])
    robust, plain = np.sqrt(np.mean(np.square(errors), axis=0))
    assert robust <= 0.6 * plain


def test_no_line_in_any_direction_is_lower(example):
    paper, rng = example("fuchs_tls"), np.random.default_rng(1)
    angles = np.linspace(0, np.pi, 2000)
    normals = np.array([np.cos(angles), np.sin(angles)])
    h = 0.1345 / np.abs(normals).max(axis=0)
    for _ in range(60):
        _, a, y, *_ = paper.draw(rng)
        t = np.abs(np.c_[a, y] @ normals)
        lowest = np.where(t <= h, t**2 / 2, h * t - h**2 / 2).sum(axis=0).min()
        assert lowest - 1e-4 <= rc.robust_tls(a, y, scale=0.1).objective <= lowest + 1e-12


def test_an_infinite_threshold_gives_the_svd():
    A, y = cloud()
    _, values, right = np.linalg.svd(np.c_[A, y])
    for fit in (rc.tls(A, y), rc.robust_tls(A, y, threshold=np.inf)):
        assert fit.x == pytest.approx(-right[-1, :-1] / right[-1, -1], rel=1e-10)
        assert fit.objective == pytest.approx(values[-1] ** 2 / 2)
        assert (fit.status, len(fit.outliers)) == ("optimal", 0)


def test_tls_with_an_intercept_and_sigma_is_demings_line():
    A, y = cloud(n=1)
    (xx, xy), (_, yy) = np.cov(A[:, 1], y)
    slope = (yy - 9 * xx + np.sqrt((yy - 9 * xx) ** 2 + 36 * xy**2)) / (2 * xy)
    fit = rc.tls(A, y, sigma=[0, 1, 3], exact_columns=[0])
    assert fit.x == pytest.approx([y.mean() - slope * A[:, 1].mean(), slope])


@given(st.integers(0, 999), st.sampled_from([None, 0.1]))
def test_swapping_x_and_y_gives_the_same_line(seed, scale):
    A, y = cloud(seed, 40, 1)
    one = rc.robust_tls(A, y, scale=scale, exact_columns=[0])
    other = rc.robust_tls(np.c_[A[:, 0], y], A[:, 1], scale=scale, exact_columns=[0])
    assert one.x == pytest.approx(np.array([-other.x[0], 1]) / other.x[1], rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"scale": 0.1}, {"sigma": [1, 0.1, 0.2, 0.1, 0.15]}])
def test_the_corrections_are_cvxpys_and_stationary(options):
    A, y = cloud()
    fit = rc.robust_tls(A, y, exact_columns=[0], **options)
    check = fit.crosscheck()
    assert check.agree and check.stationarity < 1e-6
    assert check.objective == pytest.approx(fit.objective, rel=1e-7)
    assert (A + fit.correction_A) @ fit.x == pytest.approx(y + fit.correction_y)
    assert not fit.correction_A[:, 0].any()
    cells = np.c_[fit.correction_A, fit.correction_y] / options.get("sigma", 1)
    assert rc.Huber(scale=fit.scale).value(cells).sum() == pytest.approx(fit.objective)
    assert fit.outliers.tolist() == np.argwhere(np.abs(cells) > 1.345001 * fit.scale).tolist()
    assert {(row, 4) for row in range(0, 80, 10)} <= set(map(tuple, fit.outliers.tolist()))
    assert rc.robust_tls(fit.A, fit.y, **fit.options).x == pytest.approx(fit.x)


@pytest.mark.parametrize("fit", [rc.tls, rc.robust_tls])
@pytest.mark.parametrize("factor", [1, 1e-13])
def test_a_weight_counts_a_row_that_many_times(fit, factor):
    (A, y), counts = cloud(), np.arange(80) % 4
    y[0] = 1e6
    weighted = fit(A, y, exact_columns=[0], weights=factor * counts)
    repeated = fit(A.repeat(counts, axis=0), y.repeat(counts), exact_columns=[0])
    assert [*weighted.x, weighted.scale] == pytest.approx([*repeated.x, repeated.scale])
    assert weighted.objective / factor == pytest.approx(repeated.objective)
    assert (A + weighted.correction_A) @ weighted.x == pytest.approx(y + weighted.correction_y)
    assert counts[weighted.outliers[:, 0]].all() and weighted.crosscheck().agree


def test_the_crosscheck_rejects_a_point_beside_the_fit():
    fit = rc.robust_tls(*cloud(), exact_columns=[0])
    fit.x[1] += 1e-3
    assert fit.crosscheck().stationarity > 1e-4


def test_the_scale_is_the_fixed_point():
    A, y = cloud()
    fit = rc.robust_tls(A, y, exact_columns=[0])
    distances = np.abs(fit.residuals) / np.hypot(1, np.linalg.norm(fit.x[1:]))
    assert fit.scale == pytest.approx(np.median(distances) / 0.67448975)
    assert rc.robust_tls(A, y, exact_columns=[0], scale=fit.scale).x == pytest.approx(fit.x)


def test_with_every_column_exact_it_is_hubers_regression():
    A, y = cloud()
    fit = rc.robust_tls(A, y, exact_columns=range(4))
    assert fit.x == pytest.approx(rc.fit(A, y, rc.Huber(), solver="clarabel").x, abs=1e-6)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_offsets(factor, offset):
    A, y = cloud()
    moved = np.c_[A[:, 0], factor * A[:, 1:] + offset], factor * y + offset
    expected = rc.robust_tls(A, y, exact_columns=[0]).x[1:]
    assert rc.robust_tls(*moved, exact_columns=[0]).x[1:] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("size", [1e4, 1e20])
def test_a_gross_outlier_does_not_win_with_a_vertical_plane(size):
    A, y = cloud()
    fit = rc.robust_tls(A, np.r_[size, y[1:]], exact_columns=[0])
    assert fit.x == pytest.approx(rc.robust_tls(A, y, exact_columns=[0]).x, abs=1e-8)
    assert "set aside" in fit.message


def test_a_captured_fit_says_so():
    rng = np.random.default_rng(0)
    a = rng.normal(size=50)
    y = np.r_[1e4, 3 * a[1:] + rng.normal(0, 0.1, 49)]
    with pytest.warns(UserWarning, match="pulled the plane away"):
        rc.robust_tls(a, y, scale=0.1)


def test_exact_data_with_one_outlier():
    a = np.arange(1.0, 11)
    assert rc.robust_tls(a, a / 2).x == pytest.approx([0.5], abs=1e-14)
    fit = rc.robust_tls(a, a / 2 + 3 * (a == 4))
    assert (fit.scale, fit.outliers.tolist()) == (0, [[3, 1]])
    assert [*fit.x, *fit.outlier_sizes] == pytest.approx([0.5, 3], abs=1e-8)


@pytest.mark.parametrize("fit", [rc.tls, rc.robust_tls])
@pytest.mark.parametrize(
    ("A", "y"),
    [
        ([[1, 0], [0, 0], [0, 0]], [1, 1, 0]),
        ([1, -1, 0, 0], [0, 0, 2, -2]),
        ([[1, 2, 3]], [1]),
    ],
)
def test_no_solution(fit, A, y):
    with pytest.raises(rc.InputError, match="no total least squares solution"):
        fit(A, y)


def test_no_single_solution():
    with pytest.raises(rc.InputError, match="no single one"):
        rc.tls([1, -1, 0, 0], [0, 0, 1, -1])


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": [1, 1]},
        {"sigma": [1, 0, 1, 1, 1]},
        {"exact_columns": [4]},
        {"exact_columns": ["one"]},
        {"threshold": 0},
        {"scale": -1},
        {"x0": [1, 2]},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(rc.InputError, match=next(iter(options))):
        rc.robust_tls(*cloud(), **options)


def test_names():
    A, y = cloud(n=1)
    frame = pd.DataFrame(A, columns=["one", "a"])
    fit = rc.robust_tls(frame, y, exact_columns="one", x0=[0, 0])
    assert list(fit.coefficients) == ["one", "a"]
    assert fit.predict(frame[["a", "one"]]) == pytest.approx(A @ fit.x)
    assert "row 0 of y" in fit.summary()


def test_100_000_rows_fit_in_500_megabytes():
    A, y = cloud(m=100_000, n=4)
    tracemalloc.start()
    fit = rc.robust_tls(A, y, scale=0.1, exact_columns=[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.status == "stationary"
    assert peak < 500e6


def test_sigma_is_matched_by_name():
    rng = np.random.default_rng(0)
    A = pd.DataFrame(rng.normal(size=(30, 2)), columns=["a", "b"]).assign(one=1.0)
    y = A.a - A.b + rng.normal(0, 0.3, 30)
    listed = rc.robust_tls(A, y, sigma=[0.1, 0.5, 0, 0.2], exact_columns="one")
    for sigma in (
        {"y": 0.2, "b": 0.5, "a": 0.1},
        pd.Series({"one": 0, "b": 0.5, "a": 0.1, "z": 0.2}),
    ):
        named = rc.robust_tls(A, y, sigma=sigma, exact_columns="one")
        assert (named.x == listed.x).all() and named.crosscheck().agree
    with pytest.raises(rc.InputError, match="each noisy column"):
        rc.robust_tls(A, y, sigma={"a": 0.1, "B": 0.5, "y": 0.2}, exact_columns="one")
