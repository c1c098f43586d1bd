"""The curved earth, against readings that PROJ's own topocentric and geodesic routines give."""

import math

import numpy as np
import pytest
from pyproj import CRS, Transformer

import robustcvx as rc
from robustcvx.survey import Network, NetworkWarning
from robustcvx.survey.model.equations import Equations
from tests.survey.networks import GON, worst_error

OFFSETS = {"A": (0, 0, 400), "B": (2500, 300, 900), "P": (900, 2200, 1500), "Q": (-700, 1400, 650)}
# Each system with a place in it, in its own order of axes.
SYSTEMS = {
    "EPSG:25832": (690_000, 5_300_000),
    "EPSG:31467": (5_500_000, 3_560_000),
    "EPSG:5513": (1_050_000, 740_000),
    "EPSG:27572": (650_000, 2_100_000),
    "EPSG:3031": (900_000, -700_000),
    "EPSG:3857": (1_000_000, 6_500_000),
}


class Site:
    """Points in a projection, and what an instrument would read between them."""

    def __init__(self, crs):
        self.crs, (x, y) = CRS(crs), SYSTEMS[crs]
        self.truth = {name: (x + dx, y + dy, z) for name, (dx, dy, z) in OFFSETS.items()}
        shape = self.crs.ellipsoid
        self.shape = f"+a={shape.semi_major_metre} +b={shape.semi_minor_metre}"
        to_degrees = Transformer.from_crs(self.crs, f"+proj=longlat {self.shape}")
        self.places = {name: to_degrees.transform(*at[:2]) for name, at in self.truth.items()}

    def geocentric(self, name, above=0.0):
        cart = Transformer.from_pipeline(f"+proj=cart {self.shape}")
        return np.array(cart.transform(*self.places[name], self.truth[name][2] + above))

    def readings(self, a, b, k):
        x, y, z = self.geocentric(a, 1.5)
        local = f"+proj=topocentric {self.shape} +X_0={x} +Y_0={y} +Z_0={z}"
        east, north, up = Transformer.from_pipeline(local).transform(*self.geocentric(b, 2.0))
        level, azimuth = math.hypot(east, north), math.atan2(east, north) * GON
        arc = self.crs.get_geod().inv(*self.places[a], *self.places[b])[2]
        return {
            "direction": azimuth - 77,
            "azimuth": azimuth,
            "s-distance": math.hypot(level, up),
            "z-angle": (math.atan2(level, up) - k * level / (2 * 6.38e6)) * GON,
            "e-distance": arc,
            "distance": arc * (1 + self.truth[a][2] / 6.38e6),
            "dh": self.truth[b][2] - self.truth[a][2],
        }

    def network(self, kinds, fixed="AB", datum="", k=0.13):
        network = Network(crs=self.crs, refraction=k)
        for name, at in self.truth.items():
            known = at if name in fixed + datum else ()
            network.add_point(
                name, *known, fix="xyz" * (name in fixed), datum="xyz" * (name in datum)
            )
        for a, b in ((a, b) for a in self.truth for b in self.truth if a != b):
            for kind, value in self.readings(a, b, k).items():
                if kind in kinds:
                    network.add(kind, a, b, value, stdev=2, instrument_height=1.5, target_height=2)
            if "vector" in kinds:
                network.add_vector(a, b, self.geocentric(b) - self.geocentric(a), cov=np.eye(3))
        return network


POLAR = ("direction", "s-distance", "z-angle")


@pytest.mark.parametrize("crs", SYSTEMS)
def test_a_total_station_survey_in_any_projection(crs):
    site = Site(crs)
    result = site.network((*POLAR, "azimuth")).adjust(rc.L2())
    assert worst_error(result, site.truth) < 3e-4 and not result.notes


@pytest.mark.parametrize(
    "kinds", [("vector",), ("e-distance", "azimuth", "dh"), ("distance", "azimuth", "dh")], ids=str
)
def test_other_kinds_from_one_fixed_point(kinds):
    site = Site("EPSG:25832")
    assert worst_error(site.network(kinds, fixed="A").adjust(rc.Huber()), site.truth) < 1e-3


@pytest.mark.parametrize(("kinds", "defect"), [(POLAR, 4), (("vector",), 3)], ids=str)
def test_a_free_network_keeps_its_defect(kinds, defect):
    site = Site("EPSG:25832")
    result = site.network(kinds, fixed="", datum="ABPQ").adjust(rc.L2())
    assert result.defect == defect and worst_error(result, site.truth) < 3e-4


@pytest.mark.parametrize(("seed", "distance"), [(0, 0.1), (1, 3000.0)])
def test_the_jacobian_is_the_derivative(seed, distance):
    site = Site("EPSG:31467")
    network = site.network((*POLAR, "azimuth", "distance", "e-distance", "vector"), fixed="A")
    network.add("angle", "A", "P", 50, backsight="B", stdev=1)
    equations = Equations(network, np.arange(len(network._observations)), site.truth)
    x, step = np.random.default_rng(seed).normal(size=(2, equations.size))
    x[: equations.coordinates] *= distance
    change = (equations.residuals(x - step / 100) - equations.residuals(x + step / 100)) * 50
    np.testing.assert_allclose(equations.jacobian(x) @ step, change, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("earth", "k"), [({"curvature": True}, 0.13), ({"refraction": -1}, -1)])
def test_curvature_and_refraction_in_a_local_frame(earth, k):
    network = Network(**earth)
    network.add_point("A", 0, 0, 100, fix="xyz")
    network.add_point("T")
    network.add("azimuth", "A", "T", 0, stdev=5)
    network.add("s-distance", "A", "T", 1000, stdev=2)
    network.add("z-angle", "A", "T", 100 + (1 - k) * 1000 / (2 * 6371e3) * GON, stdev=5)
    assert worst_error(network.adjust(rc.L2()), {"A": (0, 0, 100), "T": (1000, 0, 100)}) < 1e-5


@pytest.mark.parametrize(("length", "is_told"), [(100, False), (130, True)])
def test_the_flat_model_warns_beyond_a_standard_deviation(length, is_told, recwarn):
    # 0.87 d / 2R is 5 cc at 115 m.
    network = Network()
    network.add_point("A", 0, 0, 0, fix="xyz")
    network.add_point("T", length, 0, fix="xy")
    network.add("z-angle", "A", "T", 100, stdev=5)
    network.adjust(rc.L2())
    assert any("curvature" in str(warning.message) for warning in recwarn) == is_told


def test_a_level_sight_follows_a_sloping_geoid():
    # The geoid rises by 50 mm in a kilometre to the north, so the plumb line leans to the south.
    xi, network = -math.degrees(50e-6) * 3600, Network(refraction=1)
    network.add_point("A", 0, 0, 100, fix="xyz", geoid=40.0, deflection=(xi, 0))
    network.add_point("T", 1000, 0, fix="xy", geoid=40.05)
    network.add("z-angle", "A", "T", 100, stdev=5)
    assert network.adjust(rc.L2()).points["T"].z == pytest.approx(100, abs=1e-5)


def test_a_missing_height_is_told():
    network = Network(crs="EPSG:25832")
    network.add_point("A", 500_000, 5_400_000, fix="xy")
    network.add_point("T")
    network.add("azimuth", "A", "T", 0, stdev=5)
    network.add("distance", "A", "T", 1000, stdev=2)
    with pytest.warns(NetworkWarning, match="No point has a height"):
        assert network.adjust(rc.L2()).points["T"].y == pytest.approx(5_400_999.6, abs=1e-5)


def test_baselines_of_a_thousand_kilometres_need_no_start_values():
    truth = {
        "A": (500_000, 5_400_000, 300),
        "B": (-200_000, 6_100_000, 20),
        "C": (900_000, 4_700_000, 2500),
    }
    to_geocentric = Transformer.from_crs(CRS(25832).to_3d(), "+proj=geocent +ellps=GRS80")
    at = {name: np.array(to_geocentric.transform(*point)) for name, point in truth.items()}
    network = Network(crs=25832)
    for name, point in truth.items():
        network.add_point(name, *point[: 3 * (name == "A")], fix="xyz" * (name == "A"))
    for a, b in ("AB", "BC", "CA"):
        network.add_vector(a, b, at[b] - at[a], cov=25 * np.eye(3))
    result = network.adjust(rc.Huber())
    assert result.converged and worst_error(result, truth) < 1e-5 and not result.notes


def test_exchanged_axes_are_refused():
    network = Site("EPSG:25832").network(POLAR)
    network.axes = "ne"
    with pytest.raises(rc.InputError, match="give axes en"):
        network.adjust(rc.L2())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:4326"}, "not a map projection"),
        ({"crs": "EPSG:2263"}, "US survey foot"),
        ({"crs": "EPSG:25832+7837"}, "height system"),
        ({"crs": "UTM thirty"}, "no coordinate reference system"),
        ({"crs": 25832, "curvature": False}, "curvature must be on"),
        ({"refraction": 13}, "such as 0.13"),
    ],
)
def test_unusable_earths(options, message):
    with pytest.raises(rc.InputError, match=message):
        Network(**options)
