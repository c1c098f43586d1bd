"""Points at which a translation must agree with the expression that it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.term import Untranslatable
from robustcvx.model.translate.linear import flat
from robustcvx.model.translate.reader import Reader


def probes(reader: Reader, sizes: Iterable[float] = ()) -> Iterator[Array]:
    """Set the variables to points of many sizes, and of the given ones, and yield each z."""
    own = {float(f"{abs(size):.0e}") for size in sizes if 0 < abs(size) < np.inf}
    scales = sorted({1e-4, 0.03, 1.0, 30.0, 1e4, *sorted(own)[:: len(own) // 8 + 1]})
    generator = np.random.default_rng(0)
    ranges = [*map(declared_range, reader.variables)]
    # Each entry is a trial of its own, so a long vector needs fewer points.
    for scale in scales * (1 + min(3, 40 // reader.size)):
        point = scale * generator.uniform(-2.5, 2.5, reader.size)
        for variable, (lower, upper) in zip(reader.variables, ranges, strict=True):
            columns = reader.columns(variable)
            point[columns] = point[columns].clip(lower, upper)
            variable.save_value(point[columns].reshape(variable.shape, order="F"))
        yield reader.completed(point)


def declared_range(variable: Any) -> tuple[Array, Array]:
    """The bounds that a variable was declared with."""
    lower, upper = np.full(variable.size, -np.inf), np.full(variable.size, np.inf)
    for name, value in variable.attributes.items():
        if name in ("nonneg", "pos") and value:
            lower = np.maximum(lower, 0.0)
        elif name in ("nonpos", "neg") and value:
            upper = np.minimum(upper, 0.0)
        elif name == "bounds" and value is not None:
            sides = (getattr(side, "value", side) for side in variable.bounds)
            low, high = (flat(np.broadcast_to(side, variable.shape)) for side in sides)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        elif value is not None and value is not False:
            raise Untranslatable(f"the variable {variable.name()}, which is declared as {name}")
    return lower, upper


def require_agreement(trials: Iterable[tuple[Array, Array, Array]]) -> None:
    """Compare the expression's values with the translation's, given the size of their terms."""
    compared = False
    for expected, found, size in trials:
        # Points at which the expression overflows say nothing.
        told = np.abs(expected) < 1e200
        allowed = 1e-10 * (np.abs(expected) + size)
        if (told & ~(np.isfinite(found) & (np.abs(found - expected) <= allowed))).any():
            raise Untranslatable("a form whose translation failed its numerical check")
        compared |= bool(told.any())
    if not compared:
        raise Untranslatable("a form that overflows wherever it was tried")
