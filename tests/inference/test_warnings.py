"""Errors that would mislead come with a warning, and sound ones rarely do."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustcvx as rc


def line(seed, count, *, is_unequal=False):
    random = np.random.default_rng(seed)
    x = random.lognormal(size=count)
    noise = random.normal(size=count) * (0.2 + x if is_unequal else 1)
    return np.column_stack([np.ones(count), x]), 1 + 2 * x + noise


def notes(fit, *kind, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(fit.inference(*kind, **options).notes)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.L2(), rc.Tukey()])
def test_unequal_spread_names_the_sandwich(loss):
    fit = rc.fit(*line(0, 200, is_unequal=True), loss)
    with pytest.warns(rc.InferenceWarning, match="too small. Use kind='sandwich'"):
        assert fit.inference().kind == "classical"
    assert "Use kind='sandwich'" in " ".join(fit.summary().split())
    assert "spread" not in notes(fit, "sandwich")


def test_equal_spread_is_rarely_doubted():
    assert sum(bool(notes(rc.fit(*line(seed, 80), rc.Huber()))) for seed in range(300)) < 6


@pytest.mark.parametrize("is_unequal", [False, True])
def test_the_default_for_l1_covers_on_few_rows(is_unequal):
    fits = (rc.fit(*line(seed, 35, is_unequal=is_unequal), rc.L1()) for seed in range(120))
    with warnings.catch_warnings(action="ignore"):
        low, high = np.array([fit.confidence_intervals()[1] for fit in fits]).T
    assert np.mean((low < 2) & (high > 2)) > 0.88


@pytest.mark.parametrize("loss", [rc.Huber, rc.Tukey])
@pytest.mark.parametrize("factor", [0.02, 200])
@pytest.mark.parametrize("given", ["sigma", "cov"])
def test_a_sigma_that_the_residuals_contradict(loss, factor, given):
    A, y = line(1, 60)
    precision = {given: 1.0 if given == "sigma" else np.kron(np.eye(30), [[1, 0.2], [0.2, 1]])}
    with pytest.warns(rc.InferenceWarning, match=f"as {given} predicts.*scale='estimate'"):
        rc.fit(A, factor * y, loss(), **precision)
    with warnings.catch_warnings(action="error"):
        rc.fit(A, factor * y, loss(scale="estimate"), **precision)
        rc.fit(A, factor * y, loss(scale=factor), **precision)
        rc.fit(A, y + 50 * (np.arange(60) % 5 == 0), loss(), **precision)


def test_few_spare_rows_cannot_contradict_sigma():
    with warnings.catch_warnings(action="error"):
        rc.fit(*line(1, 8), rc.Huber(), sigma=100)


WEIGHTS = np.random.default_rng(2).integers(500, 3000, 100)


@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS / 7, WEIGHTS**3 / np.mean(WEIGHTS**3)])
def test_weights_that_are_no_counts(weights):
    fit = rc.fit(*line(2, 100), rc.Huber(), weights=weights)
    assert "weights='sampling'" in notes(fit)
    assert not any("Weights" in notes(fit, weights=meant) for meant in ("sampling", "frequency"))


def test_a_table_of_counts_is_not_doubted():
    x, y = np.divmod(np.arange(100), 10)
    assert "Weights" not in notes(rc.fit(np.vander(x, 2), x + y, rc.L2(), weights=WEIGHTS))
    assert "Weights" not in notes(rc.fit(*line(2, 100), rc.L2(), weights=1 + WEIGHTS % 3))


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_sampling_weights_give_the_sandwich_of_weighted_least_squares(unit):
    (A, y), groups = line(2, 100), np.arange(100) // 4
    fit, peer = rc.fit(A, y, rc.L2(), weights=unit * WEIGHTS), sm.WLS(y, A, WEIGHTS)
    assert_allclose(fit.covariance(weights="sampling"), peer.fit(cov_type="HC3").cov_params())
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params()
    assert_allclose(fit.covariance(weights="sampling", clusters=groups), clustered)
    resampled = fit.inference("bootstrap", weights="sampling").standard_errors
    assert_allclose(resampled, peer.fit(cov_type="HC1").bse, rtol=0.25)
    with pytest.raises(rc.InputError, match="does not hold for sampling weights"):
        fit.inference("classical", weights="sampling")


def test_two_way_clusters_are_those_of_statsmodels():
    random, (A, y) = np.random.default_rng(4), line(4, 900)
    ways = random.integers(25, size=(900, 2))
    effects = random.normal(size=(25, 2))
    A[:, 1] += effects[ways[:, 1], 0]
    y += effects[ways[:, 0], 0] + effects[ways[:, 1], 1]
    peer = sm.OLS(y, A).fit(cov_type="cluster", cov_kwds={"groups": ways}).cov_params()
    fit = rc.fit(A, y, rc.L2())
    for clusters in (ways, ways.tolist(), tuple(ways.T), ways.T.tolist()):
        assert_allclose(fit.covariance(clusters=clusters), peer)
    assert fit.inference(clusters=ways).degrees_of_freedom == 24
    with pytest.raises(rc.InputError, match="clusters of one way"):
        fit.inference("bootstrap", clusters=ways)


def test_a_group_too_wild_for_the_sandwich_names_the_bootstrap():
    group = np.arange(80) < 12
    y = np.random.default_rng(0).normal(size=80)
    y[group] = np.r_[-60:0:10, 10:70:10]
    fit = rc.fit(np.c_[np.ones(80), group], y, rc.Huber())
    assert "too small. Use kind='bootstrap'" in notes(fit)


def test_growing_spread_is_mostly_seen_on_few_rows():
    fits = (rc.fit(*line(seed, 35, is_unequal=True), rc.Huber()) for seed in range(200))
    assert np.mean([bool(notes(fit)) for fit in fits]) > 0.7
