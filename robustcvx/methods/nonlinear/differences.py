"""A Jacobian by central differences, with each step fitted to the model's own scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustcvx.arrays import EPS, Array


class CentralDifferences:
    """The size of an unknown says little about its scale: a coordinate of 5,000 km may bend the
    model within a metre. So each step is widened until it rises above the rounding, and narrowed
    until the model is straight across it. The steps are kept for the next call.
    """

    def __init__(self, model: Callable[[Array], Array], x0: Array) -> None:
        self.model = model
        self.steps = EPS ** (1 / 3) * np.where(x0 == 0, 1.0, np.abs(x0))

    def __call__(self, x: Array) -> Array:
        here = self.model(x)
        return np.column_stack([self._column(x, here, column) for column in range(len(x))])

    def _column(self, x: Array, here: Array, column: int) -> Array:
        step, narrowed = self.steps[column], False
        slope = np.full(len(here), np.nan)
        wider: tuple[float, float] | None = None
        for _ in range(6):
            step = max(step, 8 * EPS * abs(x[column]))
            up, down = self._sides(x, here, column, step)
            if not np.isfinite(up + down).all():
                # At the edge of the model's domain, one side has to do.
                slope = up if np.isfinite(up).all() else down
                step, narrowed = step / 10, True
                continue
            slope, bend = (up + down) / 2, np.linalg.norm(up - down)
            size, noise = np.linalg.norm(slope), EPS * np.linalg.norm(here) / step
            if wider and (not size or bend / size >= wider[1]):
                return self._above_the_noise(x, here, column, wider[0])
            if bend > 1e-4 * size and bend > 1e3 * noise:
                wider = (step, float(bend / size) if bend < size else np.inf) if size else None
                step, narrowed = step * max(1e-5 * size / bend, 1e-3), True
            elif size < 1e7 * noise and not narrowed:
                step *= 30
            else:
                self.steps[column] = step
                break
        return slope

    def _above_the_noise(self, x: Array, here: Array, column: int, step: float) -> Array:
        """Widen the step while that straightens the model.

        A bend that a narrower step does not lessen is noise, as from single precision.
        """
        up, down = self._sides(x, here, column, step)
        for _ in range(5):
            ahead, behind = self._sides(x, here, column, 10 * step)
            if not np.linalg.norm(ahead - behind) < np.linalg.norm(up - down) / 2:
                break
            up, down, step = ahead, behind, 10 * step
        self.steps[column] = step
        return (up + down) / 2

    def _sides(self, x: Array, here: Array, column: int, step: float) -> tuple[Array, Array]:
        above, below = x.copy(), x.copy()
        above[column] += step
        below[column] -= step
        up = (self.model(above) - here) / (above[column] - x[column])
        return up, (here - self.model(below)) / (x[column] - below[column])
