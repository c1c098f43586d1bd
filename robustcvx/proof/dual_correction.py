"""Restore the dual equation of a cone programme without leaving the dual cone.

An interior point's z lies strictly inside K*, but near its boundary, so it can move far more along
the boundary than across it. Let the columns of B be the moves that each use up about all the margin
in one direction: the axes of Dikin's ellipsoid. The shortest η and w with

    Aᵀ B η + P w = −(P v + c + Aᵀz)

then give z + B η and v + w, which meet the equation and, for a short η, stay inside.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.solvers.reference.cones import ConeProduct, as_matrix, congruence
from robustcvx.solvers.reference.programme import Programme

# Rows, columns and values of some entries of B.
_Cells = tuple[Any, Any, Any]
# Each step mends what the projection after the last one has undone.
_MOST_STEPS = 8
# The least margin that is assumed across a boundary, relative to the point. A step that takes more
# than there is gets projected back, and the next one mends that.
_LEAST_MARGIN = 1e-6
# Keeps the system quasi-definite, so that it factors in any order.
_REGULARISATION = 1e-12


def bound_and_charge(
    programme: Programme, v: Array, z: Array, centre: Array, prices: Array
) -> tuple[float, float]:
    """The dual bound at v′ = `centre`, and the most it falls for v′ within `prices` of there.

    A correction may move v far where P is zero, so v itself is no centre.
    """
    residual = programme.dual_residual(v, z)
    value = centre @ residual - v @ (programme.P @ v) / 2 - programme.b @ z
    return float(value), float(np.abs(residual) @ prices)


def corrected(
    programme: Programme, v: Array, z: Array, prices: Array, enough: float
) -> tuple[Array, Array]:
    """The v and z in K* that give the highest bound, stopping at a charge of `enough`."""
    import qdldl

    axes = _axes(programme.cones, z)
    M = sp.csr_array(programme.A.T @ axes)
    lengths = np.sqrt(M.power(2) @ np.ones(M.shape[1]) + programme.P.diagonal())
    level = sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0))
    M, width = level @ M, len(v)
    corner = level @ programme.P @ level + _REGULARISATION**2 * sp.eye_array(width)
    system = sp.block_array([[sp.eye_array(M.shape[1]), M.T], [M, -corner]], format="csc")
    shift = _REGULARISATION * sp.diags_array(np.r_[np.zeros(M.shape[1]), np.ones(width)])
    try:
        factor = qdldl.Solver(sp.csc_matrix(system - shift))
    except RuntimeError:
        return v, z
    centre, residual = v, programme.dual_residual(v, z)
    value, charge = bound_and_charge(programme, v, z, centre, prices)
    best = value - charge, v, z
    for _ in range(_MOST_STEPS):
        step = factor.solve(np.r_[np.zeros(M.shape[1]), -(level @ residual)])
        v = v - level @ step[-width:]
        z = programme.cones.inside(z + axes @ step[:-width], dual=True)
        residual = programme.dual_residual(v, z)
        value, charge = bound_and_charge(programme, v, z, centre, prices)
        if value - charge > best[0]:
            best = value - charge, v, z
        if not charge > enough:
            break
    return best[1:]


def _axes(cones: ConeProduct, z: Array) -> Matrix:
    """B, as a matrix with a block for each cone."""
    linear = np.arange(cones.linear)
    free = np.abs(z[: cones.zero]) + np.abs(z).mean()
    cells: list[_Cells] = [(linear, linear, np.r_[free, z[cones.zero : cones.linear]])]
    if len(cones.soc):
        heads, tails = cones.heads, cones.tails
        owners = cones.owners[tails] - cones.linear
        top = np.maximum(z[heads], 1e-300)
        margin = np.maximum(1 - np.sqrt(cones.tail_sums(z[tails] ** 2)) / top, _LEAST_MARGIN)
        # Along z itself; and each entry of the tail, with the head keeping pace.
        rows, along = np.r_[heads, tails], np.sqrt(margin)[owners]
        cells.append((rows, np.r_[heads, heads[owners]], z[rows]))
        cells += [(tails, tails, along * top[owners]), (heads[owners], tails, along * z[tails])]
        cells.append((heads, len(z) + np.arange(len(heads)), margin * top))
    cells += [_matrix_axes(z, *matrix) for matrix in cones.matrices]
    with np.errstate(all="ignore"):
        if cones.exp:
            cells += _exponential_axes(z, cones.exp_rows)
        for rows, alpha in cones.power_rows:
            cells += _power_axes(z, rows, alpha)
    lines, columns, data = (np.concatenate([np.ravel(c[k]) for c in cells]) for k in range(3))
    data = np.where(np.isfinite(data), data, 0.0)
    return sp.csr_array((data, (lines, columns)), (len(z), len(z) + len(cones.soc)))


def _matrix_axes(z: Array, rows: Indices, i: Indices, j: Indices) -> _Cells:
    """E ↦ R E R, where R is the root of Z."""
    values, vectors = np.linalg.eigh(as_matrix(z[rows], i, j))
    R = vectors * np.sqrt(np.maximum(values, _LEAST_MARGIN * max(values[-1], 0.0))) @ vectors.T
    return congruence(R, rows, i, j)


def _exponential_axes(z: Array, rows: Indices) -> list[_Cells]:
    """K* is v ≥ u + u log(−w/u) with u < 0. Move along z; w with v keeping pace; and v alone."""
    u, v, w = z[rows]
    margin = np.fmax((v - u - u * np.log(-w / u)) / -u, _LEAST_MARGIN)
    along = np.sqrt(np.minimum(margin, 1.0))
    return [
        (rows, np.tile(rows[0], 3), z[rows]),
        (rows[1:], np.tile(rows[2], 2), np.array([along * u, along * w])),
        (rows[1], rows[1], np.where(u < 0, -u * margin, v)),
    ]


def _power_axes(z: Array, rows: Indices, alpha: Array) -> list[_Cells]:
    """Move each base with the last row keeping pace, and the last row alone."""
    bases, last = z[rows[:, :-1]], z[rows[:, -1:]]
    most = np.prod((bases / alpha) ** alpha, axis=1, keepdims=True)
    margin = np.fmax(1 - np.abs(last) / most, _LEAST_MARGIN)
    along, ends = np.sqrt(margin), np.broadcast_to(rows[:, -1:], alpha.shape)
    return [
        (rows[:, 1:-1], rows[:, 1:-1], (along * bases)[:, 1:]),
        (ends[:, 1:], rows[:, 1:-1], (along * alpha * last)[:, 1:]),
        (rows, np.broadcast_to(rows[:, :1], rows.shape), z[rows]),
        (rows[:, -1], rows[:, -1], margin * most),
    ]
