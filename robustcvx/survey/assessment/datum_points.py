"""Datum points of a free network that are no longer where their given coordinates say."""

from __future__ import annotations

import numpy as np

from robustcvx.errors import listing
from robustcvx.survey.assessment.displacements import Displacements, column_basis
from robustcvx.survey.assessment.records import Point
from robustcvx.survey.estimation.adjusting import State
from robustcvx.survey.estimation.causes import datum_alarms, datum_moves
from robustcvx.survey.model.linearised import Linearised


def moved_datum_points(state: State, system: Linearised, adjusted: dict[str, Point]) -> list[str]:
    """A note that names them.

    The given coordinates may be rough ones, so a point must stand out from the scatter of the
    others as well as from its own precision.
    """
    equations, datum = state.screening.equations, state.screening.datum
    if not datum.defect or datum_alarms(equations, state.x):
        return []
    given = np.array([mark.position for mark in equations.network._marks.values()])
    present = equations.free & (equations.roles == "datum") & ~np.isnan(given)
    if (points := present.any(axis=1)).sum() < 3:
        return []
    values = datum_moves(equations, state.x)[present]
    motions = datum.motions_at(equations, state.x, system)[equations.column[present]]
    moves = Displacements(present[points], values, column_basis(motions))
    ids = np.array(equations.ids)[points]
    deviations = np.array([(p.sx_mm, p.sy_mm, p.sz_mm) for p in map(adjusted.get, ids) if p], float)
    variances = np.where(moves.present, deviations / 1e3, 0).max(axis=1) ** 2
    # The given coordinates are no better than an earlier survey like this one.
    moved, shifts = moves.discordant(2 * variances, state.options.significance / points.sum())
    if not moved.any():
        return []
    lengths = 1e3 * np.sqrt(moves.squares(shifts))
    worst = [at for at in np.argsort(-lengths) if moved[at]]
    dragged = 1e3 * np.sqrt(moves.squares(values - shifts)[~moved].max())
    subject, verb, its = ("point", "has", "its") if len(worst) == 1 else ("points", "have", "their")
    return [
        f"Datum {subject} {listing(f'{ids[at]} ({lengths[at]:,.1f} mm)' for at in worst)} {verb} "
        f"moved against the other datum points, or {its} given coordinates are wrong. That shifts "
        f"the others by up to {dragged:,.1f} mm; to avoid it, leave only those in the datum."
    ]
