"""Fitting a folder of Parquet files on Dask. No step holds more than a few parts."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.aggregation.lazy import LazyProblem
from robustcvx.arrays import Array, Indices
from robustcvx.cli.fit_table import labelled, residual_columns
from robustcvx.cli.model import Model, check_signs
from robustcvx.cli.uncertainty import Errors
from robustcvx.cli.wording import restating
from robustcvx.errors import InfeasibleError, InputError, listing
from robustcvx.fitting.solve import solve
from robustcvx.report.account import Account
from robustcvx.report.points import Points, loss_name
from robustcvx.tables.extras import require
from robustcvx.tables.folder import (
    LazyModelMatrix,
    Part,
    Recipe,
    build_lazy_model_matrix,
    find_parts,
    on_part,
    sample_of,
)
from robustcvx.tables.numerals import TEXT

_SAMPLE = 200_000
_MOST_OUTLIERS = 1000
_CONNECT_SECONDS = 10


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Run Dask's work on the scheduler at this address, or on local threads if there is none."""
    if address is None:
        yield
        return
    dask, distributed = (require(name, "--scheduler", "dask") for name in ("dask", "distributed"))
    try:
        # A default client that fails to connect stays the default, and later work waits for it.
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address} ({error})") from None
    with client, dask.config.set(scheduler=client):
        yield


@dataclass(frozen=True)
class _Viewer:
    """Makes the points of any part, on a worker."""

    recipe: Recipe
    x: Array
    title: str
    sigma: str | float | None  # a column or a number
    limit: float | None

    def points(self, part: Part, flagged: Indices) -> Points:
        design = self.recipe.design(part)
        fitted, ones = design.A @ self.x, np.ones(len(design.y))
        sigma: Any = design.variables.numbers.get(self.sigma, self.sigma)  # type: ignore[arg-type]
        points = Points(
            observed=design.y,
            fitted=fitted,
            residuals=design.y - fitted,
            flagged=np.isin(np.arange(len(ones)), flagged),
            numbers=design.variables.table.lines,
            sigma=None if sigma is None else sigma * ones,
            lower=None if self.limit is None else -self.limit * ones,
            upper=None if self.limit is None else self.limit * ones,
            title=self.title,
        )
        return labelled(points, design, None)

    def placed(self, points: Points, part: Part) -> Points:
        """Number the rows through the whole folder, and name each by its file and row there."""
        places = np.strings.add(f"{part.name}:", points.numbers.astype(TEXT))
        numbers = points.numbers + part.rows_before
        return replace(points, numbers=numbers, ids=places, id_name="place")

    def digest(self, part: Part, flagged: Indices, share: float) -> tuple[Points, Points]:
        """A random share of a part's rows, and its worst outliers."""
        points = self.points(part, flagged)
        chance = np.random.default_rng(part.rows_before + part.first_row).random(len(points.fitted))
        return self.placed(points.take(chance < share), part), self.placed(_worst(points), part)

    def residuals(self, part: Part, flagged: Indices) -> dict[str, Any]:
        return residual_columns(self.placed(self.points(part, flagged), part))


def fit_folder(
    model: Model, folder: str, solving: dict[str, Any], errors: Errors
) -> tuple[Account, Iterator[dict[str, Any]]]:
    """The account of the fit, and its residuals, which are computed part by part when read."""
    dask = require("dask", "fitting a folder", "dask")
    parts = find_parts(folder)
    columns = model.columns(sample_of(parts))
    if "--max-shift" in columns:
        raise InputError("on a folder, --max-shift must be a number")
    check = functools.partial(check_signs, columns)
    design = build_lazy_model_matrix(parts, model.formula, also=list(columns.values()), check=check)
    arguments = model.arguments(design.names, columns, design.numbers)
    try:
        with restating():
            fit = solve(LazyProblem(design.A, design.y, model.criterion(), **arguments), **solving)
    except InfeasibleError as error:
        if not error.rows:
            raise
        raise InfeasibleError(model.conflict(error, _places(design, error.rows))) from None

    method, rows = loss_name(fit.problem.loss), design.A.shape[0]
    sigma = columns.get("--sigma", arguments["sigma"])
    limit = None if model.max_shift is None else arguments["constraints"][0].limit
    viewer = _Viewer(design.recipe, fit.x, method, sigma, limit)
    pieces = list(zip(design.parts, design.by_part(fit.outliers), strict=True))
    digests = dask.compute(*(on_part(viewer.digest, *piece, _SAMPLE / rows) for piece in pieces))
    outliers = Points.joined([worst for _, worst in digests])
    sample = Points.joined([sample for sample, _ in digests])
    account = Account(
        source=folder,
        formula=model.formula,
        method=method,
        names=design.names,
        fit=fit,
        rows=rows,
        dropped=sum(part.rows for part in parts) - rows,
        points=replace(sample, is_sample=rows > _SAMPLE),
        outliers=_worst(outliers),
        outlier_count=len(fit.outliers),
        limits=model.limits(),
    )
    residuals = (on_part(viewer.residuals, *piece).compute() for piece in pieces)
    return (errors.added_to(account) if errors.are_demanded else account), residuals


def _worst(points: Points) -> Points:
    return points.take(np.sort(points.worst(_MOST_OUTLIERS)))


def _places(design: LazyModelMatrix, rows: tuple[int, ...]) -> str:
    places = []
    for part, own in zip(design.parts, design.by_part(np.sort(rows)), strict=True):
        if len(own):
            lines = design.recipe.variables(part)[0].table.lines[own]
            places += [f"{part.name}:{line}" for line in lines]
    return listing(places, 8)
