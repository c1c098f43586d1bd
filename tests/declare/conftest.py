import numpy as np
import pytest


@pytest.fixture
def data():
    """A small regression with an intercept and four gross errors."""
    rng = np.random.default_rng(3)
    A = np.c_[np.ones(40), rng.normal(size=(40, 3))]
    y = A @ [1.0, -2.0, 0.5, 3.0] + rng.normal(size=40)
    y[[3, 11, 20, 37]] += [15, -9, 30, 12]
    return A, y
