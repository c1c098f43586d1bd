"""Orbits and the ionosphere against sidereon's, and several systems in single differences."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import robustcvx as rc
from robustcvx import gnss
from robustcvx.gnss.atmosphere import TYPICAL_KLOBUCHAR, klobuchar_delay
from robustcvx.gnss.orbits import orbit_state
from robustcvx.gnss.rinex.navigation import read_navigation

sidereon = pytest.importorskip("sidereon")

from benchmarks import city  # noqa: E402


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    path = tmp_path_factory.mktemp("systems") / "brdc.nav"
    path.write_text(city.navigation(60, "GRECJ"))
    return path


@pytest.fixture(scope="module")
def receivers(orbits):
    return [city.observe(orbits, np.arange(24), moving=m, buildings=0) for m in (True, False)]


@pytest.fixture
def read(orbits, tmp_path):
    def epochs(rover, base, **options):
        paths = tmp_path / "rover.obs", tmp_path / "base.obs"
        for path, drive in zip(paths, (rover, base), strict=True):
            path.write_text(drive.rinex())
        return gnss.read_rinex(*paths, orbits, base_position=city.BASE, systems="all", **options)

    return epochs


@pytest.mark.parametrize("name", ["E05", "J02", "C20", "C03", "C60"])
def test_orbits_match_sidereons(tmp_path, name):
    head, end, _ = city.navigation(0, "G").partition("END OF HEADER\n")
    lag = 14 * (name[0] == "C")
    (tmp_path / "n").write_text(text := head + end + city._record(name, city.START + lag))
    state = sidereon.parse_rinex_nav_records(text)[0].evaluate(city.START + 3000 - lag)
    found = read_navigation(tmp_path / "n").orbits
    position, clock = orbit_state(found, np.array([0]), city.WEEK, city.START + 3000)
    assert position[0] == pytest.approx(state.position_m, abs=1e-3)
    assert clock[0] == pytest.approx(state.clock_s, abs=1e-13)


@pytest.mark.parametrize("age", [-890.0, 17.0, 1800.0])
def test_a_glonass_orbit_follows_gravity_in_the_inertial_frame(orbits, age):
    record = read_navigation(orbits, "R").orbits[:1]
    place, speed, _ = record["state"][0]
    spin = 7.292115e-5

    def motion(_, state):
        r, sine = np.linalg.norm(state[:3]), state[2] / np.linalg.norm(state[:3])
        zonal = 1.5 * 1.0826257e-3 * (6378136 / r) ** 2 * (np.array([1, 1, 3]) - 5 * sine**2)
        return np.r_[state[3:], -3.9860044e14 / r**3 * (1 + zonal) * state[:3]]

    start = np.r_[place, speed + np.cross([0, 0, spin], place)]
    x, y, z = solve_ivp(motion, (0, age), start, "DOP853", rtol=1e-12).y[:3, -1]
    turned = (x + 1j * y) * np.exp(-1j * spin * age)
    found = orbit_state(record, np.array([0]), city.WEEK, city.START + city.LEAP + age)[0][0]
    assert found == pytest.approx([turned.real, turned.imag, z], abs=2e-3)


@given(*(st.floats(*r) for r in ((-85, 85), (-180, 180), (0, 359), (1, 89), (0, 86399))))
def test_the_ionosphere_matches_sidereons(latitude, longitude, azimuth, elevation, time):
    angles = latitude, longitude, azimuth, elevation
    expected = sidereon.klobuchar_native(*TYPICAL_KLOBUCHAR.tolist(), *angles, time, 1575.42e6)
    *place, a, e = np.radians(angles)
    sight = np.array([[np.sin(a) * np.cos(e), np.cos(a) * np.cos(e), np.sin(e)]])
    assert klobuchar_delay(TYPICAL_KLOBUCHAR, *place, sight, time)[0] == pytest.approx(expected)


@pytest.mark.parametrize("static", [False, True])
def test_all_systems_reach_the_certified_optimum(receivers, read, static):
    epochs = read(*receivers)[: 1 if static else None]
    track = gnss.position(epochs, smoothed=True, static=static)
    errors = np.linalg.norm(track.xyz - receivers[0].xyz[: len(track)], axis=1)
    assert (errors < (2 if static else 0.6)).all()
    # Differences are base less rover.
    assert track.biases == pytest.approx({s: -city.SYSTEMS[s][5] for s in "RECJ"}, abs=0.7)
    assert rc.certify(gnss.to_problem(epochs, static=static), track.unknowns).ok


def test_epochs_that_lack_a_system_keep_its_arcs_and_its_slips_are_still_found(receivers, read):
    rover, base = copy.deepcopy(receivers)
    arcs = len(gnss.position(read(rover, base)).ambiguities)
    gps = np.array([name[0] == "G" for name in rover.names])
    rover.code[5:20:2, gps] = base.code[8, gps] = np.nan
    assert len(gnss.position(read(rover, base), window=1).ambiguities) == arcs
    column = np.nanargmax(np.where(gps, rover.strength[0], 0))
    rover.phase[12:, column] += 3
    slips = {k: epoch.slipped for k, epoch in enumerate(read(rover, base)) if epoch.slipped}
    assert slips == {12: (rover.names[column],)}


@given(seed=st.integers(0, 10**6), static=st.booleans())
def test_no_clock_of_the_phase_moves_the_track(seed, static):
    rng = np.random.default_rng(seed)
    epochs = [
        replace(e, separate_clocks=True, slipped=e.satellites[: rng.choice([0, 0, 2, 8])])
        for e in gnss.simulate(8, seed=seed, speed=0).epochs
    ]
    shifted = [replace(e, phase=e.phase + rng.normal(0, 1e4)) for e in epochs]
    one, other = (gnss.position(e, "l2", static=static).baseline for e in (epochs, shifted))
    assert one == pytest.approx(other, abs=1e-6)


def test_separate_clocks_give_the_estimate_of_double_differences():
    epochs = [replace(e, separate_clocks=True) for e in gnss.simulate(5, interval=60).epochs]
    difference = np.c_[-np.ones(7), np.eye(7)]
    whiten = np.linalg.inv(np.linalg.cholesky(difference @ difference.T)) @ difference
    A, y = [], []
    for k, e in enumerate(epochs):
        geometry = np.kron(np.eye(5)[k], whiten @ e.directions)
        A += [np.c_[geometry, np.zeros((7, 7))], np.c_[geometry, whiten[:, 1:]] / 0.01]
        y += [whiten @ e.code, whiten @ e.phase / 0.01]
    expected = np.linalg.lstsq(np.vstack(A), np.concatenate(y))[0][:15].reshape(5, 3)
    assert gnss.position(epochs, "l2", smoothed=True).baseline == pytest.approx(expected, abs=1e-5)
