"""The observation equations: what each observation should read, and its derivatives."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.survey.model.covariance import assemble
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.records import ANGULAR, AXES, NEEDS, compass


def bearing_frame(network: NetworkData) -> Array:
    """The matrix that turns (x, y) into (u, v), where an azimuth is atan2(v, u)."""
    return compass(network.axes) * np.array([[1], [1 if network.clockwise else -1]])


def wrap(angle: Array) -> Array:
    """The same angle within half a turn of zero."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


class Equations:
    """The model for some rows of a network, as a function of corrections to start values.

    The unknowns are the free coordinates, point by point, and then one orientation per setup.
    Corrections stay small where coordinates are large, which keeps their digits.
    """

    def __init__(self, network: NetworkData, rows: Indices, start: dict[str, list[float]]) -> None:
        self.network, self.rows = network, rows
        self.observations = used = [network._observations[row] for row in rows]
        self.ids = list(network._marks)
        index = {name: place for place, name in enumerate(self.ids)}
        self.start = np.array([start[name] for name in self.ids], float)
        self._base = np.nan_to_num(self.start)
        self._frame = bearing_frame(network)

        kind = np.array([given.kind for given in used])
        self._of = {name: np.flatnonzero(kind == name) for name in NEEDS}
        self.angular = np.isin(kind, list(ANGULAR))
        self.station = np.array([index[given.station] for given in used])
        self.target = np.array([index[given.target or given.station] for given in used])
        self.backsight = np.array([index[given.backsight or given.station] for given in used])
        self.observed = np.array([given.value for given in used])
        # Observed coordinates are compared as corrections too.
        self._reduced = self.observed.copy()
        for axis, name in enumerate(AXES):
            self._reduced[self._of[name]] -= self._base[self.station[self._of[name]], axis]
        self.sigma = np.array([given.sigma for given in used])
        self._lift = np.array([given.lift for given in used])
        everything = np.array([given.sigma for given in network._observations])
        self.cov = assemble(everything, network._correlations)[rows][:, rows]

        setups: dict[tuple[str, str | None], int] = {}
        keys = [(used[row].station, used[row].setup) for row in self._of["direction"]]
        self._setup = np.array([setups.setdefault(key, len(setups)) for key in keys], np.intp)
        self.setups = list(setups)
        self._number_unknowns()
        self.start_orientations = np.zeros(len(setups))
        self.start_orientations = self._consensus_orientations()

    def _number_unknowns(self) -> None:
        depends = np.zeros((len(self.rows), 3), bool)
        for kind, rows in self._of.items():
            depends[rows] = [axis in NEEDS[kind] for axis in AXES]
        self.needed = np.zeros((len(self.ids), 3), bool)
        row, axis = np.nonzero(depends)
        for end in (self.station, self.target, self.backsight):
            self.needed[end[row], axis] = True
        marks = self.network._marks.values()
        self.roles = np.array([[mark.roles.get(a, "adjusted") for a in AXES] for mark in marks])
        self.free = self.needed & (self.roles != "fixed")
        self.coordinates = int(self.free.sum())
        self.size = self.coordinates + len(self.setups)
        self.column = np.full(self.free.shape, -1)
        self.column[self.free] = np.arange(self.coordinates)

        # A row has ten slots: xyz of the station, the target and the backsight, and an orientation.
        slots = np.full((len(self.rows), 10), -1)
        for first, end in ((0, self.station), (3, self.target), (6, self.backsight)):
            present = depends & ((end != self.station) | (first == 0))[:, None]
            slots[:, first : first + 3] = np.where(present, self.column[end], -1)
        slots[self._of["direction"], 9] = self.coordinates + self._setup
        self._filled = slots >= 0
        self._indices = slots[self._filled]
        self._indptr = np.r_[0, np.cumsum(self._filled.sum(axis=1))]

    @property
    def names(self) -> list[str]:
        points, axes = np.nonzero(self.free)
        names = [f"{AXES[axis]} of {self.ids[at]}" for at, axis in zip(points, axes, strict=True)]
        return names + [f"orientation {k + 1} at {name}" for k, (name, _) in enumerate(self.setups)]

    @property
    def magnitudes(self) -> Array:
        """The size of the numbers that each residual is a difference of."""
        return np.where(self.angular, 2 * np.pi, np.abs(self._reduced))

    @property
    def spans(self) -> Array:
        """What makes an error relative: a radian, a distance, or infinity for a linear row."""
        spans = np.where(self.angular, 1.0, np.inf)
        for kind in ("distance", "s-distance"):
            spans[self._of[kind]] = self.observed[self._of[kind]]
        return spans

    def positions(self, x: Array) -> Array:
        """Every point's coordinates; NaN where it has none."""
        return self.start + self._moves(x)

    def residuals(self, x: Array) -> Array:
        """Observed minus computed, with angles wrapped."""
        misclosure = self._reduced - self._evaluate(x)[0]
        misclosure[self.angular] = wrap(misclosure[self.angular])
        return misclosure

    def jacobian(self, x: Array) -> Matrix:
        return self._matrix(self._evaluate(x)[1][self._filled])

    def sensitivity(self, x: Array) -> Array:
        """How much each observation changes when its points move by a metre, fixed or not."""
        return np.linalg.norm(self._evaluate(x)[1][:, :9], axis=1)

    def pattern(self) -> Matrix:
        """Ones wherever the Jacobian can be nonzero."""
        return self._matrix(np.ones(len(self._indices)))

    def points_mostly_in(self, marked: Mask) -> Mask:
        """The points that have two or more of their rows marked, and at least half."""
        count = len(marked)
        ends = np.array([self.station, self.target, self.backsight]) * count + np.arange(count)
        point, row = np.divmod(np.unique(ends), count)
        hits, total = (np.bincount(point, w, len(self.ids)) for w in (marked[row], None))
        return hits >= np.maximum(total / 2, 2)

    def _matrix(self, entries: Array) -> Matrix:
        shape = (len(self.rows), self.size)
        matrix = sparse.csr_array((entries, self._indices.copy(), self._indptr.copy()), shape)
        matrix.sum_duplicates()
        return matrix

    def _moves(self, x: Array) -> Array:
        moves = np.zeros(self.free.shape)
        moves[self.free] = x[: self.coordinates]
        return moves

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        moves, of, origin = self._moves(x), self._of, self.station
        line = self._base[self.target] - self._base[origin] + (moves[self.target] - moves[origin])
        value, slope = np.zeros(len(line)), np.zeros((len(line), 10))
        ahead, behind = slope[:, 3:6], slope[:, 6:9]

        rows = of["distance"]
        value[rows] = self._length(line[rows, :2], rows)
        ahead[rows, :2] = line[rows, :2] / value[rows, None]

        rows = np.concatenate([of["direction"], of["azimuth"], of["angle"]])
        value[rows], ahead[rows, :2] = self._azimuth(line[rows], rows)
        value[of["direction"]] -= (self.start_orientations + x[self.coordinates :])[self._setup]
        slope[of["direction"], 9] = -1

        rows = of["angle"]
        back, here = self.backsight[rows], origin[rows]
        sight = self._base[back] - self._base[here] + (moves[back] - moves[here])
        azimuth, gradient = self._azimuth(sight, rows)
        value[rows] -= azimuth
        behind[rows, :2] = -gradient

        rows = np.concatenate([of["s-distance"], of["z-angle"]])
        line[rows, 2] += self._lift[rows]
        rows = of["s-distance"]
        value[rows] = self._length(line[rows], rows)
        ahead[rows] = line[rows] / value[rows, None]

        rows = of["z-angle"]
        level, rise = np.hypot(*line[rows, :2].T), line[rows, 2]
        # A reading over half a turn was taken in the second face.
        face = np.where(self.observed[rows] % (2 * np.pi) > np.pi, -1.0, 1.0)
        value[rows] = face * np.arctan2(level, rise)
        rate = face / self._length(line[rows], rows) ** 2
        ahead[rows, :2] = line[rows, :2] * (rate * rise / np.maximum(level, 1e-100))[:, None]
        ahead[rows, 2] = -rate * level

        for kind, axis in (("dx", 0), ("dy", 1), ("dz", 2), ("dh", 2)):
            value[of[kind]], ahead[of[kind], axis] = line[of[kind], axis], 1
        slope[:, :3] = -ahead - behind
        for axis, kind in enumerate(AXES):
            here = origin[of[kind]]
            value[of[kind]], slope[of[kind], axis] = moves[here, axis], 1
        return value, slope

    def _length(self, line: Array, rows: Indices) -> Array:
        length = np.sqrt(np.einsum("ij,ij->i", line, line))
        if not length.all():
            culprit = self.observations[rows[np.argmin(length)]]
            raise InputError(
                f"{culprit} joins points that have the same coordinates; leave unknown ones empty"
            )
        return length

    def _azimuth(self, line: Array, rows: Indices) -> tuple[Array, Array]:
        u, v = self._frame @ line[:, :2].T
        gradient = np.column_stack([-v, u]) / self._length(line[:, :2], rows)[:, None] ** 2
        return np.arctan2(v, u), gradient @ self._frame

    def _consensus_orientations(self) -> Array:
        """Each setup's median orientation, which one wrong direction does not move."""
        if not self.setups:
            return np.zeros(0)
        votes = -self.residuals(np.zeros(self.size))[self._of["direction"]]
        sines, cosines = (np.bincount(self._setup, part(votes)) for part in (np.sin, np.cos))
        centre = np.arctan2(sines, cosines)
        offsets = wrap(votes - centre[self._setup])
        counts = np.bincount(self._setup)
        ranked = offsets[np.lexsort((offsets, self._setup))]
        return centre + ranked[np.cumsum(counts) - counts + counts // 2]
