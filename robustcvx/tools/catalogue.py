"""Seeded problems on which solvers go wrong, a few of each kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.model.constraints import Bounds, Linear, MaxShift
from robustcvx.model.loss import Loss, as_loss
from robustcvx.model.losses import L1, Huber, Minimax, Power, Quantile
from robustcvx.model.problem import Problem

_LOSSES = (L1(), Quantile(0.25), Huber(scale=1), Power(4), Minimax())
_COLUMNS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """One problem of the catalogue.

    Attributes
    ----------
    kind : str
        Its group, such as "ill-scaled".
    name : str
        What is hard about it, such as "timestamps".
    problem : Problem
        The data, under the loss that was asked for.
    """

    kind: str
    name: str
    problem: Problem

    def __repr__(self) -> str:
        return f"{self.problem.loss!r} with {self.name}"


@dataclass(frozen=True)
class _Draw:
    """An intercept and normal columns, coefficients, and normal noise."""

    A: Array
    x: Array
    noise: Array
    generator: np.random.Generator

    def fit(self, A: Array | None = None, noise: Array | None = None, **options: Any) -> dict:
        A, noise = self.A if A is None else A, self.noise if noise is None else noise
        return {"A": A, "y": A @ self.x[: A.shape[1]] + noise, **options}

    def spoilt(self, share: float, size: float) -> Array:
        """The noise, with at least one row and about `share` of them shifted by up to `size`."""
        count, noise = len(self.noise), self.noise.copy()
        rows = self.generator.permutation(count)[: max(round(share * count), 1)]
        noise[rows] += size * self.generator.uniform(0.3, 1, len(rows))
        return noise

    @property
    def grid(self) -> Array:
        return np.linspace(0, 1, len(self.noise))

    @property
    def dummies(self) -> Array:
        return np.eye(_COLUMNS)[np.arange(len(self.noise)) % _COLUMNS]


def _in_units(draw: _Draw, unit: float) -> dict:
    return {"A": draw.A, "y": unit * draw.fit(noise=draw.spoilt(0.1, 12))["y"]}


def _timestamps(draw: _Draw) -> dict:
    seconds = 3600 * draw.grid
    return {"A": np.c_[draw.A[:, 0], 1.7e9 + seconds], "y": 0.01 * seconds + draw.spoilt(0.1, 12)}


def _cubic(draw: _Draw) -> dict:
    years = 1990 + 30 * draw.grid
    return {"A": np.vander(years, 4), "y": 20 * np.sin(3 * draw.grid) + draw.spoilt(0.1, 12)}


def _far_row(draw: _Draw) -> dict:
    data = draw.fit()
    return data | {"A": np.r_[draw.A[:1] * np.r_[1, np.full(_COLUMNS - 1, 1e6)], draw.A[1:]]}


def _shift_limit(draw: _Draw) -> dict:
    # The true x meets the limit exactly, and a free fit hardly ever does.
    noise = np.clip(draw.noise, -1, 1)
    return draw.fit(noise=noise, constraints=[MaxShift(1.0)])


def _decays(draw: _Draw) -> dict:
    A = 100 * np.exp(-np.outer(draw.grid, [1, 1.5, 2, 3, 4]))
    return {"A": A, "y": A @ [1, 0, 0, 2, 0] + draw.noise, "constraints": [Bounds(lower=0)]}


def _ordered(draw: _Draw) -> dict:
    rising = Linear(np.diff(np.eye(_COLUMNS), axis=0), lower=0)
    return draw.fit(draw.dummies, draw.spoilt(0.1, 12), constraints=[rising])


def _unequal(draw: _Draw) -> dict:
    sigma = 10 ** draw.generator.uniform(-2, 2, len(draw.noise))
    return draw.fit(noise=sigma * draw.spoilt(0.1, 12), sigma=sigma)


_RECIPES: dict[str, dict[str, Callable[[_Draw], dict]]] = {
    "clean": {
        "normal noise": lambda d: d.fit(),
        "heavy tails": lambda d: d.fit(noise=d.generator.standard_t(3, len(d.noise))),
        "a tenth outliers": lambda d: d.fit(noise=d.spoilt(0.1, 12)),
        "one unknown": lambda d: d.fit(d.A[:, :1], d.spoilt(0.1, 12)),
    },
    "ill-scaled": {
        "y in tiny units": lambda d: _in_units(d, 1e-9),
        "y in huge units": lambda d: _in_units(d, 1e9),
        "columns over 16 decades": lambda d: d.fit() | {"A": d.A * np.logspace(-8, 8, _COLUMNS)},
        "a large offset": lambda d: d.fit(noise=6.4e6 + d.spoilt(0.1, 12)),
        "timestamps": _timestamps,
        "a cubic in the year": _cubic,
    },
    "degenerate": {
        "an exact fit": lambda d: d.fit(noise=0 * d.noise),
        "most rows exact": lambda d: d.fit(noise=d.spoilt(0.3, 12) - d.noise),
        "tied groups": lambda d: {"A": d.dummies, "y": (2 * d.noise).round()},
        "repeated rows": lambda d: d.fit(d.A[np.arange(len(d.A)) % 12], d.noise.round()),
        "dependent columns": lambda d: d.fit() | {"A": np.c_[d.A, d.A[:, 1] + d.A[:, 2]]},
        "one spare row": lambda d: d.fit(d.A[: _COLUMNS + 1], 5 * d.noise[: _COLUMNS + 1]),
    },
    "huge outliers": {
        "one y of 1e12": lambda d: d.fit(noise=d.spoilt(0, 1e12)),
        "a fill value of 1e20": lambda d: d.fit(noise=d.spoilt(0, 1e20)),
        "a third of the y near 1e6": lambda d: d.fit(noise=d.spoilt(1 / 3, 1e6)),
        "one row of A far out": _far_row,
    },
    "weighted": {
        "sigma over 4 decades": _unequal,
        "weights from 0 to 3": lambda d: d.fit(weights=np.arange(len(d.noise)) % 4),
    },
    "constrained": {
        "a shift limit": _shift_limit,
        "non-negative decays": _decays,
        "an equality": lambda d: d.fit(constraints=[Linear(np.ones(_COLUMNS), 1, 1)]),
        "ordered means": _ordered,
    },
}
KINDS = tuple(_RECIPES)


def catalogue(
    losses: Any = None, *, kinds: Any = None, rows: int = 120, seed: int = 0
) -> list[Case]:
    """Problems to test a solver on. The same arguments give the same problems.

    Parameters
    ----------
    losses : Loss or list of them, optional
        Each data set comes with each loss. By default L1, a quantile, Huber's loss at scale 1,
        ℓ4 and minimax.
    kinds : str or list of str, optional
        Any of "clean", "ill-scaled", "degenerate", "huge outliers", "weighted" and "constrained".
        Only the last two have `sigma`, `weights` or `constraints`. By default, all.
    rows : int
        The number of observations. There are up to six unknowns.
    seed : int
        For the random data.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.catalogue(rc.L1(), kinds="weighted")
    [L1() with sigma over 4 decades, L1() with weights from 0 to 3]
    """
    losses = _LOSSES if losses is None else losses
    losses = losses if isinstance(losses, list | tuple) else [losses]
    chosen: list[Loss] = [as_loss(loss) for loss in losses]
    is_list = isinstance(kinds, Iterable) and not isinstance(kinds, str)
    kinds = KINDS if kinds is None else list(kinds) if is_list else [kinds]
    if unknown := [kind for kind in kinds if kind not in KINDS]:
        raise InputError(f"no kind of problem {unknown[0]!r}: the kinds are {listing(KINDS, 9)}")
    if not (chosen and kinds):
        raise InputError("losses and kinds must not be empty")
    for name, value, least in (("rows", rows, 20), ("seed", seed, 0)):
        if not (isinstance(value, int | np.integer) and value >= least):
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    cases = []
    for kind in dict.fromkeys(kinds):
        for place, (name, recipe) in enumerate(_RECIPES[kind].items()):
            # Each problem has its own stream, so it does not depend on which others are asked for.
            generator = np.random.default_rng([seed, KINDS.index(kind), place])
            A = np.c_[np.ones(rows), generator.standard_normal((rows, _COLUMNS - 1))]
            x, noise = generator.standard_normal(_COLUMNS), generator.standard_normal(rows)
            data = recipe(_Draw(A, x, noise, generator))
            cases += [Case(kind, name, Problem(loss=loss, **data)) for loss in chosen]
    return cases
