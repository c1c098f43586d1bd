import csv
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.transform import Rotation

import robustcvx as rc
from robustcvx.cli import main
from robustcvx.survey import NetworkWarning, helmert

ROOT = Path(__file__).parents[2]
GEOEASY = ROOT.parent / "shared" / "field" / "geoeasy-gsi" / "helmert.csv"
SITE, GRID = ROOT / "examples" / "site.csv", ROOT / "examples" / "grid.csv"


def pairs(size, seed=0, count=10, noise=0.003, angles=(20, -50, 170), scale=1.0004):
    random = np.random.default_rng(seed)
    source = random.uniform(0, 800, (count, size))
    turn = Rotation.from_euler("XYZ", angles if size == 3 else (0, 0, angles[2]), degrees=True)
    exact = scale * source @ turn.as_matrix()[:size, :size].T + [4e6, 6e5, 5e6][:size]
    return source, exact + random.normal(0, noise, exact.shape), exact


@pytest.mark.skipif(not GEOEASY.exists(), reason="needs the shared field data")
def test_geoeasys_example(capsys):
    assert main(["helmert", GEOEASY, "--loss", "l2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["scale"] == pytest.approx(0.99999767, abs=5e-9)
    assert result["translation"] == pytest.approx([561684.477, 246411.178], abs=5e-4)
    assert (round(result["rms"], 3), result["outliers"]) == (0.008, [])
    table = np.loadtxt(GEOEASY, delimiter=",", skiprows=1)
    moved = helmert(table[:, 1:3], table[:, 3:], rc.L2()).transform([89929.872, 3250.011])
    assert moved == pytest.approx([651614.150, 249660.872], abs=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([2, 3]), st.floats(-179, 179), st.floats(-85, 85), st.floats(0.01, 100))
def test_exact_points_give_any_rotation_and_scale(size, turn, tilt, scale):
    source, target, _ = pairs(size, noise=0, angles=(turn, tilt, -turn), scale=scale)
    result = helmert(source, target, rc.L2())
    assert result.angles == pytest.approx([turn, tilt, -turn][-1 if size == 2 else 0 :], abs=1e-6)
    assert (result.scale, result.outliers) == (pytest.approx(scale), [])
    np.testing.assert_allclose(result.transform(target, inverse=True), source, atol=1e-6)


def test_the_angles_are_those_of_projs_position_vector_convention():
    pyproj = pytest.importorskip("pyproj")
    step = "+proj=helmert +exact +convention=position_vector +x=90 +y=-7 +z=3 +s=12"
    proj = pyproj.Transformer.from_pipeline(f"{step} +rx=36000 +ry=-7200 +rz=108000")
    source = pairs(3)[0]
    result = helmert(source, np.transpose(proj.transform(*source.T)), rc.L2())
    assert [*result.angles, *result.translation] == pytest.approx([10, -2, 30, 90, -7, 3])
    assert result.scale == pytest.approx(1 + 12e-6, abs=1e-11)


@pytest.mark.parametrize("limit", [None, 0.06])
def test_the_plane_equals_cvxpy(limit):
    source, target, _ = pairs(2)
    target[3] += 0.08
    result = helmert(source, target, rc.L1(), max_shift=limit)
    # In millimetres about the exact transformation, which keeps the peer's problem well scaled.
    errors, z = 1e3 * (target - pairs(2)[2]) @ [1, 1j], (source / 800) @ [1, 1j]
    factor, shift = cp.Variable(complex=True), cp.Variable(complex=True)
    lengths = cp.abs(errors - factor * z - shift)
    peer = cp.Problem(cp.Minimize(cp.sum(lengths)), [lengths <= 1e3 * (limit or 1)]).solve()
    assert 1e3 * result.shifts.sum() == pytest.approx(peer, rel=1e-5)
    assert result.shifts.max() <= (limit or 1) + 1e-8
    assert result.fit.status in ("optimal", "unverified")


@pytest.mark.parametrize("rigid", [False, True])
def test_a_limited_fit_in_space_equals_a_general_optimiser(rigid):
    source, target, exact = pairs(3, scale=1)
    target[2, 0] += 0.03
    centred, errors = (exact - exact.mean(0)) / 500, 1e3 * (target - exact)

    def squares(p):
        moved = p[:3] + np.cross(p[3:6], centred) + (not rigid) * p[6] * centred
        return ((errors - moved) ** 2).sum(axis=1)

    room = {"type": "ineq", "fun": lambda p: 18**2 - squares(p)}
    peer = optimize.minimize(lambda p: squares(p).sum(), np.zeros(7), constraints=room, tol=1e-10)
    result = helmert(source, target, rc.L2(), rigid=rigid, max_shift=0.018)
    np.testing.assert_allclose(1e3 * result.shifts, np.sqrt(squares(peer.x)), atol=0.01)
    assert (result.scale == 1) == rigid


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(), rc.Tukey()], ids=repr)
def test_wrong_points_are_named_and_resisted(size, loss):
    source, target, exact = pairs(size, count=12)
    target[[1, 7]] += [[0.2], [-5]]
    result = helmert(source, target, loss)
    assert result.outliers == ["1", "7"]
    assert np.abs(result.transform(source) - exact).max() < 0.01


def test_a_mistyped_source_point_does_not_shrink_the_scale():
    source, target, _ = pairs(2)
    source[4, 0] += 1e5
    with pytest.warns(NetworkWarning, match=r"\(4\); they are left out"):
        assert helmert(source, target, rc.Huber()).scale == pytest.approx(1.0004, abs=1e-5)
    with pytest.warns(NetworkWarning, match="choose a robust loss"):
        assert helmert(source, target, rc.L2()).outliers == ["4"]


def test_sigma_excuses_a_poor_point():
    source, target, _ = pairs(2)
    target[5] += 0.2
    sigma = np.where(np.arange(10) == 5, 0.3, 0.003)
    assert helmert(source, target, rc.L2(), sigma=sigma).outliers == []
    assert helmert(source, target, rc.L2(), sigma=0.003).outliers == ["5"]


def test_limits_in_conflict():
    # No similarity helps against a square that is stretched one way and squeezed the other.
    square = np.array([[100.0, 0], [0, 100], [-100, 0], [0, -100]])
    with pytest.raises(rc.InfeasibleError, match="in conflict are") as caught:
        helmert(square, square * [1.0002, 0.9998], rc.L2(), max_shift=0.01)
    assert caught.value.smallest_limit == pytest.approx(0.02, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, t: (s, t[:, ::-1]), "mirror image"),
        (lambda s, t: (s, t[:5]), "target has shape"),
        (lambda s, t: (s[:1], t[:1]), "two distinct points"),
        (lambda s, t: (s[:, :1] * [1, 2, 3], t[:, :1] * [1, 2, 3]), "not on one line"),
        (lambda s, t: (s, np.where(s == s[3], np.nan, t)), "target lacks a coordinate of 3"),
        (lambda s, t: ({"a": s[0]}, {"b": t[0]}), "no id in common"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(rc.InputError, match=message):
        helmert(*change(*pairs(2)[:2]), rc.L2())


def test_the_command_on_the_example(capsys, tmp_path):
    assert main(["helmert", SITE, GRID, "-o", tmp_path / "all.csv"]) == 0
    assert "1 outlier: T4." in capsys.readouterr().out
    last = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))[-1]
    # The example was simulated with this transformation.
    true = (330 + 410j) * 0.99962 * np.exp(0.4j) + 512000 + 5403000j
    assert abs(complex(float(last["east"]), float(last["north"])) - true) < 0.005


def test_the_command_on_one_table_with_heights(capsys, tmp_path):
    path = tmp_path / "both.csv"
    rows = "0,0,0,5,0,1\n9,9,9,,,\n10,0,0,5,10,1\n0,10,0,-5,0,1\n0,0,10,5,0,11\n"
    path.write_text(f"x,y,z,X,Y,Z\n{rows}")
    assert main(["helmert", path, "--json"]) == 0
    new = json.loads(capsys.readouterr().out)["points"][1]
    assert [new[axis] for axis in "xyz"] == pytest.approx([-4, 9, 10])
    path.write_text("id,x,y\nA,1,2\nA,3,4\n")
    assert main(["helmert", path, GRID]) == 1
    assert "line 3: the id 'A' comes twice" in capsys.readouterr().err


def test_points_along_a_road_leave_a_rotation_in_doubt():
    random = np.random.default_rng(0)
    source = np.outer(np.arange(6), [100, 50, 2]) + random.normal(0, 0.05, (6, 3))
    with pytest.warns(NetworkWarning, match="nearly on one line"):
        helmert(source, source + random.normal(7, 0.01, (6, 3)), rc.L2())
