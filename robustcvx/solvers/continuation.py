"""Easier problems on the way to one that Newton's method cannot start on.

Each is solved from the last one's optimum: E. L. Allgower and K. Georg, Numerical Continuation
Methods, Springer, 1990, chapter 2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.curve import Curve
from robustcvx.model.parts import INF, Part, PowerPiece, Smooth
from robustcvx.solvers.form import Form

#: Solves a form from x to an error, and returns the optimum.
Stage = Callable[[Form, Array, float], Array]

# An easier problem on the way to a high power is solved to this error.
_ROUGH = 1e-3
# Newton's method copes with a smooth curve that bends within this share of a typical residual.
_EASY_WIDTH = 1e-2
# A bend this narrow changes each row's loss by less than any certificate can see.
_LEAST_WIDTH = 1e-12
# Each stage narrows the bend this many times.
_NARROWING = 10.0


def approach(form: Form, solve: Stage, *, warm: bool) -> tuple[Form, Array]:
    """The problem that is left to solve, and the x to start it from."""
    x = np.zeros(form.G.shape[1])
    for exponent in () if warm else _easier_exponents(form):
        x = solve(_with_exponent(form, x, exponent), x, _ROUGH)
    sharpest = min((_width(part) for g in form.groups for part in g.curve.parts), default=INF)
    if sharpest >= _EASY_WIDTH:
        return form, x
    width, last, before = 1.0, max(sharpest, _LEAST_WIDTH), None
    while width > last:
        reached = solve(_widened(form, width), x, 1e-3 * width**2)
        # The rows in the bend are off by a multiple of its width, so x is linear in that.
        step = 0.0 if before is None else (reached - before) / (_NARROWING - 1)
        shrink = max(1 / _NARROWING, last / width)
        x, before, width = reached + (1 - shrink) * step, reached, max(width * shrink, last)
    return _widened(form, last), x


def _easier_exponents(form: Form) -> list[float]:
    """A Newton step lowers |t|^p only e-fold, so a high power is approached through lower ones."""
    parts = form.groups[0].curve.parts
    if len(parts) > 1 or not isinstance(parts[0], PowerPiece):
        return []
    return [exponent for exponent in (2.0, 8.0, 32.0, 128.0) if 2 * exponent < parts[0].exponent]


def _with_exponent(form: Form, x: Array, exponent: float) -> Form:
    first = form.groups[0]
    part = first.curve.parts[0]
    assert isinstance(part, PowerPiece)
    peak = float(np.abs(form.moved(x).at_origin[first.rows] - part.knot).max()) or 1.0
    # The largest residual keeps its value, and so its balance against any penalty.
    gain = min(max(peak ** (part.exponent - exponent), 1e-100), 1e100)
    easier = PowerPiece(exponent, part.left * gain, part.right * gain, part.knot)
    return replace(form, groups=(replace(first, curve=Curve.of(easier)), *form.groups[1:]))


def _width(part: Part) -> float:
    """The |t| within which a smooth part's slope does half of its rise, if that is bounded."""
    if not (isinstance(part, Smooth) and -INF < part.low < part.high < INF):
        return INF
    sizes = np.geomspace(1e-6, 1e6, 49) / part.stretch
    rises = part.slope(sizes) - part.slope(-sizes)
    return float(sizes[min(int(np.sum(rises < (part.high - part.low) / 2)), len(sizes) - 1)])


def _widened(form: Form, width: float) -> Form:
    """The form with no smooth bend narrower than `width`. The slopes at both ends stay."""

    def widened(part: Part) -> Part:
        stretch = _width(part) / width
        return part.scaled(stretch, -np.log(stretch)) if stretch < 1 else part

    curves = (replace(g.curve, parts=tuple(map(widened, g.curve.parts))) for g in form.groups)
    groups = (replace(g, curve=curve) for g, curve in zip(form.groups, curves, strict=True))
    return replace(form, groups=tuple(groups))
