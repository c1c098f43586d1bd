"""The range model: one receiver's observations less their computed values, for many epochs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.gnss.atmosphere import klobuchar_delay, slant_factor, zenith_delay
from robustcvx.gnss.geodesy import (
    EARTH_ROTATION,
    L1_FREQUENCY,
    LIGHT_SPEED,
    WEEK,
    local_axes,
    to_geodetic,
)
from robustcvx.gnss.orbits import orbit_state, rotated
from robustcvx.gnss.rinex.observations import Observations

# Epochs that are reduced at a time, to keep the work space small.
CHUNK = 1000
# Seconds on each side of the central differences that give a satellite's motion.
_HALF_STEP = 0.5


class Ephemerides(NamedTuple):
    """For each epoch and satellite, the index of its record in `orbits`, and whether to use it.

    `ionosphere` has Klobuchar's coefficients, or None to leave the ionosphere out.
    """

    orbits: np.ndarray
    chosen: Indices
    usable: Mask
    ionosphere: Array | None

    def at(self, rows: Indices) -> Ephemerides:
        return self._replace(chosen=self.chosen[rows], usable=self.usable[rows])


class Reduced(NamedTuple):
    """Observed less computed, in metres, without the receiver's clock offset `clock` in seconds.

    `rate` is the same for the range rate from Doppler, with the receiver taken to stand still.
    `directions` is how fast the computed range falls as the receiver moves, `sine` is that of the
    elevation, and `ionosphere` the delay that was taken out of the code.
    """

    code: Array
    phase: Array
    rate: Array
    directions: Array
    sine: Array
    ionosphere: Array
    clock: Array


def chunks(count: int) -> list[Indices]:
    return np.split(np.arange(count), range(CHUNK, count, CHUNK))


def row_medians(values: Array) -> Array:
    """The median of each row's numbers, or 0 where it has none."""
    if not values.shape[1]:
        return np.zeros(len(values))
    count = np.count_nonzero(~np.isnan(values), axis=1)
    middle = np.stack([(count - 1) // 2, count // 2], axis=1)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), middle, axis=1).mean(axis=1))


def elevation_factor(sine: Array) -> Array:
    """√(1 + 1/sin² elevation): how the noise grows towards the horizon."""
    return np.sqrt(1 + 1 / np.maximum(sine, 0.01) ** 2)


class Receiver:
    """A receiver's observations of some satellites, in metres and metres a second.

    `arcs` changes wherever the phase breaks. An epoch that holds nothing of a satellite's system
    was not recorded for it, and is no break. `antenna` is the antenna's east, north and up from
    the point whose position is given to `reduce`.
    """

    def __init__(
        self,
        data: Observations,
        satellites: np.ndarray,
        frequency: Array,
        week: int,
        antenna: Array,
    ) -> None:
        self.week, self.frequency, self.antenna = week, frequency, antenna
        self.time = data.time + (data.week - week) * WEEK
        columns = np.searchsorted(data.satellites, satellites).clip(max=len(data.satellites) - 1)
        tracked, wavelength = data.satellites[columns] == satellites, LIGHT_SPEED / frequency
        self.code, self.phase, self.rate, self.strength = (
            np.where(tracked, table[:, columns], np.nan)
            for table in (data.code, data.phase, data.doppler, data.strength)
        )
        self.phase *= wavelength
        self.rate *= -wavelength

        observed = ~(np.isnan(data.code) & np.isnan(data.phase))
        recorded = np.zeros(self.code.shape, dtype=bool)
        for system in data.signals:
            held = observed[:, data.satellites.astype("U1") == system].any(axis=1, keepdims=True)
            recorded[:, satellites.astype("U1") == system] = held
        broken = data.lost_lock[:, columns] | (np.isnan(self.phase) & recorded)
        self.arcs = np.cumsum(broken, axis=0, dtype=np.int32)

    def reduce(self, rows: Indices, position: Array, ephemerides: Ephemerides) -> Reduced:
        """Reduce some epochs, given a position and a row of `ephemerides` for each."""
        code = np.where(ephemerides.usable, self.code[rows], np.nan)
        at = np.nonzero(ephemerides.usable & ~(np.isnan(code) & np.isnan(self.phase[rows])))
        epoch, chosen, axes = at[0], ephemerides.chosen[at], local_axes(position)
        position = position + (self.antenna[rows][:, None] @ axes)[:, 0]
        time, place = self.time[rows][epoch], position[epoch]
        computed, rate, sine, delay = np.full((4, *code.shape), np.nan)
        directions = np.zeros((*code.shape, 3))

        # Each satellite's motion is expanded to second order about a rough time of transmission.
        travel = row_medians(code)[epoch] / LIGHT_SPEED
        rough = time - travel
        (early, satellite, late), (slow, offset, fast) = orbit_state(
            ephemerides.orbits, chosen, self.week, rough + _HALF_STEP * np.c_[[-1, 0, 1]]
        )
        velocity, drift = (late - early) / (2 * _HALF_STEP), (fast - slow) / (2 * _HALF_STEP)
        acceleration = (late - 2 * satellite + early) / _HALF_STEP**2
        offset = offset - ephemerides.orbits["group_delay"][chosen]

        # The exact time comes from the geometry and the median clock offset, so that one bad code
        # value cannot move its satellite and spoil the phase.
        clock, flight = np.zeros(len(rows)), travel
        for _ in range(3):
            later = (travel - clock[epoch] - flight)[:, None]
            sent = satellite + later * (velocity + later / 2 * acceleration)
            sight = rotated(sent, EARTH_ROTATION * flight) - place
            length = np.linalg.norm(sight, axis=1)
            computed[at] = length - LIGHT_SPEED * (offset + later[:, 0] * drift)
            clock, flight = row_medians(code - computed) / LIGHT_SPEED, length / LIGHT_SPEED

        sight /= length[:, None]
        motion = rotated(velocity + later * acceleration, EARTH_ROTATION * flight)
        receding = (sight * motion).sum(axis=1)
        # The flight time changes with the range, which scales the rate by 1 − ṙ/c.
        rate[at] = receding * (1 - receding / LIGHT_SPEED) - LIGHT_SPEED * drift

        local = (axes[epoch] @ sight[:, :, None])[:, :, 0]
        latitude, longitude, height = to_geodetic(position)
        sine[at], slant = local[:, 2], slant_factor(local[:, 2])
        computed[at] += slant * zenith_delay(height)[epoch]
        # The delay falls with height. With that slope in the model, a rough height will do.
        lapse = (zenith_delay(height - 0.5) - zenith_delay(height + 0.5))[epoch]
        directions[at] = sight + (slant * lapse)[:, None] * axes[epoch, 2]
        delay[at] = 0.0
        if (ionosphere := ephemerides.ionosphere) is not None:
            delay[at] = klobuchar_delay(ionosphere, latitude[epoch], longitude[epoch], local, time)
            delay *= (L1_FREQUENCY / self.frequency) ** 2
        computed += LIGHT_SPEED * clock[:, None]
        code, phase = code - computed - delay, self.phase[rows] - computed + delay
        return Reduced(code, phase, self.rate[rows] - rate, directions, sine, delay, clock)


def snapshot_corrections(directions: Array, code: Array) -> Array:
    """What each epoch's reduced code adds to its position; NaN with fewer than four satellites.

    This only finds a point to linearise at. It reweights all epochs at once, a fixed number of
    times, towards the least absolute residuals.
    """
    known = ~np.isnan(code)
    design = np.concatenate((-directions, np.ones((*code.shape, 1))), axis=2)
    code = np.nan_to_num(code - row_medians(code)[:, None])[:, :, None]
    residuals = code
    for _ in range(10):
        weighted = (design * (known[:, :, None] / np.maximum(np.abs(residuals), 1.0))).mT
        gram = weighted @ design
        ridge = 1e-12 * (gram[:, 3:, 3:] + 1e-12) * np.eye(4)
        change = np.linalg.solve(gram + ridge, weighted @ code)
        residuals = code - design @ change
    return np.where(known.sum(axis=1, keepdims=True) >= 4, change[:, :3, 0], np.nan)
