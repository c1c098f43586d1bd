"""Standard errors by passes equal those in memory."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcvx as rc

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
