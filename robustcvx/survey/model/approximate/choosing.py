"""The choice among start values where points have two positions, such as two circles give.

Every open choice is followed both ways, in a beam search on the number of gross misclosures. The
best outcomes are adjusted. If two different ones then fit alike, the data cannot decide, and the
points in which they differ get no start values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from robustcvx.errors import InputError, SolverError
from robustcvx.model.losses import Huber
from robustcvx.survey.model.approximate.flattening import flattened
from robustcvx.survey.model.approximate.placing import Placing, Start
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.datum import Datum
from robustcvx.survey.model.defects import free_motions
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.faces import Faces
from robustcvx.survey.model.fitting import fit_equations

# The search handles about this many observations in all, over its branches: some seconds' work.
_BUDGET = 60_000
_WIDEST_BEAM = 64
# A solution is ruled out if Huber's loss exceeds the best by this: odds of about 1 to 1,000.
_DECISIVE = 7.0
# Start values that are built along a chain can be grossly off a check or two and still be right.
_SPARE_CONFLICTS = 2
_FACES_ASSUMED = (
    "Some setups have both faces of each target in turn, and no zenith angles to tell which is "
    "which. Each target's first reading is taken as face I. If the order was I II, II I, give the "
    "zenith angles or approximate coordinates."
)


@dataclass
class Approximation:
    """x, y and z of every point, NaN where it has none; and the `doubt` if there are two."""

    start: Start
    doubt: str = ""
    notes: list[str] = field(default_factory=list)


def approximate(network: NetworkData, rows: Sequence[int], known: Start) -> Approximation:
    """Start values from these rows: as given, else computed where needed and unique.

    `known` holds the start values of an earlier adjustment, which take precedence.
    """
    readings = Faces([network._observations[row] for row in rows]).interpretations()
    roots = [Placing(flattened(network, [rows[at] for at in one]), rows, known) for one in readings]
    notes = []
    if len(roots) > 1:
        roots.sort(key=_rank)
        if _rank(roots[0]) == _rank(roots[1]) and _differing(roots[0].start(), roots[1].start()):
            notes.append(_FACES_ASSUMED)
    finished, unfinished = _search(roots[0])
    if len(finished) == 1 and not unfinished:
        return Approximation(finished[0].start(), notes=notes)
    best, *rivals = _best_fitting(network, finished)
    rivals += [other for other in unfinished if other.conflicts() <= best.conflicts()]
    start, doubt = best.start(), ""
    for other in (rival.start() for rival in rivals):
        for name, axes in _differing(start, other).items():
            doubt = doubt or (
                f"the observations fit two mirror-image solutions, with {name} near "
                f"{_place(start[name])} or near {_place(other[name])}"
            )
            start[name] = np.where(axes, np.nan, start[name]).tolist()
    return Approximation(start, doubt, notes)


def _rank(placing: Placing) -> int:
    return placing.conflicts() + placing.missing


def _place(at: list[float]) -> str:
    return f"({', '.join(f'{value:z.2f}' for value in at if not math.isnan(value))})"


def _search(root: Placing) -> tuple[list[Placing], list[Placing]]:
    """The placings with no choice left, and those that the beam had no room for."""
    allowance = max(_BUDGET // len(root.rows), 8)
    width = min(max(allowance // 16, 2), _WIDEST_BEAM)
    beam, finished = [root], []
    unfinished: list[Placing] = []
    while beam and allowance > 0:
        grown = []
        for placing in beam:
            grown += (branches := placing.branches())
            if not branches:
                finished.append(placing)
        allowance -= len(grown)
        grown.sort(key=Placing.conflicts)
        beam, unfinished = grown[:width], unfinished + grown[width:]
    return finished + beam, unfinished


def _differing(start: Start, other: Start) -> dict[str, list[bool]]:
    """The points that lie elsewhere in the other solution, with the axes concerned."""
    gaps = np.nan_to_num(np.abs(np.array(list(start.values())) - np.array(list(other.values()))))
    gaps[:, :2] = np.hypot(*gaps[:, :2].T)[:, None]
    # Lesser gaps are the noise of another order of construction.
    apart = gaps > max(gaps.max() / 100, 1e-6)
    return {name: axes.tolist() for name, axes in zip(start, apart, strict=True) if axes.any()}


def _best_fitting(network: NetworkData, placings: list[Placing]) -> list[Placing]:
    """The placing that adjusts best, then those that end elsewhere and fit about as well."""
    placings = sorted(placings, key=_rank)
    limit, missing = _rank(placings[0]) + _SPARE_CONFLICTS, placings[0].missing
    placings = [one for one in placings if _rank(one) <= limit and one.missing <= missing]
    rows = sorted(set.intersection(*(set(one.placed_rows()) for one in placings)))
    if len(placings) == 1 or not rows:
        return placings
    adjusted = [_Adjusted(network, rows, one) for one in placings]
    best, *others = sorted(adjusted, key=lambda one: one.loss)
    # Where even the best fits badly, the stated deviations are no measure of the difference.
    bar = best.loss + _DECISIVE * max(1.0, 2 * best.loss / len(rows))
    return [best.placing, *(o.placing for o in others if o.loss <= bar and best.is_apart_from(o))]


class _Adjusted:
    """A placing after a robust adjustment."""

    def __init__(self, network: NetworkData, rows: list[int], placing: Placing) -> None:
        self.placing, self.loss = placing, math.inf
        try:
            self.equations = equations = Equations(network, np.array(rows), placing.start())
            flat = Equations(placing.network, equations.rows, placing.start())
            columns, zero = Datum.of(equations, free_motions(flat)).solved, np.zeros(flat.size)
            fit, self.x, _ = fit_equations(
                equations, np.arange(len(rows)), columns, zero, Huber(), max_iter=15
            )
        except (InputError, SolverError):  # a wrong branch may put two points in one place
            return
        self.loss = fit.objective

    def is_apart_from(self, other: _Adjusted) -> bool:
        """Whether the two are separate minima, with a worse fit midway between them."""
        if math.isinf(self.loss + other.loss):
            return True
        mine, theirs = (one.equations.positions(one.x) for one in (self, other))
        start = dict(zip(self.equations.ids, (mine + theirs) / 2, strict=True))
        try:
            midway = Equations(self.equations.network, self.equations.rows, start)
        except InputError:
            return True
        step = np.zeros(midway.size)
        here = dict(zip(self.equations.ids, mine, strict=True))
        # Both with the orientations that their positions give, so that they compare.
        own = Equations(midway.network, midway.rows, here).residuals(step)
        return bool((np.abs(midway.residuals(step) - own) > 3 * midway.sigma).any())
