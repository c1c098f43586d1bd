import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import robustcvx as rc
from robustcvx.survey import align

# Cellmer and Bobojć (2021), Table 1, second example.
X = np.arange(1.0, 11)
Y = np.array([0.507, 0.603, 0.699, 0.801, 0.897, 1.006, 1.128, 1.202, 1.310, 1.401])


@given(st.floats(0, 360), st.floats(-6e6, 6e6))
def test_the_minimax_line_is_the_same_in_any_direction(degrees, offset):
    points = (X + 1j * Y) * np.exp(1j * np.radians(degrees)) + offset
    line = align(points.real, points.imag, rc.Minimax())
    # The narrowest band has slope 0.1008 and a vertical half-width of 14.7 mm.
    assert line.max_shift == pytest.approx(0.0147 / np.hypot(1, 0.1008), abs=1e-8)
    assert line.shifts[6] == pytest.approx(-line.max_shift, abs=1e-8)
    assert np.cos(np.radians(line.azimuth + degrees - 90) + np.arctan(0.1008)) > 1 - 1e-12


def test_least_squares_is_the_principal_axis():
    centred = np.column_stack([X - X.mean(), Y - Y.mean()])
    want = np.linalg.svd(centred)[1][-1]
    assert np.linalg.norm(align(X, Y, rc.L2()).shifts) == pytest.approx(want)


def test_higher_powers_lower_the_largest_shift():
    largest = [align(X, Y, rc.Power(m)).max_shift for m in (2, 4, 8, 12)]
    assert largest == sorted(largest, reverse=True)
    assert largest[-1] == pytest.approx(0.015205 / np.hypot(1, 0.1007), abs=2e-6)


@pytest.mark.parametrize(("radius", "length"), [(300, 200), (-5e4, 400), (10, 55), (-10, 61)])
@pytest.mark.parametrize(
    "loss", [rc.L2(), rc.Power(6), rc.Minimax(), rc.L1(), rc.Huber()], ids=repr
)
def test_arcs(radius, length, loss):
    along = np.linspace(0, length, 25)
    noise = np.random.default_rng(0).normal(size=25) / 300
    points = 5e6 + 1j * radius - 1j * (radius + noise) * np.exp(1j * along / radius)
    arc = align(points.real, points.imag, loss, shape="arc")
    centre = complex(*arc.centre)
    inwards = np.abs(points - centre) - arc.radius
    np.testing.assert_allclose(arc.shifts, np.sign(radius) * inwards, atol=1e-8)
    np.testing.assert_allclose(np.abs(arc.x + 1j * arc.y - centre), arc.radius, atol=1e-8)
    np.testing.assert_allclose(arc.chainage, along, atol=0.03)
    assert 1 / arc.curvature == pytest.approx(radius, rel=0.02)
    assert arc.fit.status == "stationary"


def test_a_limited_arc_equals_a_general_optimiser():
    angle, random = np.linspace(0, 1, 15), np.random.default_rng(1)
    points = (50 + random.normal(size=15) / 100) * np.exp(1j * angle)
    left, right = np.full(15, 0.03), np.full(15, 0.03)
    left[1], right[3] = 0.002, 0.004

    def shifts(mm):
        return 1e3 * (np.abs(points - complex(*mm[:2]) / 1e3) - 50) - mm[2]

    room = {
        "type": "ineq",
        "fun": lambda mm: np.r_[1e3 * left - shifts(mm), 1e3 * right + shifts(mm)],
    }
    peer = optimize.minimize(
        lambda mm: (shifts(mm) ** 2).sum(), np.zeros(3), jac="3-point", constraints=room, tol=1e-12
    )
    arc = align(points.real, points.imag, rc.L2(), shape="arc", left=left, right=right)
    np.testing.assert_allclose(1e3 * arc.shifts, shifts(peer.x), atol=1e-3)
    assert list(np.flatnonzero(arc.at_limit)) == [1, 3]


def test_an_arc_through_straight_points_and_one_far_off():
    y = 2 * X
    assert align(X, y, rc.L2(), shape="arc").max_shift < 1e-9
    y[4] += 1
    assert np.flatnonzero(np.abs(align(X, y, rc.L1()).shifts) > 1e-8).tolist() == [4]


def test_left_follows_the_axes_and_the_order():
    shifts = align(X, Y, rc.L2()).shifts
    np.testing.assert_allclose(align(Y, X, rc.L2(), axes="ne").shifts, shifts, atol=1e-9)
    np.testing.assert_allclose(align(X[::-1], Y[::-1], rc.L2()).shifts, -shifts[::-1], atol=1e-9)


def test_limits_in_conflict_name_their_points():
    with pytest.raises(rc.InfeasibleError, match=r"points .*g") as caught:
        align(X, Y, rc.L2(), left=0.01, right=0.01, ids="abcdefghij")
    assert caught.value.smallest_limit == pytest.approx(0.0147 / np.hypot(1, 0.1008), rel=1e-5)


def test_bad_input():
    with pytest.raises(rc.InputError, match="3 distinct points"):
        align([0, 1, 1], [0, 1, 1], rc.L2(), shape="arc")
    with pytest.raises(rc.InputError, match="no room at point"):
        align(X, Y, rc.L2(), left=-0.02, right=0.01)


@pytest.mark.parametrize("loss", [rc.L2(), rc.L1(), rc.Power(8), rc.Minimax()], ids=repr)
def test_points_that_lie_exactly_on_an_arc(loss):
    arc = align([500, 400, 300, 0], [0, 300, 400, 500], loss, shape="arc")
    assert (arc.fit.status, arc.radius) == ("stationary", pytest.approx(500))


def test_a_limit_of_minus_infinity_leaves_no_room():
    with pytest.raises(rc.InputError, match="no room"):
        align(X, Y, rc.L2(), left=-np.inf)
