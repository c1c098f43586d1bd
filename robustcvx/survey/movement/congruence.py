"""Which points kept their places between two epochs.

Let the displacements d have the covariance Q, and let the weights W be its inverse on what no
change of datum alters, so that W G = 0. If the points M have moved, their moves are estimated by
δ = W_MM⁻¹ (W d)_M, and what is left, Ω = dᵀW d − δᵀW_MM δ, is the test of the others' congruence
(Pelzer; Niemeier). A point's test is the difference that it makes to Ω.

Least squares spreads a move over all points, so dropping the worst point again and again can end
at the wrong group. Here the search starts from robust datums too: the one of least total length
of the displacements (Chen), and those of smallest sets of points. From each, points change sides
until all stable ones pass their test and all moved ones fail it. Each change lowers

    Ω + the sum of the moved points' critical values,

and the group for which that is least is taken.

References
----------
Pelzer, H. (1971). Zur Analyse geodätischer Deformationsmessungen. Deutsche Geodätische
Kommission, Reihe C, 164.

Niemeier, W. (2008). Ausgleichungsrechnung, 2nd edition. De Gruyter.

Chen, Y. Q. (1983). Analysis of deformation surveys: a generalized method. Technical Report 94,
Department of Surveying Engineering, University of New Brunswick.

Goodnight, J. H. (1979). A tutorial on the SWEEP operator. The American Statistician 33, 149-158.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.fitting.solve import solve_quietly
from robustcvx.model.joint import Grouped
from robustcvx.model.losses import L1
from robustcvx.model.problem import Problem
from robustcvx.survey.assessment.displacements import Displacements, critical_value

# The best elemental datums that are followed up.
_STARTS = 8
# A direction with less than this share of a point's weight cannot be tested.
_UNTESTABLE = 1e-8


@dataclass(frozen=True)
class Grouping:
    """A choice of stable points, with each point's test and its degrees of freedom."""

    stable: Mask
    tests: Array
    ranks: Indices
    misfit: float
    cost: float


@dataclass(frozen=True)
class Congruence:
    """Displacements with their covariance in any datum, whose scale has `dof` degrees of freedom.

    Only the `reference` points may be taken as stable.
    """

    displacements: Displacements
    cov: Array
    dof: float
    significance: float
    reference: Mask

    def critical(self, ranks: Indices) -> Array:
        return critical_value(np.arange(4), self.dof, self.significance)[ranks]

    def groupings(self) -> list[Grouping]:
        """The distinct groupings that the search ends at, the best first."""
        found = {}
        for start in {start.tobytes(): start for start in self._starts()}.values():
            grouping = self._settled(start)
            found[grouping.stable.tobytes()] = grouping
        return sorted(found.values(), key=lambda grouping: grouping.cost)

    def in_datum(self, stable: Mask) -> tuple[Array, Array]:
        """The displacements and each point's covariance, by the S-transformation I − G H."""
        moves = self.displacements
        motions, measure = moves.motions, np.linalg.pinv(moves.motions * stable[moves.owners, None])
        spread = self.cov @ measure.T
        spread -= motions @ (measure @ spread) / 2
        cross = moves.by_point(motions) @ moves.by_point(spread).mT
        return moves.in_datum(stable), moves.blocks(self.cov) - cross - cross.mT

    def _starts(self) -> Iterator[Mask]:
        moves, reference = self.displacements, self.reference
        yield reference
        if not moves.defect:
            return
        variances = np.trace(self.in_datum(reference)[1], axis1=1, axis2=2) / moves.sizes
        # A datum of few points adds about as much error again.
        limits = 2 * np.maximum(variances, np.median(variances)) * self.critical(moves.sizes)
        excess = moves.elemental_squares(reference) / np.maximum(limits, np.finfo(float).tiny)
        for shares in excess[np.argsort(excess[:, reference].clip(max=1).sum(axis=1))[:_STARTS]]:
            yield moves.smallest(shares, int((shares[reference] <= 1).sum()), reference)
        rows = reference[moves.owners]
        shortest = Problem(
            moves.motions[rows], moves.values[rows], Grouped(L1(), moves.owners[rows])
        )
        residuals = moves.values - moves.motions @ solve_quietly(shortest)[0].x
        yield moves.smallest(moves.squares(residuals), int(reference.sum()) // 2 + 1, reference)

    @cached_property
    def _bordered(self) -> Array:
        """[W, W d; dᵀW, dᵀW d]. Adding motions to Q makes it regular, and leaves W as it is."""
        motions, values = self.displacements.motions, self.displacements.values
        regular = self.cov + np.trace(self.cov) / len(values) * motions @ motions.T
        weights = linalg.cho_solve(linalg.cho_factor(regular), np.eye(len(values)))
        weighted = weights @ motions
        weights -= weighted @ np.linalg.solve(motions.T @ weighted, weighted.T)
        values = values - motions @ (motions.T @ values)
        scores = weights @ values
        return np.block([[weights, scores[:, None]], [scores, scores @ values]])

    def _settled(self, start: Mask) -> Grouping:
        moves, stable = self.displacements, start.copy()
        swept = self._bordered.copy()
        _sweep(swept, np.flatnonzero(~stable[moves.owners]), 1)
        # The cost falls with every change, so only rounding could reach this count.
        for _ in range(10 * len(stable)):
            tests, ranks = self._tests(swept, stable)
            gains = np.where(stable, 1, -1) * (tests - self.critical(moves.sizes))
            gains[~self.reference | (ranks < moves.sizes)] = 0
            if not (order := np.argsort(-gains)[: np.count_nonzero(gains > 0)]).size:
                break
            # Many points return at once if that gains as much as the best one alone.
            changing = order[~stable[order]]
            if stable[order[0]] or self._joint_gain(swept, changing) < gains[order[0]]:
                changing = order[:1]
            _sweep(swept, np.flatnonzero(np.isin(moves.owners, changing)), 2 * stable[order[0]] - 1)
            stable[changing] ^= True
        misfit = max(float(swept[-1, -1]), 0.0)
        cost = misfit + self.critical(moves.sizes)[~stable].sum()
        return Grouping(stable, tests, ranks, misfit, cost)

    def _joint_gain(self, swept: Array, points: Indices) -> float:
        """How much the cost falls if these moved points are taken as stable."""
        rows = np.flatnonzero(np.isin(self.displacements.owners, points))
        rise = swept[-1, rows] @ np.linalg.solve(-swept[np.ix_(rows, rows)], swept[-1, rows])
        return self.critical(self.displacements.sizes[points]).sum() - rise

    def _tests(self, swept: Array, stable: Mask) -> tuple[Array, Indices]:
        """A stable point's block holds its weights, and a moved point's minus its covariance."""
        moves = self.displacements
        values, vectors = np.linalg.eigh(
            moves.blocks(swept) * np.where(stable, 1, -1)[:, None, None]
        )
        weights = np.trace(moves.blocks(self._bordered), axis1=1, axis2=2)
        testable = values > _UNTESTABLE * (weights + 1 / self.cov.diagonal().max())[:, None]
        testable[~stable] = np.arange(3)[::-1] < moves.sizes[~stable, None]
        parts = np.einsum("pij,pi->pj", vectors, moves.by_point(swept[-1, :-1]))
        tests = np.divide(parts**2, values, out=np.zeros(values.shape), where=testable)
        return tests.sum(axis=1), testable.sum(axis=1)


def _sweep(matrix: Array, rows: Indices, sign: int) -> None:
    """Sweep a symmetric matrix on these rows in place, or with `sign` −1 undo that."""
    columns = matrix[:, rows]
    inverse = np.linalg.inv(columns[rows])
    solved = columns @ inverse
    matrix -= solved @ columns.T
    matrix[:, rows], matrix[rows] = sign * solved, sign * solved.T
    matrix[np.ix_(rows, rows)] = -inverse
