"""Two adjustments of a network, brought into one frame and subtracted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InputError
from robustcvx.survey.assessment.displacements import Displacements, column_basis
from robustcvx.survey.assessment.similarity import least_median_similarity, procrustes
from robustcvx.survey.assessment.tables import is_rescaled
from robustcvx.survey.model.space import surface_of
from robustcvx.survey.result import Adjustment

# The covariance is dense: several matrices of this size take about 2 GB.
MOST_COORDINATES = 6000
# Two epochs' motions are the same if they differ by less than this share, as they do when points
# have moved by metres. A different motion differs by most of itself.
_SAME_MOTION = 0.1
# Within one epoch, a motion is free if the free ones make up all but this share of it.
_EXACT = 1e-4
# On the earth a shift also scales or tilts a network, by its size over the earth's radius. A motion
# that is a shift but for this share does not leave the scale or the tilt free.
_MERE_SHIFT = 0.01


@dataclass(frozen=True)
class Epoch:
    """Some points' coordinates, by least squares without the blunders, in a minimal datum.

    Positions that a point lacks are NaN. `cov` and `motions` have a row for each that it has,
    of zeros for one that is not `free`.
    """

    positions: Array
    free: Mask
    cov: Array
    motions: Array
    dof: float
    # The radius at which a local frame on the curved earth is true to scale, or else NaN.
    radius: float

    @classmethod
    def of(cls, result: Adjustment, ids: list[str], axes: Mask) -> Epoch:
        state, screening = result._state, result._state.screening
        equations, datum = screening.equations, screening.datum
        rejected = (result.observations["flag"] == "blunder").to_numpy()
        system = datum.linearise(equations, state.x, rejected)
        # The tests hold for least squares, from which a robust fit differs by part of its error.
        x = state.x.copy()
        x[datum.solved] += system.estimate(system.misclosures)
        x = datum.settle(equations, x)

        index = {name: at for at, name in enumerate(equations.ids)}
        points = [index[name] for name in ids]
        free = equations.free[points] & axes
        columns = equations.column[points][free]
        picks = (datum.solved[:, None] == columns).astype(float)
        cov = np.zeros((axes.sum(), axes.sum()))
        if picks.size:
            is_solved, rows = picks.any(axis=0), np.flatnonzero(free[axes])
            solved = system.inverse.solve(picks)[picks.argmax(axis=0)[is_solved]]
            cov[np.ix_(rows[is_solved], rows)] = solved
        motions = np.zeros((axes.sum(), datum.defect))
        if datum.defect:
            motions[free[axes]] = datum.motions_at(equations, x, system)[columns]
        scale, dof = variance_scale(result)
        positions = np.where(axes, equations.positions(x)[points], np.nan)
        network = screening.network
        is_local = network.curvature and network.crs is None
        radius = surface_of(network).ellipsoid.semi_major if is_local else math.nan
        return cls(positions, free, scale**2 * cov, column_basis(motions), dof, radius)

    def transformed(self, matrix: Array, centre: Array) -> Epoch:
        """The epoch turned and scaled about a centre."""
        present = ~np.isnan(self.positions)
        blocks = sparse.kron(sparse.eye_array(len(present)), matrix, format="csr")
        rows = blocks[np.flatnonzero(present)][:, np.flatnonzero(present)]
        moved = np.nan_to_num(self.positions - centre) @ matrix.T + centre
        return replace(
            self,
            positions=np.where(present, moved, np.nan),
            cov=rows @ (rows @ self.cov).T,
            motions=column_basis(rows @ self.motions),
        )


def variance_scale(result: Adjustment) -> tuple[float, float]:
    """The factor on an epoch's stated deviations, and its degrees of freedom.

    Deviations that the global test shows to be too small would make stable points seem to move.
    """
    test, rescale = result.global_test, result._state.screening.network.rescale
    if test is not None and (is_rescaled(rescale, test) or test.ratio > test.upper):
        return test.ratio, test.dof
    return 1.0, math.inf


def shared_axes(first: Adjustment, second: Adjustment) -> tuple[list[str], Mask]:
    """The points that both epochs have, and which coordinates of theirs."""
    ids = [name for name in first.points if name in second.points]
    axes = np.ones((len(ids), 3), bool)
    for result in (first, second):
        equations = result._state.screening.equations
        needed = dict(zip(equations.ids, equations.needed, strict=True))
        for row, name in zip(axes, ids, strict=True):
            row &= needed[name] & [getattr(result.points[name], a) is not None for a in "xyz"]
    if (count := axes.sum()) > MOST_COORDINATES:
        raise InputError(
            f"the epochs share {count:,} coordinates, and a comparison takes {MOST_COORDINATES:,}"
        )
    kept = np.count_nonzero(axes, axis=1) > 0
    return [name for name, shared in zip(ids, kept, strict=True) if shared], axes[kept]


def common_motions(first: Epoch, second: Epoch) -> Array:
    """The motions that either epoch leaves free."""
    more, fewer = sorted((first.motions, second.motions), key=lambda m: -m.shape[1])
    vectors, values, _ = np.linalg.svd(fewer - more @ (more.T @ fewer), full_matrices=False)
    return np.hstack([more, vectors[:, values > _SAME_MOTION]])


def in_frame_of(first: Epoch, second: Epoch, stable: Mask | None = None) -> Epoch:
    """The second epoch turned and scaled onto the first, as far as their datums leave that free.

    Free motions are linear, and hold only for small angles. Without `stable` points to go by, a
    majority decides.
    """
    size = 3 if _is_free(_TILT, first, second) else 2
    usable = ~np.isnan(first.positions[:, :size]).any(axis=1) & (True if stable is None else stable)
    if usable.sum() < size:
        return second
    turns = _is_free(_TURN, first, second)
    heights_scale = _is_free(np.eye(3), first, second)
    scaled = heights_scale or _is_free(np.diag([1.0, 1, 0]), first, second)
    if not (turns or scaled):
        return second
    fit = least_median_similarity if stable is None else procrustes
    found = fit(second.positions[usable, :size], first.positions[usable, :size], scaled=scaled)
    matrix = np.diag([found.scale, found.scale, found.scale if heights_scale else 1.0])
    matrix[:size, :size] = found.scale * (found.rotation if turns else np.eye(size))
    if not scaled and not np.isnan(first.positions[:, 2]).all():
        # Frames that are true to scale at different heights are brought to the first one's.
        matrix[:2] *= np.nan_to_num(first.radius / second.radius, nan=1.0)
    # A point that no free motion moves, such as a single fixed one, must stay where it is.
    present = ~np.isnan(first.positions)
    motions = second.motions if second.motions.size else first.motions
    mobility = np.bincount(np.nonzero(present)[0], (motions**2).sum(axis=1))
    still = np.where(present[:, :size].all(axis=1), mobility, np.inf).argmin()
    centre = np.nan_to_num(second.positions[still])
    second = second.transformed(matrix, centre)
    # On the earth, a shift too is linear only while it is small.
    gap = (np.nan_to_num(first.positions[still]) - centre) * [1, 1, 0]
    field = np.where(present, gap, 0)[present]
    if np.linalg.norm(field - motions @ (motions.T @ field)) < _EXACT * np.linalg.norm(field):
        return replace(second, positions=second.positions + gap)
    return second


_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
_TILT = np.array([[0.0, 0, -1], [0, 0, 0], [1, 0, 0]])


def _is_free(gradient: Array, *epochs: Epoch) -> bool:
    """Whether some epoch is free to move with this gradient, about any centre."""
    for epoch in epochs:
        present = ~np.isnan(epoch.positions)
        centred = np.nan_to_num(epoch.positions)
        centred = np.where(present, centred - centred.sum(0) / present.sum(0).clip(1), 0)
        shifts = column_basis(np.eye(3)[np.nonzero(present)[1]])
        field = (centred @ gradient.T)[present]
        field -= shifts @ (shifts.T @ field)
        rest = epoch.motions - shifts @ (shifts.T @ epoch.motions)
        vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        span = vectors[:, sizes > _MERE_SHIFT]
        if np.linalg.norm(field - span @ (span.T @ field)) < _EXACT * np.linalg.norm(field):
            return True
    return False


def difference(first: Epoch, second: Epoch) -> tuple[Displacements, Array]:
    """The displacements of the points that either epoch adjusts, and their covariance."""
    free = first.free | second.free
    rows, points = free[~np.isnan(first.positions)], free.any(axis=1)
    motions = column_basis(common_motions(first, second)[rows])
    moves = Displacements(free[points], (second.positions - first.positions)[free], motions)
    return moves, (first.cov + second.cov)[np.ix_(rows, rows)]
