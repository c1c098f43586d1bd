"""The interior point's variables for a Euclidean length, and their share of a Newton step.

A head row is t = h + u for a new unknown u ≥ ‖v‖. Its curve and limit give it a linear model
z + dz = f + d (dh + du), like any other row's. Both classes here eliminate du from that model,
which leaves a block of a `ConeHessian` and a right-hand side, so GᵀDG keeps its size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustcvx.arrays import EPS, Array
from robustcvx.solvers.cones import ConeHessian, Cones


class _Vector(NamedTuple):
    """A vector in each cone's space: a number for its head, and the entries for its tail."""

    head: Array
    tail: Array


class ConeBarrier:
    """s = (u, v) and its multiplier y both inside the second-order cone, with s ∘ y → 0.

    The step is that of Nesterov and Todd ("Self-scaled barriers and interior-point methods for
    convex programming", Mathematics of Operations Research 22, 1997), in the notation of
    Vandenberghe ("The CVXOPT linear and quadratic cone program solvers", 2010). The scaling W has
    W y = W⁻¹ s = λ, and linearising λ ∘ λ = μ e gives

        y + dy = p − W⁻² ds,   with p = W⁻¹(λ \\ target).

    W has the eigenvalues η ω and η/ω on (1, ±q) for a unit vector q, and η across q. So with
    r = qᵀdv, W⁻² acts on (du, r) as α [[1, −κ], [−κ, 1]]. Stationarity in u is z_head = y_head:

        du = κ r + (p_head − f − d (dh + κ r)) / (α + d),

    and the tail's z is −y_tail.
    """

    def __init__(self, cones: Cones, weights: Array, u: Array, y: _Vector) -> None:
        self.cones, self.weights, self.u, self.y = cones, weights, u, y

    @classmethod
    def centred(
        cls, cones: Cones, weights: Array, v: Array, slope: Array, mu: float
    ) -> ConeBarrier:
        """The point with s ∘ y = weights μ e whose y_head is the head's slope, or weights μ."""
        dual = np.maximum(slope, weights * mu)
        half = weights * mu / dual / 2
        u = half + np.hypot(half, cones.norms(v))
        return cls(cones, weights, u, _Vector(dual, -v * (dual / u)[cones.owners]))

    def _dot(self, a: _Vector, b: _Vector) -> Array:
        return a.head * b.head + self.cones.sums(a.tail * b.tail)

    def _root_determinant(self, a: _Vector) -> Array:
        length = self.cones.norms(a.tail)
        return np.sqrt(np.maximum(a.head - length, EPS * a.head) * (a.head + length))

    def _scaled(self, a: _Vector, power: int) -> _Vector:
        """W a, or W⁻¹ a for a `power` of −1."""
        owners, along = self.cones.owners, self.cones.sums(self._q * a.tail)
        eta, omega = (self._eta, self._omega) if power > 0 else (1 / self._eta, 1 / self._omega)
        plus, minus = (a.head + along) * omega / 2, (a.head - along) / omega / 2
        tail = (a.tail + self._q * (plus - minus - along)[owners]) * eta[owners]
        return _Vector(eta * (plus + minus), tail)

    def linearise(self, t: Array, z: Array, hessian: ConeHessian) -> None:
        """Put the tails' entries into z, and the blocks into the Hessian."""
        cones, y, owners = self.cones, self.y, self.cones.owners
        self.s = s = _Vector(self.u, t[cones.tails])
        s_size, y_size = self._root_determinant(s), self._root_determinant(y)
        self._products, self._lambda_size = self._dot(s, y), np.sqrt(s_size * y_size)
        twice_gamma = np.sqrt(2 + 2 * self._products / (s_size * y_size))
        length, self._q = cones.polar(s.tail / s_size[owners] - y.tail / y_size[owners])
        self._omega = (s.head / s_size + y.head / y_size + length) / twice_gamma
        self._eta = np.sqrt(s_size / y_size)
        self._lambda = self._scaled(y, 1)
        across, squared = y_size / s_size, self._omega**2
        self._alpha = across * (squared + 1 / squared) / 2
        self._kappa = (squared - 1 / squared) / (squared + 1 / squared)
        self._d = hessian.diagonal[cones.heads]
        hessian.diagonal[cones.heads] = self._alpha * (self._d / (self._alpha + self._d))
        hessian.diagonal[cones.tails], hessian.direction[cones.tails] = across[owners], self._q
        hessian.radial[cones.heads] = across * (across / self._alpha)
        hessian.coupling[cones.heads] = self._kappa
        z[cones.tails] = -y.tail
        self._p = _Vector(np.zeros(len(cones)), np.zeros(len(cones.tails)))

    def complementarity(self, length: float = 0.0) -> float:
        """sᵀy, after a step of this length."""
        if not length:
            return float(self._products.sum())
        s, y = (
            _Vector(self._lambda.head + length * d.head, self._lambda.tail + length * d.tail)
            for d in (self._scaled_ds, self._scaled_dy)
        )
        return float(s.head @ y.head + s.tail @ y.tail)

    def aim(self, mu: float, trust: float) -> None:
        """Aim at μ e, less `trust` times the latest step's second-order term."""
        cones, ds, dy, lam = self.cones, self._scaled_ds, self._scaled_dy, self._lambda
        head = mu * self.weights - trust * self._dot(ds, dy)
        tail = -trust * (ds.head[cones.owners] * dy.tail + dy.head[cones.owners] * ds.tail)
        first = (lam.head * head - cones.sums(lam.tail * tail)) / self._lambda_size**2
        rest = (tail - lam.tail * first[cones.owners]) / lam.head[cones.owners]
        self._p = self._scaled(_Vector(first, rest), -1)

    def reduce(self, model: Array) -> None:
        """Turn the heads' f into the value of z + dz at dt = 0, for heads and tails."""
        cones = self.cones
        self._excess = self._p.head - model[cones.heads]
        share = self._excess / (self._alpha + self._d)
        model[cones.heads] += self._d * share
        radial = self._kappa * self._alpha * share
        model[cones.tails] = -self._p.tail - self._q * radial[cones.owners]

    def follow(self, dt: Array, new_z: Array) -> None:
        """Find du and dy from the step of the affine rows, and add du to the heads' dt."""
        cones, self.dv = self.cones, dt[self.cones.tails]
        along = self._kappa * cones.sums(self._q * self.dv)
        self.du = along + (self._excess - self._d * (dt[cones.heads] + along)) / (
            self._alpha + self._d
        )
        dt[cones.heads] += self.du
        self.dy = _Vector(new_z[cones.heads] - self.y.head, -new_z[cones.tails] - self.y.tail)
        self._scaled_ds = self._scaled(_Vector(self.du, self.dv), -1)
        self._scaled_dy = self._scaled(self.dy, 1)

    def shrinkage(self) -> float:
        """One over the longest step that keeps s and y in their cones."""
        cones, size, worst = self.cones, self._lambda_size, 0.0
        head, tail = self._lambda.head / size, self._lambda.tail / size[cones.owners]
        for step in (self._scaled_ds, self._scaled_dy):
            # The Lorentz transformation that takes λ to e takes the step to (first, rest).
            first = head * step.head - cones.sums(tail * step.tail)
            rest = step.tail - tail * ((first + step.head) / (head + 1))[cones.owners]
            worst = max(worst, float(((cones.norms(rest) - first) / size).max()))
        return worst

    def advance(self, length: float) -> None:
        self.u = self.u + length * self.du
        self.y = _Vector(self.y.head + length * self.dy.head, self.y.tail + length * self.dy.tail)


class SmoothLengths:
    """Cones far from their apex, where Newton's method can take the equation u = ‖v‖ as it is.

    Then du = ‖v‖ − u + qᵀdv with q = v/‖v‖, the tail's z is z_head q, and the curvature across q is
    z_head/‖v‖. A barrier would need u − ‖v‖, which rounding wipes out where v is a gross outlier.
    """

    def __init__(self, cones: Cones, u: Array) -> None:
        self.cones, self.u = cones, u

    def linearise(self, t: Array, z: Array, hessian: ConeHessian) -> None:
        """Put the tails' entries into z, and the blocks into the Hessian."""
        cones = self.cones
        self._lengths, self._q = cones.polar(t[cones.tails])
        miss, slope = self._lengths - self.u, np.maximum(z[cones.heads], 0.0)
        self._miss = np.where(np.abs(miss) > 8 * EPS * self._lengths, miss, 0.0)
        self._d = hessian.diagonal[cones.heads]
        hessian.diagonal[cones.tails] = (slope / self._lengths)[cones.owners]
        hessian.direction[cones.tails] = self._q
        z[cones.tails] = slope[cones.owners] * self._q
        #: What u ≠ ‖v‖ is worth in the objective.
        self.error = float(slope @ np.abs(self._miss))

    def reduce(self, model: Array) -> None:
        """Turn the heads' f into the value of z + dz at dt = 0, for heads and tails."""
        model[self.cones.heads] += self._d * self._miss
        model[self.cones.tails] = model[self.cones.heads][self.cones.owners] * self._q

    def follow(self, dt: Array, new_z: Array) -> None:
        """Find du from the step of the affine rows, and add it to the heads' dt."""
        self._dv = dt[self.cones.tails]
        self.du = self._miss + self.cones.sums(self._q * self._dv)
        dt[self.cones.heads] += self.du

    def shrinkage(self) -> float:
        """One over the longest step that moves no v by more than its length."""
        return float((self.cones.norms(self._dv) / self._lengths).max())

    def advance(self, length: float) -> None:
        self.u = self.u + length * self.du
