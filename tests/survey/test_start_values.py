import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx.survey.model.approximate import approximate
from tests.survey.networks import grid, simulate, worst_error

TRUTH = {
    "A": (0, 0, 10),
    "B": (40, 300, 25),
    "C": (320, 180, 5),
    "D": (250, -90, 90),
    "P": (130, 110, 18),
    "Q": (150, 220, 12),
}


def both(station, targets, kinds=("direction", "distance")):
    return [(kind, station, target) for target in targets for kind in kinds]


CONSTRUCTIONS = {
    "polar": [("direction", "A", "B"), *both("A", "P")],
    "intersection": both("A", "BP", ["direction"]) + both("B", "AP", ["direction"]),
    "arcs": both("P", "ABC", ["distance"]),
    "resection": both("P", "ABC", ["direction"]),
    "resection by angles": [("angle", "P", "B", "A"), ("angle", "P", "C", "B")],
    "side intersection": both("A", "BP", ["direction"]) + both("P", "AC", ["direction"]),
    "free station": both("P", "AB"),
    "azimuth back": both("P", "A", ["azimuth", "distance"]),
    "traverse without backsights": both("P", "AQ") + both("Q", "PB"),
    "Hansen's problem": both("P", "ABQ", ["direction"]) + both("Q", "ABP", ["direction"]),
    "total station": both("P", "AB", ["direction", "s-distance", "z-angle"]),
    "spheres": both("P", "ABCD", ["s-distance"]),
    "levelled slopes": [("dh", "A", "P"), *both("P", "ABC", ["s-distance"])],
    "vector": both("P", "A", ["dx", "dy", "dz"]),
}


def start_error(network, truth):
    start = approximate(network, range(len(network._observations)), {}).start
    assert not np.isnan([at[:2] for at in start.values()]).any()
    return np.nanmax([np.abs(np.subtract(start[name], truth[name])) for name in truth])


@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_each_construction_is_exact(name):
    sights = CONSTRUCTIONS[name]
    truth = {k: at for k, at in TRUTH.items() if k != "Q" or any("Q" in one for one in sights)}
    assert start_error(simulate(truth, sights, fixed="ABCD"), truth) < 1e-6


def test_a_mirror_ambiguity_is_not_guessed():
    truth = {name: TRUTH[name] for name in "ABP"}
    with pytest.raises(rc.InputError, match=r"point P.*mirror"):
        simulate(truth, both("P", "AB", ["distance"]), fixed="AB").adjust(rc.L2())


@pytest.mark.parametrize("kinds", [("direction", "distance"), ("direction",), ("distance",)])
def test_errors_do_not_build_up_across_a_large_network(kinds):
    truth, sights = grid(16, kinds)
    network = simulate(truth, sights, fixed=["0.0", "15.15", "0.15"], seed=0)
    assert start_error(network, truth) < 0.5


@settings(max_examples=10)
@given(st.integers(0, 167), st.sampled_from([3.0, 50.0, 200.0]), st.sampled_from(["0.1", "3.3"]))
def test_one_gross_blunder_does_not_derail(row, size, second):
    truth, sights = grid(4)
    network = simulate(truth, sights, fixed=["0.0", second], seed=1, blunders={row: size})
    result = network.adjust(rc.Huber())
    assert worst_error(result, truth) < 0.03
    assert row in result.outliers.index


def test_a_free_network_needs_no_coordinates_at_all():
    truth, sights = grid(3)
    network = simulate({}, [])
    for name in truth:
        network.add_point(name, datum="xy")
    network._observations = simulate(truth, sights)._observations
    result = network.adjust(rc.L2())
    assert result.defect == 3 and result.sum_of_squares < 1e-10


@pytest.mark.parametrize("station", [2, 7, 13])
@pytest.mark.parametrize("size", [10, 100, 200])
def test_a_wild_angle_in_a_traverse_is_located(station, size):
    truth = {k: (90.0 * k, 60 * np.sin(k) + k**2, 0) for k in range(17)}
    sights = [("angle", k, k + 1, k - 1) for k in range(1, 16)]
    sights += [("distance", k, k + 1) for k in range(1, 15)]
    network = simulate(truth, sights, fixed=[0, 1, 15, 16], seed=0, blunders={station - 1: size})
    result = network.adjust(rc.Huber(), reject=True)
    assert list(result.outliers.index) == [station - 1]
    assert worst_error(result, {str(k): at for k, at in truth.items()}) < 0.05
