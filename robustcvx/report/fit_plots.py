"""A fit with its outliers and limits, and the diagnostics of its residuals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.methods.quantiles import QuantileFits
from robustcvx.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    draw_points,
    panels,
    view_range,
)
from robustcvx.report.points import Points, points_of, problem_of
from robustcvx.report.text import plot_label

_MOST_NAMED = 8
_CURVE_POINTS = 2000


def plot_fit(fit: Any, *, x: Any = None, ax: Any = None) -> Figure:
    """Draw the observations and the fit, with outliers marked and `MaxShift` limits shown.

    Parameters
    ----------
    fit : Fit, TLSFit or QuantileFits
        The result to draw.
    x : array, optional
        A variable that the fit is a curve of, such as t for a polynomial in t. By default, the
        design's only varying column; if it has several, the fitted value.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([[1, 0], [1, 1], [1, 2], [1, 3]], [0, 1, 9, 3], rc.L1())
    >>> plot_fit(fit).axes[0].get_title(loc="left")
    'L1 fit of 4 rows'
    """
    if isinstance(fit, QuantileFits):
        return _draw_quantiles(fit, x, ax)
    return draw_fit(_used_points(fit, x), ax)


def plot_residuals(fit: Any, *, ax: Any = None) -> Figure:
    """Draw the residuals against the fit, the row and normal quantiles, and their histogram.

    Where `sigma` or `cov` is known, each residual is divided by its standard deviation.

    Parameters
    ----------
    fit : Fit or TLSFit
        The result to draw.
    ax : four matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> len(plot_residuals(rc.fit([1, 1, 1], [1, 2, 9], rc.Huber())).axes)
    4
    """
    return draw_residuals(_used_points(fit), ax)


def _used_points(fit: Any, x: Any = None) -> Points:
    return points_of(fit, x).take(problem_of(fit).row_weights > 0)


def draw_fit(points: Points, ax: Any = None) -> Figure:
    """`plot_fit` for rows that are already gathered."""
    figure, (panel,) = panels(ax, 1, 1, (8, 5))
    x = points.fitted if points.x is None else points.x
    _set_view(panel, points, points.fitted)
    _scatter(panel, x, points.observed, points, labelled=True)

    groups = None if points.x is None else points.groups
    for k, group in enumerate([None] if groups is None else np.unique(groups)):
        rows = np.arange(len(x)) if groups is None else np.flatnonzero(groups == group)
        rows = rows[_along(x[rows])]
        colour = INK if groups is None else PALETTE[-1 - k % 5]
        label = "fit" if groups is None else plot_label(group, most=20)
        marker = "_" if np.ptp(x[rows]) == 0 else ""
        style = {"color": colour, "label": label, "marker": marker, "markersize": 60, "zorder": 3}
        panel.plot(x[rows], points.fitted[rows], linewidth=1.6, **style)
        _draw_limits(panel, x[rows], points.fitted[rows], points.take(rows), labelled=k == 0)
    _annotate(panel, points)
    return figure


def _draw_quantiles(fits: QuantileFits, along: Any, ax: Any) -> Figure:
    """The observations, and a curve for each quantile."""
    taus = sorted(fits.taus)
    curves = [_used_points(fits[tau], along) for tau in taus]
    points, x = curves[len(curves) // 2], curves[0].x
    if x is None:
        raise InputError(
            "the design has several variables; give x, the one to draw the quantiles on"
        )
    figure, (panel,) = panels(ax, 1, 1, (8, 5))
    points = replace(points, flagged=np.zeros(len(x), dtype=bool), title="Quantile")
    _set_view(panel, points, np.concatenate([curve.fitted for curve in curves]))
    _scatter(panel, x, points.observed, points, labelled=True)
    rows, colours = _along(x), colormaps["plasma"](np.linspace(0, 0.8, len(curves)))
    for tau, curve, colour in zip(taus, curves, colours, strict=True):
        panel.plot(x[rows], curve.fitted[rows], color=colour, label=f"τ = {tau:g}", zorder=3)
    _annotate(panel, points)
    return figure


def _set_view(panel: Any, points: Points, fitted: Array) -> None:
    reach = 4 * _spread(points.residuals)
    shown = np.concatenate([points.observed, fitted, *_finite_limits(points)])
    panel.set_ylim(view_range(shown, (fitted.min() - reach, fitted.max() + reach)))


def _along(x: Array) -> Indices:
    """The rows to draw a curve through, in order."""
    rows = np.argsort(x)
    if len(rows) <= _CURVE_POINTS:
        return rows
    # Evenly spaced in x, so that thin tails keep their shape.
    grid = np.linspace(x[rows[0]], x[rows[-1]], _CURVE_POINTS)
    return rows[np.unique(np.searchsorted(x[rows], grid))]


def _annotate(panel: Any, points: Points) -> None:
    """The axes' names, the title and the legend."""
    count = len(points.observed)
    x_name = f"fitted {points.y_name}" if points.x is None else points.x_name
    panel.set(xlabel=plot_label(x_name), ylabel=plot_label(points.y_name))
    extent = f": a sample of {count:,} rows" if points.is_sample else f" of {count:,} rows"
    panel.set_title(plot_label(f"{points.title} fit{extent}", most=80), loc="left")
    handles, labels = panel.get_legend_handles_labels()
    for handle in handles:
        if hasattr(handle, "get_marker") and handle.get_marker() == "_":
            handle.set_markersize(24)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "ncols": min(len(labels), 5)}
    panel.legend(handles, labels, frameon=False, **below)


def draw_residuals(points: Points, ax: Any = None) -> Figure:
    """`plot_residuals` for rows that are already gathered."""
    figure, (by_fit, by_row, quantiles, histogram) = panels(ax, 2, 2, (9, 6.5))
    t, count = points.standardised, len(points.residuals)
    name = "residual" if points.sigma is None else "residual / σ"
    centre, spread = float(np.median(t)), _spread(t - np.median(t))
    limits = view_range(t, (min(centre - 5 * spread, 0), max(centre + 5 * spread, 0)))
    normal = np.empty(count)
    normal[np.argsort(t)] = ndtri((np.arange(count) + 0.5) / count)

    for panel, x, x_name, title in (
        (by_fit, points.fitted, f"fitted {points.y_name}", "Against the fit"),
        (by_row, points.numbers, points.number_word, "In order"),
        (quantiles, normal, "normal quantile", "Against a normal distribution"),
    ):
        panel.set_ylim(limits)
        _scatter(panel, np.asarray(x, dtype=float), t, points, labelled=False)
        panel.set(xlabel=plot_label(x_name, most=40), ylabel=name)
        panel.set_title(title, loc="left", fontsize="medium")
    for panel in (by_fit, by_row):
        panel.axhline(0, color=INK, linewidth=0.9)
    by_row.locator_params(axis="x", integer=True, nbins=5)
    by_row.xaxis.set_major_formatter("{x:,.0f}")
    ends = np.array([normal.min(), normal.max()])
    quantiles.plot(ends, centre + spread * ends, color=INK, linewidth=0.9)

    edges = np.linspace(*limits, int(np.clip(2.5 * np.sqrt(count), 8, 90)) + 1)
    usual, every = (np.histogram(values, edges)[0] for values in (t[~points.flagged], t))
    histogram.stairs(usual, edges, fill=True, color=BLUE, alpha=0.85)
    histogram.stairs(every, edges, baseline=usual, fill=True, color=ORANGE, linewidth=0)
    beyond = f" ({count - every.sum():,} beyond the axis)" if every.sum() < count else ""
    histogram.set(xlabel=name, ylabel="rows")
    histogram.locator_params(axis="y", integer=True)
    histogram.set_title(f"Distribution{beyond}", loc="left", fontsize="medium")
    return figure


def _scatter(panel: Any, x: Array, y: Array, points: Points, *, labelled: bool) -> None:
    def layer(rows: Mask, colour: str, label: str) -> None:
        if rows.any():
            draw_points(panel, x[rows], y[rows], colour, crowd=len(x), label=labelled * label)

    layer(~points.flagged, BLUE, "observed")
    layer(points.flagged, ORANGE, f"outliers ({points.flagged.sum():,})")

    # Name the worst outliers, but never over one another.
    low, high = panel.get_ylim()
    placed: list[tuple[float, float]] = []
    for row in points.worst(_MOST_NAMED) if len(x) <= 1000 else ():
        at = x[row], float(np.clip(y[row], low, high))
        share = (at[0] - x.min()) / (np.ptp(x) or 1), (at[1] - low) / (high - low)
        if all(abs(share[0] - u) > 0.06 or abs(share[1] - v) > 0.05 for u, v in placed):
            placed.append(share)
            text = str(points.numbers[row])
            if labelled:
                text = f"{points.number_word} {text}"
                text += "" if low <= y[row] <= high else f" ({y[row]:.4g})"
            side = -1 if share[0] > 0.85 else 1
            style = {"fontsize": 8, "color": ORANGE, "ha": "left" if side > 0 else "right"}
            offset = {"xytext": (5 * side, -3), "textcoords": "offset points"}
            panel.annotate(text, at, annotation_clip=False, **offset, **style)


def _finite_limits(points: Points) -> list[Array]:
    sides = [side for side in (points.lower, points.upper) if side is not None]
    return [(points.fitted + side)[np.isfinite(side)] for side in sides]


def _draw_limits(panel: Any, x: Array, fitted: Array, points: Points, *, labelled: bool) -> None:
    """A limit that all rows share is a line beside the fit; others are a tick for each row."""
    for side in (points.lower, points.upper):
        if side is None or not np.isfinite(side).any():
            continue
        shared = (side == side[0]).all() and np.ptp(x) > 0
        style = {"linestyle": "--", "linewidth": 1.1} if shared else {"ls": "", "marker": "_"}
        bound = np.where(np.isfinite(side), fitted + side, np.nan)
        colour = GREEN if points.groups is None else GREY
        panel.plot(x, bound, color=colour, label="limit" if labelled else None, **style)
        labelled = False


def _spread(values: Array) -> float:
    """A robust standard deviation about zero, which survives many exact zeros."""
    sizes = np.abs(values)
    usual, upper = np.quantile(sizes, [0.5, 0.8], method="lower")
    return float(usual if usual > 1e-6 * upper else upper) / 0.67449
