"""A convex scalar expression as curves on affine rows."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.affine import Affine
from robustcvx.model.curve import Curve
from robustcvx.model.epigraph import LINE, Cost
from robustcvx.model.losses import ABSOLUTE
from robustcvx.model.parts import Part, Piece, PowerPiece
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.alignment import align, cleaned_sum, squeezed
from robustcvx.model.translate.linear import flat, is_affine_atom, kind, linear_maps
from robustcvx.model.translate.pieces import shared_shapes, take_apart
from robustcvx.model.translate.piecewise import GRID, OneSidedPower, Piecewise
from robustcvx.model.translate.probes import probes, require_agreement
from robustcvx.model.translate.reader import Reader
from robustcvx.model.translate.separable import MINUS, Function, Separable, is_off_centre
from robustcvx.model.translate.spline import Spline

_ZERO = np.zeros(1)
#: A function, its argument and its weights.
_Item: TypeAlias = tuple[Function, Affine, Array]


def read_costs(reader: Reader, expression: Any, *, minimax: bool = False) -> list[Cost]:
    """The costs that add up to the expression, checked against it. One may be `worst`."""
    worst: list[Cost] = []
    total = _without_worst(reader, expression, worst) if minimax else reader.read(expression)
    collector = _Collector(total)
    costs = [*worst, *collector.costs]
    if collector.constant:
        if not collector.costs:
            raise Untranslatable("a constant with no sum to go with it")
        first = collector.costs[0]
        constant = first.curve.constant + collector.constant / first.weights.sum()
        costs[len(worst)] = replace(first, curve=replace(first.curve, constant=constant))
    breakpoints = (breakpoint for cost in costs for breakpoint in cost.curve.breakpoints)
    require_agreement(_trial(expression, costs, z) for z in probes(reader, breakpoints))
    return costs


def _trial(expression: Any, costs: list[Cost], z: Array) -> tuple[Array, Array, Array]:
    found, size = np.zeros(1), np.zeros(1)
    for cost in costs:
        t = cost.rows.value(z)
        found += cost.total(cost.curve.value(t))
        size += cost.total(cost.curve.magnitude(t) + abs(cost.curve.constant))
        # Where terms cancel to nothing, the rounding in them is all that is left.
        size += 1e-4 * cost.total(cost.curve.magnitude(np.ones(1)) + cost.curve.magnitude(MINUS))
    return flat(expression.value), found, size


def _without_worst(reader: Reader, node: Any, worst: list[Cost], factor: float = 1.0) -> Separable:
    """Read a scalar, but set aside the largest of some |rows|, which is a term of its own kind."""
    name = kind(node)
    if node.size == 1 and is_affine_atom(node) and not node.is_affine():
        maps = linear_maps(node)
        if all(argument.size == 1 for argument, _ in maps):
            parts = (_without_worst(reader, a, worst, factor * float(m.sum())) for a, m in maps)
            return reduce(Separable.__add__, parts)
    is_peak = name == "norm_inf" or (name == "max" and kind(node.args[0]) == "abs")
    if is_peak and factor > 0 and not worst:
        inner = node.args[0] if name == "norm_inf" else node.args[0].args[0]
        if inner.is_affine() and not inner.is_constant() and not reader.own_variables:
            worst.append(
                Cost(reader.read(inner).linear, np.full(inner.size, factor), ABSOLUTE, True)
            )
            return Separable(Affine.fixed(_ZERO, reader.width))
    return reader.read(node).take(np.zeros(1, np.intp), np.array([factor]))


class _Collector:
    """Turns a scalar into `costs`, and keeps count of the line and the constant left over."""

    def __init__(self, total: Separable) -> None:
        self.gradient = total.linear.matrix.toarray()[0]
        self.constant = float(total.linear.constant[0])
        self.costs: list[Cost] = []
        bundles: list[list[_Item]] = []
        for summand in total.summands:
            item = summand.function, summand.argument, summand.mix.toarray()[0]
            if not (item[2] >= 0).all():
                raise Untranslatable("a convex term with a negative factor")
            if isinstance(item[0], Spline) and not item[0].is_uniform:
                self._add_by_row(item[0], *item[1:])
            elif bundle := next((b for b in bundles if _can_merge(b, item)), None):
                bundle.append(item)
            else:
                bundles.append([item])
        for bundle in bundles:
            self._add_bundle(bundle)
        if len(index := np.flatnonzero(self.gradient)):
            slopes = self.gradient[index]
            rows = Affine.unknowns(index, len(self.gradient)).times(np.sign(slopes))
            self.costs.append(Cost(rows, np.abs(slopes), LINE))

    def _leave_line(self, rows: Affine, slopes: Array) -> None:
        self.gradient = cleaned_sum(self.gradient, slopes @ rows.matrix)
        self.constant += float(slopes @ rows.constant)

    def _take_line(self, rows: Affine, weights: Array) -> float:
        """Take c · weights @ rows out of the line, if it has that form there, and return c."""
        own = weights @ rows.matrix
        slopes = squeezed(self.gradient[own != 0] / own[own != 0])
        # Where rows cancel, as t − s and −t − s do, a line would only tilt their flat sides.
        if len(slopes) != 1 or not own[rows.matrix.indices].all():
            return 0.0
        self._leave_line(rows, -slopes[0] * weights)
        return float(slopes[0])

    def _add_by_row(self, spline: Spline, rows: Affine, weights: Array) -> None:
        found, rest = take_apart(spline)
        self._leave_line(rows, weights * rest)
        at_zero = spline.value(_ZERO) - sum(pieces.value_at_zero() for pieces in found)
        self.constant += float(weights @ at_zero)
        for shape in (shape for pieces in found for shape in shared_shapes(pieces)):
            moved = rows.take(shape.index).times(shape.stretch, -shape.stretch * shape.knot)
            if (own := weights[shape.index] * shape.weights).any():
                self.costs.append(Cost(moved, own, Curve.of(shape.piece)))

    def _add_bundle(self, bundle: list[_Item]) -> None:
        aligned = align([rows for _, rows, _ in bundle])
        assert aligned is not None
        (base, maps), top = aligned, bundle[0][2].max()
        weights = bundle[0][2] / top
        functions = [
            function.after(*line).times(own.max(keepdims=True))
            for (function, _, own), line in zip(bundle, maps, strict=True)
        ]
        functions.append(Spline.line(self._take_line(base, weights)))
        if (curve := curve_of(functions)) is not None:
            self.costs.append(Cost(base, weights, curve))
        else:
            self.constant += sum(f.value(_ZERO)[0] for f in functions) * float(weights.sum())


def _can_merge(bundle: list[_Item], item: _Item) -> bool:
    """Whether one curve on one set of weighted rows can hold them all."""
    (_, rows, weights), (_, other, own) = bundle[0], item
    if len(rows) != len(other) or cleaned_sum(weights / weights.max(), -own / own.max()).any():
        return False
    functions, arguments, _ = zip(*bundle, item, strict=True)
    aligned = align(arguments)
    return aligned is not None and all(
        len(a) == len(b) == 1 and a[0] and not is_off_centre(function, b)
        for function, (a, b) in zip(functions, aligned[1], strict=True)
    )


def curve_of(functions: list[Function]) -> Curve | None:
    """The sum of functions that all rows share, or None if it is a constant."""
    origin = _bottom(functions) if any(isinstance(f, Piecewise) for f in functions) else _ZERO
    parts, level = _parts(functions, origin), sum(f.value(origin)[0] for f in functions)
    constant = float(cleaned_sum(level, -sum(part.value(origin)[0] for part in parts)))
    return Curve(tuple(parts), constant) if parts else None


def _parts(functions: list[Function], origin: Array) -> list[Part]:
    """The fewest parts whose sum is that of the functions, up to a constant."""
    spline = reduce(add, [f for f in functions if isinstance(f, Spline)] or [Spline.line(0.0)])
    curved = [function for function in functions if isinstance(function, Piecewise)]
    if curved:
        smooth_sum = reduce(Piecewise.__add__, curved)
        kinks = smooth_sum.kinks()
        spline += kinks
    found, rest = take_apart(spline)
    parts: list[Part] = []
    if curved:
        smooth_sum += Piecewise.of(kinks.times(MINUS) + Spline.line(rest))
        # Gaps are measured against the parts' sizes, which a constant must not inflate.
        parts.append(
            (smooth_sum + Piecewise.of(Spline.line(0.0, -smooth_sum.value(origin)))).smooth()
        )
    elif found:
        found[0] = found[0].plus_line(rest)
    elif rest[0]:
        parts.append(Piece(float(rest[0]), float(rest[0])))
    powers: dict[tuple[float, float], PowerPiece] = {}
    for part in (
        f.part for f in functions if isinstance(f, OneSidedPower) and (f.part.left or f.part.right)
    ):
        twin = powers.get((part.exponent, part.knot), PowerPiece(part.exponent, 0.0, 0.0))
        powers[part.exponent, part.knot] = replace(
            part, left=part.left + twin.left, right=part.right + twin.right
        )
    return [*(pieces.single() for pieces in found), *powers.values(), *parts]


def _bottom(functions: list[Function]) -> Array:
    """About where the sum of the functions is least; zero if it falls all the way."""
    points = np.r_[-GRID[::-1], 0.0, GRID]
    values = sum(function.value(np.r_[points, 2 * points]) for function in functions)
    at, beyond = np.split(np.where(np.isnan(values), np.inf, values), 2)
    index = int(at.argmin())
    drop, rise = at[len(GRID)] - at[index], beyond[index] - at[index]
    return points[index : index + 1] if rise > 0 and drop > 1e-9 * abs(at[index]) else _ZERO
