"""The small problem that stands for all rows near one point."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustcvx.aggregation.preconditioner import Preconditioner
from robustcvx.aggregation.reduction import Aggregate, Reduction, curvatures, scale_slopes
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.scaling import Scaling
from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.constraints import MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import SQUARE, Minimax
from robustcvx.model.observations import Observations
from robustcvx.model.parts import Piece, safe_exp
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import least_weights, majorant_of
from robustcvx.model.term import Term

_LINE = Curve.of(Piece(1.0, 1.0))
# Eigenvalues of a Hessian below this share of the largest are rounding.
_HESSIAN_ROUNDING = 1e-14


class Summand(NamedTuple):
    """Σ weights · curve(t) over the rows at `places`."""

    curve: Curve
    places: Indices | slice
    weights: Array


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Σ weights φ(t) over `rows`, − descent · d + ξᵀ hessian ξ/2, in the scaling's units.

    Here d = (x − anchor)/unit = preconditioner.transform @ ξ. The smooth parts of φ may have
    `smooth_weights` of their own. The criterion's constraints and penalties apply.
    """

    rows: Rows
    scaling: Scaling
    preconditioner: Preconditioner
    anchor: Array
    descent: Array | None = None
    scale_descent: Array | None = None
    hessian: Array | None = None
    smooth_weights: Array | None = None

    @staticmethod
    def of(reduction: Reduction, aggregate: Aggregate) -> ReducedProblem:
        """The problem whose slope at the anchor is that of all rows.

        A sampled row counts for those that it was drawn from, and its slope at the anchor is taken
        out of theirs, as a control variate. So the sample only has to tell how the slope changes,
        and where the Hessian tells that, a row counts once. The result is exact as long as no row
        passes a knot that was not certain to be kept.
        """
        kept, scaling, hessian = aggregate.kept, reduction.scaling, aggregate.hessian
        place = scaling, reduction.preconditioner, reduction.anchor
        if aggregate.descent is None:
            return ReducedProblem(kept.counted(), *place)
        if hessian is not None and not scaling.criterion.is_convex:
            hessian = hessian if np.linalg.eigvalsh(hessian)[0] >= 0 else None
        assert kept.counts is not None
        t, smooth_counts = kept.residuals(reduction.anchor, scaling.unit), kept.counts.copy()
        surplus, scale_surplus = np.zeros((2, len(kept)))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for loss, own in scaling.by_kind(kept):
                rows = kept if isinstance(own, slice) else kept.take(own)
                duals, counts = reduction.duals(loss, rows, t[own])[0], kept.counts[own]
                surplus[own] = _surplus(counts, duals.polyline)
                if hessian is not None and loss.smooth is not None:
                    counts = np.where(loss.smooth.curvature(t[own]) != 0, 1.0, counts)
                    smooth_counts[own] = counts
                surplus[own] += _surplus(counts, duals.smooth)
                if loss.scaled:
                    scale_surplus[own] = _surplus(counts, scale_slopes(loss, t[own]))
        descent = aggregate.descent - kept.adjoint(kept.weighted(surplus))
        if (by_scale := aggregate.scale_descent) is not None:
            by_scale = by_scale - kept.adjoint(kept.weighted(scale_surplus))
        if hessian is not None and reduction.remainder is not None:
            inverse = reduction.preconditioner.inverse
            descent = descent + hessian @ (inverse @ reduction.remainder) @ inverse / scaling.unit
        smooth_weights = None if hessian is None else kept.weighted(smooth_counts)
        rows = kept.counted(kept.counts)
        return ReducedProblem(rows, *place, descent, by_scale, hessian, smooth_weights)

    @property
    def is_plain(self) -> bool:
        """Whether there is a sum to minimise, with no limit and no penalty."""
        criterion = self.scaling.criterion
        has_more = criterion.constraints or criterion.penalties or criterion.is_minimax
        return not has_more and self.rows.lower is None

    @cached_property
    def polylines(self) -> list[Summand]:
        """The piecewise linear parts of the rows' losses."""
        mass, kinds = self.rows.mass, self.scaling.by_kind(self.rows)
        return [Summand(loss.polyline, own, mass[own]) for loss, own in kinds if loss.polyline]

    @cached_property
    def smooth(self) -> list[Summand]:
        """Their other parts."""
        mass = self.rows.mass if self.smooth_weights is None else self.smooth_weights
        kinds = self.scaling.by_kind(self.rows)
        return [Summand(loss.smooth, own, mass[own]) for loss, own in kinds if loss.smooth]

    @cached_property
    def linearised(self) -> tuple[Array, Array]:
        """G and t, with which the rows' residuals are t − G ξ."""
        return self.rows.image(self.preconditioner.transform), self.residuals(self.anchor)

    def residuals(self, x: Array) -> Array:
        return self.rows.residuals(x, self.scaling.unit)

    def slopes(self, t: Array, tie: float = 0.0) -> tuple[Array, Array]:
        """The middle of each row's range of weighted slopes, and half its width.

        The range is a single slope, unless t is within `tie` of a kink.
        """
        middle, half = np.zeros((2, len(t)))
        for curve, own, weights in self.polylines:
            low, high = curve.slope(t[own] - tie, -1), curve.slope(t[own] + tie)
            middle[own], half[own] = weights * (low + high) / 2, weights * (high - low) / 2
        for curve, own, weights in self.smooth:
            middle[own] += weights * curve.slope(t[own])
        return middle, half

    def at_scale(self, scale: float | None) -> ReducedProblem:
        """The problem at another scale. The aggregate follows to first order, exactly for Huber."""
        descent, by_scale = self.descent, self.scale_descent
        if descent is not None and by_scale is not None and scale and self.scaling.scale:
            ratio = scale / self.scaling.scale
            descent, by_scale = descent + (ratio - 1) * by_scale, ratio * by_scale
        scaling = self.scaling.at_scale(scale)
        moved = replace(self, scaling=scaling, descent=descent, scale_descent=by_scale)
        vars(moved)["linearised"] = self.linearised
        return moved

    def rescaled(self, scaling: Scaling) -> ReducedProblem:
        """The same problem in other units."""
        log_gain = self.scaling.log_factor - scaling.log_factor
        stretch = math.log(scaling.unit / self.scaling.unit)
        descent, hessian = (
            None if value is None else value * safe_exp(log_gain + order * stretch)
            for order, value in ((1, self.descent), (2, self.hessian))
        )
        return replace(self, scaling=scaling, descent=descent, hessian=hessian)

    def narrowed(self, keep: Mask, z: Array) -> ReducedProblem:
        """The problem with the other rows held at their weighted dual values z."""
        descent, places = self.rows.adjoint(np.where(keep, 0.0, z)), np.flatnonzero(keep)
        return replace(
            self,
            rows=self.rows.take(places),
            descent=descent if self.descent is None else descent + self.descent,
            smooth_weights=None if self.smooth_weights is None else self.smooth_weights[places],
        )

    @property
    def log_gain(self) -> float:
        """The logarithm of the factor on the objective of `problem`. Penalties need the user's."""
        is_user = bool(self.scaling.criterion.penalties)
        return math.log(safe_exp(self.scaling.log_factor)) if is_user else 0.0

    @cached_property
    def summands(self) -> list[Summand]:
        """The rows' terms in `problem`, in order."""
        if self.smooth_weights is not None or not self.scaling.criterion.is_convex:
            return self.polylines + self.smooth
        mass, kinds = self.rows.mass, self.scaling.by_kind(self.rows)
        return [Summand(Curve(loss.curve.parts), own, mass[own]) for loss, own in kinds]

    def problem(self, x: Array, names: tuple[str, ...] | None = None) -> Problem:
        """An ordinary convex problem in the user's unknowns, which touches this one at x."""
        rows, scaling, criterion = self.rows, self.scaling, self.scaling.criterion
        limits = [] if rows.lower is None else [MaxShift(lower=rows.lower, upper=rows.upper)]
        A, y, sigma = rows.A, rows.y, scaling.unit * (1.0 if rows.sigma is None else rows.sigma)
        if np.any(sigma < 0):
            A, y, sigma = A * np.sign(sigma)[:, None], y * np.sign(sigma), np.abs(sigma)
        loss: Loss = Minimax() if criterion.is_minimax else _Reduced(self, x)
        declared: Any = {"constraints": [*limits, *criterion.constraints], "names": names}
        loss = math.exp(self.log_gain) * loss if self.log_gain else loss
        penalty = criterion.penalties or None
        return Problem(A, y, loss, sigma=sigma, weights=rows.weights, penalty=penalty, **declared)

    def aggregated_terms(self) -> list[Term]:
        """The Hessian and the descent as rows of a typical length, which are 0 at the anchor."""
        preconditioner, terms = self.preconditioner, []

        def add(matrix: Array, weights: Array, curve: Curve) -> None:
            matrix = matrix / self.scaling.unit
            terms.append(Term(matrix, matrix @ self.anchor, weights, curve))

        if self.hessian is not None:
            values, vectors = np.linalg.eigh(self.hessian)
            curved = values > _HESSIAN_ROUNDING * max(values[-1], 0.0)
            add(vectors.T[curved] @ preconditioner.inverse, values[curved], SQUARE)
        if self.descent is not None:
            row = self.descent @ preconditioner.transform
            length = float(np.linalg.norm(row))
            # Rounding must not give the sum a direction that no row has.
            is_full = preconditioner.rank == len(self.descent)
            row = self.descent if is_full else row @ preconditioner.inverse
            if length > 0:
                add(row[None] / length, np.array([length]), _LINE)
        return terms


def _surplus(counts: Array, z: Array | None) -> Array | float:
    return 0.0 if z is None else np.where(counts > 1, (counts - 1) * z, 0.0)


def newton_weights(curve: Curve, t: Array) -> Array:
    """The curvature of a curve's convex parts, and that of the others' majorant."""
    convex, redescending = curve.by_convexity
    weights = np.zeros(len(t)) if convex is None else curvatures(convex, t, 1e-12)
    return weights if redescending is None else weights + majorant_of(redescending, t)[0]


@dataclass(frozen=True, eq=False)
class _Reduced(Loss):
    """The loss of a reduced problem. Parts that are not convex give way to their majorant at x."""

    reduced: ReducedProblem
    x: Array

    def terms(self, data: Observations) -> list[Term]:
        seen, terms, majorants = data.whitened, [], []
        for curve, own, weights in self.reduced.summands:
            term = replace(seen if isinstance(own, slice) else seen.select(own), weights=weights)
            convex, redescending = curve.by_convexity
            if convex is not None:
                terms.append(replace(term, curve=convex))
            if redescending is not None:
                t, least = self.reduced.residuals(self.x)[own], least_weights(seen.matrix)[own]
                factors, centres = majorant_of(redescending, t, least)
                term = replace(term, offset=term.offset - centres) if centres.any() else term
                majorants.append(replace(term, weights=weights * factors, curve=SQUARE))
        return terms + majorants + self.reduced.aggregated_terms()
