"""The small problem that stands for all rows near one point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.aggregation.fold import Fold, Pass
from robustcvx.aggregation.gauge import Gauge
from robustcvx.aggregation.rows import Rows
from robustcvx.aggregation.survey import Frame
from robustcvx.arrays import Array, Mask
from robustcvx.model.constraints import MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.losses import SQUARE
from robustcvx.model.observations import Observations
from robustcvx.model.parts import Piece, safe_exp
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term

_LINE = Curve.of(Piece(1.0, 1.0))


@dataclass(frozen=True, eq=False)
class Model:
    """Σ weights φ(t) over `rows`, − pull · d + ξᵀ stiffness ξ/2, in the gauge's units.

    Here d = (x − anchor)/unit = frame.transform @ ξ. The goal's constraints and penalties apply.
    """

    rows: Rows
    gauge: Gauge
    frame: Frame
    anchor: Array
    pull: Array | None = None
    outer_pull: Array | None = None
    stiffness: Array | None = None

    @staticmethod
    def of(recipe: Pass, fold: Fold) -> Model:
        """The model whose slope at the anchor is that of all rows.

        A sampled row counts for those that it was drawn from, and its slope at the anchor is taken
        out of theirs. So the sample only has to tell how the slope changes, and the model is exact
        as long as no row changes side that was not certain to be kept.
        """
        kept, gauge = fold.kept, recipe.gauge
        if fold.pull is None:
            return Model(kept.counted(), gauge, recipe.frame, recipe.anchor)
        assert kept.counts is not None
        t = kept.residuals(recipe.anchor, gauge.unit)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            counts, z = kept.counts, recipe.duals(kept, t)
            if fold.stiffness is not None:
                counts = np.where(gauge.part.curvature(t) > 0, 1.0, counts)
            surplus = np.where(counts > 1, (counts - 1) * z, 0.0)
        pull, outer = fold.pull - kept.pull(surplus), fold.outer_pull
        if outer is not None:
            outer = outer - kept.pull(surplus * (np.abs(z) == gauge.part.high))
        if fold.stiffness is not None and recipe.tilt is not None:
            inverse = recipe.frame.inverse
            pull = pull + fold.stiffness @ (inverse @ recipe.tilt) @ inverse / gauge.unit
        rows = kept.counted(counts)
        return Model(rows, gauge, recipe.frame, recipe.anchor, pull, outer, fold.stiffness)

    @property
    def is_plain(self) -> bool:
        """Whether there is a sum to minimise, with no limit and no penalty."""
        goal = self.gauge.goal
        return (
            not (goal.constraints or goal.penalties or goal.is_minimax) and self.rows.lower is None
        )

    def at_scale(self, scale: float | None) -> Model:
        """The model with Huber's threshold moved."""
        gauge = self.gauge.at_scale(scale)
        if self.pull is None or self.outer_pull is None or gauge.goal.is_quadratic:
            return replace(self, gauge=gauge)
        outer = self.outer_pull * (gauge.part.high / self.gauge.part.high)
        return replace(
            self, gauge=gauge, pull=self.pull + (outer - self.outer_pull), outer_pull=outer
        )

    def in_gauge(self, gauge: Gauge) -> Model:
        """The same model in other units."""
        log_gain = self.gauge.log_factor - gauge.log_factor
        stretch = np.log(gauge.unit / self.gauge.unit)
        pull, stiffness = (
            None if value is None else value * safe_exp(log_gain + order * stretch)
            for order, value in ((1, self.pull), (2, self.stiffness))
        )
        return replace(self, gauge=gauge, pull=pull, stiffness=stiffness)

    def narrowed(self, keep: Mask, z: Array) -> Model:
        """The model with the other rows folded at their dual values z."""
        pull = self.rows.pull(np.where(keep, 0.0, z))
        rows = self.rows.take(np.flatnonzero(keep))
        return replace(self, rows=rows, pull=pull if self.pull is None else pull + self.pull)

    def problem(self, names: tuple[str, ...] | None = None) -> Problem:
        """The model as an ordinary problem in the user's x."""
        rows, gauge, goal = self.rows, self.gauge, self.gauge.goal
        limits = [] if rows.lower is None else [MaxShift(lower=rows.lower, upper=rows.upper)]
        gain = safe_exp(-gauge.log_factor)
        return Problem(
            rows.A,
            rows.y,
            goal.loss if goal.is_minimax else _Folded(gauge.curve, self._folded_terms()),
            sigma=gauge.unit if rows.sigma is None else gauge.unit * rows.sigma,
            weights=rows.weights,
            constraints=[*limits, *goal.constraints],
            penalty=[replace(p, alpha=p.alpha * gain) for p in goal.penalties] or None,
            names=names,
        )

    def _folded_terms(self) -> tuple[Term, ...]:
        """The sums as rows of a typical length, which are zero at the anchor."""
        frame, terms = self.frame, []

        def add(matrix: Array, weights: Array, curve: Curve) -> None:
            matrix = matrix / self.gauge.unit
            terms.append(Term(matrix, matrix @ self.anchor, weights, curve))

        if self.stiffness is not None:
            values, vectors = np.linalg.eigh(self.stiffness)
            firm = values > 1e-14 * values[-1]
            add(vectors.T[firm] @ frame.inverse, values[firm], SQUARE)
        if self.pull is not None:
            white = self.pull @ frame.transform
            length = float(np.linalg.norm(white))
            # Rounding must not give the sum a direction that no row has.
            row = self.pull if frame.rank == len(self.pull) else white @ frame.inverse
            if length > 0:
                add(row[None] / length, np.array([length]), _LINE)
        return tuple(terms)


@dataclass(frozen=True, eq=False)
class _Folded(Loss):
    """A curve on the problem's rows, and the terms that stand for the rows that it lacks."""

    shape: Curve
    folded: tuple[Term, ...]

    def curve(self) -> Curve:
        return self.shape

    def terms(self, problem: Observations) -> list[Term]:
        return [*super().terms(problem), *self.folded]
