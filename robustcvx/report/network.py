"""The report of a network adjustment: one HTML page that needs no other file."""

from __future__ import annotations

import numpy as np
from markupsafe import Markup

from robustcvx.report import network_map
from robustcvx.report.network_text import (
    Rows,
    by_severity,
    counted,
    loop_rows,
    marked,
    observation_rows,
    point_rows,
    sight,
    summary,
    variance_rows,
    verdict,
)
from robustcvx.report.page import facts, page, paragraph, section, table
from robustcvx.report.text import printable
from robustcvx.survey.result import Adjustment

_STYLE = """
summary { cursor: pointer; color: #0b5cad; padding: .25rem 0 }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
          gap: 0 1rem }
table { font-size: .9rem } th, td { padding: .2rem .5rem }
"""
_POINTS_ON_A_SHEET, _MOST_SHEETS, _MOST_CLOSE_UPS = 60, 32, 6
# A browser lays out a longer table too slowly.
_MOST_ROWS = 10_000
_LOOPS_IN_VIEW = 50
_TERMS = {
    "residual": "Observed minus adjusted.",
    "redundancy": "The share of an error that shows in the observation's own residual, 0 to 1.",
    "normalised": "The least-squares residual over its standard deviation, blunders set aside.",
    "blunder": "The observed value minus what all the other good observations give for it.",
    "test": "That blunder over its a priori standard deviation (Baarda's w).",
    "detectable": "The blunder that would be flagged four times out of five.",
    "factor": "The variance of a kind, estimated robustly, over the stated one.",
    "major, minor": "Semi-axes of the standard error ellipse. Times 2.45, they hold about 95%.",
}


def network_report(result: Adjustment, title: str = "Network adjustment") -> str:
    """A page with the findings, a map with error ellipses and suspects, and all the tables.

    Parameters
    ----------
    result : Adjustment
        From `Network.adjust`.
    title : str
        The page's heading.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=100.0, fix="z")
    >>> network.add_point("B")
    >>> _ = network.add("dh", "A", "B", 1.5, stdev=1.0)
    >>> "101.5000" in network_report(network.adjust(rc.L2()))
    True
    """
    network, test = result._state.screening.network, result.global_test
    sound = result.converged and test and test.ratio <= test.upper and result.outliers.empty
    description = " ".join(network.description.split())
    drawing = network_map.NetworkMap(result)
    return page(
        marked(title, result),
        paragraph(description[:400] + "…" * (len(description) > 400), tone="quiet"),
        paragraph(verdict(result), tone="good" if sound else "alert"),
        *(paragraph(note, tone="alert") for note in result.notes),
        facts(summary(result)),
        section("Map", *_maps(drawing)),
        *_suspects(result, drawing),
        *_left_out(result),
        *_variance_factors(result),
        *_loops(result),
        section(
            marked("Coordinates", result),
            _table(point_rows(result.points.values(), network.angle_unit)),
        ),
        *_unchecked(result),
        section("Observations", *_observations(result)),
        section("Terms", facts(_TERMS)),
        style=_STYLE + network_map.STYLE,
    )


def _table(rows: Rows, stressed: list[int] | None = None) -> Markup:
    return table(rows.header, rows.rows, left=rows.left, marked=stressed or ())


def _figure(picture: Markup, caption: str) -> Markup:
    return Markup("<figure>{}<figcaption>{}</figcaption></figure>").format(
        picture, printable(caption)
    )


def _folded(label: str, *parts: Markup) -> Markup:
    return Markup("<details><summary>{}</summary>{}</details>").format(label, Markup().join(parts))


def _maps(drawing: network_map.NetworkMap) -> list[Markup]:
    count = len(drawing.points)
    caption = (
        "Triangles are fixed points, and standard error ellipses are blue. "
        if drawing.to_scale
        else "A diagram, as the points have no plan. Triangles are fixed, and blue circles show "
        "the standard deviations of the heights. "
    )
    if drawing.flagged:
        caption += "Flagged observations are red, and their alternatives dashed. "
    parts = [_figure(drawing.draw(np.arange(count)), caption + "Point at a symbol for its name.")]
    if count > _POINTS_ON_A_SHEET:
        sheets = drawing.sheets(max(_POINTS_ON_A_SHEET, -(-count // _MOST_SHEETS)))
        figures = []
        for number, sheet in enumerate(sheets, 1):
            first, last = (drawing.points[at].id for at in sheet[[0, -1]])
            figures.append(_figure(drawing.draw(sheet), f"Sheet {number}, from {first} to {last}"))
        parts.append(_folded(f"The map in {len(sheets)} sheets", *figures))
    return parts


def _suspects(result: Adjustment, drawing: network_map.NetworkMap) -> list[Markup]:
    if result.outliers.empty:
        return []
    columns = ("observed", "stdev", "residual", "blunder", "test", "normalised", "flag")
    parts = [_table(observation_rows(by_severity(result).head(_MOST_ROWS), columns))]
    if len(drawing.points) > _POINTS_ON_A_SHEET:
        worst = [entry for entry in drawing.flagged if entry[1]["flag"] != "alternative"]
        panels = (
            _figure(
                drawing.draw(drawing.around(ends), 490, 280),
                f"No. {number}: {row['kind']} {sight(row)}",
            )
            for number, row, ends in worst[:_MOST_CLOSE_UPS]
        )
        parts.append(Markup('<div class="panels">{}</div>').format(Markup().join(panels)))
    return [section("Suspect observations", *parts)]


def _variance_factors(result: Adjustment) -> list[Markup]:
    if not result.variance_factors:
        return []
    return [section("Variance factors", _table(variance_rows(result)))]


def _loops(result: Adjustment) -> list[Markup]:
    if not result.loops:
        return []
    failed = sum(not loop.passed for loop in result.loops)
    words = (
        f"{counted(len(result.loops), 'independent loop')}, with lines between fixed heights, from "
        f"the observations as given. Misclosures beyond {result._state.options.critical:.2f} "
        f"standard deviations: {failed or 'none'}."
    )
    rows = loop_rows(result.loops)
    listed = _table(rows._replace(rows=rows.rows[:_MOST_ROWS]), list(range(failed)))
    shown = (
        listed
        if len(result.loops) <= _LOOPS_IN_VIEW
        else _folded(counted(len(result.loops), "loop"), listed)
    )
    return [section("Levelling loops", paragraph(words), shown)]


def _left_out(result: Adjustment) -> list[Markup]:
    rows = [(entry.what, entry.reason) for entry in result.left_out]
    return [section("Left out", table(["what", "why"], rows, left=(0, 1)))] if rows else []


def _unchecked(result: Adjustment) -> list[Markup]:
    if not (count := len(result.unchecked)):
        return []
    rows = observation_rows(result.unchecked.head(_MOST_ROWS), ("observed", "stdev"))
    return [
        section(
            "Observations that cannot be checked",
            paragraph("A blunder in one of these would go into the coordinates unseen."),
            _table(rows) if count <= 12 else _folded(counted(count, "observation"), _table(rows)),
        )
    ]


def _observations(result: Adjustment) -> list[Markup]:
    shown, parts = result.observations, []
    if len(shown) > _MOST_ROWS:
        shown = shown.loc[shown["test"].abs().nlargest(_MOST_ROWS).index].sort_index()
        words = f"The {_MOST_ROWS:,} with the largest test values; --observations writes them all."
        parts.append(paragraph(words, tone="quiet"))
    columns = ("observed", "stdev", "residual", "redundancy", "normalised", "detectable", "flag")
    flagged = np.flatnonzero(shown.index.isin(result.outliers.index)).tolist()
    listed = _table(observation_rows(shown, columns), flagged)
    return [*parts, listed if len(shown) <= 500 else _folded(counted(len(shown), "row"), listed)]
