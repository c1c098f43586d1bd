"""The bootstrap of a total least squares fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, muted
from robustcvx.inference.bootstrap import never, refits, resampled_weights
from robustcvx.inference.clusters import cluster_codes, few_clusters, renumbered
from robustcvx.inference.result import BootstrapInference, Inference
from robustcvx.inference.weighting import SAMPLING, weight_doubts
from robustcvx.methods.tls.fit import robust_tls
from robustcvx.methods.tls.result import TLSFit


def infer(fit: TLSFit, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
    """Repeat the whole search for each resample, since it may end in another local minimum."""
    if kind not in (None, "bootstrap"):
        raise InputError(
            f"kind={kind!r} takes A as exact, so it does not hold for total least squares; "
            "use kind='bootstrap'"
        )
    options, count = dict(fit.options), len(fit.y)
    weights = options.pop("weights")
    weights = np.ones(count) if weights is None else np.broadcast_to(weights, count)
    codes, units, notes = None, float(weights.sum()), []
    if fit._weighting == SAMPLING:
        units, clusters = np.count_nonzero(weights), range(count) if clusters is None else clusters
    elif fit._weighting is None:
        used = weights > 0
        notes = weight_doubts(weights[used], fit.y[used], (fit.A @ fit.x)[used])
    freedom = units - len(fit.x)
    if freedom < 1:
        raise InputError(f"{units:g} rows for {len(fit.x)} unknowns leave nothing to resample")
    if clusters is not None:
        codes, groups = renumbered(cluster_codes(clusters, fit._data))
        units, freedom, notes = groups, groups - 1, notes + few_clusters(groups)

    def refit(generator: np.random.Generator) -> Array | None:
        drawn = resampled_weights(generator, weights, codes)
        try:
            with muted(Warning):
                again = robust_tls(fit.A, fit.y, weights=drawn, x0=fit.x, **options)
        except InputError:
            return None
        return None if again.status == "inaccurate" else again.x

    found, failures = refits(refit, draws, seed)
    return BootstrapInference(fit.x, found, units, freedom, notes + failures, never)
