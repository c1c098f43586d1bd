"""The adjustment itself: screen, fit, find the blunders, and set the datum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InfeasibleError, InputError, listing
from robustcvx.fitting.nonlinear import fit_nonlinear
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import warn
from robustcvx.model.constraints import Constraint, Linear, MaxShift
from robustcvx.model.losses import L2, Loss, Minimax, Power
from robustcvx.model.problem import Problem, as_constraints, as_loss
from robustcvx.survey.assessing import assess
from robustcvx.survey.blunders import Findings, find_blunders, noise_level
from robustcvx.survey.network import Network
from robustcvx.survey.result import Adjustment
from robustcvx.survey.screening import Screening


class NetworkWarning(UserWarning):
    """A network was adjusted, but something in it was left out or assumed."""


@dataclass(frozen=True)
class Options:
    loss: Loss
    solver: Any
    constraints: Sequence[Constraint]
    reject: bool
    significance: float
    skip_unusable: bool
    max_iter: int | None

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
        heavy = isinstance(self.loss, Power) and self.loss.m >= 2
        return self.reject or not (heavy or isinstance(self.loss, L2 | Minimax))


@dataclass(frozen=True)
class State:
    """What a result is made from, and what a later group of observations continues from."""

    screening: Screening
    options: Options
    x: Array
    recursion: Any = None


def adjust(network: Network, options: Options) -> Adjustment:
    screening = Screening(network, options.skip_unusable, {})
    return finish(State(screening, options, np.zeros(screening.equations.size)))


def finish(state: State, fit: Fit | None = None) -> Adjustment:
    """Complete an adjustment from the start `state.x`, which solves it if `fit` is given."""
    screening, options, x = state.screening, state.options, state.x
    equations, datum = screening.equations, screening.datum
    rejected = np.zeros(len(equations.rows), bool)
    if fit is None:
        # Limits are meant for the final fit: a blunder could not meet them.
        search = replace(options, constraints=()) if options.reject else options
        fit, x = _solve(screening, search, x, rejected)
    x = datum.settle(equations, x)
    full = datum.linearise(equations, x)
    if options.seeks_blunders:
        findings = find_blunders(full, options.critical)
    else:
        findings = Findings(full, noise_level(full) if screening.network.rescale else 1.0, {})
    if options.reject:
        rejected = findings.system.rejected
        fit, x = _solve(screening, replace(options, loss=L2(), solver="auto"), x, rejected)
        x = datum.settle(equations, x)
        findings = replace(findings, system=datum.linearise(equations, x, rejected))

    result = assess(replace(state, x=x), fit, findings)
    for note in screening.notes:
        warn(NetworkWarning(note))
    if result.left_out:
        shown = listing((f"{entry.what} ({entry.reason})" for entry in result.left_out), 3)
        warn(NetworkWarning(f"left out: {shown}"))
    return result


def _solve(screening: Screening, options: Options, x: Array, without: Mask) -> tuple[Fit, Array]:
    equations, datum = screening.equations, screening.datum
    kept, columns = np.flatnonzero(~without), datum.solved
    constraints = [_on_rows(c, screening, equations.rows[kept]) for c in options.constraints]
    if datum.defect and not all(isinstance(c, MaxShift) for c in constraints):
        # Constraints on the unknowns refer to the final datum, so it has to hold during the fit.
        columns = np.arange(equations.size)
        constraints.append(Linear(sparse.csr_array(datum.conditions()), lower=0, upper=0))

    def whole(part: Array) -> Array:
        filled = x.copy()
        filled[columns] = part
        return filled

    # Only the residuals matter. As y, their sizes tell the fit how much of them is rounding.
    size = equations.magnitudes
    cov, names = equations.cov[kept][:, kept], equations.names
    precision: dict[str, Any] = (
        {"cov": cov} if cov.nnz > len(kept) else {"sigma": equations.sigma[kept]}
    )
    fit = _naming_conflicts(
        screening,
        kept,
        lambda: fit_nonlinear(
            lambda part: (size - equations.residuals(whole(part)))[kept],
            size[kept],
            x[columns],
            options.loss,
            jacobian=lambda part: equations.jacobian(whole(part))[kept][:, columns],
            constraints=constraints,
            names=[names[column] for column in columns],
            solver=options.solver,
            max_iter=options.max_iter,
            **precision,
        ),
    )
    return fit, whole(fit.x)


def _on_rows(constraint: Constraint, screening: Screening, rows: Indices) -> Constraint:
    """A limit given for the network's rows, restated for those that are used."""
    if not isinstance(constraint, MaxShift):
        return constraint
    count = len(screening.network._observations)
    lower, upper = constraint.interval(Problem(np.ones(count), np.zeros(count), L2()))
    return MaxShift(lower=lower[rows], upper=upper[rows])


def _naming_conflicts(screening: Screening, kept: Indices, run: Callable[[], Fit]) -> Fit:
    try:
        return run()
    except InfeasibleError as error:
        if not error.rows:
            raise
        equations, used = screening.equations, kept[list(error.rows)]
        message = "the shift limits cannot all be met; in conflict are "
        message += listing((equations.observations[row] for row in used), 8)
        if error.smallest_limit is not None:
            message += f". The smallest single limit that can be met is {error.smallest_limit:.6g}"
        raise InfeasibleError(
            message, rows=equations.rows[used].tolist(), smallest_limit=error.smallest_limit
        ) from None
