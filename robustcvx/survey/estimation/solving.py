"""A network's equations as one nonlinear fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InfeasibleError, InputError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.model.constraints import Constraint, Linear, MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.losses import L2, Loss
from robustcvx.model.problem import Problem, as_constraints, as_loss
from robustcvx.survey.model.fitting import fit_equations
from robustcvx.survey.model.screening import Screening


@dataclass(frozen=True)
class Options:
    loss: Loss
    solver: Any
    constraints: Sequence[Constraint]
    reject: bool
    significance: float
    skip_unusable: bool
    max_iter: int | None
    reweight: bool = False

    def __post_init__(self) -> None:
        vars(self).update(loss=as_loss(self.loss), constraints=as_constraints(self.constraints))
        if not 0 < self.significance < 1:
            raise InputError(f"significance must lie between 0 and 1, not {self.significance}")

    @property
    def critical(self) -> float:
        return float(-ndtri(self.significance / 2))

    @property
    def seeks_blunders(self) -> bool:
        """Whether blunders are set aside; least squares and its kin follow them unless told to."""
        curve = self.curve
        is_heavy = curve is not None and len(curve.parts) == 1 and curve.exponent > 2
        return self.reject or not (self.is_least_squares or is_heavy or self.loss.is_minimax)

    @property
    def curve(self) -> Curve | None:
        """The loss's curve, if all observations share one."""
        return self.loss.sole_curve(2)

    @property
    def is_least_squares(self) -> bool:
        return self.curve is not None and self.curve.is_square


def solve(
    screening: Screening, options: Options, x: Array, without: Mask | None = None
) -> tuple[Fit, Array]:
    """The fit from x of all rows but those `without`, and all the unknowns after it."""
    fit, x, notices = solve_silently(screening, options, x, without)
    for notice in notices:
        warn(notice)
    return fit, x


def solve_silently(
    screening: Screening, options: Options, x: Array, without: Mask | None = None
) -> tuple[Fit, Array, list[Warning]]:
    """`solve`, with its warnings handed back."""
    equations, datum = screening.equations, screening.datum
    kept = np.arange(len(equations.rows)) if without is None else np.flatnonzero(~without)
    columns = datum.solved
    constraints = [_on_rows(c, screening, equations.rows[kept]) for c in options.constraints]
    if datum.defect and not all(isinstance(c, MaxShift) for c in constraints):
        # Constraints on the unknowns refer to the final datum, so it has to hold during the fit.
        columns = np.arange(equations.size)
        constraints.append(Linear(sparse.csr_array(datum.conditions()), lower=0, upper=0))
    settings = {"constraints": constraints, "solver": options.solver, "max_iter": options.max_iter}
    try:
        return fit_equations(equations, kept, columns, x, options.loss, **settings)
    except InfeasibleError as error:
        if not error.rows:
            raise
        raise _with_observations_named(error, screening, kept) from None


def _on_rows(constraint: Constraint, screening: Screening, rows: Indices) -> Constraint:
    """A limit given for the network's rows, restated for those that are used."""
    if not isinstance(constraint, MaxShift):
        return constraint
    count = len(screening.network._observations)
    lower, upper = constraint.interval(Problem(np.ones(count), np.zeros(count), L2()))
    return MaxShift(lower=lower[rows], upper=upper[rows])


def _with_observations_named(
    error: InfeasibleError, screening: Screening, kept: Indices
) -> InfeasibleError:
    equations, used = screening.equations, kept[list(error.rows)]
    message = "the shift limits cannot all be met; in conflict are "
    message += listing((equations.observations[row] for row in used), 8)
    if error.smallest_limit is not None:
        message += f". The smallest single limit that can be met is {error.smallest_limit:.6g}"
    rows = equations.rows[used].tolist()
    return InfeasibleError(message, rows=rows, smallest_limit=error.smallest_limit)
