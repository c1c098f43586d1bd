"""Which rows belong together: the user's clusters, or the blocks of a covariance."""

from __future__ import annotations

import math
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.inference.covariance import DENSE_UNKNOWNS
from robustcvx.inference.design import PreconditionedDesign
from robustcvx.linalg.matrices import as_dense, is_sparse, stack_rows
from robustcvx.model.frames import as_pandas
from robustcvx.model.labels import check_labels, row_labels
from robustcvx.model.observations import Observations
from robustcvx.model.problem import Problem


def cluster_ways(clusters: Any, data: Observations) -> list[Indices]:
    """For each of one or two ways of clustering, a number from 0 for each row's label."""
    count = len(data.y)
    if isinstance(clusters, list | tuple) and len(clusters) < count and np.ndim(clusters[:1]) > 1:
        ways = [(row_labels(way), as_pandas(way, "clusters")) for way in clusters]
    else:
        labels, table = row_labels(clusters), as_pandas(clusters, "clusters")
        table = table if hasattr(table, "ndim") else np.array(table, dtype=object)
        cells = getattr(table, "iloc", table)
        columns = [cells[:, j] for j in range(table.shape[1])] if table.ndim == 2 else [table]
        ways = [(labels, column) for column in columns]
    if len(ways) not in (1, 2):
        raise InputError(
            f"clusters must hold one label for each of the {count} rows, or two columns of them, "
            f"but it has {len(ways)} columns"
        )
    for labels, _ in ways:
        check_labels("clusters", labels, ways[0][0] if data.row_labels is None else data.row_labels)
    return [_codes(way, count) for _, way in ways]


def cluster_codes(clusters: Any, data: Observations) -> Indices:
    """A number from 0 for each row's label, for a bootstrap."""
    codes, *others = cluster_ways(clusters, data)
    if others:
        raise InputError("the bootstrap resamples clusters of one way; use kind='clustered'")
    return codes


def _codes(clusters: Any, count: int) -> Indices:
    import pandas as pd

    labels = clusters if hasattr(clusters, "dtype") else np.array(clusters, dtype=object)
    if labels.ndim != 1 or len(labels) != count:
        raise InputError(
            f"clusters must hold one label for each of the {count} rows, but its shape is "
            f"{labels.shape}"
        )
    codes, distinct = pd.factorize(labels)
    if codes.min() < 0:
        raise InputError(f"clusters has a missing label in row {codes.argmin()}")
    if distinct.dtype.kind not in "OUT":
        return codes
    # Text that differs only in how its accents are composed is one label.
    composed = (unicodedata.normalize("NFC", v) if isinstance(v, str) else v for v in distinct)
    return pd.factorize(np.fromiter(composed, object, len(distinct)))[0][codes]


def correlated_blocks(problem: Problem) -> Indices:
    """A number for each row, shared by the rows that `cov` links."""
    from scipy.sparse.csgraph import connected_components

    assert problem.covariance is not None
    return connected_components(problem.covariance.factor, directed=False)[1]


def check_whole_blocks(problem: Problem, ways: list[Indices]) -> None:
    """Refuse clusters that `cov` says are not independent."""
    if problem.covariance is not None:
        links = problem.covariance.factor.tocoo()
        split = np.flatnonzero(np.all([way[links.row] != way[links.col] for way in ways], axis=0))
        if len(split):
            raise InputError(
                f"cov links rows {links.col[split[0]]} and {links.row[split[0]]}, which are in "
                "different clusters; clusters must be independent"
            )


def renumbered(codes: Indices) -> tuple[Indices, int]:
    """The codes without gaps, and how many there are: at least two."""
    distinct, codes = np.unique(codes, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("all rows are in one cluster; standard errors need several")
    return codes, len(distinct)


def few_clusters(count: int) -> list[str]:
    """The doubt about too few clusters, if they are."""
    if count >= 20:
        return []
    return [f"With only {count} clusters the standard errors are rough, and tend to be too small."]


class ClusterMeat(NamedTuple):
    """J = scoresᵀ scores, the least number of clusters in a way, and the doubts."""

    scores: Matrix
    clusters: int
    notes: list[str]


def cluster_meat(
    G: Matrix, slopes: Array, ways: list[Indices], design: PreconditionedDesign
) -> ClusterMeat:
    """J from the weighted slopes ψ, summed in each cluster.

    For two ways it is J₁ + J₂ − J₁₂, where J₁₂ is from the rows that share both labels, with any
    negative eigenvalue set to 0: Cameron, Gelbach and Miller, Robust inference with multiway
    clustering, Journal of Business & Economic Statistics 29 (2011).
    """
    sums = [_cluster_sums(G, slopes, codes, design) for codes in ways]
    count = min(scores.shape[0] for scores in sums)
    notes = few_clusters(count)
    if len(ways) == 1:
        return ClusterMeat(sums[0], count, notes)
    both = stack_rows(sums, sparse=is_sparse(sums[0]))
    if is_sparse(both) and design.rank > DENSE_UNKNOWNS:
        notes.append(
            "With so many unknowns, rows that share both clusters are counted twice, so the "
            "standard errors may be up to 1.4 times too large."
        )
        return ClusterMeat(both, count, notes)
    shared = _cluster_sums(G, slopes, ways[0] * (ways[1].max() + 1) + ways[1], design)
    values, vectors = np.linalg.eigh(as_dense(both.T @ both - shared.T @ shared))
    if values.min(initial=0.0) < -1e-9 * values.max(initial=0.0):
        notes.append(
            "The two-way covariance was not positive definite, and its negative part was set to "
            "0. Compare with the errors of each way alone."
        )
    return ClusterMeat((vectors * np.sqrt(np.maximum(values, 0.0))).T, count, notes)


def _cluster_sums(G: Matrix, slopes: Array, codes: Indices, design: PreconditionedDesign) -> Matrix:
    """Each cluster's total score, with the usual correction for their number."""
    codes, count = renumbered(codes)
    correction = math.sqrt(count / (count - 1) * (design.count - 1) / design.spare)
    return sp.csr_array((correction * slopes, (codes, np.arange(len(codes))))) @ G
