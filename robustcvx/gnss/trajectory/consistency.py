"""What code, Doppler and phase say of each other. No position enters these tests."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.gnss.trajectory.measurements import Measurements

# The median absolute deviation of a normal variable, and the standard error of a median of one.
_MAD, _MEDIAN_ERROR = 0.6745, 1.2533
# Metres, and metres a second: how far a change of phase may stray from Doppler and from the code.
_PHASE_NOISE, _DOPPLER_NOISE, _CODE_NOISE = 0.05, 0.25, 10.0
# A step of the clock is this many standard errors, and this many metres.
_SIGNIFICANT, _SMALLEST_STEP = 5.0, 1.0
# A clock that steps in more than this share of the intervals does not follow its drift at all.
_MOST_STEPS = 0.1
# The fewest satellites whose median stands for the clock.
_FEWEST = 3


def group_medians(values: Array, groups: Indices, count: int) -> tuple[Array, Indices]:
    """The median of each group's numbers, or NaN, and how many it has."""
    known = ~np.isnan(values)
    values, groups = values[known], groups[known]
    sizes = np.bincount(groups, minlength=count)
    ordered, starts = (
        np.append(values[np.lexsort((values, groups))], np.nan),
        sizes.cumsum() - sizes,
    )
    medians = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return np.where(sizes > 0, medians, np.nan), sizes


def successive(data: Measurements) -> Indices:
    """The entries whose satellite was also in view at the epoch before."""
    return 1 + np.flatnonzero((np.diff(data.epoch) == 1) & (np.diff(data.satellite) == 0))


def _beyond_doppler(data: Measurements, ranges: Array, later: Indices) -> Array:
    """The change of a range since the epoch before, less the integral of its Doppler."""
    epoch = data.epoch[later]
    mean_rate = (data.rate[later] + data.rate[later - 1]) / 2
    clock, time = (values[epoch] - values[epoch - 1] for values in (data.rough_clock, data.time))
    return ranges[later] - ranges[later - 1] + clock - time * mean_rate


def sound_phase(data: Measurements) -> Indices:
    """The entries whose change of phase agrees with Doppler, or without it with the code."""
    later = np.flatnonzero(data.continues & ~np.isnan(np.diff(data.phase, prepend=np.nan)))
    epoch = data.epoch[later]
    misfit = _beyond_doppler(data, data.phase, later)
    against_code = np.diff(data.phase - data.code)[later - 1]
    # The phase may have a clock of its own.
    for values in (misfit, against_code):
        values -= group_medians(values, epoch, len(data.time))[0][epoch]
    limit = _PHASE_NOISE + _DOPPLER_NOISE * np.diff(data.time)[epoch - 1]
    sound = np.where(np.isnan(misfit), np.abs(against_code) < _CODE_NOISE, np.abs(misfit) < limit)
    later, epoch = later[sound], epoch[sound]
    # A lone change would only set that clock.
    return later[np.bincount(epoch)[epoch] > 1]


def steady_clock(data: Measurements) -> Mask:
    """For each interval, whether the code's clock advanced as Doppler's drift says.

    Receivers step or steer their clocks, and phones may set theirs anew at every epoch. That shows
    as a part of code less integrated Doppler which all satellites share.
    """
    later, count = successive(data), len(data.time)
    epoch, misfit = data.epoch[later], _beyond_doppler(data, data.code, later)
    common, sizes = group_medians(misfit, epoch, count)
    tested = sizes >= _FEWEST
    if not tested.any():
        return tested[1:]
    spread = group_medians(np.abs(misfit - common[epoch]), epoch, count)[0] / _MAD
    spread = np.fmax(spread, np.median(spread[tested]))
    error = _MEDIAN_ERROR * spread / np.sqrt(sizes.clip(1))
    steps = tested & (np.abs(common) > np.maximum(_SIGNIFICANT * error, _SMALLEST_STEP))
    return (tested & ~steps & (steps.sum() <= _MOST_STEPS * tested.sum()))[1:]
