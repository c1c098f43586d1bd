"""The scenario of Chang and Guo (2005): an aircraft that circles a base station."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.gnss.almanac import nominal_constellation, read_yuma
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.geodesy import LIGHT_SPEED, WAVELENGTH, WEEK, local_axes, to_ecef
from robustcvx.gnss.options import check_count, check_positive
from robustcvx.gnss.orbits import orbit_state, satellite_name
from robustcvx.gnss.track import Track

_BASE = to_ecef(np.radians(45.5), np.radians(-73.58), 50.0)
_RADIUS = 1000.0
_MASK = np.radians(5.0)
# Spectral densities of a crystal clock's white noise (s) and of its drift's (1/s).
_CLOCK_NOISE, _DRIFT_NOISE = 4e-19, 1.58e-18


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated epochs, with the truth behind them.

    Attributes
    ----------
    epochs : list of Epoch
        What the receivers measured.
    baseline : ndarray, shape (epochs, 3)
        The true baselines, in ECEF metres.
    ambiguities : dict
        Each satellite's true ambiguity, in metres.

    Examples
    --------
    >>> flight = simulate(3)
    >>> np.linalg.norm(flight.baseline, axis=1).round(6)
    array([1000., 1000., 1000.])
    """

    epochs: list[Epoch]
    baseline: Array
    ambiguities: dict[str, float]

    def errors(self, track: Track) -> Array:
        """The distance in metres from each of a track's positions to the truth."""
        return np.linalg.norm(track.baseline - self.baseline[track.epoch], axis=1)


def simulate(
    epochs: int = 500,
    *,
    seed: int | None = 0,
    code_outliers: Sequence[float] = (0.0, 10.0),
    phase_outliers: Sequence[float] = (0.0, 0.1),
    code_sigma: float = 1.0,
    phase_sigma: float = 0.01,
    satellites: int = 8,
    interval: float = 1.0,
    speed: float = 100.0,
    almanac: str | Path | None = None,
) -> Simulation:
    """Simulate single differences for a rover on a 1 km circle round a base in Montreal.

    The defaults are those of the paper's section 5.2. Its section 4 has
    `code_outliers=(0, 12, 0, 0, 8)`. The geometry does not depend on the seed.

    Parameters
    ----------
    epochs : int
        How many.
    seed : int or None
        For the noise, the two receiver clocks and the ambiguities.
    code_outliers, phase_outliers : sequence of float
        Metres added to the first channels at every epoch. As in the paper, the first epoch's
        phase has none, or the ambiguity would absorb it.
    code_sigma, phase_sigma : float
        The noise of a single difference, in metres.
    satellites : int
        How many channels. They start on the highest satellites. When one sets below 5°, its
        channel takes the highest free one.
    interval : float
        Seconds between epochs.
    speed : float
        In metres a second. 0 gives a static rover.
    almanac : path, optional
        A YUMA almanac, used from its time of applicability. By default, a nominal constellation.

    Examples
    --------
    >>> flight = simulate(200, code_outliers=(0, 12, 0, 0, 8))
    >>> len(flight.epochs), len(flight.epochs[0].satellites)
    (200, 8)
    """
    check_count("epochs", epochs)
    check_count("satellites", satellites)
    check_positive("code_sigma", code_sigma)
    check_positive("phase_sigma", phase_sigma)
    check_positive("interval", interval)
    if speed != 0:
        check_positive("speed", speed)
    code_bias = _per_channel("code_outliers", code_outliers, satellites)
    phase_bias = _per_channel("phase_outliers", phase_outliers, satellites)

    orbits = nominal_constellation() if almanac is None else read_yuma(almanac)
    week, elapsed = int(orbits["week"][0]), interval * np.arange(epochs)
    time = orbits["toe"][0] + elapsed
    east, north, up = local_axes(_BASE)
    angle = (speed / _RADIUS * elapsed)[:, None]
    baseline = _RADIUS * (np.cos(angle) * east + np.sin(angle) * north)
    from_base = orbit_state(orbits, np.arange(len(orbits)), week, time[:, None])[0] - _BASE
    channels = _track(from_base @ up / np.linalg.norm(from_base, axis=2), satellites)
    from_base = np.take_along_axis(from_base, channels[:, :, None], axis=1)
    from_rover = from_base - baseline[:, None]
    lengths = np.linalg.norm(from_base, axis=2), np.linalg.norm(from_rover, axis=2)

    rng = np.random.default_rng(seed)
    ambiguities = WAVELENGTH * rng.integers(-5000, 5000, len(orbits))
    clock = _clock(rng, epochs, interval) - _clock(rng, epochs, interval)
    clean = lengths[0] - lengths[1] + clock[:, None]
    code = clean + rng.normal(0, code_sigma, clean.shape) + code_bias
    phase = clean + rng.normal(0, phase_sigma, clean.shape) + ambiguities[channels]
    phase[1:] += phase_bias
    # Seen from the baseline's midpoint, so that the linear model is exact. The paper's estimate
    # of these vectors is within 0.025 mm of range for each metre of position error.
    directions = (from_base + from_rover) / (lengths[0] + lengths[1])[:, :, None]

    names = [satellite_name(prn) for prn in orbits["prn"]]
    made = [
        Epoch(
            week=week + int(time[k] // WEEK),
            tow=float(time[k] % WEEK),
            base=_BASE,
            satellites=tuple(names[i] for i in channels[k, used]),
            directions=directions[k, used],
            code=code[k, used],
            phase=phase[k, used],
            code_sigma=code_sigma,
            phase_sigma=phase_sigma,
        )
        for k, used in enumerate(channels >= 0)
    ]
    truth = {names[i]: float(ambiguities[i]) for i in np.unique(channels[channels >= 0])}
    return Simulation(made, baseline, truth)


def _per_channel(name: str, outliers: Sequence[float], channels: int) -> Array:
    values = np.asarray(outliers, dtype=np.float64)
    if values.ndim != 1 or len(values) > channels or not np.isfinite(values).all():
        raise InputError(f"{name} must be a sequence of at most {channels} finite numbers")
    return np.pad(values, (0, channels - len(values)))


def _track(sines: Array, count: int) -> Indices:
    """The satellite on each channel at each epoch, or −1 for none."""
    channels = np.empty((len(sines), count), dtype=np.intp)
    current = np.full(count, -1)
    for epoch, sine in enumerate(sines):
        visible = sine > np.sin(_MASK)
        idle = np.flatnonzero((current < 0) | ~visible[current])
        if idle.size:
            current[idle] = -1
            free = [i for i in np.argsort(-sine) if visible[i] and i not in current][: idle.size]
            current[idle[: len(free)]] = free
        channels[epoch] = current
    return channels


def _clock(rng: np.random.Generator, epochs: int, step: float) -> Array:
    """A receiver's clock offset in metres, as a second-order Markov process."""
    covariance = _DRIFT_NOISE * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
    covariance[0, 0] += _CLOCK_NOISE * step
    kicks = rng.normal(size=(epochs, 2)) @ np.linalg.cholesky(covariance).T
    drift = np.cumsum(kicks[:, 1]) - kicks[:, 1]
    return LIGHT_SPEED * np.cumsum(kicks[:, 0] + step * drift)
