import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx.survey import Network, NetworkWarning
from tests.survey.networks import grid, reading, simulate, trilateration, worst_error

CORNERS = ("0.0", "3.3")
TRUTH, SIGHTS = grid(4)


def test_the_papers_three_steps():
    steps = [trilateration(0, 15).adjust(rc.L1())]
    steps += [steps[0].add(trilateration(15, 17))]
    steps += [steps[1].add(trilateration(17, 20))]
    for step, total, dof in zip(steps, (110.05, 126.46, 183.33), (5, 7, 10), strict=True):
        assert step.observations["residual"].abs().sum() == pytest.approx(total, abs=0.006)
        assert (step.dof, step.fit.status) == (dof, "stationary")
    assert list(steps[2].outliers.index + 1) == [1, 19]
    assert len(steps[0].observations) == 15
    assert steps[1].add(trilateration(17, 20)).fit.objective == pytest.approx(18.333, abs=1e-3)


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber(), rc.L2()], ids=repr)
def test_groups_with_new_points_and_setups_equal_the_batch(loss):
    early = [sight for sight in SIGHTS if "3.0" not in sight]
    late = [sight for sight in SIGHTS if "3.0" in sight]
    options = {"fixed": CORNERS, "seed": 1, "blunders": {9: 0.1}}
    batch = simulate(TRUTH, early + late, **options)
    first = simulate({k: v for k, v in TRUTH.items() if k != "3.0"}, early, **options)
    group = Network()
    group.add_point("3.0")
    group._observations = batch._observations[len(early) :]
    # A group's directions have their own orientation unknowns.
    keep = [one for one in group._observations if one.kind == "distance" or one.station == "3.0"]
    group._observations, batch._observations = keep, batch._observations[: len(early)] + keep
    result = first.adjust(loss).add(group)
    assert result.fit.objective == pytest.approx(batch.adjust(loss).fit.objective, rel=2e-6)
    assert list(result.outliers.index[:1]) == [9] or loss == rc.L2()


def test_every_kind_together_recovers_the_truth():
    truth, sights = grid(3, ("direction", "distance", "azimuth", "s-distance", "z-angle", "dh"))
    sights += [("angle", "1.1", "0.0", "2.1"), *((k, "0.0", "2.2") for k in ("dx", "dy", "dz"))]
    result = simulate(truth, sights, fixed=["0.0"]).adjust(rc.L2())
    assert worst_error(result, truth) < 1e-8
    assert result.dof == len(sights) - 8 * 3 - 9


def test_second_face_and_instrument_heights():
    truth = {"A": (0, 0, 11.5), "B": (30, 40, 22.0)}
    network = Network()
    network.add_point("A", 0, 0, 10, fix="xyz")
    network.add_point("B", 30, 40, fix="xy")
    zenith = reading(truth, "z-angle", "A", "B")
    for value in (zenith, 400 - zenith):
        network.add("z-angle", "A", "B", value, stdev=5, instrument_height=1.5, target_height=2)
    assert network.adjust(rc.L2()).points["B"].z == pytest.approx(20, abs=1e-9)


def test_levelling_statistics_by_hand():
    network = Network(rescale=False)
    network.add_point("A", z=0, fix="z")
    for name in "BCD":
        network.add_point(name)
    for a, b, value in (("A", "B", 1), ("B", "C", 1), ("C", "A", -1.994), ("C", "D", 5)):
        network.add("dh", a, b, value, stdev=2)
    result = network.adjust(rc.L2())
    loop = result.observations[:3]
    # A loop of three equal legs shares its misclosure of 6 mm, whose deviation is 2√3.
    np.testing.assert_allclose(loop["residual"], 2)
    np.testing.assert_allclose(loop["redundancy"], 1 / 3)
    np.testing.assert_allclose(loop["blunder"], 6)
    np.testing.assert_allclose(loop["normalised"], 3**0.5)
    np.testing.assert_allclose(loop["detectable"], 4.132 * 2 * 3**0.5, rtol=1e-3)
    assert result.points["D"].sz_mm == pytest.approx((4 * 2 / 3 + 4) ** 0.5)
    assert list(result.unchecked.index) == [3]
    assert (result.points["D"].x, result.global_test.passed) == (None, True)


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
@pytest.mark.parametrize("size", [0.05, 20.0])
def test_blunders_are_found_sized_and_rejected(loss, size):
    blunders = dict.fromkeys((7, 40, 91, 130), size)
    network = simulate(TRUTH, SIGHTS, fixed=CORNERS, seed=2, blunders=blunders)
    result = network.adjust(loss, reject=True)
    assert list(result.outliers.index) == list(blunders)
    np.testing.assert_allclose(result.outliers["blunder"], size * np.array([1e3, 1e4] * 2), atol=45)

    clean = simulate(TRUTH, SIGHTS, fixed=CORNERS, seed=2)
    clean._observations = [one for k, one in enumerate(clean._observations) if k not in blunders]
    want = clean.adjust(rc.L2())
    assert (result.dof, result.sum_of_squares) == (want.dof, pytest.approx(want.sum_of_squares))
    for name, point in want.points.items():
        assert vars(result.points[name]) == pytest.approx(vars(point), abs=1e-5)


def test_a_blunder_that_cannot_be_placed_flags_its_alternatives():
    network = Network()
    network.add_point("A", z=0, fix="z")
    network.add_point("B")
    network.add_point("C")
    for a, b, value in [("A", "B", 1.0)] * 3 + [("B", "C", 1.0), ("B", "C", 1.1)]:
        network.add("dh", a, b, value, stdev=1)
    for loss in (rc.L1(), rc.Huber()):
        result = network.adjust(loss, reject=True)
        assert sorted(result.outliers["flag"]) == ["alternative", "blunder"]
        np.testing.assert_allclose(result.outliers["blunder"], [-100, 100])
        assert any("cannot tell" in note for note in result.notes)


def test_a_correlated_blunder_stays_in_its_component():
    cov = np.array([[4, 3, -2], [3, 9, -4], [-2, -4, 6.0]])
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, 6) / 1e3
    noise[2, 1] += 0.1
    network = Network(rescale=False)
    network.add_point("A", 0, 0, 0, fix="xyz")
    network.add_point("B")
    for error in noise:
        network.add_vector("A", "B", 100 + error, cov=cov)
    result = network.adjust(rc.Huber(), reject=True)
    assert list(result.outliers.index) == [7]
    # The same model, with the blunder as an unknown.
    design = np.column_stack([np.tile(np.eye(3), (6, 1)), np.eye(18)[7]])
    weights = np.kron(np.eye(6), np.linalg.inv(cov))
    cofactors = np.linalg.inv(design.T @ weights @ design)
    want = cofactors @ design.T @ weights @ noise.ravel() * 1e3
    assert result.points["B"].y == pytest.approx(100 + want[1] / 1e3, abs=1e-9)
    assert result.outliers["blunder"].item() == pytest.approx(want[3])
    assert result.outliers["test"].item() == pytest.approx(want[3] / cofactors[3, 3] ** 0.5)


def test_deviations_that_are_too_small_do_not_make_everything_a_blunder():
    errors = np.random.default_rng(0).normal(size=len(SIGHTS)) * np.tile([0.01, 0.02], 84)
    errors[31] += 1
    network = simulate(TRUTH, SIGHTS, fixed=CORNERS, blunders=dict(enumerate(errors)))
    result = network.adjust(rc.Huber())
    assert 31 in result.outliers.index and len(result.outliers) <= 3
    assert any("less precise than stated" in note for note in result.notes)


@pytest.mark.parametrize("constraints", [[], [rc.Bounds(-10, 10)]], ids=["held", "conditions"])
def test_a_free_network_is_the_rigid_fit_to_its_datum_points(constraints):
    moved = {
        name: np.add(at, np.random.default_rng(k).normal(size=3) / 4)
        for k, (name, at) in enumerate(TRUTH.items())
    }
    datum = list(TRUTH)[:5]
    network = simulate(moved, [], datum=datum)
    network._observations = simulate(TRUTH, SIGHTS)._observations
    result = network.adjust(rc.L2(), constraints=constraints)
    true, start = (
        np.array([complex(*where[name][:2]) for name in datum]) for where in (TRUTH, moved)
    )
    rotation = np.exp(1j * np.angle(np.vdot(true - true.mean(), start - start.mean())))
    for name, point in result.points.items():
        want = start.mean() + rotation * (complex(*TRUTH[name][:2]) - true.mean())
        assert abs(complex(point.x, point.y) - want) < 1e-6
    assert result.defect == 3


@settings(max_examples=6)
@given(st.floats(-7e6, 7e6), st.integers(0, 100))
def test_moving_and_reordering_change_nothing(offset, seed):
    base, other = trilateration(), trilateration()
    for mark in other._marks.values():
        mark.position[0] += offset
    np.random.default_rng(seed).shuffle(other._observations)
    want, got = (network.adjust(rc.Huber()).points["6"] for network in (base, other))
    assert (got.x - offset, got.y, got.sx_mm) == pytest.approx(
        (want.x, want.y, want.sx_mm), abs=1e-5
    )


def test_shift_limits():
    network = trilateration()
    result = network.adjust(rc.L2(), constraints=[rc.MaxShift(0.04)])
    assert result.observations["residual"].abs().max() == pytest.approx(40, abs=1e-5)
    minimax = np.abs(network.adjust(rc.Minimax()).fit.residuals).max()
    with pytest.raises(rc.InfeasibleError, match="distance 1 → 3") as caught:
        network.adjust(rc.L2(), constraints=[rc.MaxShift(0.005)])
    assert caught.value.smallest_limit == pytest.approx(minimax, rel=1e-5)


def test_limits_keep_their_rows_when_others_are_left_out():
    network = trilateration(0, 0)
    network.add("direction", 1, 3, 0, stdev=10)
    network._observations += trilateration()._observations
    with pytest.warns(NetworkWarning, match="one target only"):
        result = network.adjust(rc.L2(), constraints=[rc.MaxShift(0.001, rows=[1])])
    assert result.observations.loc[1, "residual"] == pytest.approx(1, abs=1e-5)
    assert [entry.row for entry in result.left_out] == [0]


@pytest.mark.parametrize("solver", ["interior-point", "highs"])
def test_named_solvers(solver):
    result = trilateration().adjust(rc.L1(), solver)
    assert (result.fit.solver, result.fit.objective) == (solver, pytest.approx(18.333, abs=1e-3))


def test_no_convergence_is_said():
    network = trilateration()
    network._marks["6"].position[0] += 60
    with pytest.warns(rc.ConvergenceWarning, match="converge"):
        result = network.adjust(rc.L2(), max_iter=1)
    assert result.fit.status == "iteration_limit" and "did not converge" in result.notes[0]


def test_levelling_groups_come_from_the_recursion_alone():
    truth, sights = grid(4, ["dh"])
    options = {"fixed": ["0.0"], "seed": 3, "blunders": {70: 0.1}}
    batch = simulate(truth, sights * 2, **options)
    result = simulate(truth, sights, **options).adjust(rc.L1())
    for first in (84, 126):
        group = Network()
        group._observations = batch._observations[first : first + 42]
        result = result.add(group)
    assert result.fit.solver == "dikin"
    assert result.fit.objective == pytest.approx(batch.adjust(rc.L1()).fit.objective, rel=1e-8)
    assert result.outliers["test"].abs().idxmax() == 70


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
def test_a_precise_blunder_is_not_blamed_on_the_observations_that_it_outweighs(loss):
    network = Network()
    network.add_point("A", z=0, fix="z")
    network.add_point("B")
    for value, stdev in ((1.2, 1), (1.0, 4), (1.002, 4), (0.999, 4)):
        network.add("dh", "A", "B", value, stdev=stdev)
    for error in np.linspace(-1e-3, 1e-3, 9):
        network.add("z", "A", None, error, stdev=1)
    assert list(network.adjust(loss).outliers.index) == [0]


def test_a_wild_angle_cannot_collapse_a_short_sight():
    truth = {"A": (0, 0, 0), "B": (100, 0, 0), "C": (0, 100, 0), "P": (1.0, 0.5, 0)}
    sights = [("azimuth", "A", "P"), ("distance", "A", "P")]
    sights += [(kind, end, "P") for end in "BC" for kind in ("distance", "azimuth")]
    network = simulate(truth, sights, fixed="ABC", given="P", seed=0, blunders={0: 100})
    with pytest.warns(NetworkWarning, match="wildly wrong"):
        result = network.adjust(rc.Huber())
    assert list(result.outliers.index) == [0] and worst_error(result, truth) < 0.005


@pytest.mark.parametrize("loss", [rc.Tukey(), rc.Danish(), rc.IGG3()], ids=repr)
def test_redescending_losses_ignore_a_blunder_altogether(loss):
    network = simulate(TRUTH, SIGHTS, fixed=CORNERS, blunders={7: 0.5})
    result = network.adjust(loss)
    assert result.fit.status == "stationary" and worst_error(result, TRUTH) < 1e-6
