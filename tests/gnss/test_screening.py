from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx import gnss


def flight(count, seed=0, **options):
    return gnss.simulate(count, seed=seed, **{"code_outliers": (), "phase_outliers": (), **options})


def screened(epoch, **changes):
    return next(gnss.screen_code([replace(epoch, **changes)]))


def first_error(run, epoch):
    return run.errors(gnss.position([epoch]))[0]


def test_the_doubts_are_those_of_every_explanation_written_out():
    epoch = flight(1, satellites=6, code_outliers=(0, 0, 25)).epochs[0]
    design = np.c_[epoch.directions, np.ones(6)]
    null = np.linalg.svd(design)[0][:, 4:]
    misclosure = null.T @ epoch.code
    single = null @ misclosure / (null**2).sum(axis=1)
    spread = max(100, single[np.argmax(single * (null @ misclosure))] ** 2)
    chances, squares = [], []
    for wrong in (list(chosen) for size in range(3) for chosen in combinations(range(6), size)):
        extra = spread * np.isin(range(6), wrong)
        covariance = null.T * (1 + extra) @ null
        solved = np.linalg.solve(covariance, misclosure)
        # Student's density, with 10 degrees of freedom, in two dimensions.
        density = (10 + misclosure @ solved) ** -6 / np.sqrt(np.linalg.det(covariance))
        chances.append(0.05 ** len(wrong) * density)
        squares.append((extra * (null @ solved)) ** 2)
    expected = np.sqrt(np.average(squares, axis=0, weights=chances))
    assert expected.max() > 10
    assert screened(epoch).code_doubt == pytest.approx(expected * (expected > 1), rel=1e-6)


@given(seed=st.integers(0, 10**6), channel=st.integers(0, 6), size=st.sampled_from([40, -1e3, 1e6]))
def test_a_second_code_places_an_error_on_any_satellite(seed, channel, size):
    run = flight(1, seed, satellites=7)
    epoch = run.epochs[0]
    second = (
        epoch.directions @ run.baseline[0] + 1234 + np.random.default_rng([seed, 1]).normal(size=7)
    )
    epoch.code[channel] += size
    epoch = screened(epoch, second_code=second)
    assert epoch.code_doubt[channel] == pytest.approx(abs(size), abs=8, rel=1e-3)
    without = replace(epoch, code=np.where(np.arange(7) == channel, np.nan, epoch.code))
    track = gnss.position([epoch])
    assert track.baseline == pytest.approx(gnss.position([without]).baseline, abs=2)
    assert epoch.satellites[channel] in track.flagged[0]


def test_an_error_on_a_satellite_of_high_leverage_does_not_win():
    plain, better = [], []
    for channel in range(7):
        run = flight(1, satellites=7, code_outliers=100 * np.eye(7)[channel])
        plain.append(first_error(run, run.epochs[0]))
        better.append(first_error(run, screened(run.epochs[0])))
    assert max(plain) > 50 and max(better) < 10


def test_a_bad_second_code_costs_the_first_nothing():
    epoch = flight(1).epochs[0]
    second = epoch.code + np.array([0, 0, 300, 0, np.nan, 0, 0, 0])
    assert not screened(epoch, second_code=second).code_doubt.any()


def test_suspects_that_cannot_be_told_apart_show_in_the_covariance():
    run = flight(1, satellites=5, code_outliers=(0, 200))
    epoch = screened(run.epochs[0])
    assert (epoch.code_doubt > 10).all()
    track = gnss.position([epoch])
    assert 20 < run.errors(track)[0] < 3 * np.sqrt(track.covariance[0].trace())


def test_a_hopeless_epoch_is_skipped_with_its_reason():
    epochs = flight(2, satellites=5).epochs
    epochs[0].code[1] += 4e6
    (skip,) = gnss.position(gnss.screen_code(epochs)).skipped
    assert skip.epoch == 0 and "gross errors of code" in skip.reason


@pytest.mark.parametrize("noise", [1, 5])
def test_sound_code_is_left_alone_once_its_noise_is_learnt(noise):
    epochs = [replace(epoch, code_sigma=1) for epoch in flight(300, code_sigma=noise).epochs]
    doubted = [epoch.code_doubt.any() for epoch in gnss.screen_code(epochs)]
    # Eight tests at one in a thousand each.
    assert np.mean(doubted[100:]) < 0.04


@pytest.mark.parametrize("code_only", [False, True])
def test_the_problem_states_the_doubts_and_least_squares_ignores_them(code_only):
    raw = flight(12, code_outliers=(0, 12, 0, 0, 8)).epochs
    epochs, mode = list(gnss.screen_code(raw)), {"code_only": code_only}
    track = gnss.position(epochs, smoothed=True, tol=1e-9, **mode)
    problem = gnss.to_problem(epochs, **mode)
    assert problem.sigma.max() > 5
    assert rc.solve(problem, "clarabel", tol=1e-10).x == pytest.approx(track.unknowns, abs=1e-4)
    assert gnss.to_problem(epochs, "l2", **mode).sigma.max() == 1
    squares = (gnss.position(part, "l2", **mode).baseline for part in (raw, epochs))
    assert np.array_equal(*squares)


def test_no_later_epoch_is_used():
    epochs = flight(20, code_outliers=(0, 12)).epochs
    short, full = (
        [e.code_doubt.max() for e in gnss.screen_code(part)] for part in (epochs[:5], epochs)
    )
    assert np.array_equal(short, full[:5]) and np.any(short)


def test_bad_doubts_are_named():
    with pytest.raises(rc.InputError, match="code_doubt must be"):
        replace(flight(1).epochs[0], code_doubt=-1)
