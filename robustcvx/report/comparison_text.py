"""A comparison of two epochs in words and formatted rows, for the terminal and the page alike."""

from __future__ import annotations

import math

from robustcvx.errors import listing
from robustcvx.report.network_text import Rows, axes_in_words, counted, fixed
from robustcvx.survey.movement.comparison import Comparison

_COLUMNS = ("dx_mm", "dy_mm", "dz_mm", "shift_mm", "major_mm", "minor_mm", "azimuth", "sz_mm")


def verdict(comparison: Comparison) -> str:
    """What was found, in a sentence."""
    points = counted(len(comparison.shifts), "point")
    if not comparison.moved:
        return f"No move shows at any of {points}."
    return f"{len(comparison.moved):,} of {points} moved: {listing(comparison.moved)}."


def summary(comparison: Comparison) -> dict[str, str]:
    """The facts that the verdict rests on."""
    first, second = comparison.first, comparison.second
    facts = {}
    for name, epoch in (("First epoch", first), ("Second epoch", second)):
        blunders = int((epoch.observations["flag"] == "blunder").sum())
        facts[name] = counted(len(epoch.observations), "observation")
        facts[name] += f", {counted(blunders, 'blunder')} left out" * bool(blunders)
    is_free = first.defect or second.defect
    facts["Datum"] = "the stable points" if is_free else "the fixed points"
    if comparison.shifts["dx_mm"].notna().any():
        facts["Axes"] = axes_in_words(first._state.screening.network.axes)
    facts["Significance"] = f"{comparison.significance:g} for each point"
    if not math.isnan(p := comparison.p_value):
        outcome = "congruent" if p >= comparison.significance else "not congruent"
        facts["Stable points"] = f"{outcome} (p = {p:.2g})"
    if comparison.unmatched:
        facts["In one epoch only"] = listing(comparison.unmatched)
    return facts


def shift_rows(comparison: Comparison) -> Rows:
    """The moved points and then the stable ones, with the columns that any of them has."""
    shifts = comparison.shifts.sort_values("moved", ascending=False, kind="stable")
    columns = [name for name in _COLUMNS if shifts[name].notna().any()] + ["test", "critical"]
    unit = comparison.first._state.screening.network.angle_unit
    header = [
        f"azimuth {unit}" if name == "azimuth" else name.replace("_", " ") for name in columns
    ]
    rows = [
        [name, *(fixed(row[column], 1) for column in columns), "moved" * row["moved"]]
        for name, row in shifts.to_dict("index").items()
    ]
    return Rows(["point", *header, ""], rows, [0, len(columns) + 1])
