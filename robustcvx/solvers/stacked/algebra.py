"""Products, solves and medians along the first axis of a stack."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Mask


def only(chosen: Mask, *stacks: Any) -> list[Any]:
    """Each of the stacks, cut down to the chosen problems."""
    return [stack[chosen] for stack in stacks]


def times(matrices: Array, vectors: Array) -> Array:
    """M v for each problem."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def left_times(vectors: Array, matrices: Array) -> Array:
    """vᵀ M for each problem."""
    return (vectors[:, None, :] @ matrices)[:, 0]


def dots(one: Array, other: Array) -> Array:
    return np.einsum("ki,ki->k", one, other)


def solve_normal(G: Array, weights: Array, forces: Array) -> Array:
    """(GᵀDG)⁻¹Gᵀ forces for each problem. One that is singular must not stop the others."""
    matrices = np.nan_to_num((G * weights[:, :, None]).transpose(0, 2, 1) @ G, copy=False)
    diagonals = np.einsum("kii->ki", matrices)
    diagonals += 1e-14 * diagonals.max(axis=1, keepdims=True) + 1e-300
    return np.asarray(np.linalg.solve(matrices, left_times(forces, G)[:, :, None]))[:, :, 0]


def median_rows(values: Array, weights: Array) -> Indices:
    """For each problem the two rows whose mean is the median, a weight of 2 counting twice."""
    order = values.argsort(axis=1)
    below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    half = below[:, -1:] / 2
    places = [(below >= half * share).argmax(axis=1) for share in (1 - 1e-12, 1 + 1e-12)]
    return np.take_along_axis(order, np.column_stack(places), axis=1)


def medians(values: Array, weights: Array) -> Array:
    return np.take_along_axis(values, median_rows(values, weights), axis=1).mean(axis=1)
