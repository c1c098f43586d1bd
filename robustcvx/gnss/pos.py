"""Tracks in the solution format of RTKLIB."""

from __future__ import annotations

import numpy as np

from robustcvx.gnss.track import Positions

_LEGEND = "(x/y/z-ecef=WGS84,Q=1:fix,2:float,3:sbas,4:dgps,5:single,6:ppp,ns=# of satellites)"
_TITLES = "".join(
    [
        " " * 2 + "GPST".ljust(12),
        *(f"{axis}-ecef(m)".rjust(15) for axis in "xyz"),
        "   Q  ns",
        *(f"sd{axes}(m)".rjust(9) for axes in ("x", "y", "z", "xy", "yz", "zx")),
        " age(s)  ratio",
    ]
)


def format_pos(track: Positions) -> str:
    """The text of a ``.pos`` file: GPS week and seconds, ECEF, and signed roots of covariances.

    It takes a `Track` or a `Trajectory`. Q is 2 with float ambiguities, 4 for differential code
    and 5 without a base. Age and ratio are zero.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> text = gnss.format_pos(gnss.position(gnss.simulate(2).epochs))
    >>> text.splitlines()[-1].split()[:2]
    ['964', '1.000']
    """
    entries = track.covariance[:, (0, 1, 2, 0, 1, 2), (0, 1, 2, 1, 2, 0)]
    roots = np.sign(entries) * np.sqrt(np.abs(entries))
    lines = [
        "% program   : robustcvx",
        "% ref pos   :" + "".join(f" {value:14.4f}" for value in track.origin),
        "%",
        f"% {_LEGEND}",
        f"%{_TITLES}",
    ]
    rows = zip(
        track.week, track.tow, track.xyz, track.quality, track.satellites, roots, strict=True
    )
    for week, tow, xyz, quality, count, spread in rows:
        place = "".join(f" {value:14.4f}" for value in xyz)
        errors = "".join(f" {value:8.4f}" for value in spread)
        lines.append(f"{week:4d} {tow:10.3f}{place} {quality:3d} {count:3d}{errors}   0.00    0.0")
    return "\n".join(lines) + "\n"
