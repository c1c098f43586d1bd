"""A cone programme in numbers of about one, and its way back to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import product, row_squares, scale_rows
from robustcvx.solvers.base import Task
from robustcvx.solvers.reference.cones import ConeProduct
from robustcvx.solvers.reference.scaling import Scaling, find_scaling
from robustcvx.solvers.reference.statement import Compiled, Statement, rows_seen
from robustcvx.solvers.reference.trees import evaluate

# A variable that costs more than this is small at the optimum, so its unit is made smaller: by
# the root of the excess, which shares the range evenly between its cost and its rows.
_MOST_COST = 1e4


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise ½ vᵀP v + cᵀv with b − A v in the cones.

    The first columns are the task's unknowns ξ, and the first rows the equalities that link them
    to the entries of t, x and r that are in use. The rest is cvxpy's programme, scaled.

    Attributes
    ----------
    origin, units : array
        origin + units · v is ξ, followed by cvxpy's variables.
    log_factor, constant : float
        The user's objective is constant + exp(log_factor) times this one.
    constant_size : float
        The sum of the sizes of all that went into `constant`, which bounds its rounding.
    row_maps : tuple
        The matrices by which the rows have been multiplied in turn, since `scaling` was applied.
    """

    P: Matrix
    c: Array
    A: Matrix
    b: Array
    cones: ConeProduct
    origin: Array
    units: Array
    log_factor: float
    constant: float
    constant_size: float
    links: Links
    scaling: Scaling
    row_maps: tuple[Matrix, ...] = ()

    @property
    def factor(self) -> float:
        return math.exp(min(self.log_factor, 709.0))

    def objective(self, v: Array) -> float:
        return float(v @ (self.c + self.P @ v / 2))

    def unknowns(self, v: Array) -> Array:
        """The task's ξ."""
        return (self.origin + self.units * v)[: self.links.size]

    def dual_residual(self, v: Array, z: Array) -> Array:
        return self.P @ v + self.c + z @ self.A

    def variables(self, v: Array, *, from_origin: bool = True) -> dict[int, Any]:
        """The value of each cvxpy variable by its id, in the user's units."""
        compiled = self.links.compiled
        w = (self.origin * from_origin + self.units * v)[self.links.size :][: len(compiled.c)]
        return dict(compiled.invert(w, np.zeros(len(compiled.b))).primal_vars)

    def multipliers(self, z: Array) -> dict[int, Any]:
        """The dual value of each cvxpy constraint by its id, in the user's units."""
        for matrix in reversed(self.row_maps):
            z = z @ matrix
        z = self.scaling.multipliers(z[len(self.links.columns) :], self.log_factor)
        return dict(self.links.compiled.invert(np.zeros(len(self.links.compiled.c)), z).dual_vars)

    def shifted(self, v: Array) -> Programme:
        """The same programme with its origin at v."""
        size = float(np.abs(v) @ (np.abs(self.c) + np.abs(self.P @ v)))
        return replace(
            self,
            c=self.c + self.P @ v,
            b=self.b - self.A @ v,
            origin=self.origin + self.units * v,
            constant=self.constant + self.factor * self.objective(v),
            constant_size=self.constant_size + self.factor * size,
        )

    def with_rows(self, matrix: Matrix) -> Programme:
        """The same programme, for a matrix that maps the cones onto themselves."""
        maps = (*self.row_maps, matrix)
        return replace(self, A=sp.csr_array(matrix @ self.A), b=matrix @ self.b, row_maps=maps)

    def with_units(self, units: Array) -> Programme:
        """The same programme in the variables v/units."""
        P, A = (_scale_columns(matrix, units) for matrix in (self.P, self.A))
        P, c = scale_rows(P, units), self.c * units
        return replace(self, P=P, c=c, A=A, units=self.units * units)

    def with_gain(self, gain: float) -> Programme:
        """The same programme with its objective times `gain`, and the largest costs eased."""
        c, P = self.c * gain, self.P * gain
        costs = np.maximum(np.abs(c) / _MOST_COST, np.sqrt(P.diagonal() / _MOST_COST))
        costs[self.links.residual_columns] = 0.0
        gained = replace(self, c=c, P=P, log_factor=self.log_factor - math.log(gain))
        return gained if costs.max() <= 1 else gained.with_units(np.maximum(costs, 1.0) ** -0.5)

    def zoomed(self, level: float) -> Programme:
        """The same programme, for variables and rows of about `level`."""
        sizes: Any = {"units": self.units * level, "log_factor": self.log_factor + math.log(level)}
        coarse = replace(self, P=self.P * level, b=self.b / level, **sizes)
        return coarse.with_gain(1.0)


class Links:
    """The entries of t, x and r that a statement uses, as affine functions of the unknowns ξ.

    Attributes
    ----------
    columns : array
        The column of each entry among cvxpy's variables.
    kinds : array
        0 for t, 1 for the penalties' x, 2 for the constraints' x, and 3 for r.
    start, units : array
        Each entry at ξ = 0, and its typical change over a unit step.
    """

    def __init__(self, task: Task, statement: Statement, compiled: Compiled, unit: float) -> None:
        self.task, self.statement, self.compiled, self.unit = task, statement, compiled, unit
        self.size = task.transform.shape[1]
        is_used = (compiled.c != 0) | (np.diff(compiled.P.indptr) > 0)
        is_used[compiled.A.indices] = True
        self.entries: list[Indices] = []
        columns = []
        for variable in statement.inputs:
            first = compiled.columns.get(variable.id)
            used = is_used[:0] if first is None else is_used[first : first + variable.size]
            self.entries.append(np.flatnonzero(used))
            columns.append(self.entries[-1] + (first or 0))
        self.columns = np.concatenate(columns)
        self.kinds = np.repeat(np.arange(4), [len(own) for own in columns])
        self.residual_columns = self.size + columns[0]
        self.start = self.picked(inputs_at(task, task.centre))
        problem, moves = task.problem, np.sqrt(row_squares(task.transform))
        moves = unit * np.where(moves > 0, moves, moves.max(initial=0.0) or 1.0)
        ones = np.ones(len(problem.y))
        deviations = ones if problem.deviations is None else ones * problem.deviations
        self.units = self.picked([unit * ones, moves, moves, unit * deviations])

    def picked(self, vectors: list[Array]) -> Array:
        """The entries in use, from a whole t, x, x and r."""
        return np.concatenate([v[own] for v, own in zip(vectors, self.entries, strict=True)])

    def changes(self, x: Array) -> Array:
        """How far each entry moves from the centre to x, in its own unit."""
        problem, step = self.task.problem, x - self.task.centre
        moves = [-(rows_seen(problem).matrix @ step), step, step, -(problem.A @ step)]
        return self.picked(moves) / self.units

    def slopes(self) -> Matrix:
        """The change of each entry with ξ, in its own unit."""
        task, (t, x, limited, r) = self.task, self.entries
        step = self.unit * task.transform
        blocks = [step[x], step[limited], product(task.problem.A[r], -step)]
        blocks.insert(0, product(rows_seen(task.problem).matrix[t], -step))
        return scale_rows(sp.vstack(list(map(_sparse, blocks)), format="csr"), 1 / self.units)


def inputs_at(task: Task, x: Array) -> list[Array]:
    """The values of a statement's inputs."""
    problem, seen = task.problem, rows_seen(task.problem)
    return [seen.offset - seen.matrix @ x, x, x, problem.y - problem.A @ x]


def falls_along(programme: Programme, ray: Array | None) -> bool:
    """Whether the user's objective may fall without end along a ray, as a back end claims."""
    task, statement = programme.links.task, programme.links.statement
    if statement.objective.is_nonneg() or ray is None or statement.own_variables:
        return not statement.objective.is_nonneg()
    ids, step = [variable.id for variable in statement.inputs], programme.unknowns(ray)
    near, far = (
        evaluate(
            statement.objective, dict(zip(ids, inputs_at(task, task.restore(end)), strict=True))
        )
        for end in np.outer([1e9, 1e12], step / (np.abs(step).max() or 1.0))
    )
    return not far >= near


def standardise(
    task: Task, statement: Statement, *, quadratic: bool = True, stretch: float = 1.0
) -> Programme:
    """A statement on the task's data, in units of `stretch` typical residuals."""
    compiled = statement.compiled(quadratic=quadratic)
    links = Links(task, statement, compiled, task.unit * stretch)
    # x and r are measured from the centre, since they may be huge beside their changes.
    origin, units = np.zeros(len(compiled.c)), np.zeros(len(compiled.c))
    origin[links.columns] = links.start * (links.kinds > 0)
    units[links.columns] = links.units
    scaling, A, b = find_scaling(compiled, origin, units)
    slope = compiled.P @ origin
    P, c, log_factor = _scaled_objective(compiled.P, compiled.c + slope, scaling.columns, links)
    count, size = len(links.columns), links.size
    picks = sp.csr_array((np.ones(count), links.columns, np.arange(count + 1)), (count, len(c)))
    top = sp.hstack([-links.slopes(), picks], format="csr")
    programme = Programme(
        sp.csr_array(
            (P.data, P.indices + size, np.r_[np.zeros(size, dtype=int), P.indptr]),
            (size + len(c),) * 2,
        ),
        np.r_[np.zeros(size), c],
        sp.vstack(
            [top, sp.csr_array((A.data, A.indices + size, A.indptr), (len(b), size + len(c)))],
            format="csr",
        ),
        np.r_[links.start * (links.kinds == 0) / links.units, b],
        replace(compiled.cones, zero=compiled.cones.zero + count),
        np.r_[np.zeros(size), origin],
        np.r_[np.full(size, stretch), np.exp(np.minimum(scaling.columns, 700.0))],
        log_factor,
        compiled.constant + float(origin @ (compiled.c + slope / 2)),
        abs(compiled.constant) + float(np.abs(origin) @ (np.abs(compiled.c) + np.abs(slope))),
        links,
        scaling,
    )
    return programme.with_gain(1.0)


def _scaled_objective(
    P: Matrix, c: Array, logs: Array, links: Links
) -> tuple[Matrix, Array, float]:
    """The objective in variables with the units exp(logs), over the cost of a typical residual."""
    task, lines = links.task, np.repeat(np.arange(len(c)), np.diff(P.indptr))
    with np.errstate(divide="ignore"):
        linear = np.log(np.abs(c)) + logs
        quadratic = np.log(np.abs(P.data)) + logs[lines] + logs[P.indices]
    costs = np.r_[linear, quadratic[lines == P.indices]]
    costs = costs[np.isfinite(costs)]
    is_known = not (task.obstacles and task.problem.loss.is_custom) and links.unit == task.unit
    if (is_known and not links.statement.is_equivalent) or not len(costs):
        log_factor = task.log_factor
    else:
        log_factor = float(costs.max() + np.log(np.exp(costs - costs.max()).mean()))
    c, data = (
        np.sign(values) * np.exp(np.minimum(sizes - log_factor, 600.0))
        for values, sizes in ((c, linear), (P.data, quadratic))
    )
    return sp.csr_array((data, P.indices, P.indptr), P.shape), c, log_factor


def _scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _sparse(matrix: Matrix) -> Matrix:
    """A CSR matrix. SciPy's way from a full array, through coordinates, is several times slower."""
    if sp.issparse(matrix) or not matrix.all():
        return sp.csr_array(matrix)
    count, size = matrix.shape
    cells = matrix.ravel(), np.tile(np.arange(size), count), size * np.arange(count + 1)
    return sp.csr_array(cells, matrix.shape)
