"""Inference for a linear fit: by formula or by the bootstrap."""

from __future__ import annotations

from typing import Any

from robustcvx.fitting.inference.bootstrap import bootstrap
from robustcvx.fitting.inference.formulas import by_formula
from robustcvx.fitting.inference.groups import check_whole_blocks, cluster_codes
from robustcvx.fitting.inference.result import Inference
from robustcvx.fitting.inference.sample import Sample


def infer(sample: Sample, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
    """The inference of a kind whose options have been checked against each other."""
    codes = None
    if clusters is not None:
        codes = cluster_codes(clusters, len(sample.problem.y))
        check_whole_blocks(sample.problem, codes)
    if kind == "bootstrap":
        return bootstrap(sample, codes, draws, seed)
    return by_formula(sample, kind if codes is None else "clustered", codes)
