"""The first look at the data: a preconditioner, and a pilot sample that misses no direction.

Where rows differ, as with rare dummies or heavy tails, they are drawn by their leverage:
P. Drineas, M. Magdon-Ismail, M. W. Mahoney and D. P. Woodruff, "Fast approximation of matrix
coherence and statistical leverage", J. Mach. Learn. Res. 13 (2012), 3475–3506.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustcvx.aggregation.preconditioner import (
    Moments,
    Preconditioner,
    from_gram,
    from_qr,
    moments_of,
)
from robustcvx.aggregation.rows import InMemory, Rows, Source
from robustcvx.arrays import Array
from robustcvx.standardise.sizes import lower_median

# A pass aims to keep no more cells than this, 128 MiB.
MOST_CELLS = 1 << 24
# A product of this many cells stays in the fastest cache.
_SKETCH_CELLS = 15 << 10


def sample_size(count: int, size: int) -> int:
    """About how many of `count` rows a pass keeps.

    A fit to k rows is off by about √(size/k), and that share of all rows may change side. The two
    sets of rows are equally large at about √(count · size), once a pass has refined the fit.
    """
    return int(max(min(2 * math.sqrt(count * size), MOST_CELLS / size / 2), 20 * size, 1000))


def _pilot_size(count: int, size: int, tail: float) -> int:
    # Only the rows on the thinner side of a quantile fit hold it in place.
    return int(sample_size(count, size) * min((2 * tail) ** -0.35, 10.0))


@dataclass(frozen=True, eq=False)
class Sketch:
    """What is known of a source before any fit. In an even pilot, all rows had the same chance.

    If it `is_estimated`, the Gram matrix is the pilot's, and no pass has been made.
    """

    source: Source
    moments: Moments
    preconditioner: Preconditioner
    pilot: Rows
    is_even: bool
    is_estimated: bool = False

    @staticmethod
    def of(source: Source, tail: float = 0.5) -> Sketch:
        """The sketch from one to four passes. `tail` is the share of rows on a fit's thin side."""
        moments = source.moments() or source.scan(moments_of)
        preconditioner = from_gram(moments) or from_qr(source, moments.weight)
        count, rank = _pilot_size(moments.rows, len(moments.gram), tail), preconditioner.rank
        sample = source.spaced_sample(count)
        if sample is not None and len(sample) > count / 2 and rank:
            share = preconditioner.gram(sample, sample.counts) / moments.weight
            # The singular values of a Gaussian sample lie within 1 ± √(rank/count).
            play = min(1.3 * math.sqrt(rank / count) + 0.02, 0.5)
            if _lies_between(share, (1 - play) ** 2, (1 + play) ** 2):
                return Sketch(source, moments, preconditioner, sample, True)
        probes = preconditioner.probes() / math.sqrt(max(rank, 1) * moments.weight)
        pilot = source.scan(partial(_by_leverage, probes, count, moments.rows))
        return Sketch(source, moments, preconditioner, pilot, False)

    @staticmethod
    def estimated(source: InMemory, tail: float) -> Sketch | None:
        """The sketch of unweighted rows from a sample alone, if its rows look all alike.

        A sample of full rank proves that of all rows. It may miss a few that matter, and an
        iteration on it then soon gives up.
        """
        if any(view.weights is not None for view in source.views):
            return None
        total, size = source.count, source.views[0].A.shape[1]
        sample = source.spaced_sample(_pilot_size(total, size, tail))
        with np.errstate(over="ignore", invalid="ignore"):
            moments = Moments(total, float(total), moments_of(sample).gram * (total / len(sample)))
        found = from_gram(moments)
        if found is None or not are_alike(squared_lengths(sample, found.transform), size):
            return None
        return Sketch(source, moments, found, sample, True, True)


def are_alike(squares: Array, size: int) -> bool:
    """Whether rows' squared lengths vary no more than those of `size` Gaussian columns."""
    return bool(squares.max() < lower_median(squares[squares > 0]) * (2.5 + 60 / size))


def squared_lengths(rows: Rows, probes: Array) -> Array:
    """|aᵀ probes|²/σ² for each row a."""
    squares, ones = np.empty(len(rows)), np.ones(probes.shape[1])
    step = max(_SKETCH_CELLS // max(len(ones), 1), 256)
    for start in range(0, len(rows), step):
        image = rows.A[start : start + step] @ probes
        image *= image
        np.matmul(image, ones, out=squares[start : start + step])
    return rows.standardised(rows.standardised(squares))


def _lies_between(matrix: Array, least: float, most: float) -> bool:
    """Whether all eigenvalues do."""
    identity = np.eye(len(matrix))
    try:
        np.linalg.cholesky([matrix - least * identity, most * identity - matrix])
    except np.linalg.LinAlgError:
        return False
    return True


def _by_leverage(probes: Array, count: int, total: int, rows: Rows) -> Rows:
    chance = count * np.maximum(rows.weighted(squared_lengths(rows, probes)), 1 / total)
    places = np.flatnonzero(rows.draws(0) < chance)
    return replace(rows.take(places), counts=1 / np.minimum(chance[places], 1.0))
