"""Wald tests, R², the covariance between quantiles and uniqueness, against peers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import robustcvx as rc
from robustcvx.report import plot_quantiles

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

RANDOM = np.random.default_rng(5)
A = np.column_stack([np.ones(200), RANDOM.normal(size=(200, 3))])
Y = A @ [1, 2, 0.1, 0] + RANDOM.normal(size=200)
NAMES = ["1", "a", "a b", "C(g)[T.x=1, y]"]
ENGEL, STACKLOSS = sm.datasets.engel.load().data, sm.datasets.stackloss.load().data


@pytest.mark.parametrize(
    ("hypothesis", "C", "d"),
    [
        (["a b", "C(g)[T.x=1, y]"], [[0, 0, 1, 0], [0, 0, 0, 1]], [0, 0]),
        ("a = 2e0, a b = 2*C(g)[T.x=1, y] + 0.5", [[0, 1, 0, 0], [0, 0, 1, -2]], [2, 0.5]),
        ("a = -3, -a b = +2*-`1` - -1", [[0, 1, 0, 0], [2, 0, -1, 0]], [-3, 1]),
        ("a = a b = 1/4", [[0, 1, 0, 0], [0, 0, 1, 0]], [0.25, 0.25]),
        ("(a + 1)/2 == a b*3", [[0, 0.5, -3, 0]], [-0.5]),
        ("`1` = 1", [[1, 0, 0, 0]], [1]),
        ([0, 1, -1, 0], [[0, 1, -1, 0]], [0]),
        ([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 1]], [[0, 0, 1, 0], [0, 0, 0, 1]], [0, 0]),
    ],
)
@pytest.mark.parametrize(("kind", "theirs"), [("classical", "nonrobust"), ("sandwich", "HC3")])
def test_wald_test_is_that_of_statsmodels(hypothesis, C, d, kind, theirs):
    peer = sm.OLS(Y, A).fit(cov_type=theirs).f_test((np.array(C), np.array(d)))
    test = rc.fit(A, Y, rc.L2(), names=NAMES).wald_test(hypothesis, kind=kind)
    assert_allclose([test.statistic, test.p_value], [peer.fvalue, peer.pvalue], rtol=1e-7)
    assert (test.hypotheses, test.degrees_of_freedom) == (len(C), 196)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("b = 0", "cannot read the hypothesis"),
        ("a / 0 = 1", "cannot read the hypothesis"),
        ("1 / a = 1", "cannot read the hypothesis"),
        ("a = 1e999", "cannot read the hypothesis"),
        ("a >= 0", "cannot read the hypothesis"),
        ("a * a = 0", "cannot read the hypothesis"),
        ("a = 1, 2*a = 1", "contradict"),
        ([1, 0], "2 columns"),
        ([0, 0, 0, 0], "says nothing"),
        ("a b", "a constraint fixes"),
    ],
)
def test_bad_hypotheses(hypothesis, message):
    fit = rc.fit(A, Y, rc.L2(), names=NAMES, constraints=rc.Linear([0, 0, 1, 0], 0, 0))
    with pytest.raises(rc.InputError, match=message):
        fit.wald_test(hypothesis)


@pytest.mark.parametrize("design", [A, A[:, 1:], np.c_[Y > 1, Y <= 1, A[:, 2]]])
def test_r_squared_of_least_squares(design):
    sigma = 1 + np.arange(200) % 3
    fit, peer = rc.fit(design, Y, rc.L2(), sigma=sigma), sm.WLS(Y, design, sigma**-2.0).fit()
    assert_allclose([fit.r_squared, fit.pseudo_r_squared], peer.rsquared)


def test_r_squared_of_lmrob():
    # summary(lmrob(stack.loss ~ ., stackloss))$r.squared
    fit = rc.fit_formula("STACKLOSS ~ .", STACKLOSS, rc.MM())
    assert fit.r_squared == pytest.approx(0.959278548446, abs=1e-5)


@pytest.mark.parametrize("loss", [rc.Huber(), rc.L1(), rc.Quantile(0.7), rc.Tukey(), rc.LTS()])
def test_r_squared_resists_outliers(loss):
    fit = rc.fit(A, Y + 1e9 * (np.arange(200) < 10), loss)
    assert fit.r_squared == pytest.approx(sm.OLS(Y[10:], A[10:]).fit().rsquared, abs=0.05)
    assert f"robust R² {fit.r_squared:.4f}" in fit.summary()


def test_pseudo_r_squared_of_a_quantile():
    peer = sm.QuantReg(Y, A).fit(0.3, p_tol=1e-10).prsquared
    assert rc.fit(A, Y, rc.Quantile(0.3)).pseudo_r_squared == pytest.approx(peer, abs=1e-4)


def test_equal_slopes_as_quantreg():
    # anova(rq(foodexp ~ income, tau = c(0.25, 0.5, 0.75), data = engel))
    fits = rc.fit_formula("foodexp ~ income", ENGEL, quantiles=[0.75, 0.25, 0.5])
    for test in (fits.equal_slopes_test(kind="nid"), fits.equal_slopes_test("income", kind="nid")):
        assert (test.hypotheses, test.degrees_of_freedom) == (2, 703)
        assert_allclose([test.statistic, test.p_value], [15.5567007939, 2.449337759e-07], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"kind": "classical"}, {"kind": "bootstrap"}, {"clusters": np.arange(200) // 2}],
)
def test_covariance_between_quantiles(options):
    fits = rc.fit_quantiles(A[:, :2], Y, [0.25, 0.5])
    joint = fits.covariance(**options)
    assert_allclose(joint[2:, 2:], fits[0.5].covariance(**options))
    assert_allclose(joint[:2, :2], fits[0.25].covariance(**options))
    # Under equal spread it is (¼ − ⅛)/√(3/16 · ¼).
    assert joint[0, 2] / np.sqrt(joint[0, 0] * joint[2, 2]) == pytest.approx(3**-0.5, abs=0.15)


def test_the_plot_shows_each_coefficient_with_its_band():
    fits = rc.fit_quantiles(A, Y, [0.7, 0.3], names=NAMES)
    panel = plot_quantiles(fits, ["a b", "a"]).axes[1]
    assert_allclose(panel.lines[0].get_xydata(), np.c_[[0.3, 0.7], fits.x[::-1, 1]])
    band = np.unique(panel.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.sort(fits.confidence_intervals()[:, 1], axis=None))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(5, 14), st.sampled_from([0.25, 0.5]))
def test_the_summary_says_when_the_optimum_is_not_unique(seed, count, tau):
    random = np.random.default_rng(seed)
    design = np.c_[np.ones(count), np.arange(count) % (2 + seed % 3)]
    y = random.integers(6, size=count) if seed % 2 else random.normal(size=count)
    fit = rc.fit(design, y, rc.Quantile(tau))
    # The range of a mixture of the coefficients over the optimal set, by linear programming.
    cost = np.r_[0, 0, np.full(count, tau), np.full(count, 1 - tau)]
    rows = [cost], [fit.objective + 1e-10], np.c_[design, np.eye(count), -np.eye(count)], y
    bounds = [(None, None)] * 2 + [(0, None)] * 2 * count
    ends = [linprog(s * np.r_[1, np.pi, 0 * cost[2:]], *rows, bounds).fun for s in (1, -1)]
    assert ("not unique" in fit.summary()) == (-sum(ends) > 1e-5)


def test_a_flat_stretch_of_hubers_loss_is_not_unique():
    assert "not unique" in rc.fit([1, 1, 1, 1], [0, 1, 20, 21], rc.Huber(), sigma=1).summary()
    assert "not unique" not in rc.fit([1, 1, 1], [0, 1, 20], rc.Huber(), sigma=1).summary()


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_figures_do_not_depend_on_the_units(unit):
    fits = [rc.fit(A, factor * Y, rc.Huber()) for factor in (1, unit)]
    assert_allclose(
        *([f.r_squared, f.pseudo_r_squared, f.wald_test("x2").p_value] for f in fits), rtol=1e-6
    )


def test_a_term_stands_for_all_its_coefficients():
    data = pd.DataFrame({"y": Y, "a": A[:, 1], "g": np.arange(200) % 4})
    fit = rc.fit_formula("y ~ a*C(g)", data, rc.L2())
    peer = sm.formula.ols("y ~ a*C(g)", data).fit().wald_test_terms(scalar=True).table
    for term in "C(g)", "a:C(g)":
        test = fit.wald_test(term)
        assert (test.hypotheses, test.statistic) == (3, pytest.approx(peer.statistic[term]))


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1.0), (1.7e18, 1e9)])
def test_a_joint_test_does_not_depend_on_the_origin_of_time(origin, unit):
    t, g = np.arange(200.0), np.arange(200) % 2
    lines = [[0, 0, 1, 0], [0, 0, 0, 1]]
    peer = sm.OLS(Y, np.c_[A[:, 0], t, g, g * t]).fit().f_test(lines)
    stamps = origin + unit * t
    test = rc.fit(np.c_[A[:, 0], stamps, g, g * stamps], Y, rc.L2()).wald_test(lines)
    assert test.statistic == pytest.approx(peer.fvalue, rel=1e-5)


def test_a_joint_test_of_what_a_constraint_fixes_is_refused():
    fit = rc.fit(A, Y, rc.L2(), constraints=[rc.Linear([[0, 1, 1, 0]], lower=2, upper=2)])
    with pytest.raises(rc.InputError, match="singular"):
        fit.wald_test("x1, x2")
