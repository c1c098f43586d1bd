"""A base station's residuals at the rover's times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.gnss.ranges import Ephemerides, Receiver, row_medians, snapshot_corrections

# Tags this many seconds apart are one epoch. Each receiver is still reduced at its own time.
_SAME_EPOCH = 0.05
LONGEST_BASE_GAP = 61.0
# Satellite clocks and the atmosphere wander by about this many metres per root second.
_RANDOM_WALK = 0.003
# A kink of this many metres in the base's phase is taken for a slip.
_BASE_SLIP = 0.12
# Median misfit of the base's code, in metres, that no atmosphere explains.
_BASE_MISFIT = 100.0
# Metres. Without a model of the ionosphere, a code position is seldom further off than this.
_BASE_DOUBT = 50.0
# A base that is twice as far off for more than this share of the time does not stand still.
_MOST_AWAY = 0.05
# The base's position is checked against satellites above about 12°.
_LOWEST_SINE = 0.2


class Corrections(NamedTuple):
    """The base's reduced code and phase, and the error in metres of interpolating them."""

    code: Array
    phase: Array
    sigma: Array


class Base:
    """A receiver at a known position, and its epochs `before` and `after` each of the rover's.

    The two are the same where the tags match. `covered` marks the rover's epochs that it serves.
    """

    def __init__(self, receiver: Receiver, position: Array, rover_time: Array) -> None:
        self.receiver, self.position = receiver, position
        self._offsets: list[Array] = []
        time = receiver.time
        self.before, self.after, self.covered = bracket(rover_time, time)
        between = self.after > self.before
        self._span = np.where(between, time[self.after] - time[self.before], 1.0)
        self._share = between * (rover_time - time[self.before]) / self._span

    def interpolated(self, rows: Indices, table: Array) -> Array:
        """One of the receiver's tables at some of the rover's epochs."""
        early, late = table[self.before[rows]], table[self.after[rows]]
        return early + self._share[rows, None] * (late - early)

    def corrections(self, rows: Indices, ephemerides: Ephemerides) -> Corrections:
        """The residuals at some of the rover's epochs, under the rover's ephemerides for them."""
        base, before, after = self.receiver, self.before[rows], self.after[rows]
        position = np.tile(self.position, (len(rows), 1))
        early = base.reduce(before, position, ephemerides)
        self._check(early.directions, np.where(early.sine > _LOWEST_SINE, early.code, np.nan))
        code, phase, between = early.code, early.phase, after > before
        span, share = self._span[rows], self._share[rows, None]
        if between.any():
            late = base.reduce(after, position, ephemerides)
            change = np.where(base.arcs[after] == base.arcs[before], late.phase - phase, np.nan)

            # Interpolation would spread an unflagged slip over many epochs, too thinly to be
            # found. So compare the change with that of the interval before, or at the start, after.
            other = np.where(before > 0, before - 1, np.minimum(after + 1, len(base.time) - 1))
            near = np.where(before > 0, before, after)
            gap = base.time[other] - base.time[near]
            trend = base.reduce(other, position, ephemerides).phase
            trend -= np.where((before > 0)[:, None], early.phase, late.phase)
            trend[(base.arcs[other] != base.arcs[near]) | (gap == 0)[:, None]] = np.nan
            kink = change - trend * (span / np.where(gap == 0, np.inf, gap))[:, None]
            kink = np.where(np.isnan(kink), np.nan, kink - row_medians(kink)[:, None])
            kink = np.where(np.isnan(kink), change - row_medians(change)[:, None], kink)
            change[between[:, None] & (np.abs(kink) > _BASE_SLIP)] = np.nan
            code, phase = code + share * (late.code - code), phase + share * change
        code[~self.covered[rows]] = phase[~self.covered[rows]] = np.nan
        return Corrections(code, phase, _RANDOM_WALK * np.sqrt(span * (share * (1 - share))[:, 0]))

    def notes(self) -> list[str]:
        """The warning that the code reduced so far puts the base elsewhere, if it does."""
        offset = np.linalg.norm(np.median(self._offsets, axis=0)) if self._offsets else 0.0
        if offset <= _BASE_DOUBT:
            away = np.linalg.norm(np.reshape(self._offsets, (-1, 3)), axis=1) > 2 * _BASE_DOUBT
            if away.sum() <= _MOST_AWAY * len(away):
                return []
            return [
                f"the base's own code puts it over {2 * _BASE_DOUBT:.0f} m from the base position "
                f"for {away.mean():.0%} of the time; check that its files are of one station"
            ]
        return [
            f"the base's own code puts it about {offset:,.0f} m from the base position; "
            "check that, and that the files are in the order rover, base"
        ]

    def _check(self, directions: Array, code: Array) -> None:
        enough = np.count_nonzero(~np.isnan(code), axis=1) >= 4
        self._offsets.extend(snapshot_corrections(directions[enough][::10], code[enough][::10]))
        misfits = np.abs(code[enough])
        if misfits.size and (misfit := np.nanmedian(misfits)) > _BASE_MISFIT:
            raise InputError(
                f"the base position misses the base's own ranges by about {misfit:,.0f} m; "
                "check it, and that the files are in the order rover, base"
            )


def bracket(rover_time: Array, base_time: Array) -> tuple[Indices, Indices, Mask]:
    """The base epochs on each side of every rover epoch (twice the same one for a match)."""
    last = len(base_time) - 1
    before = (np.searchsorted(base_time, rover_time) - 1).clip(0, last)
    after = np.searchsorted(base_time, rover_time).clip(0, last)
    lag, lead = np.abs(rover_time - base_time[before]), np.abs(base_time[after] - rover_time)
    nearest, matched = np.where(lag < lead, before, after), np.minimum(lag, lead) <= _SAME_EPOCH
    covered = matched | ((after > before) & (lag + lead <= LONGEST_BASE_GAP))
    alone = matched | ~covered
    return np.where(alone, nearest, before), np.where(alone, nearest, after), covered
