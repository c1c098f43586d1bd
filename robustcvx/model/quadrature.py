"""The integral of a user's function from 0, tabulated by adaptive Gauss-Lobatto quadrature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustcvx.arrays import Array

# Lobatto's rule has both ends among its six nodes, so that no corner can hide next to an end.
_LEGENDRE = np.polynomial.Legendre.basis(5)
_NODES = np.r_[-1.0, _LEGENDRE.deriv().roots(), 1.0]
_WEIGHTS = 2 / (30 * _LEGENDRE(_NODES) ** 2)
# A cell is halved until that changes its integral by less than this share of the sum so far.
_ACCURACY = 1e-13
# So many halvings take a cell around a jump to that accuracy.
_MOST_HALVINGS = 45
# A function that is mostly rounding would have every cell halved for ever.
_MOST_CELLS = 20_000


class Antiderivative:
    """F(u) = ∫ f from 0 to u, for u from 0 to the last of some rising positive `edges`."""

    def __init__(self, f: Callable[[Array], Array], edges: Array) -> None:
        self.f, edges = f, np.r_[0.0, edges]
        for _ in range(_MOST_HALVINGS):
            low, high = edges[:-1], edges[1:]
            middle, whole = (low + high) / 2, self._over(low, high)
            change = np.abs(self._over(low, middle) + self._over(middle, high) - whole)
            is_coarse = change > _ACCURACY * np.cumsum(np.abs(whole))
            if not is_coarse.any() or len(edges) > _MOST_CELLS:
                break
            edges = np.union1d(edges, middle[is_coarse])
        self.edges, self.sums = edges, np.r_[0.0, np.cumsum(self._over(edges[:-1], edges[1:]))]

    def _over(self, low: Array, high: Array) -> Array:
        middle, half = (low + high) / 2, (high - low) / 2
        values = (
            w * self.f(middle + node * half) for node, w in zip(_NODES, _WEIGHTS, strict=True)
        )
        return half * sum(values)

    def __call__(self, u: Array) -> Array:
        u = np.minimum(u, self.edges[-1])
        cell = self.edges.searchsorted(u, side="right") - 1
        return self.sums[cell] + self._over(self.edges[cell], u)
