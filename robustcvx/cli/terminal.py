"""Printing. No text given to these functions is read as markup or can steer the terminal."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from robustcvx.report.text import printable

JSON_FORMAT = 1


def console(*, stderr: bool = False) -> Console:
    """A rich console with markup, emoji codes and highlighting off; for progress bars too."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str = "", *, style: str = "", stderr: bool = False) -> None:
    """Print one line of the result, in a rich `style` such as ``bold``."""
    console(stderr=stderr).print(Text(printable(text), style=style))


def note(kind: str, message: str) -> None:
    """Print ``error: ...`` or ``warning: ...`` as one line on standard error."""
    line = printable(" ".join(part.strip() for part in message.strip().splitlines()))
    colour = "bold red" if kind == "error" else "yellow"
    console(stderr=True).print(Text.assemble((f"{kind}: ", colour), line))


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    title: str = "",
    left: Sequence[int] = (0,),
) -> None:
    """Print cells in columns, right-aligned but for those in `left`.

    A narrow terminal never shortens a cell, as a number with digits missing would mislead.
    """
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def aligned(cells: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        parts = [c + gaps[j] if j in left else gaps[j] + c for j, c in enumerate(cells)]
        return ("  " + "  ".join(parts)).rstrip()

    if title:
        say(title, style="bold")
    say(aligned(lines[0]), style="dim")
    if len(lines) > 1:
        sys.stdout.write("".join(aligned(cells) + "\n" for cells in lines[1:]))


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict JSON that starts with the `format` number. NaN and infinity become null."""
    print(json.dumps(_plain({"format": JSON_FORMAT, **result}), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
