"""A Jacobian by central differences, with each step fitted to the model's own scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustcvx.arrays import EPS, Array

# The step that balances truncation against rounding for an unknown of size 1 (Nocedal and Wright,
# Numerical Optimization, 2nd edition, 2006, section 8.1).
_FIRST_STEP = EPS ** (1 / 3)
# A step is too long if the two one-sided slopes differ by this share, and by far more than their
# rounding. It is then cut to aim at a tenth of that share, but by no more than the last factor.
_MOST_BEND, _CLEAR_OF_NOISE, _DEEPEST_CUT = 1e-4, 1e3, 1e-3
# A step is too short if the slope has fewer than seven digits, and is widened by this factor.
_LEAST_SIGNAL, _WIDEN = 1e7, 30
_MOST_TRIALS = 6


class CentralDifferences:
    """The size of an unknown says little about its scale: a coordinate of 5,000 km may bend the
    model within a metre. So each step is widened until it rises above the rounding, and narrowed
    until the model is straight across it. The steps are kept for the next call.
    """

    def __init__(self, model: Callable[[Array], Array], x0: Array) -> None:
        self.model = model
        self.steps = _FIRST_STEP * np.where(x0 == 0, 1.0, np.abs(x0))

    def __call__(self, x: Array) -> Array:
        here = self.model(x)
        return np.column_stack([self._column(x, here, column) for column in range(len(x))])

    def _column(self, x: Array, here: Array, column: int) -> Array:
        step, narrowed = self.steps[column], False
        best, least_error = np.full(len(here), np.nan), np.inf
        wider: tuple[float, float] | None = None
        for _ in range(_MOST_TRIALS):
            step = max(step, 8 * EPS * abs(x[column]))
            up, down = self._sides(x, here, column, step)
            if not np.isfinite(np.linalg.norm(up - down)):
                # At the edge of the model's domain, one side has to do.
                if np.isinf(least_error):
                    best = min(up, down, key=lambda s: np.nan_to_num(np.abs(s).max(), nan=np.inf))
                step, narrowed = step / 10, True
                continue
            slope, bend = (up + down) / 2, np.linalg.norm(up - down)
            size, noise = np.linalg.norm(slope), EPS * np.linalg.norm(here) / step
            if wider and (not size or bend / size >= wider[1]):
                smoothed = self._above_the_noise(x, here, column, wider[0])
                return slope if smoothed is None else smoothed
            if bend + noise < least_error:
                best, least_error = slope, float(bend + noise)
            if bend > _MOST_BEND * size and bend > _CLEAR_OF_NOISE * noise:
                wider = (step, float(bend / size) if bend < size else np.inf) if size else None
                step, narrowed = step * max(_MOST_BEND / 10 * size / bend, _DEEPEST_CUT), True
            elif size < _LEAST_SIGNAL * noise and not narrowed:
                step *= _WIDEN
            else:
                self.steps[column] = step
                return slope
        # On a plateau, the widest step reaches the slope beyond it, which says nothing about x.
        return best

    def _above_the_noise(self, x: Array, here: Array, column: int, step: float) -> Array | None:
        """Widen the step while that straightens the model. None if the sides never agree.

        A bend that a narrower step does not lessen is noise, as from single precision.
        """
        up, down = self._sides(x, here, column, step)
        for _ in range(_MOST_TRIALS - 1):
            ahead, behind = self._sides(x, here, column, 10 * step)
            if not np.linalg.norm(ahead - behind) < np.linalg.norm(up - down) / 2:
                break
            up, down, step = ahead, behind, 10 * step
        if np.linalg.norm(up - down) > np.linalg.norm(up + down) / 2:
            return None
        self.steps[column] = step
        return (up + down) / 2

    def _sides(self, x: Array, here: Array, column: int, step: float) -> tuple[Array, Array]:
        above, below = x.copy(), x.copy()
        above[column] += step
        below[column] -= step
        up = (self.model(above) - here) / (above[column] - x[column])
        return up, (here - self.model(below)) / (x[column] - below[column])
