"""One epoch of single differences, and the rows that it adds to the model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing

AXES = ("x", "y", "z")
# No range is this long, and beyond it rounding would reach the millimetre.
_LONGEST = 1e12


@dataclass(frozen=True, eq=False, kw_only=True)
class Epoch:
    """Single differences, base minus rover, at one time. All lengths are metres.

    For the baseline x from base to rover, a clock difference β and an ambiguity aᵢ:

        codeᵢ = directionsᵢ · x + β + noise,    phaseᵢ = directionsᵢ · x + β + aᵢ + noise.

    A satellite keeps its ambiguity for as long as it has phase in each successive epoch and is
    not in `slipped`.

    Attributes
    ----------
    week, tow : int, float
        The GPS week and the seconds into it.
    base : ndarray, shape (3,)
        The base antenna, in ECEF.
    satellites : tuple of str
    directions : ndarray, shape (satellites, 3)
        Unit vectors towards the satellites, in ECEF.
    code, phase : ndarray, shape (satellites,)
        NaN marks a missing value.
    code_sigma, phase_sigma : float or ndarray
        Their standard deviations.
    second_code : ndarray, optional
        Code on another frequency, with a clock of its own. Only `screen_code` uses it.
    code_doubt : float or ndarray
        The likely size of a gross error in each code value, from `screen_code`. Every loss but
        least squares adds its square to the code's variance.
    slipped : tuple of str
        The satellites whose phase may have jumped since the last epoch.
    note : str
        Why satellites are missing, for the report of a skipped epoch.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from robustcvx import gnss
    >>> epoch = gnss.simulate(1).epochs[0]
    >>> replace(epoch, slipped=epoch.satellites[:1]).directions.shape
    (8, 3)
    """

    week: int
    tow: float
    base: Array
    satellites: tuple[str, ...]
    directions: Array
    code: Array
    phase: Array
    code_sigma: Any
    phase_sigma: Any
    second_code: Any = np.nan
    code_doubt: Any = 0.0
    slipped: tuple[str, ...] = ()
    note: str = ""

    def __post_init__(self) -> None:
        for name in ("satellites", "slipped"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        count = len(self.satellites)
        if len(set(self.satellites)) < count:
            raise InputError(f"satellites names one twice: {listing(self.satellites)}")
        if strangers := sorted(set(self.slipped) - set(self.satellites)):
            raise InputError(f"slipped names {listing(strangers)}, which satellites does not")
        for name, shape in (("base", (3,)), ("directions", (count, 3))):
            if not np.isfinite(self._store(name, shape)).all():
                raise InputError(f"{name} has a value that is not finite")
        for name in ("code", "phase", "second_code"):
            values = self._store(name, (count,), scalar=name == "second_code")
            if (np.abs(values) > _LONGEST).any():
                raise InputError(f"{name} has a value beyond {_LONGEST:g} m; use NaN for none")
        for name in ("code_sigma", "phase_sigma"):
            sigma = np.full(count, self._store(name, (count,), scalar=True))
            object.__setattr__(self, name, sigma)
            if not ((sigma > 0) & (sigma < np.inf)).all():
                raise InputError(f"{name} must be positive and finite")
        doubt = self._store("code_doubt", (count,), scalar=True)
        if not ((doubt >= 0) & (doubt < np.inf)).all():
            raise InputError("code_doubt must be finite and not negative")

    def _store(self, name: str, shape: tuple[int, ...], scalar: bool = False) -> Array:
        try:
            values = np.array(getattr(self, name), dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers") from None
        if values.shape != shape and (values.ndim or not scalar):
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        object.__setattr__(self, name, values)
        return values


class Arc(NamedTuple):
    """One ambiguity: a satellite's unbroken phase, from the epoch of this index."""

    satellite: str
    first_epoch: int


class Rows(NamedTuple):
    """y = B z + C a[labels] with unit variance, phase first (Eq. 33).

    Each row is of the satellite in `owners`, and has been divided by `sigma`. That is
    `widening` times the stated standard deviation.
    """

    B: Array
    C: Array
    labels: list[Hashable]
    y: Array
    owners: Indices
    sigma: Array
    widening: Array


class RowBuilder:
    """Turns successive epochs into rows, and follows the arcs.

    The local unknowns are the clock and the baseline. In static mode the baseline is shared.
    Only a `robust` model heeds the doubts about the code.
    """

    def __init__(self, *, code_only: bool, static: bool, robust: bool) -> None:
        self.robust = robust
        self.code_only = code_only
        self.static = static
        self.count = 0
        self.arcs: dict[str, Arc] = {}
        self._last: Epoch | None = None

    def rows(self, epoch: Epoch) -> Rows:
        self._check(epoch)
        phased = np.flatnonzero(~np.isnan(epoch.phase) & (not self.code_only))
        coded = np.flatnonzero(~np.isnan(epoch.code))
        kept = {name: arc for name, arc in self.arcs.items() if name not in epoch.slipped}
        names = [epoch.satellites[i] for i in phased]
        self.arcs = {name: kept.get(name) or Arc(name, self.count) for name in names}
        self.count += 1

        owners = np.concatenate((phased, coded))
        sigma = stated = np.concatenate((epoch.phase_sigma[phased], epoch.code_sigma[coded]))
        if self.robust and epoch.code_doubt.any():
            code_sigma = np.hypot(epoch.code_sigma, epoch.code_doubt)
            sigma = np.concatenate((epoch.phase_sigma[phased], code_sigma[coded]))
        scale = 1 / sigma
        y = np.concatenate((epoch.phase[phased], epoch.code[coded])) * scale
        matrix = np.empty((len(y), 4 + len(names)))
        matrix[:, 0] = 1.0
        matrix[:, 1:4] = epoch.directions[owners]
        matrix[:, 4:] = np.eye(len(y), len(names))
        matrix *= scale[:, None]
        size = 1 if self.static else 4
        labels: list[Hashable] = [*AXES[size - 1 :], *self.arcs.values()]
        return Rows(matrix[:, :size], matrix[:, size:], labels, y, owners, sigma, sigma / stated)

    def _check(self, epoch: Epoch) -> None:
        if not isinstance(epoch, Epoch):
            raise InputError(f"epoch {self.count} is a {type(epoch).__name__}, not an Epoch")
        if self._last is not None:
            if (epoch.week, epoch.tow) <= (self._last.week, self._last.tow):
                raise InputError(f"epoch {self.count} is not later than the one before it")
            if (epoch.base != self._last.base).any():
                raise InputError(f"epoch {self.count} has another base than the one before it")
        self._last = epoch
