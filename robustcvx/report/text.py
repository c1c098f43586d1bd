"""Making users' text and numbers fit to show."""

from __future__ import annotations

import math
import re

# Control codes, the marks that reverse the direction of text, and halves of surrogate pairs.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    r"""Spell out the characters that would steer a terminal or break a line.

    >>> print(printable("a\x1b[2Jb\n"))
    a\x1b[2Jb\n
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], text)


def plot_label(text: object, *, most: int = 60) -> str:
    r"""Text for matplotlib to draw as it stands, shortened to `most` characters.

    >>> print(plot_label("cost in $ or US$"))
    cost in \$ or US\$
    """
    plain = printable(str(text))
    if len(plain) > most:
        plain = plain[: most - 1] + "…"
    # A legend leaves out a label that starts with an underscore.
    return (" " if plain.startswith("_") else "") + plain.replace("$", r"\$")


def figure_of(value: float | None, digits: int = 7) -> str:
    """A number to so many significant digits, or a dash where there is none.

    >>> figure_of(-39.6898550725), figure_of(6378137.125, 4), figure_of(None)
    ('-39.68986', '6378137', '-')
    """
    if value is None or math.isnan(value):
        return "-"
    if 10.0**digits <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"
