"""Standard errors by passes equal those in memory."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustcvx as rc
from robustcvx.inference import design

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.errors.InferenceWarning")

RNG, ROWS = np.random.default_rng(0), 20_000
A = np.c_[np.ones(ROWS), 1.7e9 + RNG.uniform(0, 1e4, ROWS), np.arange(ROWS) % 100 == 0]
Y = RNG.standard_t(8, ROWS)
LAZY = da.from_array(A, (7000, -1)), da.from_array(Y, 7000)
UNEVEN = {"sigma": RNG.uniform(0.5, 2, ROWS), "weights": RNG.integers(0, 3, ROWS)}


@pytest.mark.parametrize(
    ("loss", "options", "rtol"),
    [
        (rc.L2(), UNEVEN, 1e-6),
        (rc.Huber(), {}, 1e-6),
        (rc.Huber(), {**UNEVEN, "constraints": [rc.Linear([0, 1e4, 1], 0, 0)]}, 1e-6),
        (rc.Power(3), {}, 1e-6),
        # The kernel's window comes from a sample of the rows.
        (rc.Quantile(0.7), {}, 0.05),
    ],
)
def test_passes_equal_the_formulas_in_memory(loss, options, rtol):
    lazy, loaded = rc.fit(*LAZY, loss, **options), rc.fit(A, Y, loss, **options)
    for kind in (None, "classical", "sandwich"):
        ours, theirs = lazy.inference(kind), loaded.inference(kind)
        assert ours.kind == theirs.kind
        assert_allclose(ours.standard_errors, theirs.standard_errors, rtol=rtol)
    assert "std. error" in lazy.summary()


def test_what_needs_all_rows_is_refused_by_name():
    fit = rc.fit(*LAZY, rc.Huber())
    with pytest.raises(rc.InputError, match=r"'bootstrap' is not supported on Dask"):
        fit.covariance("bootstrap")
    with pytest.raises(rc.InputError, match=r"'clustered' is not supported on Dask"):
        fit.covariance(clusters=np.arange(ROWS))
    with pytest.raises(rc.InputError, match=r"penalty.*in memory"):
        rc.fit(*LAZY, rc.L2(), penalty=rc.Ridge(1)).covariance()


@pytest.mark.parametrize("loss", [rc.Huber(scale="estimate"), rc.L1(), rc.Tukey(), rc.Power(3)])
def test_robustness_weights_and_sampling_weights_equal_those_in_memory(loss):
    options = {"sigma": UNEVEN["sigma"], "weights": 700 * (1 + UNEVEN["weights"])}
    lazy, loaded = rc.fit(*LAZY, loss, **options), rc.fit(A, Y, loss, **options)
    assert_allclose(lazy.robustness_weights.compute(), loaded.robustness_weights, atol=1e-4)
    assert "weights='sampling'" in " ".join(lazy.inference().notes)
    ours, theirs = (fit.inference(weights="sampling").standard_errors for fit in (lazy, loaded))
    assert_allclose(ours, theirs, rtol=0.05 if loss == rc.L1() else 1e-4)


def test_the_warnings_are_those_in_memory():
    fit = rc.fit(LAZY[0], Y * (1 + 5 * A[:, 2]), rc.Huber())
    assert "Use kind='sandwich'" in " ".join(fit.inference().notes)
    with pytest.warns(rc.InferenceWarning, match="scale='estimate'"):
        rc.fit(*LAZY, rc.Huber(), sigma=100)
    frame = dd.from_pandas(pd.DataFrame(A[:100, :1]), 2)
    with pytest.raises(rc.InputError, match="y has other row labels than A"):
        rc.fit(frame, dd.from_pandas(pd.Series(Y[:100], 1 + np.arange(100)), 2), rc.L2())


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()])
def test_a_tall_design_in_blocks_gives_what_it_gives_whole(loss, monkeypatch):
    def figures():
        fit = rc.fit(A, Y, loss, **UNEVEN)
        kinds = [fit.inference(kind).standard_errors for kind in ("classical", "sandwich")]
        return np.concatenate([*kinds, fit.leverage])

    whole = figures()
    monkeypatch.setattr(design, "_DENSE_CELLS", 100)
    assert_allclose(figures(), whole, rtol=1e-6)


@pytest.mark.parametrize("count", [30, 9000])
def test_a_masked_group_in_a_tall_design_is_named(count):
    random = np.random.default_rng(1)
    tall, y = np.c_[np.ones(60_000), random.normal(size=(60_000, 3))], random.normal(size=60_000)
    tall[:count, 1] += 3e3 / count**0.6
    y[:count] += 1e3
    assert "A high-breakdown fit rejects" in " ".join(rc.fit(tall, y, rc.L1()).summary().split())
