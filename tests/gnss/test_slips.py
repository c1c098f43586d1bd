from dataclasses import replace

import numpy as np
import pytest

from robustcvx import gnss

CYCLE = 0.1903


def flight(count=40, **options):
    return gnss.simulate(count, phase_outliers=(), phase_sigma=0.003, **options)


def slip(epochs, start, channel, cycles):
    for epoch in epochs[start:]:
        epoch.phase[channel] += cycles * CYCLE


def found(epochs):
    marked = gnss.mark_slips(epochs)
    return {
        k: {e.satellites.index(s) for s in e.slipped} for k, e in enumerate(marked) if e.slipped
    }


@pytest.mark.parametrize("interval", [1, 30])
def test_noise_and_code_outliers_raise_no_alarm(interval):
    epochs = flight(300, interval=interval, code_outliers=(0, 20, 0, 0, 8)).epochs
    assert found(epochs) == {}


@pytest.mark.parametrize("cycles", [0.5, -1, 1e6])
@pytest.mark.parametrize("channel", range(8))
def test_one_slip_is_named(channel, cycles):
    epochs = flight(25).epochs
    slip(epochs, 20, channel, cycles)
    assert found(epochs) == {20: {channel}}


def test_two_slips_at_once_are_both_among_the_suspects():
    epochs = flight().epochs
    slip(epochs, 20, 1, 3)
    slip(epochs, 20, 6, -7)
    suspects = found(epochs)
    assert list(suspects) == [20]
    assert {1, 6} <= suspects[20] and len(suspects[20]) <= 4


@pytest.mark.parametrize(("satellites", "expected"), [(5, {0, 1, 2, 3, 4}), (4, {2})])
def test_few_satellites_restart_every_suspect(satellites, expected):
    epochs = flight(satellites=satellites).epochs
    slip(epochs, 20, 2, 100)
    assert found(epochs) == {20: expected}


def test_a_flagged_slip_does_not_spoil_the_test_of_the_others():
    epochs = flight().epochs
    slip(epochs, 20, 0, 50)
    epochs[20] = replace(epochs[20], slipped=epochs[20].satellites[:1])
    assert found(epochs) == {20: {0}}


def test_a_marked_slip_leaves_the_track_as_it_was():
    clean, slipped = flight(100), flight(100)
    slip(slipped.epochs, 50, 3, 20)
    expected = gnss.position(clean.epochs).baseline
    marked = gnss.position(gnss.mark_slips(slipped.epochs)).baseline
    assert np.abs(marked - expected).max() < 0.2
    assert np.abs(gnss.position(slipped.epochs).baseline - expected).max() > 0.5
