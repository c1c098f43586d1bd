"""Similarity transformations in closed form, as start values."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices

# With half the points wrong, all of so many triples hold a wrong one with a chance of 1e-12.
_SUBSETS = 210
# More points than this change a median too little to matter.
_MOST_JUDGED = 500


@dataclass(frozen=True)
class Similarity:
    """p ↦ translation + scale · rotation p. The fields may be stacks of transformations."""

    scale: Any
    rotation: Array
    translation: Array

    def __call__(self, points: Array) -> Array:
        scale = np.asarray(self.scale)[..., None, None]
        return scale * points @ self.rotation.mT + self.translation[..., None, :]


def procrustes(source: Array, target: Array, *, scaled: bool) -> Similarity:
    """The least-squares similarity, or rigid motion, for one set of points or a stack of sets.

    References
    ----------
    Umeyama, S. (1991). Least-squares estimation of transformation parameters between two point
    patterns. IEEE Transactions on Pattern Analysis and Machine Intelligence 13, 376-380.
    """
    old, new = source.mean(axis=-2, keepdims=True), target.mean(axis=-2, keepdims=True)
    left, values, right = np.linalg.svd((target - new).mT @ (source - old))
    # The last axis is turned round where the best orthogonal matrix would be a reflection.
    signs = np.ones_like(values)
    signs[..., -1] = np.sign(np.linalg.det(left @ right))
    rotation = left * signs[..., None, :] @ right
    spread = np.maximum(((source - old) ** 2).sum(axis=(-2, -1)), np.finfo(float).tiny)
    scale = np.asarray((values * signs).sum(axis=-1) / spread if scaled else np.ones_like(spread))
    translation = new - scale[..., None, None] * old @ rotation.mT
    return Similarity(scale, rotation, translation[..., 0, :])


def subsets(count: int, size: int) -> Indices:
    """All subsets of this size, or a fixed random choice of them, one to a row."""
    if math.comb(count, size) <= _SUBSETS:
        return np.array(list(itertools.combinations(range(count), size)))
    random = np.random.default_rng(0)
    return np.array([random.choice(count, size, replace=False) for _ in range(_SUBSETS)])


def majority(count: int, needed: int) -> int:
    """How many points must agree, if any `needed` of them can be fitted exactly."""
    return min((count + needed + 1) // 2, count)


def least_median_similarity(source: Array, target: Array, *, scaled: bool) -> Similarity:
    """The similarity that fits a majority of the points best, however wrong the others are.

    References
    ----------
    Rousseeuw, P. J. (1984). Least median of squares regression. Journal of the American
    Statistical Association 79, 871-880.
    """
    step = math.ceil(len(source) / _MOST_JUDGED)
    source, target = source[::step], target[::step]
    count, size = source.shape
    chosen, enough = subsets(count, min(size, count)), majority(count, 2)
    stack = procrustes(source[chosen], target[chosen], scaled=scaled)
    lengths = np.linalg.norm(target - stack(source), axis=-1)
    best = lengths[np.sort(lengths)[:, enough - 1].argmin()]
    closest = np.argsort(best)[:enough]
    return procrustes(source[closest], target[closest], scaled=scaled)
