"""Matching the name a user typed with the name in a file."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def _unmangled(text: str) -> str:
    """Restore the accents of a command-line argument that was decoded in an ASCII locale."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def tidy(name: str) -> str:
    """Compose accents, drop invisible marks and reduce white space to single spaces."""
    name = name if name.isascii() else _unmangled(name)
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())


def loose(name: str) -> str:
    """The form in which names are compared when no stricter form matches.

    >>> loose("Air.Flow") == loose("air flow"), loose("Höhe") == loose("HOHE")
    (True, True)
    """
    letters = unicodedata.normalize("NFKD", tidy(name).casefold())
    return "".join(c for c in letters if c not in " ._-" and not unicodedata.combining(c))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Positions of the names that match: exactly, else in another case, else loosely."""
    for form in (tidy, lambda name: tidy(name).casefold(), loose):
        key = form(wanted)
        found = [i for i, name in enumerate(names) if key and form(name) == key]
        if found:
            return found
    return []


def suggestion(wanted: str, names: Iterable[str]) -> str:
    """A question to append to a message, or nothing if no name is close.

    >>> suggestion("hieght", ["id", "Height"])
    "; did you mean 'Height'?"
    """
    by_key = {loose(name): name for name in names}
    key = loose(wanted)
    close = difflib.get_close_matches(key, by_key, n=1) or [
        other for other in by_key if key and other.startswith(key)
    ]
    return f"; did you mean {by_key[close[0]]!r}?" if close else ""
