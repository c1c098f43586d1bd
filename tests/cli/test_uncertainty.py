"""The command's options for what sigma and the weights stand for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose


@pytest.fixture
def data(run):
    random, rows = np.random.default_rng(0), np.arange(300)
    frame = pd.DataFrame({"x": random.random(300), "s": random.uniform(1, 3, 300)})
    frame["w"], frame["firm"], frame["year"] = (
        random.integers(500, 3000, 300),
        rows // 10,
        rows % 25,
    )
    frame["y"] = frame.x + 0.02 * frame.s * random.standard_t(3, 300)
    frame.to_csv("d.csv", index=False)
    return frame


def test_a_relative_sigma_is_named_and_then_estimated(run, data):
    assert "add --scale estimate" in run("fit", "d.csv", "y ~ x", "--sigma", "s").err
    found = run("fit", "d.csv", "y ~ x", "--sigma", "s", "--scale", "estimate", "--json").json
    peer = sm.RLM(data.y / data.s, np.c_[1 / data.s, data.x / data.s]).fit(conv="coefs", tol=1e-12)
    assert_allclose(list(found["coefficients"].values()), peer.params, atol=1e-7)


def test_sampling_weights_with_two_way_clusters(run, data):
    fit = "fit", "d.csv", "y ~ x", "--loss", "l2", "--weights", "w"
    assert "add --weights-are sampling" in run(*fit).err
    found = run(
        *fit, "--weights-are", "sampling", "--cluster", "firm", "--cluster", "year", "--json"
    )
    groups = {"groups": data[["firm", "year"]].to_numpy()}
    peer = sm.WLS(data.y, sm.add_constant(data.x), data.w).fit(cov_type="cluster", cov_kwds=groups)
    assert_allclose(list(found.json["uncertainty"]["standard_errors"].values()), peer.bse)
    assert "needs --weights" in run("fit", "d.csv", "y ~ x", "--weights-are", "sampling").err
