"""A fit's summary, as text for a terminal and as a table for a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.errors import InputError, listing
from robustcvx.inference.determination import r_squared
from robustcvx.inference.leverage import leverage_lines
from robustcvx.inference.methods import Uncertain
from robustcvx.inference.result import Inference, as_level, p_values
from robustcvx.inference.sample import Sample
from robustcvx.inference.uniqueness import is_unique
from robustcvx.text import Text, printable, table

_MOST_ROWS = 200
_SHOWN_OF_MANY = 20
_NAME, _NUMBER = "text-align:left", "text-align:right;padding-left:1.2em"


class Summary(Text):
    """Lines of text around a table, which a notebook shows as HTML."""

    _html = ""

    @classmethod
    def of(cls, head: Sequence[str], rows: Sequence[Sequence[str]], foot: Sequence[str]) -> Summary:
        wrapped = [
            part for line in foot for part in textwrap.wrap(line, 96, subsequent_indent="  ")
        ]
        summary = cls("\n".join([*head, "", *table(rows), "", *wrapped]).rstrip())
        cells = [
            "".join(
                f'<{tag} style="{_NUMBER if j else _NAME}">{_escaped(cell)}</{tag}>'
                for j, cell in enumerate(row)
            )
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        ]
        above, below = ("<br>".join(map(_escaped, lines)) for lines in (head, foot))
        body = "".join(f"<tr>{row}</tr>" for row in cells[1:])
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        summary._html = (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p><table><thead><tr>'
            f"{cells[0]}</tr></thead><tbody>{body}</tbody></table><p>{below}</p></div>"
        )
        return summary

    def _repr_html_(self) -> str:
        return self._html


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def summarise(sample: Sample, level: float, kind: str | None, options: dict[str, Any]) -> Summary:
    """Status, certificate, coefficients with their uncertainty, flagged rows and leverage."""
    fit = sample.fit
    head = [
        f"{fit.problem.loss!r} fit of {len(fit.residuals)} rows: {fit.status}",
        *(fit.formula.description() if fit.formula else ()),
        f"solver {fit.solver}, {fit.iterations} iterations",
        f"objective {fit.objective:.10g}, scale {fit.scale:.6g}{_determination(sample)}",
        f"certificate: {fit.certificate}",
        *uniqueness_lines(sample),
    ]
    rows, foot = coefficient_table(fit, fit.problem.labels, fit.x, level, kind, options)
    foot += [
        f"flagged rows: {listing(fit._row_names(fit.outliers)) or 'none'}",
        *leverage_lines(sample),
    ]
    return Summary.of(head, rows, foot)


def summarise_quantiles(
    head: list[str],
    samples: Mapping[float, Sample],
    level: float,
    kind: str | None,
    options: dict[str, Any],
) -> Summary:
    """One table for the fits of all the quantiles, and what is said of each below it."""
    header: list[str] = []
    body, remarks = [], dict[str, list[str]]()
    for tau, sample in samples.items():
        fit = sample.fit
        rows, lines = coefficient_table(fit, fit.problem.labels, fit.x, level, kind, options)
        header = max(header, rows[0], key=len)
        body += [[f"τ = {tau:g}  {name}", *cells] for name, *cells in rows[1:]]
        for line in lines + uniqueness_lines(sample):
            remarks.setdefault(line, []).append(f"{tau:g}")
    foot = [
        line if len(taus) == len(samples) else f"τ = {listing(taus)}: {line}"
        for line, taus in remarks.items()
    ]
    body = [row + [""] * (len(header) - len(row)) for row in body]
    return Summary.of(head, [header, *body], foot + leverage_lines(next(iter(samples.values()))))


def _determination(sample: Sample) -> str:
    try:
        share, name = r_squared(sample), "R²" if sample.is_least_squares else "robust R²"
    except InputError:
        return ""
    return "" if math.isnan(share) else f", {name} {round(share, 4) + 0.0:.4f}"


def uniqueness_lines(sample: Sample) -> list[str]:
    """The line that says that the optimum is not unique, if it is known not to be."""
    if is_unique(sample) is False:
        return ["The optimum is not unique: other coefficients fit exactly as well."]
    return []


def estimates_table(names: Sequence[str], x: Array) -> list[list[str]]:
    """The cells of a table without standard errors."""
    return [["", "estimate"], *map(list, zip(names, _figures(x, 9), strict=True))]


def coefficient_table(
    fit: Uncertain,
    names: Sequence[str],
    x: Array,
    level: float,
    kind: str | None,
    options: dict[str, Any],
) -> tuple[list[list[str]], list[str]]:
    """The table's cells, and the lines below it. A default that does not hold is explained."""
    level, size = as_level(level), len(x)
    shown = np.arange(size if size <= _MOST_ROWS else _SHOWN_OF_MANY)
    labels = ["", *(names[: len(shown)])]
    foot = [] if len(shown) == size else [f"and {size - len(shown)} more coefficients"]
    try:
        inference = fit._quiet_inference(kind, **options)
        columns, lines = _uncertainty(inference, x, shown, level)
    except InputError as refusal:
        if kind is not None or options:
            raise
        return estimates_table(labels[1:], x[shown]), [*foot, f"no standard errors: {refusal}"]
    return [list(row) for row in zip(labels, *columns, strict=True)], foot + lines


def _uncertainty(
    inference: Inference, x: Array, shown: Any, level: float
) -> tuple[list[list[str]], list[str]]:
    rows, freedom = sp.eye_array(len(x), format="csr")[shown], inference.degrees_of_freedom
    errors, bounds = inference._deviations(rows), inference._bounds(rows, level)
    tails = p_values(x[shown], errors, freedom)
    # An interval that is narrow against its centre needs more digits to show any width.
    with np.errstate(divide="ignore", invalid="ignore"):
        narrowness = np.nan_to_num(np.log10(np.abs(x[shown]) / errors), posinf=0.0, neginf=0.0)
    digits = int(np.clip(narrowness.max() + 3, 6, 15))
    columns = [
        ["estimate", *_figures(x[shown], max(digits, 9))],
        ["std. error", *_figures(errors, 5)],
        [f"{100 * level:g}% from", *_figures(bounds[:, 0], digits)],
        ["to", *_figures(bounds[:, 1], digits)],
        ["p", *("<1e-12" if p < 1e-12 else _figures([p], 3)[0] for p in tails)],
    ]
    basis = "normal" if freedom == math.inf else f"{round(freedom, 1):.10g} degrees of freedom"
    if inference.kind == "bootstrap":
        basis = f"{len(inference.draws)} resamples, percentile intervals"  # type: ignore[attr-defined]
    lines = [f"standard errors: {inference.kind}, {basis}"]
    if np.isnan(errors).any():
        lines.append("A dash marks a coefficient that the data do not determine.")
    return columns, [*lines, *inference.notes]


def _figures(values: Any, digits: int) -> list[str]:
    return ["-" if math.isnan(value) else f"{value + 0.0:.{digits}g}" for value in values]
