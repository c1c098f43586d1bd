"""95% intervals cover the truth 92% to 98% of the time, and the bootstrap agrees with them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

ROWS = 240
GROUPS = np.arange(ROWS) // 4


def design(rng):
    return np.c_[np.ones(ROWS), rng.uniform(-1, 1, (ROWS, 3))]


@pytest.mark.parametrize(
    ("loss", "errors"),
    [
        (rc.L2(), stats.norm()),
        (rc.Huber(), stats.t(3)),
        (rc.L1(), stats.t(3)),
        (rc.Quantile(0.8), stats.norm(-stats.norm.ppf(0.8))),
        (rc.Power(1.3), stats.t(5)),
        (rc.Power(4), stats.uniform(-1, 2)),
    ],
    ids=lambda value: repr(value) if hasattr(value, "curve") else "",
)
def test_intervals_cover(loss, errors):
    rng, hits = np.random.default_rng(0), []
    for _ in range(130):
        A = design(rng)
        fit = rc.fit(A, errors.rvs(size=ROWS, random_state=rng), loss)
        ends = [fit.confidence_intervals(kind=kind) for kind in ("classical", "sandwich")]
        ends.append(fit.confidence_intervals(clusters=GROUPS))
        new = errors.rvs(size=ROWS, random_state=rng)
        _, lower, upper = fit.predict(A, interval="prediction")
        hits.append(
            [*(np.prod(ends, axis=2) < 0).mean(axis=1), np.mean((lower < new) & (new < upper))]
        )
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.03)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.L1()], ids=repr)
def test_only_clustered_intervals_cover_clustered_data(loss):
    rng, hits = np.random.default_rng(0), []
    for _ in range(130):
        y = rng.standard_normal(ROWS)[GROUPS] + 0.5 * rng.standard_normal(ROWS)
        fit = rc.fit(design(rng)[GROUPS], y, loss)
        ends = [fit.confidence_intervals(clusters=GROUPS), fit.confidence_intervals()]
        hits.append((np.prod(ends, axis=2) < 0).mean(axis=1))
    clustered, default = np.mean(hits, axis=0)
    assert 0.92 <= clustered <= 0.98 and default < 0.85


def test_huber_covers_with_correlated_errors_and_blunders():
    rng, hits = np.random.default_rng(0), []
    cov = np.kron(np.eye(15), 0.5 + 0.5 * np.eye(4))
    for _ in range(70):
        y = np.linalg.cholesky(cov) @ rng.standard_normal(60)
        y += (rng.random(60) < 0.05) * rng.normal(0, 20, 60)
        fit = rc.fit(design(rng)[:60], y, rc.Huber(), cov=cov)
        hits.append(np.prod(fit.confidence_intervals(), axis=1) < 0)
    assert 0.92 <= np.mean(hits) <= 0.98


def test_the_bootstrap_of_a_mean_has_its_known_variance():
    y, weights = np.random.default_rng(0).exponential(size=20), np.arange(20) % 4
    fit, rows = rc.fit(np.ones(20), y, rc.L2(), weights=weights), np.repeat(y, weights)
    inference = fit.inference("bootstrap", draws=400)
    assert_allclose(inference.standard_errors, rows.std() / np.sqrt(30), rtol=0.1)
    assert_allclose(inference.covariance()[0], inference.standard_errors**2)
    assert_allclose(inference.confidence_intervals(), fit.confidence_intervals(), rtol=0.15)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.Quantile(0.6)], ids=repr)
@pytest.mark.parametrize("options", [{}, {"clusters": GROUPS}], ids=["rows", "clusters"])
def test_the_bootstrap_agrees_with_the_sandwich(loss, options):
    rng = np.random.default_rng(1)
    y = rng.standard_normal(ROWS)[GROUPS] + 0.5 * rng.standard_normal(ROWS)
    fit = rc.fit(design(rng)[GROUPS], y, loss)
    drawn = fit.inference("bootstrap", draws=80, **options).standard_errors
    ratios = drawn / fit.inference("sandwich", **options).standard_errors
    assert ratios.mean() == pytest.approx(1, abs=0.2)


def test_the_bootstrap_keeps_a_correlation_that_links_all_rows():
    rng, cov = np.random.default_rng(0), 0.8 ** abs(np.subtract.outer(*[np.arange(80)] * 2))
    fit = rc.fit(
        design(rng)[:80], np.linalg.cholesky(cov) @ rng.standard_normal(80), rc.L2(), cov=cov
    )
    drawn = fit.inference("bootstrap", draws=100).standard_errors
    assert_allclose(drawn, fit.inference("classical").standard_errors, rtol=0.25)


def test_bootstrap_intervals_respect_bounds_and_repeat_with_their_seed():
    rng = np.random.default_rng(0)
    problem = rc.Problem(
        design(rng), rng.standard_normal(ROWS), rc.L2(), constraints=[rc.Bounds(0)]
    )
    first, again, other = (
        rc.solve(problem).confidence_intervals(kind="bootstrap", draws=20, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.min() == 0 and (first == again).all() and (first != other).any()


def test_a_category_of_one_row_is_named_as_a_doubt():
    rng = np.random.default_rng(0)
    fit = rc.fit(np.c_[design(rng), np.eye(ROWS)[7]], rng.standard_normal(ROWS), rc.L2())
    assert "left out every row" in fit.inference("bootstrap", draws=20).notes[0]
    assert "rows 7 closely" in fit.inference("sandwich").notes[0]


def test_intervals_of_a_steep_power_cover_where_few_rows_carry_it():
    rng = np.random.default_rng(0)
    A = np.dstack([np.ones((400, 60)), rng.uniform(-1, 1, (400, 60, 2))])
    ends = [
        [fit.confidence_intervals(kind=kind) for kind in ("classical", "sandwich")]
        for fit in rc.fit_many(A, rng.standard_normal((400, 60)), rc.Power(8))
    ]
    assert_allclose((np.prod(ends, axis=3) < 0).mean(axis=(0, 2)), 0.95, atol=0.03)


def test_the_error_of_a_median_resists_a_third_of_wild_rows_on_one_side():
    y = np.random.default_rng(0).standard_normal(3000)
    y[:900] = 1e20
    # The median of the mixture has the density 0.7 φ(z), where 0.7 Φ(z) = 1/2.
    expected = 0.5 / (0.7 * stats.norm.pdf(stats.norm.ppf(0.5 / 0.7))) / np.sqrt(3000)
    assert_allclose(rc.fit(np.ones(3000), y, rc.L1()).standard_errors, expected, rtol=0.15)
