"""What the plots share: colours, figures, and a way to draw a million points."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from robustcvx.arrays import Array
from robustcvx.errors import InputError

# From the Okabe-Ito palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#000000")
INK, GREY = "#1c2430", "#7d8794"

_MOST_MARKERS = 3000
_GRID = 320


class Picture(Figure):
    """A figure that needs no screen or pyplot, and shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """The caller's axes, or those of a new figure, in the house style."""
    if ax is None:
        ax = Picture(figsize=size, layout="constrained").subplots(rows, columns)
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise InputError(f"ax must hold {rows * columns} axes for this plot, not {len(axes)}")
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e9ee", linewidth=0.7)
        panel.set_axisbelow(True)
    return axes[0].figure, axes


def view_range(values: Array, core: tuple[float, float]) -> tuple[float, float]:
    """Axis limits that hold `core` and the values near it, so that a blunder flattens nothing."""
    low, high = core
    span = high - low
    if span > 0:
        reach = span * (3 if len(values) <= _MOST_MARKERS else 0.5)
        values = values[(values >= low - reach) & (values <= high + reach)]
    low, high = (values.min(), values.max()) if len(values) else (low, high)
    margin = 0.06 * (high - low) or 1e-6 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def draw_points(
    ax: Any, x: Array, y: Array, colour: str, *, crowd: int, label: str | None = None
) -> None:
    """Scatter points within the axes' present y limits. Those beyond sit on the edge as arrows.

    Where `crowd`, the number of points in the whole panel, is large, a dot stands for all those
    in a small cell, and is darker the more there are.
    """
    size = float(np.clip(400 / np.sqrt(max(crowd, 1)), 5, 28))
    low, high = ax.get_ylim()
    for beyond, edge, marker in ((y > high, high, "^"), (y < low, low, "v")):
        if beyond.any():
            at = x[beyond][_one_per_cell(x[beyond], np.zeros(beyond.sum()))[0]]
            style = {"marker": marker, "color": colour, "clip_on": False, "linewidths": 0}
            ax.scatter(at, np.full(len(at), edge), s=1.6 * size + 4, **style)
    inside = (y >= low) & (y <= high)
    x, y = x[inside], y[inside]
    if crowd <= _MOST_MARKERS or len(x) <= 100:
        ax.scatter(x, y, s=size, color=colour, linewidths=0, alpha=0.85, zorder=2)
    else:
        kept, counts = _one_per_cell(x, y)
        colours = to_rgba_array(colour).repeat(len(kept), axis=0)
        colours[:, 3] = 0.3 + 0.7 * np.log(counts) / np.log(max(counts.max(), 4))
        ax.scatter(x[kept], y[kept], s=2.5, c=colours, linewidths=0, rasterized=True, zorder=2)
    if label:
        ax.scatter([], [], s=28, color=colour, linewidths=0, label=label)


def _one_per_cell(x: Array, y: Array) -> tuple[Any, Any]:
    """A point from each occupied cell of a grid, and how many the cell holds."""

    def cell(values: Array) -> Any:
        return ((values - values.min()) / (np.ptp(values) or 1.0) * (_GRID - 1)).astype(np.intp)

    cells = cell(x) * _GRID + cell(y)
    counts = np.bincount(cells)
    member = np.empty(len(counts), dtype=np.intp)
    member[cells] = np.arange(len(cells))
    return member[counts > 0], counts[counts > 0]
