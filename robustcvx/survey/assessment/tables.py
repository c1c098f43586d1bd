"""From a solved network to what a surveyor reads: precisions, tests and flags."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from robustcvx.arrays import Array
from robustcvx.errors import listing
from robustcvx.fitting.result import Fit
from robustcvx.survey.assessment.records import GlobalTest, Point
from robustcvx.survey.estimation.adjusting import State
from robustcvx.survey.estimation.blunders import Findings
from robustcvx.survey.estimation.causes import doubtful_points
from robustcvx.survey.estimation.variances import (
    NOISELESS,
    by_row,
    groups_of,
    inflated,
    is_reliable,
)
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.linearised import Linearised
from robustcvx.survey.model.records import ANGLE_UNITS, AXES
from robustcvx.survey.model.space import bearing_frame

if TYPE_CHECKING:
    import pandas as pd


# The chance that a blunder of the `detectable` size is flagged.
_POWER = 0.8


def has_converged(fit: Fit) -> bool:
    return fit.status in ("stationary", "optimal")


def is_rescaled(is_wanted: bool, test: GlobalTest | None) -> bool:
    """Whether precisions are scaled by the a posteriori s₀, which needs some noise to measure."""
    return is_wanted and test is not None and test.ratio > NOISELESS


def global_test(system: Linearised, confidence: float) -> GlobalTest | None:
    if not (dof := system.dof):
        return None
    ratio = math.sqrt(system.sum_of_squares / dof)
    lower, upper = (math.sqrt(chdtri(dof, (1 + s * confidence) / 2) / dof) for s in (1, -1))
    return GlobalTest(ratio, lower, upper, lower <= ratio <= upper, dof, confidence)


def error_ellipses(cov: Array, network: NetworkData) -> Array:
    """For each point's covariance, the semi-axes in plan and the major one's azimuth."""
    frame = bearing_frame(network)
    (uu, uv), (_, vv) = (frame @ cov[:, :2, :2] @ frame.T).transpose(1, 2, 0)
    mean, swing = (uu + vv) / 2, np.hypot((uu - vv) / 2, uv)
    azimuth = np.arctan2(2 * uv, uu - vv) / 2 % np.pi / ANGLE_UNITS[network.angle_unit].size
    return np.column_stack([np.sqrt(np.clip([mean + swing, mean - swing], 0, None)).T, azimuth])


def adjusted_points(state: State, system: Linearised, scale: float) -> dict[str, Point]:
    equations, network = state.screening.equations, state.screening.network
    cov = state.screening.datum.point_covariances(equations, state.x, system) * (1e3 * scale) ** 2
    fixed = (equations.roles == "fixed") & ~np.isnan(equations.start)
    position = np.where(equations.free | fixed, equations.positions(state.x), np.nan)
    deviations = np.where(equations.free, np.sqrt(np.einsum("kii->ki", cov).clip(0)), np.nan)

    ellipses = error_ellipses(cov, network)
    ellipses[~equations.free[:, :2].all(axis=1)] = np.nan

    points = {}
    table = np.hstack([position, deviations, ellipses]).tolist()
    for name, held, row in zip(equations.ids, fixed, table, strict=True):
        x, y, z, *precision = (None if math.isnan(value) else value for value in row)
        if (x, y, z) != (None, None, None):
            axes = "".join(axis for axis, is_held in zip(AXES, held, strict=True) if is_held)
            points[name] = Point(name, x, y, z, axes, *precision)
    return points


def observation_table(
    state: State, findings: Findings, residuals: Array, scale: float, test: GlobalTest | None
) -> pd.DataFrame:
    import pandas as pd

    equations, options, system = state.screening.equations, state.options, findings.system
    given = equations.observations
    size, fine = np.array([(one.unit.size, one.unit.fine_size) for one in given]).T
    judged = inflated(system, by_row(findings.levels, groups_of(equations)))
    tests, blunders = judged.tests / findings.noise, judged.blunders.copy()

    flag = np.where(system.checked, "", "unchecked").astype(object)
    flag[np.abs(tests) > options.critical] = "suspect"
    # Where the stated deviations are too large, Baarda's test misses what stands out from the rest.
    too_lenient = test is not None and test.ratio < test.lower
    if (too_lenient or not options.seeks_blunders) and scale != 1 and system.dof > 1:
        estimated = math.sqrt(judged.sum_of_squares / judged.dof)
        flag[np.abs(judged.tests) > estimated * _tau(system.dof, options.significance)] = "suspect"
    flag[system.rejected] = "blunder"
    instead_of: list[int | None] = [None] * len(given)
    for row, (rejected, estimate) in findings.rivals.items():
        flag[row], blunders[row] = "alternative", estimate
        instead_of[row] = int(equations.rows[rejected])

    reach = (options.critical + ndtri(_POWER)) * findings.noise
    columns = {
        "kind": [one.kind for one in given],
        "from": [one.station for one in given],
        "to": [one.target or "" for one in given],
        "backsight": [one.backsight or "" for one in given],
        "line": pd.array([one.line for one in given], dtype="Int64"),
        "observed": equations.observed / size,
        "adjusted": (equations.observed - residuals) / size,
        "unit": [one.unit.name for one in given],
        "stdev": equations.sigma / fine,
        "residual": residuals / fine,
        "blunder": blunders / fine,
        "detectable": reach * judged.blunder_deviations / fine,
        "error_unit": [one.unit.fine_name for one in given],
        "redundancy": np.where(np.abs(system.redundancy) < 1e-9, 0, system.redundancy),
        "normalised": system.normalised / scale,
        "test": tests,
        "flag": flag,
        "alternative_to": pd.array(instead_of, dtype="Int64"),
    }
    return pd.DataFrame(columns, index=pd.Index(equations.rows, name="row"))


def _tau(dof: int, significance: float) -> float:
    """Pope's critical value, for residuals scaled by the deviation estimated from them."""
    student = -stdtrit(dof - 1, significance / 2)
    return float(student * math.sqrt(dof / (dof - 1 + student**2)))


def _variance_notes(state: State, findings: Findings) -> list[str]:
    if state.applied is not None:
        if kept := [name for name in findings.factors if name not in state.applied]:
            return [f"Too little redundancy, or no noise, to reweight {listing(kept)}."]
        return []
    noisy = [
        f"{name} {one.ratio:.3g} times"
        for name, one in findings.factors.items()
        if is_reliable(one) and one.ratio > one.upper
    ]
    if not noisy or (findings.noise > 1 and not findings.levels):
        return []
    judged = " Their blunders are judged against that level." * bool(findings.levels)
    return [
        f"Some kinds are less precise than stated: {listing(noisy)}.{judged} "
        "--reweight (reweight=True in Python) corrects the weights."
    ]


def notes_on(state: State, fit: Fit, findings: Findings, test: GlobalTest | None) -> list[str]:
    notes = []
    if not has_converged(fit):
        notes.append(
            f"The adjustment did not converge (status {fit.status}), so do not use these results. "
            "Check the approximate coordinates, the axes and the angle units."
        )
    if test is None:
        cause = "Without the blunders there" if findings.system.rejected.any() else "There"
        notes.append(f"{cause} is no redundancy: nothing is checked, and precisions are a priori.")
    if findings.noise > 1:
        notes.append(
            f"Most observations are about {findings.noise:.3g} times less precise than stated, so "
            "blunders are judged against that level. Check the standard deviations, their units "
            "and the fixed points."
        )
    notes += _variance_notes(state, findings)
    notes += doubtful_points(state.screening.equations, findings.system.rejected)
    if findings.rivals:
        notes.append(
            "The data cannot tell some blunders from the observations flagged as alternatives. "
            "If an alternative is the faulty one, the points nearby are wrong: measure both again."
        )
    if state.options.constraints:
        notes.append("Precisions and tests are those of least squares without the constraints.")
    return notes
