"""The recursive modified Newton method. Equation numbers are Chang and Guo's (2005)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.solvers.block_angular import factors
from robustcvx.solvers.block_angular.blocks import Blocks
from robustcvx.solvers.block_angular.prior import Prior

# A Newton decrement, in squared standard deviations, that is all rounding error.
_NOISE = 1e-22
_FIRST_SLACK, _LEAST_SLACK = 0.1, 1e-6
# However many unknowns have ended, an outlier gets this many blocks in which to show itself.
_FEWEST_BLOCKS = 10


class UndeterminedBlock(InputError):
    """A block's rows do not determine the unknowns that it brings."""


class Progress(NamedTuple):
    iterations: int
    converged: bool


class Estimates(NamedTuple):
    """Each block's local unknowns, their covariance, and its residuals padded with zeros."""

    local: Array
    covariance: Array
    residuals: Array


class BlockAngularHuber:
    """Minimise Σⱼ Σ ρ(yⱼ − Bⱼ zⱼ − Cⱼ a), again after each new block j.

    Each block has local unknowns zⱼ, and sees any of the shared unknowns a. The rows have unit
    variance. The gradient and the exact line search cover every block, but in the Newton matrix
    only the newest block's active set moves, so the earlier QR factors serve unchanged.

    Parameters
    ----------
    threshold : float
        Huber's threshold. Infinity gives least squares.
    window : int, optional
        Keep this many blocks. Older ones become a quadratic in the shared unknowns, and shared
        unknowns that no kept block sees are eliminated.
    most_ended : int, optional
        Keep fewer blocks while they see more than this many shared unknowns that the newest
        does not, since the cost grows with the cube of their number.
    refactor_after : int, optional
        Frozen active sets can make convergence very slow. After this many iterations on one
        block, every block is factored again at each step, for a primal-dual Newton method.
        None never does so, as in the paper.
    reweight : bool
        Take full steps of iteratively reweighted least squares (Eq. 21) in place of Newton's.
    max_iter : int
        The most iterations for one block.

    Examples
    --------
    >>> solver = BlockAngularHuber(1.5)
    >>> B, C = np.ones((4, 1)), np.array([[0.0], [0.0], [1.0], [1.0]])
    >>> for y in ([0, 0, 5, 5], [2, 2, 7, 7], [1, 1, 6, 6]):
    ...     progress = solver.add(B, C, ["gap"], np.array(y, dtype=float), tol=1e-9)
    >>> solver.estimates().local.ravel().round(6) + 0, solver.shared.round(6)
    (array([0., 2., 1.]), array([5.]))
    """

    def __init__(
        self,
        threshold: float,
        *,
        window: int | None = None,
        most_ended: int | None = None,
        refactor_after: int | None = 4,
        reweight: bool = False,
        max_iter: int = 500,
    ) -> None:
        self.threshold = threshold
        self.window = window
        self.most_ended = math.inf if most_ended is None else most_ended
        self.refactor_after = math.inf if refactor_after is None or reweight else refactor_after
        self.reweight = reweight
        self.max_iter = max_iter
        self.shared = np.zeros(0)
        self.places: dict[Hashable, int] = {}
        self._blocks = Blocks(0)
        self._prior = Prior()
        # R̃ of Eq. 52, without and with the newest block.
        self._earlier_root = self._root = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._blocks)

    def add(
        self,
        B: Array,
        C: Array,
        labels: Sequence[Hashable],
        y: Array,
        *,
        tol: float,
        watch: Sequence[int] | None = None,
        live: Iterable[Hashable] = (),
    ) -> Progress:
        """Add the block y = B z + C a[labels]. A label not seen before is a new shared unknown.

        The iteration stops when the unknowns of the columns `watch` of [B, C] (by default, all of
        them) move less than `tol`. The shared unknowns in `live` may be seen again, and so stay
        when their blocks leave. After an `UndeterminedBlock`, nothing has changed.
        """
        size = B.shape[1]
        if not len(self):
            self._blocks = Blocks(size)
        new = [i for i, label in enumerate(labels) if label not in self.places]
        old = [i for i, label in enumerate(labels) if label in self.places]
        order = new + old
        matrix = np.concatenate((B, C.take(order, axis=1)), axis=1)
        own = matrix[:, : size + len(new)]
        y = y - matrix[:, own.shape[1] :] @ self.shared.take([self.places[labels[i]] for i in old])
        start = starting_estimate(own, y)

        needed = {*live, *(labels[i] for i in old)}
        while len(self) == self.window or (
            len(self) > _FEWEST_BLOCKS and len(self.shared) - len(needed) > self.most_ended
        ):
            self._drop_oldest([self.places[label] for label in needed])
        if new:
            self.places.update({labels[i]: len(self.shared) + k for k, i in enumerate(new)})
            self.shared = np.concatenate((self.shared, start[size:]))
            self._prior.widen(len(self.shared))
        self._earlier_root = factors.widened(self._root, len(self.shared))
        columns = np.array([self.places[labels[i]] for i in order], dtype=np.intp)
        self._blocks.append(matrix, y - own @ start, start[:size], columns, len(new))

        if watch is None:
            watch = range(matrix.shape[1])
        watched = np.array([i if i < size else size + order.index(i - size) for i in watch])
        return self._iterate(tol, watched, self.refactor_after)

    def polish(self, tol: float) -> Progress:
        """Iterate with every active set free, until no unknown of any block moves by `tol`."""
        return self._iterate(tol, None, 0)

    def estimates(self, which: slice = slice(None)) -> Estimates:
        """The current estimates for a slice of the kept blocks, oldest first.

        The covariance is (BᵀDB)⁻¹ + S Σ Sᵀ, with S = (BᵀDB)⁻¹BᵀDC, Σ from `shared_covariance`
        and D = min(1, threshold / |r|). Unlike the active set, D does not jump with the noise.
        """
        blocks, size = self._blocks, self._blocks.local_size
        matrix, residuals = blocks.matrix[which], blocks.residuals[which]
        gram = (
            matrix[:, :, :size].mT * equivalent_weights(residuals, self.threshold)[:, None]
        ) @ matrix
        covariance = np.linalg.inv(gram[:, :, :size])
        if len(self.shared):
            coupling = covariance @ gram[:, :, size:]
            # Padding takes the last unknown's entries, which meet only zeros in `coupling`.
            columns = blocks.columns[which] - 1
            if len(columns) == 1:
                shared = self.shared_covariance(columns[0])
            else:
                shared = self.shared_covariance(np.arange(len(self.shared)))
                shared = shared[columns[:, :, None], columns[:, None, :]]
            covariance += coupling @ shared @ coupling.mT
        return Estimates(
            blocks.local[which].copy(), np.asarray(covariance, float), residuals.copy()
        )

    def shared_covariance(self, places: Indices) -> Array:
        """The covariance of some shared unknowns: the inverse Newton matrix of the active rows."""
        units = np.zeros((len(self.shared), len(places)))
        units[places, np.arange(len(places))] = 1.0
        half = factors.solve_upper(self._root, units, transposed=True)
        return half.T @ half

    def _iterate(self, tol: float, watched: Indices | None, refactor_after: float) -> Progress:
        blocks, limit = self._blocks, self.threshold
        duals: Array | None = None
        for iteration in range(1, self.max_iter + 1):
            if iteration <= refactor_after:
                self._factor_newest()
            else:
                weights = _primal_dual_weights(blocks.residuals, duals, limit)
                self._factor_all(weights)
            local, shared, decrement = self._newton_direction()
            if converged := decrement <= _NOISE:
                break
            moves = np.concatenate((local, blocks.gather(shared)), axis=1)
            fall = (blocks.matrix @ moves[:, :, None])[:, :, 0]
            if iteration > refactor_after:
                duals = blocks.residuals.clip(-limit, limit) - weights * fall
            step = 1.0
            if not self.reweight and limit < math.inf:
                step = self._prior.line_search(
                    blocks.residuals.ravel(), fall.ravel(), limit, shared
                )
            # Updated residuals are free of the rounding error of large offsets in y.
            blocks.residuals -= step * fall
            blocks.local += step * local
            self.shared += step * shared
            self._prior.move(step * shared)

            length = (
                np.abs(moves).max() if watched is None else math.hypot(*moves[-1].take(watched))
            )
            # A step that a kink cut short is no sign of convergence, so it counts in full.
            if converged := max(step, 1.0) * length < tol or limit == math.inf:
                break
        if iteration <= refactor_after:
            self._factor_newest()
        else:
            self._factor_all(self._weights(blocks.residuals))
        return Progress(iteration, bool(converged))

    def _newton_direction(self) -> tuple[Array, Array, float]:
        """The local and shared parts of the solution of Eq. 49, and the slope along it."""
        blocks, size, count = self._blocks, self._blocks.local_size, len(self.shared)
        influence = blocks.residuals.clip(-self.threshold, self.threshold)
        descent = influence[:, None, :] @ blocks.matrix
        local_descent = descent[:, :, :size]
        local = (local_descent @ blocks.inverse)[:, 0]
        if not count:
            return local, self.shared, float(np.vdot(local_descent, local))
        shared_descent = blocks.scatter(descent[:, 0, size:], count) + self._prior.descent
        reduced = shared_descent - blocks.scatter(local_descent @ blocks.coupling, count)
        shared = factors.solve_gram(self._root, reduced)
        local -= (blocks.coupling @ blocks.gather(shared)[:, :, None])[:, :, 0]
        return local, shared, float(np.vdot(local_descent, local) + shared_descent @ shared)

    def _factor_newest(self) -> None:
        blocks = self._blocks
        weights = self._weights(blocks.residuals[-1])
        if (weights != blocks.active[-1]).any():
            blocks.factorise(-1, weights)
            self._root = factors.merged(self._earlier_root, *blocks.reduced_rows(-1))

    def _factor_all(self, weights: Array) -> None:
        blocks = self._blocks
        stale = (weights != blocks.active).any(axis=1).nonzero()[0]
        if stale.size:
            blocks.factorise_many(stale, weights[stale])
            self._earlier_root = blocks.merged_into(self._prior.root, len(blocks) - 1)
            self._root = factors.merged(self._earlier_root, *blocks.reduced_rows(-1))

    def _drop_oldest(self, needed: list[int]) -> None:
        """Move the oldest block into the prior, and eliminate the unknowns that only it saw."""
        blocks, size = self._blocks, self._blocks.local_size
        if not len(self.shared):
            blocks.drop_oldest()
            return
        weights = self._weights(blocks.residuals[0])
        if (weights != blocks.active[0]).any():
            blocks.factorise(0, weights)
            self._root = blocks.merged_into(self._prior.root, len(blocks))
        descent = blocks.residuals[0].clip(-self.threshold, self.threshold) @ blocks.matrix[0]
        reduced = descent[size:] - descent[:size] @ blocks.coupling[0]
        rows, columns = blocks.reduced_rows(0)
        self._prior.absorb(rows, columns, reduced[: len(columns)])
        blocks.drop_oldest()

        gone = np.bincount(blocks.columns.ravel(), minlength=len(self.shared) + 1)[1:] == 0
        gone[needed] = False
        if gone.any():
            self._prior.eliminate(gone)
            self._root = factors.eliminated(self._root, gone)[0]
            self.shared = self.shared[~gone]
            kept = [label for label, place in self.places.items() if not gone[place]]
            self.places = {label: place for place, label in enumerate(kept)}
            blocks.columns[:] = np.concatenate(((0,), np.cumsum(~gone)))[blocks.columns]

    def _weights(self, residuals: Array) -> Array:
        if self.reweight:
            return equivalent_weights(residuals, self.threshold)
        return (np.abs(residuals) <= self.threshold).astype(np.float64)


def equivalent_weights(residuals: Array, threshold: float) -> Array:
    """ψ(r)/r: the weights under which least squares has Huber's optimum."""
    return 1.0 / np.maximum(np.abs(residuals) / threshold, 1.0)


def _primal_dual_weights(residuals: Array, duals: Array | None, threshold: float) -> Array:
    """Newton's row weights when each row's multiplier u is an unknown beside its residual r.

    Linearising max(|r| / h, 1) · u = r gives an inactive row the weight (h − u sign r) / |r|. It
    fades as u settles at ±h, which leaves the active set. Until then it bounds the step by
    the size of r, where a repaired row would bound it by h and crawl towards a gross outlier's
    optimum. The paper has no such phase.
    """
    size = np.abs(residuals) / threshold
    slack = _FIRST_SLACK if duals is None else 1 - np.sign(residuals) * duals / threshold
    weights = np.clip(slack, _LEAST_SLACK, 2.0) / np.maximum(size, 1.0)
    return np.where(size <= 1, 1.0, np.minimum(weights, 1.0))


def starting_estimate(matrix: Array, y: Array) -> Array:
    """The starting estimate of a new block's own unknowns (Eq. 46)."""
    size = matrix.shape[1]
    root = factors.triangle(np.concatenate((matrix, y[:, None]), axis=1))
    if not factors.has_full_rank(root, np.sqrt((matrix * matrix).sum(axis=0))):
        raise UndeterminedBlock(f"{len(y)} rows do not determine the block's {size} new unknowns")
    return factors.solve_upper(root[:size, :size], root[:size, size])
