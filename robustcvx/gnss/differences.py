"""Single differences between two receivers, linearised at a rough position of the rover."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.geodesy import WEEK
from robustcvx.gnss.orbits import satellite_name
from robustcvx.gnss.ranges import Receiver, row_medians

# Tags this many seconds apart are one epoch. Each receiver is still reduced at its own time.
_SAME_EPOCH = 0.05
LONGEST_BASE_GAP = 61.0
# Satellite clocks and the atmosphere wander by about this many metres per root second.
_WANDER = 0.003
# A kink of this many metres in the base's phase is taken for a slip.
_BASE_SLIP = 0.12
# Median misfit of the base's code, in metres, that no atmosphere explains.
_BASE_MISFIT = 100.0
_CHUNK = 1000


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


@dataclass
class Differencer:
    """Makes the rover's epochs. `chosen` indexes `orbits` for each epoch and satellite.

    Afterwards `base_offsets` has what the base's own code adds to its position, for some epochs.
    """

    rover: Receiver
    base: Receiver
    base_position: Array
    prns: Indices
    orbits: np.ndarray
    chosen: Indices
    usable: Mask
    mask: float
    code_sigma: float
    phase_sigma: float
    base_offsets: list[Array] = field(default_factory=list)

    def epochs(self) -> Iterator[Epoch]:
        names = np.array([satellite_name(prn) for prn in self.prns], dtype=object)
        before, after, covered = bracket(self.rover.time, self.base.time)
        arcs = self.rover.arcs + self.base.arcs[before]
        slipped = np.diff(arcs, axis=0, prepend=arcs[:1]) > 0
        rough = np.zeros((1, 3))
        for first in range(0, len(before), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(before)))
            orbits, usable = self.orbits[self.chosen[rows]], self.usable[rows]
            base_code, base_phase, base_split, wander = self._base(
                rows, before[rows], after[rows], orbits
            )
            base_code[~covered[rows]] = base_phase[~covered[rows]] = np.nan

            rough = np.tile(rough[-1], (len(rows), 1))
            for attempts_left in reversed(range(8)):
                rover = self.rover.reduce(rows, self.base_position + rough, orbits, usable)
                visible = rover.sine >= np.sin(self.mask)
                code = np.where(visible, base_code - rover.code, np.nan)
                better = _rough_baselines(rough, rover.directions, code)
                # Linearising 10 m away costs a few micrometres.
                if np.abs(better - rough).max() < 10 or not attempts_left:
                    break
                rough = better

            along = (rover.directions @ rough[:, :, None])[:, :, 0]
            code, phase = code + along, base_phase - rover.phase + along
            second_code = code + base_split - self.rover.split[rows]
            seen = visible & ~(np.isnan(code) & np.isnan(phase))
            spread = np.sqrt(1 + 1 / np.maximum(rover.sine, 0.01) ** 2)
            phase_sigma = np.hypot(self.phase_sigma * spread, wander[:, None])
            weeks, tows = np.divmod((self.rover.time[rows] - rover.clock).round(3), WEEK)
            for k, (row, used) in enumerate(zip(rows, seen, strict=True)):
                yield Epoch(
                    week=self.rover.week + int(weeks[k]),
                    tow=round(float(tows[k]), 3),
                    base=self.base_position,
                    satellites=tuple(names[used]),
                    directions=rover.directions[k, used],
                    code=code[k, used],
                    phase=phase[k, used],
                    code_sigma=self.code_sigma * spread[k, used],
                    phase_sigma=phase_sigma[k, used],
                    second_code=second_code[k, used],
                    slipped=tuple(names[used & slipped[row] & ~np.isnan(phase[k])]),
                    note=_note(covered[row], usable[k].any()),
                )

    def _base(
        self, rows: Indices, before: Indices, after: Indices, orbits: np.ndarray
    ) -> tuple[Array, Array, Array, Array]:
        """The base's code, phase and split at the rover's times, and the interpolation error."""
        base, usable = self.base, self.usable[rows]
        position = np.tile(self.base_position, (len(rows), 1))
        early = base.reduce(before, position, orbits, usable)
        self._check_base(early.directions, np.where(early.sine > 0.2, early.code, np.nan))
        between = after > before
        if not between.any():
            return early.code, early.phase, base.split[before], np.zeros(len(rows))

        late = base.reduce(after, position, orbits, usable)
        span = np.where(between, base.time[after] - base.time[before], 1.0)
        share = (between * (self.rover.time[rows] - base.time[before]) / span)[:, None]
        change = np.where(base.arcs[after] == base.arcs[before], late.phase - early.phase, np.nan)

        # Interpolation would spread an unflagged slip over many epochs, too thinly to be found.
        # So compare the change with that of the interval before, or at the start, after.
        other = np.where(before > 0, before - 1, np.minimum(after + 1, len(base.time) - 1))
        near = np.where(before > 0, before, after)
        gap = base.time[other] - base.time[near]
        trend = base.reduce(other, position, orbits, usable).phase
        trend -= np.where((before > 0)[:, None], early.phase, late.phase)
        trend[(base.arcs[other] != base.arcs[near]) | (gap == 0)[:, None]] = np.nan
        kink = change - trend * (span / np.where(gap == 0, np.inf, gap))[:, None]
        kink = np.where(np.isnan(kink), np.nan, kink - row_medians(kink)[:, None])
        kink = np.where(np.isnan(kink), change - row_medians(change)[:, None], kink)
        change[between[:, None] & (np.abs(kink) > _BASE_SLIP)] = np.nan
        wander = _WANDER * np.sqrt(span * share[:, 0] * (1 - share[:, 0]))
        code = early.code + share * (late.code - early.code)
        split = base.split[before] + share * (base.split[after] - base.split[before])
        return code, early.phase + share * change, split, wander

    def _check_base(self, directions: Array, code: Array) -> None:
        enough = np.count_nonzero(~np.isnan(code), axis=1) >= 4
        start = np.zeros((np.count_nonzero(enough), 3))
        self.base_offsets.extend(_rough_baselines(start, directions[enough], -code[enough])[::10])
        misfits = np.abs(code[enough])
        if misfits.size and (misfit := np.nanmedian(misfits)) > _BASE_MISFIT:
            raise InputError(
                f"the base position misses the base's own ranges by about {misfit:,.0f} m; "
                "check it, and that the files are in the order rover, base"
            )


def _note(has_base: bool, has_orbits: bool) -> str:
    if not has_base:
        return "no base observations near this time"
    return "" if has_orbits else "missing ephemerides"


def _rough_baselines(start: Array, directions: Array, code: Array) -> Array:
    """Improve all epochs' baselines at once, by reweighting towards the least absolute residuals.

    An epoch with fewer than four satellites takes the baseline of the last that had them.
    """
    known = ~np.isnan(code)
    enough = known.sum(axis=1) >= 4
    if not enough.any():
        return start
    design = np.concatenate((directions, np.ones((*code.shape, 1))), axis=2)
    code = np.nan_to_num(code - row_medians(code)[:, None])[:, :, None]
    residuals = code
    for _ in range(10):
        weighted = (design * (known[:, :, None] / np.maximum(np.abs(residuals), 1.0))).mT
        gram = weighted @ design
        ridge = 1e-12 * (gram[:, 3:, 3:] + 1e-12) * np.eye(4)
        change = np.linalg.solve(gram + ridge, weighted @ code)
        residuals = code - design @ change
    source = np.maximum.accumulate(np.where(enough, np.arange(len(code)), enough.argmax()))
    return (start + change[:, :3, 0])[source]
