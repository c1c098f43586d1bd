"""Which path a problem will take, and why."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from robustcvx.aggregation.lazy import LazyProblem
from robustcvx.driver.driver import Driver
from robustcvx.engine.passes import by_rows
from robustcvx.engine.redescending import is_bare
from robustcvx.engine.request import check_problem
from robustcvx.model.epigraph import Epigraph, Largest, Length, Threshold
from robustcvx.model.parts import INF, Part, Piece, PowerPiece
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term
from robustcvx.solvers.registry import accepting, candidates
from robustcvx.standardise.layout import Layout
from robustcvx.text import Text, printable, table

_SEARCH = (
    "Native path: a search from many random starts for the lowest robust scale of the residuals.\n"
    'The loss is not convex: its rows are reweighted from the best start, to "stationary".'
)
_PASSES = "a few passes and small solves replace a full one; the fit names the last solver."


@dataclass(frozen=True, repr=False)
class Explanation:
    """The result of `explain`. It prints as a few lines.

    Attributes
    ----------
    solver : str
        The solver that ``solver="auto"`` starts with.
    native : bool
        Whether that is a native solver, whose answer is certified.
    obstacles : tuple of str
        What prevents the native path, with the atom named.
    solvers : tuple of str
        Every solver that takes the problem.
    text : str
        What it prints.
    """

    solver: str
    native: bool
    obstacles: tuple[str, ...]
    solvers: tuple[str, ...]
    text: str

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return Text(self.text)._repr_html_()


def explain(problem: Problem) -> Explanation:
    """Say which path ``solve(problem)`` will take, and why, without solving it.

    Parameters
    ----------
    problem : Problem
        The declaration to look at.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import robustcvx as rc
    >>> dead_zone = rc.Custom(lambda t: cp.pos(cp.abs(t) - 0.5))
    >>> rc.explain(rc.Problem([1, 1, 1], [1, 2, 9], dead_zone))
    Native path: interior-point, with a certificate.
    The terms, and the rows of each:
      loss  3 rows  kink at -0.5 + kink at 0.5  (translated and checked)
    Solvers that take it: interior-point, ...
    >>> soft_maximum = rc.Custom(lambda t: cp.log_sum_exp(cp.abs(t)))
    >>> rc.explain(rc.Problem([1, 1, 1], [1, 2, 9], soft_maximum)).obstacles
    ('the loss has the atom log_sum_exp',)
    """
    check_problem(problem)
    if isinstance(problem, LazyProblem):
        text = f"Native path, with a certificate. The data are in Dask, so {_PASSES}"
        return Explanation("auto", True, (), ("auto",), text)
    if problem.loss.is_high_breakdown:
        return Explanation("auto", True, (), ("auto",), _SEARCH)
    is_convex = problem.loss.is_convex
    # The convex fits of a sequence all have one form, whatever their weights.
    stated = problem if is_convex else problem.with_loss(problem.loss.majorant(0 * problem.y))
    layout = Layout(stated)
    task = Driver(layout).first_task
    solvers = accepting(task)
    solver = next(s.name for s in candidates("auto", task) if s.name in solvers)
    if not is_convex and is_bare(problem):
        solver = "irls"
    if layout.obstacles:
        lines = [
            f"cvxpy path: {solver}, with a certificate from the cone programme.",
            "There is no native path, because:",
            *(f"  {printable(obstacle)}" for obstacle in layout.obstacles),
        ]
    else:
        lines = [
            f"Native path: {solver}, with a certificate.",
            "The terms, and the rows of each:",
            *(f"  {line}" for line in table(_term_rows(layout), left=4)),
        ]
    lines += _remarks(problem, layout)
    lines.append(f"Solvers that take it: {', '.join(solvers)}.")
    return Explanation(
        solver, not layout.obstacles, layout.obstacles, tuple(solvers), "\n".join(lines)
    )


def _remarks(problem: Problem, layout: Layout) -> list[str]:
    remarks = []
    if layout.lift is not None and layout.lift.count:
        remarks.append(
            f"Auxiliary unknowns, for terms that tie rows together: {layout.lift.count}."
        )
    if problem.estimates_scale:
        remarks.append("The scale is estimated with the fit.")
    if not problem.loss.is_convex:
        remarks.append(
            'The loss is not convex: its rows are reweighted from a Huber start, to "stationary".'
        )
    if by_rows(problem) is not None:
        remarks.append(f"The data are tall, so {_PASSES}")
    return remarks


def _term_rows(layout: Layout) -> list[list[str]]:
    counts: Counter[tuple[str, str, bool]] = Counter()
    for index, term in enumerate(layout.terms):
        is_loss = index < layout.losses
        counts["loss" if is_loss else term.label, _shape(term), term.translated] += len(term.offset)
    return [
        [name, f"{count} row{'s' * (count != 1)}", shape, "(translated and checked)" * translated]
        for (name, shape, translated), count in counts.items()
    ]


def _shape(term: Term) -> str:
    if term.stated is not None:
        return _stated_shape(term.stated)
    words = [" + ".join(map(_describe, term.curve.parts))] if term.curve else []
    if term.worst:
        words = ["the largest absolute value"]
    if term.tail is not None:
        words = [f"the largest {100 * term.tail:g}% of the absolute values"]
    if term.coupling is not None:
        words.append("correlated noise")
    if term.lower is not None:
        limits = "equalities" if (term.lower == term.upper).all() else "limits"
        words.append(f"{term.label} {limits}" if term.curve else limits)
    return ", with ".join(words) + ", on the length of each group" * (term.groups is not None)


def _stated_shape(epigraph: Epigraph) -> str:
    names = {Largest: "maxima", Length: "lengths", Threshold: "sums of the largest"}
    words = [names[type(one)] for one in epigraph.definitions]
    words += [f"the variable {printable(variable.name())}" for variable, _ in epigraph.variables]
    return f"{'curves' if epigraph.costs else 'limits'} with {', '.join(dict.fromkeys(words))}"


def _describe(part: Part) -> str:
    if isinstance(part, PowerPiece):
        return f"power {part.exponent:g} from {part.knot + 0:g}"
    if not isinstance(part, Piece):
        return "smooth part"
    if part.low == part.high:
        return "line"
    if part.is_kink:
        return f"kink at {part.knot + 0:g}"
    ends = (part.knot + part.softness * end + 0 for end in (part.low, part.high))
    is_whole = (part.low, part.high) == (-INF, INF)
    return "parabola" if is_whole else "parabola from {:g} to {:g}".format(*ends)
