"""The line between two points as an instrument sees it, in flat space or on the curved earth.

On the earth, a point (x, y, z) is at F + h n in geocentric space, where F is its foot on the
ellipsoid, n the normal there, and h = z + geoid height. A sight is the geocentric line turned into
the horizon of its station's plumb line. Curvature, the scale of the grid and the convergence of
meridians follow from that, and need no reductions. This is the three-dimensional model of geodesy
(W. Torge and J. Müller, Geodesy, 4th edition, de Gruyter, 2012).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.earth import LocalSphere, Surface, horizon, projection
from robustcvx.survey.model.records import AXES, DEGREE, compass

# F, n and the horizon are expanded to second order about the nearest node of a grid this wide, in
# metres, laid through each start position. That is exact to 0.02 µm. Unlike the projection itself
# it is free of rounding noise, and has exact derivatives.
_NODE_SPACING = 200.0
_FOOT, _NORMAL, _HORIZON, _PLUMB_LINE = 0, 1, slice(2, 5), 4


def bearing_frame(network: NetworkData) -> Array:
    """The matrix that turns (x, y) into (u, v), where an azimuth is atan2(v, u)."""
    return compass(network.axes) * np.array([[1], [1 if network.clockwise else -1]])


class Lines(NamedTuple):
    """Vectors, and their derivatives by x, y and z of each end: one matrix each, or one for all."""

    vector: Array
    by_station: Array
    by_target: Array


class FlatSpace:
    """Cartesian space, in which all plumb lines are parallel to z."""

    def __init__(self, network: NetworkData, start: Array) -> None:
        self._start = np.nan_to_num(start)
        self._frame = np.eye(3)
        self._frame[:2, :2] = bearing_frame(network)
        self.radius = np.full(len(start), np.inf)

    def move(self, moves: Array) -> None:
        """Put the points this far from their start values."""
        self._moves = moves

    def differences(self, a: Indices, b: Indices) -> Lines:
        """The differences of the coordinates."""
        line = self._start[b] - self._start[a] + (self._moves[b] - self._moves[a])
        return Lines(line, -np.eye(3), np.eye(3))

    def vectors(self, a: Indices, b: Indices) -> Lines:
        """What a GNSS vector measures."""
        return self.differences(a, b)

    def sights(self, a: Indices, b: Indices, heights: Array) -> Lines:
        """(u, v, up) in the horizon of a, from and to these `heights` above the marks."""
        line = self.differences(a, b).vector @ self._frame.T
        line[:, 2] += heights[:, 1] - heights[:, 0]
        return Lines(line, -self._frame, self._frame)

    def chords(self, a: Indices, b: Indices, *, at_station_height: bool) -> Lines:
        """The line between the two normals, at the height of a or on the ellipsoid."""
        plan = np.diag([1.0, 1.0, 0.0])
        return Lines(self.differences(a, b).vector @ plan, -plan, plan)


class CurvedSpace(FlatSpace):
    """Points above an ellipsoid, each with its own plumb line."""

    def __init__(self, network: NetworkData, start: Array) -> None:
        super().__init__(network, start)
        self._compass = compass(network.axes)
        self._handed = np.array([[1], [1 if network.clockwise else -1], [1]])
        self._is_geocentric = network.crs is not None
        self._surface = surface_of(network)
        self._plan = np.where(np.isnan(start[:, :2]), given_centre(network)[:2], start[:, :2])
        geoid = _filled(self._plan, np.array([mark.geoid for mark in network._marks.values()]))
        self._heights = _filled(self._plan, start[:, 2:])[:, 0] + geoid[:, 0] - self._surface.level
        self._deflections = geoid[:, 1:] * DEGREE.fine_size
        self._expand(np.zeros(self._plan.shape))
        if (outside := np.isnan(self._constant).any(axis=(1, 2))).any():
            name = list(network._marks)[outside.argmax()]
            raise InputError(f"point {name} lies outside what {network.crs} can project")
        latitude = self._surface.geographic(self._plan @ self._compass.T)[0]
        self.radius = self._surface.ellipsoid.radius(latitude)

    def _exact(self, plan: Array) -> Array:
        """For each point five geocentric vectors: F, n, and the horizon's u, v and up."""
        latitude, longitude = self._surface.geographic(plan @ self._compass.T)
        xi, eta = self._deflections.T
        astronomic = horizon(latitude + xi, longitude + eta / np.cos(latitude)) * self._handed
        foot = self._surface.ellipsoid.geocentric(latitude, longitude)
        return np.hstack([foot[:, None], horizon(latitude, longitude)[:, 2:], astronomic])

    def _expand(self, nodes: Array) -> None:
        step, signs = _NODE_SPACING / 2, (-1, 0, 1)
        f = {
            (i, j): self._exact(self._plan + nodes + [i * step, j * step])
            for i in signs
            for j in signs
        }
        xx, yy = f[1, 0] - 2 * f[0, 0] + f[-1, 0], f[0, 1] - 2 * f[0, 0] + f[0, -1]
        xy = (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / 4
        self._nodes, self._constant = nodes, f[0, 0]
        self._linear = np.stack([f[1, 0] - f[-1, 0], f[0, 1] - f[0, -1]], -1) / (2 * step)
        self._quadratic = np.stack([np.stack([xx, xy], -1), np.stack([xy, yy], -1)], -1) / step**2

    def move(self, moves: Array) -> None:
        super().move(moves)
        nodes = _NODE_SPACING * np.round(moves[:, :2] / _NODE_SPACING)
        if not np.array_equal(nodes, self._nodes):
            self._expand(nodes)
        offset = moves[:, :2] - nodes
        bend = np.einsum("pkijl,pl->pkij", self._quadratic, offset)
        # The feet are kept as changes, which have more digits than geocentric coordinates.
        self._values = np.einsum("pkij,pj->pki", self._linear + bend / 2, offset)
        self._values[:, 1:] += self._constant[:, 1:]
        self._slopes = np.pad(self._linear + bend, [(0, 0)] * 3 + [(0, 1)])
        self._h = self._heights + moves[:, 2]

    def _above(self, at: Indices, height: Array) -> tuple[Array, Array]:
        """F + h n less the foot of the node, and its derivatives with h held."""
        values, slopes = self._values[at], self._slopes[at]
        position = values[:, _FOOT] + height[:, None] * values[:, _NORMAL]
        return position, slopes[:, _FOOT] + height[:, None, None] * slopes[:, _NORMAL]

    def _between(self, a: Indices, b: Indices, from_height: Array, to_height: Array) -> Lines:
        (start, by_a), (end, by_b) = self._above(a, from_height), self._above(b, to_height)
        return Lines(
            self._constant[b, _FOOT] - self._constant[a, _FOOT] + (end - start), -by_a, by_b
        )

    def _geocentric(self, a: Indices, b: Indices) -> Lines:
        lines = self._between(a, b, self._h[a], self._h[b])
        lines.by_station[:, :, 2] = -self._values[a, _NORMAL]
        lines.by_target[:, :, 2] = self._values[b, _NORMAL]
        return lines

    def vectors(self, a: Indices, b: Indices) -> Lines:
        return self._geocentric(a, b) if self._is_geocentric else self.differences(a, b)

    def sights(self, a: Indices, b: Indices, heights: Array) -> Lines:
        line, by_a, by_b = self._geocentric(a, b)
        for end, by, height in ((a, by_a, -heights[:, :1]), (b, by_b, heights[:, 1:])):
            line += height * self._values[end, _PLUMB_LINE]
            by += height[:, None] * self._slopes[end, _PLUMB_LINE]
        frame = self._values[a, _HORIZON]
        turning = np.einsum("pkij,pi->pkj", self._slopes[a, _HORIZON], line)
        return Lines(np.einsum("pki,pi->pk", frame, line), frame @ by_a + turning, frame @ by_b)

    def chords(self, a: Indices, b: Indices, *, at_station_height: bool) -> Lines:
        height = self._h[a] * at_station_height
        lines = self._between(a, b, height, height)
        if at_station_height:
            lines.by_station[:, :, 2] = self._values[b, _NORMAL] - self._values[a, _NORMAL]
        return lines


def space_of(network: NetworkData, start: Array) -> FlatSpace:
    """The space that a network is modelled in. Levelling alone needs no earth."""
    is_curved = network.curvature and not np.isnan(start[:, 0]).all()
    return (CurvedSpace if is_curved else FlatSpace)(network, start)


def given_centre(network: NetworkData) -> Array:
    """The median x, y and z of the fixed coordinates, else of all that are given, else zero."""
    centre = np.zeros(3)
    for column, axis in enumerate(AXES):
        marks = [m for m in network._marks.values() if not math.isnan(m.position[column])]
        marks = [mark for mark in marks if mark.roles.get(axis) == "fixed"] or marks
        observed = [given.value for given in network._observations if given.kind == axis]
        if values := [mark.position[column] for mark in marks] or observed:
            centre[column] = np.median(values)
        elif network.crs is not None and axis != "z" and network.rows(*_NEED_A_PLACE):
            raise InputError(f"a network in {network.crs} needs the coordinates of some point")
    return centre


_NEED_A_PLACE = ("distance", "s-distance", "e-distance", "direction", "angle", "azimuth", "dx")


def surface_of(network: NetworkData) -> Surface:
    """The network's projection, or a sphere under its centre."""
    if network.crs is not None:
        return projection(network.crs)
    centre = given_centre(network)
    return LocalSphere(compass(network.axes) @ centre[:2], centre[2])


def _filled(plan: Array, values: Array) -> Array:
    """The columns with their gaps interpolated in plan, and zero where a whole one is empty."""
    filled = np.nan_to_num(values)
    for column, is_known in zip(filled.T, ~np.isnan(values.T), strict=True):
        if is_known.any() and not is_known.all():
            from scipy.interpolate import RBFInterpolator

            # The smoothing lets two points share a place.
            spline = RBFInterpolator(
                plan[is_known], column[is_known], neighbors=30, kernel="linear", smoothing=1e-3
            )
            column[~is_known] = spline(plan[~is_known])
    return filled
