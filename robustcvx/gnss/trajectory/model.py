"""The unknowns and the rows of a trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.gnss.systems import ALL_SYSTEMS, SYSTEMS
from robustcvx.gnss.trajectory.consistency import group_medians, steady_clock
from robustcvx.gnss.trajectory.measurements import Measurements

STATES = ("east", "north", "up", "v_east", "v_north", "v_up", "clock", "drift")
POSITION, VELOCITY, CLOCK, DRIFT = np.arange(3), np.arange(3, 6), 6, 7
# Metres per root second: a change of phase, with the wander of satellite clocks and the air.
_PHASE_SIGMA = 0.01
# Seconds. A position step strays from the mean velocity by the acceleration's noise times this
# and Δt^1.5. White noise would give √(1/12), but a vehicle's acceleration is smoother.
_STEP_SHARE = 0.1
# A crystal oscillator's white and random-walk frequency noise: m/√s, and m/s/√s.
_CLOCK_NOISE = _DRIFT_NOISE = 0.1
# Seconds. Shorter intervals count as this long in the noise, which keeps the rows from being rigid.
_SHORTEST = 0.05
# Metres, or metres a second: a prior for unknowns that nothing else may determine.
_VAGUE = 1000.0


class Noise(NamedTuple):
    """Standard deviations: of code (m) and Doppler (m/s), and of the velocity's change in 1 s."""

    code: float
    doppler: float
    acceleration: float


class _Block(NamedTuple):
    """Rows with equally many entries. `entry` is the measurement behind each, or −1."""

    columns: Indices
    values: Any
    y: Any
    sigma: Any
    entry: Any = -1


@dataclass(frozen=True, eq=False)
class Design:
    """y = A x with standard deviations `sigma`. `rows` says where each kind of row is.

    x has `STATES` for each epoch, then the biases of `biased` systems, and then a step of the
    phase's clock for each epoch in `stepped`. `entry` is each row's measurement, or −1.
    """

    A: Matrix
    y: Array
    sigma: Array
    rows: dict[str, slice]
    entry: Indices
    biased: list[str]
    stepped: Indices

    def names(self, epochs: int) -> list[str]:
        return [
            *(f"{state}[{epoch}]" for epoch in range(epochs) for state in STATES),
            *(f"bias[{system}]" for system in self.biased),
            *(f"phase_step[{epoch}]" for epoch in self.stepped),
        ]


def design(data: Measurements, satellites: np.ndarray, phased: Indices, noise: Noise) -> Design:
    """The rows of all measurements, with the changes of phase up to the entries `phased`."""
    size, letters = len(STATES) * len(data.time), satellites.astype("U1")
    seen = set(letters[np.unique(data.satellite)])
    biased = [system for system in ALL_SYSTEMS if system in seen][1:]
    bias_columns = np.array([size + biased.index(s) if s in biased else -1 for s in letters])
    code_noise = noise.code * np.array([SYSTEMS[letter].code_noise for letter in letters])
    stepped, step = np.unique(data.epoch[phased], return_inverse=True)
    blocks = {
        "code": [_code(data, bias_columns[data.satellite], code_noise[data.satellite])],
        "doppler": [_doppler(data, noise.doppler)],
        "phase": [_phase(data, phased, size + len(biased) + step)],
        "motion": _motion(data.time, noise.acceleration),
        "clock": _clock(data),
        "prior": [_priors(data, size + np.arange(len(biased)))],
    }
    width = size + len(biased) + len(stepped)
    flat = [block for kind in blocks.values() for block in kind]
    A = sparse.vstack([_matrix(block, width) for block in flat], format="csr")
    y, sigma, entry = (
        np.concatenate([np.broadcast_to(getattr(b, name), len(b.columns)) for b in flat])
        for name in ("y", "sigma", "entry")
    )
    ends = np.cumsum([0, *(sum(len(b.columns) for b in kind) for kind in blocks.values())]).tolist()
    rows = dict(zip(blocks, map(slice, ends, ends[1:]), strict=True))
    return Design(A, y, sigma, rows, entry, biased, stepped)


def _matrix(block: _Block, width: int) -> Matrix:
    """A column of −1 stands for no entry."""
    used = block.columns >= 0
    values, starts = np.broadcast_to(block.values, used.shape), np.r_[0, used.sum(axis=1).cumsum()]
    indices = block.columns[used].astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array((values[used].astype(float), *indices), shape=(len(used), width))


def _columns(epoch: Indices, *states: Any) -> Indices:
    return len(STATES) * epoch[:, None] + np.hstack(states)


def _code(data: Measurements, bias: Indices, sigma: Array) -> _Block:
    columns = np.c_[_columns(data.epoch, POSITION, CLOCK), bias]
    values = np.c_[-data.direction, np.ones((len(bias), 2))]
    return _Block(columns, values, data.code, sigma * data.noise, np.arange(len(bias)))


def _doppler(data: Measurements, sigma: float) -> _Block:
    at = np.flatnonzero(~np.isnan(data.rate))
    values = np.c_[-data.direction[at], np.ones(len(at))]
    columns = _columns(data.epoch[at], VELOCITY, DRIFT)
    return _Block(columns, values, data.rate[at], sigma * data.noise[at], at)


def _phase(data: Measurements, later: Indices, step: Indices) -> _Block:
    """Time-differenced phase, in which the ambiguity cancels (van Graas and Soloviev, 2004)."""
    epoch, change = data.epoch[later], data.phase[later] - data.phase[later - 1]
    # The step's unknown takes what all satellites share, so it can start from their median.
    change -= group_medians(change, epoch, len(data.time))[0][epoch]
    columns = np.c_[_columns(epoch - 1, POSITION), _columns(epoch, POSITION), step]
    values = np.c_[data.direction[later - 1], -data.direction[later], np.ones(len(later))]
    sigma = _PHASE_SIGMA * np.sqrt(np.diff(data.time)[epoch - 1].clip(_SHORTEST))
    sigma *= np.maximum(data.noise[later], data.noise[later - 1])
    return _Block(columns, values, change, sigma, later)


def _integrator(
    epoch: Indices, interval: Array, level: int, rate: int, y: Any, sigmas: tuple[Array, Array]
) -> list[_Block]:
    """A level's step against its mean rate, and the rate's step, from these epochs to the next.

    Where the rate is a random walk, these two residuals are independent of each other.
    """
    one, after = np.ones(len(epoch)), len(STATES)
    step = _columns(epoch, level, rate, after + level, after + rate)
    return [
        _Block(step, np.c_[-one, -interval / 2, one, -interval / 2], y, sigmas[0]),
        _Block(_columns(epoch, rate, after + rate), (-1.0, 1.0), 0.0, sigmas[1]),
    ]


def _motion(time: Array, acceleration: float) -> list[_Block]:
    epoch, interval = np.arange(len(time) - 1), np.diff(time)
    span = interval.clip(_SHORTEST)
    sigmas = acceleration * _STEP_SHARE * span**1.5, acceleration * np.sqrt(span)
    return [
        block
        for level, rate in zip(POSITION.tolist(), VELOCITY.tolist(), strict=True)
        for block in _integrator(epoch, interval, level, rate, 0.0, sigmas)
    ]


def _clock(data: Measurements) -> list[_Block]:
    epoch = np.flatnonzero(steady_clock(data))
    interval = np.diff(data.time)[epoch]
    span = interval.clip(_SHORTEST)
    level = np.sqrt(_CLOCK_NOISE**2 * span + _DRIFT_NOISE**2 * span**3 / 12)
    sigmas = level, _DRIFT_NOISE * np.sqrt(span)
    return _integrator(epoch, interval, CLOCK, DRIFT, -np.diff(data.rough_clock)[epoch], sigmas)


def _priors(data: Measurements, biases: Indices) -> _Block:
    """Zero for clocks and drifts that are not observed, for the biases and the first velocity."""
    epochs = np.arange(len(data.time))
    uncoded = np.setdiff1d(epochs, data.epoch)
    undrifted = np.setdiff1d(epochs, data.epoch[~np.isnan(data.rate)])
    columns = _columns(uncoded, CLOCK)[:, 0], _columns(undrifted, DRIFT)[:, 0], biases, VELOCITY
    return _Block(np.concatenate(columns)[:, None], 1.0, 0.0, _VAGUE)
