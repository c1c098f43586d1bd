import numpy as np
import pytest
import scipy.sparse as sp

from robustcvx.linalg.sparse_factor import Cholmod, Qdldl


@pytest.mark.parametrize("kind", [Qdldl, Cholmod])
@pytest.mark.parametrize("band", [1, 200], ids=["little fill", "much fill"])
def test_a_factor_solves_and_its_pivots_multiply_to_the_determinant(kind, band):
    if kind is Cholmod:
        pytest.importorskip("cvxopt")
    rng, size = np.random.default_rng(0), 200
    root = np.triu(np.tril(rng.normal(size=(size, size))), -band)
    matrix = root @ root.T + np.eye(size)
    upper = sp.csc_array(np.triu(matrix)).tocoo()
    factor, rhs = kind(upper.row, upper.col, size), rng.normal(size=size)
    assert factor.update(upper.data)
    assert factor.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-10)
    assert np.log(factor.pivots()).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])
    # Whatever the order of elimination, a pivot lies between these two.
    assert (factor.pivots() <= matrix.diagonal() * (1 + 1e-9)).all()
    assert (factor.pivots() * np.linalg.inv(matrix).diagonal() >= 1 - 1e-9).all()
    if kind is Cholmod:
        assert not factor.update(np.where(upper.row == upper.col, 1e-3, upper.data))
