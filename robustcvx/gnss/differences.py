"""Single differences between two receivers, linearised at a rough position of the rover."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from robustcvx.arrays import Array
from robustcvx.gnss.epochs import Epoch
from robustcvx.gnss.geodesy import WEEK
from robustcvx.gnss.options import check_elevation_mask, check_positive
from robustcvx.gnss.ranges import chunks, elevation_factor, snapshot_corrections
from robustcvx.gnss.rinex.header import Paths
from robustcvx.gnss.screening import screen_code
from robustcvx.gnss.session import Position, Session, read_session
from robustcvx.gnss.slips import mark_slips
from robustcvx.gnss.systems import SYSTEMS

# Linearising this many metres away costs a few micrometres.
_NEAR_ENOUGH = 10.0
_MOST_LINEARISATIONS = 8


def read_rinex(
    rover: Paths,
    base: Paths,
    navigation: Paths,
    *,
    base_position: Position | None = None,
    elevation_mask: float = 15.0,
    code_sigma: float = 0.42,
    phase_sigma: float = 0.0042,
    detect_slips: bool = True,
    screen: bool = True,
    systems: str = "G",
    antenna_height: float = 0.0,
) -> list[Epoch]:
    """Read single differences on the first frequency, with one `Epoch` for each of the rover's.

    The files are RINEX 2, 3 or 4, plain or compressed. Where the base has no epoch at the rover's
    time, it is interpolated across up to a minute. A damaged record is skipped, with a warning.

    Parameters
    ----------
    rover, base : path or list of paths
        Observation files. Several files of one receiver are joined, in any order.
    navigation : path or list of paths
        Broadcast ephemerides for the same time.
    base_position : sequence of three floats, optional
        The base antenna at its first epoch, in ECEF metres. By default its file's header is used,
        with a warning. Later changes of the antenna's offset are applied.
    elevation_mask : float
        Satellites below this many degrees are left out.
    code_sigma, phase_sigma : float
        A single difference has the standard deviation σ √(1 + 1 / sin² elevation), in metres.
    detect_slips : bool
        Pass the epochs through `mark_slips`. The receivers' own flags always count.
    screen : bool
        Pass the epochs through `screen_code`. Least squares takes no notice of its doubts.
    systems : str
        "all", or any of G (GPS), R (GLONASS), E (Galileo), C (BeiDou) and J (QZSS).
    antenna_height : float
        The track is of the point this many metres below the rover's antenna.

    Examples
    --------
    >>> epochs = read_rinex("rover.obs", "base.obs", "brdc.nav", systems="GE")  # doctest: +SKIP
    """
    check_positive("code_sigma", code_sigma)
    check_positive("phase_sigma", phase_sigma)
    check_elevation_mask(elevation_mask)
    session = read_session(
        rover,
        [] if base is None else base,
        navigation,
        systems=systems,
        base_position=base_position,
        antenna_height=antenna_height,
        differences=True,
    )
    stream = _differences(session, np.sin(np.radians(elevation_mask)), code_sigma, phase_sigma)
    stream = screen_code(stream) if screen else stream
    epochs = list(mark_slips(stream) if detect_slips else stream)
    session.warn()
    return epochs


def _differences(
    session: Session, lowest_sine: float, code_sigma: float, phase_sigma: float
) -> Iterator[Epoch]:
    rover, base, names = session.rover, session.base, session.satellites.astype(object)
    assert base is not None
    code_sigmas = code_sigma * np.array([SYSTEMS[name[0]].code_noise for name in names])
    arcs = rover.arcs + base.receiver.arcs[base.before]
    last_arcs = np.full(len(names), np.inf)
    rough = np.zeros((1, 3))
    for rows in chunks(len(rover.time)):
        ephemerides = session.ephemerides.at(rows)
        corrections = base.corrections(rows, ephemerides)
        rough = np.tile(rough[-1], (len(rows), 1))
        for attempts_left in reversed(range(_MOST_LINEARISATIONS)):
            reduced = rover.reduce(rows, base.position + rough, ephemerides)
            visible = reduced.sine >= lowest_sine
            code = np.where(visible, corrections.code - reduced.code, np.nan)
            better = _filled(rough + snapshot_corrections(reduced.directions, -code), rough)
            if np.abs(better - rough).max() < _NEAR_ENOUGH or not attempts_left:
                break
            rough = better

        along = (reduced.directions @ rough[:, :, None])[:, :, 0]
        code, phase = code + along, corrections.phase - reduced.phase + along
        rover_split, base_split = session.second_codes
        second_code = code + base.interpolated(rows, base_split) - rover_split[rows]
        seen = visible & ~(np.isnan(code) & np.isnan(phase))
        factor = elevation_factor(reduced.sine)
        phase_sigmas = np.hypot(phase_sigma * factor, corrections.sigma[:, None])
        weeks, tows = np.divmod((rover.time[rows] - reduced.clock).round(3), WEEK)
        for k, (row, used) in enumerate(zip(rows, seen, strict=True)):
            phased = used & ~np.isnan(phase[k])
            slipped = phased & (arcs[row] > last_arcs)
            last_arcs[phased] = arcs[row, phased]
            yield Epoch(
                week=rover.week + int(weeks[k]),
                tow=round(float(tows[k]), 3),
                base=base.position,
                satellites=tuple(names[used]),
                directions=reduced.directions[k, used],
                code=code[k, used],
                phase=phase[k, used],
                code_sigma=(code_sigmas * factor[k])[used],
                phase_sigma=phase_sigmas[k, used],
                second_code=second_code[k, used],
                slipped=tuple(names[slipped]),
                note=_note(base.covered[row], ephemerides.usable[k].any()),
                separate_clocks=True,
            )


def _filled(baselines: Array, default: Array) -> Array:
    """Where an epoch has no baseline, that of the last which had one."""
    known = ~np.isnan(baselines[:, 0])
    if not known.any():
        return default
    return baselines[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


def _note(has_base: bool, has_orbits: bool) -> str:
    if not has_base:
        return "no base observations near this time"
    return "" if has_orbits else "missing ephemerides"
