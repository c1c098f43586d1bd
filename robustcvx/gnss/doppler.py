"""A receiver's Doppler against the slope of its code, which shows a wrong sign or unit."""

from __future__ import annotations

import numpy as np

from robustcvx.errors import listing
from robustcvx.gnss.ranges import Receiver, row_medians

# How far a satellite's median Doppler may be from its code's slope: the metres a second by which a
# vehicle's speed changes between epochs, and the metres by which reflections move the code.
_SPEED_CHANGE, _CODE_JUMP = 30.0, 100.0
# The median of so many slopes withstands one wild code value.
_FEWEST = 3


def mend_doppler(receiver: Receiver, satellites: np.ndarray) -> list[str]:
    """Turn round or remove the Doppler that contradicts the code, and say what was wrong."""
    interval = np.diff(receiver.time)
    slope = np.diff(receiver.code, axis=0) / interval[:, None]
    rate = (receiver.rate[1:] + receiver.rate[:-1]) / 2
    both, faults = ~np.isnan(slope + rate), []
    if not both.any():
        return []
    # RINEX's Doppler is positive as a satellite approaches, but some converters have it wrong.
    if np.median(np.abs(slope + rate)[both]) < np.median(np.abs(slope - rate)[both]) / 2:
        receiver.rate *= -1
        rate = -rate
        faults.append("Doppler of the wrong sign, which is turned round")
    # The code may have a clock of its own.
    misfit = slope - rate - row_medians(slope - rate)[:, None]
    counts = both.sum(axis=0)
    limit = _SPEED_CHANGE + _CODE_JUMP / np.median(interval) / np.sqrt(counts.clip(1))
    wrong = np.abs(row_medians(misfit.T)) > limit
    wrong &= counts >= min(_FEWEST, counts.max())
    if wrong.any():
        is_general = 2 * counts[wrong].sum() > counts.sum()
        receiver.rate[:, wrong | is_general] = np.nan
        which = "" if is_general else f" for {listing(satellites[wrong])}"
        faults.append(
            f"Doppler{which} that contradicts the code, and is left out; it should be in hertz"
        )
    return faults
