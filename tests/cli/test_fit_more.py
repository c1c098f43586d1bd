"""Standard errors, further losses and total least squares, through the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import robustcvx as rc
from robustcvx.cli.bounds import parse_bounds
from robustcvx.cli.losses import parse_loss

MODEL = "stack_loss ~ air_flow + water_temp + acid_conc"


def listed(by_name):
    return list(by_name.values())


def test_huber_s_errors_are_those_of_statsmodels(run, stackloss):
    peer = smf.rlm(MODEL, pd.read_csv(stackloss)).fit(maxiter=500, tol=1e-13, conv="coefs")
    spread = run("fit", stackloss, MODEL, "--errors", "classical", "--json").json["uncertainty"]
    np.testing.assert_allclose(listed(spread["standard_errors"]), peer.bse, rtol=1e-5)


def test_intervals_at_a_level_reach_the_terminal_and_the_report(run, stackloss):
    peer = smf.ols(MODEL, pd.read_csv(stackloss)).fit()
    options = ["--loss", "l2", "--errors", "classical", "--level", "0.9", "--report", "r.html"]
    ran = run("fit", stackloss, MODEL, *options)
    cells = next(line.split() for line in ran.out.splitlines() if line.startswith("  air_flow"))
    expected = [peer.params.air_flow, peer.bse.air_flow, *peer.conf_int(0.1).loc["air_flow"]]
    assert list(map(float, cells[1:])) == pytest.approx(expected, rel=1e-3)
    page = Path("r.html").read_text(encoding="utf-8")
    assert "90% from" in page and all(f"<td>{cell}</td>" in page for cell in cells[1:])


def test_clustered_errors(run):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": np.arange(200) % 40})
    data["y"] = data.x + rng.normal(size=40)[data.g] + rng.normal(size=200)
    data.to_csv("t.csv", index=False)
    peer = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.g})
    result = run("fit", "t.csv", "y ~ .", "--loss", "l2", "--cluster", "G", "--json").json
    np.testing.assert_allclose(listed(result["uncertainty"]["standard_errors"]), peer.bse, 1e-6)


def test_where_no_formula_holds_the_remedy_is_an_option(run, stackloss):
    command = ["fit", stackloss, MODEL, "--loss", "l2", "--max-shift", "5", "--json"]
    result = run(*command).json
    assert result["uncertainty"] is None and "--errors bootstrap" in result["remarks"][0]
    demanded = run(*command, "--errors", "classical")
    assert demanded.code == 1 and "--errors bootstrap" in demanded.err
    drawn = run(*command, "--errors", "bootstrap", "--draws", "10").json
    assert drawn["uncertainty"]["kind"] == "bootstrap"


def test_high_leverage_is_named_by_line(run):
    rows = [f"{x},{x + (-1) ** x}" for x in (*range(12), 200)]
    Path("t.csv").write_text("Title\n\nx,y\n" + "\n".join(rows))
    assert "High leverage in line 16." in run("fit", "t.csv", "y ~ x").out


@pytest.mark.parametrize(
    ("text", "loss"),
    [
        ("tukey", rc.Tukey()),
        ("Hampel:1:2:3", rc.Hampel(1, 2, 3)),
        ("cauchy:2", rc.Cauchy(2)),
        ("danish", rc.Danish()),
        ("igg3:1:4", rc.IGG3(1, 4)),
        ("dead-zone:0.5", rc.DeadZone(0.5)),
        ("berhu:2", rc.Berhu(2)),
        ("expectile:0.8", rc.Expectile(0.8)),
        ("logcosh", rc.LogCosh()),
    ],
)
def test_further_losses(run, stackloss, text, loss):
    assert parse_loss(text) == loss
    result = run("fit", stackloss, MODEL, "--loss", text, "--json").json
    assert result["status"] == ("optimal" if loss.is_convex else "stationary")


@pytest.mark.parametrize(
    ("text", "interval"),
    [
        ("I(x^2) > -1e3", (-1000, np.inf)),
        ("2 >= I(x**2)", (-np.inf, 2)),
        ("3≥I(x ** 2)≥1", (1, 3)),
        ("I(x^2)=0:", (0, np.inf)),
        ("I(x^2) = 1,5", (1.5, 1.5)),
    ],
)
def test_ways_to_write_a_bound(text, interval):
    lower, upper = parse_bounds([text], ["x", "I(x ** 2)"])
    assert (lower[1], upper[1]) == interval and (lower[0], upper[0]) == (-np.inf, np.inf)


@pytest.fixture
def noisy_line(run):
    rng = np.random.default_rng(1)
    t = np.linspace(0, 10, 40)
    data = pd.DataFrame({"x": t + rng.normal(0, 0.05, 40), "y": 3 + t / 2 + rng.normal(0, 0.1, 40)})
    data.loc[35, "y"] += 6
    data.to_csv("t.csv", index=False)
    return data


def test_plain_tls_is_deming_regression(run, noisy_line):
    (xx, xy), (_, yy) = np.cov(noisy_line.T)
    ratio = (0.1 / 0.05) ** 2
    slope = (yy - ratio * xx + np.sqrt((yy - ratio * xx) ** 2 + 4 * ratio * xy**2)) / (2 * xy)
    options = ["--tls", "--loss", "l2", "--sigma", "X=0,05, y=0.1", "--json"]
    result = run("fit", "t.csv", "y ~ x", *options).json
    expected = [noisy_line.y.mean() - slope * noisy_line.x.mean(), slope]
    assert listed(result["coefficients"]) == pytest.approx(expected, rel=1e-8)


def test_tls_with_exact_predictors_is_least_squares(run, noisy_line):
    result = run("fit", "t.csv", "y ~ x", "--tls", "--loss", "l2", "--exact", "x", "--json").json
    expected = np.polyfit(noisy_line.x, noisy_line.y, 1)[::-1]
    assert listed(result["coefficients"]) == pytest.approx(expected, rel=1e-8)


def test_robust_tls_finds_the_wrong_cell(run, noisy_line):
    outputs = ["-o", "r.csv", "--report", "r.html", "--errors", "bootstrap", "--draws", "10"]
    result = run("fit", "t.csv", "y ~ x", "--tls", "--json", *outputs).json
    assert result["status"] == "stationary" and 37 in result["outliers"]
    assert result["coefficients"]["x"] == pytest.approx(0.5, abs=0.02)
    assert "y" in pd.read_csv("r.csv").outlying_in[35]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--tls --loss l1", "huber[:K] or l2"),
        ("--tls --max-shift 1", "cannot be combined with --max-shift"),
        ("--tls --sigma x=1", "nothing for y"),
        ("--tls --sigma x", "x=0.1,y=0.2"),
        ("--tls --errors classical", "--errors bootstrap"),
        ("--exact x", "needs --tls"),
        ("--errors sandwitch", "did you mean 'sandwich'"),
        ("--errors clustered", "needs --cluster"),
        ("--level 95", "--level must"),
        ("--scheduler tcp://127.0.0.1:0", "needs a folder"),
    ],
)
def test_options_that_do_not_go_together(run, noisy_line, options, cause):
    ran = run("fit", "t.csv", "y ~ x", *options.split())
    assert ran.code == 1 and cause in ran.err and ran.err.count("\n") == 1
