"""Cycle slips that the receivers did not flag, from the change of phase between epochs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.geodesy import WAVELENGTH
from robustcvx.gnss.positioning import Positioner
from robustcvx.gnss.track import Fix

# A slip is both this many of its own standard deviations, and this many metres.
_SIGNIFICANT = 4.0
_SMALLEST = 0.25 * WAVELENGTH
_MOST_AT_ONCE = 4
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
    detector = _Detector()
    for epoch in epochs:
        found = detector.slipped(epoch)
        yield replace(epoch, slipped=(*epoch.slipped, *found)) if found else epoch


class _Detector:
    """Carries a rough baseline along, since the directions turn between epochs."""

    def __init__(self) -> None:
        self.last: Epoch | None = None
        self.baseline: Array | None = None
        self.carried = 0
        self.variance = 1.0
        self.tested = 0

    def slipped(self, epoch: Epoch) -> list[str]:
        last, self.last = self.last, epoch
        now, then = _continuing(epoch, last)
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
            misfit = epoch.code[coded] - epoch.directions[coded] @ baseline
            limit = 2 * epoch.code_sigma[coded]
            misfit = (misfit - np.sort(misfit)[len(misfit) // 2]).clip(-limit, limit)
            design = np.column_stack((epoch.directions[coded], np.ones(len(misfit))))
            baseline = baseline + np.linalg.lstsq(design, misfit, rcond=0.01)[0][:3] / self.carried
        self.baseline = baseline


def _code_variance(epoch: Epoch, baseline: Array) -> float:
    """The stated variance of the code, or its scatter about this baseline if that is more."""
    misfit = np.sort((epoch.code - epoch.directions @ baseline)[~np.isnan(epoch.code)])
    stated = epoch.code_sigma.mean()
    if not misfit.size:
        return stated**2
    # An outlier's pull on the baseline is bounded, so its size counts only up to a point.
    misfit = (misfit - misfit[len(misfit) // 2]).clip(-20 * stated, 20 * stated)
    return max(stated**2, misfit @ misfit / len(misfit))


def _continuing(epoch: Epoch, last: Epoch | None) -> tuple[Indices, Indices]:
    """The places, in both epochs, of the satellites that claim unbroken phase."""
    pairs = []
    if last is not None:
        had = {name: i for i, name in enumerate(last.satellites) if not np.isnan(last.phase[i])}
        pairs = [
            (i, had[name])
            for i, name in enumerate(epoch.satellites)
            if name in had and name not in epoch.slipped and not np.isnan(epoch.phase[i])
        ]
    now, then = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return now, then


def _against_code(epoch: Epoch, now: Indices, last: Epoch | None, then: Indices) -> Indices:
    if last is None:
        return now
    jump = (epoch.phase - epoch.code)[now] - (last.phase - last.code)[then]
    sigma = np.hypot(epoch.code_sigma[now], last.code_sigma[then])
    return np.flatnonzero(np.abs(jump) > _SIGNIFICANT * sigma)
