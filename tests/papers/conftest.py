import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def example():
    """Load a script from examples/, which holds a paper's data and printed tables."""
    folder = Path(__file__).resolve().parents[2] / "examples"
    return lambda name: SimpleNamespace(**runpy.run_path(str(folder / f"{name}.py")))
