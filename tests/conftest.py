import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout. Tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def example():
    """Load a script from examples/, which holds a paper's data and printed tables."""
    folder = Path(__file__).resolve().parents[1] / "examples"
    return lambda name: SimpleNamespace(**runpy.run_path(str(folder / f"{name}.py")))


@pytest.fixture
def always_sparse(monkeypatch):
    """Keep even a small sparse problem on the sparse engines."""
    monkeypatch.setattr("robustcvx.standardise.layout._DENSE_CELLS", 0)


@pytest.fixture
def data():
    """A small regression with an intercept and four gross errors."""
    rng = np.random.default_rng(3)
    A = np.c_[np.ones(40), rng.normal(size=(40, 3))]
    y = A @ [1.0, -2.0, 0.5, 3.0] + rng.normal(size=40)
    y[[3, 11, 20, 37]] += [15, -9, 30, 12]
    return A, y
