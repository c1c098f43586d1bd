"""Rescaling, shifting and reordering the data change the fit only as they should."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcvx as rc
from tests.data import regression

losses = st.one_of(
    st.sampled_from([rc.L2(), rc.L1(), rc.Huber(), rc.Minimax()]),
    st.floats(0.05, 0.95).map(lambda tau: rc.Quantile(tau + 1e-3 * np.pi)),
    st.floats(1.1, 20).map(rc.Power),
)
data = st.builds(
    regression, st.integers(10, 40).map(lambda k: 2 * k + 1), st.integers(1, 5), st.integers(0, 999)
)
factors = st.integers(-12, 12).map(lambda power: 3.7 * 10.0**power)
seeds = st.integers(0, 999).map(np.random.default_rng)


@given(data, losses, factors, seeds)
def test_rescaling(data, loss, factor, rng):
    A, y = data
    columns = 10.0 ** rng.integers(-9, 10, A.shape[1])
    x = rc.fit(A * columns, y * factor, loss).x
    assert x * columns / factor == pytest.approx(rc.fit(A, y, loss).x, abs=1e-6)


@given(data, losses, seeds)
def test_shifting_and_mixing_columns(data, loss, rng):
    A, y = data
    shift, mix = 1e5 * rng.normal(size=A.shape[1]), rng.normal(size=(A.shape[1],) * 2)
    residuals = rc.fit(A @ mix, y + A @ shift, loss).residuals
    assert residuals == pytest.approx(rc.fit(A, y, loss).residuals, abs=1e-5)


@given(data, losses, seeds, st.booleans())
def test_reordering(data, loss, rng, correlated):
    A, y = data
    order, index = rng.permutation(len(y)), np.arange(len(y))
    cov = (0.5 * correlated) ** np.abs(index - index[:, None]) * np.sqrt(
        np.outer(1 + index, 1 + index)
    )
    shuffled = rc.fit(A[order], y[order], loss, cov=cov[order][:, order])
    assert shuffled.x == pytest.approx(rc.fit(A, y, loss, cov=cov).x, abs=1e-6)


@given(data, st.floats(0.05, 0.95))
def test_a_quantile_splits_the_rows(data, tau):
    residuals = rc.fit(*data, rc.Quantile(tau)).residuals
    assert np.sum(residuals < -1e-12) <= tau * len(residuals) + 1e-9
    assert np.sum(residuals <= 1e-12) >= tau * len(residuals) - 1e-9


@given(data, losses, factors, st.floats(1.001, 1.5))
def test_limits_hold_in_any_unit(data, loss, factor, slack):
    A, y = data
    limit = slack * rc.fit(A, y, rc.Minimax()).objective
    fit = rc.fit(A, factor * y, loss, constraints=[rc.MaxShift(factor * limit)])
    assert np.abs(fit.residuals).max() <= factor * limit * (1 + 1e-9)
    twin = rc.fit(A, y, loss, constraints=[rc.MaxShift(limit)])
    assert fit.x / factor == pytest.approx(twin.x, abs=1e-5)
