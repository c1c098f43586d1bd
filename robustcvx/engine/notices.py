"""The warnings that go with a solution."""

from __future__ import annotations

from typing import Any

from robustcvx.engine.solution import Solution
from robustcvx.errors import ConvergenceWarning, RankWarning, listing
from robustcvx.model.problem import Problem
from robustcvx.text import printable


def rank_notices(problem: Problem, dependent: Any) -> list[Warning]:
    """The warning about dependent columns, if there are any."""
    if not len(dependent):
        return []
    names = problem.names
    columns = listing(f"'{printable(names[j])}'" if names else j for j in dependent)
    fault = "is zero or has no effect on the loss" if problem.loss.is_custom else "is zero"
    cause = (
        f"column {columns} {fault}"
        if len(dependent) == 1
        else f"columns {columns} are linearly dependent"
    )
    return [
        RankWarning(
            f"{cause}, so the data do not determine x; this is one of many equally good fits"
        )
    ]


def convergence_notices(result: Solution) -> list[Warning]:
    """The warning about a fit that is not proved optimal, if it is not."""
    if result.status not in ("inaccurate", "iteration_limit"):
        return []
    remedy = "raise max_iter" if result.status == "iteration_limit" else "loosen tol"
    word = f" ({result.message})" if result.message else ""
    ending = result.status.replace("iteration_limit", "at its iteration limit")
    text = (
        f"{result.solver} ended {ending} "
        f"after {result.iterations} iterations{word}; certificate: {result.certificate}. "
        f"Try another solver, or {remedy}"
    )
    return [ConvergenceWarning(text)]
