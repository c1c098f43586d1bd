"""The bootstrap of total least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcvx as rc

RNG = np.random.default_rng(0)
TRUE = RNG.normal(0, 2, 200)
A = np.c_[np.ones(200), TRUE + RNG.normal(0, 0.5, 200)]
Y = 1 + 0.5 * TRUE + RNG.normal(0, 0.5, 200)


@pytest.mark.parametrize("method", [rc.tls, rc.robust_tls])
def test_the_slope_has_the_error_of_an_orthogonal_regression(method):
    # Fuller, Measurement Error Models: (σₓ² σ² (1 + b²) + σ⁴)/(n σₓ⁴) for equal errors σ.
    expected = np.sqrt((4 * 0.25 * 1.25 + 0.25**2) / (200 * 16))
    fit = method(A, Y, sigma=0.5, exact_columns=[0])
    assert_allclose(fit.inference(draws=60).standard_errors[1], expected, rtol=0.25)
    ends = fit.predict([0, 1], interval="confidence", draws=60)[1:]
    assert_allclose(np.ravel(ends), fit.confidence_intervals(draws=60)[1])


def test_copies_of_a_row_are_one_cluster():
    fit = rc.tls(np.tile(A, (4, 1)), np.tile(Y, 4), exact_columns=[0])
    rows = fit.inference(draws=60).standard_errors
    clusters = fit.inference(draws=60, clusters=np.arange(800) % 200).standard_errors
    assert_allclose(clusters / rows, 2, rtol=0.3)


def test_formulas_are_refused_and_the_summary_waits_to_be_asked():
    fit = rc.tls(A, Y, exact_columns=[0])
    with pytest.raises(rc.InputError, match="bootstrap"):
        fit.covariance("classical")
    assert "std. error" not in fit.summary()
    assert "std. error" in fit.summary("bootstrap", draws=10)
