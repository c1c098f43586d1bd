"""The coefficients of several regression quantiles, against the quantile."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robustcvx.errors import InputError, listing
from robustcvx.methods.quantiles import QuantileFits
from robustcvx.report.canvas import BLUE, GREY, panels
from robustcvx.report.text import plot_label

_MOST_PANELS, _PANELS_IN_A_ROW = 24, 3


def plot_quantiles(
    fits: QuantileFits,
    names: Any = None,
    *,
    level: float | None = 0.95,
    ax: Any = None,
    **options: Any,
) -> Figure:
    """Draw each coefficient against the quantile τ, with its pointwise confidence band.

    Parameters
    ----------
    fits : QuantileFits
        From `fit_quantiles`.
    names : str or list of str, optional
        The coefficients to draw. By default, all.
    level : float or None
        Of the band. None draws none.
    ax : matplotlib Axes, optional
        One for each coefficient. By default, a new figure.
    **options
        Those of `Fit.inference`, such as `kind`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fits = rc.fit_quantiles(np.ones(99), np.arange(99), [0.25, 0.5, 0.75])
    >>> plot_quantiles(fits).axes[0].lines[0].get_ydata().round(9)
    array([24., 49., 74.])
    """
    if not isinstance(fits, QuantileFits):
        raise InputError(
            f"plot_quantiles takes the result of fit_quantiles, not {type(fits).__name__}"
        )
    labels = next(iter(fits)).problem.labels
    chosen = list(labels if names is None else [names] if isinstance(names, str) else names)
    if not chosen or set(chosen) - set(labels):
        raise InputError(f"names must be among {listing(map(repr, labels))}, not {names!r}")
    if len(chosen) > _MOST_PANELS:
        raise InputError(f"{len(chosen)} coefficients are too many to draw; choose some by names")
    order = np.argsort(fits.taus)
    taus, x = np.array(fits.taus)[order], fits.x[order]
    bands = None if level is None else fits.confidence_intervals(level, **options)[order]

    across = 2 if len(chosen) == 4 else min(len(chosen), _PANELS_IN_A_ROW)
    down = math.ceil(len(chosen) / across)
    grid = (down, across) if ax is None else (1, len(chosen))
    figure, axes = panels(ax, *grid, (3.5 * across + 0.6, 2.8 * down + 0.4))
    for panel, name in zip(axes, chosen, strict=False):
        column = labels.index(name)
        panel.plot(taus, x[:, column], color=BLUE, marker="o" * (len(taus) <= 25), markersize=3.5)
        if bands is not None:
            panel.fill_between(taus, *bands[:, column].T, color=BLUE, alpha=0.18, linewidth=0)
        low, high = panel.get_ylim()
        if low < 0 < high:
            panel.axhline(0.0, color=GREY, linewidth=0.8, zorder=1)
        panel.set_title(plot_label(name), loc="left", fontsize="medium")
        panel.set(xlabel="quantile τ", xlim=(0, 1))
    for unused in axes[len(chosen) :]:
        unused.remove()
    if ax is None and level is not None:
        figure.suptitle(f"Coefficients with pointwise {100 * level:g}% bands", fontsize="medium")
    return figure
