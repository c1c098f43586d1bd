"""Options that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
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


def option(metavar: str, meaning: str, *names: str) -> Any:
    """An option that takes a value."""
    return typer.Option(*names, metavar=metavar, help=meaning)


def reads_tables(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the table reader's options, gathered into its parameter `reading`.

    >>> @reads_tables
    ... def count(file: str, *, reading: ReadOptions) -> None:
    ...     print(file, reading.decimal)
    >>> count(file="a.csv", decimal="comma")
    a.csv ,
    """
    parameters = []
    for name, (kind, metavar, meaning) in _READER_OPTIONS.items():
        flag = option(metavar, meaning, f"--{name.replace('_', '-')}")
        annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    return gathering(command, "reading", ReadOptions, parameters)


def gathering(
    command: Callable[..., Any],
    into: str,
    build: Callable[..., Any],
    parameters: Sequence[inspect.Parameter],
) -> Callable[..., Any]:
    """The command with more options, which reach it as one argument, `into`, made by `build`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> Any:
        given = {p.name: arguments.pop(p.name, p.default) for p in parameters}
        return command(**arguments, **{into: build(**given)})

    own = inspect.signature(command, eval_str=True).parameters
    whole = [*(parameter for name, parameter in own.items() if name != into), *parameters]
    gathered.__signature__ = inspect.Signature(whole)  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in whole}
    return gathered
