"""The proof of optimality: a duality gap, recomputed from the data for anybody's x."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.parts import INF, safe_exp
from robustcvx.proof.limits import unwhitened_violation
from robustcvx.solvers.base import Task
from robustcvx.solvers.duality import duality_gap, feasible_dual, violation
from robustcvx.solvers.form import Form
from robustcvx.standardise.completion import completed
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale, estimate_scale, value_of

if TYPE_CHECKING:
    from robustcvx.proof.conic import ConicBound, Verdict

# The share of the tolerance by which a row may miss the flat bottom of its loss.
_FLAT_SLACK = 1e-2


@dataclass(frozen=True)
class Certificate:
    """What can be proved about an x.

    Attributes
    ----------
    gap : float
        No x that meets the constraints has an objective lower by more than this share of the
        objective's robust size, in which no residual counts for more than ten typical ones. It is
        Σ [ρ(t) + ρ*(z) − z t] for a dual feasible z, less the rounding in t. It is infinite if no
        such z was found, and NaN if no bound could be formed. For a declaration that only cvxpy
        takes, it is the distance to the dual bound of the cone programme.
    violation : float
        The worst excess over a limit, as a share of a typical residual or of the limit itself.
    tol : float
        What both were required to meet.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1()).certificate.ok
    True
    """

    gap: float
    violation: float
    tol: float

    @property
    def ok(self) -> bool:
        """Whether x is proved optimal and feasible within `tol`."""
        return bool(self.gap <= self.tol and self.violation <= self.tol)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if math.isnan(self.gap):
            return f"no independent bound; violation {self.violation:.1e}"
        verdict = "holds" if self.ok else "fails"
        return f"gap {self.gap:.1e}, violation {self.violation:.1e}: {verdict} at {self.tol:.0e}"


@dataclass(frozen=True, eq=False)
class DualPoint:
    """A candidate dual point, with the units of the task that it came from. It is never trusted."""

    z: Array
    unit: float
    log_factor: float
    scale: float | None

    def in_units_of(self, task: Task, scale: float | None) -> Array:
        log_gain = math.log(task.unit / self.unit) + self.log_factor - task.log_factor
        if scale is not None and self.scale is not None:
            # Huber's slopes are proportional to the scale.
            log_gain += math.log(scale / self.scale)
        return self.z * safe_exp(log_gain)


class Evaluation:
    """One x, ready to be judged against any dual. An estimated scale comes from x itself."""

    def __init__(
        self, layout: Layout, x: Array, scale: Scale | None = None, auxiliary: Array | None = None
    ) -> None:
        if scale is None and layout.problem.estimates_scale:
            scale = estimate_scale(layout, x)
        self.layout, self.x, self.scale = layout, x, scale
        self.task, self.t = completed(layout, x, value_of(scale), auxiliary)
        form = self.task.form
        self.size = _capped(form, layout).size(self.t, floored=False)
        self.violation = max(violation(form, self.t), unwhitened_violation(self.task))
        self._verdict: Verdict | None = None

    def gap(self, dual: DualPoint | None, *, slack: float = 0.0) -> float:
        """The relative gap that a dual proves; without one, that the slopes at x prove.

        Each row may be off by `slack` typical residuals, beside its rounding.
        """
        form = self.task.form
        form = replace(form, noise=form.noise + slack) if slack else form
        if self.layout.obstacles:
            return math.nan
        with np.errstate(over="ignore", invalid="ignore"):
            if dual is None:
                z = (form.slopes(self.t + form.noise) + form.slopes(self.t - form.noise, -1)) / 2
            else:
                z = dual.in_units_of(self.task, value_of(self.scale))
            feasible = feasible_dual(form, self.t, z)
            return math.inf if feasible is None else duality_gap(form, self.t, feasible) / self.size

    def certificate(self, dual: DualPoint | ConicBound | None, tol: float) -> Certificate:
        """What a dual point proves; or, where the layout has obstacles, a conic bound."""
        if dual is not None and not isinstance(dual, DualPoint):
            return self._conic_certificate(dual, tol)
        gap = self.gap(dual)
        if dual is not None and gap > tol:
            gap = min(gap, self.gap(None))
        if gap > tol:
            # Zero is dual feasible for most losses, and proves a perfect fit. That has no size to
            # measure a gap by, so the rows get the tolerance instead.
            nothing = DualPoint(np.zeros(len(self.t)), self.task.unit, self.task.log_factor, None)
            # The user's variables may take up a level of t, beside which any error is small.
            share = min(self.layout.y_spread / self.task.unit, 1.0) if self.variables else 1.0
            gap = min(gap, self.gap(nothing, slack=_FLAT_SLACK * tol * share))
        return Certificate(gap, self.violation, tol)

    def _conic_certificate(self, bound: ConicBound, tol: float) -> Certificate:
        from robustcvx.proof.conic import judge

        verdict = judge(self.task, bound, tol)
        if self.scale is not None and bound.scale is not None:
            # The bound is for the scale of its own solve, which counts to second order.
            miss = max(abs(bound.scale - self.scale.value) - 4 * self.scale.noise, 0.0)
            verdict = replace(verdict, gap=verdict.gap + (miss / self.scale.value) ** 2)
        if self._verdict is None or verdict.shortfall < self._verdict.shortfall:
            self._verdict = verdict
        best = self._verdict
        return Certificate(best.gap, max(best.violation, self.violation), tol)

    @property
    def variables(self) -> tuple[tuple[Any, Any], ...]:
        """The user's own cvxpy variables, each with its value."""
        lift, values = self.layout.lift, self.task.auxiliary
        if lift is None or values is None or self.layout.obstacles:
            return () if self._verdict is None else tuple(self._verdict.variables)
        found = lift.variables.values()
        return tuple((v, values[own].reshape(v.shape, order="F")) for v, own in found)

    def objective(self) -> float:
        """The objective in the user's units."""
        task, layout = self.task, self.layout
        if layout.obstacles:
            from robustcvx.proof.conic import plain_objective

            return plain_objective(task) if self._verdict is None else self._verdict.objective
        if self.scale is not None and self.scale.is_zero and self._vanishes_with_scale():
            return 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            if layout.lift is not None:
                return task.form.objective(self.t) * math.exp(task.log_factor)
            costed = ((term, term.offset - term.matrix @ self.x) for term in task.terms)
            return sum(
                float(term.weights @ term.curve.value(t)) for term, t in costed if term.curve
            )

    def _vanishes_with_scale(self) -> bool:
        """Whether every slope in the objective is proportional to the scale, as Huber's is."""
        assert self.scale is not None
        terms, doubled = self.task.terms, self.layout.at_scale(2 * self.scale.value)[1]
        return all(
            one.curve is None
            or (other.curve is not None and other.curve.high == 2 * one.curve.high < INF)
            for one, other in zip(terms, doubled, strict=True)
        )


def _capped(form: Form, layout: Layout) -> Form:
    """The form with the weights that count in its size. A few heavy rows must not hide the rest."""
    cap = layout.weight_cap / layout.mean_weight
    if cap == INF:
        return form
    weights = form.weights.copy()
    for group in (group for group in form.groups if group.observed):
        weights[group.rows] = np.minimum(weights[group.rows], cap)
    return replace(form, weights=weights)
