"""The satellite systems: their signals, time scales and constants."""

from __future__ import annotations

from typing import NamedTuple

from robustcvx.errors import InputError
from robustcvx.gnss.geodesy import EARTH_ROTATION, L1_FREQUENCY


class System(NamedTuple):
    """The constants of a system's interface specification, and the signals that are read.

    A signal is a RINEX band and tracking mode, best first. `valid_for` is in seconds on each
    side of an ephemeris's reference time, and `time_lag` is GPS time less the system's own.
    `code_noise` is relative to GPS.
    """

    name: str
    signals: tuple[str, ...]
    second_signals: tuple[str, ...]
    valid_for: float
    frequency: float = L1_FREQUENCY
    gravity: float = 3.986004418e14
    rotation: float = EARTH_ROTATION
    time_lag: float = 0.0
    code_noise: float = 1.0


def _band(band: int, modes: str) -> tuple[str, ...]:
    return tuple(f"{band}{mode}" for mode in modes)


# A GPS ephemeris is fitted to four hours; a minute more covers its issue just before the hour.
SYSTEMS = {
    "G": System(
        "GPS",
        _band(1, "CWPYXLSM"),
        _band(2, "WPYDLXSC") + _band(5, "QXI"),
        7260.0,
        gravity=3.986005e14,
    ),
    # Its code has half the chip rate, and a bias for each channel.
    "R": System(
        "GLONASS",
        _band(1, "CP"),
        _band(2, "PC"),
        1860.0,
        1602e6,
        3.9860044e14,
        7.292115e-5,
        code_noise=1.5,
    ),
    "E": System("Galileo", _band(1, "CXBZA"), _band(5, "QXI") + _band(7, "QXI"), 14400.0),
    # B1I, which RINEX 3.02 numbered 1 and the other versions number 2.
    "C": System(
        "BeiDou",
        _band(2, "IQX") + _band(1, "IQ"),
        _band(7, "IQX") + _band(6, "IQX"),
        21600.0,
        1561.098e6,
        rotation=7.292115e-5,
        time_lag=14.0,
    ),
    "J": System(
        "QZSS",
        _band(1, "CEXLS"),
        _band(2, "LXS") + _band(5, "QXI"),
        7260.0,
        gravity=3.986005e14,
    ),
}
ALL_SYSTEMS = "".join(SYSTEMS)
GLONASS_CHANNEL_SPACING = 562.5e3


def as_systems(given: object) -> str:
    """RINEX's letters for the systems named, as in "GE", "gps,galileo" or "all"."""
    names = {system.name.upper(): letter for letter, system in SYSTEMS.items()}
    names["ALL"] = ALL_SYSTEMS
    words = given.upper().replace(",", " ").split() if isinstance(given, str) else []
    letters = {letter for word in words for letter in names.get(word, word)}
    if not letters or not letters <= SYSTEMS.keys():
        choices = ", ".join(f"{letter} ({system.name})" for letter, system in SYSTEMS.items())
        raise InputError(f"systems must be 'all' or letters from {choices}, not {given!r}")
    return "".join(letter for letter in SYSTEMS if letter in letters)


def system_names(letters: str) -> str:
    return " or ".join(SYSTEMS[letter].name for letter in letters)
