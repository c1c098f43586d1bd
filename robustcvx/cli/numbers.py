"""Numbers as they are typed in options."""

from __future__ import annotations

from robustcvx.errors import InputError
from robustcvx.tables.numerals import reads_either_way


def as_number(text: str) -> float | None:
    """The number that an option's value is, with either decimal mark, or None."""
    if "," in text and reads_either_way(text.strip()):
        raise InputError(
            f"{text!r} has two readings; write {text.replace(',', '')} or {text.replace(',', '.')}"
        )
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
