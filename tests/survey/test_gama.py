"""Against GNU Gama 2.33's results for its own test networks and for real surveys."""

import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.survey import read_network


@pytest.fixture(scope="module")
def cases(shared):
    folder = shared / "networks"
    expected = json.loads((folder / "expected.json").read_text())
    return [(folder / name, read_network(folder / name), want) for name, want in expected.items()]


@pytest.fixture(scope="module")
def adjusted(cases):
    return [(path, network, want, network.adjust(rc.L2())) for path, network, want in cases]


def test_least_squares_matches(adjusted):
    for path, _, want, result in adjusted:
        assert (result.dof, result.defect) == (want["dof"], want["defect"]), path
        assert result.sum_of_squares == pytest.approx(want["sum_of_squares"], 1e-3, 1e-8), path
        assert result.points.keys() == want["points"].keys(), path
        for name, axes in want["points"].items():
            for axis, value in axes.items():
                assert abs(getattr(result.points[name], axis) - value) < 1e-5, (path, name)
        assert result.observations["redundancy"].sum() == pytest.approx(result.dof, abs=1e-5)


def test_precisions_and_tests_match(adjusted):
    compared = 0
    for path, network, _, result in adjusted:
        if not path.with_suffix(".gama.xml").exists():
            continue
        compared += 1
        gama = ElementTree.parse(path.with_suffix(".gama.xml")).getroot()
        for ellipse in gama.iterfind(".//{*}ellipse"):
            point = result.points[ellipse.findtext("{*}id")]
            major, minor, alpha = (float(child.text) for child in ellipse[1:])
            assert (point.major_mm, point.minor_mm) == pytest.approx((major, minor), 2e-3, 1e-3)
            # Gama counts from the x axis, in the sense of the angles.
            x_axis = "nesw".index(network.axes[0]) * math.pi / 2
            azimuth = point.azimuth * math.pi / (200 if network.angle_unit == "gon" else 180)
            assert abs(math.sin(azimuth - x_axis - alpha)) * (major - minor) < 2e-3 * major, path
        variances = iter(float(entry.text) for entry in gama.iterfind(".//{*}flt"))
        for entry in gama.find(".//{*}adjusted"):
            point = result.points[entry.findtext("{*}id")]
            for axis in (child.tag[-1].lower() for child in entry[1:]):
                assert getattr(point, f"s{axis}_mm") ** 2 == pytest.approx(
                    next(variances), 4e-3, 1e-6
                )
        theirs = [
            float(row.findtext("{*}std-residual", "nan")) for row in gama.find("{*}observations")
        ]
        ours = result.observations["normalised"].abs().to_numpy()
        np.testing.assert_allclose(np.where(np.isnan(theirs), np.nan, ours), theirs, atol=2e-3)
        test = result.global_test
        for name in ("ratio", "lower", "upper"):
            assert getattr(test, name) == pytest.approx(
                float(gama.findtext(f".//{{*}}{name}")), 1e-3, 1e-3
            )
    assert compared >= 20


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
def test_robust_losses_converge(cases, loss):
    for path, network, want in cases:
        if "axis-xy" not in str(path) and "aproximate" not in path.name:
            result = network.adjust(loss)
            assert (result.fit.status, result.dof) == ("stationary", want["dof"]), path
            assert result.sum_of_squares >= want["sum_of_squares"] * 0.999 - 1e-8, path


def test_known_suspects(adjusted):
    for part, largest in (("zoltan-test_2d_gon", 60.8), ("railway-survey.gkf", 6.59)):
        (result,) = (result for path, _, _, result in adjusted if part in path.name)
        assert result.outliers["normalised"].abs().max() == pytest.approx(largest, rel=1e-3)
