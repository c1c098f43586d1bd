import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from robustcvx.linalg.selected_inverse import SparseInverse


@given(st.integers(1, 80), st.floats(0, 0.15), st.integers(0, 1000))
def test_entries_equal_the_dense_inverse_on_a_wider_pattern(size, density, seed):
    random = np.random.default_rng(seed)
    root, extra = (
        random.normal(size=(size, size)) * (random.random((size, size)) < density) for _ in "ab"
    )
    matrix = root.T @ root + np.eye(size)
    pattern = (matrix != 0) | (extra != 0) | (extra.T != 0)
    entries = SparseInverse(sparse.csr_array(matrix), sparse.csr_array(pattern)).entries()
    np.testing.assert_allclose(entries.toarray(), np.linalg.inv(matrix) * pattern, atol=1e-12)
