"""Variance factors, Pope's test, loop closures and checks between fixed points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx.report import network_report
from robustcvx.survey import Network
from tests.survey.networks import grid, simulate
from tests.survey.test_mistakes import levelling

TRUTH, SIGHTS = grid(5)


def misstated(ratios, seed, blunders=None):
    """A grid whose kinds are so many times noisier than stated."""
    network = simulate(
        TRUTH, SIGHTS, fixed=["0.0", "4.4"], given=TRUTH, seed=seed, blunders=blunders
    )
    for one in network._observations:
        one.sigma /= ratios.get(one.kind, 1)
    return network


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([0.3, 1, 5]))
def test_factors_are_found_despite_blunders(seed, ratio):
    blunders = dict.fromkeys(range(1, len(SIGHTS), 26), 0.1)
    found = misstated({"distance": ratio}, seed, blunders).adjust(rc.Huber()).variance_factors
    # 100 degrees of freedom give a ratio to 8%.
    assert found["distance"].ratio == pytest.approx(ratio, rel=0.3)
    assert found["direction"].factor == pytest.approx(1, abs=0.6)


def test_an_understated_kind_loses_no_good_observation_and_hides_no_other_blunder():
    result = misstated({"direction": 4}, 0, {41: 0.014}).adjust(rc.Huber(), reject=True)
    assert list(result.outliers.index) == [41]
    assert any("less precise than stated: direction" in note for note in result.notes)


def test_reweighting_restores_the_right_weights():
    right = misstated({}, 1).adjust(rc.L2())
    network = misstated({"direction": 6, "distance": 0.5}, 1)
    plain, again = network.adjust(rc.L2()), network.adjust(rc.L2(), reweight=True)

    def gap(result):
        return max(abs(result.points[n].x - p.x) for n, p in right.points.items())

    assert gap(again) < gap(plain) / 5 and again.global_test.passed and not plain.global_test.passed
    assert again.variance_factors["direction"].ratio == pytest.approx(6, rel=0.2)
    assert again.observations["stdev"][0] == pytest.approx(10, rel=0.2)
    assert "; applied" in network_report(again)


@pytest.mark.parametrize(("tau", "flags"), [(1.90, []), (1.94, ["suspect"])])
def test_popes_critical_value(tau, flags):
    # For 4 degrees of freedom at 1%, Pope (1976) has τ = 1.9175. Student's t is 5.84 and the normal
    # value 2.58, and no residual over its estimated deviation can exceed √4.
    # With readings 1, -1, 1, -1 and d, the last has τ² = 4 · 0.8 d² / (4 + 0.8 d²).
    last = np.sqrt(4 * tau**2 / (0.8 * (4 - tau**2)))
    result = levelling([1, -1, 1, -1, last], stdev=10).adjust(rc.L2(), significance=0.01)
    assert result.observations["normalised"][4] == pytest.approx(tau)
    assert result.outliers["flag"].tolist() == flags


def test_loops_and_lines_between_benchmarks():
    network = Network()
    for name, height in {"A": 10.0, "B": None, "C": None, "D": 13.0, "spur": None}.items():
        network.add_point(name, z=height, fix="z" * bool(height))
    for a, b, rise in [("A", "B", 1.003), ("B", "C", 1.0), ("A", "C", 1.999), ("D", "C", -1.021)]:
        network.add("dh", a, b, rise, stdev=2)
    network.add("dh", "B", "spur", 5, stdev=2)
    result = network.adjust(rc.L2())
    loops = {frozenset(loop.rows): loop for loop in result.loops}
    assert loops.keys() == {frozenset({0, 1, 2}), frozenset({2, 3})}
    loop, line = loops[frozenset({0, 1, 2})], loops[frozenset({2, 3})]
    assert (loop.misclosure_mm, loop.stdev_mm, loop.passed) == pytest.approx((4, 12**0.5, True))
    sign = 1 if line.points == ("A", "C", "D") else -1
    assert (sign * line.misclosure_mm, line.passed) == pytest.approx((20, False))
    assert "too large" in network_report(result).partition("Levelling loops")[2]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([["0.0"], ["0.0", "2.3", "3.1"]]))
def test_the_loops_hold_the_whole_sum_of_squares(seed, fixed):
    truth, sights = grid(4, ["dh"])
    result = simulate(truth, sights[seed % 2 :: 2], fixed=fixed, seed=seed).adjust(rc.L2())
    table, conditions = result.observations, np.zeros((len(result.loops), len(result.observations)))
    for at, loop in enumerate(result.loops):
        for start, row in zip(loop.points, loop.rows, strict=False):
            conditions[at, row] = 1 if table["from"][row] == start else -1
    # The adjustment by conditions: vᵀPv = wᵀ(B C Bᵀ)⁻¹w.
    w = [loop.misclosure_mm for loop in result.loops]
    assert len(w) == result.dof
    assert w @ np.linalg.solve(4 * conditions @ conditions.T, w) == pytest.approx(
        result.sum_of_squares
    )


@pytest.mark.parametrize(
    "options", [{"loss": rc.L2()}, {"loss": rc.Huber(), "reject": True}], ids=str
)
@pytest.mark.parametrize("kinds", [["distance"], ["direction", "distance"]], ids=str)
def test_a_check_between_fixed_points(kinds, options):
    truth, sights = grid(2, kinds)
    row = sights.index(("distance", "0.0", "1.1"))
    result = simulate(truth, sights, fixed=truth, blunders={row: 0.03}).adjust(**options)
    assert result.converged and result.outliers["blunder"].to_dict() == pytest.approx({row: 30})
    assert result.dof == len(sights) - 4 * (len(kinds) - 1) - len(options) + 1
    assert "1.1" in network_report(result)
