"""Inference for a linear fit: by formula or by the bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.inference.bootstrap import bootstrap
from robustcvx.inference.clusters import check_whole_blocks, cluster_codes, cluster_ways
from robustcvx.inference.correlated import correlated_huber
from robustcvx.inference.formulas import Formulas
from robustcvx.inference.high_breakdown import high_breakdown_inference
from robustcvx.inference.result import Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.validity import check_formulas_hold
from robustcvx.inference.weighting import SAMPLING


def infer(sample: Sample, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
    """The inference of a kind whose options have been checked against each other."""
    ways = []
    if clusters is not None:
        problem = sample.problem
        ways = (
            [cluster_codes(clusters, problem)]
            if kind == "bootstrap"
            else cluster_ways(clusters, problem)
        )
        check_whole_blocks(problem, ways)
    if kind == "bootstrap" and not ways and sample.weighting == SAMPLING:
        # Each row was drawn once, whatever its weight.
        ways = [] if sample.is_correlated else [np.arange(len(sample.problem.y))]
    if sample.problem.loss.is_high_breakdown and (
        own := high_breakdown_inference(sample, kind, ways, draws, seed)
    ):
        return own
    if kind == "bootstrap":
        return bootstrap(sample, ways[0] if ways else None, draws, seed)
    check_formulas_hold(sample)
    kind = "clustered" if ways else kind
    if sample.has_outlier_variables:
        return correlated_huber(sample, kind, ways)
    return Formulas(sample).infer(kind, ways)
