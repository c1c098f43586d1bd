"""Total least squares, plain and robust: fits in which A has errors too."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.history import History
from robustcvx.engine.request import as_point
from robustcvx.errors import ConvergenceWarning, InputError, warn
from robustcvx.linalg.threads import threads_for
from robustcvx.methods.tls.data import TLSData, rough_regression
from robustcvx.methods.tls.result import TLSFit
from robustcvx.model.losses import Huber
from robustcvx.model.problem import Problem
from robustcvx.solvers.total_least_squares import Cloud, Plane, descend, narrow
from robustcvx.standardise.scale import Scale, settle
from robustcvx.standardise.sizes import NORMAL_MEDIAN, lower_median, weighted_median

_STATIONARY = 1e-8
# A plane that lies this many times further from the typical row than another does has been
# captured by outliers.
_CAPTURED = 5.0
_CAPTURED_TEXT = (
    "outliers have pulled the plane away from most rows. Robust total least squares withstands "
    "gross errors only in the column with the largest |coefficient| · sigma; find them with a "
    "Huber or L1 fit, and leave them out"
)
_MOST_SEARCHES = 4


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

    See `robust_tls` for the arguments.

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
    threshold: float = 1.345,
    scale: float | None = None,
    sigma: Any = None,
    exact_columns: Any = (),
    weights: Any = None,
    x0: Any = None,
    names: Any = None,
) -> TLSFit:
    """Fuchs' robust total least squares: minimise Σ ρ([R r]ᵢⱼ/sigmaⱼ) with (A + R) x = y + r.

    ρ is Huber's function with h = threshold · scale. The problem is not convex. Fuchs' alternation,
    with a Newton step after each of its own, descends from plain total least squares and from a
    robust regression of each noisy column on the others. The lowest stationary point wins, unless
    gross outliers have pulled it away from most rows; `message` then says so.

    Parameters
    ----------
    A : array, sparse matrix or DataFrame
        No intercept is added.
    y : array
    threshold : float
        In units of `scale`. Infinity gives plain total least squares.
    scale : float, optional
        By default 1 where `sigma` is given. Otherwise it is the rows' median distance from the
        fitted plane over 0.67449, iterated with the fit to its fixed point.
    sigma : float, array or mapping, optional
        The standard deviation of each column of [A y]. A dict or Series is matched by name.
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
        If gross outliers have captured every stationary point that was found.

    Examples
    --------
    >>> import robustcvx as rc
    >>> a, y = [1, 2, 3, 4, 5, 6], [0.5, 1, 1.5, 4, 2.5, 3]
    >>> rc.tls(a, y).x.round(2), rc.robust_tls(a, y, scale=0.01).x.round(2)
    (array([0.6]), array([0.5]))
    """
    loss = Huber(threshold, scale)
    data = TLSData(Problem(A, y, loss, weights=weights, names=names), sigma, exact_columns)
    given = [] if x0 is None else [data.normal(as_point(data.problem, x0, "x0"))]
    known = loss.given_scale or (None if sigma is None or loss.asks_for_scale else 1.0)
    plain, is_single = _singular_plane(data.cloud)
    starts = []
    with np.errstate(over="ignore", under="ignore"), threads_for(len(plain)):
        if loss.threshold == math.inf:
            found = _Found(*descend(Plane(data.cloud, plain, math.inf)))
        else:
            starts = [*given, plain, *_column_regressions(data.cloud)]
            if known is None:
                found = _with_estimated_scale(data, starts, loss.threshold)
            else:
                found = _search(data.cloud, starts, loss.threshold * known)
    if data.is_vertical(found.plane) or not (is_single or found.plane.outlying.any()):
        raise InputError(
            "there is no total least squares solution, or no single one: a plane parallel to the y "
            "axis fits as well as any. Check that y depends on A, that sigma suits the columns' "
            "units, that an intercept is in exact_columns, and that no cell is wildly out"
        )
    if starts and _is_captured(data, found.plane, starts, known):
        found.message = _CAPTURED_TEXT
        warn(UserWarning(_CAPTURED_TEXT))
    options = {
        "threshold": loss.threshold,
        "scale": loss.scale,
        "sigma": None if sigma is None else np.array(data.given_sigma, dtype=float).squeeze(),
        "exact_columns": tuple(data.exact.tolist()),
        "weights": data.problem.weights,
    }
    return _as_fit(data, found, known, options)


@dataclass
class _Found:
    plane: Plane
    objectives: list[float]
    message: str = ""
    is_settled: bool = True


def _singular_plane(cloud: Cloud) -> tuple[Array, bool]:
    """The z of plain total least squares, and whether Golub and Van Loan's condition holds."""
    k, size = cloud.noisy, cloud.M.shape[1]
    upper, fixed = np.zeros((size, size)), size - k
    rows = np.roll(cloud.M, fixed, axis=1) * np.sqrt(cloud.weights)[:, None]
    upper[: len(rows)] = np.linalg.qr(rows, mode="r")
    _, values, right = np.linalg.svd(upper[fixed:, fixed:])
    without_y = np.linalg.svd(upper[fixed:, fixed:-1], compute_uv=False).min(initial=np.inf)
    rest = np.linalg.solve(upper[:fixed, :fixed], -upper[:fixed, fixed:] @ right[-1])
    return np.concatenate([right[-1], rest]), bool(values[-1] < without_y * (1 - 1e-12))


def _column_regressions(cloud: Cloud) -> list[Array]:
    """A z for each column that the outliers might be in."""
    M, weights = cloud.M, cloud.weights
    return [
        np.insert(-rough_regression(np.delete(M, j, axis=1), M[:, j], weights), j, 1.0)
        for j in range(cloud.noisy)
    ]


def _typical(plane: Plane) -> float:
    """The median distance of the rows that a plane does not have to pass through."""
    distances = plane.distances
    spare = np.argsort(distances)[min(len(plane.z) - 1, len(distances) - 1) :]
    return weighted_median(distances[spare], plane.cloud.weights[spare])


def _search(cloud: Cloud, starts: list[Array], h: float) -> _Found:
    """The lowest end of the descents that outliers have not captured."""
    ends = []
    for z in starts:
        plane, objectives = narrow(Plane(cloud, z, h))
        # Only z is kept, since a plane holds arrays as large as the data.
        ends.append((objectives, plane.z, _typical(plane), plane.stationarity <= _STATIONARY))
    ends = [end for end in ends if end[3]] or ends
    allowed = _CAPTURED * max(min(end[2] for end in ends), h / 2)
    best = min((end for end in ends if end[2] <= allowed), key=lambda end: end[0][-1])
    lowest = min(end[0][-1] for end in ends)
    message = (
        f"a plane with the lower objective {lowest:.6g} was set aside: it follows the outliers, "
        "and lies far from most rows"
    )
    return _Found(Plane(cloud, best[1], h), best[0], message if lowest < best[0][-1] else "")


def _is_captured(data: TLSData, plane: Plane, starts: list[Array], known: float | None) -> bool:
    """Whether one of the starts is much nearer to the typical row than the end is."""
    nearest = min(_typical(Plane(data.cloud, z, math.inf)) for z in starts)
    # A plane that is still close, against the spread of the data, has only been nudged.
    spread = min(lower_median(np.abs(column)) for column in data.cloud.M.T[: data.cloud.noisy])
    floor = max(known * NORMAL_MEDIAN if known else 100 * _scale_of(data, plane).least, spread / 50)
    has_spare_rows = len(plane.t) >= 4 * len(plane.z)
    return has_spare_rows and _typical(plane) > _CAPTURED * max(nearest, floor)


def _scale_of(data: TLSData, plane: Plane) -> Scale:
    distances, noise = plane.distances, lower_median(data.rounding(plane))
    sizes = np.abs(data.cloud.M[:, plane.lead])
    level = min(float(distances.max()), lower_median(sizes[sizes > 0]))
    median = weighted_median(
        distances, None if data.problem.weights is None else data.cloud.weights
    )
    least = max(1e-10 * level, 10 * noise, 1e-100)
    return Scale(max(median / NORMAL_MEDIAN, least), least, noise, level)


def _with_estimated_scale(data: TLSData, starts: list[Array], threshold: float) -> _Found:
    """Settle the scale with one plane, then search again at that scale, until both agree."""
    cloud = data.cloud
    first = min((Plane(cloud, z, math.inf) for z in starts), key=_typical)
    scale = max(_typical(first) / NORMAL_MEDIAN, _scale_of(data, first).least)
    found = _search(cloud, starts, threshold * scale)

    def refit(scale: float) -> Scale:
        found.plane, found.objectives = narrow(Plane(cloud, found.plane.z, threshold * scale))
        return _scale_of(data, found.plane)

    for search in range(_MOST_SEARCHES):
        settle(refit, found.plane.h / threshold, 1e-11)
        if search == _MOST_SEARCHES - 1:
            break
        rival = _search(cloud, starts, found.plane.h)
        rise = found.plane.rise_to(rival.plane) / (found.plane.h**2 * cloud.weights.sum())
        if abs(rise) <= 1e-9:
            found.objectives, found.message = rival.objectives, rival.message
        if rise >= -1e-9:
            break
        found = rival
    reached = _scale_of(data, found.plane)
    miss = abs(found.plane.h / threshold - reached.value)
    found.is_settled = reached.is_zero or miss <= 1e-6 * reached.value + reached.noise
    return found


def _as_fit(data: TLSData, found: _Found, known: float | None, options: dict[str, Any]) -> TLSFit:
    plane, estimate = found.plane, _scale_of(data, found.plane)
    is_plain = plane.h == math.inf
    scale = known or (0.0 if estimate.is_zero else estimate.value)
    whole = Plane(data.whole, plane.z, plane.h)
    corrections = np.zeros(data.whole.M.shape)
    corrections[:, data.noisy] = -np.outer(whole.pulls, plane.c * data.sigma)
    column, sizes = data.noisy[plane.lead], whole.outliers * data.sigma[plane.lead]
    corrections[:, column] -= sizes
    least = 4 * data.rounding(plane) + (0.0 if scale else 1e3 * estimate.least)
    rows = data.used[np.abs(plane.outliers) > least]
    status = "optimal" if is_plain else "stationary"
    if plane.stationarity > _STATIONARY or not found.is_settled:
        status = "inaccurate"
        cause = f"the gradient's relative size is still {plane.stationarity:.1e}"
        cause = cause if found.is_settled else "the scale did not settle; give scale or sigma"
        warn(ConvergenceWarning(f"total least squares ended inaccurate: {cause}"))
    return TLSFit(
        x=data.unknowns(plane),
        status=status,
        correction_A=corrections[:, :-1],
        correction_y=corrections[:, -1],
        outliers=np.column_stack([rows, np.full(len(rows), column)]),
        outlier_sizes=sizes[rows],
        objective=plane.objective if scale or is_plain else 0.0,
        scale=scale,
        stationarity=plane.stationarity,
        iterations=len(found.objectives) - 1,
        history=History(np.array(found.objectives)),
        options=options,
        message=found.message,
        _data=data.problem,
    )
