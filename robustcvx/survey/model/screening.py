"""From a network as given to equations that can be solved, with what had to be left out."""

from __future__ import annotations

import difflib
import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from robustcvx.errors import InputError, listing
from robustcvx.survey.model.approximate import approximate
from robustcvx.survey.model.approximate.flattening import flattened
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.datum import Datum
from robustcvx.survey.model.defects import MOST_MOTIONS, diagnose, free_motions
from robustcvx.survey.model.equations import Equations
from robustcvx.survey.model.plausibility import (
    check_location,
    packed_angle_alarms,
    steep_sight_alarms,
)
from robustcvx.survey.model.records import AXES, NEEDS, LeftOut, Observation

_WAY_OUT = "To adjust the rest, use --skip-unusable (skip_unusable=True in Python)."


def named_points(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return f"point{'s' * (len(distinct) > 1)} {listing(distinct)}"


class Screening:
    """The usable part of a network: its `equations` and `datum`, with `left_out` and `notes`."""

    def __init__(self, network: NetworkData, skip: bool, known: dict[str, list[float]]) -> None:
        self.network, self.skip = network, skip
        self.rows = dict(enumerate(network._observations))
        self.left_out = list(network._unread)
        self.notes = [*network._notes, *network._frame_notes]
        self._dropped: set[str] = set()
        # Slope sights to points without a height take no part, but help to place the stations.
        self._aids: list[int] = []
        if not self.rows:
            raise InputError("the network has no observations")
        if not network._marks:
            raise InputError("the network has no points; a table of observations needs --points")
        self.notes += check_location(network) + packed_angle_alarms(network)
        self.notes += steep_sight_alarms(network)
        self._check_declarations()
        while not self._set_up(known):
            pass
        self._check_idle_points()

    def _leave_out(self, row: int, reason: str) -> None:
        self.left_out.append(LeftOut(str(self.rows.pop(row)), reason, row))

    def _refuse(self, message: str) -> None:
        if not self.skip:
            raise InputError(f"{message} {_WAY_OUT}")

    def _check_declarations(self) -> None:
        marks = self.network._marks
        unknown: dict[str, Observation] = {}
        for given in self.rows.values():
            unknown |= {n: given for n in given.ids if n not in marks and n not in unknown}
        if unknown and self.network._skips_undeclared:
            ids = listing(unknown, len(unknown))
            self.notes.append(f"Sights to ids that are not declared are left out: {ids}.")
        elif unknown:
            name, given = next(iter(unknown.items()))
            folded = {other.casefold().lstrip("0"): other for other in marks}
            close = difflib.get_close_matches(name.casefold().lstrip("0"), folded, 1, 0.7)
            hint = f" (did you mean {folded[close[0]]}?)" if close else ""
            others = f" Also unknown: {listing(list(unknown)[1:])}." if len(unknown) > 1 else ""
            self._refuse(f"unknown point id {name} in {given}: it is not declared{hint}.{others}")
        unusable = {(name, axis): "is not declared" for name in unknown for axis in AXES}
        for name, mark in marks.items():
            for axis, value in zip(AXES, mark.position, strict=True):
                if mark.roles.get(axis) == "unused":
                    part = "height" if axis == "z" else "plan"
                    unusable[name, axis] = f"is neither fixed nor adjusted in {part}"
                elif mark.roles.get(axis) == "fixed" and math.isnan(value):
                    unusable[name, axis] = f"is fixed in {axis} but has no {axis}"
        self._leave_out_users({key: why for key, why in unusable.items() if key[1] != "z"})
        slopes = [row for row, given in self.rows.items() if NEEDS[given.kind] == AXES]
        self._leave_out_users(unusable)
        self._aids = [row for row in slopes if row not in self.rows]

    def _leave_out_users(self, unusable: dict[tuple[str, str], str]) -> None:
        affected = {name for name, _ in unusable}
        kinds = {kind for kind, axes in NEEDS.items() for _, axis in unusable if axis in axes}
        for row, given in list(self.rows.items()):
            if given.kind not in kinds or affected.isdisjoint(given.ids):
                continue
            needs = ((name, axis) for name in given.ids for axis in NEEDS[given.kind])
            if lacking := next((need for need in needs if need in unusable), None):
                self._leave_out(row, f"point {lacking[0]} {unusable[lacking]}")

    def _give_up(self, coordinates: list[tuple[str, str]], reason: str) -> None:
        for name in dict.fromkeys(name for name, _ in coordinates):
            self.left_out.append(LeftOut(f"point {name}", f"it {reason}"))
            self._dropped.add(name)
        self._leave_out_users(dict.fromkeys(coordinates, reason))

    def _drop_lone_directions(self) -> None:
        setups = defaultdict(list)
        for row, given in self.rows.items():
            if given.kind == "direction":
                setups[given.station, given.setup].append(row)
        for rows in setups.values():
            if len({self.rows[row].target for row in rows}) < 2:
                for row in rows:
                    self._leave_out(row, "its setup has directions to one target only")

    def _set_up(self, known: dict[str, list[float]]) -> bool:
        """Form the equations, or leave more out and return False."""
        self._drop_lone_directions()
        if not self.rows:
            raise InputError(f"no observation can be used; the first is {self.left_out[0]}")
        found = approximate(self.network, sorted([*self.rows, *self._aids]), known)
        start = found.start
        if lost := [
            (name, axis)
            for given in self.rows.values()
            for name in given.ids
            for axis in NEEDS[given.kind]
            if math.isnan(start[name][AXES.index(axis)])
        ]:
            points = named_points(name for name, _ in lost)
            cause = found.doubt or "unconnected, under-observed, or with two mirror-image solutions"
            self._refuse(
                f"cannot compute approximate coordinates of {points}: {cause}. "
                "Add observations, or give approximate coordinates."
            )
            self._give_up(lost, "cannot be approximated")
            return False
        rows = np.array(list(self.rows))
        self.equations = flat = Equations(self.network, rows, start)
        if self.network.curvature:
            # The earth's shape resists a shift or a turn, but far too feebly to serve as a datum.
            flat = Equations(flattened(self.network), rows, start)
        self.datum = Datum.of(self.equations, free_motions(flat))
        if self.datum.defect and not self._check_datum(flat):
            return False
        self.notes += found.notes
        return True

    def _check_datum(self, equations: Equations) -> bool:
        datum = self.datum
        owners, axes = np.nonzero(equations.free)
        label = [(equations.ids[at], AXES[axis]) for at, axis in zip(owners, axes, strict=True)]
        unresolved = datum.motions if datum.defect >= MOST_MOTIONS else datum.unresolved()
        found = diagnose(equations, datum.motions)
        if not unresolved.shape[1]:
            if weak := [label[unknown][0] for unknown in found.loose + found.adrift]:
                self.notes.append(
                    f"The observations do not tie {named_points(weak)} to the rest of the network; "
                    "they keep as close to their given coordinates as they can."
                )
            return True
        moving = np.abs(unresolved).max(axis=1) > 1e-6
        for unknowns, reason, cause in (
            (found.loose, "is under-observed", "under-observed: the observations do not fix"),
            (found.adrift, "is unconnected", "unconnected, or too weakly tied to the rest:"),
        ):
            if lost := [label[unknown] for unknown in unknowns if moving[unknown]]:
                self._refuse(f"{cause} {named_points(name for name, _ in lost)}.")
                self._give_up(lost, reason)
                return False
        motions = f" ({listing(found.motions)})" if found.motions else ""
        raise InputError(
            f"the network has a datum defect of {datum.defect}{motions}. Fix more coordinates, "
            f"observe some, or mark {'more ' * bool(datum.defining.any())}points as the datum of a "
            'free network (adj="XY" or "Z" in a .gkf file, `datum` in a table or in Python).'
        )

    def _check_idle_points(self) -> None:
        equations, idle = self.equations, []
        for name, needed in zip(equations.ids, equations.needed, strict=True):
            roles = self.network._marks[name].roles
            wanted = [
                axis
                for axis, used in zip(AXES, needed, strict=True)
                if not used and roles.get(axis) in ("adjusted", "datum")
            ]
            if name in self._dropped:
                continue
            if not needed.any() and "fixed" not in roles.values() and (wanted or not roles):
                idle.append(name)
                self.left_out.append(LeftOut(f"point {name}", "no usable observation reaches it"))
            elif wanted:
                what = f"{''.join(wanted)} of point {name}"
                self.left_out.append(LeftOut(what, "no usable observation depends on it"))
        if idle:
            self._refuse(f"unconnected: no usable observation reaches {named_points(idle)}.")
