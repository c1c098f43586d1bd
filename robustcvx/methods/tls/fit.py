"""Total least squares, plain and robust: fits in which A has errors too."""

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
from robustcvx.methods.tls.result import TLSFit
from robustcvx.methods.tls.search import STATIONARY, Found, lowest_plane
from robustcvx.model.breakdown import MM
from robustcvx.model.losses import Huber
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import Tukey
from robustcvx.model.tuning import threshold_for_efficiency
from robustcvx.solvers.total_least_squares import Plane

_METHODS = ("huber", "mm")
# A wrong cell with a small coefficient leaves its row only a few scales from the plane, where the
# bisquare of 95% efficiency would still follow it.
_EFFICIENCY = 0.85
_PULLED = (
    "outliers have pulled the plane away from most rows. Huber's loss withstands gross errors only "
    "in the column with the largest |coefficient| · sigma; method='mm' withstands them in any"
)


def tls(
    A: Any,
    y: Any,
    *,
    sigma: Any = None,
    exact_columns: Any = (),
    weights: Any = None,
    names: Any = None,
) -> TLSFit:
    """Total least squares: minimise ½‖[R r]/sigma‖² with (A + R) x = y + r, by the SVD.

    With a `sigma` for each cell, this is York's line and its like in more columns. It is then found
    by descents from several starts, and is "stationary".

    Parameters
    ----------
    A, y, sigma, exact_columns, weights, names
        As for `robust_tls`.

    Raises
    ------
    InputError
        If there is no solution, or no single one.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.tls([1, 2, 3], [2, 1, 3]).x.round(9)
    array([1.])
    """
    return robust_tls(
        A,
        y,
        threshold=math.inf,
        sigma=sigma,
        exact_columns=exact_columns,
        weights=weights,
        names=names,
    )


def robust_tls(
    A: Any,
    y: Any,
    *,
    method: str = "huber",
    threshold: float | None = None,
    scale: float | None = None,
    sigma: Any = None,
    exact_columns: Any = (),
    weights: Any = None,
    x0: Any = None,
    names: Any = None,
) -> TLSFit:
    """Total least squares that resists outliers. Neither method is convex.

    "huber" is Fuchs' criterion: minimise Σ ρ([R r]ᵢⱼ/sigmaᵢⱼ) with (A + R) x = y + r, where ρ is
    Huber's function with h = threshold · scale. It withstands gross errors in one column only.
    Fuchs' alternation, with a Newton step after each of its own, descends from plain total least
    squares and from a robust regression of each noisy column on the others. The lowest stationary
    point wins, unless gross outliers have pulled it away from most rows; `message` then says so.

    "mm" withstands them in any column, in up to half of the rows. It is `MM` on each row's distance
    from the plane, (y − A x)ᵢ/‖sigmaᵢ · (x, −1)‖.

    Parameters
    ----------
    A : array, sparse matrix or DataFrame
        No intercept is added.
    y : array
        The m observations.
    method : {"huber", "mm"}
        "huber" withstands gross errors in one column, and "mm" in any.
    threshold : float, optional
        In units of `scale`: by default 1.345 for "huber", where infinity gives plain total least
        squares, and 3.444 for "mm", which keeps 85% efficiency.
    scale : float, optional
        For "huber", by default 1 where `sigma` is given. Otherwise it is the rows' median distance
        from the fitted plane over 0.67449, iterated with the fit to its fixed point. For "mm", by
        default the S scale of the distances.
    sigma : float, array, list or mapping, optional
        The standard deviation of each column of [A y], or an m × (n + 1) array with that of each
        cell. A list has a number or an array for each column. A dict, Series or DataFrame is
        matched by name.
    exact_columns : list of int or str
        The columns of A that carry no error, such as an intercept.
    weights : array, optional
        A weight of 2 counts a row twice, and 0 leaves it out.
    x0 : array, optional
        One more point to start from.
    names : list of str, optional
        The coefficients' names. By default, a DataFrame's column names.

    Raises
    ------
    InputError
        If there is no solution: A has dependent columns, or the best plane is vertical.

    Warns
    -----
    UserWarning
        If outliers have captured a "huber" fit, or pulled it far from that of "mm".

    Examples
    --------
    >>> import robustcvx as rc
    >>> a, y = [1, 2, 3, 4, 5, 6], [0.5, 1, 1.5, 4, 2.5, 3]
    >>> rc.tls(a, y).x.round(2), rc.robust_tls(a, y, scale=0.01).x.round(2)
    (array([0.6]), array([0.5]))
    >>> rc.robust_tls([1, 2, 3, 40, 5, 6], [0.5, 1.1, 1.4, 2, 2.6, 3], method="mm").outliers
    array([[3, 0]])
    """
    data = TLSData(
        Problem(A, y, _loss(method, threshold, scale), weights=weights, names=names),
        sigma,
        exact_columns,
    )
    return fit_data(data, x0, checks_capture=True)


def _loss(method: str, threshold: float | None, scale: Any) -> Any:
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method must be 'huber' or 'mm', not {method!r}")
    if method == "huber":
        return Huber(Huber.threshold if threshold is None else threshold, scale)
    own = threshold_for_efficiency(_EFFICIENCY) if threshold is None else threshold
    return MM(loss=Tukey(own, scale=scale))


def fit_data(data: TLSData, x0: Any, *, checks_capture: bool) -> TLSFit:
    """The fit under the data's own loss, which is Huber's or MM."""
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


def _huber_result(data: TLSData, found: Found, known: float | None, loss: Huber) -> TLSFit:
    plane, estimate = found.plane, data.scale_of(found.plane)
    is_plain = plane.h == math.inf
    scale = known or (0.0 if estimate.is_zero else estimate.value)
    whole = Plane(data.whole, plane.z, plane.h)
    culprits = np.broadcast_to(whole.culprits, len(whole.t))
    least = 4 * data.rounding(plane) + (0.0 if scale else 1e3 * estimate.least)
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


def _fit_mm(data: TLSData, loss: MM, given: list[Array]) -> TLSFit:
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
) -> TLSFit:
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
    return TLSFit(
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
