"""Adding a group of observations to an adjusted network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.survey.adjusting import State, finish
from robustcvx.survey.equations import Equations, wrap
from robustcvx.survey.network import Network
from robustcvx.survey.records import AXES
from robustcvx.survey.result import Adjustment
from robustcvx.survey.screening import Screening


def add_group(state: State, group: Network) -> Adjustment:
    old = state.screening.equations
    network = _joined(state.screening.network, group)
    known = dict(zip(old.ids, old.start.tolist(), strict=True))
    screening = Screening(network, state.options.skip_unusable, known)
    x = _carried_over(old, state.x, screening.equations)
    return finish(State(screening, state.options, x))


def _joined(network: Network, group: Network) -> Network:
    if not isinstance(group, Network):
        raise InputError(f"the group must be a Network, not {type(group).__name__}")
    if not group._observations:
        raise InputError("the group has no observations")
    placed = any(not np.isnan(mark.position[0]) for mark in group._marks.values())
    if group.axes != network.axes and (placed or group.rows("dx", "dy", "x", "y")):
        raise InputError(f"the group has axes {group.axes}, but the network has {network.axes}")
    if group.clockwise != network.clockwise and group.rows("direction", "angle", "azimuth"):
        raise InputError("the group's angles run the other way round than the network's")
    joined, count = network._copy(), len(network._observations)
    for name, mark in group._marks.items():
        first = joined._marks.setdefault(name, mark)
        for axis, new, old in zip(AXES, mark.position, first.position, strict=True):
            if mark.roles.get(axis) == "fixed" and (first.roles.get(axis), old) != ("fixed", new):
                raise InputError(f"the group fixes {axis} of point {name} differently")
    # The instrument was set up again, so the group's directions get their own orientations.
    joined._observations += [replace(o, setup=f"{count}:{o.setup}") for o in group._observations]
    joined._correlations += [(rows + count, block) for rows, block in group._correlations]
    joined._notes += [note for note in group._notes if note not in joined._notes]
    joined._unread += group._unread
    return joined


def _carried_over(old: Equations, x: Array, new: Equations) -> Array:
    """The earlier solution in the new unknowns, with zero for those that it lacks."""
    moves = np.zeros(new.free.shape)
    moves[: len(old.ids)] = np.nan_to_num(old.positions(x) - old.start)
    earlier = dict(zip(old.setups, old.start_orientations + x[old.coordinates :], strict=True))
    pairs = zip(new.setups, new.start_orientations, strict=True)
    turns = np.array([earlier.get(setup, start) - start for setup, start in pairs])
    return np.r_[moves[new.free], wrap(turns)]
