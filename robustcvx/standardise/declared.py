"""Collect a problem's loss, penalties and constraints as terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.model.loss import Loss
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term, Untranslatable
from robustcvx.standardise.reuse import sweep_of


@dataclass(frozen=True)
class Declared:
    """The terms of each kind, and why any declaration could not be written as terms."""

    loss: tuple[Term, ...]
    penalties: tuple[Term, ...]
    limits: tuple[Term, ...]
    obstacles: tuple[str, ...]


def declare(problem: Problem) -> Declared:
    """Write everything that can be written as terms, without the rows that count for nothing."""
    obstacles, sweep = [], sweep_of(problem)

    def terms(item: Any) -> list[Term]:
        return list(item.terms(problem)) if sweep is None else sweep.terms(problem, item)

    try:
        loss = _in_use(terms(problem.loss))
    except Untranslatable as obstacle:
        obstacles.append(str(obstacle))
        loss = []
    others: list[Term] = []
    for item in (*problem.penalties, *problem.constraints):
        try:
            others += terms(item)
        except Untranslatable as obstacle:
            obstacles.append(str(obstacle))
    if obstacles:
        # The references take every callable as it is written, so no translation is of use.
        others = [term for term in others if not term.translated]
        if not loss or any(term.translated and not term.is_separable for term in loss):
            # A stand-in, from which they get their start and their scaling.
            seen = problem.loss.rows_seen(problem)
            loss = _in_use([replace(seen, curve=ABSOLUTE, translated=True)])
    penalties = _in_use([term for term in others if not term.only_limits])
    limits = [term for term in others if term.only_limits and len(term.offset)]
    return Declared(tuple(loss), tuple(penalties), tuple(limits), tuple(obstacles))


def loss_terms(problem: Problem, loss: Loss) -> list[Term]:
    """A loss on the problem's observations that have a weight."""
    return _in_use(loss.terms(problem))


def _in_use(terms: list[Term]) -> list[Term]:
    kept = (
        term if term.weights.all() else term.select(np.flatnonzero(term.weights)) for term in terms
    )
    return [term for term in kept if len(term.offset)]


def merge_shift_limits(problem: Problem, declared: Declared) -> tuple[Term, ...]:
    """All terms in order, with limits on the observations moved onto the loss's own rows.

    Those rows then stand once in the matrix, not twice.
    """
    first, *rest = declared.loss
    limits = list(declared.limits)
    is_plain = first.is_separable and problem.cov is None and not declared.obstacles
    if is_plain and first.shares_rows(problem.standardised):
        shifts = [term for term in limits if term.on == "residuals" and term.is_separable]
        limits = [term for term in limits if term not in shifts]
        if shifts:
            lower, upper = np.full(len(first.offset), -np.inf), np.full(len(first.offset), np.inf)
            for term in shifts:
                lower[term.rows] = np.maximum(lower[term.rows], term.lower)  # type: ignore[arg-type]
                upper[term.rows] = np.minimum(upper[term.rows], term.upper)  # type: ignore[arg-type]
            if (lower <= upper).all():
                factor = 1.0 if problem.sigma is None else 1 / problem.sigma
                first = replace(first, lower=lower * factor, upper=upper * factor)
                first = replace(first, label=shifts[0].label, on="residuals")
            else:
                limits += shifts
    return (first, *rest, *declared.penalties, *limits)
