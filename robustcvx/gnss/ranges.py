"""One receiver's observations less their modelled values, for many epochs at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.gnss.geodesy import (
    EARTH_ROTATION,
    LIGHT_SPEED,
    WEEK,
    local_axes,
    slant_factor,
    to_geodetic,
    zenith_delay,
)
from robustcvx.gnss.orbits import orbit_state
from robustcvx.gnss.rinex import Observations

_MILLISECOND = LIGHT_SPEED / 1000
# Code less phase changes by this many metres between epochs only if one of their clocks jumped.
_CLOCK_JUMP = 100.0


class Reduced(NamedTuple):
    """Observed less computed, without the receiver's clock offset `clock`, which is in seconds.

    `directions` is how fast the computed range falls as the receiver moves, and `sine` is that of
    the elevation.
    """

    code: Array
    phase: Array
    directions: Array
    sine: Array
    clock: Array


def row_medians(values: Array) -> Array:
    """The median of each row's numbers, or 0 where it has none."""
    count = np.count_nonzero(~np.isnan(values), axis=1)
    middle = np.stack([(count - 1) // 2, count // 2], axis=1)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), middle, axis=1).mean(axis=1))


class Receiver:
    """A receiver's observations of some satellites. `arcs` changes wherever the phase breaks.

    `split` is the code of another `band` less that of L1.
    """

    def __init__(self, observations: Observations, prns: Indices, week: int, band: str) -> None:
        columns = np.searchsorted(observations.prns, prns)
        self.week = week
        self.time = observations.time + (observations.week - week) * WEEK
        self.code, self.phase = observations.code[:, columns], observations.phase[:, columns]
        self.split = (observations.other_codes.get(band, np.nan) - observations.code)[:, columns]
        broken = observations.lost_lock[:, columns] | np.isnan(self.phase)

        # Some receivers step their clock by whole milliseconds in only one of code and phase.
        change = np.diff(self.phase - self.code, axis=0, prepend=np.nan)
        jump = row_medians(np.where(broken, np.nan, change))
        steps = np.round(jump / _MILLISECOND) * _MILLISECOND
        self.phase -= np.cumsum(steps)[:, None]
        broken[np.abs(jump - steps) > _CLOCK_JUMP] = True
        self.arcs = np.cumsum(broken, axis=0)

    def reduce(
        self, rows: Indices, position: Array, orbits: np.ndarray, usable: np.ndarray
    ) -> Reduced:
        """Reduce some epochs, given a position for each and an ephemeris for each satellite."""
        code = np.where(usable, self.code[rows], np.nan)
        at = np.nonzero(usable & ~(np.isnan(code) & np.isnan(self.phase[rows])))
        orbits, time, place = orbits[at], self.time[rows][at[0]], position[at[0]]
        computed, sine = np.full(code.shape, np.nan), np.full(code.shape, np.nan)
        directions = np.zeros((*code.shape, 3))

        # The time of transmission comes from the geometry and the median clock offset, so that
        # one bad code value cannot move its satellite and spoil the phase.
        clock, flight = np.zeros(len(rows)), np.full(len(time), 0.075)
        for _ in range(3):
            satellite, offset = orbit_state(orbits, self.week, time - clock[at[0]] - flight)
            sight = _turned(satellite, EARTH_ROTATION * flight) - place
            length = np.linalg.norm(sight, axis=1)
            computed[at] = length - LIGHT_SPEED * offset
            clock, flight = row_medians(code - computed) / LIGHT_SPEED, length / LIGHT_SPEED

        sight /= length[:, None]
        up, height = local_axes(position)[at[0], 2], to_geodetic(position)[2][at[0]]
        sine[at] = (sight * up).sum(axis=1)
        slant = slant_factor(sine[at])
        computed[at] += slant * zenith_delay(height)
        # The delay falls with height. With that slope in the model, a rough height will do.
        thinning = zenith_delay(height - 0.5) - zenith_delay(height + 0.5)
        directions[at] = sight + (slant * thinning)[:, None] * up
        computed += LIGHT_SPEED * clock[:, None]
        return Reduced(code - computed, self.phase[rows] - computed, directions, sine, clock)


def _turned(position: Array, angle: Array) -> Array:
    """Earth-fixed coordinates, after the Earth has turned by this angle."""
    x, y, z = position.T
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.stack([cosine * x + sine * y, cosine * y - sine * x, z], axis=1)
