"""A table as read from a file: named columns of cells, and the line of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.errors import InputError, listing
from robustcvx.tables import numerals
from robustcvx.tables.body import at_lines
from robustcvx.tables.clean import Column, NumberCells, as_text
from robustcvx.tables.names import matches, suggestion
from robustcvx.tables.numerals import OTHER_MARK, TEXT, Cells
from robustcvx.tables.options import tell


@dataclass(frozen=True, eq=False)
class Table:
    """Columns that are text until they are asked for as numbers.

    Every method takes a column's name in any letter case, and raises `InputError` with the
    file, line and column of a fault.

    Attributes
    ----------
    source : str
        The file's name, for messages.
    names : list of str
        The columns, as the file spells them.
    lines : ndarray of int
        For each row, its line in the file (its row in a worksheet or Parquet file), from 1.
    line_word : str
        ``line`` or ``row``, whichever `lines` counts.

    Examples
    --------
    >>> from robustcvx.tables import read_table
    >>> file = getfixture("tmp_path") / "points.csv"
    >>> _ = file.write_text("Point,Height\\n007,12.5\\n")
    >>> table = read_table(file)
    >>> table.text("point"), table.numbers("height")
    (['007'], array([12.5]))
    """

    source: str
    names: list[str]
    lines: Indices
    # Text, or for a typed column of a Parquet file its numbers.
    cells: list[Column] = field(repr=False)
    line_word: str = "line"
    separator: str = ""
    decimal: str | None = None
    # By column, the values that a worksheet holds as numbers, and NaN where it holds text.
    stored: dict[int, Array] = field(default_factory=dict, repr=False)
    # The names that were made up for columns without one.
    unnamed: frozenset[str] = field(default=frozenset(), repr=False)
    # Only for a table from memory, which has types: the columns of categories, with their order.
    levels: dict[str, list[str]] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """The place of a row, such as ``points.csv, line 12``, to begin a message with."""
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def find(self, *names: str) -> str | None:
        """The file's spelling of the first of these names that it has, or None."""
        for name in names:
            found = matches(name, self.names)
            if len(found) > 1:
                same = " and ".join(f"{self.names[j]!r} (column {j + 1})" for j in found)
                raise InputError(f"{self.source}: {name!r} could be {same}; rename one")
            if found:
                return self.names[found[0]]
        return None

    def column(self, name: str, *aliases: str) -> str:
        """Like `find` on `name` and its `aliases`, but a miss is an error with a suggestion."""
        found = self.find(name, *aliases)
        if found is None:
            hint = suggestion(name, self.names) or "."
            has = f"Its columns: {listing(self.names)}"
            if len(self.names) == 1 and self.separator:
                has = f"Its only column is {self.names[0]!r}; if there are more, give --separator"
            raise InputError(f"{self.source} has no column {name!r}{hint} {has}")
        return found

    def text(self, name: str) -> list[str]:
        """A column's cells as written, trimmed: ``007`` stays ``007``, and a gap is empty."""
        cells = as_text(self.cells[self._index(name)])
        if cells.dtype == TEXT:
            return cells.tolist()
        return ["" if v != v else str(v).removesuffix(".0") for v in cells.tolist()]

    def numbers(self, name: str, *, required: bool = False) -> Array:
        """A column's values, with NaN for a missing one unless they are `required`.

        A cell that is neither a finite number nor a gap is an error.
        """
        values, bad = self.parse(name)
        if bad.any():
            raise InputError(self.complaint(name, bad))
        if required and np.isnan(values).any():
            place = self.where(int(np.argmax(np.isnan(values))))
            raise InputError(f"{place}: column {self.column(name)!r} has no value")
        return values

    def complete(self, *, numbers: Sequence[str] = (), text: Sequence[str] = ()) -> Table:
        """The rows that have a value in all these columns. A warning counts the others.

        Parameters
        ----------
        numbers, text : list of str
            The columns that must have a number, and those that must have any text.
        """
        gaps = {name: np.isnan(self.numbers(name)) for name in numbers}
        gaps |= {name: np.array([not cell for cell in self.text(name)]) for name in text}
        return self.take(self.rows_without(gaps))

    def rows_without(self, gaps: dict[str, Mask]) -> Indices:
        """The rows in none of these columns' gaps. A warning counts the others."""
        missing = np.zeros(len(self), dtype=bool)
        for gap in gaps.values():
            missing |= gap
        columns = listing(repr(self.column(name)) for name, gap in gaps.items() if gap.any())
        if missing.all():
            raise InputError(f"{self.source}: every row lacks a value in {columns}")
        if missing.any():
            tell(
                f"{self.source}: dropped {missing.sum():,} of {len(self):,} rows with missing "
                f"values in {columns} ({at_lines(self.lines[missing], self.line_word)})"
            )
        return np.flatnonzero(~missing)

    def take(self, rows: Indices | Mask) -> Table:
        """Some of the rows, each with its line."""
        part = replace(
            self,
            lines=self.lines[rows],
            cells=[cells[rows] for cells in self.cells],
            stored={j: values[rows] for j, values in self.stored.items()},
        )
        # What the whole file shows about its decimal marks holds for any part of it.
        part.__dict__["_proven_marks"] = self._proven_marks
        part._parsed.update({j: (v[rows], bad[rows]) for j, (v, bad) in self._parsed.items()})
        return part

    def is_typed(self, name: str) -> bool:
        """Whether the file declares a column to be numbers, as Parquet can."""
        cells = self.cells[self._index(name)]
        return not isinstance(cells, NumberCells) and cells.dtype != TEXT

    def parse(self, name: str) -> tuple[Array, Mask]:
        """A column's values, and which of its cells are neither finite numbers nor gaps."""
        j = self._index(name)
        if j not in self._parsed:
            self._parsed[j] = self._parse(j)
        values, bad = self._parsed[j]
        return values.copy(), bad.copy()

    @cached_property
    def _parsed(self) -> dict[int, tuple[Array, Mask]]:
        return {}

    def _parse(self, j: int) -> tuple[Array, Mask]:
        cells = self.cells[j]
        if isinstance(cells, NumberCells):
            if (mark := self._decimal_mark(j)) == cells.mark:
                return cells.values, np.zeros(len(cells), dtype=bool)
            return numerals.to_numbers(as_text(cells), mark)
        if cells.dtype != TEXT:
            values = cells.astype(np.float64)
            return values, np.isinf(values)
        values, bad = numerals.to_numbers(cells, self._decimal_mark(j))
        if j in self.stored:
            is_stored = ~np.isnan(self.stored[j])
            return np.where(is_stored, self.stored[j], values), bad & ~is_stored
        return values, bad

    def complaint(self, name: str, bad: Mask) -> str:
        """The message for a column's first bad cell."""
        row = int(np.argmax(bad))
        cell = self.text(name)[row]
        if numerals.is_number(cell) and np.isfinite(self._either_reading(cell)):
            cause = "has another decimal mark than its column (see --decimal)"
        else:
            cause = "is not a finite number"
        more = f" (the first of {bad.sum():,} such cells)" if bad.sum() > 1 else ""
        shown = cell if len(cell) <= 40 else cell[:40] + "…"
        return f"{self.where(row)}: {shown!r} in column {self.column(name)!r} {cause}{more}"

    @staticmethod
    def _either_reading(cell: str) -> float:
        return float(np.fmin(numerals.to_number(cell, "."), numerals.to_number(cell, ",")))

    def _index(self, name: str) -> int:
        return self.names.index(self.column(name))

    def _written(self, j: int) -> Cells:
        """The cells of a column that the file holds as text, or examples of them."""
        cells = self.cells[j]
        if isinstance(cells, NumberCells):
            return cells.examples()
        if cells.dtype != TEXT:
            return np.array([], dtype=TEXT)
        return cells[np.isnan(self.stored[j])] if j in self.stored else cells

    @cached_property
    def _proven_marks(self) -> list[str | None]:
        """For each column, the decimal mark that its own cells prove."""
        return [numerals.proven_mark(self._written(j)) for j in range(len(self.names))]

    def _tell_of_lone_groups(self, j: int, mark: str) -> None:
        """Among cells like 3,5, a cell 19.500 may be a slip, unless others are like 1.234,5."""
        cells = self._written(j)
        grouped = cells[np.strings.find(cells, OTHER_MARK[mark]) >= 0].tolist()
        if grouped and all(map(numerals.reads_either_way, grouped)):
            place = self.where(int(np.argmax(as_text(self.cells[j]) == grouped[0])))
            tell(
                f"{place}: {grouped[0]!r} in column {self.names[j]!r} was read as "
                f"{numerals.to_number(grouped[0], mark):g}, as the others have {mark!r} decimals"
            )

    def _decimal_mark(self, j: int) -> str:
        """Settle whether 1.234 or 1,234 is about one or about a thousand, or refuse to guess."""
        if self.decimal:
            return self.decimal
        if proven := self._proven_marks[j]:
            self._tell_of_lone_groups(j, proven)
            return proven
        cells = self._written(j).tolist()
        doubtful = next(filter(numerals.reads_either_way, cells), None)
        if doubtful is None:
            return "."
        mark = "," if "," in doubtful else "."
        usual = {",": ".", ";": ","}.get(self.separator)
        elsewhere = set(self._proven_marks) - {None}
        # Beside 987, a cell 1.234 looks like a grouped whole number.
        beside_hundreds = any(len(cell) == 3 and cell.isdigit() for cell in cells)
        if elsewhere == {mark} or (not elsewhere and mark == usual):
            return mark
        if elsewhere == {OTHER_MARK[mark]} and (mark != usual or beside_hundreds):
            if usual is None:
                tell(
                    f"{self.source}: {doubtful!r} in column {self.names[j]!r} was read as "
                    "thousands, to match the other columns; --decimal overrides that"
                )
            return OTHER_MARK[mark]
        if not elsewhere and usual is None and mark == "." and not beside_hundreds:
            return mark
        if not elsewhere and usual == "." and beside_hundreds:
            return usual
        row = int(np.argmax(as_text(self.cells[j]) == doubtful))
        readings = [f"{numerals.to_number(doubtful, m):g}" for m in ".,"]
        raise InputError(
            f"{self.where(row)}: {doubtful!r} in column {self.names[j]!r} is {readings[0]} with "
            f"--decimal point and {readings[1]} with --decimal comma; say which"
        )
