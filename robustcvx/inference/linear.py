"""Inference for a linear fit: by formula or by the bootstrap."""

from __future__ import annotations

from typing import Any

from robustcvx.inference.bootstrap import bootstrap
from robustcvx.inference.correlated import correlated_huber
from robustcvx.inference.formulas import Formulas
from robustcvx.inference.groups import check_whole_blocks, cluster_codes
from robustcvx.inference.result import Inference
from robustcvx.inference.sample import Sample
from robustcvx.inference.validity import check_formulas_hold


def infer(sample: Sample, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
    """The inference of a kind whose options have been checked against each other."""
    codes = None
    if clusters is not None:
        codes = cluster_codes(clusters, len(sample.problem.y))
        check_whole_blocks(sample.problem, codes)
    if kind == "bootstrap":
        return bootstrap(sample, codes, draws, seed)
    check_formulas_hold(sample)
    kind = kind if codes is None else "clustered"
    if sample.has_outlier_variables:
        return correlated_huber(sample, kind, codes)
    return Formulas(sample).infer(kind, codes)
