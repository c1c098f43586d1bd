"""Faulty networks get an error that names the cause, or a list of what was left out."""

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.survey import Network, NetworkWarning
from tests.survey.networks import grid, simulate, trilateration

TRUTH, SIGHTS = grid(4)
DATUMS = [{"fixed": ["0.0", "3.3"], "given": TRUTH}, {"datum": TRUTH}]


def unknown_id(network):
    network.add("distance", "1.1", "1.11", 50, stdev=2)


def unobserved(network):
    network.add_point("X", 5, 5)


def one_distance(network):
    network.add_point("X", 30, 50)
    network.add("distance", "1.1", "X", 90, stdev=2)


def one_distance_without_coordinates(network):
    network.add_point("X")
    network.add("distance", "1.1", "X", 90, stdev=2)


def island(network):
    for name, x, y in (("X", 900, 0), ("Y", 900, 30), ("Z", 940, 0)):
        network.add_point(name, x, y)
    for a, b, value in (("X", "Y", 30), ("X", "Z", 40), ("Y", "Z", 50)):
        network.add("distance", a, b, value, stdev=2)


def hinged(network):
    network.add_point("X", 330, 300)
    network.add_point("Y", 300, 340)
    for a, b, value in (("3.3", "X", 30), ("3.3", "Y", 40), ("X", "Y", 50)):
        network.add("distance", a, b, value, stdev=2)


@pytest.mark.parametrize("datum", DATUMS, ids=["fixed", "free"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (unknown_id, r"unknown point id 1\.11 in distance 1\.1 → 1\.11.*did you mean 1\.1"),
        (unobserved, r"unconnected.* point X\."),
        (one_distance, r"under-observed.* point X\."),
        (one_distance_without_coordinates, "approximate coordinates of point X:"),
        (island, r"unconnected.* points X, Y, Z\."),
        (hinged, r"(under-observed|weakly tied).* points X, Y\."),
    ],
)
def test_a_faulty_part_is_named_or_skipped(datum, spoil, message):
    network = simulate(TRUTH, SIGHTS, seed=0, **datum)
    sound = network.adjust(rc.L2())
    spoil(network)
    with pytest.raises(rc.InputError, match=message):
        network.adjust(rc.L2())
    with pytest.warns(NetworkWarning, match="left out"):
        result = network.adjust(rc.L2(), skip_unusable=True)
    assert (result.dof, result.sum_of_squares) == (sound.dof, pytest.approx(sound.sum_of_squares))
    rows = {entry.row for entry in result.left_out} - {None}
    assert rows == set(range(len(SIGHTS), len(network._observations)))


@pytest.mark.parametrize(
    ("kinds", "datum", "message"),
    [
        (["distance"], {"given": TRUTH}, r"of 3 \(shift along x, shift along y, rotation\)"),
        (["direction"], {"fixed": ["0.0"], "given": TRUTH}, r"of 2 \(rotation, scale\)"),
        (["direction", "distance"], {"fixed": ["0.0"]}, r"of 1 \(rotation\)"),
        (["distance"], {"datum": ["0.0"], "given": TRUTH}, "of 3 .* mark more points"),
        (["dh"], {}, r"of 1 \(shift along z\)"),
        (["direction", "s-distance", "z-angle"], {"given": TRUTH}, r"of 4 \(.*along z, rotation\)"),
    ],
)
def test_datum_defects(kinds, datum, message):
    with pytest.raises(rc.InputError, match=f"datum defect {message}"):
        simulate(TRUTH, grid(4, kinds)[1], **datum).adjust(rc.L2())


def test_a_long_thin_traverse_has_no_defect():
    truth = {k: (100.0 * k, 10 * np.sin(k), 0) for k in range(400)}
    sights = [("distance", k, k + 1) for k in range(1, 399)]
    sights += [("angle", k, k + 1, k - 1) for k in range(1, 399)]
    result = simulate(truth, sights, fixed=[0, 1], seed=0).adjust(rc.L2())
    assert (result.defect, result.dof, len(result.unchecked)) == (0, 0, len(sights))
    # Each angle swings the end about its station.
    swing = 10e-4 * np.pi / 200 * 1e5 * np.linalg.norm(np.arange(399))
    assert result.points["399"].sy_mm == pytest.approx(swing, rel=1e-3)


def test_coincident_points():
    network = trilateration()
    network._marks["4"].position = network._marks["3"].position
    with pytest.raises(rc.InputError, match=r"distance 3 → 4 joins .* same coordinates"):
        network.adjust(rc.L2())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda n: n.add("distanse", 1, 2, 5, stdev=1), "no kind"),
        (lambda n: n.add("distance", 1, 2, 5, stdev=0), "positive standard deviation"),
        (lambda n: n.add("distance", 1, 2, np.nan, stdev=1), "not a number"),
        (lambda n: n.add("distance", 1, 1, 5, stdev=1), "to itself"),
        (lambda n: n.add("angle", 1, 2, 5, stdev=1), "backsight"),
        (lambda n: n.add("azimuth", 1, 2, "10-75-00", stdev=1), "60 minutes"),
        (lambda n: n.add_vector(1, 2, [1, 2, 3], cov=np.ones((3, 3))), "positive definite"),
        (lambda n: n.add_point(1), "declared twice"),
        (lambda n: n.add_point(9, x=1), "both x and y"),
        (lambda n: n.add_point(9, fix="z"), "has no z"),
        (lambda n: n.adjust(rc.L1(), significance=5), "significance"),
        (lambda n: Network(axes="xy"), "axes must be"),
        (lambda n: Network().adjust(rc.L1()), "no observations"),
    ],
)
def test_bad_input_leaves_the_network_as_it_was(act, message):
    network = trilateration()
    with pytest.raises(rc.InputError, match=message):
        act(network)
    assert repr(network) == "<Network of 7 points and 20 observations>"
