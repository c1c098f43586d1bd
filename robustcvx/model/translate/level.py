"""Whether a loss ignores a common shift of all residuals, as a rank loss or a range does."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from robustcvx.arrays import Array
from robustcvx.model.expressions import is_opaque
from robustcvx.model.translate.linear import kind

_ARITHMETIC = "AddExpression", "NegExpression", "multiply", "DivExpression"
# Different terms of a loss show at different sizes of t. Most losses fail at the first.
_SIZES = (1.0, 1e30, 1e15, 1e8, 1e4, 1e-4, 1e-8, 1e-15)
# The shift, in sizes of t, and the share of the loss that its rounding may then come to.
_SHIFT, _ROUNDING = 30.0, 1e-12


def ignores_level(total: Any, t: Any) -> bool:
    """Whether total(t + c) = total(t) for every number c.

    A convex function that is constant along one line is so along all parallel ones (Rockafellar,
    Convex Analysis, Princeton, 1970, corollary 8.6.1). So one t of each size will do.
    """
    if not _may_mix_rows(total) or _has_opaque(total):
        return False
    if [v.id for v in total.variables()] != [t.id] or total.parameters():
        return False

    def value(point: Array) -> float:
        t.save_value(point)
        return float(np.real(total.value))

    pattern = np.random.default_rng(0).normal(size=t.size)
    # An atom may refuse a point outside its domain.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        for size in _SIZES:
            here = value(size * pattern)
            for shift in (_SHIFT, -_SHIFT):
                if (
                    not abs(value(size * (pattern + shift)) - here)
                    <= _ROUNDING * abs(here)
                    < np.inf
                ):
                    return False
        return True
    return False


def _may_mix_rows(node: Any) -> bool:
    """False for a plain sum over the rows, which is then spared the evaluations."""
    if not node.args or node.is_constant():
        return False
    name = kind(node)
    is_sum = node.size == 1 and name in ("Sum", "norm1", "quad_over_lin", "MulExpression")
    is_plain = isinstance(node, Elementwise) or name in _ARITHMETIC
    is_broadcast = node.size > 1 and any(a.size == 1 and not a.is_constant() for a in node.args)
    return is_broadcast or not (is_sum or is_plain) or any(map(_may_mix_rows, node.args))


def _has_opaque(node: Any) -> bool:
    return is_opaque(node) or any(map(_has_opaque, node.args))
