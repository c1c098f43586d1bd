"""Vectors that are sums of convex functions of one affine row each, and the atoms on them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.model.affine import Affine, first_entries, gather, is_gather, tidy
from robustcvx.model.parts import INF, PowerPiece
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.alignment import SAME, align, squeezed
from robustcvx.model.translate.linear import flat, kind
from robustcvx.model.translate.pieces import take_apart
from robustcvx.model.translate.piecewise import (
    OneSidedPower,
    Piecewise,
    exponential,
    logistic,
    power,
)
from robustcvx.model.translate.spline import ABS, SQUARED, Spline, huber

Function: TypeAlias = Spline | OneSidedPower | Piecewise
MINUS = -np.ones(1)
# A curved function that a shift makes this much larger at zero loses digits where it is small.
_FAR = 1e4
_SMOOTH = {"exp": exponential, "logistic": logistic}


@dataclass(frozen=True, eq=False)
class Summand:
    """mix @ function(argument), for a convex function."""

    function: Function
    argument: Affine
    mix: Matrix


@dataclass(frozen=True, eq=False)
class Separable:
    """linear + the summands."""

    linear: Affine
    summands: tuple[Summand, ...] = ()

    @classmethod
    def of(cls, function: Function, argument: Affine, weights: Any = 1.0) -> Separable:
        count, width = argument.matrix.shape
        mix = tidy(gather(np.arange(count), count, weights * np.ones(count)))
        return cls(Affine.fixed(np.zeros(count), width), (Summand(function, argument, mix),))

    def __len__(self) -> int:
        return len(self.linear)

    def __add__(self, other: Separable) -> Separable:
        return Separable(self.linear + other.linear, self.summands + other.summands)

    def __neg__(self) -> Separable:
        summands = (Summand(s.function, s.argument, -s.mix) for s in self.summands)
        return Separable(self.linear.times(-1.0), tuple(summands))

    def mapped(self, linear: Matrix) -> Separable:
        summands = (Summand(s.function, s.argument, tidy(linear @ s.mix)) for s in self.summands)
        return Separable(self.linear.mapped(linear), tuple(s for s in summands if s.mix.nnz))

    def take(self, index: Indices, factors: Array | None = None) -> Separable:
        if len(index) == len(self) == 1 and (factors is None or factors[0] == 1):
            return self
        return self.mapped(tidy(gather(index, len(self), factors)))

    def value(self, z: Array) -> Array:
        parts = (s.mix @ s.function.value(s.argument.value(z)) for s in self.summands)
        return sum(parts, self.linear.value(z))


def univariate(vectors: Sequence[Separable]) -> tuple[Affine, list[Function]] | None:
    """One vector s, and each given vector as a function of it; or None if there is none."""
    if not all(np.isfinite(vector.linear.constant).all() for vector in vectors):
        raise Untranslatable("a constant that is not finite")
    picked = []
    for place, vector in enumerate(vectors):
        for summand in vector.summands:
            if not is_gather(summand.mix):
                return None
            index, factors = first_entries(summand.mix)
            argument = summand.argument.take(index)
            argument = argument if factors.all() else argument.times(factors != 0)
            picked.append((place, summand.function.take(index), argument, squeezed(factors)))
    # The base follows the first argument, which suits a function that all rows must share.
    picked.sort(key=lambda item: (isinstance(item[1], Spline), not _is_curved(item[1])))
    arguments = [*(item[2] for item in picked), *(vector.linear for vector in vectors)]
    is_far = bool(picked) and is_off_centre(picked[0][1], picked[0][2].constant)
    aligned = align(arguments, keep_shift=is_far)
    if aligned is None:
        return None
    base, maps = aligned
    functions: list[Function] = [Spline.line(*line) for line in maps[len(picked) :]]
    for (place, function, _, factors), line in zip(picked, maps, strict=False):
        functions[place] = plus(functions[place], function.after(*line).times(factors))
    return base, functions


def _is_curved(function: Function) -> bool:
    return not (isinstance(function, Spline) and function.is_linear)


def is_off_centre(function: Function, shift: Array) -> bool:
    """Whether f(s + shift), written out in s, would lose what f does around its own zero."""
    if not _is_curved(function):
        return False
    there, here = (np.abs(function.value(s)) for s in (shift, 0 * shift))
    return not (there <= _FAR * np.where(here > 0, here, 1.0)).all()


def plus(first: Function, second: Function) -> Function:
    if isinstance(first, Spline) and isinstance(second, Spline):
        return first + second
    return Piecewise.of(first) + Piecewise.of(second)


def largest(functions: Sequence[Function]) -> Function:
    splines = [function for function in functions if isinstance(function, Spline)]
    if len(splines) == len(functions):
        return reduce(Spline.maximum, splines)
    return reduce(lambda a, b: a.choose(b, a, b), map(Piecewise.of, functions))


def absolute(function: Function) -> Function:
    if isinstance(function, Spline):
        return ABS.of_spline(function)
    return largest([function, function.times(MINUS)])


def squared(function: Function) -> Function:
    if isinstance(function, Spline):
        with contextlib.suppress(OverflowError):
            return SQUARED.of_spline(function)
    return Piecewise.of(function).through(Piecewise.of(SQUARED).jets[0])


def hubered(function: Function, threshold: float) -> Function:
    if isinstance(function, Spline):
        with contextlib.suppress(OverflowError):
            return huber(threshold).of_spline(function)
    size, outer = Piecewise.of(absolute(function)), Piecewise.of(huber(threshold))
    if not len(outer.breaks):
        return size.through(outer.jets[0])
    level = Piecewise.of(Spline.line(0.0, threshold))
    return size.choose(level, size.through(outer.jets[2]), size.through(outer.jets[1]))


def outer_atom(node: Any) -> Callable[[Function], Function]:
    """What an elementwise atom of one argument does to a function."""
    name = kind(node)
    if name == "abs":
        return absolute
    if name == "huber":
        return lambda inner: hubered(inner, float(flat(node.M.value)[0]))
    if name in _SMOOTH:
        return lambda inner: Piecewise.of(inner).through(_SMOOTH[name])
    raise Untranslatable(f"the atom {name}")


def powered(function: Function, exponent: float) -> list[tuple[Function, Array, Array]]:
    """|f(s)|^exponent as a sum of weight · g(s − knot), for each g, knot and weight.

    Where |f| rises straight from zero, each side is a `OneSidedPower`.
    """
    if exponent == 2:
        return [(squared(function), np.zeros(1), np.ones(1))]
    size = absolute(function)
    sides = _straight_sides(size) if isinstance(size, Spline) and size.is_linear else None
    if not sides:
        return [(Piecewise.of(size).through(power(exponent)), np.zeros(1), np.ones(1))]
    return [
        (
            OneSidedPower(PowerPiece(exponent, float(sign < 0), float(sign > 0))),
            knot,
            slope**exponent,
        )
        for sign, slope, knot in sides
    ]


def _straight_sides(size: Spline) -> list[tuple[int, Array, Array]] | None:
    """The side, slope and knot of each arm, if a linear spline is zero between just two arms."""
    kinks, rest = take_apart(size)
    at_zero = sum(kink.value_at_zero() for kink in kinks)
    if rest.any() or (np.abs(size.value(np.zeros(1)) - at_zero) > SAME * np.abs(at_zero)).any():
        return None
    sides = []
    for sign in (-1, 1):
        slopes = np.array([kink.high if sign > 0 else -kink.low for kink in kinks])
        if not slopes.any():
            continue
        if ((slopes > 0).sum(axis=0) > 1).any():
            return None
        knots = np.where(slopes > 0, [kink.knot for kink in kinks], -INF).max(axis=0)
        sides.append((sign, slopes.sum(axis=0), np.where(knots > -INF, knots, 0.0)))
    return sides
