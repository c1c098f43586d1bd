"""Find a total least squares plane, and state it in the user's terms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.driver.history import History
from robustcvx.engine.request import as_point
from robustcvx.errors import ConvergenceWarning, InputError, warn
from robustcvx.linalg.threads import threads_for
from robustcvx.methods.tls import orthogonal_mm
from robustcvx.methods.tls.capture import is_pulled
from robustcvx.methods.tls.data import TLSData
from robustcvx.methods.tls.search import STATIONARY, Found, lowest_plane
from robustcvx.model.breakdown import MM
from robustcvx.model.losses import Huber
from robustcvx.solvers.total_least_squares import Plane

_PULLED = (
    "outliers have pulled the plane away from most rows. Huber's loss withstands gross errors only "
    "in the column with the largest |coefficient| · sigma; method='mm' withstands them in any"
)


def estimate(data: TLSData, x0: Any, *, checks_capture: bool) -> dict[str, Any]:
    """The fields of the fit under the data's own loss, which is Huber's or MM."""
    loss: Any = data.problem.loss
    given = [] if x0 is None else [data.normal(as_point(data.problem, x0, "x0"))]
    with np.errstate(over="ignore", under="ignore"), threads_for(data.cloud.M.shape[1]):
        if loss.is_high_breakdown:
            return _fit_mm(data, loss, given)
        is_known = data.given_sigma is not None and not loss.asks_for_scale
        known = loss.given_scale or (1.0 if is_known else None)
        found = lowest_plane(data, given, loss.threshold, known)
        is_robust = loss.threshold < math.inf
        _check_solvable(data, found, "; if one may be, use method='mm'" * is_robust)
        if checks_capture and is_robust and is_pulled(data, found.plane, known):
            found.message = _PULLED
            warn(UserWarning(_PULLED))
    return _huber_result(data, found, known, loss)


def _check_solvable(data: TLSData, found: Found, remedy: str = "") -> None:
    if data.is_vertical(found.plane) or not found.is_single:
        raise InputError(
            "there is no total least squares solution, or no single one: a plane parallel to the y "
            "axis fits as well as any. Check that y depends on A, that sigma suits the columns' "
            f"units, that an intercept is in exact_columns, and that no cell is wildly out{remedy}"
        )


def _huber_result(data: TLSData, found: Found, known: float | None, loss: Huber) -> dict[str, Any]:
    plane, spread = found.plane, data.scale_of(found.plane)
    is_plain = plane.h == math.inf
    scale = known or (0.0 if spread.is_zero else spread.value)
    whole = Plane(data.whole, plane.z, plane.h)
    culprits = np.broadcast_to(whole.culprits, len(whole.t))
    least = 4 * data.rounding(plane) + (0.0 if scale else 1e3 * spread.least)
    sizes = np.abs(plane.outliers) / (1.0 if data.variances is None else np.sqrt(plane.square))
    return _result(
        data,
        found,
        _corrections(data, whole.moves, whole.outliers / plane.c[culprits], culprits),
        data.used[sizes > least],
        status="optimal" if is_plain and data.variances is None else "stationary",
        objective=plane.objective if scale or is_plain else 0.0,
        scale=scale,
        options={"threshold": loss.threshold, "scale": loss.scale},
    )


def _fit_mm(data: TLSData, loss: MM, given: list[Array]) -> dict[str, Any]:
    final: Any = loss.final_loss
    found, scale, least = orthogonal_mm.fit(data, final, given)
    _check_solvable(data, found)
    whole = Plane(data.whole, found.plane.z, math.inf)
    rows, culprits = orthogonal_mm.outlying_cells(whole, max(scale, least))
    moves, sizes = whole.moves, np.zeros(len(whole.t))
    moves[rows], sizes[rows] = 0.0, whole.t[rows] / whole.c[culprits[rows]]
    rows = np.intersect1d(rows, data.used)
    if not scale and len(rows):
        fitted = len(data.used) - len(rows)
        found.message = f"exact fit: {fitted} of the {len(data.used)} rows lie on it"
        warn(UserWarning(f"{found.message}, so the scale is 0, and all other rows are outliers"))
    return _result(
        data,
        found,
        _corrections(data, moves, sizes, culprits),
        rows,
        status="stationary",
        objective=found.objectives[-1] if scale else 0.0,
        scale=scale,
        options={"method": "mm", "threshold": final.threshold, "scale": final.scale},
    )


def _corrections(
    data: TLSData, moves: Array, sizes: Array, culprits: Indices
) -> tuple[Array, Indices, Array]:
    """In the user's terms: the corrections of [A y], each row's culprit, and its outlier."""
    corrections = np.zeros(data.whole.M.shape)
    corrections[:, data.noisy] = -moves * data.sigma
    columns, sizes = data.noisy[culprits], sizes * data.sigma[culprits]
    corrections[np.arange(len(columns)), columns] -= sizes
    return corrections, columns, sizes


def _result(
    data: TLSData,
    found: Found,
    cells: tuple[Array, Indices, Array],
    rows: Indices,
    *,
    status: str,
    objective: float,
    scale: float,
    options: dict[str, Any],
) -> dict[str, Any]:
    plane, (corrections, columns, sizes) = found.plane, cells
    if plane.stationarity > STATIONARY or not found.is_settled:
        status = "inaccurate"
        cause = f"the gradient's relative size is still {plane.stationarity:.1e}"
        cause = cause if found.is_settled else "the scale did not settle; give scale or sigma"
        warn(ConvergenceWarning(f"total least squares ended inaccurate: {cause}"))
    shared = {
        "sigma": data.given_sigma,
        "exact_columns": tuple(data.exact.tolist()),
        "weights": data.problem.weights,
    }
    return dict(  # noqa: C408
        x=data.unknowns(plane),
        status=status,
        correction_A=corrections[:, :-1],
        correction_y=corrections[:, -1],
        outliers=np.column_stack([rows, columns[rows]]),
        outlier_sizes=sizes[rows],
        objective=objective,
        scale=scale,
        stationarity=plane.stationarity,
        iterations=len(found.objectives) - 1,
        history=History(np.array(found.objectives)),
        options=options | shared,
        message=found.message,
        _data=data.problem,
    )
