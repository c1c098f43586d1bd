import numpy as np
import pytest

from robustcvx import InputError, gnss
from robustcvx.gnss.almanac import read_yuma
from robustcvx.gnss.geodesy import to_ecef, to_geodetic
from robustcvx.gnss.orbits import orbit_state


def test_the_scenario_is_the_papers():
    flight = gnss.simulate(2000)
    assert np.linalg.norm(flight.baseline, axis=1) == pytest.approx(1000)
    # The chord of 100 m of a circle of 1 km.
    assert np.linalg.norm(np.diff(flight.baseline, axis=0), axis=1) == pytest.approx(
        99.958, abs=1e-3
    )
    assert {len(epoch.satellites) for epoch in flight.epochs} == {8}
    code, phase = [], []
    for epoch, baseline in zip(flight.epochs, flight.baseline, strict=True):
        ranges = epoch.directions @ baseline
        unambiguous = epoch.phase - ranges - [flight.ambiguities[s] for s in epoch.satellites]
        code.append(epoch.code - ranges - unambiguous[0])
        phase.append(unambiguous - unambiguous[0])
    assert np.mean(code, axis=0) == pytest.approx([0, 10, 0, 0, 0, 0, 0, 0], abs=0.1)
    assert np.std(code, axis=0) == pytest.approx(1, abs=0.06)
    assert np.mean(phase, axis=0) == pytest.approx([0, 0.1, 0, 0, 0, 0, 0, 0], abs=0.002)
    assert np.std(phase, axis=0)[1:] == pytest.approx(0.01 * 2**0.5, rel=0.06)
    assert abs(phase[0][1]) < 0.05


def test_geodetic_coordinates():
    # The semi-minor axis of WGS 84 is 6,356,752.314 m.
    assert to_ecef(np.pi / 2, 0, 10) == pytest.approx([0, 0, 6356762.314], abs=1e-3)
    for place in ((0.8, -1.3, 50), (-1.57, 3.0, 9000), (0, 0, -100)):
        assert to_geodetic(to_ecef(*place)) == pytest.approx(place, abs=1e-7)


def test_a_yuma_almanac(shared, tmp_path):
    path = shared / "gnss/yuma/20160331.alm"
    orbits = read_yuma(path)
    first = orbits[0]
    assert (first["prn"], first["toe"], first["sqrt_a"]) == (1, 589824, 5153.602051)
    radii = np.linalg.norm(orbit_state(orbits, np.arange(len(orbits)), 866, 590000.0)[0], axis=1)
    assert len(radii) >= 30 and radii == pytest.approx(26.56e6, rel=0.03)
    flight = gnss.simulate(50, almanac=path, code_outliers=(), phase_outliers=())
    assert flight.errors(gnss.position(flight.epochs))[-1] < 1

    for text, message in ((path.read_text()[:900], "truncated"), ("a,b\n", "not a YUMA")):
        (tmp_path / "bad.alm").write_text(text)
        with pytest.raises(InputError, match=message):
            read_yuma(tmp_path / "bad.alm")


@pytest.mark.parametrize(
    "options", [{"epochs": 0}, {"code_outliers": [1] * 9}, {"interval": -1}, {"phase_sigma": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        gnss.simulate(**options)
