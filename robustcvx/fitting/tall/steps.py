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
    size, count = frame.rank, len(rows)
    fewest = 5 * size + 20
    if not model.is_plain or count < 4 * fewest:
        return solve_generally(model, model.anchor)
    bowl = Bowl.of(model)
    lengths = None if leverage is None else np.sqrt(leverage.squares(rows))
    rough = max(count // 4 if model.pull is not None else int(count * gauge.goal.tail / 2), fewest)
    stages = _stages(count // 2, rough)
    point, has_ties = approach_kink(bowl, gauge.part, lengths, stages, np.zeros(size))
    if point is not None and not has_ties and np.linalg.norm(point) > exact_within:
        return Step(model.anchor + gauge.unit * (frame.transform @ point), "newton", False)
    if point is not None and not has_ties and rough > 2 * fewest:
        stages = _stages(rough, fewest)[1:]
        point, has_ties = approach_kink(bowl, gauge.part, lengths, stages, point)
    if point is None:
        return solve_generally(model, model.anchor)
    x = model.anchor + gauge.unit * (frame.transform @ point)
    if has_ties:
        return solve_generally(model, x)
    t = bowl.t - bowl.G @ point
    return _solve_nearest(model, x, t, np.abs(t if lengths is None else t / lengths), 2 * fewest)


def _stages(first: int, last: int) -> list[int]:
    steps = int(np.ceil(np.log(max(first / last, 1.0)) / np.log(4.0)))
    return [round(last * (first / last) ** (1 - k / steps)) for k in range(steps)] + [last]


def _solve_nearest(model: Model, x: Array, t: Array, distances: Array, count: int) -> Step:
    """Solve on the rows nearest the kink, and take in more if any other changes side."""
    z = model.gauge.part.slope(t)
    keep = np.zeros(len(t), dtype=bool)
    while 2 * count < len(t):
        keep |= distances <= np.partition(distances, count)[count]
        try:
            step = solve_generally(model.narrowed(keep, z), x)
        except Unsolved:
            count *= 3
            continue
        crossed = (model.rows.residuals(step.x, model.gauge.unit) * np.sign(t) < 0) & ~keep
        if not crossed.any():
            if step.z is not None:
                z[keep] = step.z
            return replace(step, z=None if step.z is None else z)
        keep |= crossed
        count += count // 2
    return solve_generally(model, x)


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
