"""Wald's test of linear hypotheses C x = d.

With V the covariance of C x and q the rank of C, F = (C x − d)ᵀ V⁻¹ (C x − d)/q has the F
distribution on q and the covariance's degrees of freedom.
"""

from __future__ import annotations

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
_PLACEHOLDER = re.compile(r"\bcoefficient_(\d+)\b")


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
    """Formulaic reads the equations, with made-up names so that no user's name can confuse it."""
    from formulaic.utils.constraints import LinearConstraints

    # A name that reads as a number stands for its coefficient only alone or in backticks.
    places = {n: j for j, n in enumerate(names) if n == text or not _NUMBER.fullmatch(n)}
    places |= {f"`{name}`": place for place, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    coded = re.sub(
        rf"(?<![\w.])({longest_first})(?![\w.])", lambda m: f"coefficient_{places[m[1]]}", text
    )
    coded = re.sub(
        r"(?<![\w.])[\d.]+[eE][+-]?\d+", lambda m: np.format_float_positional(float(m[0])), coded
    )
    used = sorted({int(place) for place in _PLACEHOLDER.findall(coded)})
    try:
        found = LinearConstraints.from_spec(
            coded.replace("==", "="), [f"coefficient_{place}" for place in used]
        )
        C = np.zeros((found.n_constraints, len(names)))
        C[:, used] = found.constraint_matrix
    except Exception:  # Formulaic's messages would show the made-up names.
        raise InputError(
            f"cannot read the hypothesis {text!r}; write linear equations such as 'a = 0, b = 2*c' "
            f"in the coefficients {listing(map(repr, names))}"
        ) from None
    return C, np.asarray(found.constraint_values, dtype=float)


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
