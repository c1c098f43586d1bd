"""Phase I: by how much a form's limits must widen before some x meets them all.

See Boyd and Vandenberghe, Convex Optimization, Cambridge, 2004, section 11.4.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import append_columns, is_sparse, product, scale_rows, stack_rows
from robustcvx.model.epigraph import LINE
from robustcvx.solvers.base import Control
from robustcvx.solvers.cones import Cones
from robustcvx.solvers.duality import is_dual_feasible, within_dual_cones
from robustcvx.solvers.form import Design, Form, Group
from robustcvx.solvers.interior_point import minimise

# The tolerance of these small solves: far within any certificate's.
_EXACT = 1e-11


def least_widening(form: Form, rates: Array, considered: Mask) -> tuple[float, Indices]:
    """The least s at which the limits, each widened by its rate times s, can all be met.

    Also returns the rows that hold s up, which are none if s is zero.
    """
    assert form.lower is not None and form.upper is not None
    above, below = (np.flatnonzero(considered & np.isfinite(v)) for v in (form.upper, form.lower))
    rows = np.r_[above, below]
    if not rates[rows].any():
        return 0.0, rows[:0]
    count, typical = len(rows), float(np.median(rates[rows][rates[rows] > 0]))
    tails, cones = rows[:0], None
    if form.cones is not None and (is_limited := np.isin(form.cones.heads, above)).any():
        limited = form.cones.select(is_limited)
        tails, places = limited.tails, count + np.arange(len(limited.tails))
        cones = Cones(np.searchsorted(above, limited.heads), places, limited.sizes)
    every, free = np.r_[rows, tails], np.zeros(len(tails))
    signs = np.r_[np.ones(len(above)), -np.ones(len(below)), free + 1]
    excess = signs * (form.b[every] - np.r_[form.upper[above], form.lower[below], free])
    # The limits may see only a few directions of x.
    seen = scale_rows(form.G[every], signs)
    seen = product(seen, find_basis(seen, np.ones(len(every))).transform)
    seen = stack_rows([seen, sp.csr_array((1, seen.shape[1]))], sparse=is_sparse(form.G))
    G = append_columns(seen, np.r_[rates[rows] / typical, free, -1.0][:, None])
    # The last row is s + 1, which keeps the objective away from zero.
    last, noise = len(every), np.r_[form.noise[every], 0.0]
    phase = Form(
        Design(G, np.ones(last + 1)),
        np.r_[excess, 1.0],
        np.r_[np.zeros(last), 1.0],
        (Group(slice(last, last + 1), LINE),),
        noise,
        np.r_[np.full(last, -np.inf), 1.0],
        np.r_[np.zeros(count), free + np.inf, np.inf],
        cones,
    )
    outcome = minimise(phase, Control(_EXACT), vertex=False)
    assert outcome.z is not None
    # Farkas' proof: a combination of the limits in which x cancels and a positive excess is left.
    z = within_dual_cones(phase, np.r_[np.maximum(outcome.z[:count], 0.0), outcome.z[count:]])
    widening = z[:last] @ excess
    doubt = _EXACT + np.abs(z[:last]) @ (noise[:last] + _EXACT * np.abs(excess))
    if widening <= doubt or not is_dual_feasible(phase, z, strictness=1e3):
        return 0.0, rows[:0]
    # An iterate that no crossover has ended leaves small multipliers on slack limits.
    least = (1e-9 if cones is None else 1e-6) * z[:count].max()
    return widening / typical, np.unique(rows[z[:count] > least])


def best_auxiliary(form: Form, size: int) -> Array:
    """With the first `size` unknowns at 0, the others that are best or nearest to feasible."""
    columns = slice(size, None)
    kept = form.with_lengths(abs(form.G[:, columns]) @ np.ones(form.G.shape[1] - size)) > 0
    if not form.weights[kept].any():
        # Errors are measured against an objective, even a constant one.
        kept |= form.weights > 0
    if form.cones is not None:
        kept[form.cones.tails] = kept[form.cones.heads][form.cones.owners]
    inner = form.select(kept, columns)
    if inner.lower is None or inner.upper is None:
        return minimise(inner, Control(_EXACT / 10), vertex=False).x
    # An optimal x often leaves the other unknowns no interior, or by rounding no point at all.
    every = np.ones(len(inner.b))
    margin = np.where(inner.lower < inner.upper, inner.noise / 2 + _EXACT / 100, 0.0)
    if margin[np.isfinite(inner.lower) | np.isfinite(inner.upper)].any():
        margin += 1.01 * least_widening(inner, every, every > 0)[0]
    widened = replace(inner, lower=inner.lower - margin, upper=inner.upper + margin)
    return minimise(widened, Control(_EXACT / 10), vertex=False).x
