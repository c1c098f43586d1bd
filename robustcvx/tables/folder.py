"""A folder of Parquet files as a lazy design, read a part at a time and never whole."""

from __future__ import annotations

import functools
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError, listing
from robustcvx.tables.expressions import COLUMN_FUNCTIONS
from robustcvx.tables.extras import require
from robustcvx.tables.formula import Formula, parse_formula
from robustcvx.tables.memory import check_size
from robustcvx.tables.model_matrix import ModelMatrix, encode, order_levels
from robustcvx.tables.names import tidy
from robustcvx.tables.options import tell
from robustcvx.tables.parquet import from_arrow
from robustcvx.tables.table import Table
from robustcvx.tables.variables import Variables, find_categories, read_variables

_SUFFIXES = (".parquet", ".parq", ".pq")
_PART_ROWS = 250_000  # small row groups are joined up to this size
_SAMPLE_ROWS = 10_000
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Part:
    """Some row groups of a file. `keys` are the ``name=value`` folders that the file lies in.

    `name` is the file's path within the folder, and `rows_before` counts the earlier files' rows.
    """

    path: Path
    source: str
    name: str
    rows_before: int
    groups: tuple[int, ...]
    first_row: int
    rows: int
    keys: dict[str, str]

    def read(self, columns: Collection[str] | None = None, most: int | None = None) -> Table:
        """These columns or all, of the first `most` rows or all."""
        import pyarrow as arrow

        with _opened(self.path, self.source) as file:
            stored = [n for n in file.schema_arrow.names if columns is None or tidy(n) in columns]
            try:
                if most is None:
                    table = file.read_row_groups(self.groups, stored, use_threads=False)
                else:
                    batch = next(file.iter_batches(most, self.groups, stored))
                    table = arrow.Table.from_batches([batch])
            except (arrow.ArrowException, OSError) as error:
                raise InputError(f"{self.source} is damaged ({error})") from None
        for name, value in self.keys.items():
            if name not in stored and (columns is None or name in columns):
                table = table.append_column(name, arrow.repeat(value, table.num_rows))
        if absent := sorted(set(columns or ()) - set(map(tidy, table.column_names))):
            raise InputError(f"{self.source} has no column {absent[0]!r}, as other files do")
        return from_arrow(table, self.source, None, self.first_row)


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to turn any part into its rows of the design."""

    formula: Formula
    levels: dict[str, list[str]]
    also: tuple[str, ...]
    check: Callable[[Variables], None]

    def variables(self, part: Part) -> tuple[Variables, Counter[str]]:
        """A part's complete rows, and for each column how many gaps it had."""
        used = self.formula.columns_in(self.formula.response, *self.formula.factors)
        columns = {*used, *self.also}
        variables = read_variables(self.formula, part.read(columns), self.levels, self.also)
        gaps = variables.gaps
        complete = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
        return variables.take(complete), Counter({n: int(gap.sum()) for n, gap in gaps.items()})

    def survey(self, part: Part) -> tuple[int, Counter[str], dict[str, set[str]]]:
        """How many complete rows a part has, its gaps, and its categories' levels."""
        variables, gaps = self.variables(part)
        self.check(variables)
        seen = {name: set(cells.tolist()) for name, cells in variables.labels.items()}
        _check_levels(seen)
        return len(variables.table), gaps, seen

    def design(self, part: Part) -> ModelMatrix:
        """A part's rows of the design."""
        return encode(self.formula, self.variables(part)[0], self.levels, dense=True)

    def arrays(self, part: Part) -> tuple[Array, ...]:
        """A part's A, y and `also` columns."""
        design = self.design(part)
        return design.A, design.y, *(design.variables.numbers[name] for name in self.also)


@dataclass(frozen=True)
class LazyModelMatrix:
    """A, y and further `numbers` as Dask arrays, with a chunk for each of the `parts`."""

    A: Any
    y: Any
    numbers: dict[str, Any]
    names: list[str]
    response: str
    parts: list[Part]
    recipe: Recipe

    def by_part(self, rows: Indices) -> list[Indices]:
        """Rising row indices of A, as indices into each part's own rows."""
        starts = np.cumsum([0, *self.A.chunks[0][:-1]])
        pieces = np.split(rows, np.searchsorted(rows, starts[1:]))
        return [piece - start for piece, start in zip(pieces, starts, strict=True)]


def find_parts(folder: str | os.PathLike[str]) -> list[Part]:
    """The parts of every Parquet file in or below a folder, from the files' footers alone."""
    require("pyarrow.parquet", "reading a folder of Parquet files", "dask")
    root = Path(folder)

    def order(path: Path) -> list[str]:
        return [w.zfill(20) if w.isdecimal() else w for w in re.split(r"(\d+)", str(path))]

    files = [
        path
        for path in sorted(root.rglob("*"), key=order)
        if path.suffix.lower() in _SUFFIXES
        and path.is_file()
        and not any(name.startswith((".", "_")) for name in path.relative_to(root).parts)
    ]
    parts: list[Part] = []
    for path in files:
        before = parts[-1].rows_before + parts[-1].first_row + parts[-1].rows - 1 if parts else 0
        parts += _file_parts(path, root, before)
    if not parts:
        lack = "rows in its Parquet files" if files else "files whose names end in .parquet"
        raise InputError(f"the folder {folder} has no {lack}")
    return parts


def sample_of(parts: list[Part]) -> Table:
    """The first rows of the first part, to look up names and tell numbers from labels."""
    return parts[0].read(most=_SAMPLE_ROWS)


def build_lazy_model_matrix(
    parts: list[Part], text: str, *, also: Collection[str], check: Callable[[Variables], None]
) -> LazyModelMatrix:
    """Like `build_model_matrix`. One pass counts rows, finds the levels and runs `check`."""
    dask = require("dask", "fitting a folder", "dask")
    dask_array = require("dask.array", "fitting a folder", "dask")
    sample = sample_of(parts)
    formula = parse_formula(text, sample, reserved=also)
    for factor in (formula.response, *formula.factors):
        if whole := re.search(rf"\b({'|'.join(COLUMN_FUNCTIONS)})\(", factor):
            raise InputError(
                f"{whole[1]}() needs a whole column at once, so it cannot be used on a folder; "
                "write the arithmetic out, as in I(x - 10) or I(x^2)"
            )
    categories = find_categories(formula, sample)
    recipe = Recipe(formula, {factor: [] for factor in categories}, tuple(also), check)

    surveys = dask.compute(*(on_part(recipe.survey, part) for part in parts))
    counts = [count for count, _, _ in surveys]
    gaps: Counter[str] = sum((gaps for _, gaps, _ in surveys), Counter())
    seen = {name: set().union(*(found[name] for *_, found in surveys)) for name in surveys[0][2]}
    _check_levels(seen)
    total, gappy = sum(part.rows for part in parts), listing(map(repr, gaps))
    if not any(counts):
        raise InputError(f"every row lacks a value in {gappy}")
    if sum(counts) < total:
        files = dict.fromkeys(p.source for p, n in zip(parts, counts, strict=True) if n < p.rows)
        tell(
            f"dropped {total - sum(counts):,} of {total:,} rows with missing values in {gappy} "
            f"(in {listing(files, 3)})"
        )

    recipe = replace(recipe, levels=order_levels(formula, categories, seen))
    kept = [(part, count) for part, count in zip(parts, counts, strict=True) if count]
    first_row = recipe.variables(kept[0][0])[0].take(np.arange(1))
    head = encode(formula, first_row, recipe.levels, dense=True)
    check_size(max(counts), len(head.names), len(head.names))
    blocks = [(on_part(recipe.arrays, part), count) for part, count in kept]

    def stacked(k: int, *shape: int) -> Any:
        chunks = [dask_array.from_delayed(block[k], (n, *shape), float) for block, n in blocks]
        return dask_array.concatenate(chunks)

    numbers = {name: stacked(2 + k) for k, name in enumerate(also)}
    A, y = stacked(0, len(head.names)), stacked(1)
    return LazyModelMatrix(A, y, numbers, head.names, head.response, [p for p, _ in kept], recipe)


def on_part(function: Callable[..., Any], part: Part, *more: Any) -> Any:
    """A Dask task that calls a function on a part."""
    import dask

    # Bound first, or Dask would take the part and the recipe apart in search of tasks.
    return dask.delayed(_call)(functools.partial(function, part, *more))


def _call(bound: Callable[[], Any]) -> Any:
    return bound()


def _check_levels(seen: dict[str, set[str]]) -> None:
    for name, levels in seen.items():
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"column {name!r} has at least {len(levels):,} levels, and each would be a dense "
                f"column of the design; on a folder a category may have {_MOST_LEVELS:,}"
            )


def _opened(path: Path, source: str) -> Any:
    import pyarrow as arrow
    import pyarrow.parquet as parquet

    try:
        return parquet.ParquetFile(path)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file ({error})") from None


def _file_parts(path: Path, root: Path, rows_before: int) -> Iterator[Part]:
    with _opened(path, str(path)) as file:
        sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    pairs = (name.partition("=") for name in path.relative_to(root).parts[:-1])
    keys = {
        tidy(unquote(name)): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, sign, value in pairs
        if sign
    }
    groups: list[int] = []
    first_row = 1
    for k, size in enumerate(sizes):
        groups += [k] if size else []
        rows = sum(sizes[group] for group in groups)
        if rows and (k + 1 == len(sizes) or rows + sizes[k + 1] > _PART_ROWS):
            names = path.resolve(), str(path), path.relative_to(root).as_posix()
            yield Part(*names, rows_before, tuple(groups), first_row, rows, keys)
            groups, first_row = [], first_row + rows
