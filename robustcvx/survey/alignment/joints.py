"""Finding the elements of a whole curve from the points alone.

Summing the chords' headings times their lengths develops the track into a diagram,
y(s) = ∫ θ ds, as in string-lining. An error across the track at one point moves only that point
in the diagram, and y is linear in the curvature once the joints are given. So the joints are
searched on a grid, and the best candidates are fitted to the points themselves.

The points may begin or end within the arc, where nothing determines a transition. Curves
without one or both are therefore fitted too, and Schwarz's criterion chooses among them.

References
----------
Schwarz, G. (1978). Estimating the dimension of a model. Annals of Statistics 6, 461-464.
"""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from robustcvx.arrays import Array
from robustcvx.errors import SolverError
from robustcvx.model.losses import Huber
from robustcvx.survey.alignment.arc import Arc, algebraic_arc, is_near
from robustcvx.survey.alignment.clothoids import WholeCurve, ramp
from robustcvx.survey.alignment.model import PARAMETERS, AxisModel, Fitted

# The search needs no more points than these, nor more places for a joint.
_MOST_POINTS, _GRID = 200, 18
# In radians: a corner this much sharper than those around it marks a blunder, which would upset
# the diagram. The fewest points that are searched for such corners, and the share that may go.
_SHARP, _FEWEST_SCREENED, _MOST_SCREENED = 0.1, 10, 0.25
# A candidate is only a start, so it is fitted roughly.
_ROUGH = {"tol": 1e-3, "max_iter": 25}
# Shifts below this share of the surveyed length are rounding, and favour no candidate.
_NEGLIGIBLE = 1e-9


def find_curve(points: Any, hold: Callable[[AxisModel], AxisModel]) -> AxisModel:
    """A start for the fit of a whole curve. `hold` fixes the parameters that the user gave."""
    points = _in_order(points[is_near(points)])
    thinned = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int)]
    screened = _without_spikes(thinned)
    fits = []
    for candidate in _candidates(screened):
        with suppress(SolverError):
            fits.append(hold(candidate).fit(screened, Huber(), **_ROUGH))
    if not fits:
        raise SolverError("no curve fits these points; check that they are in the order of travel")
    return min(fits, key=_schwarz).model


def fit_curve(start: AxisModel, fit: Callable[[AxisModel], Fitted]) -> Fitted:
    """The fit from `start`, in which the arc's length is not negative.

    The derivatives lose rank where the arc vanishes, so that case is a model of its own.
    """
    found = fit(start)
    curve = found.model.axis
    if not (isinstance(curve, WholeCurve) and {"entry", "exit"} <= set(start.free)):
        return found
    overlaps = curve.joints[2] < curve.joints[1]
    if found.fit.status == "stationary" and not overlaps:
        return found
    meeting = replace(curve, entry=(curve.entry + curve.exit - curve.lengths.mean()) / 2)
    tied = replace(found.model, axis=meeting, without_arc=True).holding(exit=curve.exit)
    other = fit(tied)
    return other if overlaps or other.fit.objective <= found.fit.objective else found


def _schwarz(candidate: Fitted) -> float:
    """Schwarz's criterion for errors of Laplace's law, which a few blunders do not decide."""
    shifts, length = candidate.fit.residuals, np.ptp(candidate.feet.chainage)
    spread = max(np.abs(shifts).mean(), _NEGLIGIBLE * length)
    return 2 * len(shifts) * math.log(spread) + len(candidate.model.free) * math.log(len(shifts))


def _in_order(points: Any) -> Any:
    """The distinct points as given, or sorted along an arc if that is the shorter path."""
    points = points[np.sort(np.unique(points, return_index=True)[1])]
    origin, heading, curvature = algebraic_arc(points)
    ranked = points[np.argsort(Arc(0, 0, curvature).feet((points - origin) / heading).chainage)]
    return min(points, ranked, key=lambda path: np.abs(np.diff(path)).sum())


def _excess_turns(points: Any) -> Array:
    """How far the angle at each inner point differs from what the curvature nearby explains."""
    chords = np.diff(points)
    turns, spans = np.angle(chords[1:] / chords[:-1]), (abs(chords[1:]) + abs(chords[:-1])) / 2
    return np.abs(turns - spans * median_filter(turns / spans, 7, mode="mirror"))


def _without_spikes(points: Any) -> Any:
    fewest = max(_FEWEST_SCREENED, (1 - _MOST_SCREENED) * len(points))
    while len(points) > fewest and (excess := _excess_turns(points)).max() > _SHARP:
        # The fault is at the sharpest corner or next to it.
        rests = [np.delete(points, excess.argmax() + step) for step in range(3)]
        points = min(rests, key=lambda rest: _excess_turns(rest).sum())
    return points


def _candidates(points: Any) -> Iterator[AxisModel]:
    """The best curve on the grid with both transitions, with either, and with neither."""
    chords = np.diff(points)
    along = np.r_[0, np.cumsum(np.abs(chords))]
    diagram = np.r_[0, np.cumsum(np.unwrap(np.angle(chords)) * np.abs(chords))]
    # Half the places follow the points, which are often closer in the curve than outside it.
    shares = np.linspace(0, 1, _GRID // 2 + 1)
    places = np.unique(np.r_[np.quantile(along, shares), along[-1] * (shares[1:] - 1 / _GRID)])
    ramps = np.array(list(itertools.combinations(places, 2)))
    # A transition that the points do not reach is put well outside them.
    before, after = along[-1] * np.array([[[-1.1, -1]], [[2, 2.1]]])
    for entries, exits in itertools.product((ramps, before), (ramps, after)):
        joints, curvature, slope = _best_joints(along, diagram, entries, exits)
        middles, lengths = joints.mean(axis=1), np.ptp(joints, axis=1)
        anchor = np.abs(along - middles.clip(0, along[-1]).mean()).argmin()
        here = along[anchor]
        turned = curvature * np.subtract(*ramp(here, middles, lengths, 1))
        (entry, leaving), (first, second) = middles - here, lengths**2
        curve = WholeCurve(
            0, 0, curvature, entry, first, leaving, second, (-here, along[-1] - here)
        )
        free = PARAMETERS[:3] + PARAMETERS[3:5] * (entries is ramps)
        free += PARAMETERS[5:] * (exits is ramps)
        yield AxisModel(points[anchor], cmath.rect(1, slope + turned), curve, free)


def _best_joints(
    along: Array, diagram: Array, entries: Array, exits: Array
) -> tuple[Array, float, float]:
    """The ends of the two ramps that fit the diagram best, the curvature and the first heading."""
    first, second = np.nonzero(entries[:, 1, None] <= exits[None, :, 0])
    rising, falling = (
        ramp(along, ends.mean(axis=1)[:, None], np.diff(ends), 2) for ends in (entries, exits)
    )
    shapes = rising[first] - falling[second]
    line = np.linalg.qr(np.vander(along, 2))[0]
    bends, target = shapes - shapes @ line @ line.T, diagram - diagram @ line @ line.T
    curvatures = bends @ target / np.maximum(np.einsum("ij,ij->i", bends, bends), 1e-300)
    best = np.abs(target - curvatures[:, None] * bends).sum(axis=1).argmin()
    slope = np.polyfit(along, diagram - curvatures[best] * shapes[best], 1)[0]
    return np.array([entries[first[best]], exits[second[best]]]), curvatures[best], slope
