"""Results: one epoch's fix, and a whole track."""

from __future__ import annotations

from array import array
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.gnss.epochs import Arc
from robustcvx.gnss.geodesy import local_axes

if TYPE_CHECKING:
    import pandas as pd

# RTKLIB's numbers for the quality of a position.
FLOAT, DIFFERENTIAL, SINGLE = 2, 4, 5


class Fix(NamedTuple):
    """The estimate for one epoch.

    Attributes
    ----------
    epoch, week, tow, baseline, clock, covariance, satellites, flagged
        One row of each of these in `Track`.
    iterations, converged, phase_clock
        The same.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> fix = gnss.Positioner().update(gnss.simulate(1).epochs[0])
    >>> fix.satellites, fix.covariance.shape
    (8, (3, 3))
    """

    epoch: int
    week: int
    tow: float
    baseline: Array
    clock: float
    covariance: Array
    satellites: int
    flagged: tuple[str, ...]
    iterations: int
    converged: bool
    phase_clock: float | None = None


class Skipped(NamedTuple):
    """An epoch that gave no position, and why.

    Attributes
    ----------
    epoch : int
        Its index among the epochs given.
    week, tow
        GPS time.
    reason : str
        Why it has no position.

    Examples
    --------
    >>> print(Skipped(7, 1316, 518400.0, "too few satellites (3)"))
    week 1316, 518400.000 s: too few satellites (3)
    """

    epoch: int
    week: int
    tow: float
    reason: str

    def __str__(self) -> str:
        return f"week {self.week}, {self.tow:.3f} s: {self.reason}"


class Positions:
    """What a `Track` and a `Trajectory` share: all that their tables, files and plots need."""

    epoch: Indices
    week: Indices
    tow: Array
    covariance: Array
    satellites: Indices
    flagged: list[tuple[str, ...]]
    skipped: list[Skipped]
    # Each is a field in one of the two, and a property in the other.
    origin: Any
    xyz: Any
    quality: Any

    def __len__(self) -> int:
        return len(self.tow)

    @property
    def enu(self) -> Array:
        """East, north and up from the origin."""
        return (self.xyz - self.origin) @ local_axes(self.origin).T

    @property
    def enu_sd(self) -> Array:
        """The standard deviations of `enu`."""
        axes = local_axes(self.origin)
        return np.sqrt(np.einsum("ij,kjl,il->ki", axes, self.covariance, axes))

    def to_frame(self) -> pd.DataFrame:
        """The table that the command writes."""
        import pandas as pd

        names = ("x", "y", "z", "east", "north", "up", "sd_east", "sd_north", "sd_up")
        values = np.hstack((self.xyz, self.enu, self.enu_sd))
        return pd.DataFrame(
            {
                "week": self.week,
                "tow": self.tow,
                **dict(zip(names, values.T, strict=True)),
                "satellites": self.satellites,
                "flagged": [" ".join(names) for names in self.flagged],
            }
        )


@dataclass(frozen=True, eq=False, repr=False)
class Track(Positions):
    """The rover's positions, with a row for each epoch that gave one. Lengths are metres.

    Attributes
    ----------
    base : ndarray, shape (3,)
        The base antenna, in ECEF.
    epoch : ndarray of int
        Each row's index among the epochs given.
    week, tow : ndarray
        GPS time.
    baseline : ndarray, shape (rows, 3)
        From base to rover, in ECEF. `xyz` adds the base; `enu` turns it to the base's horizon.
    clock : ndarray
        The clock difference β of each `Epoch`.
    covariance : ndarray, shape (rows, 3, 3)
        Of the baseline, in ECEF. `enu_sd` has the standard deviations of east, north and up.
    satellites : ndarray of int
        How many were used.
    flagged : list of tuple of str
        The satellites with a code or phase residual beyond three standard deviations.
    iterations, converged : ndarray
        Of the solve when each epoch came in.
    ambiguities : dict
        The last float value of each ambiguity, by (satellite, index of its first epoch).
    skipped : list of Skipped
        The epochs that gave no position.
    static : bool
        Whether the rover was taken to stand still.
    phase_clock : ndarray or None
        With `Epoch.separate_clocks`, the phase's clock difference less the code's.
    biases : dict or None
        The bias of each further system's code against the first's, by its letter, if it has any.

    Examples
    --------
    >>> from robustcvx import gnss
    >>> track = gnss.position(gnss.simulate(20).epochs)
    >>> track
    <Track: 20 positions, 0 epochs skipped, 8 ambiguities>
    >>> list(track.to_frame().columns[:8])
    ['week', 'tow', 'x', 'y', 'z', 'east', 'north', 'up']
    """

    base: Array
    epoch: Indices
    week: Indices
    tow: Array
    baseline: Array
    clock: Array
    covariance: Array
    satellites: Indices
    flagged: list[tuple[str, ...]]
    iterations: Indices
    converged: np.ndarray
    ambiguities: dict[Arc, float]
    skipped: list[Skipped]
    static: bool
    phase_clock: Array | None = None
    biases: dict[str, float] | None = None

    def __repr__(self) -> str:
        return (
            f"<Track: {len(self)} positions, {len(self.skipped)} epochs skipped, "
            f"{len(self.ambiguities)} ambiguities>"
        )

    @property
    def xyz(self) -> Array:
        """The rover antenna, in ECEF."""
        return self.base + self.baseline

    @property
    def origin(self) -> Array:
        """The point that `enu` is counted from: the base."""
        return self.base

    @property
    def quality(self) -> Indices:
        """RTKLIB's Q: 2 for float ambiguities, and 4 for differential code alone."""
        return np.full(len(self), FLOAT if self.ambiguities else DIFFERENTIAL)

    @property
    def unknowns(self) -> Array:
        """All the unknowns, in the order of `to_problem`. Smoothed, they are its optimum."""
        columns = self.clock, None if self.static else self.baseline, self.phase_clock
        local = np.column_stack([column for column in columns if column is not None])
        shared = [*self.ambiguities.values(), *(self.biases or {}).values()]
        return np.concatenate([local.ravel(), self.baseline[-1] if self.static else [], shared])


class TrackBuilder:
    """Collects fixes as bare numbers, so that a long track takes little memory."""

    def __init__(self) -> None:
        self._numbers = array("d")
        self._flagged: list[tuple[str, ...]] = []
        self._patterns: dict[tuple[str, ...], tuple[str, ...]] = {}

    def __len__(self) -> int:
        return len(self._flagged)

    def add(self, fix: Fix) -> None:
        counts = (fix.epoch, fix.week, fix.satellites, fix.iterations, fix.converged)
        self._numbers.extend((*counts, fix.tow, *fix.baseline, fix.clock, *fix.covariance.flat))
        self._numbers.append(np.nan if fix.phase_clock is None else fix.phase_clock)
        self._flagged.append(self._patterns.setdefault(fix.flagged, fix.flagged))

    def build(
        self,
        base: Array,
        ambiguities: dict[Arc, float],
        biases: dict[str, float],
        skipped: list[Skipped],
        static: bool,
    ) -> Track:
        numbers = np.frombuffer(self._numbers).reshape(len(self), -1)
        epoch, week, satellites, iterations, converged = numbers[:, :5].T.astype(np.intp)
        return Track(
            base=base,
            epoch=epoch,
            week=week,
            tow=numbers[:, 5],
            baseline=numbers[:, 6:9],
            clock=numbers[:, 9],
            covariance=numbers[:, 10:19].reshape(-1, 3, 3),
            satellites=satellites,
            flagged=self._flagged,
            iterations=iterations,
            converged=converged.astype(bool),
            ambiguities=ambiguities,
            skipped=skipped,
            static=static,
            phase_clock=None if np.isnan(numbers[0, 19]) else numbers[:, 19],
            biases=biases or None,
        )
