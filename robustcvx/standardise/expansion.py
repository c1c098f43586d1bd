"""An epigraph as one stack of rows, with its definitions turned into limits and cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.affine import Affine
from robustcvx.model.epigraph import Cost, Epigraph, Largest, Length, Limit
from robustcvx.solvers.cones import Cones


@dataclass(frozen=True, eq=False)
class Expansion:
    """`rows` holds the blocks' rows, in their `spans`, and then the tails of the cones.

    The first blocks are the epigraph's own, and the rest come from its definitions.
    """

    rows: Affine
    blocks: tuple[Cost | Limit, ...]
    spans: tuple[slice, ...]
    cones: Cones | None

    def with_lengths(self, values: Array) -> Array:
        return values if self.cones is None else self.cones.with_lengths(values)


def expand(epigraph: Epigraph) -> Expansion:
    """Write out the definitions of the unknowns that are in use.

    A length that stands in one row only, with a plus sign, needs no unknown: that row becomes the
    head of its cone. Any other gets the limit ‖arguments‖ − u ≤ 0.
    """
    blocks, width = list(epigraph.blocks), epigraph.width
    is_used, lengths = np.zeros(width, dtype=bool), []
    for block in blocks:
        is_used[block.rows.matrix.indices] = True
    for one in reversed(epigraph.definitions):
        runs = is_used[one.columns]
        if not (isinstance(one, Largest | Length) and runs.any()):
            continue
        members = np.flatnonzero(runs[one.runs.owners])
        arguments = one.arguments.take(members)
        is_used[arguments.matrix.indices] = True
        if isinstance(one, Length):
            lengths.append((arguments, one.runs.sizes[runs], one.columns[runs]))
        else:
            bounds = Affine.unknowns(one.columns[one.runs.owners[members]], width)
            blocks.append(_at_most_zero(arguments + bounds.times(-1.0)))
    rows, cones = Affine.stacked([block.rows for block in blocks]), None
    if lengths:
        tails = Affine.stacked([arguments for arguments, *_ in lengths])
        sizes, columns = (np.concatenate([one[k] for one in lengths]) for k in (1, 2))
        heads, factors = _sole_uses(rows, tails, columns)
        is_inline = heads >= 0
        if not is_inline.all():
            heads[~is_inline] = len(rows) + np.arange(np.count_nonzero(~is_inline))
            blocks.append(_at_most_zero(Affine.unknowns(columns[~is_inline], width).times(-1.0)))
            rows = Affine.stacked([rows, blocks[-1].rows])
        rows = _without(rows, np.isin(np.arange(width), columns[is_inline], kind="table"))
        cones = Cones(heads, len(rows) + np.arange(len(tails)), sizes)
        rows = Affine.stacked([rows, tails.times(factors[cones.owners])])
    ends = np.cumsum([0, *(len(block.rows) for block in blocks)]).tolist()
    return Expansion(rows, tuple(blocks), tuple(map(slice, ends[:-1], ends[1:])), cones)


def _at_most_zero(rows: Affine) -> Limit:
    return Limit(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)))


def _sole_uses(rows: Affine, tails: Affine, columns: Indices) -> tuple[Indices, Array]:
    """For each length, the row that can be its head and its factor there; or −1 and 1."""
    matrix, width = rows.matrix, rows.matrix.shape[1]
    uses = np.bincount(matrix.indices, minlength=width)
    uses[tails.matrix.indices] += 2
    owners = np.full(width, -1)
    owners[columns] = np.arange(len(columns))
    lengths = owners[matrix.indices]
    cells = np.flatnonzero((lengths >= 0) & (uses[matrix.indices] == 1) & (matrix.data > 0))
    in_rows = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))[cells]
    is_first = np.diff(in_rows, prepend=-1) > 0
    heads, factors, cells = np.full(len(columns), -1), np.ones(len(columns)), cells[is_first]
    heads[lengths[cells]], factors[lengths[cells]] = in_rows[is_first], matrix.data[cells]
    return heads, factors


def _without(rows: Affine, columns: Mask) -> Affine:
    matrix = rows.matrix.copy()
    matrix.data[columns[matrix.indices]] = 0.0
    return Affine(matrix, rows.constant)
