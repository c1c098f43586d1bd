"""Further unknowns that stand for a maximum inside a penalty or a constraint, as in ‖x‖₁ ≤ 3."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import append_columns, is_sparse, row_squares
from robustcvx.model.term import Term, Untranslatable

# With more helpers than this, and more than unknowns, the enlarged matrix is mostly zeros.
_MOST_DENSE = 150


@dataclass(frozen=True, eq=False)
class Helpers:
    """The helper unknowns u of one declaration."""

    count: int


@dataclass(frozen=True, eq=False, kw_only=True)
class HelpedTerm(Term):
    """A term whose t is offset − matrix @ x − extra @ u.

    With `above`, each row is some value less the helper of that number, and is limited to 0. Such
    terms come in an order in which the helpers can be worked out.
    """

    helpers: Helpers
    extra: Matrix
    above: Indices | None = None

    def select(self, rows: Indices) -> Term:
        return replace(super().select(rows), extra=self.extra[rows])  # type: ignore[call-arg]


class NeedsHelpers(Untranslatable):
    """Carries terms that have helpers, which only a caller that knows of them may use."""

    def __init__(self, label: str, terms: list[Term]) -> None:
        super().__init__(f"{label} has a maximum over several rows")
        self.terms = terms


class HelperColumns:
    """All of a problem's helpers, as columns beside its stacked rows."""

    def __init__(self, terms: Sequence[Term], spans: Sequence[slice]) -> None:
        helped = [(t, s) for t, s in zip(terms, spans, strict=True) if isinstance(t, HelpedTerm)]
        starts: dict[Helpers, int] = {}
        for term, _ in helped:
            starts.setdefault(term.helpers, sum(helpers.count for helpers in starts))
        self.count = sum(helpers.count for helpers in starts)
        self._layers = [
            (span, starts[term.helpers] + term.above)
            for term, span in helped
            if term.above is not None
        ]
        if helped:
            cells = [(t.extra.tocoo(), span.start, starts[t.helpers]) for t, span in helped]
            triples = [(c.data, c.row + top, c.col + left) for c, top, left in cells]
            data, down, across = map(np.concatenate, zip(*triples, strict=True))
            self._matrix = sp.csr_array((data, (down, across)), (spans[-1].stop, self.count))

    def _peaks(self, values: Array, matrix: Matrix) -> Array:
        """Each helper at the largest of its rows, where the rows are values + matrix @ u."""
        u = np.zeros(self.count)
        for span, above in self._layers:
            rows = values[span] + matrix[span] @ u
            u[above] = -np.inf
            np.maximum.at(u, above, rows)
        return u

    def settled(self, t: Array, noise: Array) -> tuple[Array, Array]:
        """The rows and their rounding with each helper at its best, from those without helpers."""
        if not self.count:
            return t, noise
        sizes = abs(self._matrix)
        moved = t - self._matrix @ self._peaks(t, -self._matrix)
        return moved, noise + sizes @ self._peaks(noise, sizes)

    def widened(self, G: Matrix) -> Matrix:
        """G and the helpers' columns, each scaled to move as fast as the rows below it."""
        if not self.count:
            return G
        paces = self._peaks(np.sqrt(row_squares(G)), abs(self._matrix))
        columns = self._matrix @ sp.diags_array(np.where(paces > 0, paces, 1.0))
        if not is_sparse(G) and self.count > max(_MOST_DENSE, 4 * G.shape[1]):
            G = sp.csr_array(G)
        return append_columns(G, columns)
