"""Each type of DynaML's measurements, against geometry from PROJ and GeographicLib's geodesics."""

import math

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.survey import read_network

pyproj = pytest.importorskip("pyproj")

# Latitude, longitude and ellipsoidal height, 20 to 40 km apart and far from the central meridian.
PLACES = {
    "A": (-37.5, 144.4, 300.0),
    "B": (-37.3, 144.7, 900.0),
    "C": (-37.6, 144.8, 50.0),
    "P": (-37.45, 144.62, 1400.0),
}
GEOID = {"A": 20.0, "B": 21.0, "C": 19.5, "P": 20.4}
GEOD = pyproj.Geod(ellps="GRS80")
MM2 = [(f"Sigma{p}", 1e-6 * (p[0] == p[1])) for p in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")]


def xyz(name, height=None):
    latitude, longitude, own = PLACES[name]
    convert = pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80").transform
    return np.array(convert(longitude, latitude, own if height is None else height))


def horizon(name):
    """Rows east, north and up."""
    longitude = math.radians(PLACES[name][1])
    up, east = xyz(name, 1e5) - xyz(name, 0), [-math.sin(longitude), math.cos(longitude), 0]
    return np.array([east, np.cross(up / 1e5, east), up / 1e5])


def packed(degrees):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 7), 60)
    digits = f"{minutes % 60:02.0f}{seconds:010.7f}".replace(".", "")
    return f"{'-' * int(degrees < 0)}{minutes // 60:.0f}.{digits}"


def azimuth(a, b):
    return math.degrees(math.atan2(*(horizon(a) @ (xyz(b) - xyz(a)))[:2])) % 360


def zenith(a, b):
    line = horizon(a) @ (xyz(b) - xyz(a))
    return math.degrees(math.acos(line[2] / np.linalg.norm(line)))


def geodesic(a, b):
    return GEOD.inv(*PLACES[a][1::-1], *PLACES[b][1::-1])[2]


def station(name, held, kind="XYZ"):
    latitude, longitude, height = PLACES[name]
    values = {
        "XYZ": xyz(name) + 2.0 * (held == "FFF"),
        "LLh": (packed(latitude), packed(longitude), height),
        "LLH": (packed(latitude), packed(longitude), height - GEOID[name]),
    }[kind]
    at = list(zip(("XAxis", "YAxis", "Height"), values, strict=True))
    return [("Name", name), ("Constraints", held), ("Type", kind), ("StationCoord", at)]


def single(letter, first, second, value):
    ends = [("First", first), ("Second", second)]
    return [("Type", letter), *ends, ("Value", value), ("StdDev", 0.01)]


def directions(at, first, *others):
    def reading(target):
        return packed((azimuth(at, target) - 77) % 360)

    more = [("Directions", [("Target", b), ("Value", reading(b)), ("StdDev", 1)]) for b in others]
    return [*single("D", at, first, reading(first))[:-1], ("StdDev", 1), *more]


def member(tag, values, *links):
    return tag, [*zip("XYZ", values, strict=True), *MM2, *links]


def link(tag, block):
    return tag, [(f"m{i + 1}{j + 1}", block[i, j]) for i in range(3) for j in range(3)]


@pytest.fixture
def adjust(tmp_path):
    def xml(record):
        return "".join(f"<{k}>{xml(v) if isinstance(v, list) else v}</{k}>" for k, v in record)

    def run(records, stations=None):
        stations = stations or [
            station("A", "CCC"),
            station("B", "CCC", "LLh"),
            station("C", "CCC", "LLH"),
            station("P", "FFF"),
        ]
        parts = [*(("DnaStation", s) for s in stations), *(("DnaMeasurement", r) for r in records)]
        (tmp_path / "job.xml").write_text(xml([("DnaXmlFormat", parts)]))
        (tmp_path / "job.geo").write_text("".join(f"{k} {n} 0 0\n" for k, n in GEOID.items()))
        return read_network(tmp_path / "job.xml").adjust(rc.L2())

    return run


def error(result, name="P"):
    """The adjusted point less the true one, in geocentric metres."""
    point = result.points[name]
    longitude, latitude = pyproj.Proj("+proj=utm +zone=55 +south +ellps=GRS80")(
        point.x, point.y, inverse=True
    )
    convert = pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80").transform
    return np.array(convert(longitude, latitude, point.z + GEOID[name])) - xyz(name)


pytestmark = pytest.mark.filterwarnings("ignore:took the geoid", "ignore:Stations without")
BETWEEN = {
    "B": lambda a, b: packed(azimuth(a, b)),
    "K": lambda a, b: packed(azimuth(a, b)),
    "C": lambda a, b: np.linalg.norm(xyz(a, 0) - xyz(b, 0)),
    "E": geodesic,
    "M": lambda a, b: geodesic(a, b) * (1 + (GEOID[a] + GEOID[b]) / 2 / 6.372e6),
    "S": lambda a, b: np.linalg.norm(xyz(a) - xyz(b)),
}
HEIGHTS = {
    "R": lambda: single("R", "P", "", PLACES["P"][2]),
    "H": lambda: single("H", "P", "", PLACES["P"][2] - GEOID["P"]),
    "V": lambda: single("V", "A", "P", packed(zenith("A", "P"))),
    "Z": lambda: single("Z", "P", "C", packed(90 - zenith("P", "C"))),
}


@pytest.mark.parametrize("plan, height", list(zip(BETWEEN, "RHRVZR", strict=True)))
def test_single_measurements_give_the_point(adjust, plan, height):
    records = [single(plan, a, "P", BETWEEN[plan](a, "P")) for a in "ABC"]
    assert error(adjust([*records, HEIGHTS[height]()])) == pytest.approx(0, abs=3e-4)


def test_sets_of_directions_have_an_orientation_each(adjust):
    result = adjust([directions("P", *"ABC"), directions("A", *"BPC"), HEIGHTS["R"]()])
    assert result.dof == 7 - 3 - 2
    assert error(result) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("letter", "XY")
def test_clusters_are_weighted_by_their_joint_covariance(adjust, letter):
    block = 1e-7 * np.array([[3, 4, 0], [-1, 2, 1], [0, 0, -5]])
    misfits = np.array([[0.004, -0.002, 0.001], [-0.003, 0.001, 0.005]])
    if letter == "X":
        design, head = np.vstack([np.eye(3)] * 2), [("Type", "X")]
        ends = [[("First", a), ("Second", "P")] for a in "AB"]
        values, tags = [xyz("P") - xyz(a) for a in "AB"], ("GPSBaseline", "GPSCovariance")
    else:
        design, head = np.eye(6, 3), [("Type", "Y"), ("Coords", "XYZ")]
        ends = [[("First", a), ("Second", "")] for a in "PB"]
        values, tags = [xyz(a) for a in "PB"], ("Clusterpoint", "PointCovariance")
    first = member(tags[0], values[0] + misfits[0], link(tags[1], block))
    result = adjust([[*head, *ends[0], first, *ends[1], member(tags[0], values[1] + misfits[1])]])
    weights = np.linalg.inv(np.block([[1e-6 * np.eye(3), block], [block.T, 1e-6 * np.eye(3)]]))
    expected = np.linalg.solve(design.T @ weights @ design, design.T @ weights @ misfits.ravel())
    residuals = misfits.ravel() - design @ expected
    assert error(result) == pytest.approx(expected, abs=1e-6)
    assert result.sum_of_squares == pytest.approx(residuals @ weights @ residuals, rel=1e-4)


def test_a_station_without_measurements_is_left_out(adjust):
    stations = [station("A", "CCC"), station("P", "FFF"), station("B", "FFF")]
    ends = [("Type", "G"), ("First", "A"), ("Second", "P")]
    with pytest.warns(Warning, match="without measurements are left out: B"):
        result = adjust([[*ends, member("GPSBaseline", xyz("P") - xyz("A"))]] * 2, stations)
    assert error(result) == pytest.approx(0, abs=1e-6)
