"""Refit to resampled rows, clusters or residuals."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InfeasibleError, InputError, SolverError
from robustcvx.inference import validity
from robustcvx.inference.clusters import correlated_blocks, few_clusters, renumbered
from robustcvx.inference.result import BootstrapInference, Inference
from robustcvx.inference.sample import Sample, decorrelate
from robustcvx.inference.scores import score_groups
from robustcvx.linalg.basis import find_basis
from robustcvx.model.problem import Problem

_FEWEST_BLOCKS = 20
# The weight of a row that was not drawn, where the drawn ones do not determine the fit.
_TRACE = 1e-6
# The weights of this many rows, over all resamples, are held at a time.
_BLOCK_CELLS = 1 << 20


def refits(
    refit: Callable[[np.random.Generator], Array | None], draws: Any, seed: Any
) -> tuple[Array, list[str]]:
    """The coefficients of each resample, and the doubt about those that had none."""
    return _collected(
        lambda generator, count: [refit(generator) for _ in range(count)], draws, seed
    )


def _collected(
    refit_all: Callable[[np.random.Generator, int], list[Array | None]], draws: Any, seed: Any
) -> tuple[Array, list[str]]:
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 10:
        raise InputError(f"draws must be a whole number from 10 up, not {draws!r}")
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number or a Generator, not {seed!r}") from None
    found = [x for x in refit_all(generator, int(draws)) if x is not None]
    failed = int(draws) - len(found)
    if failed > len(found):
        raise InputError(f"{failed} of the {draws} resamples had no fit, so the bootstrap fails")
    notes = [f"{failed} of the {draws} resamples had no fit, and were left out."]
    return np.array(found), notes if failed > 0.01 * int(draws) else []


def resampled_weights(
    generator: np.random.Generator, weights: Array, codes: Indices | None, draws: int | None = None
) -> Array:
    """How often each row is drawn, alone or with its cluster. A weight of 2 is two rows.

    With `draws`, there is a row for each resample.
    """
    if codes is None:
        total = float(weights.sum())
        count = max(round(total), 1)
        return generator.multinomial(count, weights / total, draws).astype(float) * (total / count)
    count = int(codes.max()) + 1
    picks = (generator.integers(count, size=count) for _ in range(draws or 1))
    drawn = weights * np.array([np.bincount(own, minlength=count)[codes] for own in picks])
    return drawn if draws else drawn[0]


def bootstrap(sample: Sample, clusters: Indices | None, draws: int, seed: Any) -> Inference:
    """Solve the declared problem again for each resample."""
    problem, design = sample.problem, sample.design
    is_penalised = validity.is_penalised(problem)
    if not is_penalised:
        validity.check_spare_rows(sample)
    notes = validity.general_doubts(sample) + _doubts(sample)
    codes, units, freedom = None, design.count, max(design.spare, 1.0)
    if is_penalised:
        freedom = max(design.count - 1, 1.0)
    blocks = correlated_blocks(problem) if sample.is_correlated else None
    if clusters is None and blocks is not None and blocks.max() >= _FEWEST_BLOCKS - 1:
        clusters = blocks
    if clusters is None:
        clusters = problem.loss.row_groups(len(problem.y))
    if clusters is not None:
        codes, count = renumbered(clusters[sample.rows])
        units, freedom, notes = count, count - 1, notes + few_clusters(count)
    if codes is None and (sample.is_correlated or not _takes_weights(problem)):
        found, failures = refits(_Residuals(sample), draws, seed)
        found += sample.fit.x - np.median(found, axis=0) if not problem.constraints else 0.0
    else:
        rows = _Rows(sample, codes)
        found, failures = _collected(rows.refit_all, draws, seed)
        if rows.incomplete > 0.05 * draws:
            notes.append(
                f"{rows.incomplete} of the {draws} resamples left out every row that determines "
                "some coefficient, so its standard error is too small."
            )
    undetermined = never if is_penalised else design.undetermined
    return BootstrapInference(sample.fit.x, found, units, freedom, notes + failures, undetermined)


def never(rows: Any) -> Any:
    """For a fit that determines every combination of its coefficients."""
    return np.zeros(rows.shape[0], dtype=bool)


def _doubts(sample: Sample) -> list[str]:
    problem = sample.problem
    if problem.loss.is_minimax or any(term.on == "residuals" for term in sample.active_terms()):
        return [
            "The fit rests on its most extreme rows, and no resample holds more extreme ones, so "
            "the bootstrap is only a rough guide."
        ]
    try:
        groups = score_groups(sample)[0]
    except InputError:
        return []
    if validity.is_penalised(problem):
        return []
    return [doubt for group in groups for doubt in validity.loss_doubts(group)]


def _takes_weights(problem: Problem) -> bool:
    """Whether the loss is a sum over the rows."""
    if not problem.loss.is_custom:
        return True
    try:
        replace(problem, weights=2 * problem.row_weights)
    except InputError:
        return False
    return True


def _solved(sample: Sample, **changes: Array) -> Array | None:
    try:
        x, status = sample.fit._refit(**changes)
    except (InfeasibleError, SolverError):
        return None
    return None if status in ("inaccurate", "iteration_limit") else x


class _Rows:
    """Resamples rows or clusters through their weights, so that the declaration stays as it is."""

    def __init__(self, sample: Sample, codes: Indices | None) -> None:
        self.sample, self.codes, self.incomplete = sample, codes, 0
        self.needs_rank = not validity.is_penalised(sample.problem) and sample.design.rank > 0

    def refit_all(self, generator: np.random.Generator, draws: int) -> list[Array | None]:
        """The x of each resample: from compiled code where that proves one, and else one by one."""
        sample, found = self.sample, list[Array | None]()
        block = max(_BLOCK_CELLS // len(sample.problem.y), 1)
        for first in range(0, draws, block):
            count = min(block, draws - first)
            weights = resampled_weights(generator, sample.weights, self.codes, count)
            if len(sample.rows) < len(sample.problem.y):
                drawn, weights = weights, np.tile(sample.problem.row_weights, (count, 1))
                weights[:, sample.rows] = drawn
            proved = sample.fit._refit_together(weights)
            found += [
                self._refit(w) if x is None else x for w, x in zip(weights, proved, strict=True)
            ]
        return found

    def _refit(self, weights: Array) -> Array | None:
        sample, design = self.sample, self.sample.design
        drawn = weights[sample.rows]
        if self.needs_rank:
            kept = np.flatnonzero(drawn)
            if find_basis(design.matrix[kept], drawn[kept]).transform.shape[1] < design.rank:
                self.incomplete += 1
                weights[sample.rows] = np.maximum(drawn, _TRACE * sample.weights)
        return _solved(sample, weights=weights)


class _Residuals:
    """Resamples decorrelated residuals, where the rows cannot be taken one by one."""

    def __init__(self, sample: Sample) -> None:
        self.sample, problem, design = sample, sample.problem, sample.design
        self.sigma = 1.0 if problem.deviations is None else problem.deviations
        t = sample.fit.residuals / self.sigma
        if problem.covariance is not None:
            t = decorrelate(problem.covariance, problem.row_weights, t[:, None])[:, 0]
        self.roots = np.sqrt(np.where(problem.row_weights > 0, problem.row_weights, 1.0))
        # Residuals are smaller than the errors by the share of them that the fit takes up.
        self.pool = t[sample.rows] * math.sqrt(design.count / max(design.spare, 1.0))

    def __call__(self, generator: np.random.Generator) -> Array | None:
        fit, covariance = self.sample.fit, self.sample.problem.covariance
        noise = generator.choice(self.pool, len(self.roots))
        if covariance is not None:
            noise = covariance.factor @ noise
        return _solved(
            self.sample, y=fit.problem.y - fit.residuals + self.sigma * noise / self.roots
        )
