"""Fuchs' robust total least squares: a descent from one start.

The data are M = [W Q]. The columns W carry errors of equal size, and the orthonormal Q none. A
plane is M z = 0, and c is the part of z that goes with W, scaled so that its largest entry is 1.
For a given plane, the least Σ huber(corrections) that brings a row with the miss t = m·z onto it is

    λ t − λ² ‖c‖²/2,   with λ = clip(t/‖c‖², −h, h).

Cell j moves by −λ cⱼ, and the cell with the largest |cⱼ| takes whatever is left of t.

Where the errors differ from cell to cell, all this holds row by row, with cⱼ times the cell's
standard deviation in place of cⱼ, and h over the largest such product in place of h.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustcvx.arrays import EPS, Array, Indices
from robustcvx.linalg.matrices import column_squares, gram, magnitudes
from robustcvx.linalg.normal import cholesky_solve

_MAX_ITER = 300
_STATIONARY = 1e-12
_STEPS_IN_BASIN = 3
# The variance of a row none of whose noisy cells has a coefficient.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Cloud:
    """The matrix M, of which the first `noisy` columns carry errors, and positive row weights.

    The other columns are orthonormal under those weights. `variances` holds the variance of each
    noisy cell, if they are not all 1.
    """

    M: Array
    noisy: int
    weights: Array
    variances: Array | None = None

    @property
    def row_precisions(self) -> Array:
        """The weights over each row's mean variance, for a start that takes its cells alike."""
        variances = 1.0 if self.variances is None else self.variances.mean(axis=1)
        return self.weights / variances

    def reweighted(self, weights: Array) -> Cloud:
        """The rows whose new weight is positive. Only `alternate` cannot work on the result."""
        rows = slice(None) if weights.all() else np.flatnonzero(weights)
        variances = None if self.variances is None else self.variances[rows]
        return Cloud(self.M[rows], self.noisy, weights[rows], variances)


class Plane:
    """One z, with the best corrections for it under the threshold h."""

    def __init__(self, cloud: Cloud, z: Array, h: float) -> None:
        self.cloud, self.h = cloud, h
        #: The column with the largest coefficient, at which z is held at 1.
        self.lead = int(np.abs(z[: cloud.noisy]).argmax())
        self.z = z / z[self.lead]
        self.c = self.z[: cloud.noisy]
        self.t = cloud.M @ self.z
        #: The variance of t, the column that takes an outlier, and the limit on λ: for all rows
        #: alike, or for each.
        self.square: Any = float(self.c @ self.c)
        self.culprits: Any = self.lead
        self.limit: Any = h
        if cloud.variances is not None:
            shares = cloud.variances * self.c**2
            self.square, self.culprits = np.maximum(shares.sum(axis=1), _TINY), shares.argmax(1)
            self.limit = h / np.sqrt(np.maximum(shares.max(axis=1), _TINY))
        self.pulls = np.minimum(np.maximum(self.t / self.square, -self.limit), self.limit)
        self.outlying = np.abs(self.pulls) == self.limit
        self.forces = cloud.weights * self.pulls

    @cached_property
    def costs(self) -> Array:
        return self.forces * (self.t - self.pulls * (self.square / 2))

    @property
    def objective(self) -> float:
        return float(self.costs.sum())

    @property
    def distances(self) -> Array:
        """Each row's distance from the plane."""
        return np.abs(self.t) / np.sqrt(self.square)

    @property
    def outliers(self) -> Array:
        """What is left of each t beyond ordinary noise, which its culprit takes."""
        return np.where(self.outlying, self.t - self.square * self.pulls, 0.0)

    @cached_property
    def noise(self) -> Array:
        """The rounding in t."""
        return 4 * EPS * magnitudes(self.cloud.M, self.z)

    @property
    def moves(self) -> Array:
        """What each noisy cell holds of ordinary noise."""
        moves = np.outer(self.pulls, self.c)
        return moves if self.cloud.variances is None else moves * self.cloud.variances

    @cached_property
    def strays(self) -> Indices:
        """The outlying rows whose culprit is not the leading column."""
        return np.flatnonzero(self.outlying & (self.culprits != self.lead))

    @cached_property
    def free(self) -> Array:
        """The corrected data without the leading column, which stays at 1 in z."""
        corrected = np.delete(self.cloud.M, self.lead, axis=1)
        corrected[:, : len(self.c) - 1] -= np.delete(self.moves, self.lead, axis=1)
        if len(rows := self.strays):
            columns = self.culprits[rows]
            sizes = self.outliers[rows] / self.c[columns]
            corrected[rows, columns - (columns > self.lead)] -= sizes
        return corrected

    @cached_property
    def gradient(self) -> Array:
        return self.forces @ self.free

    @cached_property
    def stationarity(self) -> float:
        """The largest cosine between λ and a corrected column, beyond rounding; 0 at a minimum."""
        doubt = np.where(np.abs(self.t) - self.noise < self.limit * self.square, self.noise, 0.0)
        excess = np.abs(self.gradient) - (self.cloud.weights * doubt / self.square) @ np.abs(
            self.free
        )
        lengths = np.sqrt(
            column_squares(self.free, self.cloud.weights) * (self.forces @ self.pulls)
        )
        return float((excess[excess > 0] / lengths[excess > 0]).max(initial=0.0))

    def rise_to(self, other: Plane) -> float:
        """The change in the objective, summed so that a gross outlier does not swamp it."""
        rises = other.costs - self.costs
        if other.lead == self.lead:
            moves = self.cloud.M @ (other.z - self.z)
            straight = self.forces * (moves - self.pulls * ((other.square - self.square) / 2))
            rises = np.where(self.outlying & (self.pulls == other.pulls), straight, rises)
        return float(rises.sum())


def alternate(plane: Plane) -> Plane:
    """Fuchs' step: take the outliers out of the data, and fit what is left by plain TLS."""
    cloud, k = plane.cloud, plane.cloud.noisy
    if cloud.variances is not None:
        return plane  # Plain TLS then has no closed form, and Newton's steps go alone.
    cleaned, exact = cloud.M[:, :k].copy(), cloud.M[:, k:]
    rest = plane.z.copy()
    rest[plane.lead] = 0.0
    kept = plane.square * plane.pulls - cloud.M @ rest
    cleaned[:, plane.lead] = np.where(plane.outlying, kept, cleaned[:, plane.lead])
    explained = (exact.T * cloud.weights) @ cleaned
    cleaned -= exact @ explained
    c = np.linalg.eigh(gram(cleaned, cloud.weights))[1][:, 0]
    return Plane(cloud, np.concatenate([c, -explained @ c]), plane.h)


def _newton_direction(plane: Plane) -> Array | None:
    """Newton's direction for z, bent towards reweighted least squares where it must be."""
    k, variances = plane.cloud.noisy - 1, plane.cloud.variances
    rows = plane.free.copy()
    rows[:, :k] -= np.delete(plane.moves, plane.lead, axis=1)
    concave = _stray_curvature(plane)
    squares = plane.forces * plane.pulls
    own = squares.sum() if variances is None else np.delete(squares @ variances, plane.lead)
    concave[range(k), range(k)] += own
    hessian = gram(rows, plane.cloud.weights * ~plane.outlying / plane.square) - concave
    faded = np.divide(plane.forces, plane.t, out=np.zeros(len(rows)), where=plane.outlying)
    missing = gram(plane.free, faded) + concave
    for share in (1e-10, 1e-4, 1e-2, 0.3, 1.001 if variances is None else 1.0):
        try:
            lower = np.asarray(np.linalg.cholesky(hessian + share * missing))
        except np.linalg.LinAlgError:
            continue
        return np.insert(-cholesky_solve(lower, plane.gradient), plane.lead, 0.0)
    return None


def _stray_curvature(plane: Plane) -> Array:
    """What the Hessian loses because an outlying row's λ = ±h/|σ cₗ| moves with its culprit's cₗ.

    The cost λ t − λ² q/2 has the mixed derivative v = m − 2 λ σ² c by λ and z, and λ′ = −λ/cₗ. So
    it loses (λ/cₗ)(v eₗᵀ + eₗ vᵀ) − (λ/cₗ²)(2 t − 3 λ q) eₗ eₗᵀ.
    """
    size, rows = len(plane.z), plane.strays
    if not len(rows):
        return np.zeros((size - 1, size - 1))
    columns, mixed = plane.culprits[rows], plane.cloud.M[rows]
    mixed[:, : len(plane.c)] -= 2 * plane.moves[rows]
    rest = 2 * plane.t[rows] - 3 * (plane.pulls * plane.square)[rows]
    mixed[range(len(rows)), columns] -= rest / plane.c[columns] / 2
    half = np.zeros((size, size))
    np.add.at(half, columns, mixed * (plane.forces[rows] / plane.c[columns])[:, None])
    return np.delete(np.delete(half + half.T, plane.lead, axis=0), plane.lead, axis=1)


def newton_step(plane: Plane, keep_lead: bool = False) -> Plane:
    """A Newton step, halved until it descends; or `plane` itself."""
    direction = _newton_direction(plane)
    if direction is None:
        return plane
    rounding = float(np.abs(plane.forces) @ np.where(plane.outlying, 0.0, plane.noise))
    rounding += 16 * EPS * float((plane.square * plane.forces) @ plane.pulls)
    rounding += 16 * EPS * float(plane.costs[plane.strays].sum())
    for halvings in range(50):
        trial = Plane(plane.cloud, plane.z + direction / 2**halvings, plane.h)
        if keep_lead and trial.lead != plane.lead:
            continue
        rise = plane.rise_to(trial)
        # The last steps are too small for the objective to tell, but the gradient can.
        if rise < -rounding or (rise <= rounding and trial.stationarity < 0.9 * plane.stationarity):
            return trial
    return plane


def descend(plane: Plane) -> tuple[Plane, list[float]]:
    """Go down to a stationary point. Returns it, and the objective from the start on."""
    objectives = [plane.objective]
    while len(objectives) <= _MAX_ITER and plane.stationarity > _STATIONARY:
        # Each leading column has a basin of its own, which a long early step could leap over.
        keep_lead = len(objectives) <= _STEPS_IN_BASIN
        trial = alternate(plane)
        descends = plane.rise_to(trial) < 0 and not (keep_lead and trial.lead != plane.lead)
        new = newton_step(trial if descends else plane, keep_lead)
        if new is plane and keep_lead:
            new = newton_step(trial if plane.rise_to(trial) < 0 else plane, False)
        if new is plane:
            break
        plane = new
        objectives.append(plane.objective)
    return plane, objectives


def narrow(plane: Plane) -> tuple[Plane, list[float]]:
    """`descend`, by way of wider thresholds where too few rows are inside this one."""
    size, h = len(plane.z), plane.h
    misses = np.sort(np.abs(plane.t) / plane.square * (h / plane.limit if h < np.inf else 1.0))
    wide = float(misses[min((len(misses) + size) // 2, len(misses) - 1)]) / 10
    start = plane
    while wide > 10 * h:
        plane = descend(Plane(plane.cloud, plane.z, wide))[0]
        wide /= 10
    return descend(plane if plane is start else Plane(plane.cloud, plane.z, h))
