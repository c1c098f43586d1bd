"""Simplex methods on a stack: the compact simplex for L1, and Stiefel's exchange for minimax."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.parts import Piece
from robustcvx.solvers.stacked.algebra import left_times, only, times

_LEVEL = 1e-12
_FIRST_ROWS = 8


def _scatter(count: int) -> Array:
    """Fixed numbers between −1 and 1 without a pattern, to break ties."""
    return np.sin(np.square(np.arange(1.0, count + 1)))


def minimise_kink(G: Array, b: Array, weights: Array, kink: Piece) -> tuple[Array, Array, Indices]:
    """Minimise Σ weights · kink(b − G x), by the steps of `solvers.simplex`."""
    count, rows, size = G.shape
    half = np.zeros((count, rows + size))
    half[:, :rows] = weights * ((kink.high - kink.low) / 2)
    tilt = (kink.high + kink.low) / (kink.high - kink.low)
    edges = np.concatenate([-G.transpose(0, 2, 1), np.tile(np.eye(size), (count, 1, 1))], axis=2)
    values = np.zeros(half.shape)
    values[:, :rows] = b + 1e-10 * _scatter(rows)
    signs, held = np.copysign(1.0, values), np.tile(np.arange(rows, rows + size), (count, 1))
    ends = (np.empty((count, size, size)), np.empty((count, rows)), held.copy())
    live, steps, last = np.arange(count), np.zeros(count, dtype=np.intp), 50 + 20 * size
    scratch = np.empty(edges.shape)
    for step in range(last + 1):
        each = np.arange(len(live))
        slopes = (signs + tilt if tilt else signs) * half
        costs = times(edges, slopes)
        falls = np.abs(costs) - half[each[:, None], held]
        lengths = times(np.abs(edges, out=scratch[: len(live)]), half)
        j = (falls / lengths + 4.0 * (held >= rows)).argmax(axis=1)
        fall = falls[each, j] - _LEVEL * lengths[each, j]
        goes_on = (fall > 0 if step >= size else np.ones(len(live), dtype=bool)) & (step < last)
        if not goes_on.all():
            done = ~goes_on
            for end, now in zip(ends, (edges[:, :, rows:], slopes[:, :rows], held), strict=True):
                end[live[done]] = now[done]
            steps[live[done]] = step
            state = (live, edges, values, signs, half, held, costs, j, fall)
            live, edges, values, signs, half, held, costs, j, fall = only(goes_on, *state)
            each = each[: len(live)]
            if not len(live):
                break
        way, edge = np.where(costs[each, j] > 0, -1.0, 1.0), edges[each, j]
        rates = edge * signs * way[:, None]
        nearness = rates / (np.abs(values) + 1e-100)
        i = _lowest_points(nearness, rates * half, rows, np.maximum(fall, _LEVEL) / 2)
        signs *= 1.0 - 2.0 * (nearness < nearness[each, i][:, None])
        signs[each, held[each, j]] = way
        edge /= edge[each, i][:, None]
        values -= values[each, i][:, None] * edge
        edges -= np.einsum("kj,ki->kji", edges[each, :, i], edge, out=scratch[: len(live)])
        edges[each, j], held[each, j], signs[each, i] = edge, i, 0.0
    inverse, z, held = ends
    cells = np.arange(count)[:, None], np.minimum(held, rows - 1)
    x = -left_times(b[cells], inverse)
    x -= left_times(b[cells] - times(G[cells], x), inverse)
    for _ in range(2):
        z[cells] += times(inverse, left_times(z, G))
    return x, z, steps


def _lowest_points(nearness: Array, rises: Array, rows: int, falls: Array) -> Indices:
    """For each problem, the row at which its edge stops falling."""
    each = np.arange(len(falls))
    order = nearness[:, :rows].argsort(axis=1)
    # Few edges pass more than their first few rows.
    first = rises.take(order[:, :_FIRST_ROWS] + rises.shape[1] * each[:, None])
    reached = first.cumsum(axis=1) < -falls[:, None]
    place = reached.argmax(axis=1)
    far = np.flatnonzero(~reached[each, place])
    if len(far):
        all_rises = rises.take(order[far] + rises.shape[1] * far[:, None])
        place[far] = (all_rises.cumsum(axis=1) < -falls[far, None]).argmax(axis=1)
    return order[each, place]


def minimise_largest(G: Array, b: Array) -> tuple[Array, Array, Indices]:
    """Minimise max |b − G x|.

    n + 1 rows are held at ± one level, with shares of the dual point that sum to one. The worst
    other row takes the place of the first whose share would turn negative, which raises the level.
    """
    count, rows, size = G.shape
    each = np.arange(count)
    held, signs = _independent_rows(G), np.ones((count, size + 1))
    held, signs[:, -1] = np.column_stack([held, held[:, 0]]), -1.0
    matrices = np.ones((count, size + 1, size + 1))
    matrices[:, :, :size] = G[each[:, None], held] * signs[:, :, None]
    inverses = np.linalg.inv(matrices)
    shares = inverses[:, -1] + 1e-12 * (2 + _scatter(size + 1))
    live, steps = each, np.zeros(count, dtype=np.intp)
    for _ in range(50 + 30 * size):
        point = times(inverses[live], signs[live] * b[live[:, None], held[live]])
        t = b[live] - times(G[live], point[:, :size])
        worst = np.abs(t).argmax(axis=1)
        peak = t[np.arange(len(live)), worst]
        goes_on = np.abs(peak) > point[:, size] + _LEVEL
        live, worst, sign = live[goes_on], worst[goes_on], np.sign(peak[goes_on])
        if not len(live):
            break
        here, inverse, share = np.arange(len(live)), inverses[live], shares[live]
        row = np.column_stack([G[live, worst] * sign[:, None], np.ones(len(live))])
        parts = left_times(row, inverse)
        j = np.where(parts > 1e-9, share / parts, np.inf).argmin(axis=1)
        pivot = parts[here, j]
        column, taken = inverse[here, :, j] / pivot[:, None], share[here, j] / pivot
        parts[here, j] -= 1.0
        inverses[live] = inverse - column[:, :, None] * parts[:, None, :]
        shares[live] = share - taken[:, None] * parts
        matrices[live, j], held[live, j], signs[live, j] = row, worst, sign
        steps[live] += 1
    targets = signs * b[each[:, None], held]
    point, shares = times(inverses, targets), inverses[:, -1]
    point += times(inverses, targets - times(matrices, point))
    shares = 2 * shares - left_times(left_times(shares, matrices), inverses)
    z = np.zeros((count, rows))
    np.add.at(z, (each[:, None], held), shares * signs)
    return point[:, :size], z, steps


def _independent_rows(G: Array) -> Indices:
    """n rows of each G, each the furthest from the span of those before it."""
    left, each, chosen = G.copy(), np.arange(len(G)), []
    for _ in range(G.shape[2]):
        squares = np.einsum("kij,kij->ki", left, left)
        chosen.append(squares.argmax(axis=1))
        row = left[each, chosen[-1]] / np.sqrt(squares[each, chosen[-1]])[:, None]
        left -= times(left, row)[:, :, None] * row[:, None, :]
    return np.column_stack(chosen)
