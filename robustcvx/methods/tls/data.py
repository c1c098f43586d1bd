"""The data of a total least squares fit: checked, and standardised for the descent."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing
from robustcvx.fitting.solve import solve_quietly
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense, column_peaks
from robustcvx.methods.tls.deviations import as_deviations
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.solvers.total_least_squares import Cloud, Plane
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import Scale
from robustcvx.standardise.sizes import NORMAL_MEDIAN, ROUNDING, lower_median, weighted_median
from robustcvx.standardise.start import rough_fit
from robustcvx.text import printable


class TLSData:
    """[A y] as a `Cloud`: the noisy columns centred and over their sigma, then the exact ones.

    `table` and `cloud` hold the rows that have a weight, and `whole` is the cloud of all rows.
    """

    def __init__(self, problem: Problem, sigma: Any, exact_columns: Any) -> None:
        self.problem, self.used = problem, np.flatnonzero(problem.row_weights)
        table = np.column_stack([as_dense(problem.A), problem.y])
        self.table, weights = table[self.used], problem.row_weights[self.used]
        rows, size = len(weights), problem.A.shape[1]
        self.exact = as_exact_columns(exact_columns, problem)
        self.noisy = np.setdiff1d(np.arange(size + 1), self.exact)
        self.given_sigma = as_deviations(sigma, problem, self.exact)
        given = np.ones(size + 1) if sigma is None else self.given_sigma
        #: A typical standard deviation for each noisy column, and each cell's variance over it.
        self.sigma, self.variances = given[..., self.noisy], None
        if given.ndim == 2:
            cells = self.sigma
            self.sigma = np.array([lower_median(column[column > 0]) for column in cells.T])
            self.variances = (cells / self.sigma) ** 2
        dependent = find_basis(self.table[:, :size], np.ones(rows)).dependent
        if len(dependent):
            columns = listing(
                f"'{printable(problem.labels[j])}'" if problem.names else j for j in dependent
            )
            cause = f"columns {columns} of A are linearly dependent"
            cause = f"column {columns} of A is zero" if len(dependent) == 1 else cause
            raise InputError(f"there is no total least squares solution: {cause}")
        fixed, centred = self.table[:, self.exact], self.table[:, self.noisy]
        self.centres = np.zeros((len(self.exact), len(self.noisy)))
        self.to_exact = np.zeros((0, 0))
        if len(self.exact):
            self.centres = np.column_stack([rough_regression(fixed, v, weights) for v in centred.T])
            self.to_exact = find_basis(fixed, weights).transform / np.sqrt(weights.sum())
        self.whole = self._cloud(table, problem.row_weights)
        self.cloud = self.whole.reweighted(problem.row_weights)

    def _cloud(self, table: Array, weights: Array) -> Cloud:
        fixed = table[:, self.exact]
        centred = (table[:, self.noisy] - fixed @ self.centres) / self.sigma
        M = np.asfortranarray(np.hstack([centred, fixed @ self.to_exact]))
        return Cloud(M, len(self.noisy), weights, self.variances)

    def normal(self, x: Array) -> Array:
        """The cloud's z for the user's x."""
        whole = np.append(x, -1.0)
        fixed = np.linalg.solve(self.to_exact, whole[self.exact] + self.centres @ whole[self.noisy])
        return np.concatenate([whole[self.noisy] * self.sigma, fixed])

    def unknowns(self, plane: Plane) -> Array:
        """The user's x for a plane that is not vertical."""
        whole = np.zeros(self.table.shape[1])
        whole[self.noisy] = plane.c / self.sigma
        whole[self.exact] = (
            self.to_exact @ plane.z[len(plane.c) :] - self.centres @ whole[self.noisy]
        )
        return whole[:-1] / -whole[-1]

    def is_vertical(self, plane: Plane) -> bool:
        """Whether y has no part in a plane, beyond rounding."""
        parts = np.abs(plane.c) * column_peaks(self.cloud.M[:, : len(plane.c)])
        return bool(not plane.c[-1] or 0 < parts[-1] < 1e-10 * parts.max())

    def rounding(self, plane: Plane) -> Array:
        """The rounding in each row's distance from a plane, with that of the data as given."""
        given = ROUNDING * (np.abs(self.table[:, self.noisy]) @ np.abs(plane.c / self.sigma))
        return (given + plane.noise) / np.sqrt(plane.square)

    def scale_of(self, plane: Plane) -> Scale:
        """The rows' median distance from a plane over 0.67449, and the rounding in it."""
        distances, noise = plane.distances, lower_median(self.rounding(plane))
        sizes = np.abs(self.cloud.M[:, plane.lead])
        level = min(float(distances.max()), lower_median(sizes[sizes > 0]))
        median = weighted_median(
            distances, None if self.problem.weights is None else self.cloud.weights
        )
        least = max(1e-10 * level, 10 * noise, 1e-100)
        return Scale(max(median / NORMAL_MEDIAN, least), least, noise, level)


def rough_regression(matrix: Array, target: Array, weights: Array) -> Array:
    """Coefficients that gross outliers in the target do not derail."""
    problem = Problem(matrix, target, L1(), weights=weights)
    x = rough_fit(Layout(problem))
    if lower_median(np.abs(target - matrix @ x)) <= 1e3 * lower_median(np.abs(target)):
        return x
    # Where most of the target is zero, fill values such as 1e20 pass for typical in a rough fit.
    return solve_quietly(problem)[0].x


def as_exact_columns(given: Any, problem: Problem) -> Indices:
    """Sorted column numbers, from numbers or names."""
    size, chosen = problem.A.shape[1], set()
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    for item in given if is_many else () if given is None else [given]:
        if isinstance(item, str) and item in problem.labels:
            chosen.add(problem.labels.index(item))
        elif (
            isinstance(item, numbers.Integral)
            and not isinstance(item, bool)
            and 0 <= int(item) < size
        ):
            chosen.add(int(item))
        else:
            names = f", or names from {listing(map(repr, problem.names))}" if problem.names else ""
            raise InputError(
                f"exact_columns has {item!r}, but it takes A's column numbers from 0 to {size - 1}"
                + names
            )
    return np.array(sorted(chosen), dtype=np.intp)
