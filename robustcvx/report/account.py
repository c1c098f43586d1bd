"""All that is said about a fit of a table, whether on the terminal, in JSON or on a page."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.report.points import Points, solver_name
from robustcvx.report.text import figure_of

Grid = tuple[list[str], list[list[str]]]  # a header and rows

_MEANINGS = {
    "optimal": "Proved optimal",
    "stationary": "Stationary: no small change improves it, but the criterion is not convex",
    "unverified": "Not verified: there is no independent bound for this problem",
    "inaccurate": "NOT proved optimal: the solver stopped short",
    "iteration_limit": "NOT proved optimal: the solver ran out of iterations",
}


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors, and the limits of intervals at a `level`."""

    kind: str
    level: float
    errors: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True)
class Account:
    """A fit with the names and places of its table.

    Attributes
    ----------
    fit : Fit
        Or any result with its `x`, `status`, `objective`, `scale` and `iterations`.
    points : Points
        Every row, or a sample of a table too large to hold.
    outliers : Points
        The flagged rows in order, or the worst of them if `outlier_count` is larger.
    remarks : list of str
        What else the reader should know, such as why there are no standard errors.
    """

    source: str
    formula: str
    method: str
    names: list[str]
    fit: Any
    rows: int
    dropped: int
    points: Points
    outliers: Points
    outlier_count: int
    limits: list[str] = field(default_factory=list)
    uncertainty: Uncertainty | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def succeeded(self) -> bool:
        """Whether the fit is as good as its kind of criterion can be shown to be."""
        return self.fit.status in ("optimal", "stationary")

    @property
    def verdict(self) -> str:
        """What the status means."""
        return _MEANINGS.get(self.fit.status, self.fit.status)

    @property
    def extent(self) -> str:
        """How many rows were used."""
        return f"{self.rows:,} rows" + f" ({self.dropped:,} dropped)" * bool(self.dropped)

    def facts(self) -> dict[str, str]:
        """The figures that describe the fit as a whole."""
        fit = self.fit
        facts = {"limits": "; ".join(self.limits)} if self.limits else {}
        steps = f"{fit.iterations} iteration{'s' * (fit.iterations != 1)}"
        facts |= {
            "objective": figure_of(fit.objective),
            "scale": figure_of(fit.scale),
            "solver": f"{solver_name(fit)}, {steps}",
            "status": fit.status,
        }
        if getattr(fit, "certificate", None) is not None:
            facts["certificate"] = str(fit.certificate)
        return facts

    def coefficient_table(self) -> Grid:
        """The estimates, with enough digits to show each against its standard error."""
        spread, x = self.uncertainty, self.fit.x
        if spread is None:
            rows = [[name, figure_of(v, 10)] for name, v in zip(self.names, x, strict=True)]
            return ["coefficient", "estimate"], rows
        rows = []
        for j, name in enumerate(self.names):
            digits = _digits(x[j], spread.errors[j])
            ends = (figure_of(end[j], digits - 2) for end in (spread.lower, spread.upper))
            rows.append([name, figure_of(x[j], digits), figure_of(spread.errors[j], 4), *ends])
        level = f"{100 * spread.level:g}%"
        return ["coefficient", "estimate", "std. error", f"{level} from", "to"], rows

    def outlier_heading(self, most: int) -> str:
        """A heading for `outlier_table`."""
        if not self.outlier_count:
            return "No rows are flagged"
        heading = f"Flagged rows: {self.outlier_count:,} of {self.rows:,}"
        return heading + f"; the {most:,} largest" * (self.outlier_count > most)

    def outlier_table(self, most: int) -> Grid:
        """All the flagged rows in the file's order, or the `most` largest in order of size."""
        points = self.outliers
        rows: Indices = points.worst(most)
        if self.outlier_count <= most:
            rows = np.sort(rows)
        columns = {points.number_word: [str(number) for number in points.numbers[rows]]}
        if points.ids is not None:
            columns[points.id_name] = points.ids[rows].tolist()
        pairs = zip(points.observed[rows], points.residuals[rows], strict=True)
        digits = max((_digits(y, r) for y, r in pairs), default=7)
        columns["observed"] = [figure_of(v, digits) for v in points.observed[rows]]
        columns["fitted"] = [figure_of(v, digits) for v in points.fitted[rows]]
        columns["residual"] = [figure_of(v, 5) for v in points.residuals[rows]]
        if points.sigma is not None:
            columns["residual/sigma"] = [figure_of(v, 4) for v in points.standardised[rows]]
        if points.culprits is not None:
            columns["outlying in"] = points.culprits[rows].tolist()
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def as_json(self) -> dict[str, Any]:
        """The fields of the JSON output."""
        fit, spread = self.fit, self.uncertainty

        def by_name(values: Any) -> dict[str, Any]:
            return dict(zip(self.names, values, strict=True))

        result = {
            "status": fit.status,
            "objective": fit.objective,
            "coefficients": by_name(fit.x),
            "outliers": self.outliers.numbers,
            "outlier_ids": self.outliers.ids,
            "outlier_count": self.outlier_count,
            "rows": self.rows,
            "dropped_rows": self.dropped,
            "method": self.method,
            "scale": fit.scale,
            "solver": solver_name(fit),
            "iterations": fit.iterations,
            "certificate": None,
            "uncertainty": None,
        }
        if (proof := getattr(fit, "certificate", None)) is not None:
            result["certificate"] = {
                k: getattr(proof, k) for k in ("ok", "gap", "violation", "tol")
            }
        if spread is not None:
            result["uncertainty"] = {
                "kind": spread.kind,
                "level": spread.level,
                "standard_errors": by_name(spread.errors),
                "intervals": by_name(zip(spread.lower, spread.upper, strict=True)),
            }
        return result | {"remarks": self.remarks}


def _digits(value: float, detail: float) -> int:
    """At least seven digits, and more where a detail is tiny beside the value."""
    if not (value and detail and np.isfinite(detail)):
        return 7
    return int(np.clip(np.ceil(np.log10(abs(value)) - np.log10(abs(detail))) + 4, 7, 15))
