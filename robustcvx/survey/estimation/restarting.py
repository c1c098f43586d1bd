"""A second opinion on approximate coordinates that the observations contradict.

From a mistyped position a robust fit can settle in a false minimum and blame good observations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InputError
from robustcvx.survey.model.approximate import approximate
from robustcvx.survey.model.equations import Equations, wrap
from robustcvx.survey.model.screening import Screening, named_points

# In radians, or as a share of the sight's length. The iteration recovers from less.
_FAR_OFF = 0.2


def first_corrections(screening: Screening) -> Array:
    """Zero, or the corrections that lead to computed positions where those fit better."""
    equations = screening.equations
    zero, far_off = np.zeros(equations.size), _far_off(equations)
    given = np.array([mark.position for mark in screening.network._marks.values()])
    doubted = equations.free & ~np.isnan(given) & equations.points_mostly_in(far_off)[:, None]
    names = [equations.ids[at] for at in np.flatnonzero(doubted.any(axis=1))]
    # A free network needs most of its points to stay, or nothing says where it lies.
    if not names or (screening.datum.defect and 2 * len(names) > len(equations.ids)):
        return zero

    blank = screening.network._copy()
    for name, position in zip(equations.ids, np.where(doubted, np.nan, given), strict=True):
        blank._marks[name] = replace(blank._marks[name], position=position.tolist())
    computed = np.array(list(approximate(blank, equations.rows.tolist(), {}).start.values()))
    start = np.where(equations.free & ~np.isnan(computed), computed, equations.start)
    try:
        other = Equations(blank, equations.rows, dict(zip(equations.ids, start, strict=True)))
        if _far_off(other).sum() >= far_off.sum():
            return zero
    except InputError:
        return zero
    screening.notes.append(
        f"The observations contradict the approximate coordinates of {named_points(names)}, "
        "so new ones were computed. Check the ids, and where x and y point."
    )
    turns = wrap(other.start_orientations - equations.start_orientations)
    return np.r_[(start - equations.start)[equations.free], turns]


def _far_off(equations: Equations) -> Mask:
    return np.abs(equations.residuals(np.zeros(equations.size))) > _FAR_OFF * equations.spans
