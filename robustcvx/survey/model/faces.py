"""Directions read in both faces of the telescope, which differ by half a turn."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

from robustcvx.survey.model.records import Observation

# In radians. Far more than any collimation error, and far less than a mistaken target is likely to.
_HALF_TURN_WITHIN = 0.02


def is_second_face(zenith_angle: float) -> bool:
    return zenith_angle % math.tau > math.pi


def _is_opposite(a: Observation, b: Observation) -> bool:
    return abs(math.remainder(a.value - b.value - math.pi, math.tau)) < _HALF_TURN_WITHIN


class Faces:
    """The setups that were read in both faces, and the ways to tell which reading is which."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        self._observations = observations
        directions, zeniths = defaultdict(list), defaultdict(list)
        for row, given in enumerate(observations):
            if given.kind == "direction":
                directions[given.station, given.setup].append(row)
            elif given.kind == "z-angle":
                zeniths[given.station, given.setup, given.target].append(
                    is_second_face(given.value)
                )
        # For each setup in both faces: its targets' rows, and the faces that zenith angles give.
        self._setups: list[tuple[list[list[int]], dict[int, bool]]] = []
        for setup, rows in directions.items():
            targets = defaultdict(list)
            for row in rows:
                targets[observations[row].target].append(row)
            told: dict[int, bool] = {}
            for target, own in targets.items():
                if len(faces := zeniths.get((*setup, target), ())) == len(own):
                    told.update(zip(own, faces, strict=True))
            if len(set(told.values())) > 1 or any(map(self._opposed, targets.values())):
                self._setups.append((list(targets.values()), told))

    def _opposed(self, rows: list[int]) -> list[int]:
        """The readings of one target that lie half a turn from its first."""
        first = self._observations[rows[0]]
        return [row for row in rows[1:] if _is_opposite(self._observations[row], first)]

    @property
    def rows(self) -> list[int]:
        """All directions of the setups in both faces."""
        return [row for targets, _ in self._setups for rows in targets for row in rows]

    def interpretations(self) -> list[frozenset[int]]:
        """The sets of rows that may be the second face, likeliest first.

        Zenith angles tell the face. Without them each target is taken to be read in the first face
        first, unless its two faces follow each other: then the order may also be I II, II I.
        """
        found = (
            frozenset(row for setup in self._setups for row in self._second(*setup, alternate))
            for alternate in (False, True)
        )
        return list(dict.fromkeys(found))

    def _second(
        self, targets: list[list[int]], told: dict[int, bool], alternate: bool
    ) -> Iterator[int]:
        opposed = {rows[0]: self._opposed(rows) for rows in targets}
        order = sorted(row for rows in targets for row in rows)
        runs = [list(run) for _, run in groupby(order, lambda row: self._observations[row].target)]
        is_pairwise = bool(self._opposed(runs[0]))
        # Directions that agree though their zenith angles' faces differ were reduced beforehand.
        is_reduced = not any(opposed.values()) and any(
            len({told[row] for row in rows}) > 1 for rows in targets if rows[0] in told
        )
        face: dict[int, bool] = {}
        for rows in [] if is_reduced else targets:
            first, place = rows[0], order.index(rows[0])
            continues = (alternate if is_pairwise else not opposed[first]) and place > 0
            start = told.get(first, continues and face[order[place - 1]])
            face.update({row: start != (row in opposed[first]) for row in rows})
        return (row for row, is_second in face.items() if is_second)
