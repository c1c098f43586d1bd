"""A network restated, roughly, in flat space and in the first face."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.earth import horizon, projection
from robustcvx.survey.model.records import compass
from robustcvx.survey.model.space import given_centre

_VECTOR = ("dx", "dy", "dz")


def flattened(network: NetworkData, second_face: Collection[int] = ()) -> NetworkData:
    """A flat twin with the same rows, near enough for start values and for the datum defect."""
    flat = network._copy()
    flat.crs, flat.curvature, flat.refraction = None, False, 0.0
    observations = flat._observations
    for row in second_face:
        observations[row] = replace(observations[row], value=observations[row].value + math.pi)
    for row in network.rows("e-distance"):
        observations[row] = replace(observations[row], kind="distance")
    if network.crs is not None:
        _reduce_to_grid(flat, network)
    return flat


def _reduce_to_grid(flat: NetworkData, network: NetworkData) -> None:
    """Apply the scale, the grid convergence and the horizon of the network's centre."""
    assert network.crs is not None
    system, turn = projection(network.crs), compass(network.axes)
    centre = turn @ given_centre(network)[:2]
    to_grid = np.linalg.inv(system.jacobian(centre))
    north = complex(*to_grid[:2] @ horizon(*system.geographic(centre[None]))[0, 0])
    convergence = np.angle(north) * (1 if network.clockwise else -1)
    to_grid[:2] = turn.T @ to_grid[:2]
    parts = {(o.kind, *o.ids): o.value for o in flat._observations if o.kind in _VECTOR}
    for row, given in enumerate(flat._observations):
        if given.kind in _VECTOR:
            vector = [parts.get((kind, *given.ids), 0.0) for kind in _VECTOR]
            value = to_grid[_VECTOR.index(given.kind)] @ vector
        elif given.kind == "azimuth":
            value = given.value + convergence
        elif given.kind.endswith("distance"):
            value = given.value * abs(north)
        else:
            continue
        flat._observations[row] = replace(given, value=float(value))
