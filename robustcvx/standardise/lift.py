"""Put the epigraphs of a problem's terms into its standard form, and read their unknowns back.

The rows of a term that is not separable serve only to scale the problem. In the form that is solved
they give way to the rows of its `Epigraph`, whose auxiliary unknowns become the last columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import is_sparse, scale_rows, stack_rows
from robustcvx.model.curve import Curve
from robustcvx.model.epigraph import Cost, settle
from robustcvx.model.term import Term
from robustcvx.solvers.cones import Cones
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.standardise.scaled_epigraph import Restate, ScaledEpigraph
from robustcvx.standardise.sizes import ROUNDING, in_units, lower_median

# Up to this many multiplications in GᵀDG, a dense matrix is quicker whatever its zeros.
_DENSE_WORK = 2e7


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Where the user's limits stand in a form, with the user's numbers for them, if any.

    `rates` is how much a row's limit in the form widens when the user's widens by one unit.
    """

    term: Term
    label: str
    span: slice
    entries: Indices | None
    rates: Array | float


class Lift:
    """The enlarged matrix, and the enlarged form around any point.

    Parameters
    ----------
    terms, spans
        As declared, and their rows in `design`. The first `losses` of them are the loss's.
    stretch : array
        The factor by which each of those rows is longer in `design` than as declared.
    weight : float
        The user's weight that is one in the form.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        spans: Sequence[slice],
        losses: int,
        design: Design,
        stretch: Array,
        weight: float,
        restate: Restate,
    ) -> None:
        self._sources, self._weight = spans, weight
        self.expanded = {
            index: ScaledEpigraph(term, span, stretch[span], index < losses)
            for index, (term, span) in enumerate(zip(terms, spans, strict=True))
            if not term.is_separable
        }
        self._number_unknowns()
        units = {
            k: one.find_units(design.row_lengths[one.span]) for k, one in self.expanded.items()
        }
        #: The user's auxiliary unknowns are these times the form's, in the unit of the residuals.
        self.units = np.zeros(self.count)
        for index, one in self.expanded.items():
            self.units[one.columns] = np.maximum(
                self.units[one.columns], units[index][one.unknowns]
            )
        self.units[self.units == 0] = 1.0
        for index, one in self.expanded.items():
            units[index][one.unknowns] = self.units[one.columns]
            one.scale(units[index], weight, restate)
        heights = [
            len(self.expanded[k].factors) if k in self.expanded else span.stop - span.start
            for k, span in enumerate(spans)
        ]
        ends = np.cumsum([0, *heights]).tolist()
        #: Each term's rows in the enlarged form.
        self.spans = tuple(map(slice, ends[:-1], ends[1:]))
        self.cones = self._joined_cones()
        self.design = self._enlarged(design)

    def _number_unknowns(self) -> None:
        """Give each unknown a column. A variable of the user's has the same in all terms."""
        #: The user's own variables, and their columns among the auxiliary unknowns.
        self.variables: dict[int, tuple[Any, Indices]] = {}
        self.count = 0
        for one in self.expanded.values():
            columns = np.full(one.term.epigraph.width, -1)
            for variable, own in one.term.epigraph.variables:
                if variable.id not in self.variables:
                    self.variables[variable.id] = variable, self.count + np.arange(len(own))
                    self.count += len(own)
                columns[own] = self.variables[variable.id][1]
            fresh = one.unknowns[columns[one.unknowns] < 0]
            columns[fresh] = self.count + np.arange(len(fresh))
            one.columns, self.count = columns[one.unknowns], self.count + len(fresh)

    def _joined_cones(self) -> Cones | None:
        found = [
            (
                cones.heads + self.spans[index].start,
                cones.tails + self.spans[index].start,
                cones.sizes,
            )
            for index, one in self.expanded.items()
            if (cones := one.expansion.cones) is not None
        ]
        return Cones(*map(np.concatenate, zip(*found, strict=True))) if found else None

    def _enlarged(self, design: Design) -> Design:
        (count, size), height = design.G.shape, self.spans[-1].stop
        blocks, metric = [], np.ones(height)
        for index, (source, span) in enumerate(zip(self._sources, self.spans, strict=True)):
            if (one := self.expanded.get(index)) is None:
                shape = span.stop - span.start, count + self.count
                blocks.append(sp.eye_array(*shape, k=source.start, format="csr"))
                metric[span] = design.metric[source]
                continue
            rows = scale_rows(one.expansion.rows.matrix, one.factors)
            targets, gains = np.zeros(rows.shape[1], np.intp), np.zeros(rows.shape[1])
            targets[: one.inputs], gains[: one.inputs] = np.r_[source], 1 / one.stretch
            targets[one.unknowns], gains[one.unknowns] = (
                count + one.columns,
                -self.units[one.columns],
            )
            cells = rows.data * gains[rows.indices], targets[rows.indices], rows.indptr
            blocks.append(sp.csr_array(cells, (rows.shape[0], count + self.count)))
        mixing = blocks[0] if len(blocks) == 1 else sp.vstack(blocks, format="csr")
        self._mixing = mixing[:, :count]
        G, width = _beside(self._mixing @ design.G, mixing[:, count:]), 0
        if is_sparse(G) and not is_sparse(design.G):
            width = size
        if any(one.may_miss_a_direction for one in self.expanded.values()):
            held = sp.eye_array(size if is_sparse(G) else G.shape[1], G.shape[1], format="csr")
            G, metric = (
                stack_rows([G, held], sparse=is_sparse(G)),
                np.r_[metric, np.ones(held.shape[0])],
            )
        enlarged = Design(G, metric, dense_width=width)
        for index, one in self.expanded.items():
            own = np.where(one.weights > 0, one.weights, 1.0)
            if not one.is_loss:
                lengths = one.expansion.with_lengths(enlarged.row_lengths[self.spans[index]])
                own = 1 / np.where(lengths > 0, lengths, 1.0) ** 2
            if (cones := one.expansion.cones) is not None:
                own[cones.tails] = own[cones.heads][cones.owners]
            metric[self.spans[index]] = own
        return enlarged

    def dual_of_rows(self, z: Array) -> Array:
        """A dual point of the enlarged form, as one of the declared rows."""
        return z @ self._mixing

    def level(self, t: Array) -> float:
        """The size of the maxima, thresholds and lengths in the loss, as that of one residual."""
        levels = [0.0]
        for one in (one for one in self.expanded.values() if one.is_loss):
            epigraph = one.term.epigraph
            if not epigraph.definitions or epigraph.variables:
                continue
            sizes = np.abs(epigraph.at(t[one.span])) / one.ordinary
            levels += [lower_median(sizes[found.columns]) for found in epigraph.definitions]
        return max(levels)

    def form(
        self,
        rows: Form,
        terms: Sequence[Term],
        unit: float,
        scaled: Callable[[Curve, bool], Curve],
        free: Array | None,
    ) -> tuple[Form, Array]:
        """The enlarged form, and the auxiliary unknowns at its origin.

        There the defined ones are at their best, and the rest as in `free`, or zero. `scaled` takes
        the curve of a loss or a penalty to the form's units.
        """
        height, groups = self.design.G.shape[0], []
        b, weights, noise = (np.zeros(height) for _ in range(3))
        lower, upper = np.full(height, -np.inf), np.full(height, np.inf)
        origin = np.zeros(self.count)
        for _, columns in self.variables.values() if free is not None else ():
            origin[columns] = free[columns]  # type: ignore[index]
        for index, (source, span) in enumerate(zip(self._sources, self.spans, strict=True)):
            if (one := self.expanded.get(index)) is None:
                b[span], weights[span] = rows.b[source], rows.weights[source]
                noise[span] = rows.noise[source]
                if rows.lower is not None and rows.upper is not None:
                    lower[span], upper[span] = rows.lower[source], rows.upper[source]
                groups += [
                    replace(group, rows=span) for group in rows.groups if group.rows == source
                ]
                continue
            epigraph, expansion = one.term.epigraph, one.expansion
            v, rounding = np.zeros(epigraph.width), np.zeros(epigraph.width)
            v[one.unknowns] = origin[one.columns]
            rounding[one.unknowns] = ROUNDING * np.abs(origin[one.columns])
            v[: one.inputs] = rows.b[source] * (unit / one.stretch)
            rounding[: one.inputs] = rows.noise[source] * (unit / one.stretch)
            settle(epigraph.definitions, v, rounding)
            origin[one.columns] = v[one.unknowns]
            rounding = one.sizes @ rounding + ROUNDING * np.abs(expansion.rows.constant)
            b[span] = one.factors * expansion.rows.value(v) / unit
            noise[span] = expansion.with_lengths(one.factors * rounding / unit)
            weights[span] = one.weights
            for place, (block, own) in enumerate(
                zip(expansion.blocks, expansion.spans, strict=True)
            ):
                target = slice(span.start + own.start, span.start + own.stop)
                if isinstance(block, Cost):
                    present = terms[index].epigraph if one.is_loss else epigraph
                    curve = one.curve(place, present, self._weight)
                    groups.append(Group(target, scaled(curve, one.is_loss), one.is_loss))
                else:
                    lower[target] = in_units(one.factors[own] * block.lower, unit)
                    upper[target] = in_units(one.factors[own] * block.upper, unit)
        if self.cones is not None:
            # By the rules of convexity, only the upper limit on a length can bind.
            lower[self.cones.heads] = -np.inf
        held = np.arange(self.spans[-1].stop, height) if height > self.spans[-1].stop else None
        form = Form(self.design, b, weights, tuple(groups), noise, cones=self.cones, proximal=held)
        is_limited = (lower > -np.inf).any() or (upper < np.inf).any()
        return replace(form, lower=lower, upper=upper) if is_limited else form, origin

    def limit_rows(self, index: int) -> list[LimitRows]:
        """The limits in one term's epigraph."""
        one, start = self.expanded[index], self.spans[index].start
        return [
            LimitRows(
                one.term,
                block.label,
                slice(start + span.start, start + span.stop),
                block.entries,
                one.factors[span],
            )
            for block, span in zip(one.expansion.blocks, one.expansion.spans, strict=True)
            if not isinstance(block, Cost)
        ]


def _beside(G: Matrix, columns: Matrix) -> Matrix:
    """[G columns]: sparse, if G is or if that saves work."""
    (height, size), count = G.shape, columns.shape[1]
    if not count and not is_sparse(G):
        return G
    is_full = columns.nnz >= height * (2 + count / 100)
    if is_sparse(G) or not (
        count <= size or is_full or height * (size + count) ** 2 <= _DENSE_WORK
    ):
        joined = sp.hstack([sp.csr_array(G), columns], format="csr")
        joined.sort_indices()
        return joined
    joined = np.empty((height, size + count), order="F")
    joined[:, :size], joined[:, size:] = G, columns.toarray()
    return joined
