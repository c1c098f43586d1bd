"""Adding a group of observations to an adjusted network."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.fitting.result import Fit
from robustcvx.methods.recursive import RecursiveL1
from robustcvx.model.losses import ABSOLUTE
from robustcvx.survey.estimation.adjusting import State
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.equations import Equations, wrap
from robustcvx.survey.model.records import AXES, Mark
from robustcvx.survey.model.screening import Screening


def add_group(state: State, group: NetworkData) -> tuple[State, Fit | None]:
    """Where the joint adjustment starts, with its fit if the recursion gives that."""
    old = state.screening.equations
    network = _joined(state.screening.network, group)
    known = dict(zip(old.ids, old.start.tolist(), strict=True))
    screening = Screening(network, state.options.skip_unusable, known)
    x = _carried_over(old, state.x, screening.equations)
    grown = State(screening, state.options, x)
    if not _can_continue(state, screening):
        return grown, None
    return _continued(grown, state.recursion or _begun(screening, x, len(old.rows)))


@dataclass(frozen=True)
class _Recursion:
    """The recursive estimator, and the unknowns at which its rows are linearised."""

    estimator: RecursiveL1
    around: Array

    def fed(self, screening: Screening, rows: slice) -> _Recursion:
        equations, columns = screening.equations, screening.datum.solved
        design = equations.jacobian(self.around)[rows][:, columns]
        values = equations.residuals(self.around)[rows] + design @ self.around[columns]
        # A copy, so that the earlier result can take another group.
        estimator = copy.copy(self.estimator)
        estimator.update(design, values, equations.sigma[rows])
        return _Recursion(estimator, self.around)


def _can_continue(state: State, new: Screening) -> bool:
    """Whether the group only appends independent rows to a plain L1 problem."""
    options, old = state.options, state.screening
    return (
        options.curve == ABSOLUTE
        and options.solver in ("auto", "dikin")
        and not (options.constraints or options.reweight)
        and new.equations.cov.nnz == len(new.equations.rows) > len(old.equations.rows)
        and new.equations.names == old.equations.names
        and np.array_equal(new.datum.solved, old.datum.solved)
        and np.array_equal(new.equations.rows[: len(old.equations.rows)], old.equations.rows)
    )


def _begun(screening: Screening, x: Array, count: int) -> _Recursion:
    names = np.array(screening.equations.names)[screening.datum.solved]
    return _Recursion(RecursiveL1(names=names), x).fed(screening, slice(count))


def _continued(state: State, earlier: _Recursion) -> tuple[State, Fit | None]:
    """The state after the new rows, with the recursion's fit if that is exact enough to keep."""
    assert earlier.estimator.fit is not None
    equations = state.screening.equations
    recursion = earlier.fed(state.screening, slice(len(earlier.estimator.fit.residuals), None))
    fit, x = recursion.estimator.fit, recursion.around.copy()
    assert fit is not None
    x[state.screening.datum.solved] = fit.x
    state, residuals = replace(state, x=x, recursion=recursion), equations.residuals(x)
    # The paper stops here, and drifts. Where the model's curvature shows, relinearise.
    if np.abs((residuals - fit.residuals) / equations.sigma).sum() > 1e-7 * fit.objective:
        return state, None
    return state, replace(fit, status="stationary", iterations=1) if fit.certificate else None


def _joined(network: NetworkData, group: NetworkData) -> NetworkData:
    if not isinstance(group, NetworkData):
        raise InputError(f"the group must be a Network, not {type(group).__name__}")
    if not group._observations:
        raise InputError("the group has no observations")
    if group.crs not in (None, network.crs):
        raise InputError(f"the group is in {group.crs}, but the network in {network.crs or 'none'}")
    # The network has the frame that a field file lacked.
    marks = {name: Mark() for name in group._marks} if group._is_local else group._marks
    placed = any(not np.isnan(mark.position[0]) for mark in marks.values())
    along_axes = ("x", "y") if network.crs else ("dx", "dy", "x", "y")
    if group.axes != network.axes and (placed or group.rows(*along_axes)):
        raise InputError(f"the group has axes {group.axes}, but the network has {network.axes}")
    if group.clockwise != network.clockwise and group.rows("direction", "angle", "azimuth"):
        raise InputError("the group's angles run the other way round than the network's")
    joined, count = network._copy(), len(network._observations)
    for name, mark in marks.items():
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
