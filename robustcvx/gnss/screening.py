"""Gross errors of code, from each epoch's own redundancy.

Huber's loss bounds the pull of a residual, not the leverage of a satellite. Where the code alone
carries the position, one error on a satellite that the geometry leans on can win. Comparing whole
explanations of the misfit does not have that weakness.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from robustcvx.arrays import Array
from robustcvx.gnss.epochs import Epoch, systems_of

# Baarda's critical value: a sound measurement exceeds it once in a thousand times.
_SIGNIFICANT = 3.29
# Beforehand, the odds of a gross error, and its least typical size in standard deviations.
_ODDS, _GROSS = 0.05, 10.0
# How many explanations of each size are followed, and how far behind, in log odds, they may be.
_BEAM, _HOPELESS = 30, 12.0
# The stated noise counts as this many degrees of freedom, and the learnt noise as at most this.
_STATED, _MEMORY = 10.0, 100.0
_UNCHECKED = 1e-9


def screen_code(epochs: Iterable[Epoch]) -> Iterator[Epoch]:
    """Yield the epochs with the likely size of each code value's gross error in `code_doubt`.

    A position and a clock are fitted to the code, and to `second_code` with a clock of its own;
    with `separate_clocks`, each system has its own too.
    If a standardised residual exceeds 3.29, sets of values that might be wrong are compared by
    their posterior probabilities. A value's doubt is the root mean square of its error over those
    sets, so suspects that cannot be told apart share it. Noise above the stated level is learnt
    from earlier epochs, and no later epoch is used.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> (epoch,) = gnss.screen_code(gnss.simulate(1, code_outliers=(0, 50)).epochs)
    >>> epoch.code_doubt.round(-1)
    array([ 0., 50.,  0.,  0.,  0.,  0.,  0.,  0.])
    """
    variance, freedom = 1.0, _STATED
    for epoch in epochs:
        projector, residuals = _misfit(epoch)
        redundancy, misfit = round(projector.trace()), float(residuals @ residuals)
        doubt = np.zeros(len(epoch.code))
        limits = _SIGNIFICANT**2 * variance * np.maximum(projector.diagonal(), _UNCHECKED)
        if (residuals**2 > limits).any():
            scale = np.sqrt(variance)
            errors, misfit = _weigh_explanations(projector, residuals / scale, freedom)
            misfit *= variance
            coded = ~np.isnan(epoch.code)
            errors = errors[: coded.sum()]
            doubt[coded] = np.where(errors > 1, errors * scale, 0.0) * epoch.code_sigma[coded]
        # One epoch that nothing explains must not blind the test for long.
        misfit = min(misfit, _SIGNIFICANT**2 * variance * redundancy)
        variance = max((freedom * variance + misfit) / (freedom + redundancy), 1.0)
        freedom = min(freedom + redundancy, _MEMORY)
        yield replace(epoch, code_doubt=doubt) if doubt.any() or epoch.code_doubt.any() else epoch


def _misfit(epoch: Epoch) -> tuple[Array, Array]:
    """The residual projector and the residuals of both codes, in standard deviations."""
    values = np.stack(np.broadcast_arrays(epoch.code, epoch.second_code))
    signal, owner = np.nonzero(~np.isnan(values))
    if not owner.size:
        return np.zeros((0, 0)), np.zeros(0)
    values, sigma = values[signal, owner], epoch.code_sigma[owner]
    systems = np.unique(systems_of(epoch)[owner], return_inverse=True)[1]
    _, firsts, clock = np.unique(2 * systems + signal, return_index=True, return_inverse=True)
    clocks = np.eye(len(firsts))[clock]
    basis = orth(np.hstack((epoch.directions[owner], clocks)) / sigma[:, None])
    projector = np.eye(len(owner)) - basis @ basis.T
    # Each signal's first value is taken for its clock, to keep the rounding error small.
    return projector, projector @ ((values - values[firsts[clock]]) / sigma)


def _weigh_explanations(projector: Array, residuals: Array, freedom: float) -> tuple[Array, float]:
    """Each value's root-mean-square gross error, and the mean χ² that remains.

    An explanation gives a set of values a further variance τ², as in Box and Tiao's model of
    outliers. The variance of unit weight is integrated out, from a prior of `freedom` degrees, so
    that a noisy epoch is not taken for a faulty one. The best sets grow by one value at a time,
    which is a rank-one change of the projector.
    """
    count, redundancy = len(residuals), round(projector.trace())
    alone = residuals / np.maximum(projector.diagonal(), _UNCHECKED)
    spread = max(_GROSS, abs(alone[np.argmax(alone * residuals)])) ** 2
    power = (freedom + redundancy) / 2

    sets, prior = np.zeros((1, count), dtype=bool), np.zeros(1)
    projectors, rest, misfit = projector[None], residuals[None], np.array([residuals @ residuals])
    scores, squares, misfits = [-power * np.log(freedom + misfit)], [np.zeros((1, count))], [misfit]
    for _ in range(min(redundancy, count // 2)):
        pivots = projectors.diagonal(axis1=1, axis2=2).clip(0) + 1 / spread
        after = (misfit[:, None] - rest**2 / pivots).clip(0)
        priors = prior[:, None] + np.log(_ODDS) - np.log(spread * pivots) / 2
        score = np.where(sets, -np.inf, priors - power * np.log(freedom + after))
        parent, added = np.divmod(np.argsort(-score, axis=None)[: 2 * _BEAM], count)
        grown = sets[parent] | np.eye(count, dtype=bool)[added]
        # The same set is reached in several orders.
        distinct = {
            row.tobytes(): i for i, row in enumerate(grown) if not sets[parent[i], added[i]]
        }
        chosen = sorted(distinct.values())[:_BEAM]
        sets, at = grown[chosen], (parent[chosen], added[chosen])
        if score.max() < max(part.max() for part in scores) - _HOPELESS:
            break
        gain = projectors[at] / pivots[at][:, None]
        rest = rest[at[0]] - gain * rest[at][:, None]
        projectors = projectors[at[0]] - gain[:, :, None] * projectors[at][:, None, :]
        prior, misfit = priors[at], after[at]
        scores.append(score[at])
        squares.append(np.square(sets * spread * rest))
        misfits.append(misfit)

    score = np.concatenate(scores)
    chances = np.exp(score - score.max())
    chances /= chances.sum()
    return np.sqrt(chances @ np.vstack(squares)), float(chances @ np.concatenate(misfits))
