"""One set of start values in the making: plan and heights, each feeding the other."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.survey.model.approximate.heights import place_in_height, place_in_space
from robustcvx.survey.model.approximate.locating import GROSS
from robustcvx.survey.model.approximate.plan import alternatives, place_in_plan
from robustcvx.survey.model.approximate.ties import Ties
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.records import AXES, NEEDS
from robustcvx.survey.model.space import bearing_frame

Start = dict[str, list[float]]


class Placing:
    """The points placed so far from some rows of a flat network."""

    def __init__(self, network: NetworkData, rows: Sequence[int], known: Start) -> None:
        self.network, self.rows, self._frame = network, rows, bearing_frame(network)
        self._observations = [network._observations[row] for row in rows]
        self._given = start = {name: list(mark.position) for name, mark in network._marks.items()}
        for name, earlier in known.items():
            start[name] = [
                a if math.isnan(b) else b for a, b in zip(start[name], earlier, strict=True)
            ]
        self._in_plan: set[str] = set()
        self._in_height: set[str] = set()
        for given in self._observations:
            if given.kind in AXES and math.isnan(start[given.station][AXES.index(given.kind)]):
                start[given.station][AXES.index(given.kind)] = given.value
            if NEEDS[given.kind] != "z":
                self._in_plan.update(given.ids)
            if "z" in NEEDS[given.kind]:
                self._in_height.update(given.ids)
        self.plan = {
            name: complex(*self._frame @ at[:2])
            for name, at in start.items()
            if name in self._in_plan and not math.isnan(at[0] + at[1])
        }
        self.heights = {
            name: at[2]
            for name, at in start.items()
            if name in self._in_height and not math.isnan(at[2])
        }
        self._propagate()

    @property
    def missing(self) -> int:
        """How many positions in plan and heights are still wanted."""
        return len(self._in_plan - self.plan.keys()) + len(self._in_height - self.heights.keys())

    def _propagate(self) -> None:
        """Place all that needs no choice.

        Heights reduce slope distances to the plan, and the plan turns zenith angles into heights.
        """
        before = -1
        while self.missing and before != (before := self.missing):
            if self._in_height - self.heights.keys():
                self.heights = place_in_height(self._observations, self.heights, self.plan)
            if self._in_plan - self.plan.keys():
                self.plan = place_in_plan(self._ties(), self.plan)
            if self.missing == before:
                for name, options in self._in_space().items():
                    if len(options) == 1:
                        self._put(name, options[0])

    def _ties(self) -> Ties:
        return Ties(self._observations, self.heights, self._frame)

    def _in_space(self) -> dict[str, list[Array]]:
        return place_in_space(self._observations, self.plan, self.heights)

    def _put(self, name: str, at: Array) -> None:
        self.plan, self.heights = {name: complex(*at[:2])} | self.plan, {name: at[2]} | self.heights

    def branches(self) -> list[Placing]:
        """The continuations for each answer to one open choice; none if no choice is left."""
        twins = []
        if self._in_plan - self.plan.keys():
            for plan in alternatives(self._ties(), self.plan):
                twins.append(copy.copy(self))
                twins[-1].plan = plan | self.plan
        if self.missing and not twins:
            for name, options in list(self._in_space().items())[:1]:
                for at in options:
                    twins.append(copy.copy(self))
                    twins[-1]._put(name, at)
        for twin in twins:
            twin._propagate()
        return twins

    def start(self) -> Start:
        """x, y and z of every point: as given, else as placed, else NaN."""
        start = {name: list(at) for name, at in self._given.items()}
        for name, at in self.plan.items():
            if math.isnan(start[name][0] + start[name][1]):
                start[name][:2] = self._frame.T @ [at.real, at.imag]
        for name, height in self.heights.items():
            start[name][2] = height
        return start

    def placed_rows(self) -> list[int]:
        """The rows whose points all have the coordinates that they need."""
        return [
            row
            for row, given in zip(self.rows, self._observations, strict=True)
            if (NEEDS[given.kind] == "z" or all(name in self.plan for name in given.ids))
            and ("z" not in NEEDS[given.kind] or all(name in self.heights for name in given.ids))
        ]

    def conflicts(self) -> int:
        """How many observations disagree grossly with the placed points."""
        if not (rows := self.placed_rows()):
            return 0
        try:
            equations = Equations(self.network, np.array(rows), self.start())
            misclosures = equations.residuals(np.zeros(equations.size))
        except InputError:  # two ends of a sight coincide
            return len(self.rows)
        return int(np.count_nonzero(np.abs(misclosures) > GROSS * equations.spans))
