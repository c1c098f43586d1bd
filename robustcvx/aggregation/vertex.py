"""From a point close to an L1 or quantile optimum to the vertex itself, by exchanging rows.

It is the simplex method with long steps, on a sum with a linear term: I. Barrodale and F. D. K.
Roberts, "An improved algorithm for discrete ℓ1 linear approximation", SIAM J. Numer. Anal. 10
(1973), 839–848.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf

from robustcvx.arrays import Array, Indices


def find_vertex(G: Array, t: Array, weights: Array, linear: Array) -> tuple[Array, Array] | None:
    """The ξ near 0 that minimises Σ weights |t − G ξ| − linear · ξ, and its dual values in [−1, 1].

    None if the sum falls without end, or if these rows do not lead to a vertex quickly.
    """
    count, size = G.shape
    basis = _nearest_basis(G, t)
    if basis is None:
        return None
    inverse = np.linalg.inv(G[basis])
    # Ties would let the exchanges go round in circles, so they are broken at random.
    moved = t + 1e-10 * np.random.default_rng(0).uniform(-1, 1, count)
    moved -= G @ (inverse @ moved[basis])
    forces = np.copysign(weights, moved)
    forces[basis] = 0.0
    descent = linear + forces @ G
    columns, rows = np.zeros((size, 2)), np.zeros((2, size))
    # The edges' lengths only rank the exchanges, so they may be a few turns old.
    stale = size // 50 + 2
    for turn in range(20 * size + 50):
        held = descent @ inverse
        excess = np.abs(held) - weights[basis] * (1 + 1e-11)
        if not turn % stale:
            lengths = np.sqrt(np.einsum("ij,ij->j", inverse, inverse))
        place = (excess / lengths).argmax()
        if not excess[place] > 0:
            forces[basis] = -held
            point: Array = np.linalg.solve(G[basis], t[basis]).astype(float)
            return point, np.clip(forces / weights, -1, 1)
        edge = inverse[:, place].copy()
        sign = 1.0 if held[place] > 0 else -1.0
        change = G @ (sign * edge)
        rises = forces * change
        ahead = (rises > 0).nonzero()[0]
        ahead = ahead[(moved[ahead] / change[ahead]).argsort()]
        passed = int(rises[ahead].cumsum().searchsorted(excess[place] / 2))
        if passed == len(ahead):
            return None
        entering, leaving, crossed = ahead[passed], basis[place], ahead[:passed]
        moved -= moved[entering] / change[entering] * change
        forces[leaving] = -sign * weights[leaving]
        descent += forces[leaving] * G[leaving] - forces[entering] * G[entering]
        if passed:
            descent -= 2 * forces[crossed] @ G[crossed]
            forces[crossed] *= -1
        forces[entering], basis[place] = 0.0, entering
        row = G[entering] @ inverse
        edge /= row[place]
        # A product with an inner dimension of 1 would not go to BLAS.
        columns[:, 0], rows[0] = edge, row
        inverse -= columns @ rows
        inverse[:, place] = edge
    return None


def _nearest_basis(G: Array, t: Array) -> Indices | None:
    """Independent rows with small residuals, as pivoting picks them."""
    count, size = G.shape
    if count < size:
        return None
    sizes = np.abs(t)
    near = max(float(np.partition(sizes, size - 1)[size - 1]), 1e-10)
    factors = 1 / (1 + np.minimum(sizes / near, 1e4) ** 2)
    upper, swaps, _ = dgetrf(G * factors[:, None])
    order = np.arange(count)
    for step, other in enumerate(swaps):
        order[step], order[other] = order[other], order[step]
    basis = order[:size]
    pivots = np.abs(upper.diagonal()) / factors[basis]
    return basis if (pivots > 1e-9 * np.abs(G[basis]).max(axis=1)).all() else None
