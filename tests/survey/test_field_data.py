"""Real surveys, against the results of Comp3D, DynAdjust and GNU Gama."""

import json
import math

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.survey import Instrument, Network, read_network

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rows_of(path):
    lines = (line.partition("*")[0].split() for line in path.read_text("latin-1").splitlines())
    return [words for words in lines if words]


def comp3d(folder, name, **earth):
    """A network of IGN's Comp3D, on its sphere and in its stereographic projection."""
    expected = json.loads((folder / f"{name}.expected.json").read_text())
    latitude, (east, north) = expected["latitude"], expected["centre"]
    radius = 6356752.314140 / (1 - 0.00669438002290 * math.sin(math.radians(latitude)) ** 2)
    crs = f"+proj=stere +lat_0={latitude} +x_0={east} +y_0={north} +R={radius}"
    network = Network(**earth or {"crs": crs, "refraction": expected["refraction"]})
    at = {}
    for code, point, *numbers in rows_of(folder / f"{name}.cor"):
        at[point] = [float(value) for value in numbers[:3]]
        network.add_point(point, *at[point])
        for axis in {"0": (), "1": (0, 1, 2), "2": (0, 1), "3": (2,)}[code]:
            stdev = 1e3 * float(numbers[3 + axis])
            network.add("xyz"[axis], point, None, at[point][axis], stdev=stdev)
    setup = 0
    for code, a, b, *numbers in rows_of(folder / f"{name}.obs"):
        value, constant, relative, hi, ht = map(float, numbers[:5])
        setup += abs(int(code)) == 7
        if int(code) > 0 and constant > 0:
            kind = {"6": "z-angle", "5": "direction", "7": "direction"}.get(code, "s-distance")
            for point in {a, b} - network._marks.keys():
                network.add_point(point)
            if kind == "s-distance":
                stdev = 1e3 * (constant + relative * value)
            else:
                length = math.dist(expected["points"][a], expected["points"][b])
                stdev = 1e4 * (constant + relative / length * 200 / math.pi)
            heights = {"instrument_height": hi, "target_height": ht}
            network.add(kind, a, b, value, stdev=stdev, setup=setup, **heights)
    return network, expected


@pytest.mark.parametrize("name", ["modane", "convergence"])
def test_comp3d(shared, name):
    network, expected = comp3d(shared / "field/comp3d-curvature", name)
    result = network.adjust(rc.L2(), skip_unusable=True)
    assert result.dof == expected["dof"]
    assert result.global_test.ratio == pytest.approx(expected["s0"], rel=2e-3)
    for point, at in expected["points"].items():
        found = result.points[point]
        assert (found.x, found.y, found.z) == pytest.approx(at, abs=3e-4, rel=0), point


def test_the_flat_model_warns_on_the_mountain(shared):
    network, _ = comp3d(shared / "field/comp3d-curvature", "modane", axes="en")
    assert any("curvature" in note for note in network.adjust(rc.L2()).notes)


def as_dynadjust_1_0(network, vertical_angles):
    """Change the zenith angles so that the deflection of the vertical acts with the wrong sign.

    The published result has that fault: github.com/GeoscienceAustralia/DynAdjust/issues/160.
    """
    for given in network._observations:
        # The one vertical angle, of type Z, had the right sign.
        if given.kind == "z-angle" and given.line not in vertical_angles:
            here, there = network._marks[given.station], network._marks[given.target]
            east, north, _ = np.subtract(there.position, here.position)
            tilt = np.dot(here.geoid[1:], [north, east]) / math.hypot(north, east)
            given.value -= 2 * math.radians(tilt / 3600)


def test_dynadjust_urban(shared):
    from pyproj import Transformer

    folder = shared / "field/dynadjust-urban"
    network = read_network(folder / "urban-networkmsr.xml", folder / "urban-networkstn.xml")
    lines = (folder / "urban-networkmsr.xml").read_text().splitlines()
    as_dynadjust_1_0(network, [at for at, line in enumerate(lines) if "<Type>Z" in line])
    result = network.adjust(rc.L2())
    assert (len(result.observations), result.dof) == (1182, 742)
    assert result.sum_of_squares == pytest.approx(627.05, rel=0.01)
    listed = (folder / "urban.phased.adj.expected").read_text().split("Adjusted Coordinates")[1]
    rows = [words for line in listed.splitlines()[4:] if len(words := line.split()) > 11]
    to_grid = Transformer.from_crs("+proj=geocent +ellps=GRS80", network.crs)
    assert len(rows) == 149
    for name, _, _, _, height, _, *xyz in (row[:9] for row in rows):
        at = *to_grid.transform(*map(float, xyz))[:2], float(height)
        found = result.points[name]
        assert (found.x, found.y, found.z) == pytest.approx(at, abs=1e-3, rel=0), name


def test_raw_gsi(shared):
    folder = shared / "field/geoeasy-gsi"
    expected = json.loads((folder / "network.expected.json").read_text())
    network = read_network(folder / "network.GSI", instrument=Instrument(angle=10, distance=1))
    result = network.adjust(rc.L2())
    assert (result.dof, result.defect) == (expected["dof"], expected["defect"])
    assert result.sum_of_squares == pytest.approx(expected["ss"], rel=1e-3)
    first = result.points["BP04"]
    assert (first.x, first.y, first.z) == pytest.approx((0, 0, 0), abs=1e-9)
    # The frames differ by a shift and a turn. Gama's x is north.
    ours = np.array([[p.y + 1j * p.x, p.z] for p in map(result.points.get, expected["pts"])])
    theirs = np.array([[p["x"] + 1j * p["y"], p["z"]] for p in expected["pts"].values()])
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    ours[:, 0] *= np.exp(1j * np.angle(np.vdot(ours[:, 0], theirs[:, 0])))
    assert np.abs(ours - theirs).max() < 1e-4
