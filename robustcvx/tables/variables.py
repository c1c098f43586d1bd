"""The columns that a formula uses, each as numbers or as labels."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError
from robustcvx.tables.dates import days_since_1970, is_date
from robustcvx.tables.expressions import CONSTANTS, called
from robustcvx.tables.formula import Formula
from robustcvx.tables.numerals import MISSING_WORDS, TEXT, ZERO_PADDED, Cells
from robustcvx.tables.options import tell
from robustcvx.tables.table import Table

_QUANTITY = re.compile(
    r"""[<>~≈(']?\s?[-+−]?\s?(?:[$€£¥₹]|[A-Z]{3}\s)?\s?-?\d[\d.,:'\s]*
    (?:[%‰$€£¥₹°)*-]\S*|[^\W\d]{1,4}[23]?(?:/\w+)?|)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Variables:
    """A table, and the values of its used columns by name."""

    table: Table
    numbers: dict[str, Array]
    labels: dict[str, Cells]

    @property
    def gaps(self) -> dict[str, Mask]:
        """For each column, the rows that have no value."""
        gaps = {name: np.isnan(values) for name, values in self.numbers.items()}
        for name, cells in self.labels.items():
            gaps[name] = gaps.get(name, False) | _gaps(self.table, cells)
        return gaps

    def take(self, rows: Indices) -> Variables:
        """Some of the rows, given in rising order."""
        if len(rows) == len(self.table):
            return self
        return Variables(
            self.table.take(rows),
            {name: values[rows] for name, values in self.numbers.items()},
            {name: cells[rows] for name, cells in self.labels.items()},
        )


def label_column(factor: str, formula: Formula) -> str | None:
    """The column of a factor ``x`` or ``C(x)``, which are the two that can be categories."""
    node = ast.parse(factor, mode="eval").body
    if isinstance(node, ast.Call) and called(node) == "C":
        bases = all(k.arg == "base" and isinstance(k.value, ast.Constant) for k in node.keywords)
        named = len(node.args) == 1 and isinstance(node.args[0], ast.Name)
        if not (named and bases) or ast.unparse(node.args[0]) in CONSTANTS:
            raise InputError(
                f"in {formula.spelt(factor)}: write C(column) or C(column, base='level')"
            )
        node = node.args[0]
    return formula.column(node.id) if isinstance(node, ast.Name) else None


def find_categories(formula: Formula, table: Table) -> list[str]:
    """The factors that are categories: every ``C(x)``, and every column of labels."""
    return [
        factor
        for factor in formula.factors
        if (column := label_column(factor, formula)) is not None
        and (factor.startswith("C(") or _holds_labels(table, column))
    ]


def read_variables(
    formula: Formula,
    table: Table,
    categories: Collection[str],
    also: Collection[str] = (),
    text: Collection[str] = (),
    *,
    response: bool = True,
) -> Variables:
    """Read the formula's columns, and besides them `also` as numbers and `text` as labels."""
    numbers = {}
    factors = [factor for factor in formula.factors if factor not in categories]
    for expression in [formula.response] * response + factors:
        dated = formula.columns_in(*re.findall(r"days\(v\d+\)", expression))
        for column in formula.columns_in(expression):
            if column not in numbers:
                read = days_since_1970 if column in dated else Table.numbers
                numbers[column] = read(table, column)
    numbers |= {column: table.numbers(column) for column in also if column not in numbers}
    columns = {str(label_column(factor, formula)) for factor in categories}
    labels = {name: _labels(table, name) for name in sorted({*columns, *text})}
    return Variables(table, numbers, labels)


def _holds_labels(table: Table, column: str) -> bool:
    """Tell labels from numbers. Whatever is partly one and partly the other is an error."""
    if column in (table.levels or ()):
        return True
    values, bad = table.parse(column)
    advice = f"; if the column holds labels, write C({column})"
    if not bad.any():
        if table.is_typed(column) or (values % 1 > 0).any():
            return False
        if table.levels is not None:
            tell(
                f"column {column!r} is text, and is taken as labels; write I({column}) for numbers"
            )
            return True
        padded = next(filter(ZERO_PADDED.fullmatch, table.text(column)), None)
        if padded:
            tell(
                f"column {column!r} is taken as labels, because of the leading zero in {padded!r}; "
                f"write I({column}) for its numbers"
            )
        return padded is not None
    cells = table.text(column)
    odd = [cells[row] for row in np.flatnonzero(bad)]
    if np.isfinite(values).sum() >= len(odd):
        raise InputError(table.complaint(column, bad) + advice)
    if is_date(odd[0]):
        raise InputError(
            f"{table.source}: column {column!r} holds dates such as {odd[0]!r}; "
            f"write days({column}) for a trend, or C({column}) for a level per date"
        )
    sample = odd[:: max(1, len(odd) // 500)]
    if 2 * sum(_QUANTITY.fullmatch(cell) is not None for cell in sample) > len(sample):
        raise InputError(
            f"{table.complaint(column, bad)}; take out units and signs, or{advice[1:]}"
        )
    if np.isfinite(values).any():
        tell(
            f"column {column!r} mixes numbers with text such as {odd[0]!r}, and is taken as labels"
        )
    return True


def _labels(table: Table, column: str) -> Cells:
    """With accents composed, so that labels that print alike are equal."""
    cells = table.text(column)
    if not all(map(str.isascii, cells)):
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
    return np.array(cells, dtype=TEXT)


def _gaps(table: Table, cells: Cells) -> Mask:
    """In a file, words such as NA are gaps. A table from memory has marked its own."""
    if table.levels is not None:
        return cells == ""
    words = [cell for cell in set(cells.tolist()) if cell.lower() in MISSING_WORDS]
    return np.isin(cells, np.array(words, dtype=TEXT))


def read_labels(table: Table, column: str) -> tuple[Cells, Mask]:
    """A column as labels, and its gaps."""
    cells = _labels(table, column)
    return cells, _gaps(table, cells)


def check_sign(variables: Variables, column: str, owner: str, *, zero: bool) -> None:
    """Refuse, by its place, a value that is negative, or else zero unless that is allowed."""
    values = variables.numbers[column]
    wrong = values < 0 if zero else values <= 0
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{variables.table.where(row)}: column {column!r} has {values[row]:g}, "
            f"but {owner} cannot be {'negative' if values[row] else 'zero'}"
        )
