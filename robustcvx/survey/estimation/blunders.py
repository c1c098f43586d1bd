"""Which observations are blunders: suspects from a robust fit, confirmed by exact tests.

A robust fit shows many blunders at once, where least squares would smear them. But it may share
one blunder between two observations, or put it on the wrong one. So its suspects start a search
that adds, returns and exchanges observations while that lowers vᵀPv + c² × (number rejected).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from robustcvx.arrays import Array, Indices
from robustcvx.survey.estimation.variances import (
    VarianceFactor,
    by_row,
    inflated,
    is_reliable,
    variance_factors,
)
from robustcvx.survey.model.linearised import CHECKED, TESTABLE, Linearised

# Another observation is as good an explanation if its w² comes this close: odds of 1 to 7.
_AS_GOOD = 4.0
_MOST_NEW = 1500
_ROUNDS = 12
# Kinds whose noise levels differ by less than this factor are judged by a common one.
_UNEQUAL = 1.3
_MOST_REVISIONS = 4


@dataclass(frozen=True)
class Findings:
    """The system without the blunders, the noise level they were judged by, and their rivals."""

    system: Linearised
    noise: float
    # Kept row -> the rejected row that the data cannot tell it from, and its own blunder estimate.
    rivals: dict[int, tuple[int, float]]
    factors: dict[str, VarianceFactor] = field(default_factory=dict)
    # By kind, what the standard deviations were multiplied by for the tests, before `noise`.
    levels: dict[str, float] = field(default_factory=dict)


def judged_by_kind(findings: Findings, groups: Array, critical: float | None) -> Findings:
    """The findings with the variance factors, and revised if some kinds are noisier than stated.

    `critical` is None if no blunders are to be set aside.
    """
    full = replace(findings.system, rejected=np.zeros(len(groups), bool))
    common = findings.noise
    findings = replace(findings, factors=variance_factors(findings.system, groups))
    # Good observations that were rejected make their kind look better, so the levels are revised.
    for _ in range(_MOST_REVISIONS):
        levels = {
            name: (one.ratio if one.ratio > one.upper else 1.0) if is_reliable(one) else common
            for name, one in findings.factors.items()
        }
        if not levels or max(levels.values()) < _UNEQUAL * min(levels.values()):
            break
        levels = {name: level for name, level in levels.items() if level > 1}
        if critical is None:
            return replace(findings, noise=1.0, levels=levels)
        again = find_blunders(inflated(full, by_row(levels, groups)), critical)
        if np.array_equal(again.system.rejected, findings.system.rejected):
            return replace(findings, noise=again.noise, rivals=again.rivals, levels=levels)
        system = _without(full, np.flatnonzero(again.system.rejected))
        factors = variance_factors(system, groups)
        findings = Findings(system, again.noise, again.rivals, factors, levels)
    return findings


def noise_level(system: Linearised) -> float:
    """1, unless most of the tests agree that the stated deviations are too small."""
    sizes = np.abs(system.tests[system.checked])
    dof = system.dof + np.count_nonzero(system.rejected)
    if dof < 6 or not len(sizes):
        return 1.0
    level = float(np.median(sizes) / ndtri(0.75))
    # 1.17 / √dof is the relative standard error of this median.
    return level if level > 1 + 3 * 1.17 / np.sqrt(dof) else 1.0


def find_blunders(full: Linearised, critical: float) -> Findings:
    """Search from the misclosures of `full`, which is linearised at a robust fit."""
    size = np.abs(full.misclosures) / np.sqrt(full.cov.diagonal())
    working = _largest(size, size > critical)
    chosen = _Search(full, working).independent(most=(full.dof + 1) // 2)
    system, noise = _without(full, chosen), 1.0
    rivals: dict[int, tuple[int, float]] = {}
    for turn in range(_ROUNDS):
        noise = noise_level(system)
        limit = critical * noise
        size = np.abs(np.nan_to_num(system.tests))
        new = _largest(size, ~system.rejected & (size > limit))
        better, is_last = chosen, turn == _ROUNDS - 1
        if not is_last and (len(new) or (size[chosen] < limit).any()):
            better = _Search(full, np.r_[chosen, new]).improve(len(chosen), limit**2)
        if set(better) == set(chosen):
            rivals = _rivals(system, limit, _AS_GOOD * noise**2)
            if rivals and not is_last:
                working = np.r_[chosen, list(rivals)]
                better = _Search(full, working).improve(len(chosen), limit**2)
        if set(better) == set(chosen):
            break
        chosen, system = better, _without(full, better)
    return Findings(system, noise, rivals)


def _largest(size: Array, among: np.ndarray) -> Indices:
    rows = np.flatnonzero(among)
    return rows[np.argsort(-size[rows], kind="stable")][:_MOST_NEW]


def _without(full: Linearised, rows: Indices) -> Linearised:
    if not len(rows):
        return full
    return replace(full, rejected=np.isin(np.arange(len(full.rejected)), rows))


def _batches(rows: Indices) -> list[Indices]:
    return [rows[first : first + 64] for first in range(0, len(rows), 64)]


def _rivals(system: Linearised, limit: float, slack: float) -> dict[int, tuple[int, float]]:
    """Kept rows that would explain the misfit about as well as a rejected one does."""
    found = {}
    floor = TESTABLE * system.weights.diagonal()
    for rows in _batches(np.flatnonzero(system.rejected)):
        for row, influence in zip(rows, system.influence(rows).T, strict=True):
            weight = system.blunder_weights + influence**2 * system.blunder_weights[row]
            score = system.scores + influence * (system.blunders[row] * system.blunder_weights[row])
            # The rounding of a huge w² would exceed any fixed slack.
            bar = max(system.tests[row] ** 2 * (1 - 1e-7) - slack, limit**2)
            close = ~system.rejected & (weight > floor) & (score**2 > bar * weight)
            for other in np.flatnonzero(close):
                found[int(other)] = int(row), float(score[other] / weight[other])
    return found


class _Search:
    """Stepwise selection among a few rows, on their part of M and Pv scaled to unit weights."""

    def __init__(self, full: Linearised, rows: Indices) -> None:
        self.rows = rows
        shrink = full.weights.diagonal()[rows] ** -0.5
        parts = [full.influence(batch, rows) for batch in _batches(rows)]
        self.matrix = np.hstack([np.zeros((len(rows), 0)), *parts]) * shrink * shrink[:, None]
        self.scores = full.scores[rows] * shrink

    def independent(self, most: int) -> Indices:
        """The first rows that can be left out together, each still checked by the rest."""
        factor = np.zeros((min(most, len(self.rows)), len(self.rows)))
        taken: list[int] = []
        for at in range(len(self.rows)):
            count = len(taken)
            if count == most:
                break
            column = self.matrix[at, at:] - factor[:count, at] @ factor[:count, at:]
            if column[0] > CHECKED:
                factor[count, at:] = column / np.sqrt(column[0])
                taken.append(at)
        return self.rows[taken]

    def improve(self, count: int, penalty: float) -> Indices:
        """The rejected rows after all worthwhile moves, starting from the first `count`."""
        self.out, self.penalty = np.arange(len(self.rows)) < count, penalty
        if count:
            self._sweep_first(count)
        tried: set[tuple[int, int]] = set()
        for _ in range(4 * len(self.rows)):
            gains = self._gains()
            if gains.max() > 0:
                self._toggle(int(gains.argmax()))
            elif not any(self._exchange(*pair, tried) for pair in self._near_ties()):
                break
        return self.rows[self.out]

    def _reductions(self) -> Array:
        """By how much each row's rejection lowers, or has lowered, vᵀPv."""
        pivots = self.matrix.diagonal()
        usable = self.out | (pivots > TESTABLE)
        return np.where(usable, self.scores**2 / np.where(usable, np.abs(pivots), 1), 0)

    def _gains(self) -> Array:
        return np.where(self.out, -1, 1) * (self._reductions() - self.penalty)

    def _near_ties(self) -> list[tuple[int, int, float]]:
        """Pairs (rejected, kept) whose exchange gains or loses little, best first, and the gain."""
        gone, kept = np.flatnonzero(self.out), np.flatnonzero(~self.out)
        pivots, link = self.matrix.diagonal(), self.matrix[np.ix_(gone, kept)]
        ratio = link / pivots[gone, None]
        weight = pivots[kept] - link * ratio
        score = self.scores[kept] - ratio * self.scores[gone, None]
        after = np.where(weight > TESTABLE, score**2 / np.maximum(weight, TESTABLE), 0)
        before = self._reductions()[gone, None]
        gain = np.where(np.abs(after - before) < 1e-7 * before, 0, after - before)
        close = zip(*np.nonzero((gain > -self.penalty) & (after > self.penalty)), strict=True)
        return sorted(((gone[i], kept[j], gain[i, j]) for i, j in close), key=lambda c: -c[2])

    def _exchange(self, back: int, instead: int, gain: float, tried: set[tuple[int, int]]) -> bool:
        """Exchange two rows if that pays, counting the other rows that it lets return.

        A blunder of high leverage can pull a robust fit to itself, and put the blame on several
        good observations.
        """
        if gain <= 1e-3 and (back, instead) in tried:
            return False
        tried.add((back, instead))
        moves = [back, instead]
        for at in moves:
            self._toggle(at)
        while (gains := self._gains() * self.out).max() > 0:
            moves.append(int(gains.argmax()))
            gain += gains.max()
            self._toggle(moves[-1])
        if gain <= 1e-3:
            for at in reversed(moves):
                self._toggle(at)
        return gain > 1e-3

    def _sweep_first(self, count: int) -> None:
        first, rest, matrix = slice(count), slice(count, None), self.matrix
        undo = linalg.inv(matrix[first, first])
        link = undo @ matrix[first, rest]
        matrix[rest, rest] -= matrix[rest, first] @ link
        matrix[first, rest], matrix[rest, first], matrix[first, first] = link, link.T, -undo
        self.scores[rest] -= link.T @ self.scores[first]
        self.scores[first] = undo @ self.scores[first]

    def _toggle(self, at: int) -> None:
        """Reject a row or take it back, by Goodnight's sweep."""
        sign, self.out[at] = -1 if self.out[at] else 1, not self.out[at]
        pivot, column, score = self.matrix[at, at], self.matrix[at].copy(), self.scores[at]
        # Rows far away in the network do not feel it.
        near = np.flatnonzero(np.abs(column) > 1e-14)
        self.matrix[near] -= np.outer(column[near], column / pivot)
        self.scores -= column * (score / pivot)
        self.matrix[at] = self.matrix[:, at] = sign * column / pivot
        self.matrix[at, at], self.scores[at] = -1 / pivot, sign * score / pivot
