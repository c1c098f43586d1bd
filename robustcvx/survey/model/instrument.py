"""Standard deviations from an instrument's data sheet."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from robustcvx.errors import InputError
from robustcvx.survey.model.records import ANGULAR, DEGREE, GON, Unit, number

_FINE_UNITS = {
    "cc": GON.fine_size,
    "mgon": 10 * GON.fine_size,
    **dict.fromkeys(("arcsec", "sec", "s", '"', "″", "''"), DEGREE.fine_size),
}


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The precision of an instrument, for observations that have no standard deviation.

    Parameters
    ----------
    angle : float or str, optional
        Of one direction or zenith angle in one face: "10cc", "1mgon" or "3arcsec". A plain number
        is in cc for readings in gon, and in arc seconds for degrees. An angle between two targets
        has √2 times as much.
    distance, ppm : float, optional
        A distance of D km has the standard deviation `distance` + `ppm` × D, in mm.
    centring : float
        In mm along x and y, of the instrument and of each target. It adds
        `centring`² Σ (∂ observation / ∂ coordinate)² to the variance of each sight.
    levelling : float, optional
        A height difference levelled over L km has `levelling` × √L, in mm.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Instrument, Network
    >>> network = Network(instrument=Instrument(levelling=2))
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = network.add("dh", "A", "B", 1.5, length=250)
    >>> round(network.adjust(rc.L2()).points["B"].sz_mm, 3)
    1.0
    """

    angle: float | str | None = None
    distance: float | None = None
    ppm: float = 0.0
    centring: float = 0.0
    levelling: float | None = None

    def __post_init__(self) -> None:
        for name in ("distance", "ppm", "centring", "levelling"):
            if (given := getattr(self, name)) is not None:
                vars(self)[name] = value = number(given, f"the instrument's {name}")
                if value < 0:
                    raise InputError(f"the instrument's {name} cannot be negative: {given}")
        if self.angle is not None and self._angle_in(GON) <= 0:
            raise InputError(f"the instrument's angle must be positive, not {self.angle}")

    def _angle_in(self, unit: Unit) -> float:
        text = str(self.angle).strip().lower()
        digits, suffix = re.split(r"(?=[^\d.\s+-]|$)", text, maxsplit=1)
        if suffix and suffix not in _FINE_UNITS:
            raise InputError(
                f"the instrument's angle must be like 10cc, 1mgon or 3arcsec, not {self.angle!r}"
            )
        size = _FINE_UNITS.get(suffix, unit.fine_size)
        return number(digits, "the instrument's angle") * size / unit.fine_size

    def _stdev(self, kind: str, value: float, unit: Unit, length: float | None) -> float:
        """The standard deviation of an observation in its fine unit, without the centring."""
        if kind in ANGULAR:
            if self.angle is not None:
                return self._angle_in(unit) * math.sqrt(2 if kind == "angle" else 1)
            wanted = "--angle-stdev, or angle"
        elif kind.endswith("distance"):
            if self.distance is not None:
                return self.distance + self.ppm * value / 1000
            wanted = "--distance-stdev, or distance"
        elif kind == "dh":
            if self.levelling is not None:
                if length is None or number(length, "the length of the levelling line") <= 0:
                    raise InputError("the dh needs a standard deviation, or a positive length")
                return self.levelling * math.sqrt(float(length) / 1000)
            wanted = "--levelling-stdev, or levelling"
        else:
            raise InputError(f"the {kind} has no standard deviation")
        raise InputError(
            f"the {kind} has no standard deviation; give one, or the instrument's "
            f"({wanted} of an Instrument)"
        )
