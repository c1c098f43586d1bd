"""The extra unknowns that turn a minimax or a coupled term into plain rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Matrix
from robustcvx.linalg.matrices import append_columns, is_sparse, stack_rows
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece
from robustcvx.model.term import Term
from robustcvx.solvers.base import Control
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.solvers.interior_point import minimise


@dataclass(frozen=True, eq=False)
class Lift:
    """The enlarged matrix for the one term that needs it. New rows and unknowns come last."""

    term: Term
    span: slice
    design: Design

    @staticmethod
    def of(terms: tuple[Term, ...], spans: tuple[slice, ...], design: Design) -> Lift | None:
        G, (count, size) = design.G, design.G.shape
        for term, span in zip(terms, spans, strict=True):
            length = span.stop - span.start
            if term.worst:
                # With the bound s: t − s ≤ 0 in place, then t + s ≥ 0, then s itself.
                below = stack_rows([G[span], sp.csr_array((1, size))], sparse=is_sparse(G))
                column: Matrix = np.zeros((count + length + 1, 1))
                column[span], column[count:] = 1, -1
            elif term.coupling is not None:
                below = sp.csr_array((length, size))
                blocks = [sp.csr_array((span.start, length)), term.coupling]
                blocks += [sp.csr_array((count - span.stop, length)), -sp.eye_array(length)]
                column = sp.vstack(blocks, format="csr")
            else:
                continue
            # Many small blocks of a covariance make the enlarged matrix sparse.
            sparse = is_sparse(G) or (is_sparse(column) and column.nnz < 0.02 * length**2)
            lifted = append_columns(stack_rows([G, below], sparse=sparse), column)
            metric = np.r_[design.metric, np.ones(below.shape[0])]
            return Lift(term, span, Design(lifted, metric))
        return None

    def form(self, rows: Form, noise_curve: Curve) -> Form:
        """The enlarged form. A minimax bound starts at its best value, and noise at zero."""
        span, count, total = self.span, len(rows.b), self.design.G.shape[0]

        def extended(values: Array | None, fill: float) -> Array:
            whole = np.full(total, fill)
            if values is not None:
                whole[:count] = values
            return whole

        b, weights, noise = (extended(v, 0.0) for v in (rows.b, rows.weights, rows.noise))
        lower, upper = extended(rows.lower, -np.inf), extended(rows.upper, np.inf)
        others = tuple(group for group in rows.groups if group.rows != span)
        if self.term.worst:
            bound, mirror = float(np.abs(rows.b[span]).max()), slice(count, total - 1)
            b[span], b[mirror], b[-1] = rows.b[span] - bound, rows.b[span] + bound, bound
            upper[span] = lower[mirror] = weights[span] = 0.0
            # The bound is no better known than the residuals that set it.
            noise[span] = noise[mirror] = (
                rows.noise[span] + rows.noise[span][np.abs(rows.b[span]).argmax()]
            )
            weights[-1] = rows.weights[span.start]
            groups = (Group(slice(total - 1, total), Curve.of(Piece(1.0, 1.0))), *others)
            return Form(self.design, b, weights, groups, noise, lower, upper)
        weights[count:], noise[count:] = 1.0, rows.noise[span]
        if self.term.curve is None:
            lower[span] = upper[span] = weights[span] = 0.0
        else:
            others = rows.groups
        groups = (*others, Group(slice(count, total), noise_curve))
        limited = self.term.curve is None or rows.lower is not None
        return Form(self.design, b, weights, groups, noise, *((lower, upper) if limited else ()))

    def completed(self, form: Form) -> Array:
        """The residuals of the enlarged form with the user's x held and the rest at their best."""
        if self.term.worst:
            return form.b
        span, length = self.span, self.span.stop - self.span.start
        count, size = form.G.shape
        rows = np.r_[span, count - length : count]
        curves = [group.curve for group in form.groups if group.rows == span]
        groups = [Group(slice(0, length), curve) for curve in curves]
        groups.append(replace(form.groups[-1], rows=slice(length, 2 * length)))
        limits = (
            ()
            if curves or form.lower is None or form.upper is None
            else (form.lower[rows], form.upper[rows])
        )
        design = Design(form.G[rows][:, size - length :], form.design.metric[rows])
        inner = Form(
            design, form.b[rows], form.weights[rows], tuple(groups), form.noise[rows], *limits
        )
        t = form.residuals(np.r_[np.zeros(size - length), minimise(inner, Control(1e-12)).x])
        # Outlier variables that are only rounding are zero, or a large threshold would cost.
        t[span] *= np.abs(t[span]) > 1e-12 + form.noise[span]
        return t
