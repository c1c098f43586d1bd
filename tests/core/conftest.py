import pytest


@pytest.fixture
def always_sparse(monkeypatch):
    """Keep even a small sparse problem on the sparse engines."""
    monkeypatch.setattr("robustcvx.fitting.layout._DENSE_CELLS", 0)
