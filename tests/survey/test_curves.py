import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import robustcvx as rc
from robustcvx.cli import main
from robustcvx.report import plot_alignment
from robustcvx.survey import AlignmentWarning, align
from robustcvx.survey.alignment.clothoids import WholeCurve
from robustcvx.survey.alignment.model import PARAMETERS
from tests.survey.tracks import whole_curve

RAIL = Path(__file__).parents[2] / "examples" / "rail.csv"
LENGTHS = (100, 40, 200, 70)
ALONG = np.linspace(0, 520, 53)


def track(radius=1000, lengths=LENGTHS, along=ALONG, errors=0.0):
    points, tangents = whole_curve(along, radius, lengths)
    points = points + 1j * tangents * errors + 5e5 + 5e6j
    return points.real, points.imag


def noise(seed, count=None):
    return np.random.default_rng(seed).normal(0, 0.003, count or len(ALONG))


@pytest.mark.parametrize(
    "loss", [rc.L2(), rc.L1(), rc.Huber(), rc.Power(8), rc.Minimax(), rc.Tukey()], ids=repr
)
def test_exact_points_give_the_design(loss):
    curve = align(*track(), loss, shape="curve")
    assert curve.fit.status == "stationary"
    assert curve.max_shift < 1e-7
    assert (curve.radius, curve.azimuth) == pytest.approx((1000, 90))
    assert curve.transitions == pytest.approx((40, 70), abs=1e-3)
    assert curve.joints == pytest.approx(np.cumsum(LENGTHS), abs=1e-3)
    np.testing.assert_allclose(curve.chainage, ALONG, atol=1e-6)
    at_joints = np.transpose(track(along=np.cumsum(LENGTHS)))
    np.testing.assert_allclose(curve.joint_positions, at_joints, atol=1e-3)
    assert np.hypot(*(at_joints[1:3] - curve.centre).T) == pytest.approx(1000)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.floats(150, 5000),
    st.sampled_from([-1, 1]),
    st.tuples(st.floats(60, 300), st.floats(0, 120), st.floats(30, 400), st.floats(0, 120)),
    st.floats(0, 6.3),
)
def test_any_curve_in_any_direction(radius, hand, lengths, turn):
    points = whole_curve(np.linspace(0, sum(lengths) + 90, 70), hand * radius, lengths)[0]
    points = points * np.exp(1j * turn) + 6e6
    curve = align(points.real, points.imag, rc.L2(), shape="curve")
    assert curve.max_shift < 1e-6
    assert 1 / curve.curvature == pytest.approx(hand * radius, rel=1e-4)


@pytest.mark.parametrize(
    ("radius", "lengths"),
    [(400, (100, 90, 0, 120)), (-60, (100, 30, 220, 45)), (800, (99, 0, 300, 0))],
)
def test_no_arc_a_loop_and_no_transitions(radius, lengths):
    curve = align(*track(radius, lengths), rc.L2(), shape="curve")
    assert curve.max_shift < 1e-6
    assert curve.joints == pytest.approx(np.cumsum(lengths), abs=0.1)


def test_the_derivatives_equal_differences():
    curve = WholeCurve(0.2, 0.1, 1 / 150, -60, 40**2, 80, 25**2, (-150, 150))
    along = np.linspace(-140, 140, 15)
    points = curve.positions(along) + 0.5j * curve.tangents(along)
    for name, column in zip(PARAMETERS, curve.jacobian(points, curve.feet(points)).T, strict=True):
        step = 1e-5 * abs(value := getattr(curve, name))
        up, down = (replace(curve, **{name: value + s}).feet(points).offsets for s in (step, -step))
        np.testing.assert_allclose(column, (up - down) / (2 * step), atol=1e-6 * abs(column).max())


def test_least_squares_equals_a_general_optimiser():
    x, y = track(errors=noise(0))
    points = x + 1j * y - 5e5 - 5e6j

    def offsets(p):
        local, along = (points - 1j * p[0]) * np.exp(-1e-3j * p[1]), ALONG
        for _ in range(3):
            at, tangents = whole_curve(along, p[2], p[3:])
            along = along + ((local - at) / tangents).real
        return 1e3 * ((local - at) / tangents).imag

    peer = optimize.least_squares(offsets, [0, 0, 1000, *LENGTHS], "3-point", ftol=1e-13)
    curve = align(x, y, rc.L2(), shape="curve")
    np.testing.assert_allclose(-1e3 * curve.shifts, peer.fun, atol=1e-3)
    assert curve.transitions == pytest.approx(peer.x[[4, 6]], abs=0.01)


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
def test_blunders_of_any_size_stay_where_they_are(loss):
    errors = noise(1)
    errors[[0, 12, 30, 41]] = 0.2, -0.05, 25, 1
    curve = align(*track(errors=errors), loss, shape="curve")
    assert np.abs(curve.shifts + errors).max() < 0.005


@pytest.mark.parametrize(
    "along",
    [np.arange(0, 5300, 10.0), np.r_[0, 2500, 5030:5110:2, 6000, 7000]],
    ids=["even", "few"],
)
def test_a_short_curve_between_long_straights(along):
    curve = align(*track(1000, (5000, 40, 60, 40), along), rc.L2(), shape="curve")
    assert curve.joints == pytest.approx([5000, 5040, 5100, 5140], abs=0.01)


def test_a_mistyped_point_is_named():
    x, y = np.arange(0, 100, 10.0), noise(6, 10)
    y[4] += 1e4
    with pytest.warns(AlignmentWarning, match="point 4 lies up to 10,000 m off"):
        align(x, y, rc.L1())


@pytest.mark.parametrize("at", [0, 20, 52])
@pytest.mark.parametrize("error", [1e5, -9e3])
def test_a_whole_curve_leaves_out_a_mistyped_point(at, error):
    x, y = track(errors=noise(3))
    others = align(np.delete(x, at), np.delete(y, at), rc.L2(), shape="curve")
    y[at] += error
    with pytest.warns(AlignmentWarning, match=f"point {at} lies .* is left out"):
        curve = align(x, y, rc.L2(), shape="curve")
    np.testing.assert_allclose(np.delete(curve.shifts, at), others.shifts, atol=1e-5)
    assert (curve.azimuth, *curve.joints) == pytest.approx(
        (others.azimuth, *others.joints), abs=0.1
    )
    with pytest.raises(rc.InfeasibleError, match=f"point {at} lies"):
        align(x, y, rc.L2(), shape="curve", left=0.03, right=0.03)


@pytest.mark.parametrize("radius", [10, 10_000])
def test_a_mistyped_radius_is_refused(radius):
    with pytest.raises(rc.InputError, match="radius near 1,000 m"):
        align(*track(), rc.L2(), shape="curve", radius=radius)


def test_repeated_and_shuffled_points():
    order = np.r_[0:10, 30:40, 10:30, 20, 40:53]
    assert align(*track(along=ALONG[order]), rc.L2(), shape="curve").max_shift < 1e-7


def test_limits_hold_and_conflicts_are_named():
    x, y = track(errors=noise(2))
    least = align(x, y, rc.Minimax(), shape="curve").max_shift
    curve = align(x, y, rc.L2(), shape="curve", left=1.05 * least, right=1.05 * least)
    assert curve.at_limit.any()
    assert curve.max_shift == pytest.approx(1.05 * least, abs=1e-8)
    with pytest.raises(rc.InfeasibleError, match="no curve meets") as caught:
        align(x, y, rc.L2(), shape="curve", left=least / 2, right=least / 2)
    assert caught.value.smallest_limit == pytest.approx(least, rel=1e-3)


def test_points_that_end_within_the_arc():
    along = np.linspace(0, 300, 31)
    with pytest.warns(AlignmentWarning, match="no exit transition"):
        curve = align(*track(along=along, errors=noise(3, 31)), rc.L2(), shape="curve")
    assert np.isnan([curve.transitions[1], *curve.joints[2:]]).all()
    assert (curve.radius, curve.transitions[0]) == pytest.approx((1000, 40), abs=3)
    assert "radius" in plot_alignment(curve).get_suptitle()


def test_held_elements():
    x, y = track(errors=noise(4))
    curve = align(x, y, rc.L2(), shape="curve", radius=1000, transitions=(40, None), through="20")
    assert (curve.radius, curve.transitions[0]) == pytest.approx((1000, 40), rel=1e-12)
    assert abs(curve.shifts[20]) < 1e-8
    assert curve.transitions[1] == pytest.approx(70, abs=2)
    assert pickle.loads(pickle.dumps(curve)).joints == curve.joints


def test_an_arc_of_a_given_radius_equals_a_general_optimiser():
    points = -(50 + noise(5, 15)) * np.exp(-1j * np.linspace(0, 1, 15))
    peer = optimize.least_squares(lambda c: np.abs(points - complex(*c)) - 51, [0.1, 0], xtol=1e-14)
    arc = align(points.real, points.imag, rc.L2(), shape="arc", radius=51)
    assert (arc.curvature, *arc.centre) == pytest.approx((-1 / 51, *peer.x), abs=1e-6)


@pytest.mark.parametrize(
    ("loss", "slope", "largest"),
    [
        (rc.L2(), 0.1008571, 21.0),
        (rc.Power(8), 0.1014049, 17.166),
        (rc.Minimax(), 0.1014706, 16.706),
    ],
    ids=repr,
)
def test_the_papers_line_through_the_origin(loss, slope, largest):
    # Cellmer and Bobojć (2021), first example. They measure their shifts along y.
    y = [0.102, 0.196, 0.302, 0.405, 0.501, 0.603, 0.727, 0.799, 0.914, 0.998]
    line = align(np.arange(1.0, 11), y, loss, through=(0, 0))
    assert 1 / np.tan(np.radians(line.azimuth)) == pytest.approx(slope, abs=5e-7)
    assert 1e3 * line.max_shift * np.hypot(1, slope) == pytest.approx(largest, abs=2e-3)
    assert len(line.shifts) == 10


def test_held_points_in_conflict():
    x, y = [0, 10, 20, 30], [0, 0.03, 0, 0]
    with pytest.raises(rc.InfeasibleError, match="no line passes through all of"):
        align(x, y, rc.L2(), through=["0", "1", "2"])
    with pytest.raises(rc.InfeasibleError) as caught:
        align(x, y, rc.L2(), through="0", left=0.01, right=0.01)
    # With slope a, the shifts 0.03 − 10a and 30a are equal at 0.0225.
    assert caught.value.smallest_limit == pytest.approx(0.0225, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 100}, "a line has no radius"),
        ({"shape": "arc", "radius": -5}, "radius"),
        ({"shape": "arc", "transitions": 40}, "only the shape curve"),
        ({"shape": "curve", "transitions": (-1, 4)}, "negative"),
        ({"shape": "curve", "transitions": (1, 2, 3)}, "one length or two"),
        ({"through": "K9"}, "no points have the id 'K9'"),
        ({"through": 3}, "pairs"),
        ({"through": (0, np.nan)}, "pairs"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rc.InputError, match=message):
        align(*track(), rc.L2(), **options)


def test_the_command_on_the_example(capsys, tmp_path):
    held = ["--radius", "600", "--transitions", "60:", "--through", "K1"]
    assert main(["align", RAIL, "--shape", "curve", *held, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    # The example was simulated with these elements.
    assert [j["chainage"] for j in result["joints"]] == pytest.approx([80, 140, 290, 370], abs=1)
    assert (result["radius"], result["transitions"][0]) == pytest.approx((600, 60))
    assert main(["align", RAIL, "--shape", "curve", "--plot", tmp_path / "a.png"]) == 0
    assert "Entry transition" in capsys.readouterr().out
    assert main(["align", RAIL, "--shape", "curve", "--transitions", "40,60"]) != 0
    assert "40:60" in capsys.readouterr().err
