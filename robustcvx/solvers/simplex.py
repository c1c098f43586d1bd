"""Gallant and Gerig's compact simplex, with Barrodale and Roberts' steps over several vertices.

The L1 programme's tableau has 2n + 2m columns, but all are copies, negatives or unit vectors of
n of them. Those n and a sign for each row are all that is stored.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgetrf, dgetri

from robustcvx.arrays import Array, Indices
from robustcvx.errors import SolverError
from robustcvx.linalg.matrices import as_dense, is_sparse
from robustcvx.model.parts import Piece
from robustcvx.solvers.base import Control, Outcome, Solver, Stop, Task
from robustcvx.solvers.form import Form

# An edge is level if the objective falls by less than this share of all that changes along it.
_LEVEL = 1e-13
# Ties are broken by moving each observation this far, and less if that misleads.
_NUDGES = (1e-9, 1e-12, 1e-14)
_SORTED_ROWS = 256
_MOST_SPARSE_CELLS = 50_000_000


@dataclass(frozen=True)
class Simplex(Solver):
    """The compact simplex for L1 and quantile fits, ``solver="simplex"``.

    It keeps an n × (m + n) tableau and pivots it in place, at O(mn) a step. Each step follows one
    edge to its lowest point, past any number of vertices. The answer is always a vertex.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1, 1, 1], [-1, -1, 0, 0, 2], rc.L1(), solver="simplex").x.round(9) + 0
    array([0.])
    """

    name = "simplex"

    def refusal(self, task: Task) -> str | None:
        if task.obstacles or single_kink(task.form) is None:
            return "it solves only L1 and quantile fits without constraints or penalties"
        rows, size = task.form.G.shape
        if is_sparse(task.form.G) and rows * size > _MOST_SPARSE_CELLS:
            return f"its tableau is dense, and {rows} × {size} is too large for that"
        return None

    def run(self, task: Task, control: Control) -> Outcome:
        return pivot_to_optimum(task.form, control)


def single_kink(form: Form) -> Piece | None:
    """The loss of a form that is a plain L1 or quantile fit; else None."""
    part = form.plain_part
    return part if isinstance(part, Piece) and part.is_kink and part.low < 0 < part.high else None


def pivot_to_optimum(form: Form, control: Control) -> Outcome:
    """Solve a form that has a `single_kink`, from x = 0."""
    rows, size = form.G.shape
    if not size:
        return Outcome(np.zeros(0), form.slopes(form.b), 0)
    budget = control.max_iter or 1000 + 200 * size + rows
    tableau, stretch, misled = _Tableau(form, control), 50 + 10 * size, 0
    stop: Stop = "iteration_limit"
    while True:
        ended = tableau.descend(min(budget, tableau.steps + stretch))
        if tableau.free:
            return Outcome(tableau.values[rows:], None, tableau.steps, stop)
        x, z, gap = tableau.vertex()
        if ended and gap <= 1e-3 * control.tol:
            return Outcome(x, z, tableau.steps)
        misled += ended
        if tableau.steps >= budget or misled > 2 * len(_NUDGES):
            return Outcome(x, z, tableau.steps, "stalled" if ended else stop)
        # A fresh tableau sheds its rounding, and fresh nudges end any cycle that rounding allowed.
        tableau.rebuild(_NUDGES[min(misled, len(_NUDGES) - 1)])
        stretch *= 2


class _Tableau:
    """How the m residuals and the n unknowns change along each of the n edges from a point.

    Edge j first moves unknown j. After its first pivot it lets go of the residual `held[j]`, while
    the other held residuals stay at zero. A row's slope is middle + signs · half.
    """

    def __init__(self, form: Form, control: Control) -> None:
        kink = single_kink(form)
        assert kink is not None
        self.form, self.record, self.G = form, control.record, as_dense(form.G)
        self.rows, size = rows, size = self.G.shape
        self.knot, self.b = kink.knot, form.b - kink.knot if kink.knot else form.b
        # The unknowns are carried along as n more entries, of no weight.
        weights = np.zeros(rows + size)
        weights[:rows] = form.weights
        self.half = weights * ((kink.high - kink.low) / 2)
        self.middle = weights * ((kink.high + kink.low) / 2) if kink.high + kink.low else None
        self.edges = np.zeros((size, rows + size))
        np.negative(self.G.T, out=self.edges[:, :rows])
        self.edges.ravel()[rows :: rows + size + 1] = 1.0
        self.held: Indices = np.arange(rows, rows + size)
        self.free, self.steps = size, 0
        self.values = np.zeros(rows + size)
        self.values[:rows] = self._nudged(_NUDGES[0])
        self.signs = np.copysign(1.0, self.values)
        self.signs[rows:] = 0.0

    def _nudged(self, nudge: float) -> Array:
        """b without ties. Every step then lowers the objective, so no vertex can come back."""
        scatter = np.sin(np.square(np.arange(1.0 + self.steps, 1.0 + self.steps + self.rows)))
        return self.b + nudge * scatter

    def _slopes(self) -> Array:
        slopes = self.signs * self.half
        return slopes if self.middle is None else slopes + self.middle

    def descend(self, last_step: int) -> bool:
        """Pivot until no edge leads down (True), or up to step `last_step` (False)."""
        edges, values, signs, half, held = self.edges, self.values, self.signs, self.half, self.held
        rows, scratch = self.rows, np.empty(edges.shape)
        while True:
            costs = edges.dot(self._slopes())
            falls = np.abs(costs) - half[held]
            lengths = np.abs(edges, out=scratch).dot(half)
            steepness = falls / lengths
            j = (steepness + (held >= rows) * 4.0 if self.free else steepness).argmax()
            if not self.free and not steepness[j] > _LEVEL:
                return True
            if self.steps >= last_step:
                return False
            way, edge, level = -1.0 if costs[j] > 0 else 1.0, edges[j], _LEVEL * lengths[j] / 2
            rates = edge * signs
            passed, i = self._lowest_point(rates if way > 0 else -rates, (falls[j] - level) / 2)
            signs[passed] *= -1.0
            if held[j] < rows:
                signs[held[j]] = way
            else:
                self.free -= 1
            edge = edge / edge[i]
            values -= values[i] * edge
            dger(-1.0, edge, edges[:, i].copy(), 1, 1, edges.T, 0, 0, 1)
            edges[j], held[j], signs[i] = edge, i, 0.0
            self.steps += 1
            self.record(values[rows:], values[:rows] + self.knot if self.knot else values[:rows])

    def _lowest_point(self, rates: Array, fall: float) -> tuple[Indices, int]:
        """The rows that an edge passes through zero, and the row at which it stops falling."""
        nearness = rates / (np.abs(self.values) + 1e-100)
        rises = rates * self.half
        count = _SORTED_ROWS
        while True:
            if 4 * count < len(rates):
                order = nearness.argpartition(count)[:count]
                order = order[nearness[order].argsort()]
            else:
                order = nearness.argsort()
            reached = rises[order].cumsum() < min(-fall, 0.0)
            place = reached.argmax()
            if reached[place]:
                return order[:place], order[place]
            if len(order) == len(rates):
                raise SolverError("simplex lost its tableau to rounding")
            count *= 8

    def vertex(self) -> tuple[Array, Array, float]:
        """x and z at the held rows without the nudges, and the mean gap, all from the data."""
        G, held, rows = self.G, self.held, self.rows
        inverse = self.edges[:, rows:]
        x = -self.b[held].dot(inverse)
        x -= (self.b[held] - G[held].dot(x)).dot(inverse)
        t, z = self.b - G.dot(x), self._slopes()[:rows]
        for _ in range(2):
            z[held] += inverse.dot(z.dot(G))
        half = self.half[:rows]
        gap = half.dot(np.maximum(-self.signs[:rows] * t - self.form.noise, 0.0))
        beyond = (
            np.abs(z[held] if self.middle is None else z[held] - self.middle[held]) - half[held]
        )
        return x, z, float(gap + max(beyond.max(), 0.0) + half[held].dot(np.abs(t[held]))) / rows

    def rebuild(self, nudge: float) -> None:
        """Form the tableau of the held rows afresh."""
        rows, held = self.rows, self.held
        inverse, singular = dgetri(*dgetrf(self.G[held])[:2])
        if singular:
            raise SolverError("simplex reached a singular basis")
        self.edges[:, rows:] = -inverse.T
        self.edges[:, :rows] = inverse.T @ self.G.T
        self.edges[:, held] = np.eye(len(held))
        self.values[:rows], self.values[rows:] = self._nudged(nudge), 0.0
        self.values -= self.values[held] @ self.edges
        self.signs[:rows] = np.copysign(1.0, self.values[:rows])
        self.signs[held] = 0.0
