"""Small triangular factors. LAPACK is called directly, since its wrappers cost more than it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from robustcvx.arrays import Array, Indices, Mask

# A column counts as dependent when less than this share of its length is new.
DEPENDENT = 1e-6


@lru_cache(maxsize=256)
def _upper(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def triangle(matrix: Array) -> Array:
    """The square R factor of a matrix of any shape."""
    rows, size = matrix.shape
    if rows < size:
        matrix = np.vstack((matrix, np.zeros((size - rows, size))))
    if not size:
        return np.zeros((0, 0))
    packed = lapack.dgeqrf(matrix)[0][:size]
    return packed * _upper(size) if size <= 64 else np.triu(packed)


def solve_upper(root: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve R x = right, or Rᵀ x = right."""
    if not right.size:
        return right
    return lapack.dtrtrs(root, right, trans=int(transposed))[0]


def solve_gram(root: Array, right: Array) -> Array:
    """Solve RᵀR x = right."""
    return lapack.dpotrs(root, right)[0] if right.size else right


def widened(root: Array, size: int) -> Array:
    """The factor with zero rows and columns for unknowns that it knows nothing of."""
    return root if len(root) == size else np.pad(root, (0, size - len(root)))


def merged(root: Array, rows: Array, columns: Indices) -> Array:
    """The R factor of `root` stacked on `rows`, which fill only the given columns (Eq. 52)."""
    if not columns.size:
        return root
    below = np.zeros((len(rows), len(root)), order="F")
    below[:, columns] = rows
    return lapack.dtpqrt(0, min(len(root), 16), root, below, overwrite_b=True)[0]


def eliminated(root: Array, gone: Mask) -> tuple[Array, Array]:
    """Minimise over some unknowns: the rest's factor, and how far the former follow the rest."""
    count = np.count_nonzero(gone)
    full = triangle(root[:, np.argsort(~gone, kind="stable")])
    return full[count:, count:], solve_upper(full[:count, :count], full[:count, count:])


def has_full_rank(root: Array, lengths: Array) -> bool:
    """Whether the leading columns, which had these lengths, are independent."""
    return bool((np.abs(root.diagonal()[: len(lengths)]) > DEPENDENT * lengths).all())


def repaired(matrix: Array, active: Mask, residuals: Array) -> Mask:
    """Add inactive rows, smallest residual first, until the active ones have full column rank.

    Only rows that raise the rank are added. This one rule holds both of the paper's: the only row
    that sees a new shared unknown is always taken, and a multiple of an active row never is.
    """
    active = active.copy()
    lengths = np.linalg.norm(matrix, axis=0)
    rest = matrix / lengths
    _, values, basis = np.linalg.svd(rest[active], full_matrices=True)
    rest = rest @ basis[np.count_nonzero(values > DEPENDENT) :].T
    missing = rest.shape[1]
    for row in np.argsort(np.abs(residuals), kind="stable"):
        length = np.sqrt(rest[row] @ rest[row])
        if missing and not active[row] and length > 2 * DEPENDENT:
            direction = rest[row] / length
            rest = rest - np.outer(rest @ direction, direction)
            active[row] = True
            missing -= 1
    return np.ones_like(active) if missing else active
