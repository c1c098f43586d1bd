"""From epochs to positions: one at a time, or a whole track."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import ConvergenceWarning, InputError, listing
from robustcvx.gnss.batch import smooth
from robustcvx.gnss.epochs import Arc, Epoch
from robustcvx.gnss.options import check_count, check_positive, is_robust, threshold_of
from robustcvx.gnss.rows import AXES, Bias, RowBuilder, Rows
from robustcvx.gnss.track import Fix, Skipped, Track, TrackBuilder
from robustcvx.solvers.block_angular.recursion import (
    BlockAngularHuber,
    Progress,
    UndeterminedBlock,
)

_FLAG_BEYOND = 3.0
_SMOOTHING_TOL = 1e-6
# Without a window, the filter still revisits only this many epochs, so that its cost is flat.
# It keeps fewer where they hold more than so many ambiguities that have ended.
_FILTER_EPOCHS, _FILTER_ENDED_ARCS = 120, 60


class _Kept(NamedTuple):
    """What a fix needs besides the solver's estimates."""

    epoch: int
    week: int
    tow: float
    satellites: tuple[str, ...]
    owners: Indices
    inflation: Array
    progress: Progress


class Positioner:
    """Relative positioning one epoch at a time, by Chang and Guo's recursive Huber estimation.

    Each `update` minimises Σ ρ(residual / σ) over the code and phase of the epochs so far, for
    every epoch's baseline and clock and the float ambiguities. Epochs older than the last 120
    count through what they knew of the ambiguities, so the cost of an update is flat.

    Parameters
    ----------
    loss : "huber", "l2", Huber or L2
        "huber" is the paper's `Huber(1.5)`.
    code_only : bool
        Leave out the phase, so that each epoch stands alone.
    static : bool
        The rover does not move: all epochs share one baseline.
    window : int, optional
        Revisit this many epochs at each update, and keep no others for `smoothed`. Memory is
        then bounded too.
    method : "newton", "frozen" or "irls"
        "frozen" is the paper's method to the letter: earlier epochs keep their active sets, and
        without a `window` every one of them is revisited.
        "newton" frees them in an epoch that needs more than four iterations. "irls" is
        iteratively reweighted least squares, for a moving rover with `code_only`.
    tol : float
        Stop when an iteration moves the newest position by less than this many metres.
    max_iter : int
        The most iterations for one epoch.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> positioner = gnss.Positioner(window=10)
    >>> fixes = [positioner.update(epoch) for epoch in gnss.simulate(30).epochs]
    >>> len(fixes), len(positioner.smoothed()), len(positioner.ambiguities)
    (30, 10, 8)
    """

    def __init__(
        self,
        loss: Any = "huber",
        *,
        code_only: bool = False,
        static: bool = False,
        window: int | None = None,
        method: str = "newton",
        tol: float = 1e-3,
        max_iter: int = 500,
    ) -> None:
        self._independent = code_only and not static
        if method not in ("newton", "frozen", "irls"):
            raise InputError(f"method must be 'newton', 'frozen' or 'irls', not {method!r}")
        if method == "irls" and not self._independent:
            raise InputError("method 'irls' needs code_only=True and a moving rover")
        if window is not None:
            check_count("window", window)
        check_count("max_iter", max_iter)
        check_positive("tol", tol)
        self._window = window = 1 if self._independent else window
        self._loss, self._tol = loss, tol
        self._rows = RowBuilder(code_only=code_only, static=static, robust=is_robust(loss))
        self._kept: deque[_Kept] = deque()
        # Without a window: every epoch's rows, and the last value of every shared unknown.
        self._history: list[tuple[_Kept, Rows]] | None = [] if window is None else None
        self._values: dict[Hashable, float] = {}
        is_automatic = window is None and method != "frozen"
        self._solver = BlockAngularHuber(
            threshold_of(loss),
            window=_FILTER_EPOCHS if is_automatic else window,
            most_ended=_FILTER_ENDED_ARCS if is_automatic else None,
            refactor_after=None if method == "frozen" else 4,
            reweight=method == "irls",
            max_iter=max_iter,
        )

    @property
    def ambiguities(self) -> dict[Arc, float]:
        """Float ambiguities of the kept epochs in metres, by (satellite, first epoch's index)."""
        return {arc: value for arc, value in self._values.items() if isinstance(arc, Arc)}

    def update(self, epoch: Epoch) -> Fix | Skipped:
        """Take in the next epoch, and return its filtered position or the reason for none."""
        index, builder = self._rows.count, self._rows
        rows = builder.rows(epoch)
        try:
            progress = self._solver.add(
                rows.B,
                rows.C,
                rows.labels,
                rows.y,
                tol=self._tol,
                watch=builder.baseline_columns,
                live=builder.live,
            )
        except UndeterminedBlock:
            return Skipped(
                index, epoch.week, epoch.tow, _shortage(epoch, rows.owners, builder.robust)
            )
        builder.accept(rows)
        kept = _Kept(
            index, epoch.week, epoch.tow, epoch.satellites, rows.owners, rows.inflation, progress
        )
        self._kept.append(kept)
        while len(self._kept) > len(self._solver):
            self._kept.popleft()
        if self._history is not None:
            self._history.append((kept, rows))
        self._note_values()
        return self._fixes(slice(-1, None), [kept])[0]

    def smoothed(self) -> list[Fix]:
        """The positions of the kept epochs, given everything so far, oldest first."""
        if self._history is not None and len(self._history) > len(self._kept):
            blocks = {kept.epoch: rows for kept, rows in self._history}
            local, covariances, residuals, self._values = smooth(blocks, self._rows, self._loss)
            parts = zip(self._history, local, covariances, residuals, strict=True)
            return [self._fix(kept, *estimates) for (kept, _), *estimates in parts]
        if not self._kept:
            return []
        if not self._solver.polish(min(self._tol, _SMOOTHING_TOL)).converged:
            message = "smoothing stopped at max_iter before it converged"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self._note_values()
        return self._fixes(slice(None), self._kept)

    def _note_values(self) -> None:
        if self._window is not None:
            self._values = {}
        self._values.update(zip(self._solver.places, self._solver.shared.tolist(), strict=True))

    def _leaving(self) -> list[Fix]:
        """The smoothed position of the epoch that the next one will push out of the window."""
        return self._fixes(slice(1), [self._kept[0]]) if len(self._kept) == self._window else []

    def _fixes(self, which: slice, kept: Iterable[_Kept]) -> list[Fix]:
        local, covariances, residuals = self._solver.estimates(which)
        covariances = covariances[:, 1:4, 1:4]
        if self._rows.static:
            places = np.array([self._solver.places[axis] for axis in AXES])
            covariances = np.tile(self._solver.shared_covariance(places), (len(local), 1, 1))
        parts = zip(kept, local, covariances, residuals, strict=True)
        return [self._fix(*part) for part in parts]

    def _fix(self, kept: _Kept, local: Array, covariance: Array, residuals: Array) -> Fix:
        owners = kept.owners[np.abs(residuals[: len(kept.owners)]) * kept.inflation > _FLAG_BEYOND]
        static = self._rows.static
        return Fix(
            epoch=kept.epoch,
            week=kept.week,
            tow=kept.tow,
            baseline=np.array([self._values[axis] for axis in AXES]) if static else local[1:4],
            clock=float(local[0]),
            covariance=covariance,
            satellites=len(set(kept.owners.tolist())),
            flagged=tuple(sorted({kept.satellites[owner] for owner in owners})),
            iterations=kept.progress.iterations,
            converged=kept.progress.converged,
            phase_clock=float(local[-1]) if self._rows.has_phase_clock else None,
        )


def _shortage(epoch: Epoch, owners: Indices, robust: bool) -> str:
    count, coded = len(set(owners.tolist())), np.count_nonzero(~np.isnan(epoch.code))
    if count >= 4 and coded < 4:
        return f"too few satellites with code ({coded})"
    if count >= 4 and robust and epoch.code_doubt.any():
        return "gross errors of code that too few satellites cannot place"
    if count >= 4:
        return "the satellites' geometry does not fix a position"
    return epoch.note or f"too few satellites ({count})"


def position(
    epochs: Iterable[Epoch],
    loss: Any = "huber",
    *,
    smoothed: bool = False,
    code_only: bool = False,
    static: bool = False,
    window: int | None = None,
    method: str = "newton",
    tol: float = 1e-3,
    max_iter: int = 500,
) -> Track:
    """The rover's track, by Huber or least-squares estimation with float ambiguities.

    Parameters
    ----------
    epochs : iterable of Epoch
        From `read_rinex` or `simulate`, in time order.
    smoothed : bool
        Estimate each position from all the epochs, not only from those up to it. With a `window`,
        that is all the epochs up to the time that it leaves the window.
    loss, code_only, static, window, method, tol, max_iter
        As for `Positioner`.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> flight = gnss.simulate(100)
    >>> huber, l2 = (gnss.position(flight.epochs, loss) for loss in ("huber", "l2"))
    >>> bool(flight.errors(huber).mean() < flight.errors(l2).mean())
    True
    """
    positioner = Positioner(
        loss,
        code_only=code_only,
        static=static,
        window=window,
        method=method,
        tol=tol,
        max_iter=max_iter,
    )
    if not isinstance(epochs, Iterable):
        raise InputError(f"epochs must be a sequence of Epoch, not a {type(epochs).__name__}")
    smoothed = smoothed and not positioner._independent
    if not smoothed:
        positioner._history = None
    builder = TrackBuilder()
    skipped: list[Skipped] = []
    shared: dict[Hashable, float] = {}
    for epoch in epochs:
        leaving = positioner._leaving() if smoothed else []
        result = positioner.update(epoch)
        if isinstance(result, Skipped):
            skipped.append(result)
            continue
        for fix in leaving if smoothed else [result]:
            builder.add(fix)
        if window:
            shared.update(positioner._values)
    for fix in positioner.smoothed() if smoothed else []:
        builder.add(fix)
    if not builder:
        reasons = listing(dict.fromkeys(skip.reason for skip in skipped), 4)
        raise InputError(f"no epoch gives a position: {reasons or 'there are no epochs'}")

    shared.update(positioner._values)
    ambiguities = {arc: value for arc, value in shared.items() if isinstance(arc, Arc)}
    biases = {bias.system: value for bias, value in shared.items() if isinstance(bias, Bias)}
    track = builder.build(epoch.base, ambiguities, biases, skipped, static)
    if not track.converged.all():
        late = listing(track.epoch[~track.converged])
        message = f"epochs {late} stopped at max_iter={max_iter} before they converged"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return track
