"""Made-up receivers that write RINEX, so that the readers are tested against a known truth.

Satellites come from sidereon's evaluation of the navigation file, not from our own orbits.
"""

from datetime import datetime, timedelta

import numpy as np
import sidereon

C = 299792458.0
CYCLE = C / 1575.42e6
WEEK, START = 2000, 86400.0
BASE = np.array([4027894.0, 307045.0, 4919475.0])
OFFSET = np.array([-2000.0, 3000.0, 1450.0])


def truth(seconds):
    """The baseline, this long after the start: nearly level, at 6 m/s."""
    return OFFSET + np.multiply.outer(np.sin(np.asarray(seconds) / 50), [-23.0, 300.0, 0.0])


def _date(tow):
    return datetime(1980, 1, 6) + timedelta(weeks=WEEK, seconds=tow)


def _line(content, label):
    return f"{content:60}{label}\n"


def navigation(start=START, without=(), unhealthy=()):
    text = _line("     3.04           N: GNSS NAV DATA    G", "RINEX VERSION / TYPE")
    text += _line("", "END OF HEADER")
    toe = start // 3600 * 3600
    for prn in sorted(set(range(1, 33)) - set(without)):
        node, anomaly = (prn % 6 - 2.5) * np.pi / 3, (prn // 6 * 1.13 + prn % 6 * 0.4) % 6.28 - 3.14
        rows = [
            (1e-5 * prn, 1e-12, 0),
            (10, 40.0, 4e-9, anomaly),
            (2e-6, 0.01, 8e-6, 5153.7),
            (toe % 604800, 1e-7, node, -1e-7),
            (0.96, 220.0, 0.5, -8e-9),
            (1e-10, 1, WEEK + toe // 604800, 0),
            (2, float(prn in unhealthy), 0, 10),
            (toe % 604800, 4),
        ]
        for number, row in enumerate(rows):
            text += "    " if number else f"G{prn:02d} {_date(toe):%Y %m %d %H %M %S}"
            text += "".join(f"{value:19.12E}" for value in row) + "\n"
    return text


def observe(seconds, *, rover, start=START, clock=0.0, noise=1.0):
    """A list of (time tag, {satellite: [code, phase in cycles, loss-of-lock flag]})."""
    records = sidereon.parse_rinex_nav_records(navigation(start))
    rng = np.random.default_rng(int(rover))
    epochs = []
    for second in seconds:
        place = BASE + rover * truth(second - clock)
        seen = {}
        height = 1000 * sidereon.ecef_to_geodetic(place[None] / 1000)[0, 2]
        for number, record in enumerate(records):
            flight = 0.075
            for _ in range(3):
                state = record.evaluate((start + second - clock - flight) % 604800)
                turn = 7.2921151467e-5 * flight
                x, y, z = state.position_m
                sight = np.array([x + turn * y, y - turn * x, z]) - place
                flight = np.linalg.norm(sight) / C
                if sight @ BASE < 0:
                    break
            sine = sight @ place / np.linalg.norm(sight) / np.linalg.norm(place)
            if sine > 0.15:
                length = C * (flight + clock - state.clock_s) + 2.4 * np.exp(-height / 7500) / sine
                code, phase = length + noise * rng.normal(size=2) * (0.2, 0.001)
                seen[record.satellite] = [code, phase / CYCLE + 1000 * number * (1 + rover), 0]
        epochs.append((start + second, seen))
    return epochs


def rinex(epochs, version=3, position=BASE):
    """The observation file, with a GLONASS satellite in every epoch."""
    text = _line(
        f"{version + (0.04 if version == 3 else 0.11):9.2f}{'':11}{'OBSERVATION DATA':20}M",
        "RINEX VERSION / TYPE",
    )
    text += _line("".join(f"{value:14.4f}" for value in position), "APPROX POSITION XYZ")
    if version == 3:
        text += "".join(_line(f"{system}    2 C1C L1C", "SYS / # / OBS TYPES") for system in "GR")
    else:
        text += _line("     2    C1    L1", "# / TYPES OF OBSERV")
    text += _line("", "END OF HEADER")
    for tag, seen in epochs:
        seen = {"R07": [2.1e7, 1.1e8, 0], **seen}
        when = _date(tag)
        second = f"{when.second + when.microsecond / 1e6:11.7f}  0{len(seen):3d}"
        if version == 3:
            text += f"> {when:%Y %m %d %H %M}{second}\n"
        else:
            names = "".join(seen)
            lines = [names[i : i + 36] for i in range(0, len(names), 36)]
            text += f" {when:%y %m %d %H %M}{second}" + ("\n" + " " * 32).join(lines) + "\n"
        for name, (code, phase, lock) in seen.items():
            fields = [" " * 14 if value is None else f"{value:14.3f}" for value in (code, phase)]
            text += f"{name if version == 3 else ''}{fields[0]}  {fields[1]}{lock or ''}\n"
    return text
