"""The common shape of a loss, a penalty and a constraint: a curve and limits on affine rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import Untranslatable as Untranslatable
from robustcvx.model.affine import Affine
from robustcvx.model.curve import Curve
from robustcvx.model.epigraph import LINE, POSITIVE_PART, Cost, Epigraph, Length, Limit, Unknowns
from robustcvx.model.groups import Groups
from robustcvx.model.parts import INF, Piece


@dataclass(frozen=True, eq=False)
class Term:
    """Σ weightsᵢ curve(tᵢ) subject to lower ≤ t ≤ upper, where t = offset − matrix @ x.

    Attributes
    ----------
    curve : Curve or None
        None where the rows only carry limits. Equal limits make an equality.
    label : str
        What the user called it, for messages.
    rows : array or None
        The observation behind each row, where there is one.
    worst : bool
        The term is the largest |tᵢ| in place of the sum.
    coupling : matrix or None
        With this L, the term is the least ½‖e‖² + Σ weightsᵢ curve(tᵢ − (L e)ᵢ) over e; with no
        curve, the least ½‖e‖² with L e = t.
    tail : float or None
        Only the largest |tᵢ| are summed, up to this share of the total weight.
    groups : array or None
        A label for each row, in runs. All of the above then applies to the Euclidean length of each
        run, whose rows share their weight and upper limit.
    stated : Epigraph or None
        What a cvxpy expression makes of t and auxiliary unknowns. It is the whole term: `curve` and
        `weights` only tell its rough size.
    on : {"residuals", "coefficients", None}
        What the limits are on, if on the residuals in y's units or on single coefficients.
    translated : bool
        It was read from a cvxpy expression, which the references use in its place.
    """

    matrix: Matrix
    offset: Array
    weights: Array
    curve: Curve | None = None
    lower: Array | None = None
    upper: Array | None = None
    label: str = ""
    rows: Indices | None = None
    worst: bool = False
    coupling: Matrix | None = None
    translated: bool = False
    tail: float | None = None
    groups: Indices | None = None
    stated: Epigraph | None = None
    on: Literal["residuals", "coefficients"] | None = None

    @classmethod
    def limits(cls, matrix: Matrix, offset: Array, lower: Array, upper: Array, label: str) -> Term:
        """The constraint lower ≤ offset − matrix @ x ≤ upper, without its unlimited rows."""
        count = len(offset)
        term = cls(matrix, offset, np.zeros(count), None, lower, upper, label, np.arange(count))
        return term.select(np.flatnonzero((lower > -np.inf) | (upper < np.inf)))

    @property
    def only_limits(self) -> bool:
        """Whether the term adds nothing to the objective."""
        return self.curve is None and self.coupling is None

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum over single rows. If not, `curve` alone does not give its value."""
        ties = self.coupling, self.tail, self.groups, self.stated
        return not self.worst and all(tie is None for tie in ties)

    @property
    def has_free_unknowns(self) -> bool:
        """Whether its value at t takes a minimisation."""
        return self.coupling is not None or bool(self.stated and self.stated.variables)

    @cached_property
    def epigraph(self) -> Epigraph:
        """The term as separable costs and limits on t and auxiliary unknowns."""
        if self.stated is not None:
            return self.stated
        return _of_rows(self) if self.coupling is None else _of_coupled(self, self.coupling)

    def cost(self, t: Array) -> float:
        """Its share of the objective, unless it `has_free_unknowns`."""
        if self.is_separable:
            return float(self.weights @ self.curve.value(t)) if self.curve else 0.0
        v = self.epigraph.at(t)
        return sum(cost.total(cost.curve.value(cost.rows.value(v))) for cost in self.epigraph.costs)

    def excess(self, t: Array) -> float:
        """By how much its limits are passed in all, unless it `has_free_unknowns`."""
        if self.is_separable:
            return (
                0.0
                if self.lower is None
                else float(np.abs(t - t.clip(self.lower, self.upper)).sum())
            )
        v = self.epigraph.at(t)
        limits = (block for block in self.epigraph.blocks if isinstance(block, Limit))
        found = ((limit, limit.rows.value(v)) for limit in limits)
        return sum(float(np.abs(s - s.clip(one.lower, one.upper)).sum()) for one, s in found)

    def times(self, factor: float) -> Term:
        """The term multiplied by a positive number."""
        coupling = None if self.coupling is None else self.coupling / np.sqrt(factor)
        stated = self.stated and self.stated.times(factor)
        return replace(self, weights=factor * self.weights, coupling=coupling, stated=stated)

    def shares_rows(self, other: Term) -> bool:
        """Whether both terms have the very same t."""
        return self.matrix is other.matrix and self.offset is other.offset

    def select(self, rows: Indices) -> Term:
        """The term on some of its rows, given in rising order without repeats."""
        if len(rows) == len(self.offset):
            return self
        names = ("matrix", "offset", "weights", "lower", "upper", "rows", "groups")
        whole = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[rows] for k, v in whole.items() if v is not None})


def _of_rows(term: Term) -> Epigraph:
    """Lengths of groups, then the largest or the sum of the largest, if the term has them."""
    count, firsts = len(term.offset), np.arange(len(term.offset))
    runs = None if term.groups is None else Groups.of_runs(term.groups)
    unknowns = Unknowns(count, count + (0 if runs is None else len(runs)) + 1)
    rows = Affine.unknowns(firsts, unknowns.width)
    if runs is not None:
        rows, firsts = unknowns.define(Length, rows, runs.sizes), runs.starts
    weights, together = term.weights[firsts], np.zeros(len(firsts), np.intp)
    blocks: list[Cost | Limit] = []
    if term.worst or term.tail is not None:
        # |t| is the larger of t and −t, and at most one of them lies above a level that is ≥ 0.
        lines = [rows, rows.times(-1.0)] if runs is None else [rows]
        if term.tail is None:
            blocks.append(Cost(unknowns.largest(lines, together), weights[:1], LINE))
        else:
            mass = term.tail * weights.sum(keepdims=True)
            level, excesses = unknowns.threshold(lines, together, weights, mass)
            shares = np.tile(weights, len(lines))
            blocks += [
                Cost(Affine.stacked(excesses), shares, POSITIVE_PART),
                Cost(level, mass, LINE),
            ]
    elif term.curve is not None:
        blocks.append(Cost(rows, weights, term.curve))
    if term.lower is not None and term.upper is not None:
        entries = firsts if term.rows is None else term.rows[firsts]
        blocks.append(Limit(rows, term.lower[firsts], term.upper[firsts], entries, term.label))
    return Epigraph(tuple(blocks), tuple(unknowns.definitions))


def _of_coupled(term: Term, coupling: Matrix) -> Epigraph:
    count = len(term.offset)
    zeros, square = np.zeros(count), Curve.of(Piece(-INF, INF, softness=1.0))
    rest = Affine(sp.hstack([sp.eye_array(count), -sp.csr_array(coupling)], format="csr"), zeros)
    noise = Cost(Affine.unknowns(count + np.arange(count), 2 * count), np.ones(count), square)
    first = (
        Limit(rest, zeros, zeros) if term.curve is None else Cost(rest, term.weights, term.curve)
    )
    return Epigraph((first, noise))
