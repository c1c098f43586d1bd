"""Start values for a whole curve, from the points alone.

Summing the chords' headings times their lengths develops the track into a diagram,
y(s) = ∫ θ ds, as in string-lining. An error across the track at one point moves only that point
in the diagram, and y is linear in the curvature once the joints are given. So the joints are
searched on a grid and then refined, with the linear unknowns projected out (Golub and Pereyra).

The points may begin or end within the arc, where nothing determines a transition. Curves
without one or both, and without an arc, are therefore tried too, and Schwarz's criterion
chooses among them.

References
----------
Golub, G. H. and Pereyra, V. (1973). The differentiation of pseudo-inverses and nonlinear least
squares problems whose variables separate. SIAM Journal on Numerical Analysis 10, 413-432.

Schwarz, G. (1978). Estimating the dimension of a model. Annals of Statistics 6, 461-464.
"""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy.ndimage import median_filter

from robustcvx.arrays import Array, Mask
from robustcvx.survey.alignment.arc import Arc, algebraic_arc, is_near
from robustcvx.survey.alignment.clothoids import SHORTEST, WholeCurve, ramp
from robustcvx.survey.alignment.model import PARAMETERS, AxisModel

# The search needs no more points than these, nor more places for a joint, nor more starts.
_MOST_POINTS, _GRID, _STARTS = 200, 14, 3
# In radians: a corner this much sharper than those around it marks a blunder, which would upset
# the diagram. The fewest points that are searched for such corners, and the share that may go.
_SHARP, _FEWEST_SCREENED, _MOST_SCREENED = 0.1, 10, 0.25
# In usual chords. The chord to a mistyped end point is so long that it would explain any corner.
_LONGEST_SPAN = 5
# Lesser blunders get Cauchy's weights, which halve at this many median residuals.
_REWEIGHTINGS, _HALF_WEIGHT = 4, 5.0
# Residuals below this share of the surveyed length favour no candidate.
_NEGLIGIBLE = 1e-8
# In shares of the surveyed length: the joints of transitions that the points do not reach.
_OUTSIDE = np.array([-1.1, -1, 2, 2.1])
# Joints are also tried where the track has turned by these shares of the whole.
_TURNED = (0.02, 0.25, 0.75, 0.98)
_WITHOUT_ARC = np.array([True, True, False, True])


def find_curve(points: Any) -> AxisModel:
    """A whole curve near the points. A transition that they do not show is not free."""
    points = _in_order(points if len(points) > _FEWEST_SCREENED else points[is_near(points)])
    thinned = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int)
    diagram = _Diagram.of(_without_spikes(points[thinned]))
    structures = [np.repeat(sides, 2) for sides in itertools.product((False, True), repeat=2)]
    candidates = [
        diagram.refined(joints, free)
        for free in structures
        if free.sum() + 3 <= len(diagram.along) or not free.any()
        for joints in diagram.best_on_grid(free)
    ]
    best = min(candidates, key=_Candidate.schwarz)
    if best.free.all():
        best = min(best, diagram.refined(best.joints, _WITHOUT_ARC), key=_Candidate.schwarz)
    return diagram.model(best)


def _in_order(points: Any) -> Any:
    """The distinct points as given, or sorted along an arc if that is the shorter path."""
    points = points[np.sort(np.unique(points, return_index=True)[1])]
    origin, heading, curvature = algebraic_arc(points)
    ranked = points[np.argsort(Arc(0, 0, curvature).feet((points - origin) / heading).chainage)]
    return min(points, ranked, key=lambda path: np.abs(np.diff(path)).sum())


def _excess_turns(points: Any) -> Array:
    """How far the angle at each inner point exceeds what the curvature nearby explains."""
    chords = np.diff(points)
    turns, spans = np.angle(chords[1:] / chords[:-1]), (abs(chords[1:]) + abs(chords[:-1])) / 2
    # A smaller angle is no sign of a blunder: a long chord may lie on a straight.
    curvatures = median_filter(turns / spans, 7, mode="mirror")
    most = curvatures * spans.clip(max=_LONGEST_SPAN * np.quantile(abs(chords), 1 - _MOST_SCREENED))
    return np.abs(turns - turns.clip(np.minimum(most, 0), np.maximum(most, 0)))


def _without_spikes(points: Any) -> Any:
    fewest = max(_FEWEST_SCREENED, (1 - _MOST_SCREENED) * len(points))
    while len(points) > fewest and (excess := _excess_turns(points)).max() > _SHARP:
        # The fault is at the sharpest corner or next to it.
        rests = [np.delete(points, excess.argmax() + step) for step in range(3)]
        points = min(rests, key=lambda rest: _excess_turns(rest).sum())
    return points


@dataclass(frozen=True)
class _Candidate:
    """Four joints, of which some are `free`, and the diagram's level, slope and curvature."""

    joints: Array
    free: Mask
    coefficients: Array
    residuals: Array

    def schwarz(self) -> float:
        """For errors of Laplace's law, whose heavy tails keep a blunder from deciding."""
        count, sizes = len(self.residuals), np.abs(self.residuals)
        spread = max(sizes.mean(), _NEGLIGIBLE)
        return 2 * count * math.log(spread) + int(self.free.sum()) * math.log(count)


@dataclass(frozen=True)
class _Diagram:
    """The developed track, in units of its `length`."""

    points: Any
    length: float
    along: Array
    ordinates: Array

    @classmethod
    def of(cls, points: Any) -> _Diagram:
        chords = np.diff(points)
        headings, lengths = np.unwrap(np.angle(chords)), np.abs(chords)
        # An arc that turns by α is longer than its chord, by (α/2) / sin(α/2).
        curvatures = median_filter(np.gradient(headings, lengths.cumsum() - lengths / 2), 3)
        arcs = lengths / np.sinc((curvatures * lengths).clip(-1, 1) / math.tau)
        along, ordinates = np.cumsum([np.r_[0, arcs], np.r_[0, headings * arcs]], axis=1)
        return cls(points, along[-1], along / along[-1], ordinates / along[-1])

    def best_on_grid(self, free: Mask) -> Array:
        """The few sets of joints that fit best."""
        # Half the places follow the points, which are often closer in the curve than outside it.
        shares = np.linspace(0, 1, _GRID // 2 + 1)
        # A short curve between long straights is found by where the heading changes.
        headings = np.diff(self.ordinates) / np.diff(self.along)
        turned = np.sort((headings - headings[0]) / (headings[-1] - headings[0] or 1.0))
        turning = np.interp(_TURNED, turned, (self.along[1:] + self.along[:-1]) / 2)
        places = np.unique(np.r_[np.quantile(self.along, shares), shares[1:] - 1 / _GRID, turning])
        choices = list(itertools.combinations(places, int(free.sum())))
        joints = np.tile(_OUTSIDE, (len(choices), 1))
        joints[:, free] = choices
        line = np.linalg.qr(np.vander(self.along, 2))[0]
        bends, target = (y - y @ line @ line.T for y in (self._bend(joints), self.ordinates))
        curvatures = bends @ target / np.maximum(np.einsum("ij,ij->i", bends, bends), 1e-300)
        misfits = np.abs(target - curvatures[:, None] * bends).sum(axis=1)
        return joints[np.argsort(misfits)[:_STARTS]]

    def refined(self, start: Array, free: Mask) -> _Candidate:
        weights = np.ones(len(self.along))

        def candidate(moved: Array) -> _Candidate:
            joints = _OUTSIDE.copy()
            joints[free] = np.sort(moved).clip(*_OUTSIDE[1:3])
            if free is _WITHOUT_ARC:
                joints[2] = joints[1]
            design = np.column_stack([np.ones(len(weights)), self.along, self._bend(joints)])
            found = np.linalg.lstsq(design * weights[:, None], self.ordinates * weights)[0]
            return _Candidate(joints, free, found, self.ordinates - design @ found)

        best = candidate(start[free])
        for _ in range(_REWEIGHTINGS):
            typical = max(float(np.median(np.abs(best.residuals))), _NEGLIGIBLE)
            weights[:] = 1 / np.hypot(1, best.residuals / (_HALF_WEIGHT * typical))
            moved = best.joints[free]
            if free.any():
                # The finite differences take relative steps, so the joints are kept away from 0.
                moved = (
                    scipy.optimize.least_squares(
                        lambda at: weights * candidate(at - 2).residuals,
                        moved + 2,
                        method="lm",
                        ftol=1e-4,
                        max_nfev=150,
                        x_scale=1.0,
                    ).x
                    - 2
                )
            best = candidate(moved)
        return best

    def model(self, found: _Candidate) -> AxisModel:
        """The curve in a frame at a point on its arc that the candidate fits well."""
        ends = self.length * found.joints.reshape(2, 2)
        middles, lengths = ends.mean(axis=1), np.ptp(ends, axis=1).clip(SHORTEST * self.length)
        distances = np.abs(self.along - found.joints.clip(0, 1).mean())
        sizes = np.abs(found.residuals)
        anchor = np.where(sizes <= np.median(sizes), distances, np.inf).argmin()
        here, curvature = self.length * self.along[anchor], found.coefficients[2] / self.length
        heading = found.coefficients[1] + curvature * np.subtract(*ramp(here, middles, lengths, 1))
        (entry, leaving), (first, second) = middles - here, lengths**2
        extent = (-here, self.length - here)
        curve = WholeCurve(0, 0, curvature, entry, first, leaving, second, extent)
        free = (*PARAMETERS[:3], *itertools.compress(PARAMETERS[3:], found.free))
        return AxisModel(
            self.points[anchor], cmath.rect(1, heading), curve, free, found.free is _WITHOUT_ARC
        )

    def _bend(self, joints: Array) -> Array:
        """The diagram of a unit curvature, for each set of joints."""
        starts, ends = joints[..., ::2, None], joints[..., 1::2, None]
        ramps = ramp(self.along, (starts + ends) / 2, np.maximum(ends - starts, SHORTEST), 2)
        return ramps[..., 0, :] - ramps[..., 1, :]
