"""Mistakes in the set-up of a network are survived or named, and never pass as blunders alone."""

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.report.network_text import summary, verdict
from robustcvx.survey import Network, NetworkWarning
from tests.survey.networks import grid, reading, simulate, worst_error

TRUTH, SIGHTS = grid(3)
CORNERS = ["0.0", "2.2", "0.2"]


@pytest.mark.parametrize("kinds", [["direction", "distance"], ["distance"], ["direction"]])
@pytest.mark.parametrize("loss", [rc.L2(), rc.Huber()], ids=repr)
def test_mistyped_approximate_coordinates(kinds, loss):
    x, y, z = TRUTH["2.0"]
    typed = TRUTH | {"2.0": (y, x + 30, z)}
    network = Network()
    for name, position in typed.items():
        network.add_point(name, *position, fix="xy" * (name in CORNERS))
    for kind, a, b in grid(3, kinds)[1]:
        network.add(kind, a, b, reading(TRUTH, kind, a, b), stdev=3)
    with pytest.warns(NetworkWarning, match=r"approximate coordinates of points? .*2\.0"):
        result = network.adjust(loss)
    assert worst_error(result, TRUTH) < 1e-6 and result.outliers.empty


def test_gon_read_as_degrees():
    network = simulate(TRUTH, SIGHTS, fixed=CORNERS, given=TRUTH, seed=0, angle_unit="deg")
    with pytest.warns(NetworkWarning) as caught:
        network.adjust(rc.L2())
    assert any("check their unit" in str(warning.message) for warning in caught)


def test_a_wrong_fixed_point_is_named():
    network = simulate(TRUTH, SIGHTS, fixed=[*CORNERS, "2.0"], seed=0)
    network._marks["2.0"].position[0] += 0.5
    assert "observations of point 2.0 are blunders" in " ".join(network.adjust(rc.Huber()).notes)


def test_a_mistyped_datum_point_is_named():
    network = simulate(TRUTH, SIGHTS, datum=TRUTH, seed=0)
    network._marks["1.1"].position[0] += 10
    with pytest.warns(NetworkWarning, match=r"Datum point 1\.1 lies 8\.8"):
        result = network.adjust(rc.L2())
    assert "datum point 1.1 moved most" in summary(result)["Datum"]


def test_a_spatial_network_that_can_turn_about_its_fixed_point():
    sights = grid(3, ["direction", "s-distance", "z-angle"])[1]
    with pytest.raises(rc.InputError, match=r"datum defect of 1 \(rotation\)"):
        simulate(TRUTH, sights, fixed=["0.0"], given=TRUTH).adjust(rc.L2())
    result = simulate(TRUTH, sights, fixed=["0.0"], datum=["2.2"]).adjust(rc.L2())
    assert worst_error(result, TRUTH) < 1e-6 and not result.notes


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
def test_a_wild_distance_across_weak_ties(loss):
    truth = {"P": (0, 0, 0), "E": (0, 300, 0)} | {
        f"N{k}": (1000, 40.0 * k - 80, 0) for k in range(5)
    }
    sights = [("distance", "P", name) for name in ("N0", "N1", "N2", "N3", "N4", "E")]
    fixed = truth.keys() - {"P"}
    network = simulate(truth, sights, fixed=fixed, given=truth, seed=0, blunders={5: 900})
    with pytest.warns(NetworkWarning, match="wildly wrong"):
        result = network.adjust(loss)
    assert worst_error(result, truth) < 0.1 and list(result.outliers.index) == [5]


def levelling(rises, stdev):
    network = Network()
    network.add_point("A", z=0, fix="z")
    network.add_point("B")
    for rise in rises:
        network.add("dh", "A", "B", 1 + rise / 1000, stdev=stdev)
    return network


def test_generous_deviations_hide_no_outlier():
    result = levelling([*np.linspace(-1, 1, 30), 12], stdev=10).adjust(rc.Huber())
    assert result.outliers["flag"].to_dict() == {30: "suspect"}
    assert "stand out from the rest" in verdict(result)


def test_the_verdict_tells_of_a_failed_global_test():
    assert "too large" in verdict(levelling([-2, 2] * 10, stdev=1).adjust(rc.Huber()))
