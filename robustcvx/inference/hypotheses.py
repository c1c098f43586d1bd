"""Wald's test of linear hypotheses C x = d.

With V the covariance of C x and q the rank of C, F = (C x − d)ᵀ V⁻¹ (C x − d)/q has the F
distribution on q and the covariance's degrees of freedom.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.linalg.matrices import as_dense
from robustcvx.model.checks import as_matrix, as_vector
from robustcvx.model.labels import check_order, column_labels

# Rows of C, and correlations of C x, that agree to this relative size are dependent.
_DEPENDENT = 1e-11
_NUMBER = re.compile(r"|[-+]?[\d.]+(?:[eE][-+]?\d+)?")
_PLACEHOLDER = re.compile(r"coefficient_(\d+)")


@dataclass(frozen=True)
class WaldTest:
    """The result of a test of linear hypotheses.

    Attributes
    ----------
    statistic : float
        F, which is Wald's χ² divided by the number of hypotheses.
    hypotheses : int
        How many independent ones were tested.
    degrees_of_freedom : float
        Of F's denominator. Where it is infinite, the test is the χ² test.
    p_value : float
        The chance of so large a statistic if the hypotheses hold.
    kind : str
        Of the covariance that was used.
    """

    statistic: float
    hypotheses: int
    degrees_of_freedom: float
    p_value: float
    kind: str

    def __repr__(self) -> str:
        distribution = f"F({self.hypotheses}, {round(self.degrees_of_freedom, 1):.10g})"
        return (
            f"WaldTest({distribution} = {self.statistic:.6g}, p = {self.p_value:.3g}, {self.kind})"
        )


def as_hypotheses(given: Any, value: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Independent rows C and their d, from a matrix, coefficients' names or equations in them."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        C, d = (
            np.concatenate(part) for part in zip(*(_parsed(t, names) for t in texts), strict=True)
        )
    else:
        check_order("the hypothesis", column_labels(given), tuple(names))
        C = as_dense(as_matrix(given, "the hypothesis"))
        C = C.T if np.ndim(given) == 1 else C
        if C.shape[1] != len(names):
            raise InputError(
                f"the hypothesis has {C.shape[1]} columns, but there are {len(names)} coefficients"
            )
        d = np.zeros(len(C))
    if value is not None:
        if d.any():
            raise InputError("the equations have their own values, so leave out `value`")
        d = as_vector(value, "value", len(C), each="row", scalar=True)
    return _independent(C, d)


def _parsed(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """Python's parser reads the equations, with made-up names so that no user's can confuse it."""
    # A name that reads as a number stands for its coefficient only alone or in backticks.
    places = {n: j for j, n in enumerate(names) if n == text or not _NUMBER.fullmatch(n)}
    if text not in places and (term := [j for j, n in enumerate(names) if _term(n) == text]):
        return np.eye(len(names))[term], np.zeros(len(term))
    places |= {f"`{name}`": place for place, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    coded = re.sub(
        rf"(?<![\w.])({longest_first})(?![\w.])", lambda m: f"coefficient_{places[m[1]]}", text
    )
    rows = []
    try:
        for equation in coded.split(","):
            trees = (ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation))
            with np.errstate(all="raise", under="ignore"):
                first, *others = (_linear(tree.body, len(names)) for tree in trees)
            rows += [first - other for other in others] or [first]
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise InputError(
            f"cannot read the hypothesis {text!r}; write linear equations such as 'a = 0, b = 2*c' "
            f"in the coefficients {listing(map(repr, names))}"
        ) from None
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _term(name: str) -> str:
    """The term of a formula that a coefficient belongs to: its name without levels."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def _linear(node: ast.expr, size: int) -> Array:
    """An expression's factor of each coefficient, and then its constant."""
    form = np.zeros(size + 1)
    match node:
        case ast.Constant(int(value) | float(value)) if math.isfinite(value):
            form[-1] = value
            return form
        case ast.Name(name) if (found := _PLACEHOLDER.fullmatch(name)) and int(found[1]) < size:
            form[int(found[1])] = 1.0
            return form
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            one, other = _linear(left, size), _linear(right, size)
            match operator:
                case ast.Add():
                    return one + other
                case ast.Sub():
                    return one - other
                case ast.Mult() if not (one[:-1].any() and other[:-1].any()):
                    return np.asarray(one * other[-1] if one[:-1].any() else one[-1] * other)
                case ast.Div() if not other[:-1].any():
                    return np.asarray(one / other[-1])
    raise ValueError("not linear")


def _independent(C: Array, d: Array) -> tuple[Array, Array]:
    from scipy.linalg import qr

    if not C.any():
        raise InputError("the hypothesis says nothing about the coefficients")
    # Neither the unknowns' units nor the rows' sizes may decide the rank.
    level = C / np.where((peaks := np.abs(C).max(axis=0)) > 0, peaks, 1.0)
    lengths = np.where((lengths := np.linalg.norm(level, axis=1)) > 0, lengths, 1.0)
    level, values = level / lengths[:, None], d / lengths
    upper, order = qr(level.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.sum(np.abs(upper.diagonal()) > _DEPENDENT)])
    implied = level @ np.linalg.lstsq(level[kept], values[kept])[0]
    if np.abs(implied - values).max() > 1e-8 * np.abs(values).max():
        raise InputError("the hypotheses contradict each other")
    return C[kept], d[kept]


def wald_test(departures: Array, covariance: Array, freedom: float, kind: str) -> WaldTest:
    """The test that the `departures` C x − d, which have this covariance, are all zero."""
    count, variances = len(departures), covariance.diagonal()
    if np.isnan(variances).any():
        raise InputError("the data do not determine a coefficient of the hypothesis")
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(covariance / deviations / deviations[:, None])
    if values[0] <= _DEPENDENT:
        raise InputError(
            f"the covariance of these {count} hypotheses is singular: a constraint fixes one of "
            "them, or there are fewer clusters or resamples than hypotheses"
        )
    chi_square = float(np.sum((departures / deviations @ vectors) ** 2 / values))
    statistic = chi_square / count
    tail = chdtrc(count, chi_square) if freedom == math.inf else fdtrc(count, freedom, statistic)
    return WaldTest(statistic, count, freedom, float(tail), kind)
