"""The covariance of a trajectory whose errors are correlated in time.

An M-estimate errs by H⁻¹ Aᵀ ψ to first order, with H = Aᵀ diag(ψ′) A and rows divided by σ. The
covariance of that needs all of H⁻¹, since ψ is correlated over minutes. So ψ is drawn many times,
and each draw costs one solve with H's sparse factor. A draw has two parts:

- each row's own ψ times a random multiplier that varies slowly along each satellite. This is the
  dependent wild bootstrap of Shao (2010), J. Amer. Statist. Assoc. 105, 218-235. It takes the size
  of multipath from the data;
- errors of orbits, clocks and the ionosphere. They last so long that the fit absorbs them and the
  residuals cannot show them, so their sizes are stated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.fitting.result import Fit
from robustcvx.gnss.trajectory.measurements import Measurements
from robustcvx.gnss.trajectory.model import POSITION, STATES, Design
from robustcvx.linalg.matrices import scale_rows
from robustcvx.linalg.selected_inverse import SparseInverse
from robustcvx.progress import report_step

# A standard deviation from this many draws is good to 6%.
_DRAWS = 128
# Seconds over which each kind of error lasts, and its variance as a multiple of ψ². Reflections
# change from building to building, but recur all along a street. The code's multiples add up to
# two, since the fit absorbs about half of what lasts so long.
_MULTIPATH = {"code": ((20.0, 1.0), (200.0, 1.0)), "doppler": ((5.0, 1.0),), "phase": ((5.0, 1.0),)}
_BROADCAST_TIME = 3600.0
# Metres: a broadcast orbit and clock, and the receivers' biases that a base's correction leaves.
_ORBIT_SIGMA, _CORRECTED_SIGMA = 0.8, 0.3
# The errors of the broadcast ionosphere as shares of its delay: common to all rays, from the
# zenith to the horizon in any direction, and of each ray alone.
_IONOSPHERE_COMMON, _IONOSPHERE_GRADIENT, _IONOSPHERE_OWN = 0.4, 0.15, 0.1
# A row on a linear part of its loss keeps this share of its weight ψ/t, so that H stays definite.
_LEAST_CURVATURE = 0.1


def position_covariances(design: Design, data: Measurements, fit: Fit) -> Array:
    """Each epoch's covariance of east, north and up. The draws are seeded, so it is repeatable."""
    loss, sigma = fit.problem.loss, fit.problem.sigma
    t = fit.residuals / sigma
    influence = loss.influence(t)
    # ψ′ is averaged over one standard deviation on each side, which also serves a kink.
    curvature = (loss.influence(t + 1) - loss.influence(t - 1)) / 2
    weight = np.abs(influence) / np.maximum(np.abs(t), 1.0)
    curvature = np.maximum(curvature, np.maximum(_LEAST_CURVATURE * weight, 1e-9))
    A = scale_rows(design.A, 1 / sigma)
    inverse = SparseInverse(A.T @ scale_rows(A, curvature))

    # A fitted residual is smaller than its error, so none counts as less than the stated noise.
    size = np.maximum(np.abs(influence), curvature)
    signed = np.where(t < 0, -size, size)
    transposed = sparse.csr_array(A.T)
    loadings = sparse.hstack(
        [transposed @ part for part in _sources(design, data, signed, curvature / sigma)],
        format="csr",
    )
    rng, count = np.random.default_rng(0), len(data.time)
    total = np.zeros((count, 3, 3))
    for draw in range(_DRAWS):
        signs = 2.0 * rng.integers(0, 2, loadings.shape[1], dtype=np.int8) - 1
        error = inverse.solve(loadings @ signs)[: count * len(STATES)].reshape(count, -1)
        total += error[:, POSITION, None] * error[:, None, POSITION]
        report_step("uncertainty", draw + 1)
    return total / _DRAWS


def _sources(design: Design, data: Measurements, scores: Array, gain: Array) -> Iterator[Matrix]:
    """Matrices that turn independent unit variables into draws of ψ. `gain` is ψ for one metre."""
    count = len(scores)

    def process(rows: slice, sizes: Array, duration: float, common: bool = False) -> Matrix:
        entry = design.entry[rows]
        time, series = data.time[data.epoch[entry]], data.satellite[entry] * (not common)
        return _slow_process(count, rows, sizes, (time - data.time[0]) / duration, series)

    for kind, rows in design.rows.items():
        if kind not in _MULTIPATH:
            yield sparse.diags_array(
                scores[rows],
                offsets=-rows.start,
                shape=(count, rows.stop - rows.start),
                format="csr",
            )
        for duration, share in _MULTIPATH.get(kind, ()):
            yield process(rows, np.sqrt(share) * scores[rows], duration)
    code, delay = design.rows["code"], np.where(data.corrected, 0.0, data.ionosphere)
    own = np.where(
        data.corrected, _CORRECTED_SIGMA, np.hypot(_ORBIT_SIGMA, _IONOSPHERE_OWN * delay)
    )
    yield process(code, gain[code] * own, _BROADCAST_TIME)
    for share in (_IONOSPHERE_COMMON, *(_IONOSPHERE_GRADIENT * data.direction[:, :2].T)):
        yield process(code, gain[code] * share * delay, _BROADCAST_TIME, common=True)


def _slow_process(count: int, rows: slice, sizes: Array, time: Array, series: Indices) -> Matrix:
    """Each series blends independent variables at whole `time`s, keeping the variance `sizes`²."""
    whole, part = np.divmod(time.clip(0), 1.0)
    before = series * (int(whole.max(initial=0)) + 2) + whole.astype(np.intp)
    knots, columns = np.unique(np.r_[before, before + 1], return_inverse=True)
    values = np.r_[sizes * np.cos(np.pi / 2 * part), sizes * np.sin(np.pi / 2 * part)]
    places = np.tile(np.arange(rows.start, rows.stop), 2), columns
    return sparse.csr_array((values, places), shape=(count, len(knots)))
