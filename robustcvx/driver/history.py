"""The objective at each step of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.progress import report_step
from robustcvx.solvers.base import Task


@dataclass(frozen=True, eq=False)
class History:
    """The way to a fit. It also reads as the sequence of the objectives.

    Attributes
    ----------
    objective : array
        The objective after each step. An interior point's early steps may lie outside the limits.
        A reference gives one entry for each call to its back end.
    iterates : array or None
        x after each step, one to a row, if the solve was asked to ``keep_iterates``.
    """

    objective: Array
    iterates: Array | None = None

    def __len__(self) -> int:
        return len(self.objective)

    def __getitem__(self, index: Any) -> Any:
        return self.objective[index]

    def __iter__(self) -> Iterator[float]:
        return iter(self.objective.tolist())


class Recorder:
    """Collects the steps of one solver, over all of its runs."""

    def __init__(self, name: str, keep_iterates: bool) -> None:
        self._name, self._objectives = name, list[float]()
        self._iterates: list[Array] | None = [] if keep_iterates else None

    def for_task(self, task: Task) -> Callable[[Array, Array], None]:
        """The function that a solver of `task` calls after each step."""
        factor = _factor(task)

        def record(x: Array, t: Array) -> None:
            self._add(task, x, factor * task.form.objective(t))

        return record

    def add_point(self, task: Task, x: Array) -> None:
        """Record an answer that has the user's unknowns only, whose objective may be unknown."""
        known = task.form is task.rows and not task.obstacles and len(x) == task.rows.G.shape[1]
        self._add(
            task,
            x,
            _factor(task) * task.rows.objective(task.rows.residuals(x)) if known else np.nan,
        )

    def _add(self, task: Task, x: Array, objective: float) -> None:
        self._objectives.append(objective)
        if self._iterates is not None:
            self._iterates.append(task.restore(x))
        report_step(self._name, len(self._objectives), objective)

    def history(self) -> History:
        iterates = None if self._iterates is None else np.array(self._iterates)
        return History(np.array(self._objectives), iterates)


def _factor(task: Task) -> float:
    return float(np.exp(min(task.log_factor, 709.0)))
