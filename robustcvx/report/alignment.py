"""The plot of an alignment: the plan, and each point's shift against its limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from robustcvx.report.text import plot_label
from robustcvx.survey.alignment import Alignment
from robustcvx.survey.model.records import compass

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _RED, _GREY = "#0072b2", "#d55e00", "#566070"


def plot_alignment(alignment: Alignment, ids: Sequence[str] | None = None) -> Figure:
    """The shifts along the chainage, with their limits, beside a small plan.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import align
    >>> figure = plot_alignment(align([0, 10, 20], [0, 0.02, 0], rc.Minimax()))
    >>> figure.get_suptitle()
    'Line: the largest shift is 10.0 mm'
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    shifts, plan = figure.subplots(1, 2, width_ratios=(3, 1))
    order = np.argsort(alignment.chainage)
    along, mm = alignment.chainage, 1e3 * alignment.shifts
    few, largest = len(mm) <= 150, 1e3 * alignment.max_shift or 1.0

    shifts.axhline(0, color=_GREY, linewidth=0.8)
    if few:
        shifts.vlines(along, 0, mm, color=_BLUE, linewidth=1)
    dots = {"markersize": 5 if few else 1.5, "rasterized": len(mm) > 5000}
    shifts.plot(along, mm, "o", color=_BLUE, label="shift", **dots)
    limits = 1e3 * np.concatenate([alignment.left, -alignment.right])
    # A distant limit would flatten the shifts.
    if (near := np.abs(limits) <= 3 * largest).any():
        bars = {"markersize": 10 if few else 3, "rasterized": len(mm) > 5000}
        shifts.plot(np.tile(along, 2)[near], limits[near], "_", color=_GREY, label="limit", **bars)
    if (tight := alignment.at_limit).any():
        shifts.plot(along[tight], mm[tight], "o", color=_RED, markersize=6, label="at its limit")
    if ids is not None:
        named = range(len(mm)) if len(mm) <= 30 else {int(mm.argmax()), int(mm.argmin())}
        for at in named:
            shifts.annotate(
                plot_label(ids[at], most=14),
                (along[at], mm[at]),
                xytext=(0, 7 if mm[at] >= 0 else -14),
                textcoords="offset points",
                horizontalalignment="center",
                fontsize=8,
            )
    shifts.margins(y=0.12)
    shifts.set(xlabel="chainage (m)", ylabel="← right      shift (mm)      left →")
    if near.any():
        shifts.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)

    north, east = compass(alignment.axes) @ [alignment.x, alignment.y]
    north, east = north - north[0], east - east[0]
    plan.plot(east[order], north[order], ".-" if few else "-", color=_BLUE)
    plan.plot(0, 0, "s", color=_GREY)
    plan.annotate("start", (0, 0), xytext=(6, -11), textcoords="offset points", fontsize=8)
    plan.margins(0.12)
    plan.set_aspect("equal", adjustable="datalim")
    plan.set(xlabel="east of the start (m)", ylabel="north of the start (m)")
    for panel in (shifts, plan):
        panel.spines[["top", "right"]].set_visible(False)
    shape = "Line" if alignment.shape == "line" else f"Arc of radius {alignment.radius:,.3f} m"
    figure.suptitle(f"{shape}: the largest shift is {1e3 * alignment.max_shift:.1f} mm")
    return figure
