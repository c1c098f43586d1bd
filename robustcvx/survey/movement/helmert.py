"""The Helmert transformation, with a loss on each point's residual vector."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InfeasibleError, InputError, listing, warn
from robustcvx.fitting.result import Fit
from robustcvx.model.checks import as_floats, as_number, as_vector
from robustcvx.model.labels import shared_labels
from robustcvx.model.loss import Loss, as_loss
from robustcvx.model.losses import Minimax
from robustcvx.survey.assessment.displacements import Displacements, column_basis
from robustcvx.survey.assessment.similarity import Similarity, least_median_similarity, majority
from robustcvx.survey.movement.pairs import Pairs
from robustcvx.survey.result import NetworkWarning

# A residual of this share of the network's extent is a mistyped point. Such a point has distorted
# a fit if the others' residuals are this many times what they could be.
_WILD, _DISTORTED = 0.05, 10
# A mirror image that fits this many times better is no accident.
_MIRRORED = 30
# Points narrower than this share of their length lie on a line.
_COLLINEAR = 1e-6
# Narrower than this, their errors grow a hundredfold at one length to the side.
_NARROW = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Helmert:
    """The transformation p ↦ translation + scale · rotation @ p, and how well it fits.

    Attributes
    ----------
    scale : float
        The factor from source to target lengths.
    rotation : ndarray
        A 2 × 2 or 3 × 3 matrix.
    translation : ndarray
        Where the source's origin lies in the target system.
    ids : list of str
        The common points.
    residuals : ndarray
        A row for each point: its target less its transformed source.
    outliers : list of str
        The points that do not fit in with the rest. The test does not depend on the loss.
    fit : Fit
        Its unknowns are corrections to a start, about the middle of the points.
    """

    scale: float
    rotation: Array
    translation: Array
    ids: list[str]
    residuals: Array
    outliers: list[str]
    fit: Fit

    def __repr__(self) -> str:
        return (
            f"<Helmert transformation of {len(self.ids)} points: scale {self.scale:.9f}, "
            f"rms {self.rms:.4g}, outliers: {listing(self.outliers) or 'none'}>"
        )

    @property
    def angles(self) -> Array:
        """In degrees: the turn from x towards y, or in space the three of Rx Ry Rz."""
        if len(self.rotation) == 2:
            return np.degrees(np.arctan2(self.rotation[1, :1], self.rotation[0, :1]))
        return scipy.spatial.transform.Rotation.from_matrix(self.rotation).as_euler(
            "XYZ", degrees=True
        )

    @property
    def shifts(self) -> Array:
        """The length of each point's residual."""
        return np.linalg.norm(self.residuals, axis=1)

    @property
    def rms(self) -> float:
        """The root mean square of the `shifts`, without the outliers."""
        return math.sqrt(np.mean(self.shifts[~np.isin(self.ids, self.outliers)] ** 2))

    def transform(self, points: ArrayLike, *, inverse: bool = False) -> Array:
        """One point, or a row for each, in the target system; or with `inverse`, back again."""
        given = as_floats(points, "points")
        if given.shape[-1:] != self.translation.shape:
            raise InputError(
                f"points must have {len(self.translation)} coordinates, not shape {given.shape}"
            )
        if inverse:
            return (given - self.translation) @ self.rotation / self.scale
        return self.translation + self.scale * given @ self.rotation.T


def helmert(
    source: Any,
    target: Any,
    loss: Loss,
    *,
    rigid: bool = False,
    max_shift: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    ids: Sequence[object] | None = None,
    significance: float = 0.001,
    solver: Any = "auto",
) -> Helmert:
    """Minimise Σ ρ(‖targetᵢ − t − s R sourceᵢ‖ / sigmaᵢ) over shifts t, rotations R and scales s.

    Parameters
    ----------
    source, target : array, or dict of id to coordinates
        The same points in both systems, a row each, in two or three dimensions. Of two dicts, the
        ids in both are used. The rotation may be of any size.
    loss : Loss
        ρ, of the length of each point's residual.
    rigid : bool
        Hold the scale at 1.
    max_shift : float or array, optional
        The longest that each point's residual may be.
    sigma : float or array, optional
        The standard deviation of a residual's coordinates: one, one for each point, or a row each.
    ids : list, optional
        The points' names; by default a DataFrame's index, or "0", "1" and so on.
    significance : float
        The chance that a good point is named as an outlier.
    solver
        As for `fit`.

    Raises
    ------
    InfeasibleError
        If no transformation meets `max_shift`. It has the smallest limit that can be met.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import helmert
    >>> local = [(0, 0), (100, 0), (100, 100), (0, 100), (40, 50)]
    >>> grid = [(500, 200), (500, 300), (400, 300), (400, 200), (450.3, 240)]
    >>> result = helmert(local, grid, rc.L1(), ids="ABCDE")
    >>> result.outliers, result.angles.round(4), result.transform([10, 0]).round(4)
    (['E'], array([90.]), array([500., 210.]))
    """
    loss, (old, new, names) = as_loss(loss), _matched(source, target, ids)
    if not 0 < as_number(significance, "significance") < 1:
        raise InputError(f"significance must lie between 0 and 1, not {significance}")
    start = _start(old, new, rigid)
    pairs = Pairs(old, new, start, rigid, _deviations(sigma, old.shape))
    limits = np.full(len(old), np.inf)
    if max_shift is not None:
        limits[:] = as_vector(max_shift, "max_shift", len(old), scalar=True, infinite=True)
        if (limits < 0).any():
            raise InputError(f"max_shift must be zero or more, not {limits.min():g}")
    outlying = _outlying(pairs, significance)

    found, fit, notices = pairs.fit(loss, solver)
    if (wild := _distorting(pairs, found, outlying)).any():
        culprits = listing(np.array(names)[wild])
        advice = "check their coordinates and ids, or choose a robust loss"
        if _is_robust(loss):
            pairs, advice = replace(pairs, used=~wild), "they are left out of the loss"
            found, fit, notices = pairs.fit(loss, solver)
        notices.append(NetworkWarning(f"points far off distort the fit ({culprits}); {advice}"))
    if (pairs.lengths(found) > limits).any():
        try:
            found, fit, more = pairs.fit(loss, solver, limits)
        except InfeasibleError as error:
            raise _conflict(error, pairs, limits, names) from None
        notices = [*more, *(one for one in notices if isinstance(one, NetworkWarning))]
    for notice in (*notices, *_narrowness(old[~outlying])):
        warn(notice)
    return Helmert(
        scale=float(found.scale),
        rotation=found.rotation,
        translation=found.translation,
        ids=names,
        residuals=fit.residuals.reshape(old.shape),
        outliers=[name for name, is_out in zip(names, outlying, strict=True) if is_out],
        fit=fit,
    )


def _matched(source: Any, target: Any, ids: Any) -> tuple[Array, Array, list[str]]:
    if isinstance(source, Mapping) and isinstance(target, Mapping):
        if ids is not None:
            raise InputError("the keys of source and target are the ids, so give no others")
        if not (ids := [name for name in source if name in target]):
            raise InputError("source and target have no id in common")
        source, target = ([points[name] for name in ids] for points in (source, target))
    labels = shared_labels(source=source, target=target)
    old, new = as_floats(source, "source"), as_floats(target, "target")
    if old.ndim != 2 or old.shape[1] not in (2, 3):
        raise InputError(f"source needs a row of 2 or 3 coordinates a point, not shape {old.shape}")
    if new.shape != old.shape:
        raise InputError(f"target has shape {new.shape}, but source has {old.shape}")
    ids = (range(len(old)) if labels is None else labels) if ids is None else ids
    if len(names := [str(name) for name in ids]) != len(old):
        raise InputError(f"ids has {len(names)} entries, but there are {len(old)} points")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"several points have the id {listing(twice)}")
    for side, points in (("source", old), ("target", new)):
        if (lacking := ~np.isfinite(points).all(axis=1)).any():
            raise InputError(f"{side} lacks a coordinate of {listing(np.array(names)[lacking])}")
        widths = np.linalg.svd(points - points[:1], compute_uv=False)
        if np.count_nonzero(widths > _COLLINEAR * widths.max(initial=0)) < old.shape[1] - 1:
            need = "two distinct points" if old.shape[1] == 2 else "three points not on one line"
            raise InputError(f"{side} must have {need}")
    return old, new, names


def _deviations(sigma: Any, shape: tuple[int, ...]) -> Array | None:
    if sigma is None:
        return None
    given = as_floats(sigma, "sigma")
    if given.shape not in ((), shape[:1], shape):
        raise InputError(f"sigma must be one number, one for each point, or of shape {shape}")
    if not (np.isfinite(given) & (given > 0)).all():
        raise InputError("sigma must be finite and above zero")
    return np.broadcast_to(given[:, None] if given.ndim == 1 else given, shape)


def _extent(points: Array) -> float:
    return float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))


def _start(old: Array, new: Array, rigid: bool) -> Similarity:
    """The fit of a majority, unless the systems are mirror images, which no rotation mends."""

    def fitted(source: Array) -> tuple[Similarity, float]:
        found = least_median_similarity(source, new, scaled=not rigid)
        lengths = np.sort(np.linalg.norm(new - found(source), axis=1))
        return found, lengths[majority(len(old), old.shape[1]) - 1]

    start, misfit = fitted(old)
    swapped = old[:, [1, 0, 2][: old.shape[1]]]
    is_poor = misfit > _WILD / _MIRRORED * _extent(new) and len(old) > old.shape[1]
    if is_poor and _MIRRORED * fitted(swapped)[1] < misfit:
        raise InputError("the target is a mirror image of the source; swap x and y in one of them")
    return start


def _outlying(pairs: Pairs, significance: float) -> Mask:
    misclosures, motions = pairs.linearised()
    deviations = np.ones(misclosures.size) if pairs.sigma is None else pairs.sigma.ravel()
    motions = motions / deviations[:, None]
    basis = column_basis(motions / np.linalg.norm(motions, axis=0))
    moves = Displacements(np.ones(pairs.source.shape, bool), misclosures / deviations, basis)
    variances = None if pairs.sigma is None else np.ones(len(pairs.source))
    return moves.discordant(variances, significance)[0]


def _distorting(pairs: Pairs, found: Similarity, outlying: Mask) -> Mask:
    """A wrong source point has leverage, against which no convex loss is robust."""
    before, extent = pairs.lengths(pairs.start), _extent(pairs.target)
    bearable = max(_DISTORTED * np.median(before[~outlying]), _COLLINEAR * extent)
    is_distorted = np.median(pairs.lengths(found)[~outlying]) > bearable
    return outlying & (before > _WILD * extent) & is_distorted


def _narrowness(points: Array) -> list[Warning]:
    length, width = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[:2]
    if points.shape[1] == 2 or width >= _NARROW * length:
        return []
    return [
        NetworkWarning(
            "the common points lie nearly on one line, so the rotation about it is poorly "
            "determined; add a point to the side, or transform in the plane (--plane)"
        )
    ]


def _is_robust(loss: Loss) -> bool:
    """Whether the loss's slope is bounded, which a few far residuals show."""
    near, far = np.abs(loss.influence([1e6, 1e9]))
    return bool(far <= 2 * near) and not loss.is_minimax


def _conflict(
    error: InfeasibleError, pairs: Pairs, limits: Array, names: list[str]
) -> InfeasibleError:
    """The error in terms of the points. The minimax fit gives the least limit they can share."""
    points = sorted({row // pairs.source.shape[1] for row in error.rows})
    culprits = listing(names[at] for at in points)
    limited = replace(pairs, sigma=None, used=np.isfinite(limits))
    least = float(pairs.lengths(limited.fit(Minimax(), "auto")[0])[limited.used].max())
    # Rounded up, so that the printed limit can be met.
    message = (
        f"no transformation meets max_shift; in conflict are {culprits}. "
        f"The smallest limit that all can share is {least * (1 + 5e-6):.6g}"
    )
    return InfeasibleError(message, rows=points, smallest_limit=least)
