"""Scale the rows and the auxiliary unknowns of one term's epigraph."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array
from robustcvx.linalg.matrices import as_slice, magnitudes
from robustcvx.model.affine import is_gather
from robustcvx.model.curve import Curve
from robustcvx.model.epigraph import Cost, Epigraph, Length
from robustcvx.model.term import Term
from robustcvx.standardise.expansion import expand
from robustcvx.standardise.sizes import lower_median

#: Maps a penalty's curve, weights and row lengths to factors for its rows, weights and a curve.
Restate = Callable[[Curve, Array, Array], tuple[Array, Array, Curve]]


class ScaledEpigraph:
    """One term's epigraph. Its rows in the form are `factors` times those of the expansion."""

    def __init__(self, term: Term, span: slice, stretch: Array, is_loss: bool) -> None:
        self.term, self.span, self.stretch, self.is_loss = term, span, stretch, is_loss
        self.expansion, self.inputs = expand(term.epigraph), len(term.offset)
        self.sizes = abs(self.expansion.rows.matrix)
        is_auxiliary = np.zeros(term.epigraph.width, dtype=bool)
        is_auxiliary[self.sizes.indices] = True
        is_auxiliary[: self.inputs] = False
        #: The entries of v that become unknowns of the form, and their columns among those.
        self.unknowns = self.columns = np.flatnonzero(is_auxiliary)

    @property
    def may_miss_a_direction(self) -> bool:
        """Whether t might move without any effect, as the intercept does under a range."""
        if self.term.stated is None or (cones := self.expansion.cones) is None:
            return self.term.stated is not None
        tails = self.sizes[as_slice(cones.tails)]
        return not (is_gather(tails) and tails.nnz == self.sizes.nnz)

    @cached_property
    def ordinary(self) -> Array:
        """The size of each defined unknown where all of the term's rows are about one."""
        v = np.ones(self.sizes.shape[1])
        for one in self.term.epigraph.definitions:
            reduced = one.runs.lengths if isinstance(one, Length) else one.runs.largest
            v[one.columns] = reduced(magnitudes(one.arguments.matrix, v))
        return np.where(v > 0, v, np.inf)

    def find_units(self, row_lengths: Array) -> Array:
        """A unit for each entry of v, in which it moves its rows about as fast as x does."""
        units = np.zeros(self.sizes.shape[1])
        units[: self.inputs] = 1.0 if self.is_loss else row_lengths / self.stretch
        cells = self.sizes.tocoo()
        while self.term.coupling is None and not units[self.unknowns].all():
            speeds, found = self.speeds(units), np.zeros(len(units))
            if (cones := self.expansion.cones) is not None:
                speeds[cones.tails] = speeds[cones.heads][cones.owners]
            new = units[cells.col] == 0
            np.maximum.at(found, cells.col[new], speeds[cells.row[new]] / cells.data[new])
            if not found[self.unknowns].any():
                break
            units[self.unknowns] += found[self.unknowns]
        return units

    def speeds(self, units: Array) -> Array:
        """How fast each row moves: a head as fast as the fastest row of its cone."""
        speeds = np.sqrt(self.sizes.power(2) @ units**2)
        if (cones := self.expansion.cones) is not None:
            fastest = np.zeros(len(cones))
            np.maximum.at(fastest, cones.owners, speeds[cones.tails])
            speeds[cones.heads] = np.maximum(speeds[cones.heads], fastest)
        return speeds

    def scale(self, units: Array, weight: float, restate: Restate) -> None:
        """Choose the rows' factors, and the weights that go with them."""
        expansion, speeds = self.expansion, self.speeds(units)
        speeds[speeds == 0] = 1.0
        # The rows of a built-in loss are in the residuals' units already.
        self.factors = np.ones(len(speeds)) if self.is_loss and not self.term.stated else 1 / speeds
        self.weights, self.curves = np.zeros(len(speeds)), {}
        for place, span in enumerate(expansion.spans):
            if not isinstance(block := expansion.blocks[place], Cost):
                continue
            if self.is_loss:
                self.factors[span] = self.factors[span].max()
                self.weights[span] = block.weights / lower_median(block.weights)
            else:
                found = restate(block.curve, block.weights, speeds[span])
                self.factors[span], self.weights[span] = found[0], found[1] / weight
                self.curves[place] = found[2]
        if (cones := expansion.cones) is not None:
            self.factors[cones.tails] = self.factors[cones.heads][cones.owners]

    def curve(self, place: int, epigraph: Epigraph, weight: float) -> Curve:
        """A block's curve for its rows in the form. An estimated scale changes a loss's."""
        span, cost = self.expansion.spans[place], epigraph.blocks[place]
        assert isinstance(cost, Cost)
        curve = self.curves.get(place) or cost.curve.scaled(
            1 / self.factors[span.start], np.log(lower_median(cost.weights) / weight)
        )
        rows = self.expansion.rows
        is_bare = rows.matrix.indptr[span.start] == rows.matrix.indptr[span.stop]
        return curve.on_lengths() if is_bare and not rows.constant[span].any() else curve
