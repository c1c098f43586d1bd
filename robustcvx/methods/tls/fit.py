"""Total least squares, plain and robust: fits in which A has errors too."""

from __future__ import annotations

import math
from typing import Any

from robustcvx.errors import InputError
from robustcvx.methods.tls.data import TLSData
from robustcvx.methods.tls.estimation import estimate
from robustcvx.methods.tls.result import TLSFit
from robustcvx.model.breakdown import MM
from robustcvx.model.losses import Huber
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import Tukey
from robustcvx.model.tuning import threshold_for_efficiency

_METHODS = ("huber", "mm")
# A wrong cell with a small coefficient leaves its row only a few scales from the plane, where the
# bisquare of 95% efficiency would still follow it.
_EFFICIENCY = 0.85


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
    return TLSFit(**estimate(data, x0, checks_capture=True))


def _loss(method: str, threshold: float | None, scale: Any) -> Any:
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method must be 'huber' or 'mm', not {method!r}")
    if method == "huber":
        return Huber(Huber.threshold if threshold is None else threshold, scale)
    own = threshold_for_efficiency(_EFFICIENCY) if threshold is None else threshold
    return MM(loss=Tukey(own, scale=scale))
