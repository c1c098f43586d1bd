"""The library's messages, restated with the command's options and the file's lines."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from robustcvx.errors import InputError
from robustcvx.tables import Table

_OPTIONS: dict[str, Any] = {
    r"kind='([\w-]+)'": r"--errors \1",
    r"clusters=, a label for each row": "--cluster COLUMN",
    r"^clusters go": "--cluster goes",
    r"give sigma=weights\*\*-0\.5": "give --sigma a column of 1/sqrt(weight)",
    r"ask for errors with weights='sampling'|say weights='sampling'": "add --weights-are sampling",
    r"weights='(\w+)'": r"--weights-are \1",
    r"(?:give the loss |(with) )scale='estimate'": lambda m: f"{m[1] or 'add'} --scale estimate",
    r"\b(as|If) sigma\b(?! or)": r"\1 --sigma",
    r"; compute\(\) it first if it fits in memory": "",
    r"\bDask data\b": "a folder",
    r"\b(give|with|needs) sigma(?: or cov)?": r"\1 --sigma",
    r"the loss MM\(\)|(?<=; )fit MM(?=,)": "--loss mm",
    r"method='mm'": "--loss mm",
    r"\bmax_iter\b": "--max-iter",
    r"\b(loosen )tol\b": r"\1--tol",
    r"^(tol|level|draws) must": r"--\1 must",
    r"that an intercept is in exact_columns, ": "",
}


def restated(message: str, table: Table | None = None) -> str:
    """A message in the command's terms. With a table, row indices become its lines.

    >>> restated("use kind='bootstrap', or raise max_iter")
    'use --errors bootstrap, or raise --max-iter'
    """
    for pattern, replacement in _OPTIONS.items():
        message = re.sub(pattern, replacement, message)
    if table is None:
        return message

    def lines(match: re.Match[str]) -> str:
        numbers = (str(table.lines[int(row)]) for row in match[2].split(", "))
        return f"{table.line_word}{match[1]} {', '.join(numbers)}"

    return re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)


@contextmanager
def restating(table: Table | None = None) -> Iterator[None]:
    """Restate the warnings and input errors of the library calls inside."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(restated(str(error))) from None
    finally:
        for warning in caught:
            warnings.warn(restated(str(warning.message), table), warning.category, stacklevel=1)
