"""Options that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from robustcvx.tables import ReadOptions

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

_READER_OPTIONS = {
    "separator": (str, "CHAR", "Between cells: a character, 'tab' or 'space'."),
    "decimal": (str, "point|comma", "The decimal mark; the other mark groups thousands."),
    "encoding": (str, "NAME", "The text's encoding, such as cp1250."),
    "header_line": (int, "N", "The line that names the columns."),
    "columns": (str, "A,B,...", "Names for the columns of a file without a header."),
    "sheet": (str, "NAME", "The worksheet of an xlsx file, by name or number."),
}


def reads_tables(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the table reader's options, gathered into its parameter `reading`.

    >>> @reads_tables
    ... def count(file: str, *, reading: ReadOptions) -> None:
    ...     print(file, reading.decimal)
    >>> count(file="a.csv", decimal="comma")
    a.csv ,
    """

    @functools.wraps(command)
    def with_reading(**arguments: Any) -> Any:
        given = {name: arguments.pop(name, None) for name in _READER_OPTIONS}
        return command(**arguments, reading=ReadOptions(**given))

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "reading"]
    for name, (kind, metavar, meaning) in _READER_OPTIONS.items():
        option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=meaning)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    with_reading.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_reading.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_reading
