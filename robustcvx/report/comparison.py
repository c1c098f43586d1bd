"""Two epochs compared: a map with arrows, the same in words, and a page with both."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.lines import Line2D

from robustcvx.arrays import Array
from robustcvx.report.canvas import BLUE, GREY, INK, ORANGE, panels
from robustcvx.report.comparison_text import shift_rows, summary, verdict
from robustcvx.report.network_map import round_down
from robustcvx.report.page import facts, page, paragraph, picture, section, table
from robustcvx.report.text import plot_label
from robustcvx.survey.assessment.displacements import critical_value
from robustcvx.survey.model.records import ANGLE_UNITS, compass
from robustcvx.survey.movement.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more points than this, only those that moved most are named.
_MOST_NAMES = 40
# The length of a long arrow, as a share of the network's extent.
_LONG_ARROW = 0.14
_TERMS = {
    "dx, dy, dz": "The second epoch minus the first, in the datum of the stable points.",
    "major, minor": "Semi-axes of the shift's standard error ellipse.",
    "test": "How much worse the epochs agree if the point is taken as stable. It allows for the "
    "errors that neighbours share, so a point can fail with its arrow inside its ellipse.",
    "critical": "What the test of a stable point exceeds only with the chosen significance.",
}


def plot_comparison(comparison: Comparison) -> Figure:
    """A map of the shifts as arrows with their confidence ellipses, and a chart of the heights.

    The ellipses and bars hold a stable point's shift with the chance 1 − `significance`.

    Parameters
    ----------
    comparison : survey.Comparison
        From `survey.compare`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network, compare
    >>> def levelled(rise):
    ...     network = Network()
    ...     network.add_point("A", z=10, fix="z")
    ...     network.add_point("B")
    ...     network.add("dh", "A", "B", rise, stdev=1)
    ...     return network.adjust(rc.L2())
    >>> plot_comparison(compare(levelled(1.52), levelled(1.5))).get_suptitle()
    '1 of 1 point moved: B.'
    """
    shifts = comparison.shifts
    parts = [
        (draw, rows)
        for draw, columns in ((_draw_plan, ["dx_mm", "dy_mm"]), (_draw_heights, ["dz_mm"]))
        if len(rows := shifts.dropna(subset=columns))
    ]
    size = (12, 6) if len(parts) == 2 else (9, 7 if parts[0][0] is _draw_plan else 4.5)
    figure, axes = panels(None, 1, len(parts), size)
    for (draw, rows), panel in zip(parts, axes, strict=True):
        draw(panel, rows, comparison)
    key = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=label)
        for colour, label in ((BLUE, "stable"), (ORANGE, "moved"))
    ]
    level = f"{100 * (1 - comparison.significance):.6g}% confidence"
    key.append(Line2D([], [], color=GREY, linewidth=1, label=level))
    figure.legend(handles=key, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(plot_label(verdict(comparison), most=90))
    return figure


def comparison_report(comparison: Comparison, title: str = "Comparison of two epochs") -> str:
    """A page with the verdict, the map and the table of shifts."""
    rows = shift_rows(comparison)
    caption = "Shifts are drawn much larger than the map's scale."
    return page(
        title,
        paragraph(verdict(comparison), tone="alert" if comparison.moved else "good"),
        *(paragraph(note, tone="alert") for note in comparison.notes),
        facts(summary(comparison)),
        section("Map", picture(plot_comparison(comparison), caption)),
        section(
            "Shifts",
            table(rows.header, rows.rows, left=rows.left, marked=range(len(comparison.moved))),
        ),
        section("Terms", facts(_TERMS)),
    )


def _named(rows: Any) -> Any:
    return rows if len(rows) <= _MOST_NAMES else rows[rows["moved"]].nlargest(12, "shift_mm")


def _draw_plan(panel: Any, rows: Any, comparison: Comparison) -> None:
    network = comparison.first._state.screening.network

    def on_page(pairs: Any) -> Array:
        return (np.asarray(pairs, float).reshape(-1, 2) @ compass(network.axes).T)[:, ::-1]

    held = [
        point
        for name, point in comparison.first.points.items()
        if "x" in point.fixed and name in comparison.second.points and name not in rows.index
    ]
    at, fixed = on_page(rows[["x", "y"]]), on_page([(p.x, p.y) for p in held])
    arrows, colours = on_page(rows[["dx_mm", "dy_mm"]]), np.where(rows["moved"], ORANGE, BLUE)
    reach = math.sqrt(critical_value(2, comparison.dof, comparison.significance))
    lengths, majors = np.hypot(*arrows.T), reach * rows["major_mm"].to_numpy()
    # One wild shift must not shrink all the others to nothing, so its arrow is cut short.
    longest = max(min(lengths.max(), 20 * np.median(majors + lengths)), np.median(majors)) or 1.0
    extent = np.ptp(np.vstack([at, fixed]), axis=0).max() or 1.0
    zoom = _LONG_ARROW * extent / longest * min(1, math.sqrt(_MOST_NAMES / len(at)))
    arrows = arrows * zoom * np.minimum(1, longest / np.maximum(lengths, 1e-12))[:, None]

    turn = np.degrees(ANGLE_UNITS[network.angle_unit].size) * (1 if network.clockwise else -1)
    ellipses = EllipseCollection(
        2 * zoom * majors,
        2 * zoom * reach * rows["minor_mm"].to_numpy(),
        90 - turn * rows["azimuth"].to_numpy(),
        units="xy",
        offsets=at,
        offset_transform=panel.transData,
        facecolors="none",
        edgecolors=GREY,
        linewidths=0.8,
    )
    panel.add_collection(ellipses, autolim=False)
    panel.scatter(*at.T, c=colours, s=14 if len(at) <= _MOST_NAMES else 4, zorder=3)
    panel.scatter(*fixed.T, marker="^", color="white", edgecolors=INK, s=50, zorder=3)
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.0035, "zorder": 4}
    drawn = panel.quiver(*at.T, *arrows.T, color=colours, **style)
    unit = round_down(longest)
    panel.quiverkey(drawn, 0.8, 0.03, unit * zoom, f"{unit:g} mm", labelpos="W", color=INK)

    margins = zoom * np.minimum(majors, 2 * longest)[:, None]
    panel.update_datalim(np.vstack([at + arrows, at - margins, at + margins]))
    labels = [
        (point.id, place, 1.0) for point, place in zip(held[:_MOST_NAMES], fixed, strict=False)
    ]
    for row in rows.index.get_indexer(_named(rows).index):
        size = f" ({lengths[row]:,.0f} mm)" * int(lengths[row] > longest)
        labels.append((rows.index[row] + size, at[row], -1.0 if arrows[row, 1] > 0 else 1.0))
    for name, place, side in labels:
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 9}
        panel.annotate(plot_label(name, most=24), place, (0, 11 * side), **style)
    panel.margins(0.08)
    panel.set_aspect("equal", adjustable="datalim")
    panel.ticklabel_format(useOffset=False, style="plain")
    panel.locator_params(axis="x", nbins=6)
    panel.set(xlabel="east (m)", ylabel="north (m)")


def _draw_heights(panel: Any, rows: Any, comparison: Comparison) -> None:
    places = np.arange(len(rows))
    reach = math.sqrt(critical_value(1, comparison.dof, comparison.significance))
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.errorbar(
        places, 0 * places, reach * rows["sz_mm"], fmt="none", color=GREY, capsize=3, lw=1
    )
    panel.scatter(places, rows["dz_mm"], c=np.where(rows["moved"], ORANGE, BLUE), s=24, zorder=3)
    names = _named(rows).index
    labels = [plot_label(name, most=14) for name in names]
    is_crowded = sum(map(len, labels)) > 40
    panel.set_xticks(rows.index.get_indexer(names), labels, rotation=90 * is_crowded)
    panel.set(xlabel="point", ylabel="change of height (mm)")
