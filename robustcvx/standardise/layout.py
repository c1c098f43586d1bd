"""Standardise a problem: well-conditioned unknowns, and residuals of about one around a point."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array
from robustcvx.linalg.matrices import is_sparse, magnitudes, scale_rows, stack_rows
from robustcvx.model.curve import Curve
from robustcvx.model.losses import SQUARE
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term
from robustcvx.solvers.base import Task
from robustcvx.solvers.form import Form, Group
from robustcvx.standardise.conditioning import condition, on_a_par
from robustcvx.standardise.declared import declare, loss_terms, merge_shift_limits
from robustcvx.standardise.lift import Lift, LimitRows
from robustcvx.standardise.penalty_units import restated
from robustcvx.standardise.sizes import (
    ROUNDING,
    in_units,
    lower_median,
    noise_floor,
    spread,
    typical_size,
    weight_cap,
)

# A sparse problem with no more cells than this is faster and more accurate as a dense one.
_DENSE_CELLS = 20_000
_WIDE_FROM = 400


class Layout:
    """All of a problem's rows, stacked once: the loss's, the penalties', then the limits'."""

    def __init__(
        self, problem: Problem, *, keep_all_unknowns: bool = False, whiten: bool = True
    ) -> None:
        declared = declare(problem)
        self.problem, self.obstacles = problem, declared.obstacles
        self.terms = merge_shift_limits(problem, declared)
        self.losses, self.costs = len(declared.loss), len(declared.loss) + len(declared.penalties)
        ends = np.cumsum([0, *(len(term.offset) for term in self.terms)]).tolist()
        self.spans = tuple(map(slice, ends[:-1], ends[1:]))
        #: The rows of the loss, and those of the whole objective.
        self.observed, self.costed = slice(0, ends[self.losses]), slice(0, ends[self.costs])
        self._measure_observations()
        as_declared, stretch = self.terms, self._restate_penalties()
        self.matrix = stack_rows([term.matrix for term in self.terms], sparse=self._is_sparse())
        self.offset = _joined([term.offset for term in self.terms])
        self.weights = _joined([term.weights for term in self.terms]) / self.mean_weight
        self.lower, self.upper = self._limits()
        found = condition(self, keep_all_unknowns or bool(self.obstacles), whiten)
        self.transform, self.dependent, self.design = found.transform, found.dependent, found.design
        self.row_scale = found.row_scale
        #: What the terms that are not separable add to the form.
        self.lift = None
        if not all(term.is_separable for term in self.terms):
            stretch = stretch if self.row_scale is None else stretch * self.row_scale
            scaling = self.design, stretch, self.mean_weight, self._restate
            self.lift = Lift(as_declared, self.spans, self.losses, *scaling)

    def _measure_observations(self) -> None:
        terms = self.terms[: self.losses]
        y, weights = _joined([t.offset for t in terms]), _joined([t.weights for t in terms])
        #: No row counts for more than this in what is typical, or in the objective's size.
        self.weight_cap = weight_cap(weights, self.problem.A.shape[1])
        weights = np.minimum(weights, self.weight_cap)
        heaviest = float(weights.max())
        self.mean_weight = heaviest * float((weights / heaviest).mean())
        # Rows of negligible weight have no say in what is typical.
        is_weighty = weights > 1e-6 * self.mean_weight
        self._weighty = self.observed if is_weighty.all() else np.flatnonzero(is_weighty)
        self.y_spread = spread(y[self._weighty], self.problem.A.shape[1])
        #: Zero where most of y is zero.
        self.noise_floor = noise_floor(y[self._weighty])

    @cached_property
    def _match(self) -> tuple[float, float] | None:
        """A unit of the residuals, and the logarithm of an observation's cost over it."""
        peak = float(np.abs(self.terms[0].offset).max()) or 1.0
        unit = self.y_spread if self.y_spread < np.inf else peak
        # The slope of a high power depends too much on the unit to be matched.
        return None if 2 < self.exponent < np.inf else (unit, self.log_size(self.terms, unit))

    def _restate(self, curve: Curve, weights: Array, lengths: Array) -> tuple[Array, Array, Curve]:
        return restated(curve, weights, 1 / lengths, self.mean_weight, self._match)

    def _restate_penalties(self) -> Array:
        """Returns the factor by which each row has changed."""
        first, terms, stretch = self.terms[0], list(self.terms), np.ones(self.spans[-1].stop)
        for index in range(self.losses, self.costs):
            term = terms[index]
            natural = on_a_par(term.matrix, first.matrix, first.weights / self.mean_weight)
            factors, weights, curve = restated(
                _curve(term),
                term.weights,
                natural / 100,
                self.mean_weight,
                self._match,
                not term.stated,
            )
            matrix, offset = scale_rows(term.matrix, factors), term.offset * factors
            terms[index] = replace(term, matrix=matrix, offset=offset, weights=weights, curve=curve)
            stretch[self.spans[index]] = factors
        self.terms = tuple(terms)
        return stretch

    def _is_sparse(self) -> bool:
        (count, size), total = self.problem.A.shape, self.spans[-1].stop
        # Under a penalty on each of many unknowns, a few dense rows only update a diagonal.
        is_wide = size >= _WIDE_FROM and 4 * count <= size <= self.costed.stop - self.observed.stop
        return (is_sparse(self.problem.A) or is_wide) and total * size > _DENSE_CELLS

    def _limits(self) -> tuple[Array | None, Array | None]:
        if all(term.lower is None for term in self.terms):
            return None, None
        lower, upper = np.full(len(self.offset), -np.inf), np.full(len(self.offset), np.inf)
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.lower is not None and term.is_separable:
                lower[span], upper[span] = term.lower, term.upper
        return lower, upper

    @property
    def penalty_terms(self) -> list[tuple[Term, slice]]:
        """Each penalty's term and rows."""
        return list(zip(self.terms, self.spans, strict=True))[self.losses : self.costs]

    def limit_rows(self) -> list[LimitRows]:
        """Where the limits that an x can break stand in a task's form."""
        found, spans = [], self.spans if self.lift is None else self.lift.spans
        for index, term in enumerate(self.terms):
            if term.is_separable and term.lower is not None:
                rates = 1.0 if self.row_scale is None else self.row_scale[self.spans[index]]
                if index < self.losses and self.problem.sigma is not None:
                    rates = 1 / self.problem.sigma
                entries = np.arange(len(term.offset)) if term.rows is None else term.rows
                found.append(LimitRows(term, term.label, spans[index], entries, rates))
            elif self.lift is not None and (term.lower is not None or term.stated is not None):
                found += self.lift.limit_rows(index)
        return found

    @cached_property
    def exponent(self) -> float:
        """How steeply the loss rises: its highest power, infinite for minimax."""
        if self.terms[0].worst:
            return np.inf
        curve = _curve(self.terms[0])
        return curve.exponent if len(curve.parts) == 1 else 2.0

    @cached_property
    def is_robust(self) -> bool:
        """Whether each observation's influence is bounded, or grows hardly faster than L1's."""
        if self.exponent < 1.5:
            return True
        return all(_curve(term).is_robust and not term.worst for term in self.terms[: self.losses])

    def residuals(self, x: Array) -> tuple[Array, Array]:
        """Every row's t at the user's x, in the user's units, and the rounding in it."""
        fitted, products = self.matrix @ x, magnitudes(self.matrix, x)
        if self.transform.shape[1] < len(x) and products.max() > 1e6 * np.abs(fitted).max():
            # An x that is huge along a direction that nothing sees must earn no allowance by it.
            products = np.minimum(products, 1e3 * magnitudes(self.matrix, self.shortest(x)))
        noise = ROUNDING * (np.abs(self.offset) + products)
        # Where most of y is zero, those rows are still fitted no better than the others allow.
        noise[self.observed] += self.noise_floor or ROUNDING * min(
            self.y_spread, products[self.observed].max()
        )
        return self.offset - fitted, noise

    def shortest(self, x: Array) -> Array:
        """An x with the same rows, but no part in the directions that were dropped."""
        design, rows = self.design, self.matrix @ x
        rows = rows if self.row_scale is None else rows * self.row_scale
        design.normal.factor(design.metric)
        return self.transform @ design.normal.solve((design.metric * rows) @ design.G)

    @cached_property
    def _level_cap(self) -> float:
        """The most that a few large residuals may raise the typical size to."""
        corners = max(np.abs(_curve(term).breakpoints).max() for term in self.terms[: self.losses])
        if self.noise_floor or self.problem.estimates_scale or not corners:
            return self.y_spread
        # Most of y is zero, so its spread may be that of outliers alone. The loss knows better.
        return min(self.y_spread, 1e3 * float(corners))

    def level(self, t: Array, noise: Array) -> float:
        """The size of an ordinary residual of the loss."""
        rows = self._weighty
        return typical_size(
            t[rows], lower_median(noise[rows]), self.transform.shape[1], self._level_cap
        )

    def _unit(self, t: Array, noise: Array) -> float:
        if self.exponent <= 2:
            return max(self.level(t, noise), self.lift.level(t) if self.lift else 0.0)
        rows = self.observed
        # A row that x cannot move only adds a constant to a sum.
        counts = 1.0 if self.exponent == np.inf else self.design.row_lengths[rows] > 0
        sizes = np.maximum(np.abs(t[rows]), noise[rows]) * self.weights[rows] ** (1 / self.exponent)
        return float((sizes * counts).max()) or 1.0

    def log_size(self, terms: tuple[Term, ...], unit: float) -> float:
        """The logarithm of the change in one row's loss over one `unit`."""
        sizes = [_curve(term).log_size(unit) for term in terms[: self.losses]]
        if terms[self.losses - 1].coupling is not None:
            sizes[-1] = min(sizes[-1], SQUARE.log_size(unit))
        return max(sizes)

    def at_scale(self, scale: float | None) -> tuple[Problem, tuple[Term, ...]]:
        """The problem and its terms with an estimated scale set."""
        if scale is None:
            return self.problem, self.terms
        problem = self.problem.with_loss(self.problem.loss.at_scale(scale))
        if self.obstacles and self.terms[0].translated:
            return problem, self.terms
        fresh = zip(self.terms, loss_terms(problem, problem.loss), strict=False)
        return problem, (
            *(replace(old, curve=new.curve) for old, new in fresh),
            *self.terms[self.losses :],
        )

    def task(
        self,
        x: Array,
        scale: float | None = None,
        *,
        least_unit: float | None = None,
        auxiliary: Array | None = None,
    ) -> Task:
        """The problem around x.

        A solver needs a `least_unit`, if only 0: the unit then also covers the way to the limits.
        `auxiliary` has values for the user's own variables, as from `Task.restore_auxiliary`.
        """
        problem, terms = self.at_scale(scale)
        t, noise = self.residuals(x)
        unit, lower, upper = self._unit(t, noise), self.lower, self.upper
        if lower is not None and upper is not None:
            if self.row_scale is not None:
                with np.errstate(over="ignore"):
                    t, noise, lower, upper = (self.row_scale * v for v in (t, noise, lower, upper))
            if least_unit is not None:
                unit = max(unit, float(np.maximum(lower - t, t - upper).max()))
        unit = max(unit, least_unit or 0.0)
        if lower is not None and upper is not None:
            lower, upper = in_units(lower, unit), in_units(upper, unit)
        log_size = self.log_size(terms, unit)

        def scaled(curve: Curve, observed: bool) -> Curve:
            # Beside |t|^100 a penalty can be 1e-200 or 1e200. Beyond 1e±60 that changes nothing.
            own = log_size if observed else curve.log_size(unit)
            return curve.scaled(unit, -min(max(log_size, own - 138), own + 138))

        groups = tuple(
            Group(self.spans[index], scaled(_curve(term), index < self.losses), index < self.losses)
            for index, term in enumerate(terms[: self.costs])
        )
        b = t / unit
        if 2 < self.exponent < np.inf and self.lower is None and self.lift is None:
            b[self.observed] *= self.design.row_lengths[self.observed] > 0
        rows = Form(self.design, b, self.weights, groups, noise / unit, lower, upper)
        log_factor = log_size + math.log(self.mean_weight)
        place = x, unit, self.transform, log_factor, self.obstacles
        task = Task(problem, terms, self.spans, rows, rows, *place)
        if self.lift is None:
            return task
        form, origin = self.lift.form(rows, terms, unit, scaled, auxiliary)
        if least_unit is not None:
            at_origin = form.at_origin
            if (excess := float(np.abs(at_origin - form.within_limits(at_origin)).max())) > 2:
                return self.task(x, scale, least_unit=excess * unit, auxiliary=auxiliary)
        return replace(task, form=form, auxiliary=origin, auxiliary_units=self.lift.units)


def _curve(term: Term) -> Curve:
    """A term's curve. A coupled term without one is generalised least squares."""
    return term.curve or SQUARE


def _joined(vectors: list[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else np.concatenate(vectors)
