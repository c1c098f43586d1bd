"""Standard errors do not depend on how the same problem is written down."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

LOSSES = [rc.L2(), rc.Huber(), rc.L1(), rc.Quantile(0.3), rc.Power(1.4), rc.Power(5)]


def data(seed=0, rows=90):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(rows), rng.standard_normal((rows, 2))]
    return A, A @ [1, 2, 3] + rng.standard_t(4, rows)


def errors(fit, clusters):
    kinds = ["classical", "sandwich"]
    if isinstance(fit.problem.loss, rc.L1 | rc.Quantile):
        kinds += ["nid", "ker"]
    found = [fit.inference(kind).standard_errors for kind in kinds]
    return np.array([*found, fit.inference(clusters=clusters).standard_errors])


GROUPS = np.arange(90) // 3


@given(st.sampled_from(LOSSES), st.integers(0, 999))
def test_a_weight_repeats_a_row(loss, seed):
    A, y = data(seed)
    weights = np.random.default_rng(seed).integers(0, 4, 90)
    rows = np.repeat(np.arange(90), weights)
    weighted, repeated = rc.fit(A, y, loss, weights=weights), rc.fit(A[rows], y[rows], loss)
    assert_allclose(errors(weighted, GROUPS), errors(repeated, GROUPS[rows]), rtol=1e-4)
    assert_allclose(weighted.leverage, np.bincount(rows, repeated.leverage, 90), atol=1e-12)
    ends = (fit.predict(A[:2], interval="prediction") for fit in (weighted, repeated))
    assert_allclose(*ends, rtol=1e-4)


@given(st.sampled_from(LOSSES), st.integers(-30, 30), st.integers(-30, 30))
def test_errors_follow_the_units(loss, column_power, y_power):
    A, y = data()
    units = np.array([1, 10.0**column_power, 1e-3])
    scaled = rc.fit(A * units, y * 10.0**y_power, loss)
    expected = errors(rc.fit(A, y, loss), GROUPS) * 10.0**y_power / units
    assert_allclose(errors(scaled, GROUPS), expected, rtol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("origin", "step", "degree"), [(1975, 0.5, 3), (1.7e9, 1, 1)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_years_and_timestamps_equal_a_centred_design(loss, origin, step, degree, form):
    t, y = step * np.arange(90), data()[1]
    raw, centred = (np.vander(v, degree + 1) for v in (origin + t, (t - t.mean()) / step))
    fit, reference = rc.fit(form(raw), y, loss), rc.fit(centred, y, loss)
    expected = errors(reference, GROUPS)[:, 0] / step**degree
    assert_allclose(errors(fit, GROUPS)[:, 0], expected, rtol=1e-4)
    assert_allclose(fit.leverage, reference.leverage, rtol=1e-6)
    ours, theirs = (
        f.predict(A, interval="confidence") for f, A in [(fit, raw), (reference, centred)]
    )
    assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=1e-4)


@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber(scale=1), rc.Quantile(0.3), rc.Power(3)])
def test_sigma_and_a_diagonal_cov_divide_the_rows(loss):
    (A, y), sigma = data(), np.geomspace(0.5, 5, 90)
    expected = errors(rc.fit(A / sigma[:, None], y / sigma, loss), GROUPS)
    for precision in ({"sigma": sigma}, {"cov": sp.diags_array(sigma**2)}):
        assert_allclose(errors(rc.fit(A, y, loss, **precision), GROUPS), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "efficiency"),
    [
        (rc.Huber(), 0.95),
        (rc.L1(), 2 / np.pi),
        (rc.Power(4), 9 / 15),
        (rc.Quantile(0.9), 0.17549833**2 / 0.09),
    ],
)
def test_a_priori_errors_are_those_of_the_known_efficiency(loss, efficiency):
    A, y = data()
    covariance = rc.fit(A, y, loss, sigma=2).covariance("a-priori")
    assert_allclose(covariance, 4 * np.linalg.inv(A.T @ A) / efficiency, rtol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_dependent_columns_leave_the_others_their_errors(loss):
    A, y = data()
    wide = np.c_[A, 1e6 * A[:, 2], np.zeros(90)]
    with pytest.warns(rc.RankWarning):
        fit = rc.fit(wide, y, loss)
    reference = rc.fit(A, y, loss)
    found = errors(fit, GROUPS)
    assert_allclose(found[:, :2], errors(reference, GROUPS)[:, :2], rtol=1e-5)
    assert np.isnan(found[:, 2:]).all()
    assert np.isnan(fit.covariance()).sum() == 25 - 4
    expected = reference.predict(A, interval="confidence")
    assert_allclose(fit.predict(wide, interval="confidence"), expected, rtol=1e-5, atol=1e-6)
    assert np.isnan(fit.predict([1, 1, 1, 0, 0], interval="confidence").lower)


@pytest.mark.parametrize("loss", LOSSES)
def test_equalities_equal_a_substitution(loss):
    A, y = data()
    fit = rc.fit(A, y, loss, constraints=[rc.Linear([0, 1, 1], 5, 5)])
    reduced = rc.fit(np.c_[A[:, 0], A[:, 1] - A[:, 2]], y - 5 * A[:, 2], loss)
    assert_allclose(errors(fit, GROUPS), errors(reduced, GROUPS)[:, [0, 1, 1]], rtol=1e-4)
    fixed = rc.fit(A, y, loss, constraints=[rc.Bounds([None, None, 3], [None, None, 3])])
    expected = errors(rc.fit(A[:, :2], y - 3 * A[:, 2], loss), GROUPS)
    assert_allclose(errors(fixed, GROUPS), np.c_[expected, np.zeros(len(expected))], rtol=1e-4)


def test_a_datum_constraint_gives_the_pseudo_inverse():
    A = np.array([[-1.0, 1, 0], [0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    datum = [rc.Linear([1, 1, 1], 0, 0)]
    fit = rc.fit(A, [1, 2, -3.1, 1.1], rc.L2(), sigma=0.1, constraints=datum)
    assert_allclose(fit.covariance(), 0.01 * np.linalg.pinv(A.T @ A))


def test_a_banded_cov_equals_the_dense_one():
    A, y = data(rows=400)
    cov = sp.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(400, 400))
    expected = np.linalg.inv(A.T @ np.linalg.solve(cov.toarray(), A))
    assert_allclose(rc.fit(A, y, rc.L2(), cov=cov).covariance(), expected)
    banded, dense = (rc.fit(A, y, rc.Huber(), cov=c) for c in (cov, cov.toarray()))
    assert_allclose(banded.covariance(), dense.covariance(), rtol=1e-6)


@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber(), rc.L1()])
def test_a_factor_on_the_loss_changes_nothing(loss):
    A, y = data()
    cov = np.kron(np.eye(30), 0.5 + 0.5 * np.eye(3))
    plain, scaled = (rc.fit(A, y, one, cov=cov) for one in (loss, 7 * loss))
    assert_allclose(errors(scaled, GROUPS), errors(plain, GROUPS)[[0, 1, -1]], rtol=1e-5)


def test_blocks_on_separate_unknowns_are_separate_fits():
    (A, y), (B, z) = data(1), data(2)
    loss = rc.Blocks([(slice(0, 90), rc.Huber(scale=1)), (slice(90, 180), 5 * rc.Quantile(0.3))])
    fit = rc.fit(sp.block_diag([A, B]).toarray(), np.r_[y, z], loss)
    parts = rc.fit(A, y, rc.Huber(scale=1)), rc.fit(B, z, rc.Quantile(0.3))
    expected = np.concatenate([part.inference("classical").standard_errors for part in parts])
    assert_allclose(fit.standard_errors, expected, rtol=1e-5)
