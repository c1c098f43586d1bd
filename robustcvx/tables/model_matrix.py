"""From a formula and a table to the A and y of a problem."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.tables.expressions import Learnt, evaluate
from robustcvx.tables.formula import Formula, parse_formula
from robustcvx.tables.memory import check_size
from robustcvx.tables.names import matches
from robustcvx.tables.numerals import to_number
from robustcvx.tables.options import tell
from robustcvx.tables.table import Table
from robustcvx.tables.variables import Variables, find_categories, label_column, read_variables

_CODED_FACTOR = re.compile(r"f(\d+)(?:\[((?:T\.)?)(\d+)\])?")  # f0, f1[3] or f1[T.3]


@dataclass(frozen=True)
class Encoding:
    """How a formula turns a table into A, with what it has learnt from the fitted rows."""

    formula: Formula
    levels: Mapping[str, list[str]]
    learnt: Learnt
    is_sparse: bool

    def apply(self, table: Table) -> tuple[Matrix, Mask]:
        """A for the rows of another table that have all their values, and which rows those are."""
        variables = read_variables(self.formula, table, self.levels, response=False)
        is_complete = ~np.any([np.zeros(len(table), dtype=bool), *variables.gaps.values()], axis=0)
        variables = variables.take(np.flatnonzero(is_complete))
        if not is_complete.any():
            raise InputError(f"{table.source}: every row lacks a value that the formula needs")
        factors = _factor_values(self.formula, variables, self.levels, self.learnt)
        return _expanded(self, factors, variables.table)[0], is_complete


@dataclass(frozen=True)
class ModelMatrix:
    """A design matrix with named columns, its response, and the rows that they came from.

    `indicators` are the intercept and the columns made of categories alone.
    """

    A: Matrix
    y: Array
    names: list[str]
    response: str
    encoding: Encoding
    variables: Variables
    indicators: list[int]

    @property
    def formula(self) -> Formula:
        return self.encoding.formula

    @property
    def levels(self) -> Mapping[str, list[str]]:
        return self.encoding.levels


def build_model_matrix(
    table: Table,
    text: str,
    *,
    also: Collection[str] = (),
    labels: Collection[str] = (),
    reserved: Collection[str] = (),
) -> ModelMatrix:
    """Evaluate a formula on the rows that have all its columns, and those in `also` and `labels`.

    A ``.`` in the formula stands for none of these columns, nor for the `reserved` ones.
    A is dense, unless categories make it wide and mostly zero.

    >>> from robustcvx.tables import read_table
    >>> file = getfixture("tmp_path") / "t.csv"
    >>> _ = file.write_text("y,Air flow,site\\n1,2,a\\n3,4,b\\n5,6,a\\n")
    >>> design = build_model_matrix(read_table(file), "y ~ I(air flow^2) + site")
    >>> design.names, design.A[1].tolist()
    (['Intercept', 'I(Air flow ** 2)', 'site[T.b]'], [1.0, 16.0, 1.0])
    """
    formula = parse_formula(text, table, reserved=[*also, *labels, *reserved])
    categories = find_categories(formula, table)
    variables = read_variables(formula, table, categories, also, labels)
    variables = variables.take(table.rows_without(variables.gaps))
    seen = {column: set(cells.tolist()) for column, cells in variables.labels.items()}
    return encode(formula, variables, order_levels(formula, categories, seen, table.levels))


def order_levels(
    formula: Formula,
    categories: Iterable[str],
    seen: Mapping[str, Collection[str]],
    declared: Mapping[str, list[str]] | None = None,
) -> dict[str, list[str]]:
    """Each category's levels in their declared or natural order, with its base level first."""
    ordered = {}
    for factor in categories:
        column = str(label_column(factor, formula))
        levels = sorted(seen[column], key=_natural)
        if declared and column in declared:
            places = {level: place for place, level in enumerate(declared[column])}
            levels.sort(key=lambda level: places.get(level, len(places)))
        if base := re.search(r"base=(\d+)", factor):
            wanted = formula.bases[int(base[1])]
            found = matches(wanted, levels)
            if not found:
                raise InputError(f"{column!r} has no level {wanted!r}; it has {listing(levels)}")
            levels.insert(0, levels.pop(found[0]))
        spellings: dict[str, str] = {}
        for level in levels:
            if (twin := spellings.setdefault(level.casefold(), level)) != level:
                tell(f"column {column!r} has {twin!r} and {level!r}, taken as different levels")
                break
        if len(levels) == 1:
            tell(f"column {column!r} has only the level {levels[0]!r}, so it explains nothing")
        ordered[factor] = levels
    return ordered


def encode(
    formula: Formula, variables: Variables, levels: Mapping[str, list[str]], *, dense: bool = False
) -> ModelMatrix:
    """Build the design, given the levels of every category."""
    learnt: Learnt = {}
    y = _values(formula.response, formula, variables, learnt)
    response = formula.spelt(formula.response)
    if y.ndim > 1:
        raise InputError(f"the response {response} must be one column")
    factors = _factor_values(formula, variables, levels, learnt)
    widths = {f: len(levels[f]) if f in levels else v[0].size for f, v in factors.items()}
    is_sparse = not dense and _is_sparse(formula, len(y), widths, levels)
    encoding = Encoding(formula, levels, learnt, is_sparse)
    A, names, indicators = _expanded(encoding, factors, variables.table)
    return ModelMatrix(A, y, names, response, encoding, variables, indicators)


def _factor_values(
    formula: Formula, variables: Variables, levels: Mapping[str, list[str]], learnt: Learnt
) -> dict[str, Any]:
    """For each factor a column, a basis, or the numbers of its levels."""
    values: dict[str, Any] = {}
    for factor in formula.factors:
        if factor not in levels:
            values[factor] = _values(factor, formula, variables, learnt)
            continue
        column = str(label_column(factor, formula))
        cells = variables.labels[column].tolist()
        code = {level: k for k, level in enumerate(levels[factor])}
        values[factor] = codes = np.array([code.get(cell, -1) for cell in cells])
        if codes[row := int(codes.argmin())] < 0:
            raise InputError(
                f"{variables.table.where(row)}: column {column!r} has {cells[row]!r}, which was "
                f"not among its levels in the fit: {listing(levels[factor])}"
            )
    return values


def _expanded(
    encoding: Encoding, values: dict[str, Any], table: Table
) -> tuple[Matrix, list[str], list[int]]:
    """A, the names of its columns, and which of them are indicators."""
    import pandas as pd
    from formulaic import Formula as Terms
    from formulaic.parser.types import Factor, Term
    from scipy import sparse

    # Formulaic sees only made-up names and numbered levels, so no user's text can confuse it.
    formula, levels, is_sparse = encoding.formula, encoding.levels, encoding.is_sparse
    factors = formula.factors
    keys = {factor: f"f{k}" for k, factor in enumerate(factors)}
    columns: dict[str, Any] = {}
    bases: dict[str, Any] = {}
    for factor, key in keys.items():
        if factor in levels:
            columns[key] = pd.Categorical.from_codes(values[factor], range(len(levels[factor])))
        elif values[factor].ndim == 1:
            columns[key] = values[factor]
        else:
            bases[key] = dict(enumerate(values[factor].T, 1))
    one = Factor("1", eval_method="literal")
    terms = [
        Term([Factor(keys[f], eval_method="lookup") for f in term] or [one])
        for term in formula.terms
    ]
    with np.errstate(all="ignore"):
        matrix = Terms(terms).get_model_matrix(
            pd.DataFrame(columns, index=range(len(table)), copy=False),
            context=bases,
            output="sparse" if is_sparse else "numpy",
            na_action="ignore",
        )

    def spelt(match: re.Match[str]) -> str:
        factor = factors[int(match[1])]
        if match[3] is None:
            return formula.spelt(factor)
        part = levels[factor][int(match[3])] if factor in levels else match[3]
        return f"{formula.spelt(factor)}[{match[2]}{part}]"

    names = [_CODED_FACTOR.sub(spelt, name) for name in matrix.model_spec.column_names]
    if not names:
        raise InputError("the formula leaves nothing to fit")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"two coefficients would be called {twice!r}; rename the column")
    raw = matrix.__wrapped__
    A = sparse.csr_array(raw, dtype=float) if is_sparse else np.asarray(raw, dtype=float)
    if not np.isfinite(A.data if is_sparse else A).all():
        row = int(np.argmin(np.isfinite(abs(A) @ np.full(len(names), 1 / len(names)))))
        raise InputError(f"{table.where(row)}: a product in the formula overflows")
    indicators = [
        j
        for j, name in enumerate(matrix.model_spec.column_names)
        if all(factors[int(match[1])] in levels for match in _CODED_FACTOR.finditer(name))
    ]
    return A, names, indicators


def _values(expression: str, formula: Formula, variables: Variables, learnt: Learnt) -> Array:
    shown = formula.spelt(expression)
    node = ast.parse(expression, mode="eval").body
    try:
        values = evaluate(node, lambda name: variables.numbers[formula.column(name)], learnt)
    except InputError as error:
        raise InputError(f"in {shown}: {error}") from None
    if np.ndim(values) == 0:
        raise InputError(f"{shown} uses no column; put a name that is a number in single quotes")
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        more = f" (the first of {bad.sum():,} such rows)" if bad.sum() > 1 else ""
        place = variables.table.where(int(np.argmax(bad)))
        raise InputError(f"{place}: {shown} has no finite value{more}")
    return values


def _is_sparse(
    formula: Formula, rows: int, widths: dict[str, int], levels: Mapping[str, list[str]]
) -> bool:
    """Choose the storage, after refusing a design that is too large for either kind."""
    columns = sum(math.prod(widths[f] for f in term) for term in formula.terms)
    filled = sum(math.prod(widths[f] for f in term if f not in levels) for term in formula.terms)
    widest = max(levels, key=widths.__getitem__, default=None)
    cause = f"; {formula.spelt(widest)} has {widths[widest]:,} levels" if widest else ""
    is_sparse = columns > max(200, 10 * filled) and columns <= 0.75 * rows
    check_size(rows, columns, 2 * filled if is_sparse else columns, cause)
    return is_sparse


def _natural(level: str) -> tuple[float, list[Any], str]:
    """A sort key under which 2 comes before 10, and P2 before P10."""
    value = to_number(level, ".")
    parts = [p.zfill(20) if p.isdecimal() else p for p in re.split(r"(\d+)", level)]
    return math.inf if math.isnan(value) else value, parts, level
