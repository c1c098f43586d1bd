"""Robust variance factors, one for each kind of observation.

Förstner's estimate of a kind's factor is Σ v²/σ² over Σ r, the sum of its redundancies. With
Baarda's w = v / (σ √r) that is the mean of w², weighted by r. It is repeated with the new weights
until it stays (W. Förstner, Ein Verfahren zur Schätzung von Varianz- und Kovarianzkomponenten,
Allgemeine Vermessungs-Nachrichten 86, 1979, 446-453). Here the mean leaves out the w that are large
by their own median, and is corrected for that truncation. So up to half of a kind may be blunders.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import chdtr, chdtri, ndtri

from robustcvx.arrays import Array, Mask
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.linearised import Linearised
from robustcvx.survey.model.records import AXES

_GROUPS = {**dict.fromkeys(("dx", "dy", "dz"), "vector"), **dict.fromkeys(AXES, "coordinate")}
_CUT = 3.0
# The variance of a standard normal variable that is cut off there.
_TRUNCATED_VARIANCE = float(chdtr(3, _CUT**2) / chdtr(1, _CUT**2))
# The share of the degrees of freedom that the truncated mean keeps; cautious for small samples.
_EFFICIENCY = 0.7
# With less redundancy a ratio is uncertain by over a third, and is not put into the weights.
_LEAST_REDUNDANCY = 6
# The chance that a correctly stated kind is declared too noisy, or too good.
_SIGNIFICANCE = 0.001
# Below this ratio the observations are free of noise, and the residuals are rounding.
NOISELESS = 1e-6
# Weights that are off by this share change the estimates by far less.
_SETTLED = 0.05
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class VarianceFactor:
    """How noisy one kind of observation is, against its stated standard deviations.

    Attributes
    ----------
    count : int
        The observations of this kind.
    redundancy : float
        Their share of the degrees of freedom.
    ratio : float
        The estimated over the stated standard deviation. `factor` is its square.
    lower, upper : float
        Correctly stated deviations give a ratio outside these once in 500 times.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = [network.add("dh", "A", "B", rise, stdev=1) for rise in (1.998, 2.002) * 10]
    >>> found = network.adjust(rc.L2()).variance_factors["dh"]
    >>> round(found.ratio, 1), round(found.redundancy), found.ratio > found.upper
    (2.1, 19, True)
    """

    count: int
    redundancy: float
    ratio: float
    lower: float
    upper: float

    @property
    def factor(self) -> float:
        """The estimated over the stated variance."""
        return self.ratio**2


def is_reliable(estimate: VarianceFactor) -> bool:
    """Whether it is good enough to set weights by."""
    return estimate.redundancy >= _LEAST_REDUNDANCY and estimate.ratio > NOISELESS


def groups_of(equations: Equations) -> Array:
    """Each row's kind, with the parts of vectors as one, and observed coordinates as one."""
    return np.array([_GROUPS.get(given.kind, given.kind) for given in equations.observations])


def by_row(levels: dict[str, float], groups: Array) -> Array:
    return np.array([levels.get(group, 1.0) for group in groups.tolist()])


def inflated(system: Linearised, levels: Array) -> Linearised:
    """The system with each standard deviation multiplied by its level."""
    if (levels == 1).all():
        return system
    stretch = sparse.diags_array(levels)
    return replace(system, cov=(stretch @ system.cov @ stretch).tocsr())


def variance_factors(system: Linearised, groups: Array) -> dict[str, VarianceFactor]:
    """The estimate for each kind that has any redundancy, against the system's covariance."""
    members = {name: groups == name for name in dict.fromkeys(groups.tolist())}
    levels, weighted = dict.fromkeys(members, 1.0), system
    for _ in range(_MOST_ROUNDS):
        found = {name: _estimate(weighted, rows, levels[name]) for name, rows in members.items()}
        estimates = {name: one for name, one in found.items() if one is not None}
        wanted = {name: one.ratio for name, one in estimates.items() if is_reliable(one)}
        # The other kinds keep their stated deviations, as far as they are weighed against these.
        steps = [wanted.get(name, levels[name]) / levels[name] for name in estimates]
        # A step that is the same for all kinds changes no residual.
        if not wanted or max(steps) < (1 + _SETTLED) * min(steps):
            break
        levels |= wanted
        weighted = inflated(system, by_row(levels, groups))
    return estimates


def _estimate(system: Linearised, rows: Mask, level: float) -> VarianceFactor | None:
    kept = rows & system.checked & ~system.rejected
    if not kept.any():
        return None
    share = np.zeros(len(rows))
    share[kept] = system.blunder_weights[kept] / system.weights.diagonal()[kept]
    # Rejected rows count too: they may be the tail of a kind that is noisier than stated.
    share[rows & system.rejected] = share[kept].mean()
    sizes, weights = np.abs(system.tests[share > 0]), share[share > 0]
    ratio = float(np.median(sizes) / ndtri(0.75))
    for _ in range(_MOST_ROUNDS):
        # Readings rounded to their last digit can make most residuals equal, and the median zero.
        inside = sizes <= _CUT * (ratio if ratio > NOISELESS else 1.0)
        ratio = math.sqrt(
            np.average(sizes[inside] ** 2, weights=weights[inside]) / _TRUNCATED_VARIANCE
        )
    redundancy = max(float(np.nansum(system.redundancy[rows])), float(share[kept].min()))
    dof = _EFFICIENCY * redundancy
    lower, upper = (math.sqrt(chdtri(dof, p) / dof) for p in (1 - _SIGNIFICANCE, _SIGNIFICANCE))
    return VarianceFactor(int(rows.sum()), redundancy, level * ratio, lower, upper)
