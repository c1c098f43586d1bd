"""The observation equations as one nonlinear fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.methods.nonlinear.fit import fit_nonlinear_quietly
from robustcvx.model.losses import Loss
from robustcvx.model.penalties import Ridge
from robustcvx.model.problem import Problem
from robustcvx.survey.model.equations import Equations


def fit_equations(
    equations: Equations, rows: Indices, columns: Indices, x: Array, loss: Loss, **options: Any
) -> tuple[Fit, Array, list[Warning]]:
    """Fit these rows by these unknowns, from x. Returns the fit, all unknowns, and the warnings."""

    def whole(part: Array) -> Array:
        filled = x.copy()
        filled[columns] = part
        return filled

    # Only the residuals matter. As y, their sizes tell the fit how much of them is rounding.
    size = equations.magnitudes
    cov, names = equations.cov[rows][:, rows], equations.names
    options |= {"cov": cov} if cov.nnz > len(rows) else {"sigma": equations.sigma[rows]}
    if not len(columns):
        return _without_unknowns(equations.residuals(x)[rows], loss, options), x, []
    fit, notices = fit_nonlinear_quietly(
        lambda part: (size - equations.residuals(whole(part)))[rows],
        size[rows],
        x[columns],
        loss,
        jacobian=lambda part: equations.jacobian(whole(part))[rows][:, columns],
        names=[names[column] for column in columns],
        **options,
    )
    return fit, whole(fit.x), notices


def _without_unknowns(misclosures: Array, loss: Loss, options: dict[str, Any]) -> Fit:
    """The fit of a check between fixed points.

    A fit needs an unknown, so it gets one that no row depends on and that a penalty keeps at 0.
    """
    stated = {name: options[name] for name in ("cov", "sigma", "constraints") if name in options}
    problem = Problem(
        np.zeros((len(misclosures), 1)), misclosures, loss, penalty=Ridge(1), **stated
    )
    return solve_quietly(problem)[0]
