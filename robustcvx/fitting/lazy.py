"""A fit whose rows stay on Dask."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from robustcvx.aggregation.lazy import LazyProblem, refuse
from robustcvx.aggregation.partitions import is_lazy
from robustcvx.engine.precision import precision_notices
from robustcvx.errors import InputError, listing
from robustcvx.fitting.result import Fit
from robustcvx.inference.passes import infer
from robustcvx.inference.robustness import score_ratios
from robustcvx.inference.summary import Summary, coefficient_table
from robustcvx.model.problem import Problem
from robustcvx.text import Text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LazyFit(Fit):
    """A fit of Dask data. `residuals` is a Dask array; `scale` and `outliers` cost more passes."""

    problem: LazyProblem

    @property
    def unique(self) -> None:
        return None

    @property
    def _sample(self) -> NoReturn:
        refuse("a figure that needs all rows at once")

    def _infer(self, kind: str | None, clusters: Any, draws: int, seed: Any) -> Any:
        return infer(self, self.problem, kind, clusters)

    @property
    def robustness_weights(self) -> Any:
        """As in memory, but a Dask array that is not yet computed."""
        import dask.array as da

        problem, scale = self.problem, self.scale
        if problem.loss.is_minimax or not scale:
            refuse("a robustness weight under Minimax or a scale of 0")
        loss = problem.loss.at_scale(scale) if problem.estimates_scale else problem.loss
        ((_, curve),) = loss.row_curves(len(problem.stand_in.y))
        sigma: Any = 1.0 if problem.sigma is None else problem.sigma
        sigma = sigma.to_dask_array(lengths=True) if hasattr(sigma, "to_dask_array") else sigma
        t = self.residuals / (sigma if isinstance(sigma, float) else sigma.ravel())
        ratios = da.map_blocks(partial(score_ratios, curve, scale=scale), t, meta=np.zeros(0))
        return ratios / da.maximum(
            ratios.max(), score_ratios(curve, np.array([-0.0, 0.0]), scale).max()
        )

    def _precision_notices(self) -> list[Warning]:
        if not (self.problem.loss.has_free_scale and self.problem.has_known_precision):
            return []
        pilot = self.problem.sketch.pilot
        some = Problem(pilot.A, pilot.y, self.problem.loss, sigma=pilot.sigma)
        return precision_notices(some, pilot.y - pilot.A @ self.x)

    @property
    def leverage(self) -> NoReturn:
        refuse("leverage")

    def predict(self, A: Any, **options: Any) -> Any:
        """A x for new rows. For a Dask array or DataFrame it is a Dask array, not yet computed."""
        if not is_lazy(A):
            return super().predict(A, **options)
        if options:
            refuse("an interval")
        names = self.problem.names
        if hasattr(A, "columns") and names is not None:
            by_name = {str(column): column for column in A.columns}
            if missing := [name for name in names if name not in by_name]:
                raise InputError(f"A lacks the columns {listing(map(repr, missing))}")
            A = A[[by_name[name] for name in names]]
        A = A.astype(float).to_dask_array() if hasattr(A, "to_dask_array") else A
        A = A[:, None] if A.ndim == 1 else A
        if A.shape[1] != len(self.x):
            raise InputError(
                f"A has {A.shape[1]} columns, but the fit has {len(self.x)} coefficients"
            )
        return A @ self.x

    def summary(self, kind: str | None = None, *, level: float = 0.95, **options: Any) -> Text:
        """Status, certificate and coefficients."""
        head = [
            f"{self.problem.loss!r} fit of {len(self.residuals)} rows: {self.status}",
            f"solver {self.solver}, {self.message}",
            f"objective {self.objective:.10g}, scale {self.scale:.6g}",
            f"certificate: {self.certificate}",
        ]
        return Summary.of(
            head, *coefficient_table(self, self.problem.labels, self.x, level, kind, options)
        )
