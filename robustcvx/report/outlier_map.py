"""The outlier map: each row's residual against its robust distance in A."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robustcvx.arrays import Array
from robustcvx.engine.outliers import FLAGGED_SCALES
from robustcvx.inference.distances import robust_distances
from robustcvx.report.canvas import BLUE, GREEN, GREY, ORANGE, PALETTE, draw_points, panels
from robustcvx.report.points import Points, points_of, problem_of
from robustcvx.report.text import plot_label

_MOST_NAMED = 15
# An axis turns logarithmic if it reaches this many times its cutoff.
_WIDE = 20
_ENDLESS = 1e12


def plot_outlier_map(fit: Any, *, ax: Any = None) -> Figure:
    """Draw each row's residual, in scales, against its robust distance from the centre of A.

    Rows to the right of the dashed line have leverage. It is bad if they also lie outside the band
    of three scales. Draw it for an `MM` fit: any other may have been pulled to the bad rows.

    Rousseeuw and van Zomeren (1990), "Unmasking multivariate outliers and leverage points", Journal
    of the American Statistical Association 85, 633-639.

    Parameters
    ----------
    fit : Fit or TLSFit
        The result to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 2, 3, 4, 5, 40], [2.1, 3.9, 6.1, 8.0, 9.9, 0], rc.MM())
    >>> [text.get_text() for text in plot_outlier_map(fit).axes[0].get_legend().get_texts()]
    ['regular (5)', 'bad leverage (1)']
    """
    return draw_outlier_map(fit, points_of(fit), ax)


def draw_outlier_map(fit: Any, points: Points, ax: Any = None) -> Figure:
    """`plot_outlier_map`, with the names that `points` gives to all the rows."""
    problem = problem_of(fit)
    distances, used = robust_distances(problem.A, problem.row_weights), problem.row_weights > 0
    points, cutoff = points.take(used), distances.cutoff()
    x = np.minimum(distances.values[used], _ENDLESS)
    if fit.scale:
        y = getattr(fit, "distances", None)
        y = (points.standardised if y is None else y[used]) / fit.scale
    else:
        y = np.where(points.flagged, np.copysign(np.inf, points.residuals), 0.0)
    figure, (panel,) = panels(ax, 1, 1, (8, 5))
    _set_axes(panel, x, y, cutoff)
    is_far, is_off = x > cutoff, np.abs(y) > FLAGGED_SCALES
    for rows, colour, name in (
        (~is_far & ~is_off, BLUE, "regular"),
        (is_far & ~is_off, GREEN, "good leverage"),
        (~is_far & is_off, PALETTE[3], "vertical outliers"),
        (is_far & is_off, ORANGE, "bad leverage"),
    ):
        if rows.any():
            label = f"{name} ({rows.sum():,})"
            draw_points(panel, x[rows], y[rows], colour, crowd=len(x), label=label)
    style = {"color": GREY, "linewidth": 0.9, "linestyle": "--"}
    panel.axvline(cutoff, **style)
    for edge in (-FLAGGED_SCALES, FLAGGED_SCALES):
        panel.axhline(edge, **style)
    if len(x) <= 1000:
        _name_rows(panel, x, y, np.maximum(x / cutoff, np.abs(y) / FLAGGED_SCALES), points)
    panel.set(xlabel="robust distance of the predictors", ylabel="residual / scale")
    panel.set_title(plot_label(f"Outlier map of the {points.title} fit", most=80), loc="left")
    panel.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4)
    return figure


def _set_axes(panel: Any, x: Array, y: Array, cutoff: float) -> None:
    """Limits that show the cutoffs, on axes that stay linear up to them however far a row lies."""
    finite = np.append(y[np.abs(y) < _ENDLESS], [-1.3 * FLAGGED_SCALES, 1.3 * FLAGGED_SCALES])
    for name, values, edge in (("x", np.append(x, cutoff), cutoff), ("y", finite, FLAGGED_SCALES)):
        is_wide = np.abs(values).max() > _WIDE * edge
        if is_wide:
            getattr(panel, f"set_{name}scale")("symlog", linthresh=10.0, linscale=2.0)
        room = 1.6 if is_wide else 1.1
        getattr(panel, f"set_{name}lim")(room * min(values.min(), 0), room * values.max())


def _name_rows(panel: Any, x: Array, y: Array, extremity: Array, points: Points) -> None:
    """Number the rows that lie furthest beyond a cutoff, but never over one another."""
    y = np.clip(y, *panel.get_ylim())
    shares = (panel.transScale + panel.transLimits).transform(np.column_stack([x, y]))
    named: list[int] = []
    for row in np.argsort(-extremity)[: np.count_nonzero(extremity > 1)]:
        is_clear = (np.abs(shares[named] - shares[row]) > 0.04).any(axis=1).all()
        if is_clear and len(named) < _MOST_NAMED:
            named.append(row)
            offset = {"xytext": (5, 2), "textcoords": "offset points", "annotation_clip": False}
            panel.annotate(str(points.numbers[row]), (x[row], y[row]), fontsize=8, **offset)
