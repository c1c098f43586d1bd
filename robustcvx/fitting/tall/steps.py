"""Solve a model, roughly while it is only a guide and exactly once it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import SolverError
from robustcvx.fitting.driver import Driver
from robustcvx.fitting.layout import Layout
from robustcvx.fitting.tall.descent import Bowl, approach_kink
from robustcvx.fitting.tall.model import Model
from robustcvx.fitting.tall.sieve import NO_ROWS, Leverage, slacks
from robustcvx.fitting.tall.vertex import find_vertex
from robustcvx.model.parts import Piece


class Unsolved(Exception):
    """A model has no minimum that could be found, so it needs more rows."""


class Infeasible(Exception):
    """No x seems to meet the limits of a model, and then none meets those of all rows."""

    def __init__(self, model: Model) -> None:
        self.model = model


@dataclass(frozen=True, eq=False)
class Step:
    """A model's minimum x. `remainder` is the part of the way there that x lost to rounding.

    `z` holds the dual values of the model's rows where the loss has a kink and they are known.
    """

    x: Array
    solver: str
    is_exact: bool
    remainder: Array | None = None
    z: Array | None = None


def solve_generally(model: Model, start: Array | None) -> Step:
    """Solve a model as the ordinary problem that it is."""
    try:
        answer = Driver(Layout(model.problem()), start).solve("auto")
    except SolverError as error:
        raise Unsolved from error
    certificate, witness = answer.certificate, answer.witness
    if certificate.violation > 1e-9 or (answer.outcome.stop == "infeasible" and not certificate.ok):
        raise Infeasible(model)
    if not certificate.gap < 1e-3:
        raise Unsolved
    z = None
    if model.gauge.goal.has_kink and witness is not None:
        z = witness.z[: len(model.rows)] * (np.exp(witness.log_factor) / witness.unit)
        z /= model.rows.mass
    return Step(answer.examination.x, answer.solver.name, True, z=z)


def solve_smooth(model: Model, start: Array, tol: float) -> Step:
    """Solve a model whose loss has a continuous slope."""
    gauge, frame = model.gauge, model.frame
    if model.is_plain:
        part = gauge.part
        width = min(part.high * part.softness, 1.0) if isinstance(part, Piece) else 1.0
        origin = frame.inverse @ (start - model.anchor) / gauge.unit
        point, is_done = Bowl.of(model).minimise(part, origin, tol * width)
        if point is not None and is_done:
            step = gauge.unit * (frame.transform @ point)
            x = model.anchor + step
            return Step(x, "newton", True, step - (x - model.anchor))
    return solve_generally(model, start)


def solve_kinked(model: Model, leverage: Leverage | None, exact_within: float) -> Step:
    """Solve an L1 or quantile model, exactly if it has ties or its minimum is close by."""
    rows, gauge, frame = model.rows, model.gauge, model.frame
    count, fewest = len(rows), 3 * frame.rank + 30
    if not model.is_plain or count < 4 * fewest:
        return solve_generally(model, model.anchor)
    lengths = None if leverage is None else np.sqrt(leverage.squares(rows))
    bowl = Bowl.of(model).symmetric(gauge.part, lengths)
    # Rounding off more rows than the thinner side of the kink has would shift the minimum.
    above = np.count_nonzero(bowl.t > 0)
    thinner = count * gauge.goal.tail if model.pull is None else min(above, count - above)
    rough = max(int(thinner / 2.5), fewest)
    stages = [rough] if model.pull is not None else _stages(count // 2, rough)
    point, has_ties = approach_kink(bowl, stages, np.zeros(frame.rank))
    if point is not None and not has_ties:
        if np.linalg.norm(bowl.G @ point) > exact_within * np.sqrt(count):
            return Step(model.anchor + gauge.unit * (frame.transform @ point), "newton", False)
        if rough > 2 * fewest:
            point, has_ties = approach_kink(bowl, _stages(rough, fewest)[1:], point)
    if point is None:
        return solve_generally(model, model.anchor)
    found = _solve_nearest(bowl, point, count if has_ties else 3 * fewest)
    x = model.anchor + gauge.unit * (frame.transform @ (point if found is None else found[0]))
    if found is None:
        return solve_generally(model, x)
    middle = (gauge.part.high + gauge.part.low) / 2
    return Step(x, "simplex", True, z=middle + (gauge.part.high - middle) * found[1])


def _stages(first: int, last: int) -> list[int]:
    steps = int(np.ceil(np.log(max(first / last, 1.0)) / np.log(4.0)))
    return [round(last * (first / last) ** (1 - k / steps)) for k in range(steps)] + [last]


def _solve_nearest(bowl: Bowl, point: Array, count: int) -> tuple[Array, Array] | None:
    """Find the vertex on the rows nearest the kink, and take in more if any other changes side."""
    t = bowl.t - bowl.G @ point
    signs, sizes = np.copysign(1.0, t), np.abs(t)
    crossed = keep = np.zeros(len(t), dtype=bool)
    while not keep.all():
        edge = np.partition(sizes, count)[count] if 2 * count < len(t) else np.inf
        keep = keep | crossed | (sizes <= edge)
        pull = bowl.pull + np.where(keep, 0.0, bowl.weights * signs) @ bowl.G
        found = find_vertex(bowl.G[keep], t[keep], bowl.weights[keep], pull)
        count *= 3 if found is None else 2
        if found is not None:
            crossed = ((t - bowl.G @ found[0]) * signs < 0) & ~keep
            if not crossed.any():
                signs[keep] = found[1]
                return point + found[0], signs
    return None


def tilt_for(model: Model, step: Step | None) -> Array | None:
    """A v with which the dual values clip(middle − a·v) on the tied rows balance the others.

    With a `step`, they are to pull as its dual values do, which allows for limits and penalties.
    """
    gauge, part, rows = model.gauge, model.gauge.part, model.rows
    t = rows.residuals(model.anchor if step is None else step.x, gauge.unit)
    tied = np.abs(t) <= gauge.tie
    if step is None:
        tied_model = model.narrowed(tied, part.slope(t))
    elif step.z is None:
        return None
    else:
        pull = -rows.pull(np.where(tied, step.z, 0.0))
        tied_model = replace(model, rows=rows.take(np.flatnonzero(tied)), pull=pull)
    if not tied.any():
        return None
    middle = np.full(len(tied_model.rows), (part.high + part.low) / 2)
    bowl = replace(Bowl.of(tied_model), t=middle)
    rounded = Piece(part.low, part.high, softness=1.0)
    point, is_done = bowl.minimise(rounded, np.zeros(model.frame.rank), 1e-5, 12)
    if point is None or (step is None and not is_done):
        return None
    return model.frame.transform @ point


def pressing_rows(model: Model, x: Array, peak: float) -> Indices:
    """The rows that hold x where it is, at a kink or a limit."""
    gauge, rows = model.gauge, model.rows
    assert rows.ids is not None
    t = rows.residuals(x, gauge.unit)
    slack = slacks(gauge, rows, t, peak)
    if slack is None:
        return NO_ROWS
    return rows.ids[slack <= max(gauge.tie, 1e-7)]
