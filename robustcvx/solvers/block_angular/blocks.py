"""The stored blocks, padded to one shape so that each product over all of them is one call."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.linalg.matrices import upper_factor
from robustcvx.solvers.block_angular import factors

# So many blocks share one QR: enough to hide its overhead, and too few to see many unknowns.
_MERGED_AT_ONCE = 32


class Blocks:
    """A queue of row blocks [B, C], with each one's residuals, estimate and QR factor.

    C holds only the shared unknowns that the block sees, those it introduced first. Their places
    among all the shared unknowns are in `columns`, counted from 1, so that 0 is padding.
    The factor [[R, R̂], [0, R̄]] of the active rows is kept as `inverse` = (RᵀR)⁻¹,
    `coupling` = R⁻¹R̂ and `reduced` = R̄. `active` holds the row weights that it was made for.
    """

    matrix: Array
    residuals: Array
    active: Array
    local: Array
    columns: Indices
    introduced: Indices
    inverse: Array
    coupling: Array
    reduced: Array

    def __init__(self, local_size: int) -> None:
        self.local_size = local_size
        self._first = self._end = 0
        self._store: dict[str, np.ndarray] = {}
        self._allocate(4, 0, 0)

    def __len__(self) -> int:
        return self._end - self._first

    def append(
        self, matrix: Array, residuals: Array, local: Array, columns: Indices, introduced: int
    ) -> None:
        """Store a block. It has no factor until `factorise` is called."""
        capacity, height, _ = self._store["matrix"].shape
        rows, width = len(matrix), self.columns.shape[1]
        if self._end == capacity or rows > height or len(columns) > width:
            self._allocate(2 * len(self) + 32, max(rows, height), max(len(columns), width))
        self._end += 1
        self._expose()
        self.matrix[-1, :rows, : matrix.shape[1]] = matrix
        self.residuals[-1, :rows] = residuals
        self.active[-1] = -1.0
        self.local[-1] = local
        self.columns[-1, : len(columns)] = columns + 1
        self.introduced[-1] = introduced

    def drop_oldest(self) -> None:
        self._first += 1
        self._expose()

    def factorise(self, block: int, weights: Array) -> None:
        """Factor one block's weighted rows, after repairing their rank.

        The paper downdates the factor. At this size, starting again is quicker and as stable.
        """
        size = self.local_size
        matrix = self.matrix[block]
        own = matrix[:, : size + self.introduced[block]]
        root = factors.triangle(matrix * np.sqrt(weights)[:, None])
        if not factors.has_full_rank(root, np.sqrt(weights @ (own * own))):
            rows = factors.repaired(own, weights == 1, self.residuals[block])
            root = factors.triangle(matrix[rows])
        self.active[block] = weights
        self.inverse[block] = factors.solve_gram(root[:size, :size], np.eye(size))
        self.coupling[block] = factors.solve_upper(root[:size, :size], root[:size, size:])
        self.reduced[block] = root[size:, size:]

    def factorise_many(self, blocks: Indices, weights: Array) -> None:
        """`factorise` for several blocks at once."""
        size = self.local_size
        matrix = self.matrix[blocks] * np.sqrt(weights)[:, :, None]
        height, width = matrix.shape[1:]
        root = upper_factor(np.pad(matrix, ((0, 0), (0, max(width - height, 0)), (0, 0))))
        own = np.arange(width) < size + self.introduced[blocks, None]
        pivots = np.abs(root.diagonal(axis1=1, axis2=2))
        weak = own & (pivots <= factors.DEPENDENT * np.linalg.norm(matrix, axis=1))
        weak = weak.any(axis=1) & ~weights.all(axis=1)
        for block, row_weights in zip(blocks[weak], weights[weak], strict=True):
            self.factorise(block, row_weights)
        blocks, root = blocks[~weak], root[~weak]
        half = np.linalg.inv(root[:, :size, :size])
        self.active[blocks] = weights[~weak]
        self.inverse[blocks] = half @ half.mT
        self.coupling[blocks] = half @ root[:, :size, size:]
        self.reduced[blocks] = root[:, size:, size:]

    def reduced_rows(self, block: int) -> tuple[Array, Indices]:
        """What one block says of the shared unknowns alone: R̄, and its columns counted from 0."""
        count = np.count_nonzero(self.columns[block])
        return self.reduced[block, :count, :count], self.columns[block, :count] - 1

    def merged_into(self, root: Array, count: int) -> Array:
        """The R factor of `root` stacked on the R̄ of the oldest `count` blocks."""
        for start in range(0, count, _MERGED_AT_ONCE):
            part = slice(start, min(start + _MERGED_AT_ONCE, count))
            block, row = np.nonzero(self.columns[part])
            columns = self.columns[part][block]
            seen, places = np.unique(np.r_[0, columns.ravel()], return_inverse=True)
            rows = np.zeros((len(block), len(seen)))
            places = places[1:].reshape(columns.shape)
            np.put_along_axis(rows, places, self.reduced[part][block, row], axis=1)
            root = factors.merged(root, factors.triangle(rows[:, 1:]), seen[1:] - 1)
        return root

    def gather(self, shared: Array) -> Array:
        """Each block's entries of a vector over the shared unknowns."""
        return np.concatenate(((0.0,), shared)).take(self.columns)

    def scatter(self, entries: Array, size: int) -> Array:
        """The transpose of `gather`: add up the blocks' entries."""
        totals = np.bincount(self.columns.ravel(), entries.ravel(), size + 1)
        return np.asarray(totals[1:], dtype=float)

    def _allocate(self, capacity: int, height: int, width: int) -> None:
        size = self.local_size
        shapes = {
            "matrix": (height, size + width),
            "residuals": (height,),
            "active": (height,),
            "local": (size,),
            "columns": (width,),
            "introduced": (),
            "inverse": (size, size),
            "coupling": (size, width),
            "reduced": (width, width),
        }
        for name, shape in shapes.items():
            kind = np.intp if name in ("columns", "introduced") else np.float64
            # A padding row has no residual, and so is active.
            fresh = np.full((capacity, *shape), name == "active", dtype=kind)
            if name in self._store:
                old = getattr(self, name)
                fresh[tuple(slice(length) for length in old.shape)] = old
            self._store[name] = fresh
        self._first, self._end = 0, len(self)
        self._expose()

    def _expose(self) -> None:
        for name, array in self._store.items():
            setattr(self, name, array[self._first : self._end])
