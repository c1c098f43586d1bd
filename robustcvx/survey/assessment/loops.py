"""Closures of levelling loops, and of lines between fixed benchmarks."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.records import METRE

# Fixed heights are joined to this node, so that a line between two of them is a loop too.
_DATUM = -1


@dataclass(frozen=True)
class Loop:
    """A loop of levelled height differences, or a line between two fixed heights.

    Attributes
    ----------
    points : tuple of str
        In order. A loop ends where it began.
    rows : tuple of int
        The observations along it.
    misclosure_mm : float
        The sum of the observed differences, less the known difference of the ends.
    stdev_mm : float
        Its standard deviation, from those of the observations.
    passed : bool
        Whether the misclosure lies within the critical value times that.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network
    >>> network = Network()
    >>> network.add_point("A", z=10.0, fix="z")
    >>> network.add_point("B")
    >>> _ = network.add("dh", "A", "B", 2.004, stdev=3)
    >>> _ = network.add("dh", "B", "A", -2.000, stdev=4)
    >>> (loop,) = network.adjust(rc.L2()).loops
    >>> loop.points, round(loop.misclosure_mm, 1), round(loop.stdev_mm, 1), loop.passed
    (('A', 'B', 'A'), 4.0, 5.0, True)
    """

    points: tuple[str, ...]
    rows: tuple[int, ...]
    misclosure_mm: float
    stdev_mm: float
    passed: bool


class _Arc(NamedTuple):
    """A step along a row of the equations, with it or against it; or to or from the datum."""

    start: int
    end: int
    row: int | None
    sign: int

    def reversed(self) -> _Arc:
        return _Arc(self.end, self.start, self.row, -self.sign)


def levelling_loops(equations: Equations, critical: float) -> tuple[Loop, ...]:
    """Independent loops, as many as the levelling has redundancy, and short ones.

    The lines are added one by one, breadth first. Each that joins two points which are connected
    already closes a loop with the shortest path between them, and no earlier loop holds it.
    """
    arcs = [
        _Arc(int(equations.station[row]), int(equations.target[row]), row, 1)
        for row, given in enumerate(equations.observations)
        if given.kind == "dh"
    ]
    levelled = sorted({end for arc in arcs for end in arc[:2]})
    arcs += [_Arc(_DATUM, at, None, 1) for at in levelled if equations.roles[at, 2] == "fixed"]
    around = defaultdict(list)
    for arc in arcs:
        around[arc.start].append(arc)
        around[arc.end].append(arc.reversed())
    order: dict[int, int] = {}
    for root in (_DATUM, *levelled):
        if root not in order:
            order |= {node: len(order) + k for k, node in enumerate(_search(around, root))}

    added: dict[int, list[_Arc]] = defaultdict(list)
    loops = []
    for arc in sorted(arcs, key=lambda arc: sorted((order[arc.start], order[arc.end]))[::-1]):
        if added[arc.start] and added[arc.end]:
            reached, path = _search(added, arc.end, arc.start), [arc]
            while path[-1].start != arc.end and (earlier := reached[path[-1].start]):
                path.append(earlier)
            loops.append(_closed(equations, path[::-1], critical))
        added[arc.start].append(arc)
        added[arc.end].append(arc.reversed())
    return tuple(loops)


def _search(
    around: dict[int, list[_Arc]], root: int, goal: int | None = None
) -> dict[int, _Arc | None]:
    """Breadth first: each node in the order reached, with the arc that reached it."""
    reached: dict[int, _Arc | None] = {root: None}
    queue = deque([root])
    while queue and goal not in reached:
        for arc in around[queue.popleft()]:
            if arc.end not in reached:
                reached[arc.end] = arc
                queue.append(arc.end)
    return reached


def _closed(equations: Equations, path: list[_Arc], critical: float) -> Loop:
    first = next((at + 1 for at, arc in enumerate(path) if arc.start == _DATUM), 0)
    line = [arc for arc in path[first:] + path[:first] if arc.row is not None]
    if sum(arc.sign for arc in line) < 0:
        line = [arc.reversed() for arc in reversed(line)]
    rows, signs = np.array([(arc.row, arc.sign) for arc in line]).T
    known = equations.start[line[-1].end, 2] - equations.start[line[0].start, 2]
    misclosure = float(signs @ equations.observed[rows] - known) / METRE.fine_size
    stdev = math.sqrt(signs @ equations.cov[rows][:, rows] @ signs) / METRE.fine_size
    points = tuple(equations.ids[at] for at in (line[0].start, *(arc.end for arc in line)))
    passed = abs(misclosure) <= critical * stdev
    return Loop(points, tuple(equations.rows[rows].tolist()), misclosure, stdev, passed)
