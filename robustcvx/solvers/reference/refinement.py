"""Solve a cone programme whose numbers span more digits than a back end has.

One outlier of 1e12 makes a few variables that large, and a back end then resolves nothing below
1e3. So those variables are solved for first, at their own level and with x held. The origin moves
to them, and the rest is solved for at a finer level. This is iterative refinement (Gleixner,
Steffy and
Wolter, "Iterative refinement for linear programming", INFORMS J. Computing 28, 2016), with each
cone that lies far from its apex mapped onto itself so that it is near again. No residual is
clipped, so a bound on the last programme is one on the first, for data within their rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.solvers.base import Task
from robustcvx.solvers.reference import calls
from robustcvx.solvers.reference.calls import Point
from robustcvx.solvers.reference.cones import ConeProduct, as_matrix, congruence
from robustcvx.solvers.reference.programme import Programme, standardise
from robustcvx.solvers.reference.statement import Statement

# What Clarabel is asked for where it serves another solver or the proof.
ACCURACY = 1e-10
# Numbers up to this size leave a back end enough digits for those of size one.
_NEAR = 3e3
# What a coarse solve is trusted to resolve, as a share of its level: the root of its accuracy.
_RESOLVED = 1e-5
# The next solve mends what this one has left, which is a few thousand times its accuracy.
_NEXT_LEVEL = 1e-7
# A slack above this many times the level spoils a back end's start.
_SLACK = 1e2
# Below this sum of slopes, a back end's absolute tolerance would decide when it stops.
_FAINT = 1e-3
# exp(−40) is less than rounding.
_UNDERFLOW = 40.0
# Each gains five digits or more.
_MOST_SHIFTS = 4


def level_of(programme: Programme) -> float:
    """How far the variables must move at least, to reach the cones; 1 if that is near."""
    level = float(np.abs(programme.b - programme.cones.inside(programme.b)).max(initial=0.0))
    return level if level > _NEAR else 1.0


def solve_refined(
    task: Task, statement: Statement, solve: Callable[[Programme], Point], *, quadratic: bool = True
) -> tuple[Programme, Point]:
    """A statement on the task's data, and the answer that `solve` gives."""
    programme = standardise(task, statement, quadratic=quadratic)
    found, level = solve_near(programme, solve), level_of(programme)
    if found is not None and (level == 1 or not _is_lost(found[1])):
        return found
    # The far rows draw x after them, as under squares or a limit. So they set the unit.
    coarse = _shrunk(standardise(task, statement, quadratic=quadratic, stretch=level), 1.0)
    return coarse, solve(coarse)


def solve_near(
    programme: Programme, solve: Callable[[Programme], Point]
) -> tuple[Programme, Point] | None:
    """The answer about an origin that is near the cones, if there is such an origin with ξ = 0."""
    found = None
    for _ in range(_MOST_SHIFTS):
        recentred = _recentred(programme)
        if recentred is None:
            break
        near = _shrunk(recentred, 1.0)
        near, point = found = _solve_at_its_size(near, solve)
        # Variables that were not unique may have been left far from where the rest needs them.
        largest = float(np.abs(point.v).max())
        far = _resolved(point.v, largest)
        if largest < 10 * _NEAR or far[: near.links.size].any() or point.stop != "converged":
            break
        programme = recentred.shifted(far * near.units / recentred.units)
    return found


def _solve_at_its_size(
    programme: Programme, solve: Callable[[Programme], Point]
) -> tuple[Programme, Point]:
    """Solve, and once more with a magnified objective if all its slopes turn out to be tiny.

    In a dead zone, a faint penalty alone decides the fit.
    """
    point = solve(programme)
    slopes = float(np.abs(point.z[: len(programme.links.columns)]).sum())
    if point.stop != "converged" or not 0 < slopes < _FAINT:
        return programme, point
    magnified = programme.with_gain(1 / slopes)
    again = solve(magnified)
    return (magnified, again) if again.stop == "converged" else (programme, point)


def _is_lost(point: Point) -> bool:
    return point.stop in ("infeasible", "unbounded") or not point.v.any()


def _resolved(v: Array, level: float) -> Array:
    """v without the entries that are mere error at this level, or that are near anyway."""
    return v * (np.abs(v) > max(_RESOLVED * level, 30.0))


def _recentred(programme: Programme) -> Programme | None:
    level, steepest = level_of(programme), _NEAR * max(np.abs(programme.c).max(), 1.0)
    moved = np.zeros(len(programme.c), dtype=bool)
    while level > _NEAR:
        programme = _boosted(programme, level)
        coarse = _shrunk(programme, level).zoomed(level)
        part, columns = _far_part(coarse, _NEAR / level / 10, moved)
        if not len(columns):
            return None
        point = calls.clarabel(part, ACCURACY)
        if point.stop in ("infeasible", "unbounded") or np.abs(point.v).max() > _NEAR:
            return None
        v = np.zeros(len(programme.c))
        v[columns], moved[columns] = point.v * (coarse.units / programme.units)[columns], True
        programme = programme.shifted(_resolved(v, level))
        level, before = max(level_of(programme), _NEXT_LEVEL * level), level
        if level > before / 10:
            return None
    # A slope that grew with the shift shows a cost that is more than linear out there.
    return None if np.abs(programme.c).max() > steepest else _boosted(programme, 1.0)


def _far_part(programme: Programme, near: float, moved: Mask) -> tuple[Programme, Indices]:
    """What is tied to a far row or a `moved` variable once ξ is held, and the columns of that."""
    cones, A, P = programme.cones, programme.A.tocoo(), programme.P.tocoo()
    count, cells = len(cones.sizes), (A.col >= programme.links.size) & (A.data != 0)
    ends = np.r_[cones.owners[A.row[cells]], count + P.row], count + np.r_[A.col[cells], P.col]
    graph = sp.csr_array((np.ones(len(ends[0])), ends), (count + len(programme.c),) * 2)
    labels = connected_components(graph, directed=False)[1]
    misses = cones.largest(np.abs(programme.b - cones.inside(programme.b)))
    is_tied = np.isin(labels, labels[np.r_[misses >= near, moved]])
    rows, columns = np.flatnonzero(is_tied[cones.owners]), np.flatnonzero(is_tied[count:])
    part = replace(
        programme,
        P=programme.P[columns][:, columns],
        c=programme.c[columns],
        A=programme.A[rows][:, columns],
        b=programme.b[rows],
        cones=cones.select(is_tied[:count]),
    )
    return part, columns


def _is_near(programme: Programme, level: float) -> bool:
    return bool(np.abs(programme.b[programme.cones.zero :]).max(initial=0.0) <= _SLACK * level)


def _shrunk(programme: Programme, level: float) -> Programme:
    """The programme with each cone that has a slack far above `level` scaled down to it."""
    if _is_near(programme, level):
        return programme
    cones, b, count = programme.cones, programme.b, len(programme.b)
    if cones.exp:
        # Far down x the cone only says y, z ≥ 0. Keeping just that is a relaxation.
        x, y, _ = cones.exp_rows
        x, y = (rows[b[x] < -_SLACK * np.maximum(b[y], level)] for rows in (x, y))
        sources, factors = np.arange(count), np.ones(count)
        sources[x], factors[x] = y, -_UNDERFLOW
        relaxation = sp.csr_array((factors, sources, np.arange(count + 1)), (count, count))
        programme = programme.with_rows(relaxation)
        b = programme.b
    sizes, outside = cones.largest(np.abs(b)), cones.largest(np.abs(b - cones.inside(b)))
    is_far = (sizes > _SLACK * level) & (outside < sizes / 2)
    factors = level / np.where(is_far, sizes, level)
    return programme.with_rows(sp.diags_array(factors[cones.owners], format="csr"))


def _boosted(programme: Programme, level: float) -> Programme:
    """The programme with each cone whose slack is far out along an edge mapped to bring it near."""
    if _is_near(programme, level):
        return programme
    cones, b = programme.cones, programme.b
    if len(cones.soc):
        programme = programme.with_rows(_boosts(cones, b, level))
    for rows, i, j in cones.matrices:
        values, vectors = np.linalg.eigh(as_matrix(b[rows], i, j))
        if values[-1] > _SLACK * max(level, -values[0]):
            root = vectors * np.sqrt(level / np.maximum(values, level)) @ vectors.T
            lines, columns, data = congruence(root, rows, i, j)
            others = sp.diags_array(1.0 - np.isin(np.arange(len(b)), rows))
            programme = programme.with_rows(
                others + sp.csr_array((data, (lines, columns)), others.shape)
            )
    return programme


def _boosts(cones: ConeProduct, b: Array, level: float) -> Matrix:
    """Lorentz boosts for the second-order cones whose slack b is far out along an edge.

    With a unit vector u, p = s₀ + uᵀs₁, q = s₀ − uᵀs₁ and w = s₁ − u uᵀs₁, the cone is
    p q ≥ ‖w‖². So it is kept by (f p, q, √f w), and f = level/p brings the slack near.
    """
    heads, tails, count = cones.heads, cones.tails, len(b)
    owners = cones.owners[tails] - cones.linear
    # Leaving the small entries out of u keeps the rows sparse.
    far = np.where(np.abs(b[tails]) > level, b[tails], 0.0)
    lengths = np.sqrt(cones.tail_sums(far**2))
    is_far = (lengths > _SLACK * level) & (b[heads] > lengths / 2)
    f = level / np.where(is_far, b[heads] + lengths, level)
    used = np.flatnonzero(is_far[owners] & (far != 0))
    shape = count, len(heads)
    u = sp.csr_array((far[used] / lengths[owners[used]], (tails[used], owners[used])), shape)
    e = sp.csr_array((1.0 * is_far, (heads, np.arange(len(heads)))), shape)
    diagonal = np.ones(count)
    diagonal[heads], diagonal[tails] = np.sqrt(f), np.sqrt(f)[owners]
    p, q = e + u, e - u
    return sp.csr_array(
        sp.diags_array(diagonal)
        + p @ sp.diags_array((f - np.sqrt(f)) / 2) @ p.T
        + q @ sp.diags_array((1 - np.sqrt(f)) / 2) @ q.T
    )
