"""Standard errors against statsmodels and R's quantreg."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

# From quantreg 5.94, for stack.loss ~ . on stackloss and foodexp ~ income on engel:
#   summary(rq(formula, tau = tau, data = data), se = se)$coefficients[, 2]
QUANTREG = {
    ("stackloss", 0.1, "nid"): [13.1144357, 0.232790958, 0.546463598, 0.189834576],
    ("stackloss", 0.1, "ker"): [10.6409383, 0.257964263, 0.503348041, 0.209561813],
    ("stackloss", 0.25, "nid"): [4.67421786, 0.185478806, 0.407303545, 0.051793357],
    ("stackloss", 0.25, "ker"): [23.6418283, 0.37880022, 0.814533414, 0.328362376],
    ("stackloss", 0.5, "nid"): [7.14162679, 0.126932715, 0.341793002, 0.0604123313],
    ("stackloss", 0.5, "ker"): [14.0597364, 0.243502748, 0.578943305, 0.181421698],
    ("stackloss", 0.75, "nid"): [9.38157155, 0.125139523, 0.318625077, 0.115004475],
    ("stackloss", 0.75, "ker"): [26.9782271, 0.371182785, 1.00963551, 0.356417986],
    ("stackloss", 0.9, "nid"): [33.9659659, 0.729412935, 0.649548901, 0.288107931],
    ("stackloss", 0.9, "ker"): [13.6745176, 0.197270703, 0.555869022, 0.173433193],
    ("engel", 0.1, "nid"): [29.3976788, 0.0402401677],
    ("engel", 0.1, "ker"): [29.2965434, 0.0398968802],
    ("engel", 0.25, "nid"): [21.3923698, 0.0290552735],
    ("engel", 0.25, "ker"): [24.1639195, 0.0295488223],
    ("engel", 0.5, "nid"): [19.2506603, 0.0282772097],
    ("engel", 0.5, "ker"): [30.2153159, 0.0373170355],
    ("engel", 0.75, "nid"): [16.3053766, 0.0232391681],
    ("engel", 0.75, "ker"): [29.118756, 0.0362160654],
    ("engel", 0.9, "nid"): [22.3953831, 0.0284907224],
    ("engel", 0.9, "ker"): [22.5691951, 0.0279602328],
}


def dataset(name):
    data = getattr(sm.datasets, name).load_pandas().data
    response = {"stackloss": "STACKLOSS", "engel": "foodexp"}[name]
    return sm.add_constant(data.drop(columns=response)), data[response]


@pytest.mark.parametrize(("name", "tau", "kind"), QUANTREG)
def test_quantile_errors_equal_quantreg(name, tau, kind):
    errors = rc.fit(*dataset(name), rc.Quantile(tau)).inference(kind).standard_errors
    assert_allclose(errors, QUANTREG[name, tau, kind], rtol=1e-6)


@pytest.mark.parametrize("loss", [rc.L1(), rc.Power(1)])
def test_least_absolute_deviations_is_the_median(loss):
    errors = rc.fit(*dataset("engel"), loss).inference("nid").standard_errors
    assert_allclose(errors, QUANTREG["engel", 0.5, "nid"], rtol=1e-6)


@pytest.mark.parametrize("name", ["stackloss", "engel"])
def test_huber_errors_equal_rlm_h1(name):
    A, y = dataset(name)
    peer = sm.RLM(y, A).fit(cov="H1", conv="coefs", tol=1e-13, maxiter=500)
    fit = rc.fit(A, y, rc.Huber())
    assert_allclose(fit.standard_errors, peer.bse, rtol=1e-8)
    assert_allclose(fit.covariance("classical"), peer.cov_params(), rtol=1e-8)


@pytest.mark.parametrize(
    ("loss", "norm"),
    [(rc.Tukey(), sm.robust.norms.TukeyBiweight()), (rc.Hampel(), sm.robust.norms.Hampel())],
)
def test_redescending_errors_equal_rlm_h1(loss, norm):
    A, y = dataset("stackloss")
    peer = sm.RLM(y, A, norm).fit(conv="coefs", tol=1e-13, maxiter=500)
    assert_allclose(rc.fit(A, y, loss).standard_errors, peer.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        rc.L2(),
        3 * rc.L2() + rc.L2(),
        rc.Expectile(0.5),
        rc.Custom(cp.square),
        rc.Power(2),
        rc.Huber(np.inf),
    ],
)
def test_least_squares_equals_ols(loss):
    A, y = dataset("stackloss")
    fit, model, groups = rc.fit(A, y, loss), sm.OLS(y, A), np.arange(21) % 6
    peer = model.fit()
    assert_allclose(fit.confidence_intervals(0.9), peer.conf_int(0.1))
    assert_allclose(fit.inference().p_values, peer.pvalues)
    assert_allclose(fit.leverage, peer.get_influence().hat_matrix_diag)
    assert_allclose(fit.covariance("sandwich"), peer.cov_HC3)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    labels = [f"plant {group}" for group in groups]
    assert_allclose(fit.confidence_intervals(clusters=labels), clustered.conf_int())


def test_least_squares_predictions_equal_ols():
    A, y = dataset("stackloss")
    fit, peer = rc.fit(A, y, rc.L2()), sm.OLS(y, A).fit().get_prediction(A[:5])
    shuffled = A[:5][A.columns[::-1]]
    for interval in ("confidence", "prediction"):
        value, *ends = fit.predict(shuffled, interval=interval, level=0.8)
        assert_allclose(value, peer.predicted_mean)
        assert_allclose(np.transpose(ends), peer.conf_int(obs=interval == "prediction", alpha=0.2))


def test_sigma_is_known_by_default_and_relative_in_the_classical_kind():
    A, y = dataset("stackloss")
    sigma = np.linspace(2, 4, 21)
    fit, peer = rc.fit(A, y, rc.L2(), sigma=sigma), sm.WLS(y, A, sigma**-2).fit()
    assert_allclose(fit.covariance(), peer.normalized_cov_params)
    assert_allclose(fit.covariance("classical"), peer.cov_params())
    ends = fit.predict(A[:2], interval="prediction", sigma=[1, 5], kind="classical")[1:]
    expected = peer.get_prediction(A[:2], weights=np.array([1, 1 / 25])).conf_int(obs=True)
    assert_allclose(np.transpose(ends), expected)


@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber(1e3)])
def test_cov_gives_generalised_least_squares(loss):
    A, y = dataset("stackloss")
    sigma = np.linspace(2, 4, 21)
    cov = 0.6 ** abs(np.subtract.outer(*[np.arange(21)] * 2)) * np.outer(sigma, sigma)
    fit, peer = rc.fit(A, y, loss, cov=cov), sm.GLS(y, A, cov).fit()
    assert_allclose(fit.covariance("a-priori"), peer.normalized_cov_params, rtol=1e-7)
    assert_allclose(fit.covariance("classical"), peer.cov_params(), rtol=1e-7)


def test_a_nonlinear_fit_equals_curve_fit():
    def decay(t, size, rate):
        return size * np.exp(-rate * t)

    t = np.linspace(0, 5, 30)
    y = decay(t, 5, 0.6) + np.random.default_rng(0).normal(0, 0.1, 30)
    fit = rc.fit_nonlinear(lambda x: decay(t, *x), y, [4, 1], rc.L2())
    assert_allclose(fit.covariance(), curve_fit(decay, t, y)[1], rtol=1e-4)
