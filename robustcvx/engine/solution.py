"""What the engine finds, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.driver.multipliers import multipliers
from robustcvx.driver.uniqueness import is_unique
from robustcvx.engine.outliers import Screen
from robustcvx.errors import InputError
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate
from robustcvx.storage import Stored


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Stored):
    """A `Fit` without the methods that fit again. `Fit` describes the attributes."""

    problem: Problem
    x: Array
    residuals: Array
    objective: float
    status: str
    solver: str
    iterations: int
    certificate: Certificate
    history: History
    message: str = ""
    #: The scale that was estimated with the fit, if one was.
    fitted_scale: float | None = field(default=None)
    #: Where the search of a high-breakdown fit ended: for `MM`, the S-estimate.
    initial_x: Array | None = field(default=None)
    #: The user's own cvxpy variables, each with its value at the solution.
    variables: tuple[tuple[Any, Any], ...] = field(default=())

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", self.problem.snapshot())

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.problem, self.x, self.residuals, self.fitted_scale)

    @property
    def scale(self) -> float:
        """The standard deviation of an ordinary residual r/sigma.

        It is the loss's own scale where it has one, else 1 where `sigma` or `cov` is given, else a
        robust estimate from the residuals.
        """
        return self._screen.rule.scale if self.fitted_scale is None else self.fitted_scale

    @property
    def outliers(self) -> Indices:
        """The flagged rows.

        Under Huber's loss, those whose outlier variable is not zero. Under other losses, those more
        than three scales out.
        """
        return self._screen.screening.rows

    @property
    def outlier_sizes(self) -> Array:
        """The size of each of `outliers`, in y's units.

        Under Huber's loss it is the outlier variable, the part of the residual beyond the
        threshold. Under other losses it is the residual.
        """
        return self._screen.screening.sizes

    @cached_property
    def unique(self) -> bool | None:
        """Whether no other x is optimal, for L1, quantile and minimax fits; else None."""
        return is_unique(self.problem)

    @cached_property
    def duals(self) -> tuple[Any, ...]:
        """What each limit costs: the fall in the objective for each unit by which it is relaxed.

        There is an entry for each of `problem.constraints`: an array over the observations for
        `MaxShift`, over the coefficients for `Bounds`, and over the rows of `Linear`. A value is
        positive where the upper limit is active, negative where the lower one is, and else zero.
        Each row of a group shows its group's value. For a callable, the entry is a list with
        cvxpy's `dual_value` of each of its constraints.

        An estimated scale, and the weights of a redescending loss, are held at their final values.

        Examples
        --------
        >>> import robustcvx as rc
        >>> fit = rc.fit([1, 1, 1], [1, 2, 9], rc.L2(), constraints=[rc.MaxShift(4.5)])
        >>> fit.duals[0].round(6)
        array([0. , 0. , 1.5])
        """
        problem, loss = self.problem, self.problem.loss
        if not problem.constraints:
            return ()
        if not isinstance(self.residuals, np.ndarray):
            raise InputError("dual values need the data in memory")
        if self.fitted_scale:
            loss = loss.at_scale(self.fitted_scale)
        if not loss.is_convex:
            loss = loss.majorant(problem.whitened.offset - problem.whitened.matrix @ self.x)
        return multipliers(problem.with_loss(loss), self.x)

    @property
    def coefficients(self) -> dict[str, float]:
        """x by name."""
        return dict(zip(self.problem.labels, self.x.tolist(), strict=True))
