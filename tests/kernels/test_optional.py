"""Everything gives the same answers without the kernels, and says why it is slow."""

import numpy as np
import pytest

import robustcvx as rc
from robustcvx import kernels
from robustcvx.cli import main
from tests.data import regression

A, Y = regression(30, 3)
WEIGHTS = np.arange(30) % 3
BATCHES = {
    "many": lambda: rc.fit_many(A, np.outer(np.arange(1, 51), Y), rc.Huber()).x,
    "quantiles": lambda: rc.fit_quantiles(A, Y, np.arange(1, 51) / 51.3, sigma=1 + WEIGHTS).x,
    "bootstrap": lambda: (
        rc.fit(A, Y, rc.Huber(scale=1), weights=WEIGHTS)
        .inference("bootstrap", draws=50)
        .standard_errors
    ),
    "study": lambda: [row.rmse["10%"] for row in rc.study([rc.L1(), rc.Huber()], A, runs=25)],
}


@pytest.fixture
def unbuild(monkeypatch):
    monkeypatch.delenv("ROBUSTCVX_KERNELS", raising=False)
    return lambda: monkeypatch.setattr("robustcvx.kernels.loading._are_built", lambda: False)


@pytest.mark.skipif(not kernels.available(), reason="the kernels are not built")
@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_without_the_build_agrees_and_warns(name, unbuild):
    expected = BATCHES[name]()
    unbuild()
    with pytest.warns(rc.SpeedWarning, match="not built"):
        found = BATCHES[name]()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_version_says_so(unbuild, capsys):
    unbuild()
    assert main(["--version"]) == 0
    assert "compiled kernels are not in use" in capsys.readouterr().out
