"""The plot of an alignment: the plan, and each point's shift against its limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robustcvx.errors import InputError
from robustcvx.report.canvas import BLUE, GREY, INK, ORANGE, Picture, panels
from robustcvx.report.text import plot_label
from robustcvx.survey.alignment import Alignment
from robustcvx.survey.alignment.result import JOINT_NAMES
from robustcvx.survey.model.records import compass

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_alignment(alignment: Alignment, ids: Sequence[str] | None = None) -> Figure:
    """The shifts along the chainage, with their limits, beside a small plan.

    A whole curve's joints are marked in both, and its transitions are shaded.

    Parameters
    ----------
    alignment : Alignment
        From `survey.align`.
    ids : list of str, optional
        The points' names.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import align
    >>> figure = plot_alignment(align([0, 10, 20], [0, 0.02, 0], rc.Minimax()))
    >>> figure.get_suptitle()
    'Line: the largest shift is 10.0 mm'
    """
    if ids is not None and len(ids := list(ids)) != len(alignment.shifts):
        raise InputError(f"ids has {len(ids)} entries, but there are {len(alignment.x)} points")
    pair = Picture(figsize=(11, 4.4), layout="constrained").subplots(1, 2, width_ratios=(3, 1))
    figure, (shifts, plan) = panels(pair, 1, 2, (11, 4.4))
    order = np.argsort(alignment.chainage)
    along, mm = alignment.chainage, 1e3 * alignment.shifts
    few, largest = len(mm) <= 150, 1e3 * alignment.max_shift or 1.0

    shifts.axhline(0, color=GREY, linewidth=0.8)
    if few:
        shifts.vlines(along, 0, mm, color=BLUE, linewidth=1)
    dots = {"markersize": 5 if few else 1.5, "rasterized": len(mm) > 5000}
    shifts.plot(along, mm, "o", color=BLUE, label="shift", **dots)
    limits = 1e3 * np.concatenate([alignment.left, -alignment.right])
    # A distant limit would flatten the shifts.
    if (near := np.abs(limits) <= 3 * largest).any():
        bars = {"markersize": 10 if few else 3, "rasterized": len(mm) > 5000}
        shifts.plot(np.tile(along, 2)[near], limits[near], "_", color=GREY, label="limit", **bars)
    if (tight := alignment.at_limit).any():
        shifts.plot(along[tight], mm[tight], "o", color=ORANGE, markersize=6, label="at its limit")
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
        shifts.legend(loc="lower left", bbox_to_anchor=(0, 1.04), ncols=3, frameon=False)

    north, east = compass(alignment.axes) @ [alignment.x, alignment.y]
    north, east = north - north[0], east - east[0]
    plan.plot(east[order], north[order], ".-" if few and not alignment.joints else "-", color=BLUE)
    plan.plot(0, 0, "s", color=GREY)
    plan.annotate("start", (0, 0), xytext=(6, -11), textcoords="offset points", fontsize=8)
    plan.margins(0.12)
    plan.set_aspect("equal", adjustable="datalim")
    plan.set(xlabel="east of the start (m)", ylabel="north of the start (m)")
    _mark_joints(alignment, shifts, plan)
    shape = alignment.shape.capitalize()
    if alignment.shape != "line":
        shape += f" of radius {alignment.radius:,.3f} m"
    if alignment.transitions and np.isfinite(alignment.transitions).all():
        shape += ", with transitions of {:.1f} and {:.1f} m".format(*alignment.transitions)
    figure.suptitle(f"{shape}: the largest shift is {1e3 * alignment.max_shift:.1f} mm")
    return figure


def _mark_joints(alignment: Alignment, shifts: Any, plan: Any) -> None:
    joints, (low, high) = alignment.joints, shifts.get_xlim()
    for start, end in zip(joints[::2], joints[1::2], strict=True):
        if np.isfinite(start):
            shifts.axvspan(start, end, color=BLUE, alpha=0.08, linewidth=0)
    shifts.set_xlim(low, high)
    # Joints that all but coincide share a label.
    labels: dict[int, list[str]] = {}
    for at, (name, along) in enumerate(zip(JOINT_NAMES, joints, strict=False)):
        if low <= along <= high:
            shifts.axvline(along, color=GREY, linewidth=0.7, linestyle=":")
            close = (other for other in labels if along - joints[other] < (high - low) / 25)
            labels.setdefault(next(close, at), []).append(name)
    for at, names in labels.items():
        above = shifts.get_xaxis_transform()
        shifts.text(
            joints[at], 1, " ".join(names), transform=above, ha="center", va="bottom", size=8
        )
        moved = np.subtract(alignment.joint_positions[at], (alignment.x[0], alignment.y[0]))
        north, east = compass(alignment.axes) @ moved
        plan.plot(east, north, "o", color="white", markeredgecolor=INK, markersize=5)
        # The label goes outside the curve, clear of the line.
        outwards = compass(alignment.axes) @ np.subtract(
            alignment.joint_positions[at], alignment.centre or 0
        )
        up, across = 14 * outwards / (np.hypot(*outwards) or 1)
        style = {"textcoords": "offset points", "size": 8, "ha": "center", "va": "center"}
        plan.annotate(" ".join(names), (east, north), (across, up), **style)
