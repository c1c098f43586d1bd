"""Cycle slips that the receivers did not flag, from the change of phase between epochs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.gnss.epochs import Epoch, system_of, systems_of
from robustcvx.gnss.geodesy import WAVELENGTH
from robustcvx.gnss.positioning import Positioner
from robustcvx.gnss.ranges import row_medians
from robustcvx.gnss.track import Fix

# A slip is both this many of its own standard deviations, and this many metres.
_SIGNIFICANT = 4.0
_SMALLEST = 0.25 * WAVELENGTH
# Sets of slips are tried up to this size, and up to this many of one size.
_MOST_AT_ONCE, _MOST_SETS = 4, 6000
# Explanations whose χ² are this close cannot be told apart.
_RIVAL = 6.0
# The noise is learnt from about this many epochs, and is never taken below this share of σ².
_MEMORY = 20
_QUIETEST = 0.01


def mark_slips(epochs: Iterable[Epoch]) -> Iterator[Epoch]:
    """Yield the epochs with unflagged jumps of phase added to `slipped`.

    The change of phase since the last epoch is fitted by a move and a clock step. A jump counts
    if it is over a quarter of a cycle and over four standard deviations of the recent noise. The
    fewest satellites that explain the misfit get new ambiguities; where that is unclear, every
    suspect does. Six satellites can name a slip and five can notice one. With fewer, only jumps
    that stand out against the code are found. No later epoch is used.

    Examples
    --------
    The paper's phase outlier starts at the second epoch, so it is a slip:

    >>> from robustcvx import gnss
    >>> epochs = list(gnss.mark_slips(gnss.simulate(3, phase_outliers=(0, 0.19)).epochs))
    >>> [epoch.slipped for epoch in epochs] == [(), (epochs[0].satellites[1],), ()]
    True
    """
    # An epoch may lack some systems, so each is compared with the last that had all of its own.
    detectors: dict[frozenset[str], _Detector] = {}
    for epoch in epochs:
        systems = frozenset(systems_of(epoch).tolist())
        if not systems:
            yield epoch
            continue
        fitting = [held for held in detectors if held >= systems] or list(detectors)
        detector = copy(detectors[fitting[-1]]) if fitting else _Detector()
        found = detector.slipped(epoch)
        detectors = {held: other for held, other in detectors.items() if not held <= systems}
        phased = {
            name
            for name, value in zip(epoch.satellites, epoch.phase, strict=True)
            if not np.isnan(value)
        }
        for other in detectors.values():
            assert other.last is not None
            lost = (
                name
                for name in other.last.satellites
                if system_of(epoch, name) in systems and name not in phased
            )
            other.broken = other.broken.union(epoch.slipped, found, lost)
        detectors[systems] = detector
        yield replace(epoch, slipped=(*epoch.slipped, *found)) if found else epoch


class _Detector:
    """Carries a rough baseline along, since the directions turn between epochs."""

    def __init__(self) -> None:
        self.last: Epoch | None = None
        # Satellites whose arcs have ended since then, in epochs of fewer systems.
        self.broken: frozenset[str] = frozenset()
        self.baseline: Array | None = None
        self.carried = 0
        self.variance = 1.0
        self.tested = 0

    def slipped(self, epoch: Epoch) -> list[str]:
        last, self.last = self.last, epoch
        now, then = _continuing(epoch, last, self.broken.union(epoch.slipped))
        self.broken = frozenset()
        if last is None or self.baseline is None or len(now) < 4:
            self._restart(epoch)
            suspects = _against_code(epoch, now, last, then)
            return [epoch.satellites[i] for i in now[suspects]]

        turn = np.linalg.norm(epoch.directions[now] - last.directions[then], axis=1)
        # The turn meets the rough baseline's error, which is about that of the code.
        sigma = np.sqrt(
            self.variance * (epoch.phase_sigma[now] ** 2 + last.phase_sigma[then] ** 2)
            + turn**2 * _code_variance(last, self.baseline) * (0.25 + 4 / self.carried)
        )
        change = epoch.phase[now] - last.phase[then] + last.directions[then] @ self.baseline
        change -= change[0]
        design = np.column_stack((epoch.directions[now], np.ones(len(now))))
        if len(now) == 4:
            suspects = _against_code(epoch, now, last, then)
        else:
            suspects = self._against_others(design / sigma[:, None], change / sigma, sigma)

        sound = np.ones(len(now), dtype=bool)
        sound[suspects] = False
        if sound.sum() < 4:
            self._restart(epoch)
        else:
            scale = sound / sigma
            self._carry(epoch, np.linalg.lstsq(design * scale[:, None], change * scale)[0][:3])
        return [epoch.satellites[i] for i in now[suspects]]

    def _against_others(self, design: Array, change: Array, sigma: Array) -> Indices:
        count = len(change)
        for size in range(min(count - 5, _MOST_AT_ONCE) + 1):
            if comb(count, size) > _MOST_SETS:
                break
            choices = np.array(list(combinations(range(count), count - size)))
            basis = np.linalg.qr(design[choices])[0]
            values = change[choices]
            residuals = values - (basis @ (basis.mT @ values[:, :, None]))[:, :, 0]
            redundancy = np.maximum(1 - (basis**2).sum(axis=2), 1e-9)
            significant = np.abs(residuals) > _SIGNIFICANT * np.sqrt(redundancy)
            large = np.abs(residuals) * sigma[choices] > _SMALLEST * redundancy
            misfit = np.where((significant & large).any(axis=1), np.inf, (residuals**2).sum(axis=1))
            best = misfit.min()
            if best < np.inf:
                self._learn(best / (count - size - 4))
                rivals = choices[misfit <= best + _RIVAL]
                return np.flatnonzero(np.bincount(rivals.ravel(), minlength=count) < len(rivals))
        self._learn(_SIGNIFICANT)
        return np.arange(count)

    def _learn(self, ratio: float) -> None:
        self.tested += 1
        gain = 1 / min(self.tested + 1, _MEMORY)
        self.variance = max(self.variance * (1 + gain * (min(ratio, 9.0) - 1)), _QUIETEST)

    def _restart(self, epoch: Epoch) -> None:
        fix = Positioner(code_only=True, tol=0.1).update(epoch)
        self.baseline, self.carried = fix.baseline if isinstance(fix, Fix) else None, 1

    def _carry(self, epoch: Epoch, baseline: Array) -> None:
        """Take the baseline that the phase gives, pulled a little towards the code."""
        self.carried = min(self.carried + 1, _MEMORY)
        coded = ~np.isnan(epoch.code)
        if coded.sum() >= 4:
            limit = 2 * epoch.code_sigma[coded]
            misfit = _code_misfit(epoch, baseline).clip(-limit, limit)
            design = np.column_stack((epoch.directions[coded], np.ones(len(misfit))))
            baseline = baseline + np.linalg.lstsq(design, misfit, rcond=0.01)[0][:3] / self.carried
        self.baseline = baseline


def _code_misfit(epoch: Epoch, baseline: Array) -> Array:
    """The code's residuals at this baseline, each less the middle one of its system."""
    coded = ~np.isnan(epoch.code)
    misfit, systems = (epoch.code - epoch.directions @ baseline)[coded], systems_of(epoch)[coded]
    for system in set(systems.tolist()):
        own = np.sort(misfit[systems == system])
        misfit[systems == system] -= own[len(own) // 2]
    return misfit


def _code_variance(epoch: Epoch, baseline: Array) -> float:
    """The stated variance of the code, or its scatter about this baseline if that is more."""
    misfit = _code_misfit(epoch, baseline)
    stated = epoch.code_sigma.mean()
    if not misfit.size:
        return stated**2
    # An outlier's pull on the baseline is bounded, so its size counts only up to a point.
    misfit = misfit.clip(-20 * stated, 20 * stated)
    return max(stated**2, float(misfit @ misfit) / len(misfit))


def _continuing(
    epoch: Epoch, last: Epoch | None, broken: frozenset[str]
) -> tuple[Indices, Indices]:
    """The places, in both epochs, of the satellites that claim unbroken phase."""
    pairs = []
    if last is not None:
        had = {name: i for i, name in enumerate(last.satellites) if not np.isnan(last.phase[i])}
        pairs = [
            (i, had[name])
            for i, name in enumerate(epoch.satellites)
            if name in had and name not in broken and not np.isnan(epoch.phase[i])
        ]
    now, then = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return now, then


def _against_code(epoch: Epoch, now: Indices, last: Epoch | None, then: Indices) -> Indices:
    if last is None:
        return now
    jump = (epoch.phase - epoch.code)[now] - (last.phase - last.code)[then]
    if epoch.separate_clocks:
        jump -= row_medians(jump[None])
    sigma = np.hypot(epoch.code_sigma[now], last.code_sigma[then])
    return np.flatnonzero(np.abs(jump) > _SIGNIFICANT * sigma)
