"""The options of one solve, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.model.checks import as_positive, as_vector
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver
from robustcvx.solvers.registry import check_choice


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `solve` beside the problem."""

    solver: str | Solver = "auto"
    tol: float | None = None
    max_iter: int | None = None
    x0: Array | None = None
    keep_iterates: bool = False

    @property
    def is_open(self) -> bool:
        """Whether it leaves the method free, and asks nothing of the single steps."""
        return self.solver == "auto" and self.max_iter is None and not self.keep_iterates

    @staticmethod
    def of(
        problem: Problem,
        solver: Any = "auto",
        tol: Any = None,
        max_iter: Any = None,
        x0: Any = None,
        keep_iterates: bool = False,
    ) -> Request:
        """A request from a user's arguments."""
        check_problem(problem)
        choice = check_choice(solver)
        tol = None if tol is None else as_positive(tol, "tol")
        if max_iter is not None and not (isinstance(max_iter, int | np.integer) and max_iter >= 1):
            raise InputError(f"max_iter must be a whole number from 1 up, not {max_iter!r}")
        start = None if x0 is None else as_point(problem, x0, "x0")
        return Request(
            choice, tol, None if max_iter is None else int(max_iter), start, keep_iterates
        )


def check_problem(problem: object) -> None:
    """Refuse anything but a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a robustcvx Problem, not {type(problem).__name__}")


def as_point(problem: Problem, x: Any, name: str) -> Array:
    """A finite vector with an entry for each column. A Series is matched by name."""
    labels: Any = getattr(x, "index", None)
    if (
        hasattr(labels, "equals")
        and problem.names
        and sorted(map(str, labels)) == sorted(problem.names)
    ):
        places = {str(label): place for place, label in enumerate(labels)}
        x = x.iloc[[places[name] for name in problem.names]] if len(places) == len(x) else x
    return as_vector(
        x, name, problem.A.shape[1], each="column", scalar=problem.A.shape[1] == 1
    ).copy()
