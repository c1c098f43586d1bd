import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustcvx.linalg.line_search import clipped_step


@settings(max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([1, 2, 7, 60, 3000]),
    width=st.sampled_from([1e-30, 1e-9, 0.1, 1.0, 50.0, math.inf]),
    length=st.sampled_from([1e-40, 1e-3, 1.0, 1e3, 1e40]),
    gross=st.booleans(),
    weighted=st.booleans(),
)
def test_the_derivative_changes_sign_at_the_step(seed, rows, width, length, gross, weighted):
    rng = np.random.default_rng(seed)
    t = rng.standard_t(2, rows)
    d = (rng.normal(size=rows) + t.clip(-1, 1)) * length
    d[1::5] = 0.0
    if gross:
        t[::4] *= 1e20
    weights = rng.integers(0, 4, rows).astype(float) if weighted else None
    pull = d if weights is None else d * weights

    def derivative(step):
        return math.fsum(pull * np.clip(t - step * d, -width, 0.5 * width))

    step = clipped_step(t, d, -width, 0.5 * width, weights)
    if derivative(0.0) <= 0:
        assert step == 0
    else:
        assert derivative(step * (1 - 1e-10)) > 0 >= derivative(step * (1 + 1e-10))


def test_a_tiny_interval_gives_the_median():
    t = np.random.default_rng(0).uniform(1, 9, 10_001)
    assert clipped_step(t, np.ones_like(t), -1e-300, 1e-300) == pytest.approx(np.median(t), 1e-15)


def test_a_flat_minimum_gives_its_near_end():
    assert clipped_step(np.array([2.0, 10.0]), np.ones(2), -1.0, 1.0) == 3.0


def test_a_derivative_that_stays_positive_gives_infinity():
    assert clipped_step(np.array([5.0]), np.ones(1), 1.0, 2.0) == math.inf


def test_no_rows_and_no_direction_give_no_step():
    assert clipped_step(np.empty(0), np.empty(0), -1.0, 1.0) == 0
    assert clipped_step(np.ones(3), np.zeros(3), -1.0, 1.0) == 0
