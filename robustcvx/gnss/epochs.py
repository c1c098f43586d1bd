"""One epoch of single differences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing

# No range is this long, and beyond it rounding would reach the millimetre.
_LONGEST = 1e12


@dataclass(frozen=True, eq=False, kw_only=True)
class Epoch:
    """Single differences, base minus rover, at one time. All lengths are metres.

    For the baseline x from base to rover, a clock difference β and an ambiguity aᵢ:

        codeᵢ = directionsᵢ · x + β + noise,    phaseᵢ = directionsᵢ · x + β + aᵢ + noise.

    A satellite keeps its ambiguity for as long as it has phase in each successive epoch and is
    not in `slipped`. An epoch that holds no satellite of its system does not count.

    Attributes
    ----------
    week, tow : int, float
        The GPS week and the seconds into it.
    base : ndarray, shape (3,)
        The base antenna, in ECEF.
    satellites : tuple of str
        Their names, such as "G05".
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
    separate_clocks : bool
        The phase has a clock difference of its own, as in double differences, and the code of
        each further system a constant bias. A satellite's system is then the first letter of its
        name. `read_rinex` sets this; the paper's model, and `simulate`, have one β.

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
    separate_clocks: bool = False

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
    """One ambiguity: a satellite's unbroken phase, from the epoch of this index.

    Attributes
    ----------
    satellite : str
        Its name.
    first_epoch : int
        The index of the epoch at which the arc begins.
    """

    satellite: str
    first_epoch: int


def system_of(epoch: Epoch, satellite: str) -> str:
    """The letter of a satellite's system, or "" where the model does not tell systems apart."""
    return satellite[:1] if epoch.separate_clocks else ""


def systems_of(epoch: Epoch) -> np.ndarray:
    return np.array([system_of(epoch, name) for name in epoch.satellites], dtype="U1")
