"""scale="estimate" beside sigma. The peer is statsmodels' RLM on the rows over their sigma."""

import numpy as np
import pytest
import statsmodels.api as sm

import robustcvx as rc

NORMS = {rc.Huber: sm.robust.norms.HuberT(), rc.Tukey: sm.robust.norms.TukeyBiweight()}


def draw(count):
    rng = np.random.default_rng(0)
    A, sigma = np.c_[np.ones(count), rng.uniform(size=count)], rng.uniform(0.1, 1, count)
    return A, A @ [0.1, 0.2] + 0.02 * sigma * rng.standard_t(2, count), sigma


@pytest.mark.parametrize("count", [200, 20_000])
@pytest.mark.parametrize("kind", NORMS)
def test_the_fit_is_rlms_whatever_factor_sigma_has(kind, count):
    A, y, sigma = draw(count)
    peer = sm.RLM(y / sigma, A / sigma[:, None], NORMS[kind]).fit(tol=1e-13, conv="coefs")
    for factor in (1.0, 1e6):
        fit = rc.fit(A, y, kind(scale="estimate"), sigma=factor * sigma)
        np.testing.assert_allclose(fit.x, peer.params, rtol=1e-6)
        assert fit.scale * factor == pytest.approx(peer.scale, rel=1e-6)
        np.testing.assert_allclose(fit.standard_errors, peer.bse, rtol=1e-4)


def test_a_correlated_fit_does_not_depend_on_the_factor_of_cov():
    A, y, sigma = draw(40)
    cov = np.outer(sigma, sigma) * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))
    one, other = (rc.fit(A, y, rc.Huber(scale="estimate"), cov=f * cov) for f in (1.0, 1e4))
    np.testing.assert_allclose(one.x, other.x, rtol=1e-7)
    assert one.scale == pytest.approx(np.median(np.abs(one.residuals / sigma)) / 0.6744897502)
    np.testing.assert_array_equal(one.outliers, other.outliers)


def test_another_word_is_refused():
    with pytest.raises(rc.InputError, match="a number or 'estimate', not 'mad'"):
        rc.Huber(scale="mad")
