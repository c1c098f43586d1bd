"""A fit's observations, in the form that plots and pages need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.methods.tls.result import TLSFit
from robustcvx.model.checks import as_vector
from robustcvx.model.constraints import MaxShift


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """One entry per observation in each array.

    Attributes
    ----------
    numbers : array of int
        What each row is called: its index, or its line in a file. `number_word` says which.
    lower, upper : array or None
        The limits on the residuals.
    x, groups : array or None
        The variable to draw the fit against, and labels that each have their own curve.
    ids : array of str or None
        A name for each row, from the column `id_name`.
    culprits : array of str or None
        In total least squares, the columns whose cells in the row are outlying.
    """

    observed: Array
    fitted: Array
    residuals: Array
    flagged: Mask
    numbers: Indices
    sigma: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    x: Array | None = None
    groups: Any = None
    ids: Any = None
    culprits: Any = None
    is_sample: bool = False
    id_name: str = "id"
    number_word: str = "row"
    x_name: str = "x"
    y_name: str = "y"
    title: str = ""

    @property
    def standardised(self) -> Array:
        """The residuals, over their standard deviations where those are known."""
        return self.residuals if self.sigma is None else self.residuals / self.sigma

    @staticmethod
    def joined(parts: Sequence[Points]) -> Points:
        """The observations of several parts of one table."""
        values: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._arrays()
        }
        return replace(parts[0], **values)

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, rows: Indices | Mask) -> Points:
        """Some of the observations."""
        return replace(self, **{name: values[rows] for name, values in self._arrays().items()})

    def worst(self, most: int | None = None) -> Indices:
        """The flagged rows, largest standardised residual first."""
        rows = np.flatnonzero(self.flagged)
        return rows[np.argsort(-np.abs(self.standardised[rows]), kind="stable")[:most]]


def problem_of(fit: Any) -> Any:
    """The problem that holds a fit's data."""
    if isinstance(fit, TLSFit):
        return fit._data
    if not hasattr(fit, "problem") or not isinstance(fit.residuals, np.ndarray):
        raise InputError("this plot needs the result of one fit, on data held in memory")
    return fit.problem


def _tls_name(fit: TLSFit) -> str:
    if fit.options.get("method") == "mm":
        return "MM TLS"
    return "TLS" if fit.options["threshold"] == np.inf else "Robust TLS"


def points_of(fit: Any, x: Any = None) -> Points:
    """All the rows of a fit. Without `x`, a design's only varying column serves as one."""
    problem, count, is_total = problem_of(fit), len(fit.residuals), isinstance(fit, TLSFit)
    flagged = np.zeros(count, dtype=bool)
    flagged[fit.outliers[:, 0] if is_total else fit.outliers] = True
    shifts = (c for c in problem.constraints if isinstance(c, MaxShift) and c.groups is None)
    limits = [shift.interval(problem) for shift in shifts]
    points = Points(
        observed=problem.y,
        fitted=problem.A @ fit.x,  # y − r would lose the fit under a blunder of 1e20
        residuals=fit.residuals,
        flagged=flagged,
        numbers=np.arange(count),
        sigma=problem.deviations,
        lower=np.max([lower for lower, _ in limits], axis=0) if limits else None,
        upper=np.min([upper for _, upper in limits], axis=0) if limits else None,
        title=_tls_name(fit) if is_total else loss_name(problem.loss),
    )
    if x is not None:
        return replace(points, x=as_vector(x, "x", count), x_name=getattr(x, "name", None) or "x")
    A = problem.A
    spans = A.max(axis=0) - A.min(axis=0)
    varying = np.flatnonzero(spans.toarray() if sparse.issparse(spans) else spans)
    if len(varying) != 1:
        return points
    column = A @ np.eye(1, A.shape[1], varying[0])[0]
    return replace(points, x=column, x_name=problem.names[varying[0]] if problem.names else "x")


def solver_name(fit: Any) -> str:
    """The solver that ran. Total least squares has only the one."""
    return getattr(fit, "solver", "tls")


def loss_name(loss: Any) -> str:
    """A loss as it would be written, with only the numbers that are set.

    >>> from robustcvx.model.losses import L1, Huber
    >>> loss_name(L1()), loss_name(Huber())
    ('L1', 'Huber(1.345)')
    """
    if getattr(loss, "is_high_breakdown", False):
        return repr(loss).removesuffix("()")
    settings = [getattr(loss, name) for name in getattr(loss, "__dataclass_fields__", ())]
    numbers = [f"{value:g}" for value in settings if type(value) in (int, float)]
    return type(loss).__name__ + (f"({', '.join(numbers)})" if numbers else "")
