"""Quantile fits that must not cross, as one problem whose limits are added as they are needed."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.matrices import is_sparse, stack_rows
from robustcvx.methods.joint_quantiles import Aggregated, joined
from robustcvx.model.constraints import Linear
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import ROUNDING, lower_median, spread, typical_size

# Of the rows at which two neighbours cross, this many of the worst join the limits in each round.
_ROWS_A_ROUND = 200


class Crossings:
    """Measures how far each quantile lies above the one below it, at some points."""

    def __init__(self, fits: Sequence[Fit], points: Matrix) -> None:
        middle = fits[len(fits) // 2]
        used, y = middle.problem.row_weights > 0, middle.problem.y
        noise = ROUNDING * lower_median(np.abs(y[used]))
        level = typical_size(middle.residuals[used], noise, len(middle.x), spread(y[used]))
        largest = np.abs([fit.x for fit in fits]).max(axis=0)
        self.points = points
        self.play = 10 * middle.certificate.tol * level + 4 * ROUNDING * (abs(points) @ largest)

    def gaps(self, x: Sequence[Array] | Array) -> Array:
        """For each pair of neighbours and each point; within ±1 the two cannot be told apart."""
        return (self.points @ np.diff(x, axis=0).T).T / self.play


def uncross(fits: list[Fit], further: Matrix, options: dict[str, Any]) -> list[Fit]:
    """The joint optimum without crossings, from the separate fits of rising quantiles.

    An optimum under some of the limits that meets all the others is the optimum under all.
    """
    problem, count = fits[0].problem, len(fits)
    points = problem.A[np.flatnonzero(problem.row_weights)]
    if further is not None:
        points = stack_rows([points, further], sparse=is_sparse(points))
    crossings, x = Crossings(fits, points), np.array([fit.x for fit in fits])
    limited = np.zeros((count - 1, points.shape[0]), dtype=bool)
    joint, iterations, parts = None, sum(fit.iterations for fit in fits), list[Aggregated]()
    # Rows are widened first, since crossings mean little while a folded row is on the wrong side.
    while sum(part.widen(own) for part, own in zip(parts, x, strict=False)) or _limit_worst(
        limited, crossings.gaps(x)
    ):
        parts = parts or [Aggregated(fit.problem, fit.x) for fit in fits]
        whole = joined([part.problem() for part in parts])
        rising = Linear(_differences(points, limited), lower=0.0)
        whole = replace(whole, constraints=[*whole.constraints, rising])
        joint = solve_quietly(whole, x0=x.ravel(), **options)[0]
        x, iterations = joint.x.reshape(count, -1), iterations + joint.iterations
    family = _Family([fit.problem for fit in fits], further)
    if joint is not None:
        touching = crossings.gaps(x) <= 10
        joint = replace(joint, iterations=iterations)
        fits = [_part(joint, fits[k].problem, x, k, points, touching) for k in range(count)]
    return [
        _Member(**{f.name: getattr(fit, f.name) for f in fields(fit)}, family=family, place=place)
        for place, fit in enumerate(fits)
    ]


def _limit_worst(limited: Mask, gaps: Array) -> bool:
    """Mark the worst crossings that have no limit yet, and say whether there were any."""
    before = limited.sum()
    for marks, own in zip(limited, gaps, strict=True):
        crossed = np.flatnonzero((own < -1) & ~marks)
        marks[crossed[np.argsort(own[crossed])[: max(_ROWS_A_ROUND, marks.sum())]]] = True
    return bool(limited.sum() > before)


def _differences(points: Matrix, limited: Mask) -> Matrix:
    """The rows a (xₖ₊₁ − xₖ) for the marked points."""
    steps = np.diff(np.eye(len(limited) + 1), axis=0)
    blocks = (
        sp.kron(step[None, :], sp.csr_array(points[np.flatnonzero(marks)]))
        for step, marks in zip(steps, limited, strict=True)
        if marks.any()
    )
    return stack_rows(list(blocks), sparse=True)


def _part(joint: Fit, problem: Problem, x: Array, k: int, points: Matrix, touching: Mask) -> Fit:
    """One quantile of the joint fit. Its problem holds the neighbours that it rests on."""
    residuals = problem.y - problem.A @ x[k]
    t = residuals if problem.sigma is None else residuals / problem.sigma
    objective = float(problem.row_weights @ problem.loss.value(t))
    if problem.penalties:
        objective = Evaluation(Layout(problem), x[k]).objective()
    limits = []
    for pair, side in ((k - 1, "lower"), (k, "upper")):
        if 0 <= pair < len(touching) and touching[pair].any():
            rows = points[np.flatnonzero(touching[pair])]
            limits.append(Linear(rows, **{side: rows @ x[k]}))
    return replace(
        joint,
        problem=replace(problem, constraints=[*problem.constraints, *limits]),
        x=x[k],
        residuals=residuals,
        objective=objective,
    )


@dataclass(eq=False)
class _Family:
    """What the quantiles of one call share, so that one bootstrap refit serves them all."""

    problems: list[Problem]
    further: Matrix
    refits: dict[bytes, list[tuple[Array, str]]] = field(default_factory=dict)

    def refit(self, changes: dict[str, Array]) -> list[tuple[Array, str]]:
        key = hashlib.sha256(b"".join(values.tobytes() for values in changes.values())).digest()
        if key not in self.refits:
            first: Any = replace(self.problems[0], **changes)  # type: ignore[arg-type]
            fits = [solve_quietly(first.with_loss(one.loss))[0] for one in self.problems]
            self.refits[key] = [(fit.x, fit.status) for fit in uncross(fits, self.further, {})]
        return self.refits[key]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Member(Fit):
    """A quantile whose bootstrap refits its neighbours too."""

    family: _Family
    place: int

    def _refit(self, **changes: Any) -> tuple[Array, str]:
        return self.family.refit(changes)[self.place]
