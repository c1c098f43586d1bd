"""An adjusted network in words and formatted rows, for the terminal and the page alike."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from robustcvx.survey import Adjustment, Loop, Point
from robustcvx.survey.assessment.tables import is_rescaled
from robustcvx.survey.estimation.causes import datum_moves
from robustcvx.survey.estimation.variances import is_reliable
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.earth import projection

_COMPASS = {"n": "north", "s": "south", "e": "east", "w": "west"}
NOT_CONVERGED = "NOT CONVERGED"
_MOST_NAMES = 9


class Rows(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    left: list[int]


def fixed(value: float | None, places: int) -> str:
    """A number to so many decimals, or nothing."""
    return "" if value is None or math.isnan(value) else f"{value:z.{places}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def loss_in_words(loss: object) -> str:
    return repr(loss).replace(", scale=None", "").removesuffix("()")


def axes_in_words(axes: str) -> str:
    return f"x {_COMPASS[axes[0]]}, y {_COMPASS[axes[1]]}"


def earth_in_words(network: NetworkData) -> str:
    if not network.curvature:
        return "flat"
    refraction = f"refraction {network.refraction:g}"
    has_geoid = any(not math.isnan(mark.geoid[0]) for mark in network._marks.values())
    if network.crs is None:
        return f"a sphere under a local frame; {refraction}"
    heights = "heights above the geoid" if has_geoid else "ellipsoidal heights"
    return f"{projection(network.crs).name}; {heights}; {refraction}"


def marked(title: str, result: Adjustment) -> str:
    """A table's title, which says so if its figures are no solution."""
    return title if result.converged else f"{title} ({NOT_CONVERGED})"


def sight(row: Any) -> str:
    """An observation's points, with an angle's backsight in brackets."""
    back = f" ({row['backsight']})" if row["backsight"] else ""
    return f"{row['from']}{back} → {row['to']}" if row["to"] else row["from"]


def by_severity(result: Adjustment) -> Any:
    """The flagged rows, worst first, each followed by its alternatives."""
    flagged = result.outliers
    leader = flagged["alternative_to"].fillna(flagged.index.to_series()).astype(int)
    keys = flagged.assign(size=-flagged["test"].abs()[leader].to_numpy(), leader=leader)
    return flagged.loc[keys.sort_values(["size", "leader", "flag"], ascending=[1, 1, 0]).index]


def verdict(result: Adjustment) -> str:
    """What was found, in a sentence."""
    if not result.converged:
        return f"{NOT_CONVERGED}: these coordinates and tests are not a solution."
    counts, options = result.observations["flag"].value_counts(), result._state.options
    found = []
    if blunders := counts.get("blunder", 0):
        fate = "left out of the final adjustment" if options.reject else "found"
        found.append(f"{counted(blunders, 'blunder')} {fate}")
    if alternatives := counts.get("alternative", 0):
        found.append(f"{counted(alternatives, 'other observation')} could be at fault instead")
    if suspects := counts.get("suspect", 0):
        found.append(counted(suspects, "suspect observation"))
    test = result.global_test
    if not found and test and test.ratio > test.upper:
        return "No single blunder found, but the residuals as a whole are too large."
    if not found:
        return "No blunder found." if result.dof else "No observation can be checked."
    advice = ""
    if not options.seeks_blunders:
        advice = " This loss spreads a blunder over its neighbours; Huber or L1 isolates it."
    elif suspects and not blunders:
        advice = " These stand out from the rest, though not by the stated standard deviations."
    elif not options.reject:
        advice = " Blunders can still pull on these coordinates; --reject leaves them out."
    return "; ".join(found) + "." + advice


def summary(result: Adjustment) -> dict[str, str]:
    """The figures that describe the adjustment as a whole."""
    network, options = result._state.screening.network, result._state.options
    table, points, test = result.observations, result.points.values(), result.global_test
    adjusted = sum(p.sx_mm is not None or p.sz_mm is not None for p in points)
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in table["kind"].value_counts().items())
    method = loss_in_words(options.loss) + ", then least squares without the blunders" * bool(
        options.reject
    )
    ending = "converged" if result.converged else f"{NOT_CONVERGED} ({result.fit.status})"
    facts = {
        "Method": f"{method}; {ending} after {counted(result.fit.iterations, 'linearisation')}",
        "Points": f"{adjusted:,} adjusted, {len(points) - adjusted:,} fixed",
        "Observations": f"{len(table):,} ({kinds}); {len(result.unchecked):,} cannot be checked",
        "Degrees of freedom": f"{result.dof:,}",
        "Sum of squares": f"{result.sum_of_squares:.6g} (a priori σ₀ = {network.sigma0:g})",
    }
    if any(point.x is not None for point in points):
        facts["Points"] += f"; {axes_in_words(network.axes)}"
        facts["Earth"] = earth_in_words(network)
    if not options.reject and (table["flag"] == "blunder").any():
        facts["Sum of squares"] += ", blunders included"
    if result.defect:
        equations = result._state.screening.equations
        moves = 1e3 * np.linalg.norm(datum_moves(equations, result._state.x), axis=1)
        facts["Datum"] = f"free network with a defect of {result.defect}"
        if moves.max() >= 0.05:
            name = equations.ids[moves.argmax()]
            facts["Datum"] += f"; datum point {name} moved most, by {moves.max():,.1f} mm"
    if test:
        without = " without the blunders" * bool((table["flag"] == "blunder").any())
        outcome = "passed" if test.passed else "failed, residuals too large"
        if test.ratio < test.lower:
            outcome = "failed, residuals smaller than the stated precision"
        facts["Global test"] = (
            f"{outcome}: s₀/σ₀ = {test.ratio:.3f}{without}, "
            f"{100 * test.confidence:g}% range {test.lower:.3f} to {test.upper:.3f}"
        )
        if (sizes := table["normalised"][table["flag"] != "blunder"].abs().dropna()).any():
            worst = table.loc[sizes.idxmax()]
            facts["Largest normalised"] = (
                f"{sizes.max():.2f}{without}, no. {worst.name + 1}: {worst['kind']} {sight(worst)}"
            )
    facts["Precisions"] = "scaled by the a " + (
        "posteriori s₀" if is_rescaled(network.rescale, test) else "priori σ₀"
    )
    if not (options.reject or options.is_least_squares):
        facts["Precisions"] = f"those of least squares, {facts['Precisions']}"
    return facts


def _without_empty_columns(header: list[str], rows: list[list[str]], left: set[str]) -> Rows:
    keep = [at for at in range(len(header)) if any(row[at] for row in rows)]
    names = [header[at] for at in keep]
    flush = [at for at, name in enumerate(names) if name in left]
    return Rows(names, [[row[at] for at in keep] for row in rows], flush)


def point_rows(points: Iterable[Point], angle_unit: str) -> Rows:
    header = ["point", "x m", "y m", "z m", "sx mm", "sy mm", "sz mm", "major mm", "minor mm"]
    rows = [
        [
            p.id,
            *(fixed(value, 4) for value in (p.x, p.y, p.z)),
            *(fixed(v, 1) for v in (p.sx_mm, p.sy_mm, p.sz_mm, p.major_mm, p.minor_mm, p.azimuth)),
            p.fixed,
        ]
        for p in points
    ]
    return _without_empty_columns(
        [*header, f"azimuth {angle_unit}", "fixed"], rows, {"point", "fixed"}
    )


def variance_rows(result: Adjustment) -> Rows:
    rows = []
    for name, one in result.variance_factors.items():
        finding = "as stated"
        if not is_reliable(one):
            finding = "cannot be told"
        elif not one.lower <= one.ratio <= one.upper:
            finding = f"{'less' if one.ratio > 1 else 'more'} precise than stated"
        finding += "; applied" * (name in (result._state.applied or ()))
        figures = fixed(one.redundancy, 1), fixed(one.factor, 2), fixed(one.ratio, 2)
        rows.append([name, f"{one.count:,}", *figures, finding])
    header = ["kind", "count", "redundancy", "factor", "found/stated σ", "finding"]
    return Rows(header, rows, [0, 5])


def loop_rows(loops: Iterable[Loop]) -> Rows:
    """The loops, with those that close worst for their precision first."""
    rows = []
    for loop in sorted(loops, key=lambda loop: -abs(loop.misclosure_mm) / loop.stdev_mm):
        names = list(loop.points)
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES // 2 : -(_MOST_NAMES // 2)] = ["…"]
        figures = fixed(loop.misclosure_mm, 1), fixed(loop.stdev_mm, 1)
        rows.append(
            [
                " → ".join(names),
                str(len(loop.rows)),
                *figures,
                "closes" if loop.passed else "too large",
            ]
        )
    return Rows(["route", "lines", "misclosure mm", "stdev mm", "finding"], rows, [0, 4])


def observation_rows(table: Any, columns: Iterable[str]) -> Rows:
    """Rows of `Adjustment.observations`: what names each, then the chosen columns."""
    chosen, rows = list(columns), []
    for index, row in zip(table.index, table.to_dict("records"), strict=True):
        cells = [str(index + 1), str(row["line"] or ""), row["kind"], sight(row)]
        rows.append(cells + [_cell(row, column) for column in chosen])
    header = ["no.", "line", "kind", "points", *chosen]
    return _without_empty_columns(header, rows, {"kind", "points", "flag"})


def _cell(row: dict[str, Any], column: str) -> str:
    value = row[column]
    if column == "flag":
        return (
            f"alternative to no. {row['alternative_to'] + 1}" if value == "alternative" else value
        )
    if column == "observed":
        return f"{value:.{4 if row['unit'] == 'm' else 5}f} {row['unit']}"
    if column in ("redundancy", "normalised", "test"):
        return fixed(value, 2)
    unit = "″" if row["error_unit"] == "arcsec" else f" {row['error_unit']}"
    return "" if math.isnan(value) else fixed(value, 1) + unit
