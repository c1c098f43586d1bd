"""Read a problem's declarations as a `Criterion` on rows, without touching A.

The loss is bound to blank observations. Each of its terms then shows which rows it takes, and
what factor, shift and weight it gives each.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robustcvx.aggregation.criterion import Criterion, RowLoss
from robustcvx.aggregation.rows import Rows
from robustcvx.arrays import Array
from robustcvx.linalg.matrices import as_dense
from robustcvx.model.constraints import Constraint, CustomConstraint, MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.observations import Observations
from robustcvx.model.penalties import Penalty
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term, Untranslatable

# Where two curves are compared: on both sides, over the sizes that a loss's constants have.
_PROBES = np.outer([-1.0, 1.0], np.geomspace(1e-4, 1e4, 41)).ravel()
# A factor within 1e±30 leaves a curve's constants far inside the range of a float.
_LARGEST_LOG_FACTOR = 69.0


class NotByRows(Exception):
    """A problem that passes cannot solve. The message names the declaration at fault."""


class Binding(NamedTuple):
    """A criterion, and the term of the loss on blank observations for each kind of row."""

    criterion: Criterion
    terms: list[Term]
    blank: Observations

    @property
    def is_uniform(self) -> bool:
        """Whether one curve applies to every row as it is."""
        term, *rest = self.terms
        is_weighed = term.weights is not self.blank.row_weights
        return not rest and term.shares_rows(self.blank.whitened) and not is_weighed


def bind(problem: Problem, count: int, weights: Array | None) -> Binding:
    """The criterion of a problem, were it to have `count` rows with these weights."""
    blank = Observations.blank(count, weights)
    # These rows go without their numbers: listing a million would cost a tenth of the fit.
    vars(blank)["standardised"] = Term(blank.A, blank.y, blank.row_weights)
    terms = _terms(problem, blank, 1.0)
    losses = [RowLoss.of(_curve(term)) for term in terms]
    if problem.estimates_scale:
        doubled = _terms(problem, blank, 2.0)
        losses = [_by_scale(_curve(a), _curve(b)) for a, b in zip(terms, doubled, strict=True)]
    constraints = tuple(
        on_x(item, problem.A.shape[1], count)
        for item in problem.constraints
        if not is_shift_limit(item)
    )
    is_minimax, size = terms[0].worst, problem.A.shape[1]
    once = (
        tuple(_bound_once(item, size) for item in own) for own in (constraints, problem.penalties)
    )
    criterion = Criterion(
        tuple(losses), next(once), next(once), problem.estimates_scale, is_minimax
    )
    binding = Binding(criterion, terms, blank)
    if is_minimax and not (binding.is_uniform and criterion.curves[0].quantile == 0.5):
        raise NotByRows("a largest value that is not simply the largest |t|")
    return binding


def is_shift_limit(item: Constraint) -> bool:
    """Whether a constraint is an interval for each residual, which can travel with the rows."""
    return isinstance(item, MaxShift) and item.groups is None


def _curve(term: Term) -> Curve:
    assert term.curve is not None
    return term.curve


def _terms(problem: Problem, blank: Observations, scale: float) -> list[Term]:
    loss = problem.loss.at_scale(scale) if problem.estimates_scale else problem.loss
    try:
        terms = [term for term in _all_terms(loss, blank) if term.weights.any()]
    except Untranslatable as obstacle:
        raise NotByRows(f"a loss that only cvxpy can solve ({obstacle})") from None
    is_lone_maximum = len(terms) == 1 and terms[0].worst
    for term in terms:
        is_by_rows = term.rows is not None or term.shares_rows(blank.whitened)
        if not (is_by_rows and (is_lone_maximum or term.is_separable)):
            raise NotByRows(f"the loss {problem.loss!r}, which is not a sum over the rows,")
    return [_with_factor_in_curve(term, blank) for term in terms]


def _all_terms(loss: Loss, blank: Observations) -> list[Term]:
    if loss.is_convex:
        return loss.terms(blank)
    if loss.is_minimax or loss.is_high_breakdown:
        raise NotByRows(f"the loss {loss!r}, which is not a sum over the rows,")
    seen = blank.whitened
    terms = []
    for rows, curve in loss.row_curves(len(blank.y)):
        own = None if isinstance(rows, slice) else np.sort(rows)
        terms.append(replace(seen if own is None else seen.select(own), curve=curve, rows=own))
    return terms


def _with_factor_in_curve(term: Term, blank: Observations) -> Term:
    """The term with the user's own weights, if its weights are a multiple of those."""
    if term.weights is blank.row_weights:
        return term
    is_whole = term.shares_rows(blank.whitened)
    given = blank.row_weights if is_whole else blank.row_weights[term.rows]
    factor = float(term.weights.max() / (1.0 if term.worst else given.max()))
    is_multiple = np.array_equal(term.weights, factor * (given > 0 if term.worst else given))
    if not (is_multiple and abs(math.log(factor)) < _LARGEST_LOG_FACTOR):
        return term
    return replace(term, curve=_curve(term).scaled(1.0, math.log(factor)), weights=given)


def _are_equal(first: Curve, second: Curve) -> bool:
    """Whether two curves agree wherever they are probed."""
    with np.errstate(all="ignore"):
        values = first.value(_PROBES), second.value(_PROBES)
        return bool(np.allclose(*values, rtol=1e-12, atol=0, equal_nan=True))


def _by_scale(single: Curve, double: Curve) -> RowLoss:
    """Tell the parts that follow the scale from the others, by the curves at scales 1 and 2."""
    fixed, scaled = [], []
    for part, other in zip(single.parts, double.parts, strict=True):
        if _are_equal(Curve.of(part), Curve.of(other)):
            fixed.append(part)
        elif _are_equal(Curve.of(part.scaled(0.5, math.log(4))), Curve.of(other)):
            scaled.append(part)
        else:
            raise NotByRows("a loss that depends on its scale s other than as s² ρ(t/s)")
    loss = RowLoss(tuple(fixed), tuple(scaled), single.constant)
    if scaled and Curve(tuple(scaled)).kinks:
        raise NotByRows("a kink that moves with the estimated scale")
    return loss


@dataclass(frozen=True)
class _WithoutResiduals:
    """A function of (x, r) that ignores r, and so suits any rows."""

    function: Any
    rows: int

    def __call__(self, x: Any, r: Any) -> Any:
        import cvxpy as cp

        return self.function(x, cp.Variable(self.rows))


def on_x(item: Constraint, size: int, count: int) -> Constraint:
    """A constraint that does not involve the `count` residuals, in a form that suits any rows."""
    if isinstance(item, MaxShift):
        raise NotByRows("MaxShift on groups of rows")
    if not isinstance(item, CustomConstraint):
        return item
    import cvxpy as cp

    x = cp.Variable(size)
    stated = item.constraints(x, cp.Variable(count))
    if any(variable is not x for one in stated for variable in one.variables()):
        raise NotByRows("a callable constraint on anything but x (MaxShift limits residuals)")
    return replace(item, f=_WithoutResiduals(item.f, count))


class _Translation:
    """The terms of a callable on x. Every reduced problem asks for them, and they take 10 ms."""

    def __init__(self, item: Any, size: int) -> None:
        try:
            self.terms = item.terms(Observations(np.zeros((1, size)), [0.0]))
        except Untranslatable as obstacle:
            raise NotByRows(f"a declaration that only cvxpy can solve ({obstacle})") from None

    def __call__(self, data: Observations) -> list[Term]:
        return self.terms


def _bound_once(item: Any, size: int) -> Any:
    if not item.is_custom:
        return item
    if isinstance(item, Penalty):
        import cvxpy as cp

        x = cp.Variable(size)
        if any(variable is not x for variable in item.expression(x).variables()):
            raise NotByRows("a penalty with variables of its own")
    twin = copy.copy(item)
    vars(twin)["terms"] = _Translation(item, size)
    return twin


def rows_of(problem: Problem, binding: Binding) -> list[Rows]:
    """The rows of each kind, as views of the problem's A."""
    lower, upper = _limits(problem)
    weights = problem.weights
    if weights is not None and binding.criterion.is_minimax:
        weights = np.sign(weights)
    whole = Rows(problem.A, problem.y, problem.sigma, weights, lower, upper)
    if binding.is_uniform:
        return [whole]
    views, first, is_plain = [], 0, True
    uses = np.zeros(len(whole))
    for kind, term in enumerate(binding.terms):
        members = np.arange(len(whole)) if term.rows is None else term.rows
        factor = as_dense(term.matrix)[:, 0]
        view = whole.restricted(members)
        if (factor != 1).any() or term.offset.any():
            # The term's t is factor · (y − a·x)/σ + offset.
            sigma = (1.0 if view.sigma is None else view.sigma) / factor
            view, is_plain = replace(view, y=view.y + term.offset * sigma, sigma=sigma), False
        is_plain &= np.array_equal(term.weights, binding.blank.row_weights[members])
        uses += np.bincount(members, minlength=len(uses))
        kinds = np.broadcast_to(kind, members.shape)
        views.append(replace(view, weights=term.weights, kinds=kinds, first=first))
        first += len(members)
    is_partition = is_plain and (uses[problem.row_weights > 0] == 1).all()
    if not is_partition and (problem.estimates_scale or lower is not None):
        raise NotByRows("a scale or a shift limit beside a loss that shifts or repeats rows")
    if any(view.sigma is not None for view in views):
        views = [v if v.sigma is not None else replace(v, sigma=np.ones(len(v))) for v in views]
    if all((view.mass == 1).all() for view in views):
        views = [replace(view, weights=None) for view in views]
    return views


def _limits(problem: Problem) -> tuple[Array | None, Array | None]:
    """The interval that all shift limits leave each residual."""
    lower = upper = None
    for item in filter(is_shift_limit, problem.constraints):
        assert isinstance(item, MaxShift)
        low, high = item.interval(problem)
        lower = low if lower is None else np.maximum(lower, low)
        upper = high if upper is None else np.minimum(upper, high)
    if lower is not None and upper is not None:
        weights = problem.weights
        skipped = () if weights is None else (lower[weights == 0], upper[weights == 0])
        if (lower > upper).any() or np.isfinite(skipped).any():
            raise NotByRows("shift limits that cross, or that are on rows without weight")
    return lower, upper
