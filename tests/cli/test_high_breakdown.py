"""--loss mm, s and lts, with and without --tls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def line(run):
    """y = 1 + x/2, with x wrong on lines 2 to 9."""
    rng = np.random.default_rng(0)
    true, sx = rng.uniform(0, 10, 50), rng.uniform(0.02, 0.1, 50)
    table = pd.DataFrame({"x": rng.normal(true, sx), "y": rng.normal(1 + true / 2, 0.05), "sx": sx})
    table.loc[:7, "x"] += 60
    table.to_csv("t.csv", index=False)


@pytest.mark.parametrize("options", ["mm", "s:0.4", "lts:0.75", "mm --tls --sigma x=sx,y=0.05"])
def test_wrong_predictors_are_flagged(run, line, options):
    result = run("fit", "t.csv", "y ~ x", "--json", "--loss", *options.split()).json
    assert list(result["coefficients"].values()) == pytest.approx([1, 0.5], abs=0.06)
    assert set(range(2, 10)) <= set(result["outliers"])


def test_other_fits_point_to_mm(run, line):
    assert "--loss mm" in run("fit", "t.csv", "y ~ x", "--report", "r.html").out
    assert "Leverage" in Path("r.html").read_text("utf-8")
    assert "--loss mm" in run("fit", "t.csv", "y ~ x", "--tls").err


def test_a_column_of_sigmas_is_checked(run, line):
    assert "sz" in run("fit", "t.csv", "y ~ x", "--tls", "--sigma", "x=sz,y=1").err
