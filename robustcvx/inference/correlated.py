"""Standard errors of Huber's estimate where `cov` links the rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError
from robustcvx.inference import validity
from robustcvx.inference.clusters import cluster_meat, correlated_blocks
from robustcvx.inference.covariance import Singular, covariance_of
from robustcvx.inference.curves import BOOTSTRAP
from robustcvx.inference.design import normal_matrix
from robustcvx.inference.formulas import has_few_spare_rows
from robustcvx.inference.result import FormulaInference, Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.sums import capped_squares
from robustcvx.inference.weighting import SAMPLING
from robustcvx.linalg.matrices import product


def correlated_huber(sample: Sample, kind: str | None, ways: list[Indices]) -> Inference:
    """Fuchs' estimate moves as least squares on the rows whose outlier variable is zero."""
    fit, problem, design = sample.fit, sample.problem, sample.design
    if kind in ("nid", "ker"):
        raise InputError(f"kind={kind!r} is for L1 and Quantile fits; use kind='sandwich'")
    if sample.weighting == SAMPLING:
        kind = kind or "sandwich"
    kind = kind or ("a-priori" if has_few_spare_rows(design.count, design.rank) else "classical")
    weights, cleaned = problem.row_weights.copy(), fit.residuals.copy()
    weights[fit.outliers] = 0
    cleaned[fit.outliers] -= fit.outlier_sizes
    inner = Sample(replace(fit, problem=replace(problem, weights=weights, constraints=())))
    inner.weights = inner.weights / sample.weight_unit
    G, e = product(inner.standardise(problem.A), design.transform), sample.standardise(cleaned)
    notes, freedom = validity.general_doubts(sample), float(inner.weights.sum()) - design.rank
    meat, factor = None, 1.0
    if kind == "a-priori":
        squares = capped_squares(e, sample.weights, robust=True)
        notes += validity.precision_doubts(squares, design.spare, robust=True)
        freedom = math.inf
    elif kind == "classical":
        if freedom < 1:
            raise InputError("the unflagged rows leave no degree of freedom; use kind='a-priori'")
        factor = math.sqrt(sample.weights @ e**2 / freedom)
    else:
        validity.check_spare_rows(sample)
        blocks = [way[sample.rows] for way in ways or [correlated_blocks(problem)]]
        if not ways and not np.ptp(blocks[0]):
            raise InputError("cov links all rows, so no sandwich exists; use kind='classical'")
        meat = cluster_meat(design.G, design.weights * e, blocks, design)
        freedom, notes = meat.clusters - 1, notes + meat.notes
    try:
        covariance = covariance_of(normal_matrix(G, inner.weights), scores=meat and meat.scores)
    except Singular:
        raise InputError(
            f"some coefficients rest on flagged rows alone, so no formula holds; {BOOTSTRAP}"
        ) from None
    return FormulaInference(kind, fit.x, freedom, notes, design, covariance, factor)
