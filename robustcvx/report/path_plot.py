"""The coefficients along a path of penalties."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from robustcvx.errors import InputError
from robustcvx.methods.path import Path
from robustcvx.report.canvas import GREY, INK, PALETTE, panels
from robustcvx.report.text import plot_label


def plot_path(path: Any, *, mark: float | None = None, ax: Any = None) -> Figure:
    """Draw each coefficient against alpha, with the first to leave zero named.

    Coefficients that do not start at zero, such as an intercept, are left out.

    Parameters
    ----------
    path : Path
        The result of `fit_path`.
    mark : float, optional
        An alpha to mark, such as the one that cross-validation chose.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> path = rc.fit_path([[1, 0], [0, 1]], [1, 3], rc.L2(), rc.Lasso(1), names=["a", "b"])
    >>> [text.get_text() for text in plot_path(path).axes[0].get_legend().get_texts()]
    ['b', 'a']
    """
    if not isinstance(path, Path):
        raise InputError(f"plot_path needs the result of fit_path, not {type(path).__name__}")
    is_drawn = path.alphas > 0
    if not is_drawn.any():
        raise InputError("the path has no alpha above zero to draw")
    alphas, x, labels = path.alphas[is_drawn], path.x[is_drawn], path[0].problem.labels
    peaks = np.abs(x).max(axis=0)
    is_shown = (peaks > 0) & (np.abs(x[0]) <= 0.01 * peaks)
    shown = np.flatnonzero(is_shown if is_shown.any() else peaks > 0)
    entries = (np.abs(x) > 0.01 * peaks).argmax(axis=0)
    shown = shown[np.lexsort((-peaks[shown], entries[shown]))]
    figure, (panel,) = panels(ax, 1, 1, (7.5, 4.2))
    named, others = shown[: len(PALETTE)], shown[len(PALETTE) :]
    marker = "o" if len(alphas) < 12 else ""
    for colour, j in zip(PALETTE, named, strict=False):
        panel.plot(
            alphas, x[:, j], color=colour, marker=marker, label=plot_label(labels[j], most=24)
        )
    if len(others):
        lines = panel.plot(alphas, x[:, others], color=GREY, linewidth=0.6, alpha=0.6, zorder=1)
        lines[0].set_label(f"{len(others)} more")
    if mark is not None:
        panel.axvline(mark, color=INK, linestyle="--", linewidth=1, label=f"alpha = {mark:.3g}")
    panel.set(xscale="log", xlabel="alpha, falling", ylabel="coefficient")
    panel.xaxis.set_inverted(True)
    if 3 < alphas[0] / alphas[-1] < 300:
        # Over a decade or two, the default labels run into each other.
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    if panel.lines:
        panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure
