"""The same epochs as one `Problem`, for the reference solvers and the certificate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from robustcvx.errors import InputError
from robustcvx.gnss.epochs import AXES, Arc, Epoch, RowBuilder
from robustcvx.gnss.options import is_robust, loss_of
from robustcvx.model.problem import Problem
from robustcvx.solvers.block_angular.recursion import UndeterminedBlock, starting_estimate


def to_problem(
    epochs: Iterable[Epoch], loss: Any = "huber", *, code_only: bool = False, static: bool = False
) -> Problem:
    """The sparse batch problem that `position` solves recursively (Eq. 34 of the paper).

    The unknowns are the clock, x, y and z of each epoch that `position` does not skip, and then
    the ambiguities in order of appearance. In static mode they are the clocks, then x, y and z,
    then the ambiguities. `Problem.names` spells this out. Any loss of the library is allowed.
    For all but least squares, `Problem.sigma` includes each epoch's `code_doubt`.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx import gnss
    >>> epochs = gnss.simulate(10).epochs
    >>> problem = gnss.to_problem(epochs)
    >>> problem.A.shape, problem.names[5]
    ((160, 48), 'x[1]')
    >>> rc.certify(problem, gnss.position(epochs, smoothed=True).unknowns).ok
    True
    """
    builder = RowBuilder(code_only=code_only, static=static, robust=is_robust(loss))
    blocks, names = [], []
    places: dict[Hashable, int] = {}
    for index, epoch in enumerate(epochs):
        rows = builder.rows(epoch)
        new = [i for i, label in enumerate(rows.labels) if label not in places]
        try:
            starting_estimate(np.hstack((rows.B, rows.C[:, new])), rows.y)
        except UndeterminedBlock:
            continue
        for i in new:
            places[rows.labels[i]] = len(places)
        blocks.append(rows)
        names += [f"{name}[{index}]" for name in ("clock", *AXES)[: rows.B.shape[1]]]
    if not blocks:
        raise InputError("no epoch gives a position")
    names += [f"{key[0]}[{key[1]}]" if isinstance(key, Arc) else str(key) for key in places]

    local = sparse.block_diag([rows.B * rows.sigma[:, None] for rows in blocks])
    shared = sparse.block_diag([rows.C * rows.sigma[:, None] for rows in blocks], format="coo")
    columns = np.array([places[label] for rows in blocks for label in rows.labels], dtype=np.intp)
    shared = sparse.coo_array(
        (shared.data, (shared.row, columns[shared.col])), shape=(shared.shape[0], len(places))
    )
    A = sparse.csr_array(sparse.hstack((local, shared)))
    A.eliminate_zeros()
    sigma = np.concatenate([rows.sigma for rows in blocks])
    y = np.concatenate([rows.y for rows in blocks]) * sigma
    return Problem(A, y, loss_of(loss), sigma=sigma, names=names)
