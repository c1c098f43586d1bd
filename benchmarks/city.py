"""A simulated drive through street canyons under five constellations, written as RINEX.

    python -m benchmarks.city FOLDER

writes the files of examples/gnss. A satellite behind a building is lost, or received by a
reflection: too long, weaker, with wrong Doppler and with phase that slips unflagged.
"""

import argparse
import gzip
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from robustcvx.gnss.atmosphere import TYPICAL_KLOBUCHAR, klobuchar_delay
from robustcvx.gnss.geodesy import GPS_START, local_axes, to_ecef
from robustcvx.gnss.orbits import nearest_orbits, orbit_state
from robustcvx.gnss.rinex.navigation import read_navigation

C, SPIN, GRAVITY = 299792458.0, 7.2921151467e-5, 3.986005e14
WEEK, START, LEAP = 2200, 100_800.0, 18
LATITUDE, LONGITUDE = np.radians([35.68, 139.76])
BASE = to_ecef(LATITUDE, LONGITUDE, 60.0).round()
# Satellites, planes, radius in km, inclination in degrees, frequency in MHz, bias in metres.
SYSTEMS = {
    "G": (24, 6, 26560, 55, 1575.42, 0.0),
    "R": (18, 3, 25510, 65, 1602.0, -9.0),
    "E": (18, 3, 29600, 56, 1575.42, 2.0),
    "C": (18, 3, 27906, 55, 1561.098, 14.0),
    "J": (3, 3, 42164, 41, 1575.42, 1.0),
}
STREET_WIDTH = 24.0
CORNERS = np.array([(0, 0), (3, 0), (3, 1), (2, 1), (2, 2), (0, 2), (0, 0)]) * 120.0


def _line(content, label):
    return f"{content:60}{label}\n"


def _date(seconds):
    return GPS_START + timedelta(weeks=WEEK, seconds=float(seconds))


def _channel(name):
    return int(name[1:]) % 14 - 7 if name[0] == "R" else 0


def _record(name, toe):
    """A circular orbit. BeiDou's and GLONASS's records are in their own time scales."""
    system, number = name[0], int(name[1:])
    count, planes, radius, tilt = SYSTEMS[system][:4]
    radius, tilt, shift = 1e3 * radius, np.radians(tilt), list(SYSTEMS).index(system)
    motion, clock = np.sqrt(GRAVITY / radius**3), 1e-5 * (number - 10)
    node = 2 * np.pi * number / planes + shift
    angle = 2 * np.pi * number / count + motion * (toe - START) + shift
    if system == "J":
        angle = LONGITUDE - node + SPIN * START + motion * (toe - START)
    own = toe - {"C": 14, "R": LEAP}.get(system, 0)
    if system == "R":
        line = np.array([np.cos(node - SPIN * toe), np.sin(node - SPIN * toe), 0])
        across = np.array([-line[1] * np.cos(tilt), line[0] * np.cos(tilt), np.sin(tilt)])
        place = radius * (np.cos(angle) * line + np.sin(angle) * across) / 1e3
        speed = radius * motion * (np.cos(angle) * across - np.sin(angle) * line) / 1e3
        speed -= np.cross([0, 0, SPIN], place)
        rows = [(clock, 0, own), *zip(place, speed, (0, 0, 0), (0, _channel(name), 0), strict=True)]
    else:
        rows = [
            (clock, 0, 0),
            (1, 0, 0, (angle + np.pi) % (2 * np.pi) - np.pi),
            (0, 0, 0, np.sqrt(radius)),
            (own, 0, (node - SPIN * (toe - own) + np.pi) % (2 * np.pi) - np.pi, 0),
            (tilt, 0, 0, 0),
            (0, {"E": 513, "C": 0}.get(system, 1), WEEK - 1356 * (system == "C"), 0),
            (2, 0, 0, system in "GJ"),
            (own, 0),
        ]
    starts = [f"{name} {_date(own):%Y %m %d %H %M %S}", *["    "] * 7]
    return "".join(
        start + "".join(f"{value:19.12E}" for value in row) + "\n"
        for start, row in zip(starts, rows, strict=False)
    )


def satellites(systems):
    # BeiDou's first five numbers are geostationary.
    return [f"{s}{k + 1 + 18 * (s == 'C'):02d}" for s in systems for k in range(SYSTEMS[s][0])]


def navigation(duration, systems):
    text = _line("     3.04           N: GNSS NAV DATA    M", "RINEX VERSION / TYPE")
    for label, values in zip(("GPSA", "GPSB"), TYPICAL_KLOBUCHAR, strict=True):
        text += _line(f"{label} " + "".join(f"{v:12.4E}" for v in values), "IONOSPHERIC CORR")
    text += _line("", "END OF HEADER")
    for name in satellites(systems):
        step, lag = {"R": (1800, LEAP), "C": (7200, 14)}.get(name[0], (7200, 0))
        for toe in np.arange(START, START + duration + step / 2, step):
            text += _record(name, toe + lag)
    return text


def path(seconds):
    """East, north and up from the base: round the same blocks at about 8 m/s, slower at corners."""
    length = np.r_[0, np.linalg.norm(np.diff(CORNERS, axis=0), axis=1).cumsum()]
    along = np.linspace(0, length[-1], 41)
    points = np.column_stack([np.interp(along, length, axis) for axis in CORNERS.T])
    points = np.c_[points + 500, 0.02 * points[:, 0] - 20]
    return CubicSpline(along / 8, points, bc_type="periodic")(seconds)


@dataclass
class Drive:
    """A receiver's tables of epochs by satellites, in RINEX's units, and its true positions."""

    names: list
    tags: np.ndarray
    time: np.ndarray
    xyz: np.ndarray
    code: np.ndarray
    phase: np.ndarray
    doppler: np.ndarray
    strength: np.ndarray

    def rinex(self, rows=slice(None)):
        text = _line("     3.04           OBSERVATION DATA    M", "RINEX VERSION / TYPE")
        text += _line("Simulated by benchmarks/city.py of robustcvx", "COMMENT")
        text += _line("".join(f"{value:14.4f}" for value in BASE), "APPROX POSITION XYZ")
        for system in dict.fromkeys(name[0] for name in self.names):
            types = " ".join(kind + ("2I" if system == "C" else "1C") for kind in "CLDS")
            text += _line(f"{system}    4 {types}", "SYS / # / OBS TYPES")
        parts = [text, _line("", "END OF HEADER")]
        for k in np.arange(len(self.tags))[rows]:
            when, seen = _date(self.tags[k]), np.flatnonzero(~np.isnan(self.code[k]))
            second = when.second + when.microsecond / 1e6
            parts.append(f"> {when:%Y %m %d %H %M}{second:11.7f}  0{len(seen):3d}\n")
            columns = (
                t[k, seen].tolist() for t in (self.code, self.phase, self.doppler, self.strength)
            )
            lines = (
                f"{self.names[j]}{code:14.3f}  {phase:14.3f}  {doppler:14.3f}  {strength:14.3f}\n"
                for j, code, phase, doppler, strength in zip(seen, *columns, strict=True)
            )
            parts.append("".join(lines).replace("nan", "   "))
        return "".join(parts)

    def horizontal_errors(self, track):
        """Each position's distance from the truth, and its square in the stated covariance."""
        axes, rows = local_axes(BASE)[:2], np.searchsorted(self.time, track.tow - 0.002)
        error = (track.xyz - self.xyz[rows]) @ axes.T
        scaled = np.linalg.solve(axes @ track.covariance @ axes.T, error[:, :, None])[:, :, 0]
        return np.hypot(*error.T), (error * scaled).sum(axis=1)


def _correlated(rng, count, steps):
    """Unit noise that forgets itself over this many epochs."""
    keep = np.exp(-1 / steps)
    kicks = rng.normal(size=count) * np.r_[1, np.full(count - 1, np.sqrt(1 - keep**2))]
    return lfilter([1], [1, -keep], kicks)


def observe(
    navigation_file, seconds, *, systems="GRECJ", moving=True, buildings=30.0, noise=1.0, seed=0
):
    """What a receiver records. `buildings` is their mean height, and `noise` scales the rest."""
    rng, axes = np.random.default_rng([seed, moving]), local_axes(BASE)
    orbits, names = read_navigation(navigation_file).orbits, satellites(systems)
    count, tags = len(seconds), START + np.asarray(seconds, dtype=float)
    interval = np.median(np.diff(tags)) if count > 1 else 1.0
    clock = 3e-4 + 2e-8 * (tags - START)
    time = tags - clock
    places = [BASE + moving * path(time - START + lag) @ axes for lag in (-0.05, 0, 0.05)]
    velocity = (places[2] - places[0]) @ axes.T / 0.1
    heading = velocity[:, :2] / np.maximum(np.hypot(*velocity.T[:2]), 1e-9)[:, None]
    # A building lasts for about eight seconds, on each side of the street.
    block = ((tags - START) // 8).astype(int)
    heights = rng.gamma(3, buildings * moving / 3, (block.max() + 1, 2))[block]
    tables = np.full((4, count, len(names)), np.nan)

    for column, name in enumerate(names):
        chosen = nearest_orbits(orbits, [name], WEEK, tags)[0][:, 0]
        rising = (orbit_state(orbits, chosen, WEEK, time)[0] - BASE) @ axes[2]
        if not (at := np.flatnonzero(rising > 2.5e6)).size:
            continue
        ranges, flight = [], np.full(len(at), 0.075)
        for lag, place in zip((-0.05, 0, 0.05), places, strict=True):
            for _ in range(2 if ranges else 3):
                sent, offset = orbit_state(orbits, chosen[at], WEEK, time[at] + lag - flight)
                turned = (sent[:, 0] + 1j * sent[:, 1]) * np.exp(-1j * SPIN * flight)
                sight = np.c_[turned.real, turned.imag, sent[:, 2]] - place[at]
                flight = np.linalg.norm(sight, axis=1) / C
            ranges.append(C * (flight - offset + clock[at] + 2e-8 * lag))
        sight = sight @ axes.T / (C * flight[:, None])
        sine, (frequency, bias) = sight[:, 2], SYSTEMS[name[0]][4:]
        frequency += 0.5625 * _channel(name)

        # Both receivers share the errors of the broadcast orbit and ionosphere.
        sky = np.random.default_rng([seed, ord(name[0]), int(name[1:])])
        length = ranges[1] + 2.39 * 1.001 / np.sqrt(0.002 + sine**2) + noise * sky.normal(0, 0.7)
        delay = klobuchar_delay(TYPICAL_KLOBUCHAR, LATITUDE, LONGITUDE, sight, time[at])
        delay *= (1575.42 / frequency) ** 2 * (1 + noise * (0.3 + sky.normal(0, 0.1)))

        side = sight[:, 0] * heading[at, 1] - sight[:, 1] * heading[at, 0]
        hidden = sine * STREET_WIDTH / 2 < heights[at, (side > 0) * 1] * np.abs(side)
        luck = rng.random((block.max() + 1, 3))[block[at]]
        detour = hidden * STREET_WIDTH * np.abs(side) * (1 + 2 * luck[:, 0])
        strength = (
            38 + 12 * sine - hidden * (3 + 14 * luck[:, 1]) + noise * rng.normal(size=len(at))
        )
        level = noise * 10 ** ((48 - strength) / 20)
        multipath = _correlated(rng, len(at), 10 / interval)
        code = length + delay + moving * bias + detour
        code += level * (0.3 * multipath + 0.2 * rng.normal(size=len(at)))
        phase = length - delay + detour + 0.002 * level * rng.normal(size=len(at))
        phase += hidden * rng.normal(0, 3, len(at))
        rate = (ranges[2] - ranges[0]) / 0.1 + 0.02 * level * rng.normal(size=len(at))
        rate += hidden * _correlated(rng, len(at), 3 / interval)
        cycle, kept = C / frequency / 1e6, ~hidden | (luck[:, 2] < 0.6)
        values = code, phase / cycle + 1000 * column, -rate / cycle, strength.round()
        tables[:, at[kept], column] = np.array(values)[:, kept]
    return Drive(names, tags, time, places[1], *tables)


def write_drive(folder, seconds, *, systems="GRECJ", **options):
    """Write brdc.nav and rover.obs, and return the drive and their paths."""
    rover, orbits = Path(folder, "rover.obs"), Path(folder, "brdc.nav")
    orbits.write_text(navigation(seconds[-1], systems))
    drive = observe(orbits, seconds, systems=systems, **options)
    rover.write_text(drive.rinex())
    return drive, rover, orbits


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder, seconds, systems = parser.parse_args().folder, np.arange(120), "GRE"
    folder.mkdir(exist_ok=True)
    orbits = folder / "brdc.nav"
    orbits.write_text(navigation(seconds[-1], systems))
    for name, options in (("city", {}), ("rover", {"buildings": 0}), ("base", {"moving": False})):
        drive = observe(orbits, seconds, systems=systems, **options)
        (folder / f"{name}.obs.gz").write_bytes(gzip.compress(drive.rinex().encode(), mtime=0))
        if name == "city":
            truth = np.c_[np.full(len(seconds), WEEK), drive.time, drive.xyz]
            formats, header = "%d,%.3f,%.3f,%.3f,%.3f", "week,tow,x,y,z"
            np.savetxt(folder / "truth.csv", truth, formats, header=header, comments="")
    print("The base is at", *BASE)


if __name__ == "__main__":
    main()
