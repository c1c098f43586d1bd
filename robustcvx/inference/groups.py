"""Which rows belong together: the user's clusters, or the blocks of a covariance."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Indices
from robustcvx.errors import InputError
from robustcvx.model.problem import Problem


def cluster_codes(clusters: Any, count: int) -> Indices:
    """A number from 0 for each row's label."""
    import pandas as pd

    labels = clusters if hasattr(clusters, "dtype") else np.array(clusters, dtype=object)
    if labels.ndim != 1 or len(labels) != count:
        raise InputError(
            f"clusters must hold one label for each of the {count} rows, but its shape is "
            f"{labels.shape}"
        )
    codes = pd.factorize(labels)[0]
    if codes.min() < 0:
        raise InputError(f"clusters has a missing label in row {codes.argmin()}")
    return codes


def correlated_blocks(problem: Problem) -> Indices:
    """A number for each row, shared by the rows that `cov` links."""
    from scipy.sparse.csgraph import connected_components

    assert problem.covariance is not None
    return connected_components(problem.covariance.factor, directed=False)[1]


def check_whole_blocks(problem: Problem, codes: Indices) -> None:
    """Refuse clusters that `cov` says are not independent."""
    if problem.covariance is not None:
        links = problem.covariance.factor.tocoo()
        split = np.flatnonzero(codes[links.row] != codes[links.col])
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
