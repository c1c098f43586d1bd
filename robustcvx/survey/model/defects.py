"""The motions that no observation would notice, and their cause in a surveyor's words."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.selected_inverse import SparseInverse
from robustcvx.survey.model.equations import Equations

MOST_MOTIONS = 256
_SHIFTS = ("shift along x", "shift along y", "shift along z")
_OTHER_MOTIONS = ("rotation", "scale", "scale", "tilt", "tilt")


def free_motions(equations: Equations) -> Array:
    """A basis of the Jacobian's null space, orthonormal in its coordinate part.

    Only the geometry counts, so extreme weights cannot pass for a defect. At most
    `MOST_MOTIONS` columns are found.
    """
    if not equations.coordinates:
        return np.zeros((equations.size, 0))
    zero = np.zeros(equations.size)
    geometry = sparse.diags_array(1 / equations.sensitivity(zero)) @ equations.jacobian(zero)
    stretch = np.ones(equations.size)
    lengths = np.sqrt(geometry.power(2).sum(axis=0))
    stretch[equations.coordinates :] = 1 / lengths[equations.coordinates :]
    motions = stretch[:, None] * _null_space(geometry @ sparse.diags_array(stretch))
    if motions.shape[1]:
        motions = motions @ np.linalg.inv(np.linalg.qr(motions[: equations.coordinates], "r"))
    return motions


def _null_space(matrix: Matrix) -> Array:
    """Inverse iteration on a block of vectors. Pivots alone misjudge long, thin networks."""
    size = matrix.shape[1]
    gram = matrix.T @ matrix
    shift = 1e-13 * max(gram.diagonal().max(), 1)
    inverse = SparseInverse(gram + shift * sparse.eye_array(size))
    for width in (10, 40, MOST_MOTIONS):
        block = np.random.default_rng(0).normal(size=(size, min(width, size)))
        for _ in range(3):
            block = np.linalg.qr(inverse.solve(block))[0]
        triangle = np.linalg.qr(matrix @ block, "r")
        _, values, mix = np.linalg.svd(triangle)
        null = block @ mix[np.count_nonzero(values > 1e-8) :].T
        if null.shape[1] < width:
            break
    return null


@dataclass
class Diagnosis:
    """Unknowns that move against their neighbours, pieces adrift, and motions of the whole."""

    loose: list[int] = field(default_factory=list)
    adrift: list[int] = field(default_factory=list)
    motions: list[str] = field(default_factory=list)


def diagnose(equations: Equations, motions: Array) -> Diagnosis:
    """Split free motions into those of the network as a body and those of its parts."""
    pattern = equations.pattern()
    owner, axis = np.nonzero(equations.free)
    # A point's x and y belong together even where, as with vectors, no equation joins them.
    both = np.flatnonzero(equations.free[:, :2].all(axis=1))
    pairs = tuple(equations.column[both, :2].T)
    joins = sparse.csr_array((np.ones(len(both)), pairs), shape=(equations.size,) * 2)
    label = connected_components(pattern.T @ pattern + joins, directed=False)[1][: len(owner)]
    motions = motions[: len(owner)]
    sample = motions @ np.random.default_rng(0).normal(size=motions.shape[1])
    noise = 1e-5 * np.abs(sample).max()

    found = Diagnosis()
    for piece in np.unique(label[np.abs(sample) > noise]):
        members = np.flatnonzero(label == piece)
        rigid = _rigid_motions(equations.start[owner[members]], axis[members])
        body = _majority_fit(rigid, sample[members], owner[members])
        loose = np.abs(sample[members] - body) > noise
        found.loose += members[loose].tolist()
        if np.abs(body).max() <= noise:
            continue
        points = len(np.unique(owner[members]))
        peers = len(np.unique(owner[np.isin(axis, axis[members])]))
        if points == 1:
            found.loose += members[~loose].tolist()
        elif 2 * points > peers:
            found.motions += _named(rigid[~loose], motions[members[~loose]])
        else:
            found.adrift += members[~loose].tolist()
    return found


def _rigid_motions(position: Array, axis: Indices) -> Array:
    """Shifts, then the motions in `_OTHER_MOTIONS`, with a row for each unknown coordinate."""
    position = np.nan_to_num(position)
    position = position - np.median(position, axis=0)
    x, y, z = (position / (np.abs(position).max() or 1)).T
    nil, one = np.zeros_like(x), np.ones_like(x)
    fields = [(one, nil, nil), (nil, one, nil), (nil, nil, one)]
    if (axis < 2).any():
        fields += [(-y, x, nil), (x, y, nil), (nil, nil, z), (nil, -z, y), (z, nil, -x)]
    columns = np.column_stack([np.choose(axis, parts) for parts in fields])
    return columns if (axis == 2).any() else columns[:, :5]


def _majority_fit(basis: Array, target: Array, owner: Indices) -> Array:
    """The combination of the basis that matches most entries of the target exactly."""
    size = np.abs(target).max()
    # Whole points count, since a turn about the vertical leaves every height at rest.
    if len(np.unique(owner[np.abs(target) >= 1e-5 * size])) <= 0.7 * len(np.unique(owner)):
        return np.zeros_like(target)
    weight = np.ones(len(target))
    for floor in size * np.geomspace(1, 1e-8, 60):
        fitted = basis @ np.linalg.lstsq(basis * weight[:, None], target * weight)[0]
        weight = 1 / np.hypot(target - fitted, floor)
    return fitted


def _named(rigid: Array, motions: Array) -> list[str]:
    shifts = rigid[:, :3]
    missed = np.abs(shifts - motions @ np.linalg.lstsq(motions, shifts, rcond=1e-6)[0]).max(axis=0)
    names = [name for k, name in enumerate(_SHIFTS) if shifts[:, k].any() and missed[k] < 1e-4]
    parts = np.abs(np.linalg.lstsq(rigid, motions)[0]).max(axis=1)
    present = zip(_OTHER_MOTIONS, parts[3:] > 1e-4 * parts.max(), strict=False)
    return names + list(dict.fromkeys(name for name, there in present if there))
