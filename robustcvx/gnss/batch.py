"""The same epochs as one `Problem`, to smooth long tracks, for reference solvers and for proof."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array
from robustcvx.errors import InputError, warn
from robustcvx.fitting.solve import solve_quietly
from robustcvx.gnss.epochs import Arc, Epoch
from robustcvx.gnss.options import is_robust, loss_of, threshold_of
from robustcvx.gnss.rows import Bias, RowBuilder, Rows
from robustcvx.linalg.matrices import scale_rows
from robustcvx.linalg.selected_inverse import SparseInverse
from robustcvx.model.problem import Problem
from robustcvx.solvers.block_angular.recursion import (
    UndeterminedBlock,
    equivalent_weights,
    starting_estimate,
)


def to_problem(
    epochs: Iterable[Epoch], loss: Any = "huber", *, code_only: bool = False, static: bool = False
) -> Problem:
    """The sparse batch problem that `position` solves recursively (Eq. 34 of the paper).

    The unknowns are the clock, x, y and z of each epoch that `position` does not skip, and then
    the ambiguities in order of appearance. In static mode they are the clocks, then x, y and z,
    then the ambiguities. With `Epoch.separate_clocks`, each epoch ends with the phase's clock, and
    the systems' biases come last. `Problem.names` spells this out.
    Any loss of the library is allowed.
    For all but least squares, `Problem.sigma` includes each epoch's `code_doubt`.

    Parameters
    ----------
    epochs, code_only, static
        As for `position`.
    loss : str or Loss
        A name as for `position`, or any loss.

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
    blocks = {}
    for index, epoch in enumerate(epochs):
        rows = builder.rows(epoch)
        new = [i for i, label in enumerate(rows.labels) if label not in builder.live]
        try:
            starting_estimate(np.hstack((rows.B, rows.C[:, new])), rows.y)
        except UndeterminedBlock:
            continue
        builder.accept(rows)
        blocks[index] = rows
    if not blocks:
        raise InputError("no epoch gives a position")
    return _assemble(blocks, builder.local_names, loss)[0]


def _assemble(
    blocks: dict[int, Rows], local_names: Sequence[str], loss: Any
) -> tuple[Problem, list[Hashable]]:
    """The problem of these epochs' rows, and the labels of its shared unknowns."""
    parts = list(blocks.values())
    labels = list(dict.fromkeys(label for rows in parts for label in rows.labels))
    labels.sort(key=lambda label: isinstance(label, Bias))
    places = {label: place for place, label in enumerate(labels)}
    names = [f"{name}[{index}]" for index in blocks for name in local_names]

    local = sparse.block_diag([rows.B * rows.sigma[:, None] for rows in parts])
    shared = sparse.block_diag([rows.C * rows.sigma[:, None] for rows in parts], format="coo")
    columns = np.array([places[label] for rows in parts for label in rows.labels], dtype=np.intp)
    shared = sparse.coo_array(
        (shared.data, (shared.row, columns[shared.col])), shape=(shared.shape[0], len(places))
    )
    A = sparse.csr_array(sparse.hstack((local, shared)))
    A.eliminate_zeros()
    sigma = np.concatenate([rows.sigma for rows in parts])
    y = np.concatenate([rows.y for rows in parts]) * sigma
    names += map(_name, labels)
    return Problem(A, y, loss_of(loss), sigma=sigma, names=names), labels


def _name(label: Hashable) -> str:
    if isinstance(label, Arc):
        return f"{label.satellite}[{label.first_epoch}]"
    return f"bias[{label.system}]" if isinstance(label, Bias) else str(label)


class Smoothed(NamedTuple):
    """Each epoch's unknowns, baseline covariance and residuals, and the shared unknowns."""

    local: Array
    covariance: Array
    residuals: list[Array]
    shared: dict[Hashable, float]


def smooth(blocks: dict[int, Rows], builder: RowBuilder, loss: Any) -> Smoothed:
    """Solve all epochs at once. The cost grows with their number, however many arcs they have."""
    problem, labels = _assemble(blocks, builder.local_names, loss)
    (fit, notices), size = solve_quietly(problem), len(builder.local_names)
    for notice in notices:
        warn(notice)
    residuals, count = fit.residuals / problem.sigma, size * len(blocks)
    weights = equivalent_weights(residuals, threshold_of(loss)) / problem.sigma**2
    normal = problem.A.T @ scale_rows(problem.A, weights)
    inverse = SparseInverse(normal, abs(problem.A).T @ abs(problem.A)).entries()
    starts = np.full(len(blocks), count) if builder.static else np.arange(1, count, size)
    row, column = np.broadcast_arrays(*(starts[:, None, None] + np.indices((3, 3))[:, None]))
    ends = np.cumsum([len(rows.y) for rows in blocks.values()])
    return Smoothed(
        fit.x[:count].reshape(-1, size),
        inverse[row.ravel(), column.ravel()].reshape(-1, 3, 3),
        np.split(residuals, ends[:-1]),
        dict(zip(labels, fit.x[count:].tolist(), strict=True)),
    )
