"""Formulas in Python, against statsmodels' formulas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustcvx as rc

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RANDOM.uniform(1, 5, 90),
        "g": RANDOM.choice(["NA", "b", "c"], 90),
        "k": RANDOM.integers(3, size=90),
        "flag": RANDOM.random(90) < 0.5,
        "size": pd.Categorical(RANDOM.choice(["small", "big"], 90), ["small", "big"]),
        "firm": np.arange(90) // 3,
        "w": RANDOM.integers(1, 3, 90),
    },
    index=100 + np.arange(90),
)
DATA["y"] = 9 + 2 * DATA.x + (DATA.g == "b") + RANDOM.normal(size=90)
NEW = DATA.drop(columns="y").sort_values("x").iloc[[40, 30]]
GAPPY = DATA.assign(x=DATA.x.mask(DATA.index == 103), g=DATA.g.mask(DATA.index == 107))


@pytest.mark.parametrize(
    "formula",
    ["y ~ x * g", "np.log(y) ~ center(x) + C(k)", "y ~ bs(x, df=5) + flag", "y ~ 0 + size + x"],
)
def test_fits_and_predicts_as_statsmodels(formula):
    fit, peer = rc.fit_formula(formula, DATA, rc.L2()), smf.ols(formula, DATA).fit()
    assert_allclose(np.sort(fit.x), np.sort(peer.params))
    theirs = peer.get_prediction(NEW).summary_frame()[["mean", "obs_ci_lower", "obs_ci_upper"]]
    assert_allclose(np.transpose(fit.predict(NEW, interval="prediction")), theirs)


def test_new_rows_use_what_was_learnt_from_the_old():
    fit = pickle.loads(pickle.dumps(rc.fit_formula("y ~ poly(x, 3) + scale(firm) + size", DATA)))
    assert "size[T.big]" in fit.coefficients
    assert_allclose(fit.predict(DATA.iloc[:1]), (DATA.y - fit.residuals).iloc[:1])
    assert_allclose(fit.predict(DATA.iloc[4].to_dict()), (DATA.y - fit.residuals).iloc[4])


def test_dropped_rows_are_reported_by_the_datas_labels():
    data = GAPPY.assign(y=GAPPY.y + 99 * (GAPPY.index == 150))
    with pytest.warns(rc.TableWarning, match="dropped 2 of 90 rows"):
        fit = rc.fit_formula("y ~ x + g", data, rc.L1(), weights="w")
    assert list(fit.formula.dropped) == [3, 7] and 50 in fit.formula.rows[fit.outliers]
    assert "(rows 103, 107)" in fit.summary() and "flagged rows: 150" in fit.summary()
    complete = data.dropna()
    twin = rc.fit_formula("y ~ x + g", complete, rc.L1(), weights=complete.w)
    for clusters in ("firm", data.firm, data.firm.to_numpy(), complete.firm):
        assert_allclose(fit.covariance(clusters=clusters), twin.covariance(clusters=complete.firm))
    both = twin.covariance(clusters=complete[["firm", "k"]])
    assert_allclose(fit.covariance(clusters=["firm", "k"]), both)
    assert list(np.flatnonzero(np.isnan(fit.predict(data)))) == [3, 7]


@pytest.mark.parametrize("form", ["polars", "arrow", "dict", "file"])
def test_every_kind_of_data(form, tmp_path):
    frame = DATA[["y", "x", "k"]]
    columns = frame.to_dict("list")
    frame.to_csv(tmp_path / "d.csv", index=False)
    forms = {"polars": pl.DataFrame(columns), "arrow": pa.table(columns), "dict": columns}
    data = forms.get(form, tmp_path / "d.csv")
    fits = rc.fit_formula("y ~ x + C(k)", data, quantiles=[0.2, 0.8], noncrossing=data)
    assert_allclose(
        fits[0.8].x,
        smf.quantreg("y ~ x + C(k)", DATA).fit(0.8).params[[*fits[0.8].coefficients]],
        atol=1e-3,
    )
    assert_allclose(fits.predict(data), fits[0.2].problem.A @ fits.x.T)


def test_dates_are_days():
    days = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=9), "y": 3.0 * np.arange(9)})
    fit = rc.fit_formula("y ~ days(t)", days, rc.L1())
    assert_allclose(fit.predict({"t": ["2024-01-31 12:00"]}), [91.5])


@pytest.mark.filterwarnings("ignore::robustcvx.TableWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rc.fit_formula("y ~ g", DATA).predict({"g": ["z"]}), "'z', which was not among"),
        (lambda: rc.fit_formula("y ~ x", DATA).predict({"z": [1]}), "has no column 'x'"),
        (lambda: rc.fit_formula("y ~ bs(x, df=4)", DATA).predict({"x": [9]}), "holds only from"),
        (lambda: rc.fit_formula("y ~ open(x)", DATA), "cannot call 'open'"),
        (lambda: rc.fit_formula("y ~ x", DATA.to_numpy()), "must be a pandas"),
        (lambda: rc.fit_formula("y ~ x", DATA, sigma="k"), "sigma cannot be zero"),
        (lambda: rc.fit_formula("y ~ x", DATA, rc.L1(), quantiles=[0.5]), "not both"),
        (lambda: rc.fit_formula("y ~ x", GAPPY, constraints=rc.MaxShift(1, [9])), "drop them"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rc.InputError, match=message):
        call()
