"""The bootstrap of a total least squares fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError, muted
from robustcvx.inference.bootstrap import never, refits, resampled_weights
from robustcvx.inference.clusters import cluster_codes, few_clusters, renumbered
from robustcvx.inference.result import BootstrapInference, Inference
from robustcvx.inference.weighting import SAMPLING, weight_doubts
from robustcvx.methods.tls.data import TLSData
from robustcvx.methods.tls.estimation import estimate
from robustcvx.methods.tls.orthogonal_mm import descend_at

# A resample's fit need only be exact against the spread of the resamples.
_TOL = 1e-6


def infer(fit: Any, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
    """Repeat the whole search for each resample, since it may end in another local minimum.

    An MM fit repeats only its last step, from its own x and scale: a resample in which outliers
    are the majority then cannot capture it.
    """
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
        units, clusters = (
            int(np.count_nonzero(weights)),
            range(count) if clusters is None else clusters,
        )
    elif fit._weighting is None:
        used = weights > 0
        notes = weight_doubts(weights[used], fit.y[used], (fit.A @ fit.x)[used])
    freedom = units - len(fit.x)
    if freedom < 1:
        raise InputError(f"{units:g} rows for {len(fit.x)} unknowns leave nothing to resample")
    if clusters is not None:
        codes, groups = renumbered(cluster_codes(clusters, fit._data))
        units, freedom, notes = groups, groups - 1, notes + few_clusters(groups)

    def refit_all(generator: np.random.Generator) -> Array | None:
        problem = replace(fit._data, weights=resampled_weights(generator, weights, codes))
        try:
            with muted(Warning):
                again = estimate(TLSData(problem, *columns), fit.x, checks_capture=False)
        except InputError:
            return None
        return None if again["status"] == "inaccurate" else again["x"]

    def refit_last_step(generator: np.random.Generator) -> Array | None:
        cloud = data.whole.reweighted(resampled_weights(generator, weights, codes))
        try:
            plane = descend_at(cloud, data.normal(fit.x), loss, _TOL).plane
        except InputError:
            return None
        has_failed = plane.stationarity > _TOL or data.is_vertical(plane)
        return None if has_failed else data.unknowns(plane)

    refit, columns = refit_all, (options["sigma"], options["exact_columns"])
    if fit._data.loss.is_high_breakdown:
        if not fit.scale:
            raise InputError("most rows lie exactly on the fit, so there is no noise to resample")
        data, refit = TLSData(fit._data, *columns), refit_last_step
        loss: Any = fit._data.loss.at_scale(fit.scale)
    found, failures = refits(refit, draws, seed)
    return BootstrapInference(fit.x, found, units, freedom, notes + failures, never)
