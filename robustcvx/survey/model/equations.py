"""The observation equations: what each observation should read, and its derivatives."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.survey.model.covariance import assemble
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.faces import Faces
from robustcvx.survey.model.records import ANGULAR, AXES, NEEDS
from robustcvx.survey.model.space import CurvedSpace, Lines, space_of

# A row of the Jacobian has ten slots: xyz of its three points, and an orientation.
_STATION, _TARGET, _BACKSIGHT, _ORIENTATION = slice(0, 3), slice(3, 6), slice(6, 9), 9
_IN_PLAN = [0, 1, 3, 4, 6, 7]
_VECTOR = ("dx", "dy", "dz")


def wrap(angle: Array, period: Array | float = 2 * np.pi) -> Array:
    """The same angle within half a period of zero."""
    return angle - period * np.round(angle / period)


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
        self._space = space_of(network, self.start)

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
            self._reduced[self._of[name]] -= self.start[self.station[self._of[name]], axis]
        self._heights = np.array(
            [(o.instrument_height, o.instrument_height + o.lift) for o in used]
        )
        # In a setup with both faces, a direction and its opposite are the same observation.
        self._period = np.full(len(used), 2 * np.pi)
        self._period[Faces(used).rows] = np.pi
        if network.crs is not None:
            self._check_vectors()

        setups: dict[tuple[str, str | None], int] = {}
        keys = [(used[row].station, used[row].setup) for row in self._of["direction"]]
        self._setup = np.array([setups.setdefault(key, len(setups)) for key in keys], np.intp)
        self.setups = list(setups)
        self._number_unknowns()
        self.start_orientations = np.zeros(len(setups))
        self.start_orientations = self._consensus_orientations()
        self.weigh(self._stated_deviations())

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("network", "rows", "ids", "start", "sigma")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        start = dict(zip(state["ids"], state["start"], strict=True))
        Equations.__init__(self, state["network"], state["rows"], start)
        self.weigh(state["sigma"])

    def weigh(self, sigma: Array) -> None:
        """Give the rows these standard deviations, and keep their correlations."""
        everything = np.ones(len(self.network._observations))
        everything[self.rows] = self.sigma = sigma
        self.cov = assemble(everything, self.network._correlations)[self.rows][:, self.rows]

    def _stated_deviations(self) -> Array:
        sigma, centring = np.array([(o.sigma, o.centring) for o in self.observations]).T
        if not centring.any():
            return sigma
        in_plan = self._evaluate(np.zeros(self.size))[1][:, _IN_PLAN]
        return np.hypot(sigma, centring * np.linalg.norm(in_plan, axis=1))

    def _check_vectors(self) -> None:
        parts = Counter((o.kind, *o.ids) for o in self.observations if o.kind in _VECTOR)
        for _, station, target in parts:
            if not all(parts[kind, station, target] for kind in _VECTOR):
                raise InputError(
                    f"the vector {station} → {target} is geocentric, so it needs dx, dy and dz, "
                    "and both of its points in plan and height"
                )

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

        if isinstance(self._space, CurvedSpace):
            # On the earth a sight in plan depends a little on the heights too.
            depends[[o.kind not in ("dh", *AXES) for o in self.observations]] = True
        slots = np.full((len(self.rows), 10), -1)
        ends = ((_STATION, self.station), (_TARGET, self.target), (_BACKSIGHT, self.backsight))
        for place, end in ends:
            present = depends & ((end != self.station) | (place == _STATION))[:, None]
            slots[:, place] = np.where(present, self.column[end], -1)
        slots[self._of["direction"], _ORIENTATION] = self.coordinates + self._setup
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
        for kind in ("distance", "e-distance", "s-distance"):
            spans[self._of[kind]] = self.observed[self._of[kind]]
        return spans

    def positions(self, x: Array) -> Array:
        """Every point's coordinates; NaN where it has none."""
        return self.start + self._moves(x)

    def residuals(self, x: Array) -> Array:
        """Observed minus computed, with angles wrapped."""
        misclosure = self._reduced - self._evaluate(x)[0]
        misclosure[self.angular] = wrap(misclosure[self.angular], self._period[self.angular])
        return misclosure

    def jacobian(self, x: Array) -> Matrix:
        return self._matrix(self._evaluate(x)[1][self._filled])

    def sensitivity(self, x: Array) -> Array:
        """How much each observation changes when its points move by a metre, fixed or not."""
        return np.linalg.norm(self._evaluate(x)[1][:, :_ORIENTATION], axis=1)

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
        """Each row's value, and its derivatives in the ten slots."""
        moves, of, space = self._moves(x), self._of, self._space
        space.move(moves)
        value, slope = np.zeros(len(self.rows)), np.zeros((len(self.rows), 10))

        def add(
            rows: Indices, lines: Lines, term: Array, gradient: Array, far: slice = _TARGET
        ) -> None:
            """Add a function of the lines, whose gradient the chain rule takes to their ends."""
            value[rows] += term
            for place, by in ((_STATION, lines.by_station), (far, lines.by_target)):
                chained = gradient @ by if by.ndim == 2 else np.einsum("ij,ijk->ik", gradient, by)
                slope[rows, place] += chained

        def sights(rows: Indices, far: Indices = self.target) -> Lines:
            return space.sights(self.station[rows], far[rows], self._heights[rows])

        for kind in ("distance", "e-distance"):
            if len(rows := of[kind]):
                ends = self.station[rows], self.target[rows]
                lines = space.chords(*ends, at_station_height=kind == "distance")
                add(rows, lines, *self._arc(lines.vector, rows))
        if len(rows := np.concatenate([of["direction"], of["azimuth"], of["angle"]])):
            lines = sights(rows)
            add(rows, lines, *self._azimuth(lines.vector, rows))
            value[of["direction"]] -= (self.start_orientations + x[self.coordinates :])[self._setup]
            slope[of["direction"], _ORIENTATION] = -1
        if len(rows := of["angle"]):
            lines = sights(rows, self.backsight)
            azimuth, gradient = self._azimuth(lines.vector, rows)
            add(rows, lines, -azimuth, -gradient, _BACKSIGHT)
        if len(rows := of["s-distance"]):
            lines = sights(rows)
            length = self._length(lines.vector, rows)
            add(rows, lines, length, lines.vector / length[:, None])
        if len(rows := of["z-angle"]):
            lines = sights(rows)
            add(rows, lines, *self._zenith_angle(lines.vector, rows))
        for kind, axis in (("dx", 0), ("dy", 1), ("dz", 2), ("dh", 2)):
            if len(rows := of[kind]):
                between = space.differences if kind == "dh" else space.vectors
                lines = between(self.station[rows], self.target[rows])
                add(rows, lines, lines.vector[:, axis], np.eye(3)[np.full(len(rows), axis)])
        for axis, kind in enumerate(AXES):
            value[of[kind]], slope[of[kind], axis] = moves[self.station[of[kind]], axis], 1
        return value, slope

    def _length(self, line: Array, rows: Indices) -> Array:
        length = np.sqrt(np.einsum("ij,ij->i", line, line))
        if not length.all():
            culprit = self.observations[rows[np.argmin(length)]]
            raise InputError(
                f"{culprit} joins points that have the same coordinates; leave unknown ones empty"
            )
        return length

    def _arc(self, chord: Array, rows: Indices) -> tuple[Array, Array]:
        """2R asin(c / 2R) by its series, which holds in flat space too, and the gradient."""
        length = self._length(chord, rows)
        bend = (length / self._space.radius[self.station[rows]]) ** 2
        rate = (1 + bend / 8 + 3 * bend**2 / 128) / length
        return length * (1 + bend / 24 + 3 * bend**2 / 640), chord * rate[:, None]

    def _azimuth(self, line: Array, rows: Indices) -> tuple[Array, Array]:
        u, v, _ = line.T
        gradient = np.column_stack([-v, u, np.zeros_like(u)])
        return np.arctan2(v, u), gradient / self._length(line[:, :2], rows)[:, None] ** 2

    def _zenith_angle(self, line: Array, rows: Indices) -> tuple[Array, Array]:
        """The angle of the chord less that of refraction, k d / 2R, and the gradient."""
        level, rise, length = np.hypot(*line[:, :2].T), line[:, 2], self._length(line, rows)
        outward = line[:, :2] / np.maximum(level, 1e-100)[:, None]
        bending = self.network.refraction / (2 * self._space.radius[self.station[rows]])
        by_level = rise / length**2 - bending
        gradient = np.column_stack([outward * by_level[:, None], -level / length**2])
        # A reading over half a turn was taken in the second face.
        face = np.where(self.observed[rows] % (2 * np.pi) > np.pi, -1.0, 1.0)
        return face * (np.arctan2(level, rise) - bending * level), face[:, None] * gradient

    def _consensus_orientations(self) -> Array:
        """Each setup's median orientation, which one wrong direction does not move."""
        if not self.setups:
            return np.zeros(0)
        rows = self._of["direction"]
        votes, period = -self.residuals(np.zeros(self.size))[rows], self._period[rows]
        phases = votes * (2 * np.pi / period)
        sines, cosines = (np.bincount(self._setup, part(phases)) for part in (np.sin, np.cos))
        centre = np.arctan2(sines, cosines)
        centre[self._setup] = centre[self._setup] * period / (2 * np.pi)
        offsets = wrap(votes - centre[self._setup], period)
        counts = np.bincount(self._setup)
        ranked = offsets[np.lexsort((offsets, self._setup))]
        return centre + ranked[np.cumsum(counts) - counts + counts // 2]
